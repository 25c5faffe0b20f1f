"""A trace in PSCAD's .inf and .out files, or in PSCAD 5's .psout.

The vendor's library reads a .psout in a process of its own. It exists only for Windows, and a file that is cut off
makes it end its process.
"""

import json
import re
import subprocess
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from hil_rig.arrays import Floats
from hil_rig.errors import InputError
from hil_rig.lazy import require
from hil_rig.tables.cells import parse
from hil_rig.tables.header import Column, TableHeader
from hil_rig.tables.sheets import SPACES, TextSheet, text_bytes
from hil_rig.tables.table import DataTable
from hil_rig.tables.text import read_bytes, read_text
from hil_rig.tables.trace_writers import CHANNELS_A_FILE, out_path
from hil_rig.tables.traces.channels import ChannelValues, TraceChannel, TraceFile, in_any_case

_PGB = re.compile(r"\s*PGB\(\s*([1-9][0-9]{0,8})\s*\)(.*)", re.IGNORECASE)


def open_pscad(path: Path) -> TraceFile:
    inf = path
    if path.suffix.lower() == ".out":
        read_bytes(path, 0)
        inf = in_any_case(path.with_name(re.sub(r"_[0-9]{2,}$", "", path.stem) + ".inf"))
        if not inf.exists():
            raise InputError(f"{path}: {inf.name}, which names its channels, is not beside it")
    offered = _read_inf(inf)
    parts = {(channel.number - 1) // CHANNELS_A_FILE for channel in offered}
    missing = {part for part in parts if not in_any_case(out_path(inf.with_suffix(""), part + 1)).exists()}
    absent = {channel for channel in offered if (channel.number - 1) // CHANNELS_A_FILE in missing}
    return TraceFile(inf, offered, partial(_read, inf, offered), simulation=True, absent=absent)


def _read_inf(path: Path) -> list[TraceChannel]:
    channels: dict[int, TraceChannel] = {}
    for row, line in enumerate(read_text(path).split("\n"), start=1):
        if pgb := _PGB.match(line):
            number = int(pgb[1])
            if number in channels:
                raise InputError(f"{path}, row {row}: PGB({number}) is listed twice")
            fields = {name.lower(): text.strip() for name, text in re.findall(r'(\w+)="([^"]*)"', pgb[2])}
            name, group, unit = (fields.get(each, "") for each in ("desc", "group", "units"))
            channels[number] = TraceChannel(number, name, group, unit, other=unit == "A")
    if not channels:
        raise InputError(f"{path}: no PGB lines, so this is not the .inf file of a PSCAD run")
    return list(channels.values())


def _read(inf: Path, offered: Sequence[TraceChannel], chosen: Sequence[TraceChannel]) -> ChannelValues:
    count = max(channel.number for channel in offered)
    parts: dict[int, list[TraceChannel]] = {}
    for channel in chosen:
        parts.setdefault((channel.number - 1) // CHANNELS_A_FILE, []).append(channel)
    times: list[tuple[Floats, DataTable]] = []
    columns = {}
    for part, channels in parts.items():
        out = in_any_case(out_path(inf.with_suffix(""), part + 1))
        if not out.exists():
            raise InputError(f'{out}: no such file, and it holds channel "{channels[0].name}"')
        before = part * CHANNELS_A_FILE
        places = [channel.number - before for channel in channels]
        names = {channel.number - before: channel.name for channel in channels}
        headings = ["time", *(names.get(p) or f"PGB({before + p})" for p in range(1, CHANNELS_A_FILE + 1))]
        table = _read_out(out, headings[: count - before + 1], places)
        times.append((table.numbers(Column(0)), table))
        if not np.array_equal(times[0][0], times[-1][0]):
            raise InputError(
                f"{out}: its times differ from those of {times[0][1].source}; is it of another run?"
            )
        for channel, place in zip(channels, places, strict=True):
            columns[channel] = table.numbers(Column(place), allow_missing=True), table
    values, tables = zip(*(columns[channel] for channel in chosen), strict=True)
    return ChannelValues(times[0][0], list(values), lambda sample, channel: tables[channel].where(sample))


def _read_out(path: Path, headings: list[str], places: Sequence[int]) -> DataTable:
    sheet = TextSheet(str(path), text_bytes(read_bytes(path), path), SPACES)
    if not any(sheet.head[1:]):
        raise InputError(f"{path}: the trace has no samples")
    # The first line is a description, unless an editor has dropped it for being blank.
    described = not (len(sheet.head[0]) == len(headings) and all(map(parse, sheet.head[0])))
    table = DataTable(TableHeader(sheet, headings, int(described), int(described)), [0, *places], exact=False)
    # With only spaces between them, the values after a missing one would slip into other channels.
    short = table.empty(len(headings) - 1)
    if short.any():
        where = table.where(int(short.argmax()))
        raise InputError(
            f"{where}: fewer than the {len(headings)} values that the .inf lists; is it cut short?"
        )
    return table


_WORKER = Path(__file__).with_name("psout_worker.py")
_TIMEOUT_S = 600


def open_psout(path: Path, run: int | None) -> TraceFile:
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
        TraceChannel(number, name, group, unit, other=unit == "A")
        for number, (name, group, unit) in enumerate(listed["channels"], start=1)
    ]
    return TraceFile(path, channels, partial(_read_psout, path, run or 1), simulation=True)


def _read_psout(path: Path, run: int, chosen: Sequence[TraceChannel]) -> ChannelValues:
    numbers = np.frombuffer(_ask(path, run, *(channel.number for channel in chosen)), np.float64)
    time_s, *values = numbers.reshape(len(chosen) + 1, -1)
    return ChannelValues(time_s, values, lambda sample, _: f"{path}, sample {sample + 1}")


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
