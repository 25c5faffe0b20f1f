"""The closed loop. There is one, whatever the plant and the controller are."""

import gc
from collections.abc import Callable
from time import perf_counter_ns

import numpy as np

from bridge import BidSet, BridgeError, Decision
from hil_rig.arrays import Served
from hil_rig.controller.supervisor import Supervisor
from hil_rig.errors import RunError
from hil_rig.loop.judge import Answer, Judge, infeasibility
from hil_rig.loop.load import load_of
from hil_rig.loop.pacing import Pacer
from hil_rig.loop.plant import Plant
from hil_rig.record.schema import Row
from hil_rig.record.writer import Writer
from hil_rig.scenario.events import Event
from hil_rig.scenario.settings import Scenario

# Shown each batch of rows just before it is written.
Watcher = Callable[[list[Row]], None]

# A paced run writes small batches, which fit between two instants.
_BATCH_ROWS, _PACED_BATCH_ROWS = 512, 8


class Loop:
    def __init__(self, scenario: Scenario, plant: Plant, controller: Supervisor, writer: Writer) -> None:
        self._scenario = scenario
        self._plant = plant
        self._controller = controller
        self._writer = writer
        self._pacer = Pacer(scenario.rate_hz) if scenario.rate_hz else None
        self._batch_rows = 1 if plant.live else _PACED_BATCH_ROWS if self._pacer else _BATCH_ROWS
        # What the switches were last set to, and what they read back.
        self._asked: Served = np.full(len(plant.bidding.customers), scenario.start_on)
        self._present = self._asked
        self._judge = Judge(scenario, plant, writer, self._present)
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

        # 2. The round trip. No reply is trusted.
        decision: Decision | None
        try:
            decision = controller.client.decide(
                event.capacity_kva,
                event.time_ns / 1e9,
                reserve_kva=event.reserve_kva,
                bids=fresh_bids,
                present=present,
            )
            decided_ns = perf_counter_ns()
            load = load_of(event.bids, decision.served)
            fault = "" if controller.network_aware else infeasibility(event, load)
        except BridgeError as error:
            decided_ns = perf_counter_ns()
            fault = str(error)
        if fault:
            decision = None
            held = self._scenario.fallback == "hold"
            load = load_of(event.bids, self._asked if held else np.zeros(len(self._asked), np.bool_))

        # 3. The switches.
        asked = load.served
        served = plant.switch(asked)
        switched_ns = perf_counter_ns()
        switch_ns = 0
        if served is not asked:
            switch_ns = switched_ns - decided_ns
            load = load_of(event.bids, served)

        # 4. The settled state.
        plant.settle(event, load)
        settled_ns = perf_counter_ns()

        # 5. Off the clock: the sag, the verdicts and the row.
        round_trip_ns = decided_ns - start_ns
        moves = decision is not None or not np.array_equal(served, self._present)
        seen = plant.observe(event, load, round_trip_ns + switch_ns if moves else None, switch_ns)
        answer = Answer(
            decision, fault, round_trip_ns, begun_ns - start_ns, overrun,
            switch_ns, settled_ns - switched_ns, settled_ns - start_ns,
        )  # fmt: skip
        self._judge.record(event, answer, asked, load, seen)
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
        if self._unanswered >= self._scenario.max_misses:
            raise RunError(f"no valid reply to {self._unanswered} events in a row; the last: {answer.fault}")
        self._controller.recover(self._unanswered, bids)
