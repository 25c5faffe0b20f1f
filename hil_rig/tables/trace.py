"""A voltage trace from a table or from PSCAD's output: the chosen channels, in pu."""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from hil_rig.arrays import Floats
from hil_rig.compliance.trace import Trace
from hil_rig.errors import InputError
from hil_rig.tables.header import Column, Header, find_header, listing
from hil_rig.tables.headings import KVA, KVAR, KW, TIME, bare_key, key
from hil_rig.tables.numbers import parse
from hil_rig.tables.pscad_files import CHANNELS_A_FILE, Channel, out_path, read_inf
from hil_rig.tables.sheets import SPACES, TextSheet, text_bytes
from hil_rig.tables.table import Table
from hil_rig.tables.text import read_bytes

_TO_KV = {"kv": 1.0, "v": 1e-3, "volt": 1e-3, "volts": 1e-3}
_TO_PU = {"pu": 1.0, "%": 0.01}
# Not A or W, which also name phases.
_OTHER_UNITS = {*KW, *KVAR, *KVA, "hz", "ka", "amps", "deg", "rad", "rpm"} - {"w", "va"}
_UNIT = re.compile(r"[(\[]([^)\]]*)[)\]]$|[\s_/]([^\s_/]+)$")
_VOLTAGE_LIKE = re.compile(r"^[uv]|^.{0,3}$|volt|phase|rms|pu$|[0-9]")
_REMARKS = re.compile("note|remark|comment|event")

# A channel's values as the file has them, and the table that they are from.
_Read = tuple[Floats, Table]


def read_trace(path: Path | str, channels: Sequence[str] = (), base_kv: float | None = None) -> Trace:
    """With no `channels`, every voltage column of a table. `base_kv` is what reads 1 pu."""
    path = Path(path)
    if base_kv is not None and not 0 < base_kv < math.inf:
        raise InputError(f"--base-kv must be above zero, not {base_kv:g}")
    if path.suffix.lower() == ".psout":
        raise InputError(f"{path}: .psout is a closed format; convert it to .inf and .out with PSOUT Reader")
    warnings: list[str] = []
    if path.suffix.lower() in (".inf", ".out"):
        time_s, chosen, columns = _read_pscad(path, channels)
    else:
        time_s, chosen, columns = _read_table(path, channels, warnings)
    if base_kv and all(key(channel.unit) in _TO_PU for channel in chosen):
        warnings.append("--base-kv is not used, since the channels are labelled as per unit")
    tables = [table for _, table in columns]
    return Trace(
        source=str(path),
        time_s=time_s,
        names=[channel.name or f"PGB({channel.number})" for channel in chosen],
        v_pu=[_in_pu(path, c, values, base_kv) for c, (values, _) in zip(chosen, columns, strict=True)],
        where=lambda sample, channel: tables[channel].where(sample),
        warnings=warnings,
    )


def _in_pu(path: Path, channel: Channel, values: Floats, base_kv: float | None) -> Floats:
    unit = key(channel.unit)
    if unit in _OTHER_UNITS:
        raise InputError(f'{path}: channel "{channel.name}" is in {channel.unit}, so it is not a voltage')
    if unit in _TO_PU:
        return values if unit == "pu" else values * _TO_PU[unit]
    if base_kv:
        return values * (_TO_KV.get(unit, 1.0) / base_kv)
    # 0.48 kV would pass for 0.48 pu. Volts give themselves away, and a V may only name a phase.
    if unit == "kv":
        raise InputError(
            f'{path}: channel "{channel.name}" is labelled kV; give --base-kv (1 if the label is wrong)'
        )
    return values


def _read_table(
    path: Path, wanted: Sequence[str], warnings: list[str]
) -> tuple[Floats, list[Channel], list[_Read]]:
    header = find_header(path, (TIME,), "time_s, v_pu")
    time = header.need(TIME)
    offered = [
        Channel(place + 1, heading, unit=_unit_in(heading))
        for place, heading in enumerate(header.headings)
        if heading and place != time.place
    ]
    if wanted:
        chosen = _choose(path, offered, wanted, lambda channel: f"#{channel.number}")
    else:
        chosen = [channel for channel in offered if key(channel.unit) not in _OTHER_UNITS]
    table = Table(header, [time.place, *(channel.number - 1 for channel in chosen)], exact=False)
    if not wanted:
        _refuse_unnamed_voltage(header, time.place)
        chosen = [channel for channel in chosen if not _holds_remarks(table, channel)]
        if not chosen:
            raise header.error("no voltage column beside the time")
        if others := [channel.name for channel in offered if channel not in chosen]:
            warnings.append(f"not judged, since they are not voltages: {listing(others)}")
    columns = []
    for channel in chosen:
        unit = key(channel.unit)
        # A cell may repeat its column's unit; and 95% is 0.95 pu.
        suffixes = {unit: 1.0} if unit in (*_TO_KV, "%") else _TO_PU if unit == "pu" else None
        try:
            columns.append((table.numbers(Column(channel.number - 1), suffixes, allow_missing=True), table))
        except InputError as error:
            hint = "; --channel chooses the voltages" if len(chosen) > 1 and not wanted else ""
            raise InputError(f"{error}{hint}") from None
    return table.numbers(time, TIME.units), chosen, columns


def _unit_in(heading: str) -> str:
    unit = None if key(heading).endswith("phasev") else _UNIT.search(heading)
    return (unit[1] or unit[2] or "") if unit else ""


def _holds_remarks(table: Table, channel: Channel) -> bool:
    """A phase whose meter wrote nothing but errors must be refused, so its heading has a say."""
    place = channel.number - 1
    if _VOLTAGE_LIKE.search(key(channel.name)):
        return False
    return table.is_prose(place) or bool(_REMARKS.match(key(channel.name)) and table.empty(place).all())


def _refuse_unnamed_voltage(header: Header, time_place: int) -> None:
    """To leave out a phase for want of a heading could turn a trip into a pass."""
    for row in header.sheet.head[header.rows_before_data :]:
        for place, (heading, cell) in enumerate(zip(header.headings, row, strict=False)):
            if place > time_place and not heading and parse(cell):
                raise header.error(
                    f"column {place + 1} has numbers and no heading; name it, or give --channel"
                )


def _choose(
    path: Path, offered: Sequence[Channel], wanted: Sequence[str], by_number: Callable[[Channel], str]
) -> list[Channel]:
    def described(channel: Channel) -> str:
        return f"{channel.group}:{channel.name}" if channel.group else channel.name

    def unitless(channel: Channel) -> str:
        return (
            key(channel.name).removesuffix(key(channel.unit))
            if key(channel.unit) in (*_TO_KV, *_TO_PU)
            else ""
        )

    chosen = []
    for name in map(str.strip, wanted):
        exact = [c for c in offered if name in (c.name, described(c), by_number(c), f"#{c.number}")]
        any_case = [c for c in offered if name.casefold() in (c.name.casefold(), described(c).casefold())]
        loose = [c for c in offered if (key(name) or None) in (key(c.name), bare_key(c.name), unitless(c))]
        found = exact or any_case or loose
        if len(found) > 1:
            candidates = listing([f"{by_number(channel)} {described(channel)}" for channel in found])
            raise InputError(f'{path}: channel "{name}" is ambiguous; give the number of one of {candidates}')
        if not found:
            raise InputError(f'{path}: no channel "{name}"; the candidates: {_candidates(offered, name)}')
        if found[0] not in chosen:
            chosen.append(found[0])
    return chosen


def _candidates(offered: Sequence[Channel], like: str) -> str:
    """The names, with the nearest to `like` first."""
    from difflib import SequenceMatcher

    names = dict.fromkeys(channel.name or f"#{channel.number}" for channel in offered)
    return listing(sorted(names, key=lambda name: -SequenceMatcher(None, key(like), key(name)).ratio()))


def _read_pscad(path: Path, wanted: Sequence[str]) -> tuple[Floats, list[Channel], list[_Read]]:
    inf = path
    if path.suffix.lower() == ".out":
        read_bytes(path, 0)
        inf = _in_any_case(path.with_name(re.sub(r"_[0-9]{2,}$", "", path.stem) + ".inf"))
        if not inf.exists():
            raise InputError(f"{path}: {inf.name}, which names its channels, is not beside it")
    offered = read_inf(inf)
    if not wanted and len(offered) > 1:
        voltages_first = sorted(offered, key=lambda channel: not channel.name.lower().startswith("v"))
        raise InputError(f"{inf}: choose the voltages with --channel, from {_candidates(voltages_first, '')}")
    chosen = _choose(inf, offered, wanted, lambda channel: f"PGB({channel.number})") if wanted else offered

    count = max(channel.number for channel in offered)
    parts: dict[int, list[Channel]] = {}
    for channel in chosen:
        parts.setdefault((channel.number - 1) // CHANNELS_A_FILE, []).append(channel)
    times: list[_Read] = []
    columns = {}
    for part, channels in parts.items():
        out = _in_any_case(out_path(inf.with_suffix(""), part + 1))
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
    return times[0][0], chosen, [columns[channel] for channel in chosen]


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


def _in_any_case(path: Path) -> Path:
    """Files from Windows may differ from each other in letter case."""
    if path.exists():
        return path
    return next((other for other in path.parent.glob("*") if other.name.lower() == path.name.lower()), path)
