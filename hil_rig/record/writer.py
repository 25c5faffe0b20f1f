"""Writing a record as the run goes, in batches between iterations."""

import hashlib
import itertools
import math
import os
import platform
import re
import sqlite3
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

import msgspec
import numpy as np

from bridge import BidSet, ShedTables
from hil_rig.arrays import Floats
from hil_rig.compliance import ansi_ranges
from hil_rig.errors import InputError, RunError
from hil_rig.record import schema
from hil_rig.record.schema import Budget, Bus, Header, Order, Row, Status
from hil_rig.scenario.customers import Customers
from hil_rig.version import __version__

# A kill loses the rows since the last flush.
FLUSH_EVERY_NS = 250_000_000
_REMEMBERED_BIDS = 64
_LIBRARIES = ("numpy", "numba", "zmq", "dss_python_backend", "pymodbus")
_INSERT_ROW = f"INSERT OR REPLACE INTO iterations VALUES ({', '.join('?' * len(schema.ROW_TYPES))})"


def refuse_used(out: Path | None) -> None:
    if out is not None and any((out / name).exists() for name in (schema.RECORD_FILE, schema.REPORT_FILE)):
        raise InputError(f"{out} holds an earlier run, which is never overwritten: name another folder")


def claim_folder(out: Path | None, name: str) -> Path:
    """`out`, or a new folder under runs/, with an empty record file in it that no other run can claim."""
    stem = f"{datetime.now():%Y-%m-%d-%H%M%S}-{re.sub(r'[^A-Za-z0-9_-]+', '-', name)[:40]}"
    for attempt in itertools.count(1):
        folder = out or Path("runs", stem if attempt == 1 else f"{stem}-{attempt}")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / schema.RECORD_FILE).touch(exist_ok=False)
            break
        except OSError as error:
            refuse_used(out)
            if not (folder / schema.RECORD_FILE).exists():
                raise RunError(f"{folder}: cannot write the record there: {error.strerror}") from None
    return folder


class Writer:
    def __init__(
        self,
        folder: Path,
        header: Header,
        customers: Customers,
        buses: Sequence[Bus],
        lines: Sequence[Sequence[float]] = (),
    ) -> None:
        self.header = header
        self.path = folder / schema.RECORD_FILE
        self.pending: list[Row] = []
        self._customers = customers
        self._started_ns = self._flushed_ns = time.perf_counter_ns()
        self._voltages: list[tuple[Row, Floats, Floats]] = []
        self._base_kv = np.array([bus.base_kv for bus in buses], dtype=float)
        self._envelope = np.full((2, len(buses)), np.nan)
        self._envelope_written = self._envelope.copy()
        self._bids: BidSet | None = None
        self._bids_id = self._bid_sets = 0
        self._ids_by_digest: dict[bytes, int] = {}

        header.started = datetime.now().astimezone().isoformat(timespec="seconds")
        header.versions, header.host = _versions(), _host()
        with self._writing():
            self._database = database = sqlite3.connect(self.path, timeout=5.0)
            # Waiting for the disk would stall a paced run. What is written survives a kill without it.
            database.executescript(
                f"PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF; BEGIN; {schema.TABLES}"
                f"PRAGMA application_id = {schema.APPLICATION_ID}; PRAGMA user_version = {schema.FORMAT};"
            )
            database.execute(
                "INSERT INTO run VALUES (?)", [msgspec.json.encode(schema.as_builtins(header)).decode()]
            )
            database.executemany("INSERT INTO customers VALUES (?, ?, ?, ?, ?)", _customer_rows(customers))
            if customers.breakers:
                _insert_breakers(database, customers)
            database.executemany("INSERT INTO buses VALUES (?, ?, ?, ?, ?, NULL, NULL)", buses)
            database.executemany("INSERT INTO lines VALUES (?, ?, ?, ?)", lines)
            database.commit()

    def bids_id(self, bids: BidSet) -> int:
        """Stores the bids, unless they are ones that it has."""
        if bids is not self._bids:
            columns = [
                np.ascontiguousarray(column, "<f8").data for column in (bids.p_kw, bids.q_kvar, bids.utility)
            ]
            parts = bids.parts
            loads = parts and np.array([parts.p_kw, parts.q_kvar, parts.utility], "<f8").tobytes()
            content = hashlib.sha256(loads or b"")
            for column in columns:
                content.update(column)
            known = self._ids_by_digest.pop(digest := content.digest(), None)
            if known is None:
                known = self._bid_sets = self._bid_sets + 1
                with self._writing():
                    self._database.execute(
                        "INSERT INTO bids VALUES (?, ?, ?, ?, ?)", [known, *columns, loads]
                    )
            self._ids_by_digest[digest] = self._bids_id = known
            if len(self._ids_by_digest) > _REMEMBERED_BIDS:
                del self._ids_by_digest[next(iter(self._ids_by_digest))]
            self._bids = bids
        return self._bids_id

    def add(self, row: Row, bus_v_min_pu: Floats | None, bus_v_max_pu: Floats | None) -> None:
        if bus_v_min_pu is not None and bus_v_max_pu is not None:
            self._voltages.append((row, bus_v_min_pu, bus_v_max_pu))
        self.pending.append(row)

    def add_tables(self, after: int, tables: ShedTables) -> None:
        """Those that were asked for after that iteration, or at 0 before the first."""
        cases = np.array([(case.kva, case.kw) for case in tables.cases], "<f8").tobytes()
        row = (
            after,
            tables.round_trip_ns / 1e6,
            tables.build_ns / 1e6,
            cases,
            tables.stays.astype("<u4").tobytes(),
        )
        with self._writing():
            self._database.execute("INSERT INTO shed_tables VALUES (?, ?, ?, ?, ?)", row)

    def add_orders(
        self, iteration: int | None, orders: Sequence[Order], caused: Sequence[bool | None]
    ) -> None:
        rows = [
            (time_ns / 1e9, point, value, iteration, has_cause)
            for (time_ns, point, value), has_cause in zip(orders, caused, strict=True)
        ]
        with self._writing():
            self._database.executemany("INSERT INTO orders VALUES (?, ?, ?, ?, ?)", rows)

    def due(self, at_ns: int) -> bool:
        return at_ns - self._flushed_ns > FLUSH_EVERY_NS

    def flush(self) -> None:
        with self._writing():
            if self._voltages:
                self._digest_voltages()
            # OR REPLACE, because Ctrl-C can come between the insert and the clearing of the list.
            self._database.executemany(_INSERT_ROW, map(msgspec.structs.astuple, self.pending))
            self._database.commit()
        self.pending.clear()
        self._flushed_ns = time.perf_counter_ns()

    def flush_last(self) -> None:
        with self._writing():
            # After a failed write, SQLite may have dropped bids that the pending rows refer to.
            stored = self._database.execute("SELECT coalesce(max(id), 0) FROM bids").fetchone()[0]
            self.pending = list(itertools.takewhile(lambda row: row.bids_id <= stored, self.pending))
            self.flush()

    def set_budgets(self, budgets: Iterable[Budget]) -> None:
        """Those of any other iteration are infinite.

        All are written or none, since those that an interrupted search had not reached would read as infinite.
        """
        # If all parted as soon as the quickest does, none would be later than in the runs that found the budget.
        breaker_ms = min(self._customers.breaker_times_ms(self.header.settings["breaker_ms"]))
        with self._writing(), self._database:
            self._database.execute(
                "UPDATE iterations SET budget_ms = ?1, clearing_budget_ms = ?1 WHERE checked & ?2",
                [math.inf, schema.CHECKS["trip"]],
            )
            self._database.executemany(
                "UPDATE iterations SET budget_ms = :budget_ms, budget_element = :element, "
                "edge_motion = iif(iteration = :first, :edge, x''), budget_is_lower_bound = :lower_bound, "
                "clearing_budget_ms = coalesce(:clearing_ms, detect_ms + :budget_ms + switch_ms + :breaker_ms) "
                "WHERE iteration BETWEEN :first AND :last AND budget_ms NOT NULL",
                (Budget(*budget)._asdict() | {"breaker_ms": breaker_ms} for budget in budgets),
            )

    def finish(self, status: Status, cause: str = "") -> None:
        """Write what is left, and leave one file that is safely on the disk."""
        header = self.header
        header.status, header.cause = status, cause
        header.wall_s = (time.perf_counter_ns() - self._started_ns) / 1e9
        try:
            with self._writing():
                self.flush_last()
                self._database.execute("PRAGMA synchronous = FULL")
                self._database.execute(
                    "UPDATE run SET header = ?", [msgspec.json.encode(schema.as_builtins(header)).decode()]
                )
                self._database.commit()
            try:
                self._database.execute("PRAGMA busy_timeout = 0")
                self._database.execute("PRAGMA journal_mode = DELETE")
            except sqlite3.OperationalError:
                pass  # Someone is reading, or the disk is full. The record is whole with its -wal file.
        finally:
            self._database.close()

    def _digest_voltages(self) -> None:
        """Each bus's extremes so far, and each row's ANSI range."""
        rows, lows, highs = zip(*self._voltages, strict=True)
        v_min_pu, v_max_pu = np.array(lows), np.array(highs)
        if not np.isnan(self._base_kv).any():
            # On our own plants, a bus with no voltage beside others that have one is dead, and in no range.
            ours = self.header.plant_kind in ("quasi-static", "dynamic")
            dead = np.isnan(v_min_pu) & ~np.isnan(v_min_pu).all(axis=1, keepdims=True) & ours
            ranges = ansi_ranges(np.where(dead, 1.0, v_min_pu), np.where(dead, 1.0, v_max_pu), self._base_kv)
            for row, name in zip(rows, ranges, strict=True):
                row.ansi_range = name or ""
        low, high = envelope = self._envelope
        np.fmin(low, np.fmin.reduce(v_min_pu), out=low)
        np.fmax(high, np.fmax.reduce(v_max_pu), out=high)
        changed = np.flatnonzero((envelope != self._envelope_written).any(axis=0))
        self._database.executemany(
            "UPDATE buses SET v_min_pu = ?, v_max_pu = ? WHERE rowid = ?",
            zip(low[changed].tolist(), high[changed].tolist(), (changed + 1).tolist(), strict=True),
        )
        self._envelope_written = envelope.copy()
        self._voltages.clear()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise RunError(f"{self.path}: cannot write the record: {error}") from None


def _customer_rows(customers: Customers) -> Iterator[tuple[object, ...]]:
    absent = itertools.repeat(None)
    buses = (
        absent
        if customers.bus_index is None
        else map(customers.buses.__getitem__, customers.bus_index.tolist())
    )
    critical = absent if customers.critical is None else customers.critical.tolist()
    owners = absent if customers.customer is None else customers.customer
    priority = absent if customers.priority is None else customers.priority.tolist()
    return zip(customers.ids, buses, owners, critical, priority, strict=False)


def _insert_breakers(database: sqlite3.Connection, customers: Customers) -> None:
    """A breaker is named by its rowid, which is that of its entry among the customers."""
    loads = customers.by_load
    assert loads.breaker is not None
    database.executemany(
        "INSERT INTO breakers VALUES (?, ?, ?)",
        [(each.parent + 1 or None, each.element, each.breaker_ms) for each in customers.breakers],
    )
    database.executemany(
        "INSERT INTO loads VALUES (?, ?, ?, ?, ?, ?)",
        [(*row, place + 1) for row, place in zip(_customer_rows(loads), loads.breaker.tolist(), strict=True)],
    )
    # The model's loads that rows at their bus have replaced.
    used = set() if loads.bus_index is None else set(loads.bus_index.tolist())
    replaced = [(bus,) for place, bus in enumerate(loads.buses) if place not in used]
    database.executemany("INSERT INTO replaced_loads VALUES (?)", replaced)


def _versions() -> dict[str, str]:
    loaded = {
        name: str(getattr(sys.modules[name], "__version__", "")) for name in _LIBRARIES if name in sys.modules
    }
    return {"hil-rig": __version__, "python": platform.python_version(), **loaded}


def _host() -> dict[str, str]:
    system = platform.uname()
    return {
        "name": system.node,
        "system": f"{system.system} {system.release}",
        "machine": system.machine,
        "cores": str(os.cpu_count()),
    }
