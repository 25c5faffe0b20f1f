"""The quasi-static island as the plant."""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from msgspec.structs import replace

from dss_models import State
from dss_models.diagnostics import inconclusive, untested
from hil_rig.judge.plant import Observation
from hil_rig.scenario.bidding import Bidding
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load, load_of
from hil_rig.scenario.settings import Scenario
from hil_rig.sim.island import SettledStates
from hil_rig.sim.island_plant import IslandPlant, TriedLoad
from hil_rig.sim.offer import automatic_reserve
from hil_rig.sim.quasi_static import QuasiStatic
from hil_rig.sim.site import Site

_SEVERAL_SOURCES = (
    "the model has several sources, so no one current limit gives its sag; give each a [[source]] table"
)


class FeederPlant(IslandPlant):
    """The feeder on one current-limited source. With `bidding` the customers are those, and a subclass has events."""

    _state: State
    _reserve: Callable[[Event], float]
    # Whether the source's current limit has pulled the voltage down yet.
    _sagged = False

    def __init__(self, scenario: Scenario, bidding: Bidding | None = None) -> None:
        self.island = QuasiStatic(Site(scenario, bidding))
        super().__init__(self.island, scripted=bidding is None)
        self._before = self.site.start
        if not self._model.can_limit:
            self.header.report(untested("several-sources", "trip", _SEVERAL_SOURCES))

    def begin_offers(self) -> None:
        scenario, schedule, fixed_kva = self._scenario, self.site.schedule, self._scenario.reserve_kva
        if not isinstance(fixed_kva, str):
            self._reserve = lambda _: fixed_kva
            return
        lowest_kva, highest_kva = (
            (0.0, math.inf) if self._metered else (schedule.lowest_kva, schedule.highest_kva)
        )
        # A meter's capacity is known only on the clock, where there is no time for trials.
        foreseeable = not (scenario.switching_penalty or self._metered)
        offer = automatic_reserve(
            self._model, self.bidding, self.header, (lowest_kva, highest_kva),
            sags=scenario.start_on or lowest_kva < highest_kva,
            algorithm=self.header.controller if foreseeable else None, absorb_kw=scenario.absorb_kw or 0.0,
            ladder=scenario.pre_arm, switching=self.site.switching,
        )  # fmt: skip

        def reserve_kva(event: Event) -> float:
            return offer(
                event.capacity_kva,
                self.site.switching.offered(event),
                self._least_der(event),
                functools.partial(self._survives, event),
            )

        self._reserve = reserve_kva

    def with_reserve(self, event: Event) -> Event:
        event = self.net_of_der(event)
        return replace(event, reserve_kva=self._reserve(event))

    def announce(self, event: Event) -> Event:
        self._announce_feeding(event)
        if self._model.has_controls or self.island.der:
            with self._switched(event):
                self._model.resume(self.island.standing(event.time_ns))
        if switchings := self.timetable.switchings(event.time_ns):
            story = ", ".join(f"{name} {'returns' if closed else 'is lost'}" for name, closed in switchings)
            event = replace(event, story=story)
        return self.site.switching.told(event, self._feeding)

    def brought_up_to(self, event: Event, now_ns: int) -> Event:
        return self.site.switching.told(super().brought_up_to(event, now_ns), self._feeding)

    @contextmanager
    def _switched(self, event: Event) -> Iterator[None]:
        """The island with the elements of this event, which has not come yet, already opened and closed."""
        switchings = [] if event.follow_up else self.timetable.switchings(event.time_ns)
        saved = self.island.save()
        for name, closed in switchings:
            self.island.switch(name, closed)
        try:
            yield
        finally:
            if switchings:
                self.island.restore(saved)

    def _survives(self, event: Event, load: Load) -> bool:
        """Whether the voltage climbs back from this event's sag, with no more power into the source than it takes."""
        with self._switched(event):
            state = self.island.recovery(event.capacity_kva, self._before, load, event.time_ns)
        return bool(state and state.share == 1 and -state.source_kw <= (self._scenario.absorb_kw or 0.0))

    def settle(self, event: Event, load: Load) -> None:
        self._state = self._model.settle(load.p_kw, load.q_kvar, self.site.switching.opened(load.served))

    def watch_instead(self, settled: SettledStates, load: Load) -> None:
        if self.bidding.shapes:  # The event may be hours ago.
            self._model.resume(self.island.standing(self.simulator.now_ns))
        super().watch_instead(settled, load)

    def _watch(self, event: Event, load: Load) -> SettledStates:
        before, self._before = self._before, load
        if self.bidding.shapes:
            before = load_of(event.bids, before.served)
        if self._state.solved and not self._model.can_limit and before.total_kva > event.allowed_kva:
            self.header.report(inconclusive("several-sources", "trip", _SEVERAL_SOURCES))
        return self.island.watch(load, self._state, event.capacity_kva)

    def _foresee(self, event: Event, load: Load) -> Observation:
        return self.island.foresee(load, event.time_ns)

    def _conclude(self, event: Event, seen: Observation) -> None:
        self._sagged |= bool(seen.ride and seen.ride.sag_ns)
        if seen.ride and not (seen.ride.element or self._model.can_limit):
            seen.ride = None
        self._drain(
            self._model.feeder.forming_unit,
            seen.source_kw,
            seen.source_kvar,
            self._until_ns(event) - event.time_ns,
        )

    def _try(self, event: Event, load: Load) -> TriedLoad | None:
        model, opened = self._model, self.site.switching.opened(load.served)
        state = model.trial(load.p_kw, load.q_kvar, opened=opened)
        if not state.solved:
            return None
        seen = Observation(
            absorbed_kw=-state.source_kw,
            v_min_pu=state.v_min_pu,
            v_max_pu=state.v_max_pu,
            loading=model.loading(),
        )
        # A controller that has seen the voltage sag leaves room to climb out of it.
        amps = model.climbing_amps(load.p_kw, load.q_kvar, opened=opened) if self._sagged else None
        share = max(model.needed_kva(state, amps) / event.capacity_kva, state.source_kw / event.capacity_kw)
        return TriedLoad(share, seen)
