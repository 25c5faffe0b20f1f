"""A recorded run, to be run again with every decision at one delay.

A "lag" is such a delay with the detection's and the breakers' time added: from an event until its contacts part.
"""

import functools
import statistics
from abc import ABC, abstractmethod
from array import array
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from hil_rig.arrays import Floats, Served
from hil_rig.record.reader import Record
from hil_rig.scenario.events import Event
from hil_rig.sim.island_plant import IslandPlant


class RerunFailure(NamedTuple):
    """What ended a rerun. Without an `element`, it came to an event for which the controller cannot be asked."""

    step: int
    time_ns: int
    element: str


class RerunResult(NamedTuple):
    failure: RerunFailure | None
    # Whether any breaker was told to move, so that the lag can matter.
    switched: bool = True
    # What happened, less the times: two reruns that differ here have a sudden change between them.
    course: Hashable = ()
    # How near each step came to each quick relay setting and limit, where 1 is at it.
    nearness: Floats = np.zeros(0)
    motion: bytes = b""


class Steps:
    """A record's scripted iterations, less those in which neither event nor decision differs from the one before.

    The others are `follow_ups`, which the island itself set off, and which a rerun may not have.
    """

    def __init__(self, record: Record, start: Served) -> None:
        self.record, self.pre_armed = record, record.scenario.pre_arm
        self.start = start
        self.iterations, self.times_ns, self.switch_ns = array("q"), array("q"), array("q")
        self.follow_ups: list[int] = []
        before, round_trips_ms = None, list[float]()
        for iteration, time_s, switch_ms, round_trip_ms, follows, *state in record.query(
            "SELECT iteration, time_s, switch_ms, iif(answered, round_trip_ms, NULL), follow_up, "
            "story, capacity_kva, capacity_kw, bids_id, answered, served FROM iterations ORDER BY iteration"
        ):
            # Those of the quasi-static island are the day's loads', and come at the same times at any delay.
            if follows and record.header.plant_kind == "dynamic":
                self.follow_ups.append(iteration)
            elif state != before:
                self.iterations.append(iteration)
                self.times_ns.append(round(time_s * 1e9))
                self.switch_ns.append(round(switch_ms * 1e6))
                if round_trip_ms is not None and len(round_trips_ms) < 1000:
                    round_trips_ms.append(round_trip_ms)
            before = state
        self.usual_delay_ns = round(1e6 * statistics.median(round_trips_ms or [0.0]))
        slowest_ms = record.one("SELECT max(round_trip_ms) FROM iterations WHERE answered")[0]
        self.longest_delay_ns = round(1e6 * (slowest_ms or 0.0))
        self.event = functools.lru_cache(max(2, 2**20 // (record.customer_count + 1000)))(self._event)
        self.served = functools.lru_cache(max(4, 2**24 // (record.customer_count + 1000)))(self._served)

    def __len__(self) -> int:
        return len(self.iterations)

    def _event(self, step: int) -> Event:
        until_ns = self.times_ns[step + 1] if step + 1 < len(self) else None
        return replace(self.record.event(self.iterations[step]), until_ns=until_ns)

    def _served(self, step: int) -> Served:
        """Step -1 is the start. With no valid reply everyone is shed, so that the budget is what a decision had."""
        if step < 0:
            return self.start
        sql = "SELECT answered, served FROM iterations WHERE iteration = ?"
        answered, served = self.record.one(sql, [self.iterations[step]])
        return self.record.served(served) if answered else np.zeros_like(self.start)


class Rerun(ABC):
    """With `clearing`, the lag is that of the armed tables too, and the controller takes its usual time."""

    clearing = False
    # Where the island is at the start of the run.
    start: Any

    def __init__(self, plant: IslandPlant, steps: Steps) -> None:
        self.plant, self.simulator, self.steps = plant, plant.simulator, steps
        self.fixed_ns = round(plant.site.scenario.detect_ms * 1e6) + plant.simulator.breakers.breaker_ns
        plant.simulator.ride.recording = False

    @abstractmethod
    def save(self) -> Any: ...

    @abstractmethod
    def play(
        self, saved: Any, group: range, lag_ns: int, until_failure: bool = True, traced: int | None = None
    ) -> RerunResult:
        """These steps and, when looking for a failure, what they have set going. The motion is from step `traced`."""

    @abstractmethod
    def lags_ns(self, group: range, whole: bool) -> list[int]:
        """Those to try first, for these steps on their own or as the `whole` run."""

    def delays_ns(self, lag_ns: int, armed: bool) -> tuple[int, int, int]:
        """The round trip; and how long after the event the breakers are told of a table, and of the decision."""
        told_ns = lag_ns - self.simulator.breakers.breaker_ns
        if self.clearing:
            round_trip_ns = self.steps.usual_delay_ns
            return round_trip_ns, told_ns, told_ns + round_trip_ns if armed else told_ns
        round_trip_ns = max(lag_ns - self.fixed_ns, 0)
        return round_trip_ns, told_ns - round_trip_ns, told_ns

    def has_failed(self) -> bool:
        limits = self.simulator.island.limits
        return self.simulator.ride.tripped or bool(limits and limits.breaches)

    def failure(self, step: int) -> RerunFailure | None:
        """The first trip, or else the first limit that was broken."""
        ride, limits = self.simulator.ride, self.simulator.island.limits
        if ride.tripped:
            return RerunFailure(step, self.simulator.now_ns - ride.since_trip_ns, ride.element)
        if limits and limits.breaches:
            name, breach = min(limits.breaches.items(), key=lambda each: each[1].time_ns)
            return RerunFailure(step, breach.time_ns, name)
        return None

    def is_over(self, group: range, step: int) -> bool:
        """Whether what the group has set going has played out, before this later step."""
        simulator, times_ns = self.simulator, self.steps.times_ns
        quiet = simulator.island.at_rest and not simulator.ride.relay.running
        return quiet or times_ns[step] > times_ns[group[-1] + 1] + simulator.horizon_ns
