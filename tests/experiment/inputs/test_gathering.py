"""A run's folder stands alone."""

import hashlib
import json
import shutil
import sys

import pytest

import hil_rig
from dss_models import Feeder
from hil_rig.errors import InputError
from hil_rig.experiment.inputs import gather
from hil_rig.scenario.files import load_scenario
from tests import support

MASTER = """\
new circuit.c basekv=12.47 bus1=plant
redirect ..\\Shared\\codes.dss
redirect "{lines}"
new loadshape.day npts=2 interval=1 mult=(file=data/day.csv)
new load.town bus1=town kv=12.47 kw=300 pf=0.95
set voltagebases=[12.47]
calcvoltagebases
"""


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")


def listed(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "projet d'été"
    write(
        folder,
        {
            "grid/main/Master.dss": MASTER.format(lines=folder / "elsewhere" / "lines.dss"),
            "grid/main/data/day.csv": "1\n0.5\n",
            "grid/main/private.txt": "not of the model",
            "grid/shared/codes.dss": "new linecode.wire r1=0.3 x1=0.4 units=km normamps=200\n",
            "elsewhere/lines.dss": "new line.a bus1=plant bus2=town linecode=wire length=2 units=km\n",
            "a/table.csv": "id,bus,p_kw,q_kvar,utility\nmill,town,90,0,1\nclinic,town,60,0,1\nshop,town,30,0,1\n",
            "b/table.csv": "time_s,capacity_kva\n0,400\n5,100\n",
            "rules/small.py": "import numpy as np\nfrom . import ranks\nimport margins\n"
            "def first(p, q, u, kva):\n    served = np.zeros(len(p), bool)\n    order = ranks.rising(p)\n"
            "    served[order] = p[order].cumsum() <= kva - margins.KVA\n    return served\n",
            "rules/ranks.py": "def rising(p):\n    return p.argsort()\n",
            "rules/unused.py": "",
            "margins.py": "KVA = 1\n",
            "study.toml": 'feeder = "grid/main/master.dss"\ncustomers = "a/table.csv"\ndeadline_ms = 5000\n'
            'capacity_profile = "b/table.csv"\nalgorithm = "rules.small:first"\n',
        },
    )
    return folder


def test_a_moved_folder_repeats_and_replays_with_its_inputs_deleted(tmp_path, project):
    first = support.hil_rig("run", "study.toml", "--out", "first", cwd=project)
    assert first.returncode == 0, first.stdout + first.stderr
    received = shutil.move(project / "first", tmp_path / "received")
    shutil.rmtree(project)
    assert "projet" not in (received / "scenario.toml").read_text("utf-8")
    assert not any(name.endswith(("private.txt", "unused.py")) for name in listed(received))

    # The colleague's own files of the same names must not be taken.
    write(tmp_path / "desk", {"margins.py": "KVA = 50\n"})
    again = support.hil_rig("run", received, "--out", "again", "--json", cwd=tmp_path / "desk")
    assert json.loads(again.stdout)["controller"] == "rules.small:first", again.stderr
    for folder in (received, tmp_path / "desk/again"):
        served = hil_rig.load_run(folder).decisions.query("served == 1")
        assert served.groupby("iteration")["id"].agg(list).tolist() == [
            ["mill", "clinic", "shop"],
            ["clinic", "shop"],
        ]
    replay = json.loads(support.hil_rig("replay", ".", "--json", cwd=received).stdout)
    assert (replay["identical"], replay["feeder_changed"]) == (True, False)


def test_a_copy_of_a_copy_is_the_same_model_and_reads_no_original(tmp_path, project):
    scenario = load_scenario(feeder=project / "grid/main/Master.dss")
    digest = Feeder(scenario.feeder).digest
    for name in ("one", "two"):
        gather(scenario, tmp_path / name)
        (project / "elsewhere/lines.dss").write_text("not a command")
        scenario = load_scenario(tmp_path / name)
        feeder = Feeder(scenario.feeder)
        assert (feeder.digest, feeder.script.diagnostics) == (digest, [])
        assert all(path.resolve().is_relative_to((tmp_path / name).resolve()) for path in feeder.script.files)


def test_an_input_past_the_size_limit_is_named_with_its_digest(tmp_path, project):
    table = project / "a/table.csv"
    scenario = load_scenario(customers=table, capacity_profile=project / "b/table.csv")
    gathered = gather(scenario, tmp_path / "out", most_bytes=table.stat().st_size - 1)
    digest = hashlib.sha256(table.read_bytes()).hexdigest()
    assert (gathered.copies, gathered.digests["customers"]) == (
        {"capacity_profile": "inputs/table.csv"},
        digest,
    )
    assert digest in gathered.diagnostics[0].text
    assert digest in (tmp_path / "out/scenario.toml").read_text("utf-8")
    assert load_scenario(tmp_path / "out").customers == str(table)


def test_nothing_of_the_users_is_replaced_and_no_key_or_library_is_copied(tmp_path, project):
    write(out := tmp_path / "out", {"scenario.toml": "mine", "inputs/table.csv": "mine"})
    write(project, {"keys/plant.key_secret": "secret"})
    gather(
        load_scenario(customers=project / "a/table.csv", keys=project / "keys", algorithm="numpy:ones"), out
    )
    assert listed(out) == ["inputs-2/table.csv", "inputs/table.csv", "scenario.toml"]
    assert [(out / name).read_text() for name in ("inputs/table.csv", "scenario.toml")] == ["mine", "mine"]


def test_a_file_named_like_a_loaded_module_is_not_mistaken_for_it(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    write(tmp_path, {"json.py": "def loads(p, q, u, kva):\n    return p > 0\n"})
    with pytest.raises(InputError, match="already the name of another module"):
        hil_rig.curtail([1], [0], [1], 5, f"{tmp_path / 'json.py'}:loads")
