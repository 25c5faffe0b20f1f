import itertools

import pytest

import hil_rig


@pytest.fixture
def run(tmp_path):
    """`hil_rig.run` into a new folder, with a deadline that a busy machine can meet."""
    numbers = itertools.count()

    def run(scenario="demo", **settings):
        settings = {"deadline_ms": 5000, **settings}
        return hil_rig.run(scenario, out=tmp_path / f"run{next(numbers)}", **settings)

    return run


@pytest.fixture
def table(tmp_path):
    def table(text, name="customers.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return str(tmp_path / name)

    return table
