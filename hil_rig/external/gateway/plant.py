"""Another simulator as the plant: PSCAD, or a real-time simulator over UDP.

An iteration lasts from one change of the simulator's capacity to the next.
"""

import math
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from bridge.links.link import Band
from hil_rig.arrays import Floats
from hil_rig.compliance import Rules
from hil_rig.curtailment.registry import lookup
from hil_rig.errors import InputError, RunError
from hil_rig.external.gateway.arrangements import Arrangement, SourceOnly, WholePlant
from hil_rig.external.gateway.links import Simulator, check_fit
from hil_rig.external.gateway.measuring import Measuring
from hil_rig.external.gateway.signal_map import SignalMap
from hil_rig.external.gateway.stream import NotRms, Stream, sent
from hil_rig.external.monitor import Sites, Times, Witness
from hil_rig.external.settling import FrequencySettling, Readings, Settling, keep_worst
from hil_rig.judge.plant import Observation, Plant
from hil_rig.record.schema import Bus, Header
from hil_rig.scenario.bidding import Bidding
from hil_rig.scenario.events import Event
from hil_rig.scenario.feeder import open_feeder
from hil_rig.scenario.load import Load, load_of
from hil_rig.scenario.population import Population, populate
from hil_rig.scenario.settings import Scenario
from hil_rig.sim.reserve import AutoReserve, Reserve
from hil_rig.sim.simulator import Switchings
from hil_rig.sim.site import Island

# Events can come so fast that nothing ever settles. After this long, what there is gets judged.
_LONGEST_UNSETTLED_NS = 1_000_000_000
# For the rounding of a float32, and of a change of units.
_RELATIVE_TOLERANCE, _LEAST_TOLERANCE_KVA = 1e-5, 1e-3


def bidding_of(scenario: Scenario) -> Bidding:
    """A table's customers need no OpenDSS model."""
    if isinstance(scenario.customers, str):
        return populate(scenario.part(Population), (), bundled=False)
    feeder = open_feeder(scenario.feeder)
    return populate(scenario.part(Population), feeder.loads, feeder.bundled)


class GatewayPlant(Plant):
    live = True
    _arrangement: Arrangement

    def __init__(
        self,
        scenario: Scenario,
        simulator: Simulator,
        bidding: Bidding | None = None,
        rules: Rules | None = None,
    ) -> None:
        rules = rules or scenario.rules
        self._iterations, self._longest_clearing_ns = scenario.iterations, rules.longest_clearing_ns
        self._settings = settings = simulator.settings
        self.bidding = bidding or bidding_of(scenario)
        self._signals = signals = SignalMap(settings, self.bidding.customers)
        warnings = check_fit(settings, signals)
        if signals.switches and not scenario.controller and lookup(scenario.algorithm).divisible:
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

        self._load = load_of(self.bidding.first, np.full(len(self.bidding.customers), scenario.start_on))
        self._arrange(scenario, simulator.name)
        self.header.warnings += warnings
        self._switchings = Switchings(self._load.served, scenario.breaker_ms)
        self._witness = Witness(
            rules, self._arrangement.sites, self.header, settings.nominal_hz, self._measuring.blur
        )
        if signals.voltages and not self._arrangement.sites:
            self._witness.doubt("no voltage is that of a generator", "trip")
        elif not signals.voltages:
            self._witness.doubt(
                "the simulator sends no voltage: add one to from_simulator", "voltage", "trip"
            )
        # The first sample after the breakers' instant was taken before they moved.
        self._settle_ns = signals.step_ns + round(settings.settle_s * 1e9)
        self._settling = Settling(scenario.v_min_pu, scenario.v_max_pu)
        self.band_hz = rules.band_hz(settings.nominal_hz)
        self._frequency = FrequencySettling(self.band_hz, settings.nominal_hz, settings.frequency_settle_s)
        # When the plant was last judged as settled, and with what load.
        self._judged_ns = self._unsettled = 0
        self._judged_load: Load | None = None
        self._is_last = False
        self._stream = Stream(simulator, signals, self._measuring)

    def _arrange(self, scenario: Scenario, simulator_name: str) -> None:
        fixed_kva = scenario.reserve_kva
        self.header = Header(plant=simulator_name, plant_kind="outside")
        self._reserve: Reserve = lambda _: float(fixed_kva)
        if self._settings.arrangement == "source":
            island = Island(scenario, self.bidding)
            self._arrangement = SourceOnly(self._signals, self._measuring.columns, island.model, self._load)
            self.header, self.buses, self.lines = island.header, island.buses, island.model.branch_lines()
            self.header.plant = f"{simulator_name} and OpenDSS"
            self.header.plant_kind, self.header.source_name = "outside-source", simulator_name
        else:
            self._arrangement = whole = WholePlant(self._signals, self._measuring.columns)
            self.buses = [Bus(name) for name in whole.buses]
            if fixed_kva != "auto":
                return
            try:
                island = Island(scenario, self.bidding)
            except InputError as error:
                raise InputError(f"{error}; with no OpenDSS model of the plant, give --reserve KVA") from None
        if fixed_kva == "auto":
            # The capacities are not known ahead, and can fall by the deadband with no new decision.
            auto = AutoReserve(island.model, self.bidding.first, 0.0, math.inf, self.bidding.redrawn)
            deadband_kva = self._settings.deadband_kva
            self._reserve = lambda kva: min(kva, auto(max(kva - deadband_kva, 0.0)) + deadband_kva)

    def events(self) -> Iterator[Event]:
        stream, count = self._stream, 0
        self._start_up()
        while stream.now_ns < self._end_ns and count != self._iterations:
            assert stream.latest is not None
            capacity_kva = stream.latest.item(self._signals.capacity.position) * self._signals.capacity.scale
            if capacity_kva < -self._settings.deadband_kva:
                raise RunError(sent(f"{capacity_kva:g} kVA", self._signals.capacity, stream.now_ns))
            capacity_kva, count = max(capacity_kva, 0.0), count + 1
            self._is_last = count == self._iterations
            bids = self.bidding.next(stream.now_ns / 1e9)
            yield self._offer(Event(stream.now_ns, capacity_kva, 0.0, bids))
            if stream.ending:
                raise stream.ending

    def settle(self, event: Event, load: Load) -> None:
        self._arrangement.foresee(load)

    def observe(self, event: Event, load: Load, delay_ns: int | None, switch_ns: int) -> Observation:
        stream, switchings, seen = self._stream, self._switchings, Observation()
        if delay_ns is not None:
            switchings.add(event.time_ns + delay_ns, load.served)
        switched_ns = max(switchings.last_ns, event.time_ns + switchings.breaker_ns)
        settled_ns = switched_ns + self._settle_ns
        last: tuple[Sites, Readings] | None = None
        band = self._band()
        try:
            while not stream.ending and stream.now_ns < self._end_ns:
                landing_ns = switchings.advance(stream.now_ns)
                if self._load.served is not switchings.closed or self._load.bids is not event.bids:
                    self._load = load_of(event.bids, switchings.closed)
                settled = stream.now_ns >= settled_ns
                until_ns = self._end_ns if settled else min(landing_ns or settled_ns, self._end_ns)
                edges_ns, values = self._advance(until_ns, band, settled)
                last = self._judge(seen, event, edges_ns, values, switched_ns) or last
                assert stream.latest is not None
                if not band.low <= stream.latest[band.position] <= band.high:
                    break
        except NotRms as error:
            stream.ending = error
            return Observation()
        except (RunError, KeyboardInterrupt) as error:
            stream.ending = error
        if last and not stream.ending:
            self._conclude(seen, event, load, *last, settled_ns)
        self._arrangement.conclude(seen, event.capacity_kva)
        if self._settings.arrangement == "plant" and not self._signals.source:
            self._witness.unmetered(event, load)
        seen.ride = self._witness.finish()
        return seen

    def close(self, broken: bool) -> None:
        self._stream.close(self.header, broken)
        if self._unsettled:
            self.header.warnings.append(
                f"{self._unsettled:,} of the iterations ended before they had settled; "
                "a wider deadband_kva gives fewer events"
            )

    def _offer(self, event: Event) -> Event:
        return replace(event, reserve_kva=self._reserve(event.capacity_kva))

    def _start_up(self) -> None:
        stream = self._stream
        self._advance(-(2**62), None, settled=False)
        measured_ns = stream.now_ns + self._measuring.warm_up_ns
        if measured_ns > max(stream.now_ns, self._skip_ns):
            self.header.warnings.append(
                f"nothing is decided or judged before {measured_ns / 1e9:.3f} s, since measuring the waves takes "
                "that long; a longer skip_s leaves out a start-up"
            )
        while not stream.ending and stream.now_ns < min(max(self._skip_ns, measured_ns), self._end_ns):
            self._advance(min(max(self._skip_ns, measured_ns), self._end_ns), None, settled=False)
        if stream.ending:
            raise stream.ending
        if stream.now_ns >= self._end_ns:
            raise RunError(
                f"the simulator's start-up is over at {stream.now_ns / 1e9:g} s, and so is the run; for a start "
                "from a snapshot, give snapshot_s, and the case's end as --duration-s"
            )
        self._judged_ns = stream.now_ns

    def _advance(self, until_ns: int, band: Band | None, settled: bool) -> tuple[Times, Floats]:
        outputs = self._arrangement.outputs(self._load, self._stream.latest, settled)
        return self._stream.advance(outputs, 0 if self._arrangement.follows else until_ns, band)

    def _band(self) -> Band:
        """Around the capacity just decided on, in the simulator's unit."""
        assert self._stream.latest is not None
        slot = self._signals.capacity
        centre, width = self._stream.latest.item(slot.position), self._settings.deadband_kva / slot.scale
        return Band(slot.position, centre - width, centre + width)

    def _judge(
        self, seen: Observation, event: Event, edges_ns: Times, values: Floats, switched_ns: int
    ) -> tuple[Sites, Readings] | None:
        capacity, witness, step_ns = self._signals.capacity, self._witness, self._signals.step_ns
        if edges_ns[-1] - edges_ns[0] > min(len(values) * step_ns, witness.longest_step_ns):
            witness.space(edges_ns, step_ns)
        # Each sample is held to its own capacity, which within the deadband need not be the event's.
        capacity_kva = np.maximum(values[:, capacity.position] * capacity.scale, 0.0)
        read = self._arrangement.read(values, capacity_kva * (1 + _RELATIVE_TOLERANCE) + _LEAST_TOLERANCE_KVA)
        if read:
            sites, readings = read
            witness.hold(edges_ns[1:] - edges_ns[:-1], sites)
            witness.see(edges_ns[:-1], sites)
            if self._settling.take(seen, event, readings, edges_ns, switched_ns + self._settle_ns):
                self._judged_ns, self._judged_load = self._stream.now_ns, self._load
            if sites.frequency is not None:
                self._frequency.take(seen, event, sites.frequency, edges_ns, switched_ns)
        return read

    def _conclude(
        self, seen: Observation, event: Event, load: Load, sites: Sites, readings: Readings, settled_ns: int
    ) -> None:
        """Neither the end of the run nor a stream of events lets a state escape its verdict."""
        now_ns, sites, last = self._stream.now_ns, sites.only(slice(-1, None)), readings.only(slice(-1, None))
        final, settled = now_ns >= self._end_ns or self._is_last, self._judged_ns == now_ns
        if sites.frequency is not None:
            self._frequency.conclude(seen, sites.frequency, final)
        if final:
            self._witness.end(not settled, self._judged_load, load, event.capacity_kva)
        if settled:
            if final:  # As in every run, the last state lasts the longest clearing time.
                self._witness.hold(np.array([self._longest_clearing_ns]), sites._replace(frequency=None))
        elif final:
            keep_worst(seen, event, last)
            self.header.warnings.append(
                f"the run ended {(settled_ns - now_ns) / 1e6:,.0f} ms before its last event had "
                "settled, so its last sample was judged instead"
            )
        else:
            self._unsettled += 1
            patience_ns = _LONGEST_UNSETTLED_NS + self._switchings.breaker_ns + self._settle_ns
            if now_ns - self._judged_ns >= patience_ns:
                keep_worst(seen, event, last)
                self._judged_ns, self._judged_load = now_ns, self._load
