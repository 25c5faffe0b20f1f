import json
import shutil

import pytest

import hil_rig
from dss_models import master_path
from tests.support import hil_rig as command


def replay(run, *options):
    result = command("replay", run.folder, "--json", *options, cwd=run.folder.parent)
    return result.returncode, json.loads(result.stdout), result.stderr


@pytest.mark.parametrize(
    ("scenario", "settings"),
    [
        ("demo", {}),
        ("feeder-cm", {"switching_penalty": 5.0, "loss": 0.2, "timeout_s": 0.3, "iterations": 12}),
    ],
)
def test_a_replay_gives_identical_decisions(run, scenario, settings):
    recorded = run(scenario, **settings)
    status, result, _ = replay(recorded)
    assert (status, result["identical"], result["feeder_changed"]) == (0, True, False)
    assert result["not_compared"] == recorded.summary["unanswered"]
    assert result["compared"] == recorded.iterations.answered.sum() > 0


def test_another_algorithm_differs_where_the_exports_differ(run):
    recorded = run(iterations=5)
    status, result, _ = replay(recorded, "--algorithm", "gda")
    replayed = hil_rig.load_run(recorded.folder.parent / result["replay"]["out"])
    changed = recorded.decisions[recorded.decisions.served != replayed.decisions.served]
    assert (status, result["differing"]) == (1, changed.iteration.nunique())
    assert result["first_differences"][0]["ids"] == changed.id[:10].tolist()
    assert replayed.iterations.capacity_kva.equals(recorded.iterations.capacity_kva)


def test_a_changed_feeder_is_noticed(run, tmp_path):
    shutil.copytree(master_path("canadian-4bus").parent, tmp_path / "model")
    master = tmp_path / "model" / master_path("canadian-4bus").name
    recorded = run(feeder=master, customers=40, capacity_kva="50%", iterations=2)
    master.write_text(master.read_text() + "\nedit line.b0-b1 length=2\n")
    _, result, errors = replay(recorded)
    assert result["feeder_changed"]
    assert "the feeder has changed" in errors
