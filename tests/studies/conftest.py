import pytest

from tests.studies.folders import SMALL_RATIOS, study


@pytest.fixture(scope="session")
def local_ratios(tmp_path_factory):
    """The folder of an undisturbed study on two local processes."""
    out = tmp_path_factory.mktemp("ratios")
    study(*SMALL_RATIOS, "--workers", 2, out=out)
    return out
