"""Somebody else's simulator as the plant, known only by the samples that it hands over."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from dss_models.diagnostics import untested, warning
from hil_rig.arrays import Floats
from hil_rig.compliance.waves.detect import WaveWatch
from hil_rig.errors import InputError
from hil_rig.external.monitor import GeneratorSamples, Times
from hil_rig.external.sample_judge import BusSamples, SampleJudge
from hil_rig.judge.plant import Observation, Plant
from hil_rig.judge.ride_through import Ride
from hil_rig.record.schema import Bus, Header
from hil_rig.scenario.bidding import Bidding
from hil_rig.scenario.customers import Customers
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load
from hil_rig.scenario.settings import Scenario

# For a simulator's rounding of time.
_SLACK_NS = 1_000_000
_NEIGHBOURS = 7


class _Sample(NamedTuple):
    time_ns: int
    voltages_pu: Floats
    source_kw: float
    source_kvar: float
    f_pu: tuple[float, float]


class SampledPlant(Plant):
    """The samples are kept until their iteration ends, since an event may be told of after them."""

    def __init__(
        self,
        scenario: Scenario,
        customers: Customers,
        buses: Sequence[str],
        generators: Sequence[str],
        settle_s: float,
        frequency_settle_s: float,
        nominal_hz: float,
    ) -> None:
        if unknown := [name for name in generators if name not in buses]:
            raise InputError(f'generators: "{unknown[0]}" is not among the buses')
        self.bidding = Bidding(customers)
        self.header = Header(plant="outside simulator", plant_kind="outside")
        self.buses = [Bus(str(name)) for name in buses]
        self._sites = [list(buses).index(name) for name in generators]
        self._judge = SampleJudge(
            scenario, scenario.rules, self.header, generators,
            nominal_hz=nominal_hz, settle_ns=round(settle_s * 1e9), frequency_settle_s=frequency_settle_s,
        )  # fmt: skip
        self._monitor, self.band_hz = self._judge.monitor, self._judge.band_hz
        if not buses:
            why = "the simulator sends no voltage: name its buses, or waive this"
            self._monitor.inconclusive("no-voltage", why, "voltage", "trip")
        elif not generators:
            self.header.report(untested("no-generator", "trip", "no bus has a generator"))
        self._watch = WaveWatch()
        self._nominal_hz, self._breaker_ns = nominal_hz, round(scenario.breaker_ms * 1e6)
        self._samples: list[_Sample] = []
        self._judged_until_ns: int | None = None
        self._first_event_ns = 0
        self._unsettled = 0
        # The last few samples' times, and whether any had the source's power.
        self._recent_ns: list[int] = []
        self._powered = self._unpowered = False

    def events(self) -> Iterator[Event]:
        return iter(())  # The simulator runs its own loop.

    def add(
        self,
        time_s: float,
        voltages_pu: ArrayLike,
        source_kw: float | None,
        source_kvar: float | None,
        frequency_hz: ArrayLike | None,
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
        self._refuse_wave(self._watch.step(time_s, voltages.tolist()))
        self._samples.append(
            _Sample(time_ns, voltages, source_kw, source_kvar, self._as_pu(time_s, frequency_hz))
        )

    def observe(self, event: Event, load: Load, delay_ns: int | None, switch_ns: int) -> Observation:
        times_ns = [sample.time_ns for sample in self._samples]
        first = bisect_left(times_ns, event.time_ns)
        end = len(times_ns) if event.until_ns is None else bisect_left(times_ns, event.until_ns)
        seen, is_first, settled = Observation(), self._judged_until_ns is None, False
        if is_first:
            self._first_event_ns = event.time_ns
        if end > first:
            switched_ns = event.time_ns + (delay_ns or 0) + self._breaker_ns
            settled = self._take(seen, event, load, self._samples[first:end], switched_ns)
        if not (self._powered or any(not math.isnan(sample.source_kw) for sample in self._samples)):
            self._judge.check_unmetered(event, load)
        self._monitor_samples(event, self._samples[:end])
        early = self._ride_through(self._samples[:first], None, event.time_ns) if is_first else None
        # The sample before the event holds until the first one after it.
        seen.ride = self._ride_through(self._samples[max(first - 1, 0) : end], event.time_ns, event.until_ns)
        if early and early.element:
            early.cause = (
                f"{early.element} at {early.site}, {early.trip_ns / 1e6:,.1f} ms after the first sample, "
                "before any event"
            )
            seen.ride = early
        elif early and seen.ride:
            seen.ride.sag_pu = min(seen.ride.sag_pu, early.sag_pu)
            seen.ride.past_ride_through |= early.past_ride_through
        self._judge.conclude(seen, event, load, settled=settled, final=event.until_ns is None, overdue=True)
        seen.beyond_limits, self._judged_until_ns = self._monitor.beyond_limits(), event.until_ns
        del self._samples[: max(end - 1, 0)]
        return seen

    def close(self, broken: bool) -> None:
        self._monitor.close()
        if self._powered and self._unpowered:
            why = "some iterations' settled samples lack the source's power"
            self._monitor.inconclusive("no-source-power", why, "capacity")
        if self._unsettled:
            text = (
                f"{self._unsettled:,} of the iterations had no settled sample, and were judged on their last"
            )
            self.header.report(warning("unsettled", text))
        if not broken:
            self._refuse_wave(self._watch.finish())

    def _refuse_wave(self, column: int | None) -> None:
        if column is not None:
            self._samples.clear()
            raise InputError(f'the voltage of "{self.buses[column].name}" is an instantaneous wave, not RMS')

    def _as_pu(self, time_s: float, frequency_hz: ArrayLike | None) -> tuple[float, float]:
        if self._samples and (frequency_hz is None) != math.isnan(self._samples[-1].f_pu[0]):
            raise InputError(f"at {time_s:g} s: give frequency_hz with every sample, or with none")
        if frequency_hz is None:
            return math.nan, math.nan
        hz = np.array(frequency_hz, dtype=float, ndmin=1)
        if not (hz.size and ((hz >= 0) & (hz <= 3 * self._nominal_hz)).all()):
            raise InputError(f"at {time_s:g} s: {hz.tolist()} is no frequency in Hz")
        return hz.min() / self._nominal_hz, hz.max() / self._nominal_hz

    def _take(
        self, seen: Observation, event: Event, load: Load, samples: list[_Sample], switched_ns: int
    ) -> bool:
        times_ns, voltages, source_kw, source_kvar, f_pu = map(np.array, zip(*samples, strict=True))
        allowed_kva = np.full(len(samples), event.capacity_kva * (1 + 1e-9))
        readings = BusSamples(voltages, voltages, source_kw, source_kvar, allowed_kva)
        edges_ns = np.append(times_ns, max(event.until_ns or 0, times_ns[-1]))
        frequency = None if math.isnan(f_pu[0, 0]) else f_pu
        settled = self._judge.take(seen, event, load, readings, frequency, edges_ns, switched_ns)
        if not settled:
            self._unsettled += 1
        self._powered |= not np.isnan(source_kw).all()
        self._unpowered |= settled and math.isnan(seen.source_kw)
        return settled

    def _monitor_samples(self, event: Event, samples: list[_Sample]) -> None:
        """The run is taken to last from its first event to its last, at the least."""
        new = samples[1:] if self._recent_ns else samples
        if new:
            new_ns, sites = np.array([sample.time_ns for sample in new]), self._at_sites(new)
            voltages = np.array([sample.voltages_pu for sample in new])
            self._monitor.check_between(new_ns, sites)
            self._monitor.check_limits(new_ns, voltages, voltages, sites.frequency)
        times_ns = self._recent_ns + [sample.time_ns for sample in new]
        if not self._recent_ns and times_ns and self._first_event_ns < times_ns[0]:
            times_ns.insert(0, self._first_event_ns)
        self._recent_ns = times_ns[-_NEIGHBOURS:]
        if event.until_ns is None and times_ns and times_ns[-1] < event.time_ns:
            times_ns.append(event.time_ns)
        if len(times_ns) > 1 and self.buses:
            self._monitor.check_gaps(np.array(times_ns), _usual_steps_ns(np.array(times_ns)))

    def _at_sites(self, samples: list[_Sample]) -> GeneratorSamples:
        voltages = np.array([sample.voltages_pu for sample in samples])[:, self._sites]
        f_pu = None if math.isnan(samples[0].f_pu[0]) else np.array([sample.f_pu for sample in samples])
        return GeneratorSamples(voltages, voltages, f_pu)

    def _ride_through(self, samples: list[_Sample], from_ns: int | None, until_ns: int | None) -> Ride | None:
        """None where the samples cannot show whether a generator would have tripped."""
        if not samples:
            return None
        from_ns = samples[0].time_ns if from_ns is None else from_ns
        until_ns = samples[-1].time_ns if until_ns is None else until_ns
        durations_ns = np.diff(np.maximum([*(sample.time_ns for sample in samples), until_ns], from_ns))
        # An iteration that takes no time has still been checked.
        durations_ns[-1] += not durations_ns.any()
        self._monitor.hold(durations_ns, self._at_sites(samples))
        ride, longest_ns = self._monitor.finish(), self._monitor.longest_step_ns
        steps_ns = np.diff(
            [min(from_ns, samples[0].time_ns), *(sample.time_ns for sample in samples), until_ns]
        )
        if ride is None or ride.element or steps_ns.max() <= longest_ns:
            return ride
        text = f"trip is not checked where samples are over {longest_ns / 1e6:g} ms apart"
        self.header.report(warning("samples-coarse", text))
        return None


def _usual_steps_ns(times_ns: Times) -> Floats:
    """For each step, the median of those around it, since a solver may change its step as it goes."""
    steps_ns = np.pad(np.diff(times_ns), _NEIGHBOURS // 2, mode="reflect")
    usual_ns: Floats = np.median(sliding_window_view(steps_ns, _NEIGHBOURS), axis=1)
    return usual_ns


def as_time_ns(time_s: float, earlier_ns: int | None) -> int:
    if not abs(time_s) < 4e9:
        raise InputError(f"time_s: {time_s} is no time in seconds")
    time_ns = round(time_s * 1e9)
    if earlier_ns is not None and time_ns < earlier_ns:
        raise InputError(f"time_s: {time_s:g} comes after {earlier_ns / 1e9:g}, so time runs backwards")
    return time_ns
