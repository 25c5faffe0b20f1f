"""The OpenDSS feeder on one current-limited source, as the plant."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator

from msgspec.structs import replace

from dss_models import State
from hil_rig.judge.plant import Observation
from hil_rig.record.reader import Record
from hil_rig.record.schema import Budget
from hil_rig.scenario.bidding import Bidding
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load
from hil_rig.scenario.settings import Scenario
from hil_rig.sim.base import IslandPlant
from hil_rig.sim.budget import Budgets, Steps
from hil_rig.sim.offer import automatic_reserve
from hil_rig.sim.quasi_static import QuasiStatic
from hil_rig.sim.settled import Settled
from hil_rig.sim.simulator import Unsolved

_SEVERAL_SOURCES = (
    "the model has several sources, so no one current limit gives its sag; give each a [[source]] table"
)


class FeederPlant(IslandPlant):
    """With `bidding`, the customers are those and not the scenario's, and a subclass supplies the events."""

    _state: State
    _reserve: Callable[[Event], float]

    def __init__(self, scenario: Scenario, bidding: Bidding | None = None) -> None:
        super().__init__(scenario, bidding)
        island, model = self._island, self._model
        self._physics = QuasiStatic(model, island.local, island.start)
        self._at_start = self._physics.save()
        self._timeline = self._new_timeline(self._physics, self._scenario.rules)
        self._before = island.start
        if not model.can_limit:
            self.header.untested["trip"] = _SEVERAL_SOURCES

    def events(self) -> Iterator[Event]:
        self._reserve = self._choose_reserve()
        self._start_switches()
        for time_ns, capacity_kva, until_ns in self._schedule:
            self._prepare(time_ns)
            event = Event(time_ns, capacity_kva, 0.0, self.bidding.next(time_ns / 1e9), until_ns)
            yield self._with_reserve(event)

    def _with_reserve(self, event: Event) -> Event:
        return replace(event, reserve_kva=self._reserve(event))

    def _choose_reserve(self) -> Callable[[Event], float]:
        """Only now is it known what an outside controller calls itself."""
        scenario, schedule, fixed_kva = self._scenario, self._schedule, self._scenario.reserve_kva
        if not isinstance(fixed_kva, str):
            return lambda _: fixed_kva
        lowest_kva, highest_kva = (
            (0.0, math.inf) if self._metered else (schedule.lowest_kva, schedule.highest_kva)
        )
        # A meter's capacity is known only on the clock, where there is no time to rehearse.
        foreseeable = not (scenario.switching_penalty or self._metered)
        offer = automatic_reserve(
            self._model, self.bidding, self.header, (lowest_kva, highest_kva),
            sags=scenario.start_on or lowest_kva < highest_kva,
            algorithm=self.header.controller if foreseeable else None, absorb_kw=scenario.absorb_kw or 0.0,
            ladder=scenario.pre_arm,
        )  # fmt: skip

        def reserve_kva(event: Event) -> float:
            units = self._physics.units._replace(ceased=frozenset())
            until_ns = event.until_ns or self._timeline.last_until_ns(event.time_ns)
            least = self._island.local.supply(units, event.time_ns, until_ns)
            return offer(event.capacity_kva, event.bids, least, functools.partial(self._survives, event))

        return reserve_kva

    def _survives(self, event: Event, load: Load) -> bool:
        """Whether the voltage climbs back from this event's sag, with no more power into the source than it takes."""
        state = self._physics.recovery(event, self._before, load)
        return bool(state and state.share == 1 and -state.source_kw <= (self._scenario.absorb_kw or 0.0))

    def _prepare(self, time_ns: int) -> None:
        if self._model.has_controls or self._model.der:
            self._model.resume(self._physics.standing(time_ns))

    def settle(self, event: Event, load: Load) -> None:
        self._state = self._model.settle(load.p_kw, load.q_kvar)

    def observe(self, event: Event, load: Load, delay_ns: int | None, switch_ns: int) -> Observation:
        model, physics, timeline = self._model, self._physics, self._timeline
        before, self._before = self._before, load
        if delay_ns is not None:
            timeline.order(event.time_ns + delay_ns, load)
        if not self._state.solved:
            return Observation(solved=False, cause=self._state.cause)
        if not model.can_limit and before.total_kva > event.allowed_kva:
            self.header.inconclusive.setdefault("trip", _SEVERAL_SOURCES)
        settled = Settled(model, event, load, self._state)
        physics.watcher = settled.watch
        try:
            timeline.play(event)
            if not settled.reached:  # The next event came first: judge where the voltage was heading.
                settled.hold_voltages(physics.foresee(load, model.positions, event.time_ns))
        except Unsolved as error:
            settled.seen.solved, settled.seen.cause = False, str(error)
        physics.watcher = None
        ride = timeline.ride.finish()
        self._sagged |= bool(ride and ride.sag_ns)
        if ride and (ride.element or (model.can_limit and settled.seen.solved)):
            settled.seen.ride = ride
        until_ns = event.until_ns or timeline.last_until_ns(event.time_ns)
        self._drain(model.feeder.forming_unit, settled.seen.source_kw, until_ns - event.time_ns)
        return settled.seen

    def budgets(self, record: Record) -> Iterable[Budget] | None:
        if not self._model.can_limit:
            return None
        self._physics.restore(self._at_start)
        drifts = bool(self._model.der) or self._model.has_controls
        return Budgets(self._new_timeline(self._physics, self._scenario.rules), Steps(record), drifts=drifts)
