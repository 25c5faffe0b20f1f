import json
import os
import subprocess
import sys
import zipfile

from tests.support import ROOT


def test_the_wheel_holds_every_file_and_runs_from_a_folder_with_spaces_and_accents(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", str(tmp_path)]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True, timeout=120)
    site = tmp_path / "énergie de l'île"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
        names = set(wheel.namelist())
    sources = [
        path for package in ("bridge", "dss_models", "hil_rig") for path in (ROOT / package).rglob("*.*")
    ]
    assert {path.relative_to(ROOT).as_posix() for path in sources if "__pycache__" not in path.parts} <= names

    code = (
        "import hil_rig, json; print(json.dumps([hil_rig.__file__, hil_rig.run(deadline_ms=5000).verdict]))"
    )
    environment = {**os.environ, "PYTHONPATH": str(site)}
    output = subprocess.check_output([sys.executable, "-c", code], cwd=site, env=environment, timeout=240)
    assert json.loads(output) == [str(site / "hil_rig" / "__init__.py"), "pass"]
