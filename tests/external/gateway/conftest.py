import os

import pytest

from tests.external.gateway import vendor


@pytest.fixture
def cosim(monkeypatch):
    """Makes the vendor's library importable, here and in the commands that a test starts."""
    monkeypatch.syspath_prepend(vendor.built())
    monkeypatch.setenv("PYTHONPATH", str(vendor.built()), prepend=os.pathsep)
