import itertools

import msgspec
import pytest

import hil_rig
from hil_rig.scenario.settings import Scenario
from hil_rig.sweeps.bench import Bench
from hil_rig.tasks.runner import Runner
from hil_rig.tasks.worker import REPLY, perform
from tests import town as the_town


@pytest.fixture
def sagging(table):
    """The town loses half its source and sags to 0.43 pu. UV2 clears in 160 ms and the breakers take 50."""
    return the_town.settings(table, {0: 500}) | {"deadline_ms": 5000}


@pytest.fixture
def sample_ms(monkeypatch):
    """Stands for what the bench would measure, so that results can be worked out by hand."""
    sample = [1.0, 2.0, 10.0]
    monkeypatch.setattr(Bench, "measure", lambda self, scenario: list(sample))
    return sample


@pytest.fixture
def sweep(tmp_path, monkeypatch, sagging):
    """`hil_rig.sweep` of the town, with the jobs done in this process, which is warm."""
    numbers = itertools.count()

    def run_here(self, jobs, keep, bundle):
        for job in jobs:
            keep(job, REPLY.decode(perform(msgspec.json.encode(job), bundle)))

    def sweep(scenario=None, **given):
        given = {"out": tmp_path / f"sweep{next(numbers)}", "confirm": False, **given}
        return hil_rig.sweep(scenario, **given) if scenario else hil_rig.sweep(Scenario(), **sagging | given)

    monkeypatch.setattr(Runner, "run", run_here)
    return sweep
