"""Somebody else's simulator as the plant, known only by the samples that it hands over."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hil_rig.arrays import Floats
from hil_rig.errors import InputError
from hil_rig.loop.load import Load
from hil_rig.loop.plant import Observation, Plant
from hil_rig.loop.ride_through import Ride, RideThrough
from hil_rig.plants.settling import Readings, Settling, keep_worst
from hil_rig.record.schema import Bus, Header
from hil_rig.scenario.bidding import Bidding
from hil_rig.scenario.customers import Customers
from hil_rig.scenario.events import Event
from hil_rig.scenario.settings import Scenario

# For a simulator's rounding of time.
_SLACK_NS = 1_000_000


class _Sample(NamedTuple):
    time_ns: int
    voltages_pu: Floats
    source_kw: float
    source_kvar: float


class SampledPlant(Plant):
    """The samples are kept until their iteration ends, since an event may be told of after them."""

    def __init__(
        self,
        scenario: Scenario,
        customers: Customers,
        buses: Sequence[str],
        generators: Sequence[str],
        settle_s: float,
    ) -> None:
        if unknown := [name for name in generators if name not in buses]:
            raise InputError(f'generators: "{unknown[0]}" is not among the buses')
        self.bidding = Bidding(customers)
        self.header = Header(plant="outside simulator")
        self.buses = [Bus(str(name)) for name in buses]
        self._sites = [list(buses).index(name) for name in generators]
        self._ride = RideThrough(scenario.rules, generators)
        # Steps any longer could hide a whole excursion that trips.
        self._longest_step_ns = min(element.clearing_ns for element in scenario.rules.elements) // 2
        self._settling_ns = round(scenario.breaker_ms * 1e6 + settle_s * 1e9)
        self._samples: list[_Sample] = []
        self._settling = Settling(scenario.v_min_pu, scenario.v_max_pu)
        self._judged_until_ns: int | None = None
        self._unsettled = 0

    def events(self) -> Iterator[Event]:
        return iter(())  # The simulator runs its own loop.

    def add(
        self, time_s: float, voltages_pu: ArrayLike, source_kw: float | None, source_kvar: float | None
    ) -> None:
        time_ns = as_time_ns(time_s, self._samples[-1].time_ns if self._samples else None)
        if self._judged_until_ns is not None and time_ns < self._judged_until_ns - _SLACK_NS:
            raise InputError(
                f"the sample at {time_s:g} s is from before the event at {self._judged_until_ns / 1e9:g} s, "
                "and its iteration is judged already: give an iteration's samples before the next event"
            )
        voltages = np.array(voltages_pu, dtype=float, ndmin=1)
        if voltages.shape != (len(self.buses),):
            raise InputError(f"at {time_s:g} s: {voltages.size} voltages for {len(self.buses)} buses")
        if not ((voltages >= 0) & (voltages <= 10)).all():
            raise InputError(f"at {time_s:g} s: the voltages {voltages.tolist()} are not RMS values in pu")
        if source_kw is None and source_kvar is None:
            source_kw = source_kvar = math.nan
        elif source_kw is None or source_kvar is None or not math.isfinite(source_kw + source_kvar):
            raise InputError(f"at {time_s:g} s: give both source_kw and source_kvar, as finite numbers")
        self._samples.append(_Sample(time_ns, voltages, source_kw, source_kvar))

    def observe(self, event: Event, load: Load, delay_ns: int | None, switch_ns: int) -> Observation:
        times_ns = [sample.time_ns for sample in self._samples]
        first = bisect_left(times_ns, event.time_ns)
        end = len(times_ns) if event.until_ns is None else bisect_left(times_ns, event.until_ns)
        seen = Observation()
        if end > first:
            self._judge(seen, event, self._samples[first:end], (delay_ns or 0) + self._settling_ns)
        if self._sites:
            before = self._samples[:first] if self._judged_until_ns is None else []
            early = self._ridden(before, None, event.time_ns)
            # The sample before the event holds until the first one after it.
            seen.ride = self._ridden(self._samples[max(first - 1, 0) : end], event.time_ns, event.until_ns)
            if early and early.element:
                early.cause = early.cause.replace(
                    "after the event", "after the first sample, before any event"
                )
                seen.ride = early
            elif early and seen.ride:
                seen.ride.sag_pu = min(seen.ride.sag_pu, early.sag_pu)
                seen.ride.past_ride_through |= early.past_ride_through
            elif before and seen.ride and not seen.ride.element:
                seen.ride = None
        self._judged_until_ns = event.until_ns
        del self._samples[: max(end - 1, 0)]
        return seen

    def close(self, broken: bool) -> None:
        if self._unsettled:
            self.header.warnings.append(
                f"{self._unsettled:,} of the iterations had no settled sample, and were judged on their last"
            )

    def _judge(self, seen: Observation, event: Event, samples: list[_Sample], settling_ns: int) -> None:
        times_ns, voltages, source_kw, source_kvar = map(np.array, zip(*samples, strict=True))
        allowed_kva = np.full(len(samples), event.capacity_kva * (1 + 1e-9))
        readings = Readings(voltages, voltages, source_kw, source_kvar, allowed_kva)
        edges_ns = np.append(times_ns, max(event.until_ns or 0, times_ns[-1]))
        if not self._settling.take(seen, event, readings, edges_ns, event.time_ns + settling_ns):
            self._unsettled += 1
            keep_worst(seen, event, readings.only(slice(-1, None)))

    def _ridden(self, samples: list[_Sample], from_ns: int | None, until_ns: int | None) -> Ride | None:
        """None where the samples cannot show whether a generator would have tripped."""
        if not samples:
            return None
        from_ns = samples[0].time_ns if from_ns is None else from_ns
        until_ns = samples[-1].time_ns if until_ns is None else until_ns
        edges_ns = np.maximum([*(sample.time_ns for sample in samples), until_ns], from_ns)
        voltages = np.array([sample.voltages_pu for sample in samples])[:, self._sites]
        self._ride.hold_samples(np.diff(edges_ns), voltages, voltages)
        ride = self._ride.finish()
        steps_ns = np.diff(
            [min(from_ns, samples[0].time_ns), *(sample.time_ns for sample in samples), until_ns]
        )
        if ride is None or ride.element or steps_ns.max() <= self._longest_step_ns:
            return ride
        warning = f"trip is not checked where samples are over {self._longest_step_ns / 1e6:g} ms apart"
        if warning not in self.header.warnings:
            self.header.warnings.append(warning)
        return None


def as_time_ns(time_s: float, earlier_ns: int | None) -> int:
    if not abs(time_s) < 4e9:
        raise InputError(f"time_s: {time_s} is no time in seconds")
    time_ns = round(time_s * 1e9)
    if earlier_ns is not None and time_ns < earlier_ns:
        raise InputError(f"time_s: {time_s:g} comes after {earlier_ns / 1e9:g}, so time runs backwards")
    return time_ns
