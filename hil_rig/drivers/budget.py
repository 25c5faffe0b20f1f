"""The latency budget: the largest delay, given to every decision, at which nothing trips.

It is found after the run, by playing the recorded events and decisions again with other delays. A "lag" here
is such a delay with the breakers' time added. An event's budget is the least delay at which a trip follows from
that event, on its own or with those close behind it. The run's is the least of them, checked on the whole run.
"""

import functools
import itertools
import math
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from hil_rig.arrays import Served
from hil_rig.drivers.recorded_tables import RecordedTables
from hil_rig.judge.plant import Plant
from hil_rig.record.reader import Record
from hil_rig.record.schema import Budget
from hil_rig.scenario.events import Event
from hil_rig.sim.dynamic.plant import DynamicPlant
from hil_rig.sim.island import Unsolved
from hil_rig.sim.island_plant import IslandPlant

# More events than this within the longest clearing time share one budget.
_MOST_APART = 16
# A longer delay can trip less, where it shifts a decision past a loss. So several are tried before closing in,
# fewer in a long run.
_TRIALS_IN_ALL, _FEWEST_TRIALS, _MOST_TRIALS = 6000, 2, 24
# In motion, a shedding can overshoot after one delay and not after a longer.
_LADDER_NS, _FEW_EVENTS = (500_000_000, 2_000_000_000), 50
_DRIFT_NS = 600 * 10**9


class _Trip(NamedTuple):
    time_ns: int
    element: str


class Steps:
    """A record's iterations, less those in which neither the event nor the decision differs from the one before.

    An event that had no valid reply is taken to shed everyone, so that its budget is what a decision would have had.
    One that a trip or a relay set off is left out, and with `until_cascade` so is all that follows a trip.
    """

    def __init__(self, record: Record, until_cascade: bool = False) -> None:
        self._record = record
        self._start = np.full(record.customer_count, record.scenario.start_on)
        self.iterations, self.times_ns, self.switch_ns = array("q"), array("q"), array("q")
        self.left_out: list[int] = []
        self.tables = RecordedTables(record) if record.scenario.pre_arm else None
        before, ended = None, False
        for iteration, time_s, switch_ms, cascade, relayed, *state in record.query(
            "SELECT iteration, time_s, switch_ms, cascade, relayed, "
            "story, capacity_kva, capacity_kw, bids_id, answered, served "
            "FROM iterations ORDER BY iteration"
        ):
            ended |= bool(cascade and until_cascade)
            if cascade or relayed or ended:
                self.left_out.append(iteration)
                continue
            if state != before:
                self.iterations.append(iteration)
                self.times_ns.append(round(time_s * 1e9))
                self.switch_ns.append(round(switch_ms * 1e6))
            before = state
        self.event = functools.lru_cache(max(2, 2**20 // (record.customer_count + 1000)))(self._event)
        self.served = functools.lru_cache(max(4, 2**24 // (record.customer_count + 1000)))(self._served)

    def __len__(self) -> int:
        return len(self.iterations)

    def _event(self, step: int) -> Event:
        until_ns = self.times_ns[step + 1] if step + 1 < len(self) else None
        return replace(self._record.event(self.iterations[step]), until_ns=until_ns)

    def _served(self, step: int) -> Served:
        """Step -1 is the start."""
        if step < 0:
            return self._start
        sql = "SELECT answered, served FROM iterations WHERE iteration = ?"
        answered, served = self._record.one(sql, [self.iterations[step]])
        return self._record.served(served) if answered else np.zeros_like(self._start)


class Budgets:
    """Finds each event's latency budget by running it again with other delays.

    Where the island has motion, an event is tried `alone`: the decisions before it have landed, since putting an
    older one back would itself be a jolt. The whole run is then what shows their delays together.
    """

    def __init__(self, plant: IslandPlant, steps: Steps) -> None:
        self._plant, self._simulator, self._steps = plant, plant.simulator, steps
        self._alone = isinstance(plant, DynamicPlant)
        # Whether the island can change with no event, as a battery runs out or a regulator moves.
        self._drifts = bool(plant.site.model.der) or plant.site.model.has_controls
        # Whether the tightest budget comes with its motion.
        self._edge, self._simulator.ride.recording = self._alone and plant.kept, False
        self._breaker_ns = plant.simulator.breakers.breaker_ns
        self._trials = min(max(_TRIALS_IN_ALL // max(len(steps), 1), _FEWEST_TRIALS), _MOST_TRIALS)

    def __iter__(self) -> Iterator[Budget]:
        """Those that are finite. A later one for the same iterations replaces the earlier."""
        times_ns, start = self._steps.times_ns, self._simulator.save()
        saved, tightest_ns, first, tightest = start, math.inf, 0, None
        while first < len(times_ns):
            end = bisect_left(times_ns, times_ns[first] + self._simulator.horizon_ns, first + 1)
            group = range(first, end if end - first > _MOST_APART else first + 1)
            if found := self._search(saved, group):
                if found[0] < tightest_ns:
                    tightest_ns, tightest = found[0], (saved, group, found[1])
                yield self._budget(group, *found)
            # Each search starts from a run with an instant controller, so that none depends on the measured delays.
            self._play(saved, group, self._breaker_ns, until_trip=False)
            saved, first = self._simulator.save(), group.stop

        if self._edge and tightest and tightest_ns >= 0:
            saved, group, beyond = tightest
            yield self._budget(group, tightest_ns, beyond)._replace(
                edge=self._motion(saved, group, int(tightest_ns))
            )
        elif self._alone and not tightest and times_ns:
            tightest_ns = times_ns[-1] - times_ns[0] + self._outlasting_ns

        # With every decision late, regulators and batteries can be elsewhere by the time that an event comes.
        whole = range(len(times_ns))
        doubtful = len(whole) > 1 and self._breaker_ns < tightest_ns < math.inf
        if doubtful and (trip := self._play(start, whole, int(tightest_ns))):
            lag_ns, trip = self._close_in(start, whole, self._breaker_ns, int(tightest_ns), trip)
            step = max(bisect_left(times_ns, trip.time_ns) - 1, 0)
            yield self._budget(range(step, step + 1), lag_ns, trip)

    @property
    def _outlasting_ns(self) -> int:
        return self._simulator.island.rules.frequency.longest_clearing_ns + 3 * self._simulator.horizon_ns

    def _motion(self, saved: Any, group: range, lag_ns: int) -> bytes:
        ride = self._simulator.ride
        ride.recording = True
        self._play(saved, group, lag_ns)
        ridden, ride.recording = ride.finish(), False
        return ridden.motion if ridden else b""

    def _budget(self, group: range, lag_ns: float, trip: _Trip) -> Budget:
        iterations = self._steps.iterations
        return Budget(
            iterations[group[0]], iterations[group[-1]], (lag_ns - self._breaker_ns) / 1e6, trip.element
        )

    def _search(self, saved: Any, group: range) -> tuple[float, _Trip] | None:
        """The longest lag that is safe, and the trip just beyond it."""
        if trip := self._play(saved, group, self._breaker_ns):
            if at_once := self._play(saved, group, 0):
                return -math.inf, at_once
            return self._close_in(saved, group, 0, self._breaker_ns, trip)
        safe_ns = self._breaker_ns
        for lag_ns in self._lags_ns(group):
            if trip := self._play(saved, group, lag_ns):
                return self._close_in(saved, group, safe_ns, lag_ns, trip)
            safe_ns = lag_ns
        return None

    def _lags_ns(self, group: range) -> list[int]:
        """Past each clearing time; those that line an earlier decision up with the event; one that outlasts all."""
        times_ns, horizon_ns = self._steps.times_ns, self._simulator.horizon_ns
        if self._alone:
            ladder_ns = _LADDER_NS if len(times_ns) <= _FEW_EVENTS else ()
            return [self._breaker_ns + ns for ns in (*ladder_ns, horizon_ns, self._outlasting_ns)]
        last = group[-1]
        back = (
            {round(last ** (trial / (self._trials - 1))) for trial in range(self._trials)} if last else set()
        )
        lags_ns = {times_ns[last] - times_ns[last - steps] for steps in back}
        lags_ns |= {horizon_ns + 1, times_ns[last] - times_ns[0] + 3 * horizon_ns}
        if self._drifts:
            lags_ns.add(_DRIFT_NS)
        if self._trials > _FEWEST_TRIALS:
            lags_ns |= {element.clearing_ns + 1 for element in self._simulator.ride.timers.rules.elements}
        return sorted(lag_ns for lag_ns in lags_ns if lag_ns > self._breaker_ns)

    def _close_in(
        self, saved: Any, group: range, safe_ns: int, unsafe_ns: int, trip: _Trip
    ) -> tuple[int, _Trip]:
        guesses = self._landing_at(trip, safe_ns, unsafe_ns)
        while unsafe_ns - safe_ns > self._simulator.island.resolution_ns(safe_ns):
            lag_ns = next((ns for ns in guesses if safe_ns < ns < unsafe_ns), (safe_ns + unsafe_ns) // 2)
            if sooner := self._play(saved, group, lag_ns):
                unsafe_ns, trip = lag_ns, sooner
            else:
                safe_ns = lag_ns
        return safe_ns, trip

    def _landing_at(self, trip: _Trip, safe_ns: int, unsafe_ns: int) -> list[int]:
        """The edge is often where one of the late decisions lands just as the timer expires."""
        steps = self._steps
        first, end = (bisect_right(steps.times_ns, trip.time_ns - ns) for ns in (unsafe_ns + 1, safe_ns))
        lags_ns = [
            trip.time_ns - steps.times_ns[step] - steps.switch_ns[step] for step in range(first, end)[:2]
        ]
        return [ns - less for ns in lags_ns for less in (1, 0)]

    def _play(self, saved: Any, group: range, lag_ns: int, until_trip: bool = True) -> _Trip | None:
        """The first trip in these steps or, when looking for one, in what they have set going."""
        simulator, steps, times_ns = self._simulator, self._steps, self._steps.times_ns
        ride, breakers = simulator.ride, simulator.breakers
        simulator.restore(saved)
        start_ns, trip = times_ns[group[0]], None
        tables, delay_ns = steps.tables, lag_ns - self._breaker_ns
        told = group[0] if self._alone else min(bisect_right(times_ns, start_ns - lag_ns), group[0])
        while told and not self._alone and times_ns[told - 1] + steps.switch_ns[told - 1] + lag_ns > start_ns:
            told -= 1
        breakers.restart(steps.served(told - 1))
        for step in range(group[0], len(steps)):
            if step > group[-1]:
                quiet = simulator.island.at_rest and not ride.relay.running
                if not until_trip or quiet or times_ns[step] > times_ns[group[-1] + 1] + simulator.horizon_ns:
                    break
            event = steps.event(step)
            while told <= step and (
                tables or event.until_ns is None or times_ns[told] + lag_ns < event.until_ns
            ):
                if tables and (shed := tables.at(steps.iterations[told], delay_ns)):
                    breakers.shed(times_ns[told] + shed.delay_ns + min(delay_ns, 0), shed.stays)
                breakers.add(times_ns[told] + steps.switch_ns[told] + delay_ns, steps.served(told))
                told += 1
            try:
                self._plant.play(event, lambda: until_trip and ride.tripped)
            except Unsolved:
                trip = _Trip(event.time_ns, "no solution")
            if ride.tripped and (ridden := ride.finish()):
                trip = _Trip(start_ns + ridden.trip_ns, ridden.element)
            if trip and until_trip:
                break
        return trip


def find_budgets(plant: Plant, record: Record) -> Iterable[Budget] | None:
    """The finite budgets, from a plant that can be run again with other delays."""
    if not isinstance(plant, IslandPlant):
        return plant.budgets(record)
    dynamic = isinstance(plant, DynamicPlant)
    if not (dynamic or plant.site.model.can_limit):
        return None
    plant.simulator.restore(plant.at_start)
    if isinstance(plant, DynamicPlant):
        plant.island.hurried = True
    # A unit that has tripped stays off, so later decisions were made for an island that a what-if does not have.
    steps = Steps(record, until_cascade=bool(record.scenario.source))
    return itertools.chain(
        Budgets(plant, steps), (Budget(each, each, math.nan, "") for each in steps.left_out)
    )
