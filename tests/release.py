"""The released programs themselves, for the tests that hold today's code to them."""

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

COMMITS = {"0.1.0": "6507c15", "0.2.0": "3f1e287"}
FIRST = "0.1.0"
# -P keeps today's packages, in the working directory, from hiding the release's.
PYTHON = [sys.executable, "-P"]
# The fast path of 0.2.0 runs only compiled, which takes half a minute. It sends what the plain client does.
_PLAIN_CLIENT = (
    "from bridge import Client\nExpressClient = lambda count, *given, **named: Client(*given, **named)\n"
)


@cache
def folder(version=FIRST, compiled=False):
    """Its tree, out of the git history, once for each process."""
    commit = COMMITS[version]
    archive = subprocess.run([program("git"), "archive", commit], cwd=ROOT, capture_output=True, timeout=60)
    if archive.returncode:
        lacking(f"the git history, for commit {commit}")
    tree = Path(tempfile.mkdtemp(prefix="hil-rig-release-"))
    atexit.register(shutil.rmtree, tree, ignore_errors=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(tree)
    if not compiled and (fast_path := tree / "hil_rig/controller/express/client.py").exists():
        fast_path.write_text(_PLAIN_CLIENT)
    return tree


def environment(version):
    """Its kernels run as plain Python: compiling them would take longer than any test's few decisions."""
    return {**os.environ, "PYTHONPATH": str(folder(version)), "NUMBA_DISABLE_JIT": "1"}


def python(*arguments, cwd=None, version=FIRST):
    """Run Python to its end, with the release as `hil_rig`, `bridge` and `dss_models`."""
    command = [*PYTHON, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, encoding="utf-8", timeout=240, cwd=cwd, env=environment(version)
    )


def hil_rig(*arguments, cwd=None, version=FIRST):
    return python("-m", "hil_rig", *arguments, cwd=cwd, version=version)


@contextmanager
def controller(*arguments):
    """The endpoint of the first release's `hil-rig controller`."""
    command = [*PYTHON, "-m", "hil_rig", "controller", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    with subprocess.Popen(command, env=environment(FIRST), **pipes) as process:
        try:
            endpoint = first_line(process)
            assert endpoint, process.stderr.read()
            yield endpoint
        finally:
            process.kill()
