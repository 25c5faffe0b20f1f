import itertools

import pytest

import hil_rig
from tests.peers import controller


@pytest.fixture(scope="session")
def gra():
    with controller() as endpoint:
        yield endpoint


@pytest.fixture
def what_if(tmp_path, gra):
    """A run whose round trip is its `delay_ms` and no more, on one controller that all of them share."""
    numbers = itertools.count()

    def what_if(scenario, **given):
        given = {"assume_latency_ms": 0, **given} | ({} if "algorithm" in given else {"controller": gra})
        return hil_rig.run(scenario, out=tmp_path / f"run{next(numbers)}", **given)

    return what_if
