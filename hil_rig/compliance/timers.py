"""The shall-trip timers, in integer nanoseconds so that no sum of steps ends one step late.

Each element has its own timer at each generator site. It runs while its condition holds, resets when
that ends, and trips on reaching its clearing time. Two more timers a site measure how long the voltage
has been below, and above, continuous operation; they are compared with the minimum ride-through time.

Given `Rules.frequency`, and frequencies in per unit where they say voltages, the same timers judge frequency.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hil_rig.arrays import Flags, Floats
from hil_rig.compliance.rules import Rules, Side
from hil_rig.errors import InputError

Nanoseconds = NDArray[np.int64]

_NOT_A_NUMBER = "a voltage is NaN, so IEEE 1547 cannot be judged"
_BELOW, _ABOVE = "below continuous operation", "above continuous operation"


class Trip(NamedTuple):
    """The earliest expiry in one call, `after_ns` from that call's start."""

    element: str
    site: int
    after_ns: int


class TripTimers:
    """Timers that carry over from call to call. They run to the end of a call, also past a trip."""

    def __init__(self, rules: Rules, sites: int) -> None:
        self.rules = rules
        self.sites = sites
        self._least_pu, self._most_pu = rules.continuous_pu
        self._quiet_low_pu, self._quiet_high_pu = rules.quiet_pu
        # Whether an excursion outlasted the minimum ride-through time of its region in the latest call.
        self.ride_through_passed = False
        # An element picks up when v_min < its floor or v_max > its ceiling; the unused one is infinite.
        self._elements: list[tuple[str, float, float, int]] = []
        for element in rules.elements:
            floor_pu, ceiling_pu = -math.inf, math.inf
            if element.side is Side.BELOW:
                floor_pu = element.threshold_pu
            elif element.side is Side.ABOVE:
                ceiling_pu = element.threshold_pu
            else:
                ceiling_pu = math.nextafter(element.threshold_pu, 0.0)
            self._elements.append((element.name, floor_pu, ceiling_pu, element.clearing_ns))
        # Only the timers that are running, by (name, site).
        self._elapsed_ns: dict[tuple[str, int], int] = {}

    def hold(self, duration_ns: int, v_min_pu: Sequence[float], v_max_pu: Sequence[float]) -> Trip | None:
        """Let each site's lowest and highest applicable voltage last for `duration_ns`."""
        normal = self._all_continuous(v_min_pu, v_max_pu)
        self.ride_through_passed = False
        if duration_ns <= 0:
            if duration_ns < 0:
                raise ValueError(f"a voltage cannot last for {duration_ns} ns")
            return None
        before = self._elapsed_ns
        if normal:
            if before:
                self._elapsed_ns = {}
            return None

        self._elapsed_ns = running = {}
        trip = None
        for site, low in enumerate(v_min_pu):
            high = v_max_pu[site]
            for name, floor_pu, ceiling_pu, clearing_ns in self._elements:
                if low < floor_pu or high > ceiling_pu:
                    key = name, site
                    running[key] = elapsed_ns = before.get(key, 0) + duration_ns
                    if elapsed_ns >= clearing_ns:
                        after_ns = max(0, clearing_ns - elapsed_ns + duration_ns)
                        if trip is None or after_ns < trip.after_ns:
                            trip = Trip(name, site, after_ns)
            if low < self._least_pu:
                self._excursion((_BELOW, site), before.get((_BELOW, site), 0) + duration_ns, low)
            if high > self._most_pu:
                self._excursion((_ABOVE, site), before.get((_ABOVE, site), 0) + duration_ns, high)
        return trip

    def hold_samples(self, durations_ns: ArrayLike, v_min_pu: ArrayLike, v_max_pu: ArrayLike) -> Trip | None:
        """`hold` for one sample after another; the voltages are [samples, sites]."""
        durations = np.asarray(durations_ns, dtype=np.int64)
        lows, highs = np.asarray(v_min_pu, dtype=float), np.asarray(v_max_pu, dtype=float)
        if not lows.shape == highs.shape == (len(durations), self.sites):
            raise ValueError(f"voltages of shape {lows.shape} and {highs.shape} are not [samples, sites]")
        if np.isnan(lows).any() or np.isnan(highs).any():
            raise InputError(_NOT_A_NUMBER)
        self.ride_through_passed = False
        if not (durations > 0).all():
            if (durations < 0).any():
                raise ValueError(f"a voltage cannot last for {durations.min()} ns")
            lasting = durations > 0
            durations, lows, highs = durations[lasting], lows[lasting], highs[lasting]
        if not len(durations):
            return None

        edges_ns = np.zeros(len(durations) + 1, dtype=np.int64)
        np.cumsum(durations, out=edges_ns[1:])
        trip = None
        for site in range(self.sites):
            low, high = lows[:, site], highs[:, site]
            lowest_pu, highest_pu = low.min(), high.max()
            for name, floor_pu, ceiling_pu, clearing_ns in self._elements:
                if floor_pu <= lowest_pu and highest_pu <= ceiling_pu:
                    self._elapsed_ns.pop((name, site), None)
                    continue
                picked_up = low < floor_pu if ceiling_pu == math.inf else high > ceiling_pu
                _, stops, began_ns = self._advance((name, site), picked_up, edges_ns)
                expired = np.flatnonzero(edges_ns[stops] - began_ns >= clearing_ns)
                if len(expired):
                    after_ns = max(0, int(began_ns[expired[0]]) + clearing_ns)
                    if trip is None or after_ns < trip.after_ns:
                        trip = Trip(name, site, after_ns)
            self._excursions((_BELOW, site), low < self._least_pu, low, edges_ns)
            self._excursions((_ABOVE, site), high > self._most_pu, high, edges_ns)
        return trip

    def soonest_trip_ns(self) -> int:
        """How long it takes at the least, whatever the voltages, until a timer expires."""
        return max(min([*(element[3] for element in self._elements), *self.counting().values()]), 0)

    @property
    def running(self) -> bool:
        return bool(self._elapsed_ns)

    def counting(self) -> dict[tuple[str, int], int]:
        """For each element and site that has picked up, the time that it has left."""
        clearing_ns = {name: time_ns for name, _, _, time_ns in self._elements}
        return {
            key: clearing_ns[key[0]] - ns for key, ns in self._elapsed_ns.items() if key[0] in clearing_ns
        }

    def save(self) -> dict[tuple[str, int], int]:
        return dict(self._elapsed_ns)

    def restore(self, saved: dict[tuple[str, int], int]) -> None:
        self._elapsed_ns = dict(saved)

    def left_ns(self, site: int, v_min_pu: float, v_max_pu: float) -> float:
        """How long this site can stay at these voltages until it trips."""
        left_ns = (
            clearing_ns - self._elapsed_ns.get((name, site), 0)
            for name, floor_pu, ceiling_pu, clearing_ns in self._elements
            if v_min_pu < floor_pu or v_max_pu > ceiling_pu
        )
        return min(left_ns, default=math.inf)

    def budget_ns(
        self,
        sag_min: Sequence[float],
        sag_max: Sequence[float],
        settled_min: Sequence[float],
        settled_max: Sequence[float],
        interval_ns: float,
    ) -> float:
        """The longest sag that would not trip, with the settled state for the rest of the interval.

        +inf where no duration of the sag trips, -inf where the settled state trips however short the sag.
        A timer trips on reaching its time, so a fresh 0.16 s element gives 1 ns less than 0.16 s.
        The timers stay as they are. This is public; a run finds its own budget by playing the event again.
        """
        budget_ns = math.inf
        if self._all_continuous(sag_min, sag_max) & self._all_continuous(settled_min, settled_max):
            return budget_ns
        for site, low in enumerate(sag_min):
            high, settled_low, settled_high = sag_max[site], settled_min[site], settled_max[site]
            for name, floor_pu, ceiling_pu, clearing_ns in self._elements:
                stays = settled_low < floor_pu or settled_high > ceiling_pu
                if low < floor_pu or high > ceiling_pu:
                    left_ns = clearing_ns - self._elapsed_ns.get((name, site), 0)
                    if stays and interval_ns >= left_ns:
                        return -math.inf
                    if left_ns <= budget_ns:
                        budget_ns = left_ns - 1.0 if left_ns > 0 else 0.0
                elif stays and interval_ns > clearing_ns:  # The shortest sag still resets this timer.
                    return -math.inf
        return budget_ns

    def _all_continuous(self, v_min_pu: Sequence[float], v_max_pu: Sequence[float]) -> bool:
        """Also refuses bad voltages, before any timer has moved."""
        if not len(v_min_pu) == len(v_max_pu) == self.sites:
            raise ValueError(f"{len(v_min_pu)} and {len(v_max_pu)} voltages for {self.sites} sites")
        continuous = True
        for v_pu in v_min_pu:
            if not v_pu >= self._quiet_low_pu:
                if v_pu != v_pu:
                    raise InputError(_NOT_A_NUMBER)
                continuous = False
        for v_pu in v_max_pu:
            if not v_pu <= self._quiet_high_pu:
                if v_pu != v_pu:
                    raise InputError(_NOT_A_NUMBER)
                continuous = False
        return continuous

    def _excursion(self, key: tuple[str, int], elapsed_ns: int, v_pu: float) -> None:
        self._elapsed_ns[key] = elapsed_ns
        # The half nanosecond keeps rounding in the table's arithmetic from deciding a tie.
        if elapsed_ns > self.rules.region_at(v_pu).ride_through_at(v_pu) * 1e9 + 0.5:
            self.ride_through_passed = True

    def _excursions(self, key: tuple[str, int], outside: Flags, v_pu: Floats, edges_ns: Nanoseconds) -> None:
        starts, stops, began_ns = self._advance(key, outside, edges_ns)
        if self.ride_through_passed or not len(starts):
            return
        elapsed_ns = edges_ns[1:][outside] - np.repeat(began_ns, stops - starts)
        v_pu = v_pu[outside]
        regions = self.rules.regions
        boundaries_pu = [region.high_pu for region in regions[:-1]]
        places = np.searchsorted(boundaries_pu, v_pu, side="right" if key[0] == _BELOW else "left")
        low_pu, base_s, slope = np.array([(r.low_pu, r.ride_through_s, r.slope_s_per_pu) for r in regions]).T
        allowed_s = base_s[places] + slope[places] * (v_pu.clip(0.0, 2.0) - low_pu[places])
        self.ride_through_passed = bool((elapsed_ns > allowed_s * 1e9 + 0.5).any())

    def _advance(
        self, key: tuple[str, int], running: Flags, edges_ns: Nanoseconds
    ) -> tuple[NDArray[np.intp], NDArray[np.intp], Nanoseconds]:
        """Move one timer to the end of the samples.

        Returns, for each stretch in which it ran: the first sample, the sample after the last, and the
        instant at which it began, which is negative for a timer carried over.
        """
        carried_ns = self._elapsed_ns.pop(key, 0)
        if not running.any():
            none = np.empty(0, dtype=np.intp)
            return none, none, edges_ns[:0]
        changes = (np.append(running, False) != np.append(False, running)).nonzero()[0]
        starts, stops = changes[::2], changes[1::2]
        began_ns = edges_ns[starts]
        if running[0]:
            began_ns[0] -= carried_ns
        if running[-1]:
            self._elapsed_ns[key] = int(edges_ns[-1] - began_ns[-1])
        return starts, stops, began_ns
