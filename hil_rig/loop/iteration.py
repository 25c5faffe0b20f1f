"""The closed loop. There is one, whatever the plant and the controller are."""

import gc
from collections.abc import Callable
from time import perf_counter_ns

import numpy as np
from msgspec import Struct

from bridge import BidSet, BridgeError, Decision
from hil_rig.controller.supervisor import Supervisor
from hil_rig.errors import RunError
from hil_rig.loop.answer import Answer, accept
from hil_rig.loop.assumed import AssumedLink
from hil_rig.loop.judge import Judge
from hil_rig.loop.load import load_of
from hil_rig.loop.pacing import Pacer
from hil_rig.loop.plant import Plant
from hil_rig.record.schema import Row
from hil_rig.scenario.events import Event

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


class Loop:
    def __init__(self, settings: LoopSettings, plant: Plant, controller: Supervisor, judge: Judge) -> None:
        self._settings, self._plant, self._controller, self._judge = settings, plant, controller, judge
        self._writer = judge.writer
        self._assumed = None
        if settings.assume_latency_ms is not None:
            link = settings.delay_ms, settings.jitter_ms, settings.loss, settings.timeout_s, settings.seed
            self._assumed = AssumedLink(settings.assume_latency_ms, *link)
        self._pacer = Pacer(settings.rate_hz) if settings.rate_hz and not self._assumed else None
        plant.network_aware = controller.network_aware
        self._batch_rows = 1 if plant.live else _PACED_BATCH_ROWS if self._pacer else _BATCH_ROWS
        # What the switches were last set to, and what they read back.
        self._asked = self._present = judge.served
        self._unanswered = 0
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
        plant, controller = self._plant, self._controller
        fresh_bids = controller.prepare(event.bids, plant.bidding.rebid)
        present = None
        if controller.wants_present:
            present = self._present if event.present is None else event.present

        # 1. The event.
        scheduled_ns, overrun = self._pacer.wait() if self._pacer else (0, False)
        begun_ns = perf_counter_ns()
        start_ns = scheduled_ns or begun_ns
        event, lost_ns = plant.poll(event)
        if lost_ns:
            start_ns = min(start_ns, lost_ns)

        # 2. The round trip.
        reply: Decision | str
        capacity_kva, reserve_kva = event.capacity_kva, event.reserve_kva
        if reserve_kva < 0:  # The feeder's own generation is on offer, and the wire has no negative reserve.
            capacity_kva, reserve_kva = capacity_kva if controller.network_aware else event.allowed_kva, 0.0
        capacity_kw, reserve_kw = event.capacity_kw, event.reserve_kw
        if (event.reserve_kva if reserve_kw is None else reserve_kw) < 0:
            capacity_kw, reserve_kw = capacity_kw if controller.network_aware else event.allowed_kw, 0.0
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
        waited_ns = decided_ns - start_ns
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
            answer.switch_ns = switched_ns - decided_ns
            load = load_of(event.bids, served)

        # 4. The settled state.
        plant.settle(event, load)
        settled_ns = perf_counter_ns()

        # 5. Off the clock: the sag, the verdicts and the row.
        answer.late_ns, answer.overrun = begun_ns - start_ns, overrun
        answer.solve_ns, answer.loop_ns = settled_ns - switched_ns, settled_ns - start_ns
        answer.assumed = self._assumed is not None
        answer.link_ns = round((self._settings.delay_ms + self._settings.jitter_ms) * 1e6)
        self._judge.record(event, answer, asked, load)
        self._asked, self._present = asked, served
        return answer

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
            raise RunError(f"no valid reply to {self._unanswered} events in a row; the last: {answer.fault}")
        self._controller.recover(self._unanswered, bids)
