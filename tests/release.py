"""The released program itself, for the tests that hold today's code to it."""

import atexit
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from tests.peers import first_line
from tests.support import ROOT, lacking, program

COMMIT = "6507c15"
# -P keeps today's packages, in the working directory, from hiding the release's.
PYTHON = [sys.executable, "-P"]


@cache
def folder():
    """Its tree, out of the git history, once for each process."""
    archive = subprocess.run([program("git"), "archive", COMMIT], cwd=ROOT, capture_output=True, timeout=60)
    if archive.returncode:
        lacking(f"the git history, for commit {COMMIT}")
    tree = Path(tempfile.mkdtemp(prefix="hil-rig-release-"))
    atexit.register(shutil.rmtree, tree, ignore_errors=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(tree)
    return tree


def environment():
    """Its kernels run as plain Python: compiling them would take longer than any test's few decisions."""
    return {**os.environ, "PYTHONPATH": str(folder()), "NUMBA_DISABLE_JIT": "1"}


def python(*arguments, cwd=None):
    """Run Python to its end, with the release as `hil_rig`, `bridge` and `dss_models`."""
    command = [*PYTHON, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, encoding="utf-8", timeout=240, cwd=cwd, env=environment()
    )


def hil_rig(*arguments, cwd=None):
    return python("-m", "hil_rig", *arguments, cwd=cwd)


@contextmanager
def controller(*arguments):
    """The endpoint of the release's `hil-rig controller`."""
    command = [*PYTHON, "-m", "hil_rig", "controller", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    with subprocess.Popen(command, env=environment(), **pipes) as process:
        try:
            endpoint = first_line(process)
            assert endpoint, process.stderr.read()
            yield endpoint
        finally:
            process.kill()
