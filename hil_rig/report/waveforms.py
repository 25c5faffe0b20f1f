"""A run as signals over simulated time, for PSCAD without a live link."""

from collections.abc import Iterator
from itertools import chain, pairwise
from pathlib import Path

import numpy as np

from hil_rig.arrays import Floats
from hil_rig.errors import InputError
from hil_rig.loop.load import load_of
from hil_rig.loop.timeline import Switchings
from hil_rig.record.reader import Record
from hil_rig.tables.pscad_files import with_steps, write_file_read, write_out


def write_pscad_files(record: Record, file_read: Path | None, out_stem: Path | None) -> list[Path]:
    """The capacity and each point's served P and Q; in the .out files, the generators' lowest voltage too."""
    if not record.iteration_count:
        raise InputError(f"{record.folder}: the run has no iteration to export")
    points = record.customers.buses or ("total",)
    names = ["capacity", *(f"{quantity}_{point}" for point in points for quantity in "PQ")]
    units = ["MVA", *["MW", "Mvar"] * len(points)]
    powers = np.array(list(_powers(record)))
    paths = []
    if file_read:
        labels = [f"{name} ({unit})" for name, unit in zip(names, units, strict=True)]
        paths += write_file_read(file_read, labels, powers[:, 0], powers[:, 1:])
    if out_stem:
        voltage = np.array(list(_voltage(record)))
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


def _held(rows: Floats, time_s: Floats) -> Floats:
    return rows[np.searchsorted(rows[:, 0], time_s, side="right") - 1, 1:]


def _powers(record: Record) -> Iterator[Floats]:
    """A row at each event and each switching: time, capacity, then P and Q of each point."""
    scenario = record.scenario
    switchings = Switchings(np.full(record.customer_count, scenario.start_on), scenario.breaker_ms)
    rows = record.query(
        "SELECT time_s, capacity_kva, bids_id, served, answered OR switchings, round_trip_ms + switch_ms "
        "FROM iterations ORDER BY iteration"
    )
    for row, following in pairwise(chain(rows, [()])):
        time_s, capacity_kva, bids_id, served, moves, delay_ms = row
        now_ns: int = round(time_s * 1e9)
        if moves:
            switchings.add(now_ns + round(delay_ms * 1e6), record.served(served))
        end_ns = round(following[0] * 1e9) if following else None
        while True:
            next_ns = switchings.advance(now_ns)
            load = load_of(record.bids(bids_id), switchings.closed)
            values = np.append(capacity_kva, np.column_stack([load.p_kw, load.q_kvar])) / 1000
            yield np.append(now_ns / 1e9, values)
            if next_ns is None or (end_ns is not None and next_ns >= end_ns):
                break
            now_ns = next_ns
    yield np.append((now_ns + scenario.rules.longest_clearing_ns) / 1e9, values)


def _voltage(record: Record) -> Iterator[tuple[float, float]]:
    for time_s, sag_pu, trace in record.query(
        "SELECT time_s, sag_pu, trace FROM iterations ORDER BY iteration"
    ):
        steps = np.frombuffer(trace, "<f8").reshape(-1, 3)[:-1, :2].tolist()
        for after_s, v_pu in steps or [(0.0, np.nan if sag_pu is None else sag_pu)]:
            yield (round(time_s * 1e9) + round(after_s * 1e9)) / 1e9, v_pu
