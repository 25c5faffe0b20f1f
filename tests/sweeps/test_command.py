"""The real command, with real processes and a real cluster."""

import json
import re
import shutil
import tempfile
from contextlib import ExitStack

import pytest

import hil_rig
from hil_rig.errors import InputError
from hil_rig.scenario.files import as_toml, load_scenario
from hil_rig.scenario.settings import Scenario
from hil_rig.sweeps.bundle import Packer
from tests import support
from tests.cluster import Dask
from tests.peers import started, wait_until


def test_the_longest_delay_is_found_from_measured_round_trips_and_confirmed(tmp_path):
    ended = support.hil_rig(
        "sweep", "islanding", "--find", "delay_ms=0:1000", "--vary", "category=II,III", "--vary", "deadline_ms=5000",
        "--customers", 300, "--workers", 1, "--json", cwd=tmp_path,
    )  # fmt: skip
    assert ended.returncode == 0, ended.stderr
    said = json.loads(ended.stdout)
    second, third = said["runs"]
    (sample,) = said["round_trips"]
    assert sample["count"] >= 59
    assert 109.8 < second["found"] + sample["slowest_ms"] <= 110  # UV2's 160 ms, less the breakers' 50.
    assert (second["basis"], third["basis"], third["search"]) == (
        "confirmed",
        "simulated",
        "passes throughout",
    )
    page = (tmp_path / said["out"] / "report.html").read_text(encoding="utf-8")
    (shown,) = re.findall(r"passes up to ([.\d]+)</td><td[^>]*limited by[^>]*>trip<", page)
    assert float(shown) == second["found"]
    tightest = said["confirmed"][0]
    real = hil_rig.load_run(tmp_path / tightest["out"])
    assert (real.verdict, real.settings["delay_ms"], real.settings["assume_latency_ms"]) == (
        "pass",
        second["found"],
        None,
    )


def test_the_table_is_the_same_wherever_it_is_made_and_after_a_kill(
    tmp_path, sagging, sample_ms, monkeypatch
):
    vary = {"delay_ms": "90,95,100", "seed": "1:8"}
    scenario = load_scenario(Scenario(), jitter_ms=10, **sagging)
    (tmp_path / "town.toml").write_text(as_toml(scenario))
    one = hil_rig.sweep(scenario, vary=vary, workers=1, confirm=False, out=tmp_path / "one")
    assert set(one["verdict"]) == {"pass", "fail"}

    command = ["sweep", "town.toml", *(f"--vary={name}={values}" for name, values in vary.items())]
    command += ["--round-trips", "one", "--no-confirm", "--workers", 2, "--out", "two"]
    journal = tmp_path / "two" / "tasks.jsonl"
    with started(*command, cwd=tmp_path) as process:
        wait_until(lambda: journal.exists() and journal.read_bytes().count(b"\n") > 2)
        process.kill()
    assert journal.read_bytes().count(b"\n") < 25
    ended = support.hil_rig(*command, cwd=tmp_path)
    assert ended.returncode == 1
    assert "of 24 cases were in the folder already" in ended.stdout
    assert "To repeat it: hil-rig run two/worst/scenario.toml" in ended.stdout

    # Once the inputs are packed, they are nowhere on the disk for a worker to find.
    def pack_and_remove(packer, pack=Packer.bundle):
        for name in ("town.dss", "customers.csv", "capacity.csv"):
            (tmp_path / name).unlink()
        for name in ("one", "two"):
            shutil.rmtree(tmp_path / name / "worst")
        return pack(packer)

    monkeypatch.setattr(Packer, "bundle", pack_and_remove)
    with ExitStack() as stack:
        (tmp_path / "dask").mkdir()
        dask = Dask(stack, tmp_path / "dask")
        dask.add_worker()
        hil_rig.sweep(scenario, vary=vary, scheduler=dask.address, confirm=False, out=tmp_path / "cluster")
    tables = {(tmp_path / name / "results.csv").read_bytes() for name in ("one", "two", "cluster")}
    assert len(tables) == 1


def test_a_run_that_kills_its_worker_marks_only_its_own_cell(tmp_path, sagging, table, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setenv("TMPDIR", str(scratch))
    lines = (
        "import os\ndef decide(p, q, u, kva):\n    if kva == 444: os._exit(1)\n    return p.cumsum() <= kva\n"
    )
    given = sagging | {"algorithm": f"{table(lines, 'deadly.py')}:decide", "assume_latency_ms": 1}
    swept = hil_rig.sweep(Scenario(), vary={"reserve_kva": [5, 56]}, workers=1, out=tmp_path / "out", **given)
    assert swept["verdict"].tolist() == ["pass", "incomplete"]
    assert "its process died twice" in swept["cause"][1]
    assert not list(scratch.iterdir())


def test_a_table_that_no_cell_can_read_is_bad_input_and_leaves_nothing(tmp_path, table):
    wrong = table("id,bus,p_kw,q_kvar,utility\nc1,nowhere,1,0,1\n")
    with pytest.raises(InputError, match=r'^customers\.csv, row 2: bus "nowhere"'):
        hil_rig.sweep("islanding", vary={"seed": 1}, customers=wrong, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
