import json
import os
import re
import subprocess
import sys
import zipfile

import nbformat
from nbclient import NotebookClient

from tests.support import ROOT


def test_the_wheel_holds_every_file_and_runs_the_notebook_in_a_folder_with_spaces_and_accents(tmp_path):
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

    notebook = nbformat.read(ROOT / "docs/examples/island.ipynb", as_version=4)
    notebook.cells.append(
        nbformat.v4.new_code_cell(
            "import json\nserved = run.decisions.query('served == 1').groupby('iteration')['id'].agg(sorted)\n"
            "print(json.dumps([hil_rig.__file__, served.tolist(), slow.iterations['trip'][1]]))"
        )
    )
    (desk := tmp_path / "bureau d'études").mkdir()
    client = NotebookClient(notebook, timeout=240, startup_timeout=120)
    client.execute(cwd=str(desk), env={**os.environ, "PYTHONPATH": str(site)})

    # Of 1,100 kVA the first two tiers take 986. Of 2,200 the homes take 928 more, and the shipyard's 909 never fit.
    first = ["Cold store", "Hospital", "Water pumps"]
    assert json.loads(notebook.cells[-1].outputs[0].text) == [
        str(site / "hil_rig" / "__init__.py"),
        [sorted([*first, "Homes", "Shipyard"]), first, sorted([*first, "Homes"])],
        "fail",
    ]
    shown = [
        out.data["text/html"] for cell in notebook.cells for out in cell.get("outputs", ()) if "data" in out
    ]
    # The first run's verdict depends on how busy the machine is.
    assert [re.search(r">(PASS|FAIL)<", cell)[1] for cell in shown if "<svg" in cell][1:] == ["FAIL"]
