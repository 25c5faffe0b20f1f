"""Another simulator as the plant: PSCAD, or a real-time simulator over UDP.

An iteration lasts from one change of the simulator's capacity to the next. A sample holds until the next one,
so each is judged when that one has come.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bridge import BridgeError, SetupError
from bridge.links.link import Band
from hil_rig.arrays import Floats
from hil_rig.curtailment.registry import lookup
from hil_rig.errors import InputError, RunError
from hil_rig.loop.load import Load, load_of
from hil_rig.loop.plant import Observation, Plant
from hil_rig.loop.ride_through import RideThrough, Switchings
from hil_rig.plants.gateway.arrangements import Arrangement, Sites, SourceOnly, WholePlant
from hil_rig.plants.gateway.links import Simulator, check_fit
from hil_rig.plants.gateway.signal_map import SignalMap
from hil_rig.plants.opendss.island import Island
from hil_rig.plants.opendss.reserve import AutoReserve, Reserve
from hil_rig.plants.settling import Readings, Settling, keep_worst
from hil_rig.record.schema import Bus, Header
from hil_rig.scenario.bidding import Bidding
from hil_rig.scenario.events import Event
from hil_rig.scenario.feeder import open_feeder
from hil_rig.scenario.population import Population, populate
from hil_rig.scenario.settings import Scenario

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

    def __init__(self, scenario: Scenario, simulator: Simulator) -> None:
        self._iterations, self._longest_clearing_ns = scenario.iterations, scenario.rules.longest_clearing_ns
        self._settings = settings = simulator.settings
        self.bidding = bidding_of(scenario)
        self._signals = signals = SignalMap(settings, self.bidding.customers)
        warnings = check_fit(settings, signals)
        if signals.switches and not scenario.controller and lookup(scenario.algorithm).divisible:
            raise InputError(
                f"{scenario.algorithm} serves fractions, and a switch is on or off: send p and q"
            )
        # Whole steps, so that no step is asked for past the end of PSCAD's run.
        self._end_ns = round(simulator.duration_s * 1e9) // signals.step_ns * signals.step_ns
        self._skip_ns = round(settings.skip_s * 1e9)
        if self._skip_ns + 2 * signals.step_ns > self._end_ns:
            raise InputError(
                f"a run of {simulator.duration_s:g} s in steps of {settings.step_s:g} s, less a start-up of "
                f"{settings.skip_s:g} s, leaves nothing to judge"
            )

        self._load = load_of(self.bidding.first, np.full(len(self.bidding.customers), scenario.start_on))
        self._arrange(scenario, simulator.name)
        self.header.warnings += warnings
        self._switchings = Switchings(self._load.served, scenario.breaker_ms)
        self._ride = RideThrough(scenario.rules, self._arrangement.sites)
        # The first sample after the breakers' instant was taken before they moved.
        self._settle_ns = signals.step_ns + round(settings.settle_s * 1e9)
        self._used = [slot for slot in signals.inputs if slot.signal.quantity != "unused"]
        self._now_ns = self._judged_ns = self._unsettled = 0
        self._latest: Floats | None = None
        self._is_last = False
        self._settling = Settling(scenario.v_min_pu, scenario.v_max_pu)
        self._gaps = self._longest_gap_ns = 0
        # What cut the run short, kept until the iteration that it fell in is recorded.
        self._ending: BaseException | None = None
        try:
            self._link = simulator.open(signals)
        except BridgeError as error:
            raise (InputError if isinstance(error, SetupError) else RunError)(str(error)) from None

    def _arrange(self, scenario: Scenario, simulator_name: str) -> None:
        fixed_kva = scenario.reserve_kva
        self.header = Header(plant=simulator_name)
        self._reserve: Reserve = lambda _: float(fixed_kva)
        if self._settings.arrangement == "source":
            island = Island(scenario, self.bidding)
            self._arrangement = SourceOnly(self._signals, island.model, self._load)
            self.header, self.buses, self.lines = island.header, island.buses, island.model.branch_lines()
            self.header.plant = f"{simulator_name} and OpenDSS"
        else:
            self._arrangement = WholePlant(self._signals)
            self.buses = [Bus(name) for name in self._arrangement.sites]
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
        while self._latest is None or self._now_ns < self._skip_ns:
            self._advance(self._skip_ns, Band(), settled=False)
            if self._ending:
                raise self._ending
        if self._now_ns >= self._end_ns:
            raise RunError(
                f"the simulator starts at {self._now_ns / 1e9:g} s, as from a snapshot, and the run ends at "
                f"{self._end_ns / 1e9:g} s: give snapshot_s, and the case's end as --duration-s"
            )
        self._judged_ns = self._now_ns
        count = 0
        while self._now_ns < self._end_ns and count != self._iterations:
            capacity_kva = self._capacity_kva()
            if capacity_kva < -self._settings.deadband_kva:
                raise RunError(self._sent(f"{capacity_kva:g} kVA", self._signals.capacity, self._now_ns))
            capacity_kva, count = max(capacity_kva, 0.0), count + 1
            self._is_last = count == self._iterations
            bids = self.bidding.next(self._now_ns / 1e9)
            yield Event(self._now_ns, capacity_kva, self._reserve(capacity_kva), bids)
            if self._ending:
                raise self._ending

    def settle(self, event: Event, load: Load) -> None:
        self._arrangement.foresee(load)

    def observe(self, event: Event, load: Load, delay_ns: int | None, switch_ns: int) -> Observation:
        switchings, seen = self._switchings, Observation()
        if delay_ns is not None:
            switchings.add(event.time_ns + delay_ns, load.served)
        settled_ns = max(switchings.last_ns, event.time_ns + switchings.breaker_ns) + self._settle_ns
        last: tuple[Sites, Readings] | None = None
        band = self._band()
        try:
            while not self._ending and self._now_ns < self._end_ns:
                landing_ns = switchings.advance(self._now_ns)
                if self._load.served is not switchings.closed or self._load.bids is not event.bids:
                    self._load = load_of(event.bids, switchings.closed)
                settled = self._now_ns >= settled_ns
                until_ns = self._end_ns if settled else min(landing_ns or settled_ns, self._end_ns)
                edges_ns, values = self._advance(until_ns, band, settled)
                if read := self._arrangement.read(values, self._allowed_kva(values)):
                    last = sites, readings = read
                    self._hold(edges_ns[1:] - edges_ns[:-1], sites)
                    if self._settling.take(seen, event, readings, edges_ns, settled_ns):
                        self._judged_ns = self._now_ns
                assert self._latest is not None
                if not band.low <= self._latest[band.position] <= band.high:
                    break
        except (RunError, KeyboardInterrupt) as error:
            self._ending = error
        if last and not self._ending:
            self._conclude(seen, event, last[0], last[1].only(slice(-1, None)), settled_ns)
        self._arrangement.conclude(seen, event.capacity_kva)
        seen.ride = self._ride.finish()
        return seen

    def close(self, broken: bool) -> None:
        header = self.header
        header.counters.update({f"{kind}_frames": count for kind, count in self._link.discarded().items()})
        if self._gaps:
            header.warnings.append(
                f"frames were lost, or came less often than step_s: {self._gaps:,} gaps, "
                f"the longest of {self._longest_gap_ns / 1e6:,.1f} ms"
            )
        if self._unsettled:
            header.warnings.append(
                f"{self._unsettled:,} of the iterations ended before they had settled; "
                "a wider deadband_kva gives fewer events"
            )
        try:
            if not broken and (doubt := self._link.doubt()):
                header.inconclusive.setdefault("trip", doubt)
        finally:
            self._link.close(finished=not broken)

    def _advance(self, until_ns: int, band: Band, settled: bool) -> tuple[NDArray[np.int64], Floats]:
        """Step the simulator. Returns the samples whose time is now over, and the instants between them."""
        outputs = self._arrangement.outputs(self._load, self._latest, settled)
        try:
            times_ns, values = self._link.advance(outputs, 0 if self._arrangement.follows else until_ns, band)
        except BridgeError as error:
            raise RunError(str(error)) from None
        if not np.isfinite(values).all():
            rows, columns = np.nonzero(~np.isfinite(values[:, [slot.position for slot in self._used]]))
            if len(rows):
                row, slot = rows[0], self._used[columns[0]]
                value = str(values[row, slot.position]).replace("nan", "NaN")
                self._ending = RunError(self._sent(value, slot, int(times_ns[row])))
                times_ns, values = times_ns[: row + 1], values[: row + 1]
        before_ns, before = (
            (int(times_ns[0]), values[0]) if self._latest is None else (self._now_ns, self._latest)
        )
        self._now_ns, self._latest = int(times_ns[-1]), values[-1]
        edges_ns, held = np.concatenate(([before_ns], times_ns)), np.concatenate((before[None], values[:-1]))
        if self._now_ns - before_ns > (len(values) + 0.5) * self._signals.step_ns:
            held = self._across_gaps(np.diff(edges_ns), held, values)
        return edges_ns, held

    def _across_gaps(self, durations_ns: NDArray[np.int64], held: Floats, following: Floats) -> Floats:
        """Where frames were lost, a sag may have begun with the first of them: take the worse voltage."""
        gaps, held = durations_ns > 1.5 * self._signals.step_ns, held.copy()
        self._gaps += int(gaps.sum())
        self._longest_gap_ns = max(self._longest_gap_ns, int(durations_ns.max()))
        for slot in self._signals.voltages:
            before, after = held[:, slot.position], following[:, slot.position]
            worse = gaps & (abs(after * slot.scale - 1) > abs(before * slot.scale - 1))
            before[worse] = after[worse]
        return held

    def _capacity_kva(self) -> float:
        assert self._latest is not None
        return self._latest.item(self._signals.capacity.position) * self._signals.capacity.scale

    def _band(self) -> Band:
        """Around the capacity just decided on, in the simulator's unit."""
        assert self._latest is not None
        slot = self._signals.capacity
        centre, width = self._latest.item(slot.position), self._settings.deadband_kva / slot.scale
        return Band(slot.position, centre - width, centre + width)

    def _hold(self, durations_ns: NDArray[np.int64], sites: Sites) -> None:
        """One duration is that of the last sample."""
        if not self._arrangement.sites:
            return
        if len(durations_ns) == 1:
            self._ride.hold(durations_ns.item(), sites.low[-1].tolist(), sites.high[-1].tolist())
        else:
            self._ride.hold_samples(durations_ns, *sites)

    def _allowed_kva(self, values: Floats) -> Floats:
        """Each sample is held to its own capacity, which within the deadband need not be the event's."""
        capacity = self._signals.capacity
        capacity_kva: Floats = np.maximum(values[:, capacity.position] * capacity.scale, 0.0)
        return capacity_kva * (1 + _RELATIVE_TOLERANCE) + _LEAST_TOLERANCE_KVA

    def _conclude(
        self, seen: Observation, event: Event, sites: Sites, last: Readings, settled_ns: int
    ) -> None:
        """Neither the end of the run nor a stream of events lets a state escape its verdict."""
        final = self._now_ns >= self._end_ns or self._is_last
        if self._judged_ns == self._now_ns:
            if final:  # As in every run, the last state lasts the longest clearing time.
                self._hold(np.array([self._longest_clearing_ns]), sites)
        elif final:
            keep_worst(seen, event, last)
            self.header.warnings.append(
                f"the run ended {(settled_ns - self._now_ns) / 1e6:,.0f} ms before its last event had "
                "settled, so its last sample was judged instead"
            )
        else:
            self._unsettled += 1
            patience_ns = _LONGEST_UNSETTLED_NS + self._switchings.breaker_ns + self._settle_ns
            if self._now_ns - self._judged_ns >= patience_ns:
                keep_worst(seen, event, last)
                self._judged_ns = self._now_ns

    @staticmethod
    def _sent(value: str, signal: object, time_ns: int) -> str:
        return f"at {time_ns / 1e9:g} s the simulator sent {value} as {signal}"
