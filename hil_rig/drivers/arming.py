"""`pre_arm`: shed tables that the controller sends ahead, and the one that an event sets off.

The plant asks for them as soon as a decision has come. They are armed from the simulated time at which they arrive,
so an event before then meets the older ones.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from bridge import BidSet, BridgeError, Capacity, Client, ProtocolError, ReplyTimeout, ShedTables
from dss_models.diagnostics import warning
from hil_rig.arrays import Flags, Served
from hil_rig.drivers.assumed import AssumedLink
from hil_rig.judge.answer import Answer, as_asked, infeasibility
from hil_rig.judge.plant import Plant
from hil_rig.record.writer import Writer
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load, load_of


class ArmedTables(NamedTuple):
    """The tables that are armed, and those on their way, each with its time. `capacity` is the latest event's."""

    armed: ShedTables | None = None
    coming: tuple[tuple[int, ShedTables], ...] = ()
    capacity: tuple[float, float] = (math.inf, math.inf)

    def at(self, now_ns: int) -> "ArmedTables":
        armed, coming = self.armed, self.coming
        while coming and coming[0][0] <= now_ns:
            armed, coming = coming[0][1], coming[1:]
        return ArmedTables(armed, coming, self.capacity)

    def called_for(self, event: Event, on: Load) -> bool:
        """Whether generation is lost, and what is left is too little for those who are on."""
        return (event.capacity_kva < self.capacity[0] or event.capacity_kw < self.capacity[1]) and (
            on.total_kva > event.allowed_kva or on.total_kw > event.allowed_kw
        )

    def pick(self, event: Event) -> Flags | None:
        """Who may stay on."""
        return self.armed.pick(event.capacity_kva, event.capacity_kw) if self.armed else None

    def after(self, event: Event, tables: ShedTables | None, arrives_ns: int) -> "ArmedTables":
        coming = (*self.coming, (arrives_ns, tables)) if tables else self.coming
        return ArmedTables(self.armed, coming, (event.capacity_kva, event.capacity_kw))


class Arming:
    """Asks the controller for new tables after each decision."""

    _on: Load

    def __init__(self, plant: Plant, client: Client, writer: Writer, assumed: AssumedLink | None) -> None:
        self._plant, self._client, self._writer, self._assumed = plant, client, writer, assumed
        self.tables = ArmedTables()
        # What the latest tables to arrive were made for.
        self._made_for: tuple[BidSet, bytes, list[Capacity]] | None = None
        self._iteration = 0
        self._counters = plant.header.counters
        self._counters.update(lost_tables=0, refused_tables=0)

    def ready(self, event: Event, served: Served) -> None:
        """Off the clock. Before the first event there has been time for tables of the state that the run starts in."""
        self._on = load_of(event.bids, served)
        if not self._iteration:
            self.tables = ArmedTables(self._ask(event, self._on, True))
        self.tables = self.tables.at(event.time_ns)

    def called_for(self, event: Event) -> bool:
        return self.tables.called_for(event, self._on)

    def renew(self, event: Event, answer: Answer, load: Load) -> tuple[int, int] | None:
        """Off the clock, after the iteration is judged. Returns from when until when that keeps the controller busy."""
        self._iteration += 1
        tables = self._ask(event, load, False) if answer.decision else None
        asked_ns = event.time_ns + answer.round_trip_ns + answer.switch_ns
        self.tables = self.tables.after(event, tables, asked_ns + (tables.round_trip_ns if tables else 0))
        return (asked_ns, asked_ns + tables.build_ns) if tables else None

    def _ask(self, event: Event, load: Load, at_start: bool) -> ShedTables | None:
        plant = self._plant
        losses = plant.contingencies(event, load, at_start)
        cases = _cases(losses)
        made_for = event.bids, load.served.tobytes(), cases
        if not cases or (
            self._made_for and self._made_for[0] is event.bids and self._made_for[1:] == made_for[1:]
        ):
            return None
        try:
            tables = fetch_tables(self._client, event, load, losses, plant.network_aware, self._assumed)
        except BridgeError as error:
            counter = "lost_tables" if isinstance(error, ReplyTimeout) else "refused_tables"
            if not self._counters[counter]:
                why = f"new shed tables were not armed, and any older ones stayed: {error}"
                plant.header.report(warning("tables-not-armed", why))
            self._counters[counter] += 1
            return None
        self._made_for = made_for
        self._writer.add_tables(self._iteration, tables)
        return tables


def fetch_tables(
    client: Client,
    event: Event,
    load: Load,
    losses: Sequence[Event],
    aware: bool,
    assumed: AssumedLink | None = None,
) -> ShedTables:
    """No table is trusted. The plant keeps them under its own capacities, which the wire may not have carried."""
    asked = [Capacity(*as_asked(loss, aware)) for loss in losses]
    timeout_s = client.timeout_s * (len(losses) if aware else 1)
    sent = client.arm(asked, load.served, event.time_ns / 1e9, timeout_s)
    round_trip_ns, build_ns = sent.round_trip_ns, sent.build_ns
    if assumed:
        (arrived, round_trip_ns), build_ns = assumed.carry(sent), 0
        if isinstance(arrived, str):
            raise ReplyTimeout(arrived)
    for loss, stays in zip(losses, sent.tables, strict=True):
        if not aware and (excess := infeasibility(loss, load_of(event.bids, load.served * stays))):
            raise ProtocolError(f"for {loss.capacity_kva:,.6g} kVA, {excess}")
    return ShedTables(_cases(losses), sent.stays, round_trip_ns, build_ns)


def _cases(losses: Sequence[Event]) -> list[Capacity]:
    return [Capacity(loss.capacity_kva, loss.reserve_kva, loss.capacity_kw) for loss in losses]
