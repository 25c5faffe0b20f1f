"""The protection that every generator has: IEEE 1547's shall-trip elements, and a pole-slip relay."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Flags, Floats
from hil_rig.compliance import Rules, Trip, TripTimers
from hil_rig.protection.relay import Command, Measurements, Range, Relay, Supervision, TripGenerator

OUT_OF_STEP = "out of step"
# The timers see each step of a ramp in this many parts, so that they start and stop near the crossing.
_PARTS = 8
# An element that clears sooner than this is a quick one.
_QUICK_S = 1.0
_POLE_SLIP_RAD = 1.25 * math.pi


class Ieee1547(Relay):
    """The voltage and frequency timers of each site. Frequencies are in per unit."""

    def __init__(self, rules: Rules, sites: int) -> None:
        self.voltage, self.frequency = TripTimers(rules, sites), TripTimers(rules.frequency, sites)
        # Set when an excursion outlasts the time for which a generator must stay on. Its reader clears it.
        self.past_ride_through = False
        self._ranges = _ranges(_slow_band(rules), _slow_band(rules.frequency))
        self._normal = _ranges(rules.quiet_pu, rules.frequency.quiet_pu)
        elements = rules.elements + rules.frequency_elements
        self._slow_ns = min(each.clearing_ns for each in elements if each.clearing_s >= _QUICK_S)

    @property
    def state(self) -> Any:
        return self.voltage.save(), self.frequency.save()

    @state.setter
    def state(self, saved: Any) -> None:
        self.voltage.restore(saved[0])
        self.frequency.restore(saved[1])

    @property
    def running(self) -> bool:
        """Whether anything is outside continuous operation, or has picked up."""
        return self.voltage.running or self.frequency.running

    @property
    def timing(self) -> bool:
        return self.running and bool(self._counting())

    def _counting(self) -> dict[tuple[str, int], int]:
        return self.voltage.counting() | self.frequency.counting()

    def supervision(self, now_ns: int) -> Supervision:
        soonest_ns = min(self.voltage.soonest_trip_ns(), self.frequency.soonest_trip_ns())
        within_ns = min([self._slow_ns, *self._counting().values()])
        return Supervision(within_ns, self._ranges, soonest_ns, self._normal)

    def holds_ns(self, present: Measurements) -> float:
        low, high, f_pu = present["v_min_pu"][0], present["v_max_pu"][0], present.site_f_pu[0]
        left_ns = math.inf
        for site in np.flatnonzero(present.connected).tolist():
            by_frequency_ns = self.frequency.left_ns(site, f_pu[site], f_pu[site])
            left_ns = min(left_ns, by_frequency_ns, self.voltage.left_ns(site, low[site], high[site]))
        return left_ns

    def _is_quiet(self, measured: Measurements) -> bool:
        """Whether no timer runs, and none would in these samples. Some site must be connected."""
        at = measured.connected
        if self.running:
            return False
        f_pu = measured.site_f_pu[:, at]
        return _is_quiet(self.frequency, f_pu, f_pu) and _is_quiet(
            self.voltage, measured["v_min_pu"][:, at], measured["v_max_pu"][:, at]
        )

    def update(self, measured: Measurements) -> Sequence[Command]:
        if not measured.connected.any():
            self.state = {}, {}
            return []
        if self._is_quiet(measured):
            return []
        start_ns, end_ns = int(measured.times_ns[0]), int(measured.times_ns[-1])
        durations_ns, (low, high, f_pu) = in_parts(
            measured.times_ns, measured["v_min_pu"], measured["v_max_pu"], measured.site_f_pu
        )
        first = self.hold_samples(durations_ns, low, high, f_pu, measured.connected)
        commands = [TripGenerator(first.site, first.element, start_ns + first.after_ns)] if first else []
        expired = [key for key, left_ns in self._counting().items() if left_ns <= 0]
        return commands + [TripGenerator(site, element, end_ns) for element, site in expired]

    def hold_samples(
        self, durations_ns: NDArray[np.int64], v_min_pu: Floats, v_max_pu: Floats, f_pu: Floats | None,
        connected: Flags | None = None,
    ) -> Trip | None:  # fmt: skip
        """Let each sample last for its duration. Returns the first trip."""
        trips = []
        for timers, lows, highs in ((self.voltage, v_min_pu, v_max_pu), (self.frequency, f_pu, f_pu)):
            if lows is None or highs is None:
                continue
            if connected is not None and not connected.all():
                lows, highs = np.where(connected, lows, 1.0), np.where(connected, highs, 1.0)
            if timers.running or not _is_quiet(timers, lows, highs):
                trips.append(timers.hold_samples(durations_ns, lows, highs))
                self.past_ride_through |= timers.ride_through_passed
        return min(filter(None, trips), key=lambda trip: trip.after_ns, default=None)


class PoleSlip(Relay):
    """Trips the unit that has slipped a pole against the others. The integrator stops there by itself."""

    def update(self, measured: Measurements) -> Sequence[Command]:
        on = np.flatnonzero(measured.kva)
        angles = measured["angle_rad"][-1, on]
        if len(on) < 2 or np.ptp(angles) < _POLE_SLIP_RAD:
            return []
        away = np.abs(angles - np.average(angles, weights=measured.kva[on]))
        unit = int(on[np.where(measured.connected[on], away, -1.0).argmax()])
        return [TripGenerator(unit, OUT_OF_STEP, int(measured.times_ns[-1]))]


def in_parts(times_ns: NDArray[np.int64], *quantities: Floats) -> tuple[NDArray[np.int64], list[Floats]]:
    """Samples that straight lines join, as shorter ones that each hold: their durations, and their values."""
    shares = np.arange(_PARTS) / _PARTS
    edges_ns = (times_ns[:-1, None] + (np.diff(times_ns)[:, None] * shares).astype(np.int64)).ravel()
    held = [
        (rows[:-1, None] + np.diff(rows, axis=0)[:, None] * shares[:, None]).reshape(-1, rows.shape[1])
        for rows in quantities
    ]
    return np.diff(edges_ns, append=times_ns[-1]), held


def _is_quiet(timers: TripTimers, lows: Floats, highs: Floats) -> bool:
    least_pu, most_pu = timers.rules.quiet_pu
    return bool(least_pu <= lows.min() and highs.max() <= most_pu)


def _ranges(v_pu: Range, f_pu: Range) -> dict[str, Range]:
    return {"f_pu": f_pu, "v_min_pu": (v_pu[0], math.inf), "v_max_pu": (-math.inf, v_pu[1])}


def _slow_band(rules: Rules) -> Range:
    """Within it no quick element picks up."""
    quick_pu = [element.threshold_pu for element in rules.elements if element.clearing_s < _QUICK_S]
    ceiling_pu = min((pu for pu in quick_pu if pu > 1), default=math.inf)
    return max((pu for pu in quick_pu if pu < 1), default=-math.inf), math.nextafter(ceiling_pu, 0.0)
