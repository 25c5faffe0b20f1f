"""A trace in PSCAD's .inf and .out files."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from hil_rig.arrays import Floats
from hil_rig.errors import InputError
from hil_rig.tables.header import Column, Header
from hil_rig.tables.numbers import parse
from hil_rig.tables.pscad_files import CHANNELS_A_FILE, out_path
from hil_rig.tables.sheets import SPACES, TextSheet, text_bytes
from hil_rig.tables.table import Table
from hil_rig.tables.text import read_bytes, read_text
from hil_rig.tables.traces.source import Channel, Columns, Source, in_any_case

_PGB = re.compile(r"\s*PGB\(\s*([1-9][0-9]{0,8})\s*\)(.*)", re.IGNORECASE)


def open_pscad(path: Path) -> Source:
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
    return Source(inf, offered, partial(_read, inf, offered), simulation=True, absent=absent)


def _read_inf(path: Path) -> list[Channel]:
    channels: dict[int, Channel] = {}
    for row, line in enumerate(read_text(path).split("\n"), start=1):
        if pgb := _PGB.match(line):
            number = int(pgb[1])
            if number in channels:
                raise InputError(f"{path}, row {row}: PGB({number}) is listed twice")
            fields = {name.lower(): text.strip() for name, text in re.findall(r'(\w+)="([^"]*)"', pgb[2])}
            name, group, unit = (fields.get(each, "") for each in ("desc", "group", "units"))
            channels[number] = Channel(number, name, group, unit, other=unit == "A")
    if not channels:
        raise InputError(f"{path}: no PGB lines, so this is not the .inf file of a PSCAD run")
    return list(channels.values())


def _read(inf: Path, offered: Sequence[Channel], chosen: Sequence[Channel]) -> Columns:
    count = max(channel.number for channel in offered)
    parts: dict[int, list[Channel]] = {}
    for channel in chosen:
        parts.setdefault((channel.number - 1) // CHANNELS_A_FILE, []).append(channel)
    times: list[tuple[Floats, Table]] = []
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
    return Columns(times[0][0], list(values), lambda sample, channel: tables[channel].where(sample))


def _read_out(path: Path, headings: list[str], places: Sequence[int]) -> Table:
    sheet = TextSheet(str(path), text_bytes(read_bytes(path), path), SPACES)
    if not any(sheet.head[1:]):
        raise InputError(f"{path}: the trace has no samples")
    # The first line is a description, unless an editor has dropped it for being blank.
    described = not (len(sheet.head[0]) == len(headings) and all(map(parse, sheet.head[0])))
    table = Table(Header(sheet, headings, int(described), int(described)), [0, *places], exact=False)
    # With only spaces between them, the values after a missing one would slip into other channels.
    short = table.empty(len(headings) - 1)
    if short.any():
        where = table.where(int(short.argmax()))
        raise InputError(
            f"{where}: fewer than the {len(headings)} values that the .inf lists; is it cut short?"
        )
    return table
