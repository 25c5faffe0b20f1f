"""Reading a record, a little at a time, with numpy alone."""

import dataclasses
import math
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Self

import msgspec
import numpy as np

from bridge import BidSet, Capacity, ShedTables
from hil_rig.arrays import Floats, Served
from hil_rig.errors import InputError
from hil_rig.record import schema
from hil_rig.record.schema import ROW_TYPES, Header, Order, PlantKind, Row
from hil_rig.scenario.bidding import bid_set
from hil_rig.scenario.breakers import by_breaker
from hil_rig.scenario.customers import Breaker, Customers
from hil_rig.scenario.events import Event
from hil_rig.scenario.settings import Scenario

# Releases up to 0.2.0, and plants written for them, said these things only in words.
_KINDS_BY_NAME: dict[str, PlantKind] = {
    "OpenDSS": "quasi-static",
    "OpenDSS, dynamic": "dynamic",
    "none": "none",
}
_WITH_OUR_FEEDER = " and OpenDSS"
_COLUMNS_FROM_WORDS = {
    "black": "instr(cause, 'voltage: the island is black') > 0",
    "reverse_power": "instr(cause, 'capacity: generation exceeds the load') > 0",
}


class Record:
    """A run's folder or its run.sqlite, as it stood when opened: the run may still be going."""

    def __init__(self, run: str | PathLike[str]) -> None:
        given = Path(run)
        self.path = given if given.is_file() else given / schema.RECORD_FILE
        self.folder = self.path.parent
        if not self.path.is_file():
            raise InputError(f"{given}: no run is there (a run is a folder with {schema.RECORD_FILE} in it)")
        uri = self.path.resolve().as_uri()
        if not uri.startswith("file:///"):  # SQLite wants the host of a network share as part of the path.
            uri = uri.replace("file://", "file:////", 1)
        try:
            self._database = sqlite3.connect(f"{uri}?mode=ro", uri=True, timeout=5.0)
        except sqlite3.Error as error:
            raise InputError(f"{self.path} cannot be opened: {error}") from None
        try:
            self._open()
        except BaseException:
            self.close()
            raise
        self._latest_bids: tuple[int, BidSet] | None = None

    def _open(self) -> None:
        self.one("BEGIN")
        if self.one("PRAGMA application_id")[0] != schema.APPLICATION_ID:
            raise InputError(f"{self.path} is not the record of a run")
        if (version := self.one("PRAGMA user_version")[0]) > schema.FORMAT:
            raise InputError(
                f"{self.path} is in record format {version}, and this release reads up to format "
                f"{schema.FORMAT}: upgrade hil-rig"
            )
        self.format: int = version
        self._migrate()
        try:
            # Not strictly, since an infinite figure is stored as text.
            self.header = msgspec.json.decode(
                self.one("SELECT header FROM run")[0], type=Header, strict=False
            )
            self.scenario = msgspec.convert(self.header.settings, Scenario)
        except (msgspec.MsgspecError, IndexError) as error:
            raise InputError(f"{self.path}: its header cannot be read by this release: {error}") from None
        _migrate_header(self.header)
        self.iteration_count: int = self.one("SELECT coalesce(max(iteration), 0) FROM iterations")[0]
        self.customer_count: int = self.one("SELECT coalesce(max(rowid), 0) FROM customers")[0]

    def _migrate(self) -> None:
        """Lay what an older format lacks over it, in temporary tables and views. The file stays as it is."""
        with closing(sqlite3.connect(":memory:")) as newest:
            newest.executescript(schema.TABLES)
            tables = newest.execute("SELECT name, sql FROM sqlite_master WHERE type = 'table'").fetchall()
            wanted = {
                name: [row[1] for row in newest.execute(f"PRAGMA table_info({name})")] for name, _ in tables
            }
        defaults = {field.name: _literal(field.default) for field in msgspec.structs.fields(Row)}
        defaults |= _COLUMNS_FROM_WORDS
        for name, sql in tables:
            present = [row[1] for row in self.query(f"PRAGMA table_info({name})")]
            added = [
                f"{defaults[column] if name == 'iterations' else 'NULL'} AS {column}"
                for column in wanted[name]
                if column not in present
            ]
            if not present:
                self.one(sql.replace("CREATE", "CREATE TEMP", 1))
            elif added:
                self.one(
                    f"CREATE TEMP VIEW {name} AS SELECT *, {', '.join(added)}, rowid AS rowid FROM main.{name}"
                )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._database.close()

    def query(self, sql: str, parameters: Sequence[object] = ()) -> Iterator[tuple[Any, ...]]:
        try:
            cursor = self._database.execute(sql, parameters)
            while rows := cursor.fetchmany(64):
                yield from rows
        except sqlite3.Error as error:
            raise InputError(f"{self.path} cannot be read as a record: {error}") from None

    def one(self, sql: str, parameters: Sequence[object] = ()) -> tuple[Any, ...]:
        """The first row, or () if there is none."""
        return next(self.query(sql, parameters), ())

    def columns(self, *expressions: str) -> Floats:
        """Numbers from every iteration, one array an expression, with NaN for NULL."""
        table = np.empty((len(expressions), self.iteration_count))
        cursor = self._database.execute(f"SELECT {', '.join(expressions)} FROM iterations ORDER BY iteration")
        done = 0
        try:
            while rows := cursor.fetchmany(8192):
                table[:, done : done + len(rows)] = np.array(rows, dtype=float).T
                done += len(rows)
        except sqlite3.Error as error:
            raise InputError(f"{self.path} cannot be read as a record: {error}") from None
        return table[:, :done]

    @cached_property
    def customers(self) -> Customers:
        """With the first bids that they made."""
        wiring = list(
            self.query("SELECT coalesce(parent, 0) - 1, element, breaker_ms FROM breakers ORDER BY rowid")
        )
        if not wiring:
            return self._load_list("customers", self._bid_columns(1))
        names = self.query("SELECT id FROM customers ORDER BY rowid")
        places = [place for (place,) in self.query("SELECT breaker - 1 FROM loads ORDER BY rowid")]
        loads = self._load_list("loads", self._load_columns(1, len(places)))
        replaced = [name for (name,) in self.query("SELECT name FROM replaced_loads ORDER BY rowid")]
        return by_breaker(
            dataclasses.replace(loads, buses=(*loads.buses, *replaced), breaker=np.array(places, np.int32)),
            [Breaker(name, *rest) for (name,), rest in zip(names, wiring, strict=True)],
        )

    @cached_property
    def by_priority(self) -> bool:
        """Whether the load list had priorities and no utilities."""
        ranked = self.one("SELECT 1 FROM customers WHERE rowid = 1 AND priority NOT NULL")
        return bool(ranked) and self.customers.by_priority

    @cached_property
    def switched(self) -> str:
        """What a page calls the things that are switched."""
        if self.one("SELECT 1 FROM breakers LIMIT 1"):
            return "breaker"
        return "load" if self.by_priority else "customer"

    @cached_property
    def breaker_times_ms(self) -> list[float]:
        """The distinct times that the loads' breakers take, rising."""
        usual_ms = self.scenario.breaker_ms
        found = self.query("SELECT DISTINCT coalesce(breaker_ms, ?) FROM breakers ORDER BY 1", [usual_ms])
        return [time_ms for (time_ms,) in found] or [usual_ms]

    def _load_list(self, table: str, columns: tuple[Floats, Floats, Floats]) -> Customers:
        ids, owners, critical, priority, place = [], [], [], [], []
        buses: dict[str, int] = {}
        for name, bus, owner, flag, tier in self.query(
            f"SELECT id, bus, customer, critical, priority FROM {table} ORDER BY rowid"
        ):
            ids.append(name)
            if bus is not None:
                place.append(buses.setdefault(bus, len(buses)))
            if owner is not None:
                owners.append(owner)
            if flag is not None:
                critical.append(flag)
            if tier is not None:
                priority.append(tier)
        return Customers(
            ids,
            *columns,
            buses=tuple(buses),
            bus_index=np.array(place, np.int32) if len(place) == len(ids) else None,
            critical=np.array(critical, np.bool_) if critical else None,
            customer=owners or None,
            priority=np.array(priority) if priority else None,
        )

    def bids(self, bids_id: int) -> BidSet:
        """The same object for as long as the same bids are asked for."""
        if self._latest_bids is None or self._latest_bids[0] != bids_id:
            customers, columns = self.customers, self._bid_columns(bids_id)
            if customers.loads is None:
                bids = bid_set(customers, *columns)
            else:  # The stored kW are net of generation.
                bids = bid_set(customers, *self._load_columns(bids_id, len(customers.loads)))
                bids = msgspec.structs.replace(bids, p_kw=columns[0])
            self._latest_bids = bids_id, bids
        return self._latest_bids[1]

    def row(self, iteration: int) -> Row:
        values = self.one(f"SELECT {', '.join(ROW_TYPES)} FROM iterations WHERE iteration = ?", [iteration])
        figures: list[Any] = [math.nan if value is None else value for value in values]
        return Row(**dict(zip(ROW_TYPES, figures, strict=True)))

    def event(self, iteration: int) -> Event:
        time_s, capacity_kva, reserve_kva, capacity_kw, reserve_kw, bids_id, locked_out, story, until_s = (
            self.one(
                "SELECT time_s, capacity_kva, reserve_kva, capacity_kw, reserve_kw, bids_id, locked_out, story, "
                "(SELECT time_s FROM iterations WHERE iteration = ?1 + 1) FROM iterations WHERE iteration = ?1",
                [iteration],
            )
        )
        return Event(
            round(time_s * 1e9), capacity_kva, reserve_kva, self.bids(bids_id),
            None if until_s is None else round(until_s * 1e9),
            capacity_kw=math.inf if capacity_kw is None else capacity_kw, reserve_kw=reserve_kw,
            locked_out=self.served(locked_out) if locked_out else None, story=story,
        )  # fmt: skip

    def durations_s(self) -> Floats:
        """Each decision holds from its event to the next, and the last until `duration_s`, where that is later.

        Otherwise the last takes no time, but a blackout lasts for the longest clearing time, as it was simulated.
        """
        time_s, black = self.columns("time_s", "black")
        end_s = max([self.scenario.duration_s or 0.0, *time_s[-1:]])
        if black[-1:].any() and end_s == time_s[-1] and self.format >= 3:
            end_s += self.scenario.rules.longest_clearing_ns / 1e9
        durations_s: Floats = np.diff(time_s, append=end_s)
        return durations_s

    def orders(self) -> list[Order]:
        """Those of a controller that watches, as it gave them."""
        found = self.query("SELECT time_s, point, value FROM orders ORDER BY rowid")
        return [Order(round(time_s * 1e9), point, value) for time_s, point, value in found]

    def shed_tables(self, after: int) -> ShedTables:
        cases, stays = self.one("SELECT cases, stays FROM shed_tables WHERE after = ?", [after])
        limits = np.frombuffer(cases, "<f8").reshape(-1, 2).tolist()
        return ShedTables([Capacity(kva, kw=kw) for kva, kw in limits], np.frombuffer(stays, "<u4"))

    def served(self, blob: bytes) -> Served:
        return schema.unpack(blob, self.customer_count)

    def _bid_columns(self, bids_id: int) -> tuple[Floats, Floats, Floats]:
        blobs = self.one("SELECT p_kw, q_kvar, utility FROM bids WHERE id = ?", [bids_id])
        # A run that ended before its first iteration has customers and no bids.
        p_kw, q_kvar, utility = [np.frombuffer(blob, "<f8").copy() for blob in blobs] or np.full(
            (3, self.customer_count), np.nan
        )
        return p_kw, q_kvar, utility

    def _load_columns(self, bids_id: int, count: int) -> tuple[Floats, Floats, Floats]:
        stored = self.one("SELECT loads FROM bids WHERE id = ?", [bids_id])
        values = np.frombuffer(stored[0], "<f8").copy() if stored else np.full(3 * count, np.nan)
        p_kw, q_kvar, utility = values.reshape(3, count)
        return p_kw, q_kvar, utility


def _migrate_header(header: Header) -> None:
    if header.plant_kind:
        return
    if header.plant.endswith(_WITH_OUR_FEEDER):
        header.plant_kind, header.source_name = "outside-source", header.plant.removesuffix(_WITH_OUR_FEEDER)
    else:
        header.plant_kind = _KINDS_BY_NAME.get(header.plant, "outside")


def _literal(default: object) -> str:
    """A field's default in SQL: a number, empty text, an empty blob, or no figure."""
    if isinstance(default, (str, bytes)):
        return "''" if isinstance(default, str) else "x''"
    return str(default) if isinstance(default, (int, float)) and not math.isnan(default) else "NULL"
