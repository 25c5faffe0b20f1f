"""A trace from a table, a COMTRADE record or PSCAD's output: the chosen voltages in pu, and the frequency."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from hil_rig.arrays import Floats
from hil_rig.compliance.traces.recording import Frequency, Trace
from hil_rig.errors import InputError
from hil_rig.tables import diagnostics
from hil_rig.tables.headings import key
from hil_rig.tables.text import check_encoding
from hil_rig.tables.trace_writers import OUR_GROUP
from hil_rig.tables.traces.channels import TO_KV, TO_PU, TraceChannel, TraceFile, choose, in_any_case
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
        source = _open(path, run, encoding)
        voltages, frequencies, own = choose(source, channels, frequency)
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
        diagnostics=found,
        based=based,
        nominal_hz=source.nominal_hz,
        holds=all(channel.group == OUR_GROUP for channel in voltages),
    )


def _open(path: Path, run: int | None, encoding: str | None) -> TraceFile:
    suffix = path.suffix.lower()
    if suffix == ".psout":
        return open_psout(path, run)
    if run is not None:
        raise InputError(f"{path}: --run chooses among the runs of a .psout file, which this is not")
    if suffix in (".cfg", ".cff"):
        return open_comtrade(path, encoding)
    if suffix == ".dat" and (cfg := in_any_case(path.with_suffix(".cfg"))).exists():
        return open_comtrade(cfg, encoding)
    if suffix in (".inf", ".out"):
        return open_pscad(path)
    table = TraceTable(path, encoding)
    return TraceFile(path, table.channels, table.read, without_comments=table.without_comments)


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
