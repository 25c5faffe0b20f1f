"""The closed loop. There is one, whatever the plant and the controller are."""

import gc
from collections.abc import Callable
from time import perf_counter_ns

import numpy as np
from msgspec import Struct

from bridge import BidSet, BridgeError, Decision
from hil_rig.arrays import Flags
from hil_rig.controller.supervisor import Supervisor
from hil_rig.drivers.arming import Arming
from hil_rig.drivers.assumed import AssumedLink
from hil_rig.drivers.pacing import Pacer
from hil_rig.errors import RunError
from hil_rig.judge.answer import Answer, Shed, accept, as_asked, withdrawn
from hil_rig.judge.judge import Judge
from hil_rig.judge.plant import Plant
from hil_rig.record.schema import Row
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import load_of

# Shown each batch of rows just before it is written.
Watcher = Callable[[list[Row]], None]

# A paced run writes small batches, which fit between two instants.
_BATCH_ROWS, _PACED_BATCH_ROWS = 512, 8


class LoopSettings(Struct, frozen=True):
    rate_hz: float | None
    fallback: str
    max_misses: int
    delay_ms: float
    jitter_ms: float
    loss: float
    timeout_s: float | None
    seed: int
    assume_latency_ms: float | None
    pre_arm: bool


class Loop:
    def __init__(self, settings: LoopSettings, plant: Plant, controller: Supervisor, judge: Judge) -> None:
        self._settings, self._plant, self._controller, self._judge = settings, plant, controller, judge
        self._writer = judge.writer
        self._assumed = None
        if settings.assume_latency_ms is not None:
            link = settings.delay_ms, settings.jitter_ms, settings.loss, settings.timeout_s, settings.seed
            self._assumed = AssumedLink(settings.assume_latency_ms, *link)
        self._pacer = Pacer(settings.rate_hz) if settings.rate_hz and not self._assumed else None
        self._arming = (
            Arming(plant, controller.client, judge.writer, self._assumed) if settings.pre_arm else None
        )
        plant.network_aware, plant.wants_present = controller.network_aware, controller.wants_present
        self._batch_rows = 1 if plant.live else _PACED_BATCH_ROWS if self._pacer else _BATCH_ROWS
        # What the switches were last set to, and what they read back.
        self._asked = self._present = judge.served
        self._unanswered = 0
        self._withdrawn: tuple[BidSet, Flags, BidSet] | None = None
        # Compile now whichever sum a reply may call for.
        load_of(plant.bidding.first, self._present)
        if controller.may_serve_fractions:
            load_of(plant.bidding.first, self._present.astype(np.float64))

    def run(self, watcher: Watcher) -> None:
        # The collector would pick its own moment, on the clock. It runs after each batch instead.
        collecting = gc.isenabled()
        gc.disable()
        try:
            for event in self._plant.events():
                answer = self._iterate(event)
                self._write_if_due(watcher)
                self._unanswered = 0 if answer.decision else self._unanswered + 1
                if self._unanswered:
                    self._write(watcher)
                    self._recover(answer, event.bids)
            self._write(watcher)
        finally:
            if collecting:
                gc.enable()

    def _iterate(self, event: Event) -> Answer:
        plant, controller, arming = self._plant, self._controller, self._arming
        bids = event.bids if event.locked_out is None else self._lock_out(event.bids, event.locked_out)
        fresh_bids = controller.prepare(bids, plant.bidding.rebid)
        present = None
        if controller.wants_present:
            present = self._present if event.present is None else event.present
        if arming:
            arming.ready(event, self._present)

        # 1. The event, and the table that is armed for it.
        scheduled_ns, overrun = self._pacer.wait() if self._pacer else (0, False)
        begun_ns = perf_counter_ns()
        start_ns = scheduled_ns or begun_ns
        event, lost_ns = plant.poll(event)
        if lost_ns:
            start_ns = min(start_ns, lost_ns)
        shed, shedding_ns, table_due = None, 0, arming is not None and arming.called_for(event)
        if table_due and arming and (stays := arming.tables.pick(event)) is not None:
            self._asked, picked_ns = self._asked * stays, perf_counter_ns()
            left = plant.switch(self._asked)
            if left is self._asked:
                shed = Shed(stays, (begun_ns if self._assumed else picked_ns) - start_ns)
            else:  # The request has waited for the hardware, which is no part of its round trip.
                shedding_ns, stuck_on = perf_counter_ns() - picked_ns, left > self._asked
                shed = Shed(stays | stuck_on, picked_ns + shedding_ns - start_ns, stuck_on)

        # 2. The round trip.
        reply: Decision | str
        capacity_kva, reserve_kva, capacity_kw, reserve_kw = as_asked(event, controller.network_aware)
        try:
            reply = controller.client.decide(
                capacity_kva,
                event.time_ns / 1e9,
                reserve_kva=reserve_kva,
                bids=fresh_bids,
                present=present,
                capacity_kw=capacity_kw,
                reserve_kw=reserve_kw,
            )
        except BridgeError as error:
            reply = str(error)
        decided_ns = perf_counter_ns()
        waited_ns = decided_ns - start_ns - shedding_ns
        if self._assumed:
            reply, waited_ns = self._assumed.carry(reply)
            waited_ns += begun_ns - start_ns
        held = self._asked if self._settings.fallback == "hold" else None
        answer, load = accept(event, reply, waited_ns, held, controller.network_aware)

        # 3. The switches.
        asked = load.served
        served = plant.switch(asked)
        switched_ns = perf_counter_ns()
        if served is not asked:
            answer.switch_ns = shedding_ns + switched_ns - decided_ns
            load = load_of(event.bids, served)

        # 4. The settled state.
        plant.settle(event, load)
        settled_ns = perf_counter_ns()

        # 5. Off the clock: the sag, the verdicts and the row.
        answer.late_ns, answer.overrun = begun_ns - start_ns, overrun
        answer.solve_ns, answer.loop_ns = settled_ns - switched_ns, settled_ns - start_ns
        answer.assumed = self._assumed is not None
        answer.link_ns = round((self._settings.delay_ms + self._settings.jitter_ms) * 1e6)
        answer.table_due, answer.shed = table_due, shed
        self._judge.record(event, answer, asked, load)
        if arming:
            self._judge.backlog.arming_ns = arming.renew(event, answer, load)
        self._asked, self._present = asked, served
        return answer

    def _lock_out(self, bids: BidSet, off: Flags) -> BidSet:
        """Any controller learns what relays have shed: those customers are off, and bid for nothing."""
        self._asked, self._present = self._asked * ~off, self._present * ~off
        if not (self._withdrawn and self._withdrawn[0] is bids and np.array_equal(self._withdrawn[1], off)):
            self._withdrawn = bids, off, withdrawn(bids, off)
        return self._withdrawn[2]

    def _write_if_due(self, watcher: Watcher) -> None:
        writer = self._writer
        next_chance_ns = max(perf_counter_ns(), self._pacer.next_ns) if self._pacer else perf_counter_ns()
        if len(writer.pending) >= self._batch_rows or writer.due(next_chance_ns):
            self._write(watcher)

    def _write(self, watcher: Watcher) -> None:
        if self._writer.pending:
            watcher(self._writer.pending)
            self._writer.flush()
            gc.collect(0)

    def _recover(self, answer: Answer, bids: BidSet) -> None:
        if self._unanswered >= self._settings.max_misses:
            raise RunError(
                f"no valid reply to {self._unanswered} events in a row; the last: {answer.failure}"
            )
        self._controller.recover(self._unanswered, bids)
