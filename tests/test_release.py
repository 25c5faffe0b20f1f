"""Today's names, flags and outputs against each release's own; and a plant, a sweep and a study from each."""

import json
import math
import os
import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest

from dss_models import Feeder, Plant
from hil_rig.compliance import TripTimers, rules_for
from tests import own_plant, release, surface
from tests.studies.folders import journal
from tests.support import ROOT


class Release(NamedTuple):
    version: str
    surface: dict
    # What it wrote while printing that.
    folder: Path


@pytest.fixture(scope="module", params=release.COMMITS)
def released(request, tmp_path_factory, gra_endpoint):
    folder = tmp_path_factory.mktemp("released")
    done = release.python(surface.__file__, gra_endpoint, cwd=folder, version=request.param)
    assert done.returncode == 0, done.stderr
    return Release(request.param, json.loads(done.stdout), folder)


def python_today(*arguments, cwd):
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    return subprocess.check_output([*release.PYTHON, *arguments], cwd=cwd, env=environment, timeout=240)


@pytest.fixture(scope="module")
def today(tmp_path_factory, gra_endpoint):
    return json.loads(python_today(surface.__file__, gra_endpoint, cwd=tmp_path_factory.mktemp("today")))


def breaks(then, now):
    for name, parameters in then.items():
        if name not in now:
            yield f"{name} is gone"
            continue
        for each, was in parameters.items():
            if now[name].get(each) != was:
                yield f"{name}: {each} was {was}, and is {now[name].get(each)}"
        for each in now[name].keys() - parameters.keys():
            if now[name][each]["default"] == "required":
                yield f"{name}: {each} is new and has no default"


def test_every_name_argument_flag_key_and_column_of_a_release_stays(released, today):
    then = released.surface
    assert {"hil-rig run", "dss_models:State.solved", "report first --json: /failed/trip"} <= then.keys()
    assert "report first --json: /plant_kind" in today.keys() - then.keys()
    assert not (found := list(breaks(then, today))), "\n".join(found)


@pytest.mark.parametrize("version", release.COMMITS)
def test_every_module_and_class_that_its_manual_names_still_imports(version, tmp_path):
    tree = release.folder(version)
    pages = [tree / "README.md", *tree.glob("docs/*.md"), *tree.glob("docs/examples/*.py")]
    manual = "\n".join(page.read_text(encoding="utf-8") for page in pages)
    lines = set(re.findall(r"^from (?:hil_rig|bridge|dss_models)\S* import .*", manual, re.MULTILINE))
    for path in re.findall(r"[\w/]+\.py", manual):
        for file in (tree / path, tree / "hil_rig" / path):
            if (
                file.is_file()
                and (parts := file.relative_to(tree).with_suffix("").parts)[0] in surface.PACKAGES
            ):
                classes = re.findall(r"^class (\w+)", file.read_text(encoding="utf-8"), re.MULTILINE)
                lines.add(f"import {'.'.join(parts)}")
                lines.update(
                    f"from {'.'.join(parts)} import {name}" for name in classes if f"`{name}`" in manual
                )
    assert "from hil_rig.loop.plant import Plant" in lines
    # The other two packages come first, since they must do without hil_rig.
    python_today("-c", "\n".join(sorted(lines, key=lambda line: ("hil_rig" in line, line))), cwd=tmp_path)


@pytest.mark.parametrize("version", release.COMMITS)
def test_a_plant_written_for_it_gets_the_same_verdicts(version, gra_endpoint, tmp_path, monkeypatch):
    done = release.python(own_plant.__file__, gra_endpoint, version, cwd=tmp_path, version=version)
    assert done.returncode == 0, done.stderr
    (tmp_path / "today").mkdir()
    monkeypatch.chdir(tmp_path / "today")
    then, now = json.loads(done.stdout), list(own_plant.summaries(gra_endpoint, version))

    assert [run["verdict"] for run in now] == ["pass", "fail", "inconclusive"][: len(then)]
    for old, new in zip(then, now, strict=True):
        for name in ("verdict", "first_failure", "sag_pu", "budget_ms", "mean_utility", "counters"):
            assert new[name] == old[name], name
        assert new["warnings"][0] == old["warnings"][0] == "the bench is warm"
        assert (new["inconclusive"], new["plant_kind"]) == (old.get("inconclusive", {}), "outside")


@pytest.mark.parametrize("released", ["0.2.0"], indirect=True)
def test_its_sweep_opens_to_the_same_results(released, tmp_path, monkeypatch, capsys):
    shutil.copytree(released.folder / "sweep", tmp_path / "sweep")
    monkeypatch.chdir(tmp_path)
    assert surface.app(surface.SWEEP.split(), standalone_mode=False) == 1

    assert [run["verdict"] for run in json.loads(capsys.readouterr().out)["runs"]] == ["pass", "fail"]
    assert journal(tmp_path / "sweep") == journal(released.folder / "sweep")
    then, now = (pd.read_csv(folder / "sweep/results.csv") for folder in (released.folder, tmp_path))
    pd.testing.assert_frame_equal(now[then.columns], then)


@pytest.mark.parametrize("kept", [4, 2], ids=["whole", "interrupted"])
def test_its_study_opens_or_resumes_to_the_same_results(released, kept, tmp_path, monkeypatch, capsys):
    written = released.folder / "study"
    (folder := tmp_path / "study").mkdir()
    shutil.copy(written / "study.json", folder)
    (folder / "tasks.jsonl").write_bytes(b"".join(line + b"\n" for line in journal(written)[:kept]))
    monkeypatch.chdir(tmp_path)
    assert surface.app(surface.STUDY.split(), standalone_mode=False) == 0

    assert json.loads(capsys.readouterr().out)["resumed_tasks"] == kept
    assert (len(journal(folder)), journal(folder)[:kept]) == (4, journal(written)[:kept])
    for name in ("results.csv", "summary.csv"):
        then, now = pd.read_csv(written / name), pd.read_csv(folder / name)
        # What is done again takes another time.
        same = [column for column in then if kept == 4 or "_ms" not in column]
        pd.testing.assert_frame_equal(now[same], then[same])


def test_what_only_its_programs_call_still_answers():
    relay, second_ns = TripTimers(rules_for("II"), 1), 10**9
    # UV2 clears in 0.16 s below 0.45 pu, and UV1 in 10 s below 0.7 pu.
    assert relay.budget_ns([0.43], [0.43], [1.0], [1.0], second_ns) == 160_000_000 - 1
    assert relay.budget_ns([0.75], [0.75], [1.0], [1.0], second_ns) == math.inf
    assert relay.budget_ns([0.43], [0.43], [0.6], [0.6], 10 * second_ns) == -math.inf

    plant = Plant(Feeder("canadian-4bus"), ["b2"])
    state = plant.settle([3600.0], [1740.0]).copy()
    kva = math.hypot(state.source_kw, state.source_kvar)
    assert state.mean_amps == pytest.approx(kva / (math.sqrt(3) * plant.buses[0].base_kv), rel=0.01)
    assert (state.phase_overload, plant.beyond_the_judged(state)) == (False, [])
