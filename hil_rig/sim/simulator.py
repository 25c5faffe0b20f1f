"""The simulator: an island with its relays and breakers, stepped by whoever holds it. Times are whole nanoseconds."""

from bisect import insort
from collections import deque
from collections.abc import Callable
from typing import Any, Protocol

from bridge import BidSet
from hil_rig.arrays import Served
from hil_rig.scenario.load import Load, load_of
from hil_rig.sim.breakers import breakers_for
from hil_rig.sim.island import Disturbance, Island
from hil_rig.sim.shape_steps import ShapeSteps

# How long after its last decision a run waits for controls that are still moving, or the slowest timer.
_LONGEST_ENDING_NS = 1100 * 10**9
# How long a what-if watches units that go on hunting, with no relay picked up.
_HUNTING_NS = 30 * 10**9


class Attending(Protocol):
    """Whoever gives the orders of a controller that watches, as `sim.attending` does."""

    @property
    def busy(self) -> bool: ...

    def advance(self, until_ns: int, interrupted: Callable[[], bool]) -> None: ...

    def end_iteration(self) -> Load: ...


class IslandSimulator:
    """`bids` are the loads' present demands. Moving it in time may raise Unsolved."""

    def __init__(self, island: Island) -> None:
        site = island.site
        self.island, self.ride, self.bids = island, island.ride, site.start.bids
        self.breakers = breakers_for(site.bidding.customers, site.start.served, site.scenario.breaker_ms)
        self.now_ns = 0
        self.horizon_ns = island.rules.longest_clearing_ns
        self._end_ns = round((site.scenario.duration_s or 0.0) * 1e9)
        self._coming: list[tuple[int, Disturbance]] = []
        # Without motion, a step of the sun is no different from a slow change.
        shaped = site.bidding.shapes or (site.scenario.dynamic and any(site.model.der.shaped))
        self.shapes = ShapeSteps(island, self.breakers, self._set_bids) if shaped else None
        # The latest loads, each with the breakers that give it.
        self._loads: deque[tuple[Served, Load]] = deque(maxlen=4)
        self.attendant: Attending | None = None

    def apply(self, action: Disturbance, at_ns: int) -> None:
        """Have a disturbance come at that instant, after any others that do."""
        insort(self._coming, (at_ns, action), key=lambda each: each[0])

    def order(self, load: Load, told_ns: int) -> None:
        """The breakers are told at `told_ns`, and then take their own time."""
        self._loads.appendleft((load.served, load))
        self.breakers.add(told_ns, load.served)

    def advance(self, until_ns: int, interrupted: Callable[[], bool] = bool) -> None:
        """Run to that time, or until `interrupted`."""
        (self.attendant.advance if self.attendant else self.advance_alone)(until_ns, interrupted)

    def advance_alone(self, until_ns: int, interrupted: Callable[[], bool]) -> None:
        """The same with no further order."""
        island, breakers, closed = self.island, self.breakers, None
        if self.shapes:
            self.bids = self.shapes.bids or self.bids
        self._disturb()
        while self.now_ns < until_ns:
            landing_ns = breakers.advance(self.now_ns)
            if closed is not breakers.closed:
                island.set_load(self.load_on(closed := breakers.closed))
            limit_ns = until_ns if landing_ns is None else min(landing_ns, until_ns)
            if self._coming:
                limit_ns = min(limit_ns, self._coming[0][0])
            self.now_ns = (self.shapes or island).advance(self.now_ns, limit_ns)
            if island.shed and (locked_out := island.locked_out()) is not None:
                breakers.open_now(locked_out)
            if interrupted():
                break
            if self.now_ns < until_ns and self._disturb():
                closed = None

    def run_out(self, interrupted: Callable[[], bool] = bool) -> None:
        """Run until the island is at rest, and a trip would have shown."""
        until_ns, rested = self.last_until_ns(self.now_ns), True
        latest_ns, hunting_ns = until_ns + _LONGEST_ENDING_NS, until_ns + _HUNTING_NS
        while True:
            self.advance(until_ns, interrupted)
            # A battery or the sun can give out near the end, and start a timer.
            timing = not self.ride.tripped and any(ns > 0 for ns in self.ride.timers.counting().values())
            waiting = timing or (self.attendant and self.attendant.busy)
            if interrupted() or (rested and self.island.at_rest and not waiting) or self.now_ns > latest_ns:
                return
            if self.now_ns > hunting_ns and self.island.only_hunts:
                return
            until_ns, rested = self.now_ns + self.horizon_ns, self.island.at_rest

    def last_until_ns(self, now_ns: int) -> int:
        """How long the run's last state lasts at the least."""
        return max(max(now_ns, self.breakers.last_ns) + self.horizon_ns, self._end_ns)

    def save(self) -> Any:
        relays = [relay.state for relay in self.island.relays]
        own = self.now_ns, self.bids, tuple(self._coming), self.shapes and self.shapes.state
        return *own, self.breakers.save(), relays, self.island.save()

    def restore(self, saved: Any) -> None:
        self.now_ns, self.bids, coming, shapes, breakers, relays, island = saved
        if self.shapes:
            self.shapes.restore(shapes)
        self._coming = list(coming)
        self.breakers.restore(breakers)
        for relay, state in zip(self.island.relays, relays, strict=True):
            relay.state = state
        self.island.restore(island)
        self.ride.discard()
        if self.island.limits:
            self.island.limits.take()

    def _disturb(self) -> bool:
        due = []
        while self._coming and self._coming[0][0] <= self.now_ns:
            due.append(self._coming.pop(0)[1])
        if due:
            self.island.disturb(due, self.now_ns)
            # A breaker opens when it loses its supply, and stays open until it is told to close.
            if (cut_off := self.island.site.switching.cut_off(self.island.feeding)) is not None:
                self.breakers.open_now(cut_off)
        return bool(due)

    def _set_bids(self, bids: BidSet | None) -> Load:
        self.bids = bids or self.bids
        return self.load_on(self.breakers.closed)

    def load_on(self, served: Served) -> Load:
        """With these breakers closed."""
        for closed, load in self._loads:
            if load.bids is self.bids and closed is served:
                return load
        self._loads.appendleft((served, load := load_of(self.bids, served)))
        return load
