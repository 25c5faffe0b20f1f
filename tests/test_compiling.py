"""numba's cache never hides an edit, in any file that compiled code was built from."""

import os
import shutil
import subprocess
import sys

from tests.support import ROOT

FILES = {
    "top.py": "import middle\n@middle.compiled\ndef top():\n    return middle.middle() + 1\n",
    "middle.py": "from bottom import GAIN, bottom, compiled\n@compiled\ndef middle():\n    return GAIN * bottom()\n",
    "bottom.py": "from hil_rig.arrays import compiled\nGAIN = 10\n@compiled\ndef bottom():\n    return 2\n",
}
# The torque that a governor gives at the start, for half load.
TORQUE = """
from hil_rig.models import DieselUnit, table
units = table.UnitTable([DieselUnit(bus="", kva=1, ra=0)], 60)
table.initialise(units.rows, units.states, 0, 1 + 0j, 0.5 + 0j, 1.0)
table.run(table.OUTPUTS, units.rows, 0, units.states, units.states)
print(round(units.rows["torque"][0], 9))
"""


def printed(folder, code, **environment):
    given = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")} | environment
    line = [sys.executable, "-B", "-c", code]
    return subprocess.check_output(line, cwd=folder, env=given, text=True, timeout=120).split()


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


def test_an_edit_two_calls_down_is_seen_and_with_none_the_cache_serves(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    code = "from top import top; print(top(), len(top.stats.cache_hits))"
    assert [printed(tmp_path, code) for _ in range(2)] == [["21", "0"], ["21", "1"]]
    edit(tmp_path / "bottom.py", "return 2", "return 3")
    assert printed(tmp_path, code) == ["31", "0"]
    edit(tmp_path / "bottom.py", "GAIN = 10", "GAIN = 20")
    assert printed(tmp_path, code) == ["61", "0"]


def test_an_edit_to_a_built_in_model_is_seen(tmp_path):
    shutil.copytree(ROOT / "hil_rig", tmp_path / "hil_rig", ignore=shutil.ignore_patterns("__pycache__"))
    assert printed(tmp_path, TORQUE) == ["0.5"]
    edit(tmp_path / "hil_rig/models/tgov1.py", "x.torque = unit.torque", "x.torque = unit.torque / 2")
    assert printed(tmp_path, TORQUE) == ["0.25"]


def test_models_also_run_as_plain_python(tmp_path):
    assert printed(tmp_path, TORQUE, NUMBA_DISABLE_JIT="1") == ["0.5"]
