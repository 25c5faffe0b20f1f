import csv
import io
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hil_rig
from hil_rig.record.schema import FORMAT
from hil_rig.record.summary import latency
from tests.support import hil_rig as command

FORMATS = Path(__file__).parent / "formats"
HOSTILE = ["<script>alert(1)</script>", "=1+1", "[red]x[/red]", "007", 'a,"b"', "żółć"]


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hostile")
    with (folder / "c.csv").open("w", newline="", encoding="utf-8") as file:
        rows = [[name, "b2", 100 + n / 3, -1.5, n] for n, name in enumerate(HOSTILE)]
        csv.writer(file).writerows([["id", "bus", "p_kw", "q_kvar", "utility"], *rows])
    settings = {"capacity_kva": 350, "iterations": 3, "rebid": True, "deadline_ms": 5000}
    return hil_rig.run(out=folder / "run", customers=folder / "c.csv", **settings)


def test_ids_stay_text_and_unchanged_bids_are_stored_once(hostile):
    assert hostile.customers.id.tolist() == HOSTILE
    assert hostile.decisions.p_kw[-6:].tolist() == [100 + n / 3 for n in range(6)]
    with closing(sqlite3.connect(hostile.folder / "run.sqlite")) as database:
        assert database.execute("SELECT count(*) FROM bids").fetchone() == (1,)


def test_the_record_holds_settings_versions_and_host(hostile):
    assert (hostile.settings["seed"], hostile.settings["capacity_kva"], hostile.settings["overload"]) == (
        1,
        350,
        1.2,
    )
    assert hostile.versions["hil-rig"] == hil_rig.__version__
    assert hostile.versions["numpy"] == np.__version__
    assert hostile.host["system"]
    assert hostile.buses.set_index("name").v_min_pu["b2"] == hostile.summary["voltage_pu"]["min"]


def test_exported_decisions_are_never_a_formula_and_read_back_as_customers(hostile, tmp_path):
    text = command("export", hostile.folder, "--table", "decisions").stdout
    rows = list(csv.reader(io.StringIO(text)))
    assert rows[0] == ["iteration", "id", "bus", "p_kw", "q_kvar", "utility", "served"]
    assert rows[2] == ["1", "'=1+1", "b2", repr(100 + 1 / 3), "-1.5", "1.0", "0"]
    assert len(rows) == 1 + 3 * 6
    (tmp_path / "again.csv").write_text("".join(text.splitlines(keepends=True)[:7]), encoding="utf-8")
    solved = json.loads(command("solve", tmp_path / "again.csv", "--capacity", 1000, "--json").stdout)
    assert solved["served"] == HOSTILE


def test_exported_iterations_are_the_tables(hostile):
    table = pd.read_csv(io.StringIO(command("export", hostile.folder).stdout))
    promised = [
        "iteration",
        "time_s",
        "capacity_kva",
        "source_kw",
        "source_kvar",
        "utility",
        "v_min_pu",
        "v_max_pu",
    ]
    promised += ["sag_pu", "budget_ms", "round_trip_ms", "decide_ms", "loop_ms", "verdict"]
    pd.testing.assert_frame_equal(table[promised], hostile.iterations[promised], rtol=1e-12)
    assert hostile.summary["budget_ms"] == "inf"


def test_a_run_exports_as_pscad_files_with_steps_at_the_breakers(tmp_path):
    from mhi.pscad.utilities.file import OutFile

    run = hil_rig.run("islanding", out=tmp_path, delay_ms=200, deadline_ms=5000)
    assert (
        command(
            "export", tmp_path, "--file-read", tmp_path / "in.txt", "--pscad-out", tmp_path / "o"
        ).returncode
        == 0
    )
    rows, opened_s = (
        np.loadtxt(tmp_path / "in.txt", comments="!"),
        (run.iterations.round_trip_ms[0] + 50) / 1000,
    )
    before_mw, after_mw = np.interp([opened_s - 1e-5, opened_s + 1e-5], rows[:, 0], rows[:, 2::2].sum(axis=1))
    assert (before_mw, after_mw) == pytest.approx(
        (run.customers.p_kw.sum() / 1000, run.iterations.served_kw[0] / 1000)
    )
    with OutFile(str(tmp_path / "o")) as file:
        first = dict(zip(file.columns(), map(float, list(file)[1]), strict=True))
    assert [value for name, value in first.items() if "V_source" in name] == [run.iterations.sag_pu[0]]
    judged = json.loads(
        command("check-voltage", tmp_path / "o.inf", "--channel", "V_source", "--json").stdout
    )
    assert (judged["element"], judged["trip_time_s"]) == ("UV2", 0.16)


def test_percentiles_are_nearest_rank():
    assert latency(np.arange(1000.0, 0, -1)) == {"p50": 500, "p99": 990, "p99.9": 999, "max": 1000}
    assert latency(np.array([np.nan])) == dict.fromkeys(["p50", "p99", "p99.9", "max"])


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_record_of_each_format_opens_whole(version, tmp_path):
    """Each sample is of three customers on 4,000, 1,000 and 2,500 kVA, with 120 ms of delay."""
    shutil.copy(FORMATS / f"format-{version}.sqlite", tmp_path / "run.sqlite")
    run = hil_rig.load_run(tmp_path)
    assert run.customers[["id", "bus", "p_kw"]].to_numpy().tolist() == [
        ["007", "b1", 900],
        ["mill", "b4", 1200],
        ["é", "b4", 1500],
    ]
    assert run.decisions.served.tolist() == [1, 1, 1, 1, 0, 0, 1, 1, 0]
    assert run.iterations.trip_element.tolist() == ["", "UV2", ""]
    assert (run.verdict, run.settings["delay_ms"]) == ("fail", 120)
    assert command("report", tmp_path).returncode == 0
    assert command("replay", tmp_path, cwd=tmp_path).returncode == 0


def test_a_newer_format_is_refused_by_name(hostile, tmp_path):
    shutil.copy(hostile.folder / "run.sqlite", tmp_path)
    with closing(sqlite3.connect(tmp_path / "run.sqlite")) as database:
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(hil_rig.InputError, match=f"format 99, and this release reads up to format {FORMAT}"):
        hil_rig.load_run(tmp_path)


@pytest.mark.parametrize("length", [0, 50, 5000])
def test_a_damaged_record_is_one_line(hostile, tmp_path, length):
    (tmp_path / "run.sqlite").write_bytes((hostile.folder / "run.sqlite").read_bytes()[:length])
    with pytest.raises(hil_rig.InputError, match=r"run\.sqlite"):
        hil_rig.load_run(tmp_path)
