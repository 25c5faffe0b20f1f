"""Runs the trip timers on a simulator's samples, and says where those are no evidence.

A sample holds until the next, and the timers that fail a run take it so. But an excursion may have begun just
after the last good sample, and one that we measure may be deeper than it reads. If it would then have tripped, the
run is inconclusive.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import asdict
from numpy.typing import NDArray

from dss_models.diagnostics import inconclusive
from hil_rig.arrays import Floats
from hil_rig.compliance import Rules
from hil_rig.compliance.rules import ROCOF_WINDOW_S
from hil_rig.compliance.traces.timing import COARSE_STEP_NS, WorstCaseTimers
from hil_rig.judge.ride_through import Ride, RideThrough
from hil_rig.protection.limits import LimitsMonitor
from hil_rig.record.motion import unpacked
from hil_rig.record.schema import Header
from hil_rig.scenario.settings import SiteLimits

Times = NDArray[np.int64]

# An RMS value is taken over a cycle, so nothing happens to it within a shorter gap.
_CYCLE_NS = 17_000_000
# One missing sample is no gap.
_MOST_STEPS = 2.5


class GeneratorSamples(NamedTuple):
    """The generators' voltages and the frequency, a row a sample. Voltages are in pu, a column a site."""

    low: Floats
    high: Floats
    # The lowest and the highest frequency in pu, as two columns, if there is one.
    frequency: Floats | None = None


class MeasurementUncertainty(NamedTuple):
    """What measuring the waves adds. All is 0 for a quantity that the simulator sends itself."""

    voltage_error_pu: float = 0.0
    frequency_error_pu: float = 0.0
    frequency_delay_s: float = 0.0


EXACT = MeasurementUncertainty()


class _SiteLimits:
    """[limits] on samples: what breaks them, and what could have done so unseen."""

    def __init__(self, limits: SiteLimits, nominal_hz: float, uncertainty: MeasurementUncertainty) -> None:
        error_pu, error_hz = uncertainty.voltage_error_pu, uncertainty.frequency_error_pu * nominal_hz
        # A meter spreads a change of frequency over its own window, which is twice its delay.
        spread = ROCOF_WINDOW_S / (ROCOF_WINDOW_S + 2 * uncertainty.frequency_delay_s)
        narrowed = {
            "min_hz": limits.min_hz and limits.min_hz + error_hz,
            "max_hz": limits.max_hz and limits.max_hz - error_hz,
            "min_pu": limits.min_pu and limits.min_pu + error_pu,
            "max_pu": limits.max_pu and limits.max_pu - error_pu,
            "rocof_hz_s": limits.rocof_hz_s and limits.rocof_hz_s * spread - 2 * error_hz / ROCOF_WINDOW_S,
        }
        self.stated, self.narrowed = (
            LimitsMonitor(asdict(limits), nominal_hz),
            LimitsMonitor(narrowed, nominal_hz),
        )
        self._nominal_hz, self._latest_ns = nominal_hz, np.empty(0, np.int64)

    def see(self, times_ns: Times, low: Floats, high: Floats, f_pu: Floats | None) -> str:
        """Returns the first gap that is long enough to hide a breach, if there is one."""
        v_min_pu, v_max_pu = (low.min(axis=1), high.max(axis=1)) if low.size else (None, None)
        # Rounded, since a frequency that is just at its limit has been through per unit.
        f_hz = None if f_pu is None else (f_pu * self._nominal_hz).round(4)
        for monitor in (self.stated, self.narrowed):
            monitor.see(times_ns, v_min_pu, v_max_pu, f_hz)
        edges_ns, self._latest_ns = np.append(self._latest_ns, times_ns), times_ns[-1:]
        gaps = np.flatnonzero(np.diff(edges_ns) > COARSE_STEP_NS)
        return f"{edges_ns[gaps[0]] / 1e9:g} s to {edges_ns[gaps[0] + 1] / 1e9:g} s" if len(gaps) else ""


class SampleMonitor:
    """The trip timers of the generator `sites`, and the site's `limits`, on samples.

    What the samples cannot show is reported to the `header`.
    """

    def __init__(
        self,
        rules: Rules,
        sites: Sequence[str],
        header: Header,
        nominal_hz: float,
        uncertainty: MeasurementUncertainty,
        limits: SiteLimits | None,
    ) -> None:
        self._limits = limits and _SiteLimits(limits, nominal_hz, uncertainty)
        self._sites, self._header, self._uncertainty = sites, header, uncertainty
        # Frequency trips a generator even where its voltage is not known.
        self._timed = list(sites) or ["the island"]
        self._ride, header.nominal_hz = RideThrough(rules, self._timed, nominal_hz), nominal_hz
        self._voltage = WorstCaseTimers(rules, len(sites), uncertainty.voltage_error_pu)
        self._frequency = WorstCaseTimers(rules.frequency, 1, uncertainty.frequency_error_pu)
        # Steps any longer could hide a whole excursion that trips.
        self.longest_step_ns = min(element.clearing_ns for element in rules.elements) // 2

    def hold(self, durations_ns: Times, sites: GeneratorSamples) -> None:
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
        elif ride and ride.motion and (delay_s := self._uncertainty.frequency_delay_s):
            motion, window_s = unpacked(ride.motion, len(self._timed)), (0.0, ROCOF_WINDOW_S + delay_s)
            before_hz, after_hz = np.interp(window_s, motion.time_s, motion.frequency_hz, right=math.nan)
            ride.rocof_hz_s = float(after_hz - before_hz) / ROCOF_WINDOW_S
        return ride

    def check_between(self, times_ns: Times, sites: GeneratorSamples) -> None:
        """Whether the time between these samples could hide a trip. Give each sample once, in order."""
        element = self._voltage.trips(times_ns, sites.low, sites.high) if self._sites else ""
        if sites.frequency is not None:
            element = (
                self._frequency.trips(times_ns, sites.frequency[:, :1], sites.frequency[:, 1:]) or element
            )
        if element:
            why = (
                "too far apart, or the waves too near its threshold,"
                if any(self._uncertainty)
                else "too far apart"
            )
            self.inconclusive(
                "trip-unresolved",
                f"by {times_ns[-1] / 1e9:g} s the samples are {why} to tell whether {element} tripped",
                "trip",
            )

    def check_gaps(self, times_ns: Times, usual_ns: int | Floats) -> None:
        """Look for gaps between these instants, where a sample was due every `usual_ns`."""
        steps_ns = np.diff(times_ns)
        coarse = steps_ns > (self.longest_step_ns if self._sites else np.inf)
        missing = steps_ns > np.maximum(_CYCLE_NS, _MOST_STEPS * usual_ns)
        for flags, code, why, check in (
            (missing, "samples-missing", "samples are missing", "voltage"),
            (
                coarse,
                "samples-coarse",
                f"samples over {self.longest_step_ns / 1e6:g} ms apart could hide a trip",
                "trip",
            ),
        ):
            if flags.any():
                from_s, to_s = times_ns[flags.argmax() :][:2] / 1e9
                self.inconclusive(
                    code, f"{why}: nothing is known of {from_s:g} s to {to_s:g} s", check, "limits"
                )

    def check_limits(self, times_ns: Times, low: Floats, high: Floats, f_pu: Floats | None) -> None:
        """Give each sample once, in order, with the voltages of every bus."""
        if self._limits and (gap := self._limits.see(times_ns, low, high, f_pu)):
            why = f"samples over {COARSE_STEP_NS / 1e6:g} ms apart could hide a breach: nothing is known of {gap}"
            self.inconclusive("samples-coarse", why, "limits")

    def beyond_limits(self) -> str | None:
        """End an iteration: how it broke the limits, or "". None if there are none."""
        if not self._limits:
            return None
        broken, near = self._limits.stated.take(), self._limits.narrowed.take()
        if near and not broken:
            why = f"it is within the measurement error of a limit, allowing for which {near}"
            self.inconclusive("limit-unresolved", why, "limits")
        return broken

    def close(self) -> None:
        if self._limits and (names := self._limits.stated.unmeasured()):
            why = f"the simulator sends nothing that shows {' or '.join(names)}"
            self.inconclusive("limit-unmeasured", why, "limits")

    def running(self) -> str:
        """An element that the last sample picks up."""
        return self._voltage.running() or self._frequency.running()

    def inconclusive(self, code: str, reason: str, *checks: str) -> None:
        """Limits that were never set stay untested."""
        self._header.report(
            *(inconclusive(code, check, reason) for check in checks if self._limits or check != "limits")
        )
