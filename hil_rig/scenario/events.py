"""Events, and when a scenario's events come."""

import itertools
from collections.abc import Iterator

import numpy as np
from msgspec import Struct

from bridge import BidSet
from hil_rig.arrays import Served
from hil_rig.errors import InputError
from hil_rig.scenario.generators import failures_and_resumptions
from hil_rig.scenario.settings import Scenario

DEFAULT_ITERATIONS = 20


class Event(Struct, frozen=True, eq=False):
    """What the controller is asked, at simulated time `time_ns`."""

    time_ns: int
    capacity_kva: float
    reserve_kva: float
    bids: BidSet
    # When the next event comes, where that is known ahead and there is one.
    until_ns: int | None = None
    # Who the controller is told is on, where that is not simply who is.
    present: Served | None = None


class Schedule:
    """A scenario's capacities over time. `full_kva` is what its `capacity_kva` came to."""

    def __init__(self, scenario: Scenario, full_kva: float) -> None:
        self._scenario = scenario
        self._full_kva = self.highest_kva = self.lowest_kva = full_kva
        self._profile = None
        if scenario.capacity_profile:
            from hil_rig.scenario.capacity_profile import read_capacity_profile  # It loads pandas.

            self._profile = read_capacity_profile(scenario.capacity_profile)
            self.highest_kva = float(self._profile[1].max(initial=0.0))
        self._limit = scenario.iterations
        if self._limit is None and scenario.duration_s is None and self._profile is None:
            self._limit = DEFAULT_ITERATIONS
        self.count = self._limit if scenario.duration_s is None and self._profile is None else None
        if self.count is None:
            self.count = sum(1 for _ in self._capacities())
        if not self.count:
            raise InputError(
                f"{scenario.capacity_profile}: no row falls within the run, so there is no event"
            )
        if self._profile is not None or scenario.events == "failures":
            self.lowest_kva = min(kva for _, kva in itertools.islice(self._capacities(), 10_000))

    def __iter__(self) -> Iterator[tuple[int, float, int | None]]:
        """Each event's time, its capacity, and the time of the next."""
        for (time_ns, capacity_kva), (until_ns, _) in itertools.pairwise(
            itertools.chain(self._capacities(), [(None, 0.0)])
        ):
            assert time_ns is not None
            yield time_ns, capacity_kva, until_ns

    def _capacities(self) -> Iterator[tuple[int, float]]:
        scenario = self._scenario
        series: Iterator[tuple[float, float]]
        if self._profile is not None:
            series = zip(map(float, self._profile[0]), map(float, self._profile[1]), strict=True)
        elif scenario.events == "failures":
            series = failures_and_resumptions(np.random.default_rng([scenario.seed, 1]), self._full_kva)
        else:
            interval_s = scenario.interval_s or 1.0 / (scenario.rate_hz or 1.0)
            series = ((step * interval_s, self._full_kva) for step in itertools.count())
        for time_s, capacity_kva in itertools.islice(series, self._limit):
            if scenario.duration_s is not None and time_s >= scenario.duration_s:
                return
            yield round(time_s * 1e9), capacity_kva
