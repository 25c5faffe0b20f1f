"""The judge of another simulator's samples: which of them count as settled, and the worst of those."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hil_rig.arrays import Flags, Floats
from hil_rig.compliance import Rules
from hil_rig.external.monitor import EXACT, MeasurementUncertainty, SampleMonitor, Times
from hil_rig.judge.plant import Observation
from hil_rig.record.schema import Header
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load
from hil_rig.scenario.settings import Scenario

# A frequency that has come this much nearer to its band within this time is still on its way.
_RECOVERY_HZ, _RECOVERY_NS = 0.02, 1_000_000_000
# A change of load that is too small to need seeing.
_SLIGHT = 0.02


class BusSamples(NamedTuple):
    """A row a sample. Voltages are in pu, a column a bus; the source's power is NaN if unknown."""

    low: Floats
    high: Floats
    source_kw: Floats
    source_kvar: Floats
    allowed_kva: Floats

    def only(self, rows: Flags | slice) -> "BusSamples":
        return BusSamples(*(column[rows] for column in self))

    def worst(self, event: Event) -> Observation:
        """Each bus's extremes, and the source's power where it was farthest over what is allowed."""
        at = np.fmax(np.hypot(self.source_kw, self.source_kvar) - self.allowed_kva, -np.inf).argmax()
        seen = Observation(
            source_kw=self.source_kw.item(at),
            source_kvar=self.source_kvar.item(at),
            tolerance_kva=self.allowed_kva.item(at) - event.capacity_kva,
        )
        if self.low.size:
            low, high = self.low.min(axis=0), self.high.max(axis=0)
            seen.keep_voltages(low, high, float(low.min()), float(high.max()))
        return seen


class _Excursion:
    """Each event starts the settling time anew, so a stream of them would excuse any overload. A sample
    therefore also counts once the plant has been outside its limits, across events, for that long."""

    def __init__(self) -> None:
        self.lasted_ns = 0

    def counting(self, outside: Flags, edges_ns: Times, event_ns: int, settled_ns: int) -> Flags:
        ends_ns = edges_ns[1:] - edges_ns[0]
        lasted_ns = ends_ns - np.maximum.accumulate(np.where(outside, -self.lasted_ns, ends_ns))
        self.lasted_ns = 0 if edges_ns[-2] >= settled_ns else int(lasted_ns[-1])
        overdue = outside & (lasted_ns - np.diff(edges_ns) > settled_ns - event_ns)
        counts: Flags = overdue | (edges_ns[:-1] >= settled_ns)
        return counts


class SampleJudge:
    """Finds the worst settled state of each iteration, and reports what the samples leave open.

    Whoever has the samples gives them to `take`, and those at the generators to the `monitor` too.
    """

    def __init__(
        self,
        scenario: Scenario,
        rules: Rules,
        header: Header,
        sites: Sequence[str],
        *,
        nominal_hz: float,
        settle_ns: int,
        frequency_settle_s: float,
        uncertainty: MeasurementUncertainty = EXACT,
    ) -> None:
        header.report(*scenario.check_frequencies(nominal_hz))
        self.monitor = SampleMonitor(rules, sites, header, nominal_hz, uncertainty, scenario.limits)
        self.band_hz, self.settle_ns = rules.band_hz(nominal_hz), settle_ns
        self._v_min_pu, self._v_max_pu = scenario.v_min_pu, scenario.v_max_pu
        self._excursion = _Excursion()
        self._frequency = _FrequencySettling(self.band_hz, nominal_hz, frequency_settle_s)
        # When a state was last judged, and its load.
        self.judged_ns = 0
        self.judged_load: Load | None = None
        # The iteration's latest samples.
        self._latest: tuple[BusSamples, Floats | None] | None = None

    def take(
        self,
        seen: Observation,
        event: Event,
        load: Load,
        readings: BusSamples,
        f_pu: Floats | None,
        edges_ns: Times,
        switched_ns: int,
    ) -> bool:
        """Judge the samples that count, each lasting from one edge to the next. True if any was settled."""
        self._latest, settled_ns = (readings, f_pu), switched_ns + self.settle_ns
        if edges_ns[0] >= settled_ns:
            self._excursion.lasted_ns = 0
        else:
            outside = np.hypot(readings.source_kw, readings.source_kvar) > readings.allowed_kva
            outside |= ((readings.low < self._v_min_pu) | (readings.high > self._v_max_pu)).any(axis=1)
            readings = readings.only(self._excursion.counting(outside, edges_ns, event.time_ns, settled_ns))
        if len(readings.low):
            seen.keep_worst(readings.worst(event))
        if f_pu is not None:
            self._frequency.take(seen, event, f_pu, edges_ns, switched_ns)
        if settled := bool(edges_ns[-2] >= settled_ns):
            self.judged_ns, self.judged_load = int(edges_ns[-1]), load
        return settled

    def conclude(
        self, seen: Observation, event: Event, load: Load, *, settled: bool, final: bool, overdue: bool
    ) -> None:
        """End an iteration. If it has not `settled`, its last sample stands in when it is `final` or `overdue`."""
        if self._latest:
            (readings, f_pu), self._latest = self._latest, None
            if f_pu is not None:
                self._frequency.conclude(seen, f_pu, final)
            if not settled and (final or overdue):
                seen.keep_worst(readings.only(slice(-1, None)).worst(event))
        if not final:
            return
        if element := self.monitor.running():
            why = f"the run ends with the timer of {element} running: let it run longer"
            self.monitor.inconclusive("ends-timing", why, "trip", "limits")
        judged = self.judged_load
        if not settled and (
            judged is None
            or judged.total_kva > event.capacity_kva
            or abs(load.total_kva - judged.total_kva) > _SLIGHT * judged.total_kva
        ):
            why = "the run ends before its last event has settled: let it run longer"
            self.monitor.inconclusive("ends-unsettled", why, "voltage", "limits")

    def check_unmetered(self, event: Event, load: Load) -> None:
        """With no source power, `capacity` is untested. But a load over it could fit only on unseen generation."""
        if event.capacity_kva < load.total_kva * (1 - 1e-9) or event.capacity_kw < load.total_kw * (1 - 1e-9):
            self.monitor.inconclusive(
                "no-source-power",
                f"at {event.time_ns / 1e9:g} s the customers served ask for more than the capacity, and the "
                "simulator sends no source power to show that it fits",
                "capacity",
            )


class _FrequencySettling:
    """A governor takes seconds, so frequency has a settling time of its own. It comes as in `GeneratorSamples`."""

    def __init__(self, band_hz: tuple[float, float], nominal_hz: float, settle_s: float) -> None:
        self._band_hz, self._nominal_hz, self._settle_ns = band_hz, nominal_hz, round(settle_s * 1e9)
        self._excursion = _Excursion()
        # The latest samples' times, and how far each was outside the band.
        self._past_ns, self._past_hz = np.empty(0, np.int64), np.empty(0)

    def take(self, seen: Observation, event: Event, f_pu: Floats, edges_ns: Times, switched_ns: int) -> None:
        hz, times_ns = self._as_hz(f_pu), edges_ns[:-1]
        excess_hz = self._excess_hz(hz)
        counts = self._excursion.counting(
            excess_hz > 0, edges_ns, event.time_ns, switched_ns + self._settle_ns
        )
        recent = slice(max(int(np.searchsorted(self._past_ns, times_ns[0] - _RECOVERY_NS)) - 1, 0), None)
        self._past_ns = np.append(self._past_ns[recent], times_ns)
        self._past_hz = np.append(self._past_hz[recent], excess_hz)
        gain_hz = np.interp(times_ns - _RECOVERY_NS, self._past_ns, self._past_hz) - excess_hz
        self._keep(seen, hz[counts & ((excess_hz <= 0) | (gain_hz < _RECOVERY_HZ))])

    def conclude(self, seen: Observation, f_pu: Floats, final: bool) -> None:
        """An iteration's last sample counts if it is back in the band, or the run ends with it."""
        hz = self._as_hz(f_pu[-1:])
        if final or self._excess_hz(hz)[0] <= 0:
            self._keep(seen, hz)

    def _as_hz(self, f_pu: Floats) -> Floats:
        return (f_pu * self._nominal_hz).round(4)

    def _excess_hz(self, hz: Floats) -> Floats:
        return np.maximum(self._band_hz[0] - hz[:, 0], hz[:, 1] - self._band_hz[1])

    @staticmethod
    def _keep(seen: Observation, hz: Floats) -> None:
        if len(hz):
            seen.keep_worst(Observation(frequency_hz=(float(hz.min()), float(hz.max()))))
