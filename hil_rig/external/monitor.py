"""Runs the trip timers on a simulator's samples, and says where those are no evidence.

A sample holds until the next, and the timers that fail a run take it so. But an excursion may have begun just
after the last good sample, and one that we measure may be deeper than it reads. If it would then have tripped, the
run is inconclusive.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Floats
from hil_rig.compliance import Rules, TripTimers
from hil_rig.compliance.rules import ROCOF_WINDOW_S
from hil_rig.compliance.traces.timing import Band
from hil_rig.judge.ride_through import Ride, RideThrough
from hil_rig.record.motion import unpacked
from hil_rig.record.schema import Header
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load

Times = NDArray[np.int64]

# An RMS value is taken over a cycle, so nothing happens to it within a shorter gap.
_CYCLE_NS = 17_000_000
# One missing sample is no gap.
_MOST_STEPS = 2.5
# A change of load that is too small to need seeing.
_SLIGHT = 0.02


class Sites(NamedTuple):
    """What the timers see: a row a sample. Voltages are in pu, a column a site."""

    low: Floats
    high: Floats
    # The lowest and the highest frequency in pu, as two columns, if there is one.
    frequency: Floats | None = None

    def only(self, rows: slice) -> "Sites":
        return Sites(
            self.low[rows], self.high[rows], None if self.frequency is None else self.frequency[rows]
        )


class Blur(NamedTuple):
    """What measuring the waves adds. All is 0 for a quantity that the simulator sends itself."""

    voltage_error_pu: float = 0.0
    frequency_error_pu: float = 0.0
    frequency_delay_s: float = 0.0


class _WorstCase:
    """Timers that give the time between two samples to the worse of them, all but its first instant."""

    def __init__(self, rules: Rules, sites: int, error_pu: float) -> None:
        self._timers, self._error_pu = TripTimers(rules, sites), error_pu
        self._last: tuple[Times, Floats, Floats] | None = None
        self._quiet = True

    def trips(self, times_ns: Times, low: Floats, high: Floats) -> str:
        if self._error_pu:
            low, high = Band(low, high).widened(self._error_pu)
        last, self._last = self._last, (times_ns[-1:], low[-1:], high[-1:])
        least_pu, most_pu = self._timers.rules.quiet_pu
        was_quiet, self._quiet = self._quiet, bool(least_pu <= low.min() and high.max() <= most_pu)
        if was_quiet and self._quiet:
            return ""
        if last:
            times_ns, low, high = (
                np.append(last[0], times_ns),
                np.vstack([last[1], low]),
                np.vstack([last[2], high]),
            )
        low, high = np.repeat(low, 2, axis=0), np.repeat(high, 2, axis=0)
        low[1:-1:2], high[1:-1:2] = np.minimum(low[:-2:2], low[2::2]), np.maximum(high[:-2:2], high[2::2])
        steps_ns = np.diff(times_ns)
        durations_ns = np.column_stack([steps_ns > 0, np.maximum(steps_ns - 1, 0)]).ravel()
        trip = self._timers.hold_samples(durations_ns, low[:-2], high[:-2])
        if self._quiet:
            self._timers = TripTimers(self._timers.rules, self._timers.sites)
        return trip.element if trip else ""

    def running(self) -> str:
        """An element that the last sample picks up."""
        if self._last is None:
            return ""
        rules, (_, low, high) = self._timers.rules, self._last
        trip = TripTimers(rules, self._timers.sites).hold_samples([rules.longest_clearing_ns], low, high)
        return trip.element if trip else ""


class Witness:
    """What it cannot vouch for goes in the `header`."""

    def __init__(
        self, rules: Rules, sites: Sequence[str], header: Header, nominal_hz: float, blur: Blur
    ) -> None:
        self._sites, self._header, self._blur = sites, header, blur
        # Frequency trips a generator even where its voltage is not known.
        self._timed = list(sites) or ["the island"]
        self._ride, header.nominal_hz = RideThrough(rules, self._timed, nominal_hz), nominal_hz
        self._voltage = _WorstCase(rules, len(sites), blur.voltage_error_pu)
        self._frequency = _WorstCase(rules.frequency, 1, blur.frequency_error_pu)
        # Steps any longer could hide a whole excursion that trips.
        self.longest_step_ns = min(element.clearing_ns for element in rules.elements) // 2

    def hold(self, durations_ns: Times, sites: Sites) -> None:
        low, high = (sites.low, sites.high) if self._sites else np.ones((2, len(durations_ns), 1))
        if sites.frequency is not None:
            self._header.units = self._timed
            least_pu, most_pu = sites.frequency[:, :1], sites.frequency[:, 1:]
            # A record takes 0 for a unit that is off line.
            f_pu = np.where(1 - least_pu >= most_pu - 1, np.maximum(least_pu, 1e-6), most_pu)
            self._ride.hold_samples(durations_ns, low, high, np.repeat(f_pu, len(self._timed), axis=1))
        elif self._sites and len(durations_ns) == 1:
            self._ride.hold(durations_ns.item(), low[0].tolist(), high[0].tolist())
        elif self._sites:
            self._ride.hold_samples(durations_ns, low, high)

    @property
    def tripped(self) -> bool:
        """So far in this iteration."""
        return self._ride.tripped

    def finish(self) -> Ride | None:
        """End an iteration."""
        ride = self._ride.finish()
        if ride and not self._sites:
            ride.sag_pu, ride.region, ride.motion, self._header.units = math.nan, "", b"", []
        elif ride and ride.motion and (delay_s := self._blur.frequency_delay_s):
            motion, window_s = unpacked(ride.motion, len(self._timed)), (0.0, ROCOF_WINDOW_S + delay_s)
            before_hz, after_hz = np.interp(window_s, motion.time_s, motion.frequency_hz, right=math.nan)
            ride.rocof_hz_s = float(after_hz - before_hz) / ROCOF_WINDOW_S
        return ride

    def see(self, times_ns: Times, sites: Sites) -> None:
        """Each sample once, in order."""
        element = self._voltage.trips(times_ns, sites.low, sites.high) if self._sites else ""
        if sites.frequency is not None:
            element = (
                self._frequency.trips(times_ns, sites.frequency[:, :1], sites.frequency[:, 1:]) or element
            )
        if element:
            why = (
                "too far apart, or the waves too near its threshold," if any(self._blur) else "too far apart"
            )
            self.doubt(
                f"by {times_ns[-1] / 1e9:g} s the samples are {why} to tell whether {element} tripped", "trip"
            )

    def space(self, times_ns: Times, usual_ns: int | Floats) -> None:
        """Look for gaps between these instants, where a sample was due every `usual_ns`."""
        steps_ns = np.diff(times_ns)
        coarse = steps_ns > (self.longest_step_ns if self._sites else np.inf)
        missing = steps_ns > np.maximum(_CYCLE_NS, _MOST_STEPS * usual_ns)
        for flags, why, checks in (
            (missing, "samples are missing", ("voltage",)),
            (coarse, f"samples over {self.longest_step_ns / 1e6:g} ms apart could hide a trip", ("trip",)),
        ):
            if flags.any():
                from_s, to_s = times_ns[flags.argmax() :][:2] / 1e9
                self.doubt(f"{why}: nothing is known of {from_s:g} s to {to_s:g} s", *checks)

    def unmetered(self, event: Event, load: Load) -> None:
        """With no source power, `capacity` is untested. But a load over it could fit only on unseen generation."""
        if event.capacity_kva < load.total_kva * (1 - 1e-9) or event.capacity_kw < load.total_kw * (1 - 1e-9):
            self.doubt(
                f"at {event.time_ns / 1e9:g} s the customers served ask for more than the capacity, and the "
                "simulator sends no source power to show that it fits",
                "capacity",
            )

    def end(self, unsettled: bool, seen_load: Load | None, load: Load, capacity_kva: float) -> None:
        """The run is over. `seen_load` is the last that was judged, and `load` the one decided on."""
        if element := self._voltage.running() or self._frequency.running():
            self.doubt(f"the run ends with the timer of {element} running: let it run longer", "trip")
        if unsettled and (
            seen_load is None
            or seen_load.total_kva > capacity_kva
            or abs(load.total_kva - seen_load.total_kva) > _SLIGHT * seen_load.total_kva
        ):
            self.doubt("the run ends before its last event has settled: let it run longer", "voltage")

    def doubt(self, reason: str, *checks: str) -> None:
        for check in checks:
            self._header.inconclusive.setdefault(check, reason)
