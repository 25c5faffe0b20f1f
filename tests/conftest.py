import itertools
import signal

import pytest
from hypothesis import settings

import hil_rig

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and so would every process that a test interrupts.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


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
