"""Events, and when a scenario's events come."""

import heapq
import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np
from msgspec import Struct

from bridge import BidSet
from hil_rig.arrays import Flags, Served
from hil_rig.errors import InputError
from hil_rig.scenario.bidding import seconds_after_midnight
from hil_rig.scenario.random_cases import failures_and_resumptions
from hil_rig.tables.headings import TableOptions

DEFAULT_ITERATIONS = 20


class CutOff(Struct, frozen=True, eq=False):
    """The load that lost elements have left without a supply."""

    # The bids that are wholly so; and the kW that the others have lost, which they no longer bid for.
    bids: Flags
    part_kw: float
    # The critical loads among it.
    critical: list[str]
    everyone: bool
    # Whether some of it is in another island, which is not followed and may well carry it.
    islands: bool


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
    capacity_kw: float = math.inf
    # Losses and other loads can be all real power, so without this all of `reserve_kva` is taken to be.
    reserve_kw: float | None = None
    # What happened to the units, in words; and whether that was a trip of their own.
    story: str = ""
    cascade: bool = False
    # Whether it is the opening of under-frequency relays, and the customers whom those hold off.
    relayed: bool = False
    locked_out: Flags | None = None
    # Whether the island itself set it off, as with a trip or a relay, and not the scenario.
    follow_up: bool = False
    cut_off: CutOff | None = None

    @property
    def may_be_on(self) -> Flags | bool:
        return True if self.locked_out is None else ~self.locked_out

    @property
    def part_cut_off_kw(self) -> float:
        """The demand that is not served and is in no bid."""
        return self.cut_off.part_kw if self.cut_off else 0.0

    @property
    def allowed_kva(self) -> float:
        """What the customers may draw, by a controller that knows no network."""
        return max(self.capacity_kva - self.reserve_kva, 0.0)

    @property
    def allowed_kw(self) -> float:
        return max(self.capacity_kw - (self.reserve_kva if self.reserve_kw is None else self.reserve_kw), 0.0)


class Timing(Struct, frozen=True):
    events: str
    capacity_profile: str | None
    iterations: int | None
    duration_s: float | None
    interval_s: float | None
    rate_hz: float | None
    seed: int
    start_time: str
    profile_layout: TableOptions
    load_shapes: bool | str = False


class Schedule:
    """A scenario's capacities over time. `full_kva` is what its `capacity_kva` came to."""

    def __init__(self, timing: Timing, full_kva: float) -> None:
        self._timing = timing
        self._full_kva = self.highest_kva = self.lowest_kva = full_kva
        self._profile = None
        if timing.capacity_profile:
            from hil_rig.scenario.capacity_profile import read_capacity_profile  # It loads pandas.

            start_s = seconds_after_midnight(timing.start_time)
            self._profile = read_capacity_profile(timing.capacity_profile, timing.profile_layout, start_s)
            self.highest_kva = float(self._profile[1].max(initial=0.0))
            if timing.load_shapes and self._profile[0][0] > 0:
                why = "with load_shapes the run is judged from its start, so give the capacity then too"
                raise InputError(
                    f"{timing.capacity_profile}: the first row is at {self._profile[0][0]:g} s; {why}"
                )
        self._limit = timing.iterations
        steady = self._profile is None and timing.events == "constant"
        if timing.load_shapes and steady and timing.duration_s and not (timing.interval_s or timing.rate_hz):
            self._limit = self._limit or 1  # The loads call for the other decisions.
        if self._limit is None and timing.duration_s is None and self._profile is None:
            self._limit = DEFAULT_ITERATIONS
        self.count = self._limit if timing.duration_s is None and self._profile is None else None
        if self.count is None:
            self.count = sum(1 for _ in self._capacities())
        # The rows of the profile that `iterations` or `duration_s` cut off.
        self.unplayed = 0 if self._profile is None else len(self._profile[0]) - self.count
        if not self.count:
            raise InputError(f"{timing.capacity_profile}: no row falls within the run, so there is no event")
        if self._profile is not None or timing.events == "failures":
            self.lowest_kva = min(kva for _, kva in itertools.islice(self._capacities(), 10_000))

    def __iter__(self) -> Iterator[tuple[int, float, int | None]]:
        """Each event's time, its capacity, and the time of the next."""
        for (time_ns, capacity_kva), (until_ns, _) in itertools.pairwise(
            itertools.chain(self._capacities(), [(None, 0.0)])
        ):
            assert time_ns is not None
            yield time_ns, capacity_kva, until_ns

    def among(self, times_ns: Iterable[int]) -> Iterator[tuple[int, float, int | None]]:
        """The same with events at these times too, each with the capacity that then holds."""
        steps = heapq.merge(
            self._capacities(), ((at_ns, None) for at_ns in sorted(times_ns)), key=lambda each: each[0]
        )
        last_ns, capacity_kva = None, next(self._capacities())[1]
        for time_ns, kva in steps:
            if last_ns is not None and time_ns > last_ns:
                yield last_ns, capacity_kva, time_ns
            last_ns, capacity_kva = time_ns, capacity_kva if kva is None else kva
        assert last_ns is not None
        yield last_ns, capacity_kva, None

    def _capacities(self) -> Iterator[tuple[int, float]]:
        timing = self._timing
        series: Iterator[tuple[float, float]]
        if self._profile is not None:
            series = zip(map(float, self._profile[0]), map(float, self._profile[1]), strict=True)
        elif timing.events == "failures":
            series = failures_and_resumptions(np.random.default_rng([timing.seed, 1]), self._full_kva)
        else:
            interval_s = timing.interval_s or 1.0 / (timing.rate_hz or 1.0)
            series = ((step * interval_s, self._full_kva) for step in itertools.count())
        for time_s, capacity_kva in itertools.islice(series, self._limit):
            if timing.duration_s is not None and time_s >= timing.duration_s:
                return
            yield round(time_s * 1e9), capacity_kva
