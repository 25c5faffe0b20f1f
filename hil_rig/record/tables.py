"""A record as pandas tables, whole or a piece at a time."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import chain, islice

import numpy as np
import pandas as pd
from pandas.api.types import is_string_dtype

from hil_rig.record.motion import sampled
from hil_rig.record.reader import Record
from hil_rig.record.schema import CHECKS, ROW_TYPES, SUPPLIED
from hil_rig.record.summary import summarise
from hil_rig.tables.cells import as_text

_PIECE_ROWS = 20_000
_STORED = [name for name, kind in ROW_TYPES.items() if kind is not bytes]
# A script may take a column by its place, so newer ones go last.
_FIRST = (
    "iteration", "time_s", "capacity_kva", "source_kw", "source_kvar", "utility", "v_min_pu", "v_max_pu",
    "sag_pu", "budget_ms", "round_trip_ms", "decide_ms", "loop_ms", "verdict",
    "deadline", "capacity", "voltage", "rating", "trip", "solve", "cause",
)  # fmt: skip
_FORMAT_2 = (*_FIRST, *_STORED[: _STORED.index("reverse_power")], "service", "frequency")


def iteration_pieces(record: Record) -> Iterator[pd.DataFrame]:
    """At least one piece, so that a run with no iterations still has its columns."""
    rows = record.query(f"SELECT {', '.join(_STORED)} FROM iterations ORDER BY iteration")
    # A doubt about the run is one about each of its iterations.
    doubted = record.header.inconclusive.keys() - set(record.scenario.waive)
    summary = summarise(record)
    doubted |= summary.inconclusive.keys()
    for _ in range(0, max(record.iteration_count, 1), _PIECE_ROWS):
        table = pd.DataFrame(list(islice(rows, _PIECE_ROWS)), columns=_STORED)
        table = table.astype({name: ROW_TYPES[name] for name in _STORED})
        checked, failed = table.pop("checked").to_numpy(), table.pop("failed").to_numpy()
        table["verdict"] = np.where(failed, "fail", "inconclusive" if doubted else "pass")
        if summary.failed["data"] is not None:
            checked = checked | CHECKS["data"]
        for name, bit in CHECKS.items():
            made = "inconclusive" if name in doubted else "pass"
            table[name] = np.where(failed & bit, "fail", np.where(checked & bit, made, "not checked"))
        table["cause"] = table["cause"].str.replace("\n", " | ")
        yield table[[name for name in dict.fromkeys([*_FORMAT_2, *table.columns]) if name in table]]


def customer_table(record: Record) -> pd.DataFrame:
    """A row for each load, with its breaker where the list names those."""
    customers = record.customers.by_load
    table = pd.DataFrame({"id": pd.Series(customers.ids, dtype=str)})
    table["bus"] = (
        "" if customers.bus_index is None else np.array(customers.buses, object)[customers.bus_index]
    )
    for name in ("customer", "critical", "priority"):
        if (column := getattr(customers, name)) is not None:
            table[name] = column
    if customers.breaker is not None:
        table["breaker"] = np.array(record.customers.ids, object)[customers.breaker]
    return table


def decision_pieces(record: Record) -> Iterator[pd.DataFrame]:
    """A piece an iteration. `served` is what the switches read back: 0 or 1, or a fraction; 0 in a blackout."""
    customers = customer_table(record)
    rows = record.query(f"SELECT iteration, bids_id, {SUPPLIED} FROM iterations ORDER BY iteration")
    for iteration, bids_id, blob in rows if record.iteration_count else [(0, 1, b"")]:
        bids, served = record.bids(bids_id), record.served(blob)
        loads = bids.parts or bids
        if bids.parts:
            served = served[bids.parts.bid]
        table = pd.DataFrame(
            {
                "iteration": np.full(len(served), iteration),
                "id": customers["id"],
                "bus": customers["bus"],
                "p_kw": loads.p_kw,
                "q_kvar": loads.q_kvar,
                "utility": loads.utility,
                "served": served.astype(np.int8) if served.dtype.kind == "b" else served,
                **{name: customers[name] for name in customers.columns[2:]},
            }
        )
        yield table if iteration else table[:0]


def order_pieces(record: Record) -> Iterator[pd.DataFrame]:
    """Those of a controller that watches. One in an iteration that was cut short has no `iteration` or `caused`."""
    kinds = {"time_s": "float64", "point": "str", "value": "float64", "iteration": "Int64", "caused": "Int64"}
    rows = record.query(f"SELECT {', '.join(kinds)} FROM orders ORDER BY rowid")
    for _ in range(0, max(record.one("SELECT count(*) FROM orders")[0], 1), _PIECE_ROWS):
        yield pd.DataFrame(list(islice(rows, _PIECE_ROWS)), columns=list(kinds)).astype(kinds)


def trace_pieces(record: Record) -> Iterator[pd.DataFrame]:
    """The frequency and each unit's voltage over time, as `check-voltage` reads them."""
    names = ["time_s", "frequency_hz", *(f"v_pu_{name}" for name in record.header.units)]
    for rows in chain(sampled(record), [np.empty((0, len(names)))]):
        yield pd.DataFrame(rows.round(6), columns=names)


def as_csv(pieces: Iterator[pd.DataFrame]) -> Iterator[str]:
    """With text guarded, so that no spreadsheet runs it as a formula."""
    guard = lru_cache(maxsize=2**16)(as_text)
    for number, table in enumerate(pieces):
        texts = {name: table[name].map(guard) for name in table.columns if is_string_dtype(table[name])}
        yield table.assign(**texts).to_csv(index=False, header=number == 0, lineterminator="\n")
