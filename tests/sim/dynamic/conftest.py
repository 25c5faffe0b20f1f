import itertools

import pytest

import hil_rig
from hil_rig.scenario.settings import Scenario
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
        given = ({} if "algorithm" in given else {"controller": gra}) | {"assume_latency_ms": 0, **given}
        return hil_rig.run(scenario, out=tmp_path / f"run{next(numbers)}", **given)

    return what_if


@pytest.fixture
def island(what_if, table):
    """Three customers at one bus: 1,000 kW that stays, then 600 and 400 kW, all of unity power factor."""
    customers = table("id,bus,p_kw,q_kvar,utility\nkeep,b1,1000,0,9000\nmill,b1,600,0,60\npit,b1,400,0,10\n")

    def island(*units, event=(), **given):
        given = {"customers": customers, "start_on": True, "duration_s": 100, **given}
        return what_if(Scenario(), source=list(units), event=list(event), **given)

    return island
