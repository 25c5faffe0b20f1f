"""A controller that watches, at work on a plant: its orders are given as the simulator runs."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable

from hil_rig.arrays import Served
from hil_rig.judge.plant import Observation
from hil_rig.judge.reaction import GivenOrder
from hil_rig.record.schema import Order
from hil_rig.scenario.load import Load
from hil_rig.scenario.settings import Scenario
from hil_rig.sim.island_plant import IslandPlant
from hil_rig.sim.points import Points


class OrderSource(ABC):
    """Where orders come from. It next has something to say at `next_ns`."""

    next_ns: float = math.inf

    @abstractmethod
    def commands(self, points: Points, now_ns: int) -> Iterable[tuple[str, float]]:
        """Those that are due, as points and values that `points.check` has passed. It moves `next_ns` on."""

    @abstractmethod
    def first_read_ns(self, after_ns: int) -> float:
        """When the controller first read the points after that instant. NaN if it is not known to have."""

    @property
    def has_more(self) -> bool:
        """Whether orders are known to be still to come."""
        return False

    def close(self) -> None:  # noqa: B027 (a list has nothing to release)
        """Called once, however the run ends."""


def order_delay_ns(scenario: Scenario) -> int:
    """How long an order takes to reach its breaker."""
    return round((scenario.detect_ms + scenario.delay_ms) * 1e6)


class Attendant:
    """From now on the plant's simulator stops for the `source`. An order at the instant of an event comes before it.

    What is judged is where the breakers come to rest, and any earlier state that they were left in for long.
    """

    def __init__(self, plant: IslandPlant) -> None:
        self._plant, self._simulator, self._island = plant, plant.simulator, plant.simulator.island
        self.points = Points(plant.simulator)
        plant.simulator.attendant = self
        plant.at_start = plant.simulator.save()
        self._points_at_start = self.points.save()

    def begin(self, source: OrderSource) -> None:
        """Put the site back to its start, under this source."""
        self._simulator.restore(self._plant.at_start)
        self.points.restore(self._points_at_start)
        self.points.delay_ns = order_delay_ns(self._plant.site.scenario)
        self.source = source
        # The orders that nobody has taken yet.
        self.given: list[GivenOrder] = []
        self._switched_ns = -math.inf
        self._watching: tuple[object, Served] | None = None
        # What had been seen at the last two looks, which are the longest clearing time apart, and the next look.
        self._older: Observation | None = None
        self._newer: Observation | None = None
        self._look_ns = 0
        # The worst of the iteration's earlier states that lasted.
        self._lasting: Observation | None = None

    @property
    def busy(self) -> bool:
        """Whether a breaker has moved too lately for a trip to have shown, or is still to move."""
        simulator = self._simulator
        return self.source.has_more or simulator.now_ns < self._switched_ns + simulator.horizon_ns

    def advance(self, until_ns: int, interrupted: Callable[[], bool]) -> None:
        simulator, island = self._simulator, self._island
        while True:
            now_ns = simulator.now_ns
            landing_ns = simulator.breakers.advance(now_ns)
            if self.source.next_ns <= now_ns:
                self._give_orders(now_ns)
                landing_ns = simulator.breakers.advance(now_ns)
            if now_ns >= until_ns:
                return
            # An instant after a unit's breaker moves, so that the news of it is on time.
            stops_ns = [ns + 1 for ns in self.points.unit_switchings_ns if ns >= now_ns]
            if island.settled:
                stops_ns.append(self._follow_breakers(now_ns))
            limit_ns = min(until_ns, self.source.next_ns, landing_ns or math.inf, *stops_ns)
            simulator.advance_alone(int(limit_ns), interrupted)
            if interrupted():
                return

    def _give_orders(self, now_ns: int) -> None:
        simulator, points = self._simulator, self.points
        commands = list(self.source.commands(points, now_ns))
        if not commands:
            return
        load, closed = simulator.load_on(simulator.breakers.closed), self._ordered()
        for point, value in commands:
            row = points.breaker_of(point)
            is_closed = points.is_on_line(point) if row is None else bool(closed[row])
            if points.write(point, value):
                order = Order(now_ns, point, float(value))
                self.given.append(GivenOrder(order, row, is_closed and value == 0, load))
                if point.endswith(".command"):
                    self._switched_ns = now_ns + points.delay_ns + simulator.breakers.slowest_ns
        if (locked_out := self._island.locked_out()) is not None:  # No order closes what relays hold off.
            simulator.breakers.open_now(locked_out)

    def _follow_breakers(self, now_ns: int) -> int:
        """Keep the iteration's settled states those of the load that is on. Returns when to look again."""
        settled, closed = self._island.settled, self._simulator.breakers.closed
        assert settled is not None
        if not self._watching or self._watching[0] is not settled:
            self._lasting = None
            self._watch(closed, now_ns)
        elif self._watching[1] is not closed:
            self._keep_lasting()
            self._watch(closed, now_ns)
        if now_ns >= self._look_ns:
            self._older, self._newer = self._newer, copy.copy(settled.seen) if settled.reached else None
            self._look_ns = now_ns + self._simulator.horizon_ns
        return self._look_ns

    def _watch(self, closed: Served, now_ns: int) -> None:
        settled = self._island.settled
        assert settled is not None
        self._plant.watch_instead(settled, self._simulator.load_on(closed))
        self._older = self._newer = None
        self._watching, self._look_ns = (settled, closed), now_ns + self._simulator.horizon_ns

    def _keep_lasting(self) -> None:
        if self._older and self._lasting:
            self._lasting.keep_worst(self._older)
        self._lasting = self._lasting or self._older

    def ordered(self) -> Load:
        """The load that is on once every order has landed."""
        return self._simulator.load_on(self._ordered())

    def _ordered(self) -> Served:
        breakers = self._simulator.breakers
        saved = breakers.save()
        breakers.advance(breakers.last_ns)
        closed = breakers.closed
        breakers.restore(saved)
        return closed

    def end_iteration(self) -> Load:
        """Returns the load that the iteration is judged with."""
        settled, load = self._island.settled, self.ordered()
        assert settled is not None
        watched = self._watching is not None and self._watching[0] is settled
        if watched and (load.served != settled.served).any():
            self._keep_lasting()
        if not watched or (load.served != settled.served).any():
            self._plant.watch_instead(settled, load)
        if watched and self._lasting:
            settled.seen.keep_worst(self._lasting)
        self._watching = None
        return load
