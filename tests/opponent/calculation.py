"""A run in steps of one millisecond: what trips, how deep it sags, what fails, and the latency budget."""

import math
from typing import NamedTuple

STEP_MS = 1
BAND_PU = 0.88, 1.10
MOST_TAPS = 16
# A figure this close to its limit is within the two solvers' tolerances, and fails nothing.
DOUBT = 1e-4

# Shall trip: (pu, ms). A threshold over 1 is an overvoltage.
TRIPS = {
    "I": [(1.20, 160), (1.10, 2_000), (0.70, 2_000), (0.45, 160)],
    "II": [(1.20, 160), (1.10, 2_000), (0.70, 10_000), (0.45, 160)],
    "III": [(1.20, 160), (1.10, 13_000), (0.88, 21_000), (0.50, 2_000)],
    "2003": [(1.20, 160), (1.10, 1_000), (0.88, 2_000), (0.50, 160)],
}


def longest_clearing_ms(case):
    return max(ms for _, ms in TRIPS[case.category])


class Finding(NamedTuple):
    failed: set[
        str
    ]  # Of trip, capacity, voltage, rating, and backfeed: power into a source that may not take it.
    sag_pu: float  # Up to the first trip.


class Run:
    """The first events of a case, one for each decision. It stops at the first trip.

    Steps in which nothing falls due are all alike, and are counted together unless `leap` is off.
    """

    def __init__(self, island, decisions, delays_ms, leap=True, may_trip=True):
        self.island, self.case, self.leap = island, island.case, leap
        self.trips = TRIPS[self.case.category] if may_trip else []
        self.events = self.case.events[: len(decisions)]
        self.landings = []
        self.landed_ms = 0
        for (time_ms, _), served, delay_ms in zip(self.events, decisions, delays_ms, strict=False):
            self.landed_ms = max(self.landed_ms, time_ms + math.ceil(delay_ms) + self.case.breaker_ms)
            self.landings.append((self.landed_ms, served))

        self.now_ms, self.capacity_kva = 0, math.inf
        # A decision that is overtaken is judged with the sun and the batteries of its own time.
        later = self.case.events[len(decisions) :]
        self.overtaken_ms = later[0][0] if later else math.inf
        self.switches, self.scale, self.started = island.start, 1.0, False
        self.kwh = {n: unit.battery.kwh for n, unit in enumerate(self.case.units) if unit.battery}
        self.trip_at_ms = {}  # For each timer that runs.
        self.moves = {}  # For each control that waits: its direction, and when it acts.
        self.opened_ms = {}
        self.moved_ms = 0
        self.tripped, self.sag_pu = False, math.inf

    @property
    def flow(self):
        return self.island.flow(self.switches, self.scale)

    def play(self, until_ms):
        while self.now_ms < until_ms and not self.tripped:
            self.step(until_ms)

    def finish(self):
        """Play until nothing has moved for the longest clearing time, and no timer runs. True on a trip."""
        hunting_ms = self.landed_ms + 600_000
        while not self.tripped and self.now_ms < hunting_ms:
            end_ms = max(self.landed_ms, self.moved_ms) + longest_clearing_ms(self.case)
            end_ms = max(
                [end_ms, *self.trip_at_ms.values(), *(ms + STEP_MS for _, ms in self.moves.values())]
            )
            if self.now_ms >= end_ms:
                break
            self.step(end_ms)
        return self.tripped

    def step(self, until_ms):
        if self.events and self.events[0][0] == self.now_ms:
            self.capacity_kva = self.events.pop(0)[1]
            self._change()
        while self.landings and self.landings[0][0] == self.now_ms:
            self._change(served=self.landings.pop(0)[1])
        self._move_controls()
        spent = frozenset(n for n, kwh in self.kwh.items() if kwh <= 0)
        if in_time := self.now_ms < self.overtaken_ms:
            self._change(spent=spent, slot=self.island.slot(self.now_ms))

        flow = self.flow
        self.sag_pu = min(self.sag_pu, *(low for low, _ in flow.generators_pu))
        self._time_trips(flow)
        self._time_controls(flow)
        drains_kw = {
            n: self._drain_kw(n, flow) for n in self.kwh.keys() - spent - self.switches.ceased if in_time
        }
        span_ms = self._alike_ms(until_ms, drains_kw) if self.leap else STEP_MS
        self.now_ms += span_ms
        for n, kw in drains_kw.items():
            self.kwh[n] -= kw * span_ms / 3.6e6
        self.tripped = any(at_ms <= self.now_ms for at_ms in self.trip_at_ms.values())

    def _change(self, **changes):
        switches = self.switches._replace(**changes)
        self.started |= any(switches.served)
        if not self.started and self.island.flow(switches, 1.0).source_kva.real < 0:
            # The island begins with its first load. Until then the units' power has somewhere to go.
            self.switches, self.scale = switches, 1.0
        elif not changes or switches != self.switches:
            self.switches, self.scale = self.island.limited(switches, self.scale, self.capacity_kva)

    def _time_trips(self, flow):
        self.trip_at_ms = {
            (place, pu): self.trip_at_ms.get((place, pu), self.now_ms + clearing_ms)
            for place, (low, high) in enumerate(flow.generators_pu)
            for pu, clearing_ms in self.trips
            if (high > pu if pu > 1 else low < pu)
        }

    def _time_controls(self, flow):
        for n, control in enumerate(self.case.controls):
            direction = (flow.controls_v[n] < control.low_v) - (flow.controls_v[n] > control.high_v)
            lowest, highest = (-MOST_TAPS, MOST_TAPS) if control.repeat_ms else (0, 1)
            if not direction or not lowest <= self.switches.positions[n] + direction <= highest:
                self.moves.pop(n, None)
            elif self.moves.get(n, (0,))[0] != direction:
                at_ms = self.now_ms + (control.raise_after_ms if direction > 0 else control.lower_after_ms)
                if direction > 0:
                    at_ms = max(at_ms, self.opened_ms.get(n, -math.inf) + control.dead_ms)
                self.moves[n] = direction, at_ms

    def _move_controls(self):
        for n, (direction, at_ms) in self.moves.items():
            if at_ms == self.now_ms:
                positions = list(self.switches.positions)
                positions[n] += direction
                self._change(positions=tuple(positions))
                self.moves[n] = direction, at_ms + self.case.controls[n].repeat_ms
                self.moved_ms = self.now_ms
                if direction < 0:
                    self.opened_ms[n] = self.now_ms

    def _drain_kw(self, n, flow):
        battery = self.case.units[n].battery
        cells_kw = flow.units_kw[n] + battery.idling_kw
        return -cells_kw * battery.efficiency if battery.charging else cells_kw / battery.efficiency

    def _alike_ms(self, until_ms, drains_kw):
        due_ms = [until_ms, *self.trip_at_ms.values(), *(at_ms for _, at_ms in self.moves.values())]
        due_ms += [queue[0][0] for queue in (self.events, self.landings) if queue]
        due_ms += [self.now_ms + math.ceil(3.6e6 * self.kwh[n] / kw) for n, kw in drains_kw.items() if kw > 0]
        if (step_ms := self.case.shape_ms) and self.now_ms < self.overtaken_ms:
            due_ms.append(self.switches.slot * step_ms + step_ms // 2 - self.case.start_minute * 60_000)
        return max(STEP_MS, min(due_ms) - self.now_ms)


def faults(island, switches, scale, capacity_kva):
    """The checks that a settled state fails."""
    free = island.flow(switches._replace(ceased=frozenset()), 1.0)
    limited = island.flow(switches, scale)
    absorb_kw = island.case.absorb_kw
    taken_in = -free.source_kva.real > (absorb_kw or 0) + DOUBT * capacity_kva
    checks = {
        "capacity": abs(free.source_kva) > capacity_kva * (1 + DOUBT) or (taken_in and absorb_kw is not None),
        "backfeed": taken_in and absorb_kw is None,
        "rating": free.loading > 1 + DOUBT,
        "voltage": limited.lowest_pu < BAND_PU[0] - DOUBT or limited.highest_pu > BAND_PU[1] + DOUBT,
    }
    return {name for name, failed in checks.items() if failed}


def last_faults(island, decisions, delays_ms):
    """What the last of these decisions fails once it has landed and the controls rest, until the next event."""
    case, run = island.case, Run(island, decisions, delays_ms, may_trip=False)
    end_ms = run.landed_ms + longest_clearing_ms(case) if run.overtaken_ms == math.inf else run.overtaken_ms
    run.play(run.landed_ms + STEP_MS)
    found, judged = set(), False
    while True:
        if not run.moves or run.now_ms > run.landed_ms + 600_000:
            found |= faults(island, run.switches, run.scale, run.capacity_kva)
            judged = True
        if run.now_ms < end_ms:
            run.step(end_ms)
        elif judged:
            return found
        else:
            # The next event came first. Only the controls go on, to show where they were heading.
            run.step(run.now_ms + 600_000)


def judge(island, decisions, delays_ms):
    run = Run(island, decisions, delays_ms)
    failed = {"trip"} if run.finish() else set()
    for count in range(1, len(decisions) + 1):
        failed |= last_faults(island, decisions[:count], delays_ms)
    return Finding(failed, run.sag_pu)


def budget_ms(island, decisions, also_try_ms=()):
    """The delay, given to every decision, one step past which something first trips."""

    def trips(delay_ms):
        return Run(island, decisions, [delay_ms] * len(decisions)).finish()

    # A longer delay can escape a trip, so scan upwards, and bisect only the first step that finds one.
    case = island.case
    horizon_ms = (
        case.events[-1][0] + longest_clearing_ms(case) + (600_000 if case.controls or case.units else 0)
    )
    delays_ms = [0]
    while delays_ms[-1] <= horizon_ms:
        delays_ms.append(delays_ms[-1] + max(10, delays_ms[-1] // 16))
    safe_ms = -math.inf
    for unsafe_ms in sorted({*delays_ms, *also_try_ms}):
        if trips(unsafe_ms):
            break
        safe_ms = unsafe_ms
    else:
        return math.inf
    while safe_ms >= 0 and unsafe_ms - safe_ms > STEP_MS:
        middle_ms = (safe_ms + unsafe_ms) // 2
        safe_ms, unsafe_ms = (safe_ms, middle_ms) if trips(middle_ms) else (middle_ms, unsafe_ms)
    return safe_ms
