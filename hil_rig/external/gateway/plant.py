"""Another simulator as the plant: PSCAD, or a real-time simulator over UDP.

An iteration lasts from one change of the simulator's capacity to the next.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from bridge.links.link import Band
from dss_models.diagnostics import warning
from hil_rig.arrays import Floats
from hil_rig.compliance import Rules
from hil_rig.curtailment.registry import lookup
from hil_rig.errors import InputError, RunError
from hil_rig.external.gateway.arrangements import Arrangement, SourceOnly, WholePlant
from hil_rig.external.gateway.links import LinkedSimulator, check_fit
from hil_rig.external.gateway.signal_map import SignalMap
from hil_rig.external.gateway.stream import Measuring, NotRms, Stream, sent
from hil_rig.external.monitor import GeneratorSamples, Times
from hil_rig.external.sample_judge import SampleJudge
from hil_rig.judge.plant import Observation, Plant
from hil_rig.record.schema import Bus, Header
from hil_rig.scenario.bidding import Bidding
from hil_rig.scenario.events import Event
from hil_rig.scenario.feeder import open_feeder
from hil_rig.scenario.load import Load, load_of
from hil_rig.scenario.model_breakers import in_model
from hil_rig.scenario.population import Population, populate
from hil_rig.scenario.settings import Scenario
from hil_rig.sim.breakers import breakers_for
from hil_rig.sim.reserve import AutoReserve, Reserve
from hil_rig.sim.site import Site

# Events can come so fast that nothing ever settles. After this long, what there is gets judged.
_LONGEST_UNSETTLED_NS = 1_000_000_000
# For the rounding of a float32, and of a change of units.
_RELATIVE_TOLERANCE, _LEAST_TOLERANCE_KVA = 1e-5, 1e-3


def bidding_of(scenario: Scenario) -> Bidding:
    """A table's customers need no OpenDSS model, unless that is the feeder."""
    if isinstance(scenario.customers, str) and not (scenario.link and scenario.link.arrangement == "source"):
        return populate(scenario.part(Population), (), bundled=False)
    feeder = open_feeder(scenario.feeder)
    return populate(scenario.part(Population), feeder.loads, feeder.bundled, partial(in_model, feeder, ()))


class GatewayPlant(Plant):
    """A simulator behind a link. `load` is what it is being sent, and `sites` are its generators' buses."""

    live = True
    _arrangement: Arrangement

    def __init__(
        self,
        scenario: Scenario,
        simulator: LinkedSimulator,
        bidding: Bidding | None = None,
        rules: Rules | None = None,
        header: Header | None = None,
    ) -> None:
        rules = rules or scenario.rules
        self._iterations, self._longest_clearing_ns = scenario.iterations, rules.longest_clearing_ns
        self._settings = settings = simulator.settings
        self.bidding = bidding or bidding_of(scenario)
        if breaker := next((each for each in self.bidding.customers.breakers if each.der), None):
            raise InputError(
                f'{self.bidding.customers.source}, row {breaker.row}: breaker "{breaker.name}" has '
                f"{breaker.der[0]} behind it, which only our own simulator can switch with it"
            )
        self._signals = signals = SignalMap(settings, self.bidding.customers)
        diagnostics = check_fit(settings, signals)
        whole = bool(scenario.controller or self.bidding.customers.breakers)
        if signals.switches and not whole and lookup(scenario.algorithm).divisible:
            raise InputError(
                f"{scenario.algorithm} serves fractions, and a switch is on or off: send p and q"
            )
        # Whole steps, so that no step is asked for past the end of PSCAD's run.
        self._end_ns = round(simulator.duration_s * 1e9) // signals.step_ns * signals.step_ns
        self._skip_ns = round(settings.skip_s * 1e9)
        self._measuring = Measuring(signals, settings.nominal_hz)
        skip_ns = max(self._skip_ns, self._measuring.warm_up_ns)
        if skip_ns + 2 * signals.step_ns > self._end_ns:
            raise InputError(
                f"a run of {simulator.duration_s:g} s in steps of {settings.step_s:g} s, less a start-up of "
                f"{skip_ns / 1e9:g} s, leaves nothing to judge"
            )

        self.load = load_of(self.bidding.first, np.full(len(self.bidding.customers), scenario.start_on))
        self._arrange(scenario, simulator.name, header)
        self.header.report(*diagnostics)
        self._switchings = breakers_for(self.bidding.customers, self.load.served, scenario.breaker_ms)
        self.sites = self._arrangement.sites
        # The first sample after the breakers' instant was taken before they moved.
        settle_ns = signals.step_ns + round(settings.settle_s * 1e9)
        self.sample_judge = SampleJudge(
            scenario, rules, self.header, self.sites, nominal_hz=settings.nominal_hz, settle_ns=settle_ns,
            frequency_settle_s=settings.frequency_settle_s, uncertainty=self._measuring.uncertainty,
        )  # fmt: skip
        self.monitor, self.band_hz = self.sample_judge.monitor, self.sample_judge.band_hz
        if not signals.voltages:
            why = "the simulator sends no voltage: add one to from_simulator"
            self.monitor.inconclusive("no-voltage", why, "voltage", "trip")
        elif not self.sites:
            self.monitor.inconclusive("no-generator", "no voltage is that of a generator", "trip")
        self._unsettled = 0
        self._is_last = False
        self.stream = Stream(simulator, signals, self._measuring)

    def _arrange(self, scenario: Scenario, simulator_name: str, header: Header | None) -> None:
        fixed_kva = scenario.reserve_kva
        self.header = header or Header(plant=simulator_name, plant_kind="outside")
        self._reserve: Reserve = lambda _: float(fixed_kva)
        if self._settings.arrangement == "source":
            island = Site(scenario, self.bidding)
            self._arrangement = SourceOnly(self._signals, self._measuring.columns, island.model, self.load)
            self.header, self.buses, self.lines = island.header, island.buses, island.model.branch_lines()
            self.header.plant = f"{simulator_name} and OpenDSS"
            self.header.plant_kind, self.header.source_name = "outside-source", simulator_name
        else:
            self._arrangement = whole = WholePlant(self._signals, self._measuring.columns)
            self.buses = [Bus(name) for name in whole.buses]
            if fixed_kva != "auto":
                return
            try:
                island = Site(scenario, self.bidding)
            except InputError as error:
                raise InputError(f"{error}; with no OpenDSS model of the plant, give --reserve KVA") from None
        if fixed_kva == "auto":
            # The capacities are not known ahead, and can fall by the deadband with no new decision.
            auto = AutoReserve(island.model, self.bidding.first, 0.0, math.inf, self.bidding.redrawn)
            deadband_kva = self._settings.deadband_kva
            self._reserve = lambda kva: min(kva, auto(max(kva - deadband_kva, 0.0)) + deadband_kva)

    def events(self) -> Iterator[Event]:
        stream, count = self.stream, 0
        self._start_up()
        while stream.now_ns < self._end_ns and count != self._iterations:
            assert stream.latest is not None
            capacity_kva = stream.latest.item(self._signals.capacity.position) * self._signals.capacity.scale
            if capacity_kva < -self._settings.deadband_kva:
                raise RunError(sent(f"{capacity_kva:g} kVA", self._signals.capacity, stream.now_ns))
            capacity_kva, count = max(capacity_kva, 0.0), count + 1
            self._is_last = count == self._iterations
            bids = self.bidding.next(stream.now_ns / 1e9)
            yield Event(stream.now_ns, capacity_kva, self._reserve(capacity_kva), bids)
            if stream.ending:
                raise stream.ending

    def settle(self, event: Event, load: Load) -> None:
        self._arrangement.foresee(load)

    def observe(self, event: Event, load: Load, delay_ns: int | None, switch_ns: int) -> Observation:
        stream, switchings, seen = self.stream, self._switchings, Observation()
        if delay_ns is not None:
            switchings.add(event.time_ns + delay_ns, load.served)
        switched_ns = max(switchings.last_ns, event.time_ns + switchings.slowest_ns)
        settled_ns = switched_ns + self.sample_judge.settle_ns
        last: GeneratorSamples | None = None
        band = self._band()
        try:
            while not stream.ending and stream.now_ns < self._end_ns:
                landing_ns = switchings.advance(stream.now_ns)
                if self.load.served is not switchings.closed or self.load.bids is not event.bids:
                    self.load = load_of(event.bids, switchings.closed)
                settled = stream.now_ns >= settled_ns
                until_ns = self._end_ns if settled else min(landing_ns or settled_ns, self._end_ns)
                edges_ns, values = self._advance(until_ns, band, settled)
                if stream.now_ns >= self._end_ns:
                    self._end_ns += self.extension_ns(settled)
                last = self._take(seen, event, edges_ns, values, switched_ns) or last
                assert stream.latest is not None
                if not band.low <= stream.latest[band.position] <= band.high:
                    break
        except NotRms as error:
            stream.ending = error
            return Observation()
        except (RunError, KeyboardInterrupt) as error:
            stream.ending = error
        if last and not stream.ending:
            self._conclude(seen, event, load, last, settled_ns)
        self._arrangement.conclude(seen, event.capacity_kva)
        if self._settings.arrangement == "plant" and not self._signals.source:
            self.sample_judge.check_unmetered(event, load)
        seen.ride, seen.beyond_limits = self.monitor.finish(), self.monitor.beyond_limits()
        return seen

    def close(self, broken: bool) -> None:
        self.monitor.close()
        if doubt := self.stream.close(self.header, broken):
            checks = ["voltage", "trip", "limits"]
            if self._measuring.columns.frequency:
                checks.append("frequency")
            for check in checks:
                self.header.inconclusive.pop(check, None)  # This explains any earlier reason.
            self.monitor.inconclusive("samples-unreliable", doubt, *checks)
        if self._unsettled:
            text = f"{self._unsettled:,} of the iterations ended before they had settled"
            self.header.report(warning("unsettled", f"{text}; a wider deadband_kva gives fewer events"))

    def extension_ns(self, settled: bool) -> int:
        """How much longer to run, now that the end is reached. Only a simulator that we step ourselves can."""
        return 0

    def _start_up(self) -> None:
        stream = self.stream
        self._advance(-(2**62), None, settled=False)
        measured_ns = stream.now_ns + self._measuring.warm_up_ns
        if measured_ns > max(stream.now_ns, self._skip_ns):
            text = (
                f"nothing is decided or judged before {measured_ns / 1e9:.3f} s, since measuring the waves takes "
                "that long; a longer skip_s leaves out a start-up"
            )
            self.header.report(warning("meter-warm-up", text))
        while not stream.ending and stream.now_ns < min(max(self._skip_ns, measured_ns), self._end_ns):
            self._advance(min(max(self._skip_ns, measured_ns), self._end_ns), None, settled=False)
        if stream.ending:
            raise stream.ending
        if stream.now_ns >= self._end_ns:
            raise RunError(
                f"the simulator's start-up is over at {stream.now_ns / 1e9:g} s, and so is the run; for a start "
                "from a snapshot, give snapshot_s, and the case's end as --duration-s"
            )
        self.sample_judge.judged_ns = stream.now_ns

    def _advance(self, until_ns: int, band: Band | None, settled: bool) -> tuple[Times, Floats]:
        outputs = self._arrangement.outputs(self.load, self.stream.latest, settled)
        return self.stream.advance(outputs, 0 if self._arrangement.follows else until_ns, band)

    def _band(self) -> Band:
        """Around the capacity just decided on, in the simulator's unit."""
        assert self.stream.latest is not None
        slot = self._signals.capacity
        centre, width = self.stream.latest.item(slot.position), self._settings.deadband_kva / slot.scale
        return Band(slot.position, centre - width, centre + width)

    def _take(
        self, seen: Observation, event: Event, edges_ns: Times, values: Floats, switched_ns: int
    ) -> GeneratorSamples | None:
        capacity, monitor, step_ns = self._signals.capacity, self.monitor, self._signals.step_ns
        if edges_ns[-1] - edges_ns[0] > min(len(values) * step_ns, monitor.longest_step_ns):
            monitor.check_gaps(edges_ns, step_ns)
        # Each sample is held to its own capacity, which within the deadband need not be the event's.
        capacity_kva = np.maximum(values[:, capacity.position] * capacity.scale, 0.0)
        read = self._arrangement.read(values, capacity_kva * (1 + _RELATIVE_TOLERANCE) + _LEAST_TOLERANCE_KVA)
        if not read:
            return None
        sites, readings = read
        monitor.hold(edges_ns[1:] - edges_ns[:-1], sites)
        monitor.check_between(edges_ns[:-1], sites)
        monitor.check_limits(edges_ns[:-1], readings.low, readings.high, sites.frequency)
        self.sample_judge.take(seen, event, self.load, readings, sites.frequency, edges_ns, switched_ns)
        return sites

    def _conclude(
        self, seen: Observation, event: Event, load: Load, last: GeneratorSamples, settled_ns: int
    ) -> None:
        """Neither the end of the run nor a stream of events lets a state escape its verdict."""
        judge, now_ns = self.sample_judge, self.stream.now_ns
        final, settled = now_ns >= self._end_ns or self._is_last, judge.judged_ns == now_ns
        overdue = (
            now_ns - judge.judged_ns >= _LONGEST_UNSETTLED_NS + self._switchings.slowest_ns + judge.settle_ns
        )
        judge.conclude(seen, event, load, settled=settled, final=final, overdue=overdue)
        if final and settled:  # As in every run, the last state lasts the longest clearing time.
            self.monitor.hold(
                np.array([self._longest_clearing_ns]), GeneratorSamples(last.low[-1:], last.high[-1:])
            )
        elif final:
            text = (
                f"the run ended {(settled_ns - now_ns) / 1e6:,.0f} ms before its last event had "
                "settled, so its last sample was judged instead"
            )
            self.header.report(warning("ends-unsettled", text))
        elif not settled:
            self._unsettled += 1
            if overdue:
                judge.judged_ns, judge.judged_load = now_ns, self.load
