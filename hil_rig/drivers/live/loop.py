"""The loop that keeps an island up with the wall clock.

At each step it brings the island to the present, through the orders that came meanwhile, and publishes the points.
The island is thus never ahead of the clock, and an order lands at the instant of its stamp.
"""

import csv
import gc
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from time import perf_counter_ns

from hil_rig.devices.live.journal import Entry
from hil_rig.drivers.live.lateness import Histogram, Stalls
from hil_rig.drivers.live.priority import Priority
from hil_rig.drivers.live.servers import Servers
from hil_rig.errors import RunError
from hil_rig.protection.relay import Command, Measurements, Relay
from hil_rig.record.schema import Order
from hil_rig.sim.dynamic.island import Dynamic
from hil_rig.sim.island import Unsolved
from hil_rig.sim.stepper import Stepper

ORDERS_FILE, STEPS_FILE = "orders.csv", "steps.csv"
_IDLE_S = 0.001
# The priority is given up after so long without a sleep of this share of a step.
_LONGEST_BUSY_NS, _LEAST_SLEEP = 20_000_000, 0.2
# How long after the last step the servers have to note what came before it.
_LAST_WORDS_S = 0.05


class NadirMeter(Relay):
    """The lowest frequency of any unit on line."""

    def __init__(self, nominal_hz: float) -> None:
        self._nominal_hz, self.state = nominal_hz, math.inf

    def update(self, measured: Measurements) -> Sequence[Command]:
        if (running := measured["f_pu"][:, measured.kva > 0]).size:
            self.state = min(self.state, float(running.min()) * self._nominal_hz)
        return ()


class LiveLoop:
    """One run of an island. What it gathers stays valid when `run` raises. Times are the run's, from 0."""

    def __init__(self, stepper: Stepper, servers: Servers, step_ms: float, end_ns: int) -> None:
        self._stepper, self._servers = stepper, servers
        self.step_ns, self.end_ns = round(step_ms * 1e6), end_ns
        self.orders: list[Order] = []
        # When each event, trip or relay's opening came; and when a client first read of one.
        self.news_ns: list[int] = []
        self.reads_ns: list[int] = []
        # How late each step began, and how long each took.
        self.lateness, self.work = Histogram(), Histogram()
        self.step_stalls, self.server_stalls = Stalls(), Stalls()
        self.reached_ns = self.last_request_ns = self.scan_ns = 0
        # How many messages the servers did not act on, and the cause of the first.
        self.refused, self.first_refusal = 0, ""
        self.priority, self.solved = Priority(), True
        self._origin_ns, self._first_news = 0, servers.news
        self._waiting: list[tuple[int, Entry]] = []
        self._nadir: NadirMeter | None = None
        if isinstance(island := stepper.simulator.island, Dynamic):
            island.relays.append(nadir := NadirMeter(island.machines.nominal_hz))
            self._nadir = nadir

    def wait_for_client(self, timeout_s: float, not_before_ns: int = 0) -> None:
        """Start the clock at the first request from `not_before_ns` on. Commands given until then count from 0."""
        deadline_ns = max(perf_counter_ns(), not_before_ns) + round(timeout_s * 1e9)
        refused = ""
        while not self._origin_ns:
            if perf_counter_ns() > deadline_ns:
                where = " and ".join(process.where for process in self._servers.serving.values())
                raise RunError(
                    f"no controller sent a request to {where} within {timeout_s:g} s: "
                    + (
                        f"what came was refused: {refused}"
                        if refused
                        else "start it, or allow more with --start-timeout-s"
                    )
                )
            time.sleep(_IDLE_S)
            for number, entry in self._servers.take():
                if entry.kind == "request" and not self._origin_ns and entry.stamp_ns >= not_before_ns:
                    self._origin_ns, self.scan_ns = entry.stamp_ns, round(entry.value)
                if self._origin_ns or entry.kind == "order" or (entry.kind == "refused" and not refused):
                    refused = entry.text if entry.kind == "refused" else refused
                    self._waiting.append((number, entry))

    def run(self, folder: Path) -> None:
        """The orders and the steps' times go to files in `folder` as they come."""
        with (
            (folder / ORDERS_FILE).open("w", buffering=1, newline="", encoding="utf-8") as orders,
            (folder / STEPS_FILE).open("w", encoding="utf-8") as self._steps_file,
        ):
            self._orders_file = csv.writer(orders)
            self._orders_file.writerow(("time_s", "point", "value"))
            self._steps_file.write("time_s,late_ms,work_ms\n")
            gc.freeze()  # A full collection of numba's objects would take many steps.
            try:
                self._keep_time()
            except BaseException:
                self.solved = False  # It may have been stopped in the middle of a step.
                raise
            finally:
                self.priority.set(False)
                gc.unfreeze()
                self._take_the_rest()

    def nadir_hz(self) -> float | None:
        """That of this trajectory, which is followed on off the clock for as long as a judged run is."""
        if self._nadir is None or not self.solved:
            return None
        with suppress(Unsolved):
            self._stepper.advance(self._stepper.simulator.last_until_ns(self._stepper.now_ns))
            return self._nadir.state if math.isfinite(self._nadir.state) else None
        return None

    def _keep_time(self) -> None:
        step_ns, slept_ns = self.step_ns, 0
        while self.reached_ns < self.end_ns:
            due_ns = self.reached_ns + step_ns
            if due_ns - self._clock_ns() > _LEAST_SLEEP * step_ns:
                self.priority.set(True)
                slept_ns = due_ns
            elif self._clock_ns() - slept_ns > _LONGEST_BUSY_NS:
                self.priority.set(False)
            if (early_ns := due_ns - self._clock_ns()) > 0:
                time.sleep(early_ns / 1e9)
            begun_ns = self._clock_ns()
            # After a stall, the steps that were missed are made as one.
            missed = range(due_ns, max(min(begun_ns, self.end_ns), due_ns) + 1, step_ns)
            self._step(min(missed[-1], self.end_ns))
            done_ns = self._clock_ns()
            self.work.add(done_ns - begun_ns)
            self.step_stalls.add(done_ns - due_ns, done_ns)
            for each_ns in missed:
                self.lateness.add(late_ns := max(begun_ns - each_ns, 0))
                self._steps_file.write(
                    f"{each_ns / 1e9:.4f},{late_ns / 1e6:.3f},{(done_ns - begun_ns) / 1e6:.3f}\n"
                )

    def _clock_ns(self) -> int:
        return perf_counter_ns() - self._origin_ns

    def _step(self, until_ns: int) -> None:
        self._take(self._servers.take(), until_ns)
        self._advance(until_ns)
        self.reached_ns = until_ns
        if self.solved:
            try:
                self._servers.publish(until_ns, self._stepper.points.values())
            except Unsolved:
                self.solved = False

    def _take_the_rest(self) -> None:
        time.sleep(_LAST_WORDS_S)
        until_ns, deadline_s = min(self._clock_ns(), self.end_ns), time.monotonic() + 1.0
        self._take([], until_ns)
        with suppress(RunError):  # A server that has stopped has already ended the run.
            while time.monotonic() < deadline_s and (entries := self._servers.take()):
                self._take(entries, until_ns)
        for number, entry in self._waiting:
            if entry.kind == "order":
                self._servers.acknowledge(number)

    def _take(self, entries: list[tuple[int, Entry]], until_ns: int) -> None:
        self._waiting += entries
        if not self._waiting:
            return
        self._waiting.sort(key=lambda each: each[1].stamp_ns)
        standing: dict[str, float] = {}
        # One at a time, so that Ctrl-C loses none.
        for number, entry in list(self._waiting):
            time_ns = entry.stamp_ns - self._origin_ns
            if entry.kind == "order" and time_ns > until_ns:
                continue
            if entry.kind == "order":
                self._servers.acknowledge(number)
                if time_ns > 0:
                    self._give_standing(standing)
                    self._give(Order(time_ns, entry.text, entry.value))
                else:
                    standing[entry.text] = entry.value
            elif entry.kind == "late":
                self.server_stalls.add(round(entry.value), time_ns)
            elif entry.kind == "refused":
                self.refused += round(entry.value)
                self.first_refusal = self.first_refusal or entry.text
            elif entry.kind == "request":
                self.last_request_ns, self.scan_ns = time_ns, round(entry.value) or self.scan_ns
            elif entry.kind == "news" and entry.value > self._first_news:
                self.reads_ns.append(time_ns)
            self._waiting.remove((number, entry))
        self._give_standing(standing)

    def _give_standing(self, commands: dict[str, float]) -> None:
        for point, value in commands.items():
            self._give(Order(0, point, value))
        commands.clear()

    def _give(self, order: Order) -> None:
        points = self._stepper.points
        self._advance(order.time_ns)
        # One that its server was slow to note still reaches the breaker as its stamp says.
        delay_ns = points.delay_ns
        points.delay_ns -= max(self._stepper.now_ns - order.time_ns, 0)
        if points.write(order.point, order.value):
            self.orders.append(order)
            self._orders_file.writerow((order.time_ns / 1e9, order.point, order.value))
        points.delay_ns = delay_ns

    def _advance(self, until_ns: int) -> None:
        """An island with no solution keeps its last points. The judge reports it."""
        if not self.solved:
            return
        try:
            happened = self._stepper.advance(until_ns)
        except Unsolved:
            self.solved = False
            return
        for time_ns, story in happened:
            if time_ns or story:
                self.news_ns.append(time_ns)
                self._servers.news += 1
