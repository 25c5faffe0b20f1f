"""The vendor's mhi-cosim, and our stand-in for its transport.

On Windows it is the vendor's wheel. Elsewhere it is built unedited from its source package.
"""

import hashlib
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from tests.support import ROOT, lacking, program

PACKAGE = "mhi-cosim==1.3.1"
SOURCES = Path(__file__).parent / "standin"


@cache
def transport():
    """The stand-in for ComFab.dll. Under Wine there is no compiler, so STANDIN_TRANSPORT names one that is built."""
    if os.name == "posix":
        return built() / "transport.so"
    if ready := os.environ.get("STANDIN_TRANSPORT"):
        return Path(ready)
    library = Path(tempfile.mkdtemp(prefix="hil-rig-standin-")) / "transport.dll"
    # A copy, since our Windows.h lies beside the source.
    source = shutil.copy(SOURCES / "transport.c", library.parent)
    subprocess.run([program("gcc"), "-shared", "-o", library, source, "-lws2_32"], check=True, timeout=120)
    return library


@cache
def built():
    """A folder to put on the import path. One that is built here is kept under build/."""
    if os.name != "posix":
        spec = find_spec("mhi") and find_spec("mhi.cosim")
        return Path(spec.origin).parents[2] if spec else lacking("the extra pscad")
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
