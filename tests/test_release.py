"""Today's names, flags and outputs against the release's own, and a study that the release wrote."""

import json
import math
import os
import shutil
import subprocess

import pandas as pd
import pytest

from dss_models import Feeder, Plant
from hil_rig.compliance import TripTimers, rules_for
from tests import release, surface
from tests.studies.folders import journal
from tests.support import ROOT


@pytest.fixture(scope="module")
def released(tmp_path_factory, gra_endpoint):
    """The release's surface, and the folder that it wrote into."""
    folder = tmp_path_factory.mktemp("released")
    done = release.python(surface.__file__, gra_endpoint, cwd=folder)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), folder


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


def test_every_name_argument_flag_key_and_column_of_the_release_stays(released, gra_endpoint, tmp_path):
    then, _ = released
    today = subprocess.check_output(
        [*release.PYTHON, surface.__file__, gra_endpoint],
        cwd=tmp_path, env={**os.environ, "PYTHONPATH": str(ROOT)}, timeout=240,
    )  # fmt: skip
    now = json.loads(today)
    assert {"hil-rig run", "dss_models:State.solved", "report first --json: /failed/trip"} <= then.keys()
    assert "hil-rig sweep" in now.keys() - then.keys()
    assert not (found := list(breaks(then, now))), "\n".join(found)


@pytest.mark.parametrize("kept", [4, 2], ids=["whole", "interrupted"])
def test_its_study_opens_or_resumes_to_the_same_results(released, kept, tmp_path, monkeypatch, capsys):
    written = released[1] / "study"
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
