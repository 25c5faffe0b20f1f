"""Our simulator as the plant of a request-and-reply run, with real switches and a meter if there are any."""

import math
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cached_property
from time import perf_counter_ns
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from bridge import BidSet
from bridge.messages import MAX_TABLES
from dss_models import State
from dss_models.diagnostics import inconclusive, note, untested
from dss_models.elements.der import DerOutput
from dss_models.topology.islands import ModelUnit
from hil_rig.arrays import Served
from hil_rig.judge.plant import Observation, Plant
from hil_rig.judge.priorities import Tiers
from hil_rig.judge.ride_through import Ride
from hil_rig.protection.battery import Battery
from hil_rig.scenario.breakers import net_of
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load, load_of
from hil_rig.sim.disturbances import Timetable
from hil_rig.sim.energy import EnergyMeter
from hil_rig.sim.island import Island, SettledStates, Unsolved
from hil_rig.sim.returning_der import ReturningDer
from hil_rig.sim.review import Review
from hil_rig.sim.shape_steps import SLOW_NS
from hil_rig.sim.simulator import IslandSimulator

# As a multiple of the load: where a ladder of tables ends, and what a network must have room for to carry it.
_AMPLE, _ROOM = 1.4, 1.025
_NOISE_PU = 1e-4


class TriedLoad(NamedTuple):
    """Where the island would settle with a load. `share` is how much of its rating the hardest worked source gives."""

    share: float
    seen: Observation


class IslandPlant(Plant):
    """What both of our plants do. Unless it is `scripted`, a subclass supplies the events."""

    def __init__(self, island: Island, scripted: bool = True, hardware: bool = True) -> None:
        self.site = site = island.site
        self._scenario = scenario = site.scenario
        self.simulator, self.timetable = IslandSimulator(island), Timetable(site)
        self.at_start = self.simulator.save()
        self.bidding, self.header, self.buses = site.bidding, site.header, island.buses
        self._model, self.lines = site.model, site.model.branch_lines()
        self._metered = bool(scenario.modbus and scenario.modbus.capacity)
        # The meter's latest reading, and when that read began.
        self._reading = -math.inf, 0
        self._drawn_kwh: defaultdict[str, float] = defaultdict(float)
        # Whether the load has been on yet. Until then, the latest capacity, and whether anyone was to be on.
        self._loaded, self._decided = scenario.start_on or bool(scenario.scan), (0.0, False)
        # Whether the controller is asked again between events.
        self._follows_up = True
        # One that scans has its meters for that.
        self._review = Review(self) if scenario.load_shapes and not scenario.scan else None
        self._metered_kwh = math.nan
        self._switchgear = None
        self._netted: tuple[BidSet, list[float]] | None = None
        # The network as of the latest event.
        self._feeding = island.feeding
        self._returning = None
        if site.switching and site.model.der:
            self._returning = ReturningDer(site.model, site.switching.events.outage(island.feeding))
        if (cut_off := site.switching.cut_off(island.feeding)) is not None:
            self.supplied_at_start = ~cut_off
        if scripted:
            self.header.planned_iterations = (
                sum(1 for _ in self.timetable) if scenario.event else site.schedule.count
            )
            if unplayed := site.schedule.unplayed:
                why = (
                    f"iterations or duration_s leave {unplayed:,} of the capacity profile's rows unplayed; "
                    "leave them out, or shorten the profile"
                )
                self.header.report(inconclusive("profile-unplayed", "trip", why))
        if scenario.modbus and hardware:
            from hil_rig.devices.modbus import Switchgear  # It loads pymodbus.

            self._switchgear = Switchgear(scenario.modbus, self.bidding.customers.ids, scenario.deadline_ms)
            self.live = True

    @abstractmethod
    def begin_offers(self) -> None:
        """Once the controller is known."""

    @abstractmethod
    def with_reserve(self, event: Event) -> Event:
        """The event as the controller is told it."""

    @abstractmethod
    def announce(self, event: Event) -> Event:
        """One of the timetable's events, which has not come yet, with what the island will then have."""

    def _announce_feeding(self, event: Event, running: Iterable[int] | None = None) -> None:
        """Have trials meet the network as this event will leave it, with these sources running."""
        switching, self._feeding = self.site.switching, self.simulator.island.feeding
        if switching.events.names:
            if self.timetable.at(event.time_ns, event.capacity_kva):
                self._feeding = switching.after(
                    self._feeding, self.timetable.switchings(event.time_ns), running
                )
            self._model.switched = switching.events.for_vsource(self._feeding)

    def follow_up(self, event: Event) -> Event | None:
        """What the island has done by itself since this event, as a new one for the controller."""
        island, now_ns = self.simulator.island, self.simulator.now_ns
        if not island.has_news() or (event.until_ns is not None and now_ns >= event.until_ns):
            return None
        return self.announce(replace(self.brought_up_to(event, now_ns), story=", ".join(island.reviews)))

    def brought_up_to(self, event: Event, now_ns: int) -> Event:
        """A follow-up of this event with nothing to tell, but for the bids and the ratings of that time."""
        bids = self.bidding.next(now_ns / 1e9) if self.bidding.shapes else event.bids
        return Event(now_ns, event.capacity_kva, 0.0, bids, event.until_ns, follow_up=True)

    def conditions(self, event: Event) -> Hashable:
        """Where the shapes, the DER and the network stand at this event."""
        shapes = self.bidding.shapes
        return shapes and shapes.place(event.time_ns / 1e9), self._least_der(event), self._feeding

    def conditions_by_clock(self, event: Event) -> Hashable:
        """In a day's run, what sets an event's bids and reserves apart from those of another with the same units."""
        if not (shapes := self.bidding.shapes):
            return None
        time_s, next_step = event.time_ns / 1e9, self.simulator.island.der.next_step(event.time_ns)
        return shapes.place(time_s), self.bidding.utilities_at(time_s), next_step, event.story

    def trial(self, event: Event, load: Load) -> State:
        """The power flow of this load at that event, on the model's own source."""
        opened = self.site.switching.opened(load.served)
        return self._model.trial(load.p_kw, load.q_kvar, supply=self._least_der(event), opened=opened)

    def run_up(self, what_if: bool = False, first_ns: int | None = None) -> None:
        """Take the DER and the batteries from the start to the first event.

        If anything comes of that, a scenario with `[[event]]` tables gets an iteration at its start instead.
        """
        simulator, island = self.simulator, self.simulator.island
        if first_ns is None:
            first_ns = next(iter(self.timetable))[0]
        if not (first_ns and (island.der or any(isinstance(relay, Battery) for relay in island.relays))):
            return

        def orders() -> object:
            """What the DER are asked for, whatever their batteries hold."""
            output = island.der.output(island.der_state, simulator.now_ns)
            return [setting and {**dict(setting), "kwhstored": None} for setting in output]

        def eventful() -> bool:
            return island.has_news() or orders() != at_first

        at_first = orders()

        may_ask = bool(self._scenario.source) and not what_if
        if not self._scenario.dynamic:  # Before the first event, the source has what the load needs.
            island.set_capacity(math.inf)
        try:
            simulator.advance_alone(first_ns, eventful if may_ask else bool)
            trouble = "" if not simulator.ride.tripped else f"a generator trips ({simulator.ride.element})"
        except Unsolved as error:
            trouble = str(error)
        if may_ask and (trouble or eventful()):
            self.site.starts_at_zero = True
            self.header.planned_iterations = sum(1 for _ in self.timetable)
        else:
            self.at_start = simulator.save()
            if trouble:
                self.header.report(
                    inconclusive("abnormal-start", "trip", f"before the first event, {trouble}")
                )
        simulator.restore(self.at_start)
        island.clear_news()

    @cached_property
    def _end_of_shapes_ns(self) -> int:
        if self._scenario.duration_s:
            return round(self._scenario.duration_s * 1e9)
        return max(time_ns for time_ns, _, _ in self.timetable) + self.simulator.horizon_ns

    @abstractmethod
    def _watch(self, event: Event, load: Load) -> SettledStates:
        """Begin to judge a decision."""

    @abstractmethod
    def _foresee(self, event: Event, load: Load) -> Observation:
        """Where the island was heading, when the next event came before it had settled."""

    @abstractmethod
    def _conclude(self, event: Event, seen: Observation) -> None:
        """The iteration is over."""

    @abstractmethod
    def _try(self, event: Event, load: Load) -> TriedLoad | None:
        """None if the island finds no rest with this load."""

    def events(self) -> Iterator[Event]:
        self.begin_offers()
        self.run_up()
        if self.bidding.shapes and not self._scenario.duration_s:
            how = "load shapes are followed only until the last event; duration_s = 86400 runs a whole day"
            self.header.report(note("shapes-until-last-event", how))
        self.switch(self.site.start.served)  # The hardware starts where the model does.
        for time_ns, capacity_kva, until_ns in self.timetable:
            scripted = Event(time_ns, capacity_kva, 0.0, self.bidding.next(time_ns / 1e9), until_ns)
            event: Event | None = self.announce(scripted)
            while event:
                yield (event := self.with_reserve(event))
                event = self.follow_up(event)

    def play(self, event: Event, interrupted: Callable[[], bool]) -> None:
        """Step the simulator from this event to the next, or until `interrupted`."""
        simulator, island = self.simulator, self.simulator.island
        simulator.now_ns, simulator.bids = event.time_ns, event.bids
        island.clear_news()
        if not event.follow_up:
            for disturbance in self.timetable.at(event.time_ns, event.capacity_kva):
                simulator.apply(disturbance, event.time_ns)
        if self._review and simulator.shapes:
            simulator.shapes.review, simulator.shapes.end_ns = self._review, self._end_of_shapes_ns
            self._review.begin(event, simulator.breakers.ordered)
        if event.until_ns is None:
            simulator.run_out(interrupted)
        else:
            simulator.advance(event.until_ns, interrupted)

    def observe(self, event: Event, load: Load, delay_ns: int | None, switch_ns: int) -> Observation:
        simulator, island = self.simulator, self.simulator.island
        self._check_loaded(event, load)
        self._report_switching(event, load)
        if delay_ns is not None:
            simulator.order(load, event.time_ns + delay_ns)
        settled = self._watch(event, load)
        if not (seen := settled.seen).solved:
            return seen
        island.settled, island.strained = settled, False
        if self.bidding.shapes or self._scenario.dynamic:
            island.meter = self._meter(event)
        try:
            self.play(event, island.has_news if self._follows_up else bool)
            if simulator.attendant:
                load = simulator.attendant.end_iteration()
                self._report_switching(event, load)
            # With no duration, the last iteration takes no time.
            if island.meter and (event.until_ns or island.has_news() or self._scenario.duration_s):
                seen.energy = island.meter.energy
            if not settled.reached and (island.reviews or not island.has_news()):
                seen.keep_worst(self._foresee_held(event, load))
        except Unsolved as error:
            seen.solved, seen.cause = False, str(error)
            island.clear_news()
        island.settled, seen.lost_generation = None, island.strained
        seen.transition = island.take_transition()
        island.meter, self._metered_kwh = None, seen.energy.source_kwh
        if island.limits:
            seen.beyond_limits = island.limits.take()
        ride = simulator.ride.finish()
        if ride and (ride.element or seen.solved):
            seen.ride = ride
        if ride:
            self._report_unrepresented(ride)
        self._conclude(event, seen)
        return seen

    def _meter(self, event: Event) -> EnergyMeter:
        events, end_ns = self.site.switching.events, (self._scenario.duration_s or math.inf) * 1e9
        dead = events.cut_off(events.outage(self._feeding)) if event.cut_off else None
        # Loads that follow shapes are whole in the island's bids, even where they are cut off.
        return EnergyMeter(end_ns, dead, 0.0 if self.bidding.shapes else event.part_cut_off_kw)

    def _foresee_held(self, event: Event, load: Load) -> Observation:
        """With the shapes standing where the island last had them, or at the event if that is later."""
        if not (self.bidding.shapes and (shapes := self.simulator.shapes)):
            return self._foresee(event, load)
        if shapes.state.taken_ns > event.time_ns:
            load = load_of(self.simulator.bids, load.served)
        with shapes.holding(self.simulator.now_ns, max(event.time_ns, 1)):
            return self._foresee(event, load)

    def _report_switching(self, event: Event, load: Load) -> None:
        switching = self.site.switching
        switching.report(self._feeding, event.time_ns, self.header.report)
        if self._returning and "capacity" not in self.header.inconclusive:
            outage, opened = switching.outage(self._feeding, load.served), switching.opened(load.served)
            self.header.report(*self._returning.doubts(event, load, outage, opened, self._least_der))

    def observe_watched(self, event: Event) -> Observation:
        """`observe`, where the simulator's attendant gives the orders."""
        self._watched, load = event, load_of(event.bids, self.simulator.breakers.closed)
        self._watched_since_ns = event.time_ns
        self.settle(event, load)
        return self.observe(event, load, None, 0)

    def watch_instead(self, settled: SettledStates, load: Load) -> None:
        """During `observe_watched`: forget the settled states so far, and judge those of this load."""
        if self.bidding.shapes:
            self._doubt_service(settled.served)
        self.settle(self._watched, load)
        fresh = self._watch(self._watched, load).seen
        for name in fresh.__struct_fields__:
            setattr(settled.seen, name, getattr(fresh, name))
        settled.served, settled.reached = load.served, False

    def _doubt_service(self, served: Served) -> None:
        """Service is judged at the end of a watched iteration, which over a day can come hours after this state."""
        since_ns, self._watched_since_ns = self._watched_since_ns, self.simulator.now_ns
        bids, off = self.simulator.bids, (served == 0) & self._watched.may_be_on
        if self.simulator.now_ns - since_ns < SLOW_NS or not off.any():
            return
        tier = None if bids.priority is None else Tiers(bids).of_row
        if self._scenario.service or (tier is not None and tier[off].min() < tier[served > 0].max(initial=0)):
            why = (
                f"from {since_ns / 1e9:g} to {self.simulator.now_ns / 1e9:g} s load was off, perhaps against the "
                "priorities or [service], and a controller that scans is held to those only at each event's end"
            )
            self.header.report(inconclusive("service-between-events", "service", why))

    def _report_unrepresented(self, ride: Ride) -> None:
        """What the model has that matters only outside continuous operation, once the island has been there."""
        during = self._model.feeder.diagnostics_during
        if ride.sag_ns:
            self.header.report(*during["sag"])
        if during["dynamics"] and not math.isnan(ride.nadir_hz):
            low_hz, high_hz = self.simulator.island.rules.band_hz(self.header.nominal_hz)
            if ride.sag_ns or ride.nadir_hz < low_hz or ride.peak_hz > high_hz:
                self.header.report(*during["dynamics"])

    def _check_loaded(self, event: Event, load: Load) -> None:
        """A loss that comes before the first decision's load is all on is a smaller one than the record shows."""
        if self._loaded:
            return
        (capacity_kva, wanted), self._decided = self._decided, (event.capacity_kva, bool(load.served.any()))
        simulator = self.simulator
        self._loaded = (
            wanted and simulator.breakers.last_ns < event.time_ns and not simulator.island.picking_up
        )
        if wanted and not (self._loaded or event.follow_up) and self.timetable.loses(event, capacity_kva):
            why = (
                f"generation is lost at {event.time_ns / 1e9:g} s, while the load is still being picked up in stages; "
                "set start_on, or lose it later"
            )
            doubt = inconclusive if self._scenario.source else untested
            self.header.report(doubt("loss-during-pick-up", "trip", why))

    def meant_dead(self, time_ns: int) -> bool:
        return self.timetable.meant_dead(time_ns)

    def _until_ns(self, event: Event) -> int:
        return event.until_ns or self.simulator.last_until_ns(event.time_ns)

    def _counted_until_ns(self, event: Event) -> int:
        """A day's run counts on the DER as they are, and asks again when they fade."""
        return event.time_ns + 1 if self.bidding.shapes else self._until_ns(event)

    def _least_der(self, event: Event) -> DerOutput:
        """What the DER can be counted on for, from this event until the next."""
        island = self.simulator.island
        state, switching = island.der_state._replace(ceased=frozenset()), self.site.switching
        for name, closed in () if event.follow_up else self.timetable.switchings(event.time_ns):
            state = island.der.switched(state, name, closed)
        output = island.der.output(state, event.time_ns, self._counted_until_ns(event))
        return switching.without(output, switching.events.outage(self._feeding))

    def net_of_der(self, event: Event) -> Event:
        """The event in which each breaker bids its load less the DER that would be lost with it."""
        island, breakers = self.simulator.island, self.bidding.customers.breakers
        if not any(breaker.der for breaker in breakers):
            return event
        least_kw = island.der.least_kw(island.der_state, event.time_ns, self._counted_until_ns(event))
        units = zip(self._model.der.names, least_kw, self._least_der(event), strict=False)
        counted_kw = {name.casefold(): kw for name, kw, setting in units if setting is not None}
        der_kw = [sum(counted_kw.get(name.casefold(), 0.0) for name in breaker.der) for breaker in breakers]
        # Bids that have not changed stay the same object.
        if not (self._netted and self._netted[0].parts is event.bids.parts and self._netted[1] == der_kw):
            self._netted = net_of(event.bids, np.array(der_kw)), der_kw
        return replace(event, bids=self._netted[0])

    def _drain(self, unit: ModelUnit | None, kw: float, kvar: float, duration_ns: int) -> None:
        """What stands in for a battery or PV of the model has no end to its kWh, its kW or its kvar."""
        if unit:
            kwh = kw * max(duration_ns, 0) / 3.6e12
            if self.bidding.shapes and duration_ns and not math.isnan(self._metered_kwh):
                kwh = self._metered_kwh
            self._drawn_kwh[unit.name] += max(kwh, 0.0)
            if reason := unit.shortfall(kw, self._drawn_kwh[unit.name], kvar):
                self.header.report(inconclusive("source-runs-out", "capacity", reason))

    def poll(self, event: Event) -> tuple[Event, int]:
        if not (self._metered and self._switchgear):
            return event, 0
        (before_kva, before_ns), begun_ns = self._reading, perf_counter_ns()
        event = replace(event, capacity_kva=self._switchgear.read_capacity_kva())
        self._reading = event.capacity_kva, begun_ns
        return self.with_reserve(event), before_ns if event.capacity_kva < before_kva else 0

    def switch(self, served: Served) -> Served:
        return self._switchgear.switch(served) if self._switchgear else served

    def contingencies(self, event: Event, load: Load, at_start: bool) -> Sequence[Event]:
        """A ladder of capacities, from none up to that which there is, or to ample for those who are on."""
        top_kva = _AMPLE * (
            load.total_kva + math.hypot(self._model.other_load_kw, self._model.other_load_kvar)
        )
        top_kva = top_kva if at_start else min(top_kva, event.capacity_kva)
        rungs = MAX_TABLES if top_kva and load.served.any() else 1
        return [
            self.with_reserve(replace(event, capacity_kva=top_kva * rung / rungs)) for rung in range(rungs)
        ]

    def shed(self, event: Event, stays: Served, delay_ns: int) -> None:
        self.simulator.breakers.shed(event.time_ns + delay_ns, stays)
        if self._returning:
            self._returning.lose(self.site.switching.outage(self._feeding, stays))

    def carries(self, event: Event, load: Load, without: Load) -> bool | None:
        scenario, voltage_room = self._scenario, math.sqrt(_ROOM)
        if not (event.capacity_kva and event.capacity_kw and (tried := self._try(event, load))):
            return False
        share, seen = tried
        if not (
            share * _ROOM <= 1
            and seen.absorbed_kw <= (scenario.absorb_kw or 0.0)
            and scenario.v_min_pu * voltage_room <= seen.v_min_pu <= seen.v_max_pu <= scenario.v_max_pu
            and (seen.loading is None or seen.loading[0] * _ROOM <= 1)
        ):
            return False
        # A feeder may sit close to its upper limit whoever is on. Only a load that raises it needs room there.
        before = seen.v_max_pu * voltage_room > scenario.v_max_pu and self._try(event, without)
        return not before or seen.v_max_pu <= before.seen.v_max_pu + _NOISE_PU

    def close(self, broken: bool) -> None:
        if (limits := self.simulator.island.limits) and (names := limits.unmeasured()):
            why = f"{', '.join(names)} need a frequency: add [[source]] tables, or give --source diesel"
            self.header.report(inconclusive("limits-unmeasured", "limits", why))
        if self._switchgear:
            self._switchgear.close(broken)
