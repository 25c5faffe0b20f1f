"""The vendor's mhi-cosim, built unedited from its package, and our stand-in for its transport."""

import hashlib
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from functools import cache
from pathlib import Path

from tests.support import ROOT, lacking, program

PACKAGE = "mhi-cosim==1.3.1"
SOURCES = Path(__file__).parent / "standin"


@cache
def built():
    """A folder to put on the import path, which also holds `transport.so`. Kept under build/."""
    if os.name != "posix":
        lacking("a POSIX system for the stand-in transport")
    recipe = b"".join(path.read_bytes() for path in [*sorted(SOURCES.iterdir()), Path(__file__)])
    name = f"{sysconfig.get_config_var('SOABI')}-{hashlib.sha256(recipe).hexdigest()[:12]}"
    folder = ROOT / "build" / "mhi-cosim" / name
    folder.parent.mkdir(parents=True, exist_ok=True)
    import fcntl

    with (folder.parent / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Parallel test workers build it once.
        if not folder.exists():
            with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
                _build(Path(scratch)).rename(folder)
    return folder


def _build(scratch):
    compiler = program("cc", "gcc", "clang")
    target, headers = scratch / "site", scratch / "include"
    # The two source files ask for the same header by different paths.
    shutil.copytree(SOURCES, headers)
    shutil.copytree(SOURCES, headers / "EmtCoSim")
    flags = f"-I{shlex.quote(str(headers))} -O1 -DNDEBUG -fno-strict-aliasing -w"
    pip = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-cache-dir", "--no-binary", "mhi-cosim"]
    done = subprocess.run(
        [*pip, "--target", target, PACKAGE],
        env={**os.environ, "CFLAGS": flags},
        capture_output=True,
        text=True,
        timeout=280,
    )
    if done.returncode:
        lacking(f"{PACKAGE}, which pip could not build: {done.stderr[-2000:]}")
    command = [compiler, "-O2", "-shared", "-fPIC", "-o", target / "transport.so", SOURCES / "transport.c"]
    subprocess.run(command, check=True, timeout=120)
    return target
