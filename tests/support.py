"""What tests in every folder need."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "hil_rig"]


def lacking(what):
    """Skip on a user's machine; fail in CI, where nothing may be missing."""
    if os.environ.get("CI"):
        pytest.fail(f"CI lacks {what}")
    pytest.skip(f"needs {what}")


def shared(relative):
    """A path under ../shared/data."""
    path = ROOT.parent / "shared" / "data" / relative
    if not path.exists():
        lacking(f"../shared/data/{relative}")
    return path


def program(*names):
    """The first of these programs that is installed."""
    return next(filter(None, map(shutil.which, names)), None) or lacking(names[0])


def hil_rig(*arguments, cwd=None, env=None):
    """Run the real command to its end."""
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=240, cwd=cwd, env=env)
