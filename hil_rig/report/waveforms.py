"""A run as signals over simulated time, for PSCAD without a live link, and for relay test sets."""

import math
from collections.abc import Iterator
from itertools import chain, pairwise
from pathlib import Path

import numpy as np

from hil_rig.arrays import Floats
from hil_rig.errors import InputError
from hil_rig.record.motion import motions
from hil_rig.record.reader import Record
from hil_rig.scenario.load import load_of
from hil_rig.sim.breakers import breakers_for
from hil_rig.tables.trace_writers import with_steps, write_comtrade, write_file_read, write_out

_SAMPLES_A_CYCLE = 64
_BLOCK = 65_536
# COMTRADE's time stamps, in microseconds, would overflow at 71 minutes.
_LONGEST_WAVE_S = 3600
# A relay's usual input: 120 V between phases.
_TEST_SET_KV = 0.12 / math.sqrt(3)


def write_pscad_files(record: Record, file_read: Path | None, out_stem: Path | None) -> list[Path]:
    """The capacity and each point's served P and Q; in the .out files, the generators' lowest voltage too."""
    if not record.iteration_count:
        raise InputError(f"{record.folder}: the run has no iteration to export")
    if record.scenario.scan:
        raise InputError(
            f"{record.folder}: its breakers moved one by one, and only --table orders has their times"
        )
    points = record.customers.buses or ("total",)
    names = ["capacity", *(f"{quantity}_{point}" for point in points for quantity in "PQ")]
    units = ["MVA", *["MW", "Mvar"] * len(points)]
    powers = np.array(list(_powers(record)))
    paths = []
    if file_read:
        labels = [f"{name} ({unit})" for name, unit in zip(names, units, strict=True)]
        paths += write_file_read(file_read, labels, powers[:, 0], powers[:, 1:])
    if out_stem:
        voltage = _voltages(record)[:-1, :2]
        time_s = np.union1d(powers[:, 0], voltage[:, 0])
        table = _held(powers, time_s)
        if not np.isnan(voltage[:, 1]).all():
            names, units, table = (
                [*names, "V_source"],
                [*units, "pu"],
                np.hstack([table, _held(voltage, time_s)]),
            )
        rows = with_steps(time_s, table)
        paths += write_out(out_stem, names, units, rows[:, 0], rows[:, 1:])
    return paths


def write_waves(
    record: Record, stem: Path, base_kv: float | None, from_s: float | None, to_s: float | None
) -> list[Path]:
    """COMTRADE of pure sines: phase A at the generators' lowest voltage, and B and C at their highest."""
    if base_kv is not None and not 0 < base_kv < math.inf:
        raise InputError(f"--base-kv must be above zero, not {base_kv:g}")
    if not record.iteration_count:
        raise InputError(f"{record.folder}: the run has no iteration to export")
    nominal_hz = record.header.nominal_hz
    rows = _corners(record)
    first_s, last_s = rows[0, 0], rows[-1, 0]
    start_s = first_s if from_s is None else max(from_s, first_s)
    end_s = last_s if to_s is None else min(to_s, last_s)
    if not 1 / nominal_hz <= end_s - start_s <= _LONGEST_WAVE_S:
        raise InputError(
            f"{record.folder}: the run goes from {first_s:g} s to {last_s:g} s; choose from one cycle to "
            f"{_LONGEST_WAVE_S} s of it with --from and --to"
        )
    rows = rows[
        np.searchsorted(rows[:, 0], start_s, side="right") - 1 : np.searchsorted(rows[:, 0], end_s) + 1
    ]
    if (unknown := np.isnan(rows).any(axis=1)).any():
        raise InputError(
            f"{record.folder}: the run has no generator voltage at {rows[unknown.argmax(), 0]:g} s"
        )
    rate_hz, crest_v = _SAMPLES_A_CYCLE * nominal_hz, math.sqrt(2) * 1000 * (base_kv or _TEST_SET_KV)
    count = round((end_s - start_s) * rate_hz)

    def blocks() -> Iterator[Floats]:
        turned = 0.0
        for begin in range(0, count, _BLOCK):
            time_s = start_s + np.arange(begin, min(begin + _BLOCK, count)) / rate_hz
            low, high, hz = (np.interp(time_s, rows[:, 0], column) for column in rows.T[1:])
            turns = turned + (np.cumsum(hz) - hz) / rate_hz
            turned = (turns[-1] + hz[-1] / rate_hz) % 1
            v_pu = np.column_stack([low, high, high])
            yield crest_v * v_pu * np.sin(2 * np.pi * (turns[:, None] - np.arange(3) / 3))

    top_v = crest_v * max(1.0, rows[:, 1:3].max())
    return write_comtrade(stem, record.scenario.name, nominal_hz, rate_hz, top_v, blocks())


def _corners(record: Record) -> Floats:
    """Rows of time, lowest and highest voltage, and frequency. Straight lines join them."""
    if not record.header.units:
        held = _voltages(record)
        times_s, bands = np.repeat(held[:, 0], 2)[1:-1], np.repeat(held[:-1, 1:], 2, axis=0)
        return np.column_stack([times_s, bands, np.full(len(times_s), record.header.nominal_hz)])
    pieces = []
    for motion in motions(record):
        on_line = motion.f_hz > 0
        counted = on_line | ~on_line.any(axis=1, keepdims=True)
        low = motion.v_min_pu.min(axis=1, where=counted, initial=np.inf)
        high = motion.v_max_pu.max(axis=1, where=counted, initial=0)
        pieces.append(np.column_stack([motion.time_s, low, high, motion.frequency_hz]))
    return np.vstack(pieces)


def _held(rows: Floats, time_s: Floats) -> Floats:
    return rows[np.searchsorted(rows[:, 0], time_s, side="right") - 1, 1:]


def _powers(record: Record) -> Iterator[Floats]:
    """A row at each event and each switching: time, capacity, then P and Q of each point."""
    scenario = record.scenario
    switchings = breakers_for(
        record.customers, np.full(record.customer_count, scenario.start_on), scenario.breaker_ms
    )
    rows = record.query(
        "SELECT time_s, capacity_kva, bids_id, served, answered OR switchings, "
        "detect_ms + round_trip_ms + switch_ms, black "
        "FROM iterations ORDER BY iteration"
    )
    for row, following in pairwise(chain(rows, [()])):
        time_s, capacity_kva, bids_id, served, moves, delay_ms, black = row
        now_ns: int = round(time_s * 1e9)
        if moves:
            switchings.add(now_ns + round(delay_ms * 1e6), record.served(served))
        end_ns = round(following[0] * 1e9) if following else None
        while True:
            next_ns = switchings.advance(now_ns)
            load = load_of(record.bids(bids_id), switchings.closed)
            values = np.append(capacity_kva, np.column_stack([load.p_kw, load.q_kvar])) / 1000
            if black:
                values[1:] = 0.0
            yield np.append(now_ns / 1e9, values)
            if next_ns is None or (end_ns is not None and next_ns >= end_ns):
                break
            now_ns = next_ns
    yield np.append((now_ns + scenario.rules.longest_clearing_ns) / 1e9, values)


def _voltages(record: Record) -> Floats:
    """Rows of time and the generators' lowest and highest voltage. Each holds, and the last marks the end."""
    rows = []
    for time_s, sag_pu, trace in record.query(
        "SELECT time_s, sag_pu, trace FROM iterations ORDER BY iteration"
    ):
        v_pu = np.nan if sag_pu is None else sag_pu
        steps = np.frombuffer(trace, "<f8").reshape(-1, 3).tolist() or [[0.0, v_pu, v_pu], [1.0, v_pu, v_pu]]
        *held, end = (((round(time_s * 1e9) + round(after_s * 1e9)) / 1e9, *band) for after_s, *band in steps)
        rows += held
    return np.array([*rows, end])
