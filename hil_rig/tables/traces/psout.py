"""A trace in PSCAD 5's .psout, read by the vendor's library in a process of its own.

That library exists only for Windows, and a file that is cut off makes it end its process.
"""

import json
import subprocess
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from hil_rig.errors import InputError
from hil_rig.lazy import require
from hil_rig.tables.text import read_bytes
from hil_rig.tables.traces.source import Channel, Columns, Source

_WORKER = Path(__file__).with_name("psout_worker.py")
_TIMEOUT_S = 600


def open_psout(path: Path, run: int | None) -> Source:
    """`run` counts from 1."""
    read_bytes(path, 0)
    try:
        require("mhi.psout", "pscad", f"{path}: reading .psout")
    except InputError:
        if sys.platform == "win32":
            raise
        raise InputError(
            f"{path}: the vendor's reader of .psout, mhi-psout, runs only on Windows; judge the file there, or "
            "convert it to .inf and .out with PSOUT Reader"
        ) from None
    listed = json.loads(_ask(path, run or 1))
    runs = listed["runs"]
    if (runs != 1) if run is None else not 1 <= run <= runs:
        raise InputError(f"{path}: it holds {runs} runs; choose one with --run, counting from 1")
    channels = [
        Channel(number, name, group, unit, other=unit == "A")
        for number, (name, group, unit) in enumerate(listed["channels"], start=1)
    ]
    return Source(path, channels, partial(_read, path, run or 1), simulation=True)


def _read(path: Path, run: int, chosen: Sequence[Channel]) -> Columns:
    numbers = np.frombuffer(_ask(path, run, *(channel.number for channel in chosen)), np.float64)
    time_s, *values = numbers.reshape(len(chosen) + 1, -1)
    return Columns(time_s, values, lambda sample, _: f"{path}, sample {sample + 1}")


def _ask(path: Path, run: int, *numbers: int) -> bytes:
    # -P keeps this folder's modules from standing in for libraries of the same name.
    command = [sys.executable, "-P", str(_WORKER), str(path), *map(str, (run, *numbers))]
    try:
        done = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL, timeout=_TIMEOUT_S)
    except subprocess.TimeoutExpired:
        raise InputError(f"{path}: the vendor's reader did not finish in {_TIMEOUT_S} s") from None
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        cause = said if done.returncode == 1 else "the vendor's reader crashed"
        raise InputError(f"{path}: cannot be read, and may be cut off or still being written ({cause})")
    return done.stdout
