"""`pre_arm`: shed tables that the controller sends ahead, and the one that an event sets off.

The plant asks for them as soon as a decision has come. They are armed from the simulated time at which they arrive,
so an event before then meets the older ones.
"""

import math
from collections import deque
from collections.abc import Sequence

from bridge import BidSet, BridgeError, Capacity, Client, ProtocolError, ReplyTimeout, ShedTables
from hil_rig.arrays import Flags, Served
from hil_rig.drivers.assumed import AssumedLink
from hil_rig.judge.answer import Answer, as_asked, infeasibility
from hil_rig.judge.plant import Plant
from hil_rig.record.writer import Writer
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load, load_of


class Arming:
    def __init__(self, plant: Plant, client: Client, writer: Writer, assumed: AssumedLink | None) -> None:
        self._plant, self._client, self._writer, self._assumed = plant, client, writer, assumed
        self._armed: ShedTables | None = None
        self._coming: deque[tuple[float, ShedTables]] = deque()
        self._capacity = math.inf, math.inf
        self._drawn = 0.0, 0.0
        # What the latest tables to arrive were made for.
        self._made_for: tuple[BidSet, bytes, list[Capacity]] | None = None
        self._iteration = 0
        self._counters = plant.header.counters
        self._counters.update(lost_tables=0, refused_tables=0)

    def ready(self, event: Event, served: Served) -> None:
        """Off the clock. Before the first event there has been time for tables of the state that the run starts in."""
        if not self._iteration and (tables := self._ask(event, load_of(event.bids, served), True)):
            self._armed = tables
        while self._coming and self._coming[0][0] <= event.time_ns:
            self._armed = self._coming.popleft()[1]
        on = load_of(event.bids, served)
        self._drawn = on.total_kva, on.total_kw

    def called_for(self, event: Event) -> bool:
        """Whether generation is lost, and what is left is too little for those who are on."""
        return (event.capacity_kva < self._capacity[0] or event.capacity_kw < self._capacity[1]) and (
            self._drawn[0] > event.allowed_kva or self._drawn[1] > event.allowed_kw
        )

    def pick(self, event: Event) -> Flags | None:
        """On the clock: who may stay on."""
        return self._armed.pick(event.capacity_kva, event.capacity_kw) if self._armed else None

    def renew(self, event: Event, answer: Answer, load: Load) -> tuple[int, int] | None:
        """Off the clock, after the iteration is judged. Returns from when until when that keeps the controller busy."""
        self._capacity = event.capacity_kva, event.capacity_kw
        self._iteration += 1
        if not answer.decision or not (tables := self._ask(event, load, False)):
            return None
        asked_ns = event.time_ns + answer.round_trip_ns + answer.switch_ns
        self._coming.append((asked_ns + tables.round_trip_ns, tables))
        return asked_ns, asked_ns + tables.build_ns

    def _ask(self, event: Event, load: Load, at_start: bool) -> ShedTables | None:
        plant = self._plant
        losses = plant.contingencies(event, load, at_start)
        cases = [Capacity(loss.capacity_kva, loss.reserve_kva, loss.capacity_kw) for loss in losses]
        made_for = event.bids, load.served.tobytes(), cases
        if not cases or (
            self._made_for and self._made_for[0] is event.bids and self._made_for[1:] == made_for[1:]
        ):
            return None
        try:
            tables = self._fetch(event, load, losses, cases)
        except BridgeError as error:
            counter = "lost_tables" if isinstance(error, ReplyTimeout) else "refused_tables"
            if not self._counters[counter]:
                plant.header.warnings.append(
                    f"new shed tables were not armed, and any older ones stayed: {error}"
                )
            self._counters[counter] += 1
            return None
        self._made_for = made_for
        self._writer.add_tables(self._iteration, tables)
        return tables

    def _fetch(self, event: Event, load: Load, losses: Sequence[Event], cases: list[Capacity]) -> ShedTables:
        """No table is trusted. The plant keeps them under its own capacities, which the wire may not have carried."""
        aware = self._plant.network_aware
        asked = [Capacity(*as_asked(loss, aware)) for loss in losses]
        timeout_s = self._client.timeout_s * (len(cases) if aware else 1)
        sent = self._client.arm(asked, load.served, event.time_ns / 1e9, timeout_s)
        round_trip_ns, build_ns = sent.round_trip_ns, sent.build_ns
        if self._assumed:
            (arrived, round_trip_ns), build_ns = self._assumed.carry(sent), 0
            if isinstance(arrived, str):
                raise ReplyTimeout(arrived)
        for loss, stays in zip(losses, sent.tables, strict=True):
            if not aware and (fault := infeasibility(loss, load_of(event.bids, load.served * stays))):
                raise ProtocolError(f"for {loss.capacity_kva:,.6g} kVA, {fault}")
        return ShedTables(cases, sent.stays, round_trip_ns, build_ns)
