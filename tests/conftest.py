import faulthandler
import itertools
import os
import signal
import sys

import pytest
from hypothesis import settings

import hil_rig
from hil_rig.experiment.launcher import launch
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.settings import Scenario
from tests import peers
from tests import town as the_town

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and so would every process that a test interrupts.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)
# On Windows, a command's output to a pipe would be in the system's code page, and the tests read UTF-8.
os.environ["PYTHONIOENCODING"] = "utf-8"


def pytest_sessionstart():
    if sys.platform == "win32":
        # OpenDSS raises and catches an exception of its own as it loads, which would be reported as fatal.
        faulthandler.disable()


@pytest.fixture
def run(tmp_path):
    """`hil_rig.run` into a new folder, with a deadline that a busy machine can meet."""
    numbers = itertools.count()

    def run(scenario="demo", **given):
        given = {"deadline_ms": 5000, **given}
        return hil_rig.run(scenario, out=tmp_path / f"run{next(numbers)}", **given)

    return run


@pytest.fixture
def table(tmp_path):
    def table(text, name="customers.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return str(tmp_path / name)

    return table


@pytest.fixture(scope="session")
def gra_endpoint():
    with peers.controller() as endpoint:
        yield endpoint


@pytest.fixture
def town(tmp_path, table, gra_endpoint):
    """Runs tests/town.py with no report, against one long-lived controller."""
    numbers = itertools.count()

    def run(profile, model=the_town.LOAD, customers=the_town.CUSTOMERS, head=the_town.HEAD, **given):
        ours = {} if "algorithm" in given else {"controller": gra_endpoint}
        given = (
            the_town.settings(table, profile, model, customers, head) | {"deadline_ms": 5000} | ours | given
        )
        folder, ending = launch(load_scenario(Scenario(), **given), tmp_path / f"town{next(numbers)}")
        assert ending is None
        return hil_rig.load_run(folder)

    return run
