"""A trace from a table, a COMTRADE record or PSCAD's output: the chosen voltages in pu, and the frequency."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

from hil_rig.arrays import Floats
from hil_rig.compliance.traces.recording import Frequency, Trace
from hil_rig.errors import InputError
from hil_rig.tables import diagnostics
from hil_rig.tables.header import listing
from hil_rig.tables.headings import key
from hil_rig.tables.text import check_encoding
from hil_rig.tables.trace_writers import OUR_GROUP
from hil_rig.tables.traces.channels import (
    OTHER_UNITS,
    TO_KV,
    TO_PU,
    Kind,
    TraceChannel,
    TraceFile,
    candidates,
    find,
    in_any_case,
    is_number,
    kinds_of,
    meter_of,
)
from hil_rig.tables.traces.comtrade import open_comtrade
from hil_rig.tables.traces.pscad import open_pscad, open_psout
from hil_rig.tables.traces.table import TraceTable

_FREQUENCY_UNITS: dict[str, Literal["hz", "pu", "rads"]] = {"hz": "hz", "pu": "pu", "rads": "rads"}


def read_trace(
    path: Path | str,
    channels: Sequence[str] = (),
    base_kv: float | None = None,
    *,
    frequency: str | None = None,
    run: int | None = None,
    encoding: str | None = None,
) -> Trace:
    """The trace in a file: the voltages in `channels`, or else all of them. `base_kv` is the RMS that is 1 pu.

    `frequency` names the frequency's channel where its own name does not, and `run` chooses in a .psout.
    """
    path = Path(path)
    if base_kv is not None and not 0 < base_kv < math.inf:
        raise InputError(f"--base-kv must be above zero, not {base_kv:g}")
    if encoding:
        check_encoding(encoding)
    with diagnostics.collected() as found:
        trace = _read(path, channels, base_kv, frequency, run, encoding)
    return replace(trace, diagnostics=found)


def _read(
    path: Path,
    channels: Sequence[str],
    base_kv: float | None,
    frequency: str | None,
    run: int | None,
    encoding: str | None,
) -> Trace:
    source, table = _open(path, run, encoding)
    kinds = kinds_of(source.channels)
    voltages, frequencies = _named(source, kinds, channels, frequency)
    guessed = not voltages
    if guessed:
        voltages = [channel for channel in _every_voltage(source, kinds) if channel not in frequencies]
    elif left_out := _other_phases(source, voltages):
        diagnostics.warn(
            "phase-left-out", f"not judged, though phases of the same meter: {listing(left_out)}"
        )
    own = True
    if not frequencies:
        frequencies = [c for c, kind in kinds.items() if kind is Kind.FREQUENCY and c not in source.absent]
        if not (own := guessed or len(frequencies) < 2):
            diagnostics.warn(
                "several-frequencies",
                f"no frequency channel is judged; choose with --frequency from {candidates(frequencies, '')}",
            )
    if table and guessed:
        kept = table.without_comments([*voltages, *frequencies])
        voltages, frequencies = ([c for c in each if c in kept] for each in (voltages, frequencies))
    if guessed:
        _report_guess(source, kinds, voltages, frequencies)

    columns = source.read([*voltages, *frequencies])
    based = [n for n, channel in enumerate(voltages) if base_kv and key(channel.unit) not in TO_PU]
    if base_kv and not based:
        diagnostics.warn(
            "option-unused", "--base-kv is not used, since the channels are labelled as per unit"
        )
    return Trace(
        source=str(path),
        time_s=columns.time_s,
        names=[channel.label for channel in voltages],
        v_pu=[_in_pu(path, c, values, base_kv) for c, values in zip(voltages, columns.values, strict=False)],
        where=columns.where,
        frequencies=[
            Frequency(channel.label, values, _FREQUENCY_UNITS.get(key(channel.unit), ""), own)
            for channel, values in zip(frequencies, columns.values[len(voltages) :], strict=True)
        ],
        based=based,
        nominal_hz=source.nominal_hz,
        holds=all(channel.group == OUR_GROUP for channel in voltages),
    )


def _open(path: Path, run: int | None, encoding: str | None) -> tuple[TraceFile, TraceTable | None]:
    suffix = path.suffix.lower()
    if suffix == ".psout":
        return open_psout(path, run), None
    if run is not None:
        raise InputError(f"{path}: --run chooses among the runs of a .psout file, which this is not")
    if suffix in (".cfg", ".cff"):
        return open_comtrade(path, encoding), None
    if suffix == ".dat" and (cfg := in_any_case(path.with_suffix(".cfg"))).exists():
        return open_comtrade(cfg, encoding), None
    if suffix in (".inf", ".out"):
        return open_pscad(path), None
    table = TraceTable(path, encoding)
    return TraceFile(path, table.channels, table.read), table


def _named(
    source: TraceFile, kinds: dict[TraceChannel, Kind], names: Sequence[str], frequency: str | None
) -> tuple[list[TraceChannel], list[TraceChannel]]:
    """The voltages and the frequencies that the user chose."""
    numbered = "PGB({})" if source.path.suffix.lower() == ".inf" else "#{}"
    frequencies = find(source.path, source.channels, frequency, numbered) if frequency else []
    voltages = []
    for name in names:
        for channel in find(source.path, source.channels, name, numbered):
            by_unit = key(channel.unit) in OTHER_UNITS or (channel.other and key(channel.unit) not in TO_KV)
            if kinds[channel] is Kind.FREQUENCY or channel in frequencies:
                frequencies.append(channel)
            elif by_unit or (kinds[channel] is Kind.OTHER and not is_number(name)):
                cause = f"is in {channel.unit}, so it is" if by_unit else "is, by its label,"
                remedy = "" if by_unit else f'; if it is one, choose it as "#{channel.number}"'
                raise InputError(f'{source.path}: channel "{channel.name}" {cause} not a voltage{remedy}')
            else:
                voltages.append(channel)
    return list(dict.fromkeys(voltages)), list(dict.fromkeys(frequencies))


def _every_voltage(source: TraceFile, kinds: dict[TraceChannel, Kind]) -> list[TraceChannel]:
    possible = [channel for channel, kind in kinds.items() if kind in (Kind.VOLTAGE, Kind.UNKNOWN)]
    if source.simulation:
        # Va, Vb and Vc are one meter too.
        meters = {
            (group, re.sub("(?i)(?<=^[vue])[abc]", "", name)) for group, name in map(meter_of, possible)
        }
        if len(meters) != 1:
            ranked = sorted(source.channels, key=lambda channel: kinds[channel] is not Kind.VOLTAGE)
            raise InputError(
                f"{source.path}: choose the voltages with --channel, from {candidates(ranked, '')}"
            )
    return possible


def _other_phases(source: TraceFile, voltages: Sequence[TraceChannel]) -> list[str]:
    meters = {meter_of(channel) for channel in voltages if meter_of(channel)[1] != channel.name}
    names = {channel.name for channel in voltages}
    return [c.name for c in source.channels if meter_of(c) in meters and c.name not in names]


def _report_guess(
    source: TraceFile,
    kinds: dict[TraceChannel, Kind],
    voltages: list[TraceChannel],
    frequencies: list[TraceChannel],
) -> None:
    others = [channel.label for channel in source.channels if channel not in (*voltages, *frequencies)]
    if not voltages:
        among = f'; if one of {listing(others)} is a voltage, choose it by number, as in --channel "#2"'
        raise InputError(f"{source.path}: no voltage column beside the time{among if others else ''}")
    if others:
        diagnostics.warn("channels-left-out", f"not judged, since they are not voltages: {listing(others)}")
    unknown = [channel.label for channel in voltages if kinds[channel] is Kind.UNKNOWN]
    if 0 < len(unknown) < len(voltages):
        diagnostics.warn(
            "channels-guessed", f"taken for voltages, though their names do not say so: {listing(unknown)}"
        )


def _in_pu(path: Path, channel: TraceChannel, values: Floats, base_kv: float | None) -> Floats:
    unit = key(channel.unit)
    if unit in TO_PU:
        return values if unit == "pu" else values * TO_PU[unit]
    if base_kv:
        return values * (TO_KV.get(unit, 1.0) / base_kv)
    # 0.48 kV would pass for 0.48 pu. Volts give themselves away, and a V may only name a phase.
    if TO_KV.get(unit) == 1:
        raise InputError(
            f'{path}: channel "{channel.name}" is labelled kV; give --base-kv (1 if the label is wrong)'
        )
    return values
