"""Bad input, interruptions and stored studies."""

import json
import os
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

from hil_rig.errors import InputError, RunError
from hil_rig.studies.catalogue import settings_for
from hil_rig.studies.runner import run_study
from hil_rig.studies.schema import FORMAT, Settings
from tests.peers import started, wait_until
from tests.processes import WINDOWS, descendants, gone, interrupt, used_s
from tests.studies.folders import SMALL_RATIOS, journal, refusal, results
from tests.support import hil_rig

FORMATS = Path(__file__).with_name("formats")
# After four quick tasks, one that keeps SCIP busy for far longer than any test.
ENDLESS = ("ratios", "--sizes", "5,100000", "--repeats", 1, "--time-limit-s", 1000, "--workers", 1)


def run(out, name="ratios", workers=None, scheduler=None, **options):
    return run_study(settings_for(name, **options), out, workers, scheduler, lambda done, total: None)


def test_an_unknown_study_lists_the_known_ones(tmp_path):
    line = refusal(hil_rig("study", "ratio", cwd=tmp_path))
    assert line == 'study "ratio" is unknown (known: ratios, timing, dynamic, feeder, network)'
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sizes": "1,000"}, '--sizes: "1,000" is not a list'),
        ({"sizes": ""}, "--sizes"),
        ({"sizes": "10,-5"}, "--sizes"),
        ({"sizes": "200000"}, "--sizes: 200,000 is more than"),
        ({"repeats": 0}, "--repeats: 0"),
        ({"seed": -1}, "--seed: -1"),
        ({"time_limit_s": float("nan")}, "--time-limit-s: nan"),
        ({"name": "feeder", "time_limit_s": 1.0}, "has no solver"),
        ({"workers": 0}, "--workers: 0"),
        ({"workers": 2, "scheduler": "127.0.0.1:1"}, "give only one"),
        ({"scheduler": ""}, "is not an address"),
        ({"scheduler": "127.0.0.1"}, "is not an address"),
    ],
)
def test_a_bad_option_is_named_and_leaves_nothing(tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        run(tmp_path / "study", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("module", "extra", "scheduler"),
    [("pyscipopt", "exact", None), ("distributed", "cluster", "127.0.0.1:1")],
)
def test_a_missing_extra_gives_its_install_command(tmp_path, monkeypatch, module, extra, scheduler):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf'pip install "hil-rig\[{extra}\]"'):
        run(tmp_path, scheduler=scheduler)


def test_a_folder_with_other_results_is_never_overwritten(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(InputError, match=r"holds report\.html and no study"):
        run(tmp_path)
    with pytest.raises(InputError, match="cannot be written"):
        run(tmp_path / "report.html")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("report.html", "mine")]


def test_resuming_with_other_settings_is_refused(local_ratios):
    before = {path: path.read_bytes() for path in local_ratios.iterdir()}
    line = refusal(hil_rig("study", *SMALL_RATIOS, "--time-limit-s", 7, "--out", local_ratios))
    assert "--time-limit-s 200, not 7" in line
    assert "hil-rig study ratios --seed 3 --sizes 14,40 --repeats 3 --time-limit-s 200" in line
    with pytest.raises(InputError, match="the ratios study, not timing"):
        run(local_ratios, "timing")
    assert {path: path.read_bytes() for path in local_ratios.iterdir()} == before


def test_a_torn_or_damaged_line_costs_only_its_own_task(local_ratios, tmp_path):
    shutil.copy(local_ratios / "study.json", tmp_path)
    lines = journal(local_ratios)
    (tmp_path / "tasks.jsonl").write_bytes(b"\n".join([*lines[:9], b"\0\xff", *lines[10:20], lines[20][:99]]))
    ended = hil_rig("study", *SMALL_RATIOS, "--workers", 1, "--out", tmp_path)
    assert (ended.returncode, ended.stderr) == (0, "")
    assert "19 of 24 tasks were in the folder already" in ended.stdout
    assert len(journal(tmp_path)) == 25
    assert all(json.loads(line)["rows"] for line in journal(tmp_path)[10:])
    assert (tmp_path / "results.csv").read_bytes() == (local_ratios / "results.csv").read_bytes()


def test_ctrl_c_and_a_kill_each_end_the_solver_and_keep_what_is_done(tmp_path):
    # Progress is shown only on a terminal, and Python cannot make one on Windows.
    terminal, its_end = os.pipe() if WINDOWS else os.openpty()
    with started("study", *ENDLESS, "--out", tmp_path, stderr=its_end) as process:
        os.close(its_end)
        wait_until(lambda: len(journal(tmp_path)) >= 4)
        (child,) = descendants(process)
        assert "still running" in refusal(hil_rig("study", *ENDLESS, "--out", tmp_path))
        interrupt(process)
        assert process.wait(30) == 130
        # The study kills it and waits for it, yet Wine goes on listing it for about 0.1 s.
        wait_until(lambda: gone(child), 30 if WINDOWS else 0)
        shown = os.read(terminal, 10_000).decode()
    os.close(terminal)
    assert ("\r3 of 8 tasks" in shown) != WINDOWS
    assert "keeps 4 of 8 tasks, and the same command resumes" in shown

    kept = journal(tmp_path)
    with started("study", *ENDLESS, "--out", tmp_path) as process:
        (child,) = wait_until(lambda: descendants(process))
        wait_until(lambda: used_s(child) > 1.5)
        process.kill()
        wait_until(lambda: gone(child), 60)
    assert journal(tmp_path) == kept


def test_a_task_whose_process_dies_is_tried_once_more(tmp_path):
    with started("study", *ENDLESS, "--out", tmp_path) as process:
        (first,) = wait_until(lambda: descendants(process))
        first.kill()
        (second,) = wait_until(lambda: [child for child in descendants(process) if child != first])
        second.kill()
        assert process.wait(60) == 3
        assert "case CR, 5 customers, repeat 1: its process died twice" in process.stderr.read()


def test_a_task_that_never_answers_times_out(tmp_path, monkeypatch):
    monkeypatch.setattr(Settings, "timeout_s", 0.01)
    before = descendants()
    with pytest.raises(RunError, match=r"no result within 0\.01 s"):
        run(tmp_path, sizes="100000")
    wait_until(lambda: descendants() == before, 10)


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
@pytest.mark.parametrize("name", ["ratios", "dynamic", "feeder"])
def test_every_stored_format_still_opens_without_a_solver(tmp_path, monkeypatch, version, name):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    folder = shutil.copytree(FORMATS / f"format-{version}" / name, tmp_path / name)
    stored = pd.DataFrame([row for line in journal(folder) for row in json.loads(line)["rows"]])
    run(folder, name, sizes="12", repeats=1)
    assert set(results(folder)["utility"]) == set(stored["utility"])


def test_a_newer_or_damaged_plan_is_refused_by_name(tmp_path):
    (tmp_path / "study.json").write_text(json.dumps({"format": FORMAT + 1, "settings": "new"}))
    with pytest.raises(InputError, match=f"study format {FORMAT + 1}.*upgrade hil-rig"):
        run(tmp_path)
    (tmp_path / "study.json").write_bytes(b"\xff{")
    with pytest.raises(InputError, match=r"study\.json cannot be read as a study"):
        run(tmp_path)
