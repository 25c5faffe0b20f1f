"""A folder that an earlier release wrote. The samples are never written again."""

import json
import shutil
from pathlib import Path

import pytest

from hil_rig.errors import InputError
from hil_rig.scenario.files import as_toml, load_scenario
from hil_rig.scenario.settings import Scenario
from hil_rig.sweeps import runner
from hil_rig.sweeps.bench import Bench
from hil_rig.sweeps.schema import FORMAT

FORMATS = Path(__file__).with_name("formats")


@pytest.fixture(params=range(1, FORMAT + 1))
def folder(request, tmp_path, monkeypatch):
    monkeypatch.delattr(Bench, "measure")
    return shutil.copytree(FORMATS / f"format-{request.param}", tmp_path / "stored")


def plan_of(folder):
    return json.loads((folder / "sweep.json").read_text())


def lines_of(folder, kind):
    lines = map(json.loads, (folder / "tasks.jsonl").read_text().splitlines())
    return [line for line in lines if line["type"] == kind]


def test_every_stored_format_opens_whole_with_no_run_made(folder, sweep, monkeypatch):
    plan, journal = plan_of(folder), (folder / "tasks.jsonl").read_bytes()
    table = sweep(
        Scenario(), vary=plan["vary"], find=plan["find"], out=folder, confirm=True, **plan["scenario"]
    )
    assert (folder / "tasks.jsonl").read_bytes() == journal
    cells = sorted(lines_of(folder, "Cell"), key=lambda cell: cell["place"])
    assert table["found"].tolist() == [cell["limit"]["found"] for cell in cells]
    assert table["budget_ms"].tolist() == [cell["run"]["budget_ms"] for cell in cells]
    assert [each["closed_loop"] for each in table.attrs["confirmed"]] == ["pass", "fail"]
    assert (folder / "report.html").exists()


def test_a_later_release_takes_its_round_trips_and_adds_no_run_to_it(folder, sweep, monkeypatch):
    plan, (sample,) = plan_of(folder), lines_of(folder, "Sample")
    monkeypatch.setattr(runner, "__version__", "later")
    with (folder / "tasks.jsonl").open("a") as journal:
        journal.write('{"type": "Ce')  # As while that sweep is still writing.
    table = sweep(Scenario(), vary={"delay_ms": [0]}, round_trips=folder, **plan["scenario"])
    assert table["latency_ms"].tolist() == [max(sample["round_trips_ms"])]
    assert (folder / "tasks.jsonl").read_text().endswith('"Ce')
    again = sweep(Scenario(), vary=plan["vary"], find=plan["find"], out=folder, **plan["scenario"])
    assert "an earlier release" in again.attrs["warnings"][0]


@pytest.mark.parametrize("option", ["out", "round_trips"])
def test_a_newer_format_is_refused_in_one_line(folder, sweep, option):
    (folder / "sweep.json").write_text(json.dumps({"format": FORMAT + 1, "cases": "new"}))
    with pytest.raises(InputError, match=rf"\A.*sweep format {FORMAT + 1}.*upgrade hil-rig\Z"):
        sweep(vary={"delay_ms": [0]}, **{option: folder})
    assert sorted(path.name for path in folder.iterdir()) == ["sweep.json", "tasks.jsonl"]


def test_a_sweep_resumes_from_a_file_that_spells_the_defaults_out(sweep, sagging, sample_ms, tmp_path):
    scenario = load_scenario(Scenario(), service={"min_served": "10%"}, **sagging)
    spelled = as_toml(scenario).replace('min_served = "10%"', 'min_served = "10%"\nmin_utility = 0.0')
    (tmp_path / "scenario.toml").write_text(spelled, "utf-8")
    sweep(scenario, vary={"delay_ms": [0]}, out=tmp_path / "out")
    again = sweep(tmp_path / "scenario.toml", name="scenario", vary={"delay_ms": [0]}, out=tmp_path / "out")
    assert again.attrs["resumed_cells"] == 1


def test_format_1_is_never_added_to_and_says_that_its_rules_were_older(tmp_path, sweep, monkeypatch):
    folder = shutil.copytree(FORMATS / "format-1", tmp_path / "stored")
    plan, journal = plan_of(folder), folder / "tasks.jsonl"
    given = {"vary": plan["vary"], "find": plan["find"], "out": folder, **plan["scenario"]}
    whole = sweep(Scenario(), **given)
    assert "an earlier release" in whole.attrs["warnings"][0]
    assert whole["clearing_budget_ms"].isna().all()
    unfinished = "".join(line for line in journal.read_text().splitlines(True) if '"place":1' not in line)
    journal.write_text(unfinished)
    with pytest.raises(InputError, match="unfinished sweep that an earlier release judged"):
        sweep(Scenario(), **given)
    assert journal.read_text() == unfinished


def test_a_sweep_of_each_loss_of_a_bundled_scenario_opens_as_0_2_0_wrote_it(tmp_path, sweep):
    folder = shutil.copytree(FORMATS / "format-1-n-1", tmp_path / "stored")
    table = sweep("hybrid-island", customers=10, assume_latency_ms=5, n_minus_1=True, out=folder)
    cells = sorted(lines_of(folder, "Cell"), key=lambda cell: cell["place"])
    assert table["lost"].tolist() == ["g1", "g2", "battery"]
    assert table["budget_ms"].tolist() == [cell["run"]["budget_ms"] for cell in cells]
