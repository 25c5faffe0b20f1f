"""Simulated time on a plant of ours: events come, decisions land, and the trip timers run."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from bridge import BidSet
from hil_rig.arrays import Served
from hil_rig.compliance import Rules
from hil_rig.judge.ride_through import RideThrough
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load, load_of

# How long after its last decision a run waits for controls that are still moving, or the slowest timer.
_LONGEST_ENDING_NS = 1100 * 10**9


class Unsolved(Exception):
    """A state on the timeline has no solution."""


class Physics(Protocol):
    """An island that can be stepped in time, and taken back to an earlier moment."""

    @property
    def sites(self) -> Sequence[str]:
        """Where the trip timers run."""

    @property
    def at_rest(self) -> bool:
        """Whether the last event and the last switching have played out."""

    def resolution_ns(self, delay_ns: int) -> int:
        """How closely a latency budget of about this size is worth finding."""

    def save(self) -> Any: ...

    def restore(self, saved: Any) -> None: ...

    def meet(self, event: Event) -> None: ...

    def carry(self, load: Load) -> None:
        """The breakers have moved, or the bids have changed."""

    def advance(self, now_ns: int, until_ns: int, ride: RideThrough) -> int:
        """Run some or all of the way, and give `ride` the voltages. Returns the time reached, or raises Unsolved."""


class Switchings:
    """Decisions on their way to the breakers. A new event does not wait for them, and they land in order."""

    def __init__(self, served: Served, breaker_ms: float) -> None:
        self.closed = served
        self.breaker_ns = round(breaker_ms * 1e6)
        self.last_ns = 0
        self._pending: deque[tuple[int, Served]] = deque()

    def add(self, told_ns: int, served: Served) -> None:
        landing_ns = told_ns + self.breaker_ns
        self.last_ns = max(self.last_ns, landing_ns) if self._pending else landing_ns
        self._pending.append((self.last_ns, served))

    def shed(self, told_ns: int, stays: Served) -> None:
        """It waits for no decision that is on its way, and none of those closes again what it has opened."""
        landing_ns = told_ns + self.breaker_ns
        sooner = [each for each in self._pending if each[0] <= landing_ns]
        later = [(landing_ns, sooner[-1][1] if sooner else self.closed), *list(self._pending)[len(sooner) :]]
        self._pending = deque([*sooner, *((at_ns, served * stays) for at_ns, served in later)])
        self.last_ns = later[-1][0]

    def restart(self, served: Served) -> None:
        self.closed, self.last_ns = served, 0
        self._pending.clear()

    def advance(self, now_ns: int) -> int | None:
        """Bring `closed` up to `now_ns`. Returns when it will next change, if it will."""
        pending = self._pending
        while pending and pending[0][0] <= now_ns:
            self.closed = pending.popleft()[1]
        return pending[0][0] if pending else None


class Timeline:
    """`end_ns` is how long the run lasts at the least."""

    def __init__(
        self,
        physics: Physics,
        rules: Rules,
        served: Served,
        breaker_ms: float,
        end_ns: int = 0,
        ride: RideThrough | None = None,
    ) -> None:
        self.physics = physics
        self.ride = ride or RideThrough(rules, physics.sites)
        self.switchings = Switchings(served, breaker_ms)
        self.horizon_ns, self._end_ns = rules.longest_clearing_ns, end_ns
        self._loads: deque[Load] = deque(maxlen=4)

    def order(self, told_ns: int, load: Load) -> None:
        """The breakers are told at `told_ns`, and then take their own time."""
        self._loads.appendleft(load)
        self.switchings.add(told_ns, load.served)

    def play(self, event: Event, interrupted: Callable[[], bool] = bool) -> int:
        """From this event to the next, or until `interrupted`. Returns the time reached.

        The last state lasts until it is at rest, and a trip would have shown.
        """
        self.physics.meet(event)
        if event.until_ns is not None:
            return self._run(event.bids, event.time_ns, event.until_ns, interrupted)
        now_ns, until_ns, rested = event.time_ns, self.last_until_ns(event.time_ns), True
        latest_ns = until_ns + _LONGEST_ENDING_NS
        while True:
            now_ns = self._run(event.bids, now_ns, until_ns, interrupted)
            # A battery or the sun can give out near the end, and start a timer.
            counting = not self.ride.tripped and any(ns > 0 for ns in self.ride.timers.counting().values())
            if interrupted() or (rested and self.physics.at_rest and not counting) or now_ns > latest_ns:
                return now_ns
            until_ns, rested = now_ns + self.horizon_ns, self.physics.at_rest

    def last_until_ns(self, now_ns: int) -> int:
        """How long the run's last state lasts at the least."""
        return max(max(now_ns, self.switchings.last_ns) + self.horizon_ns, self._end_ns)

    def _run(self, bids: BidSet, now_ns: int, until_ns: int, interrupted: Callable[[], bool]) -> int:
        physics, carried = self.physics, None
        while now_ns < until_ns:
            next_ns = self.switchings.advance(now_ns)
            if carried is not self.switchings.closed:
                physics.carry(self._load(bids, carried := self.switchings.closed))
            now_ns = physics.advance(
                now_ns, until_ns if next_ns is None else min(next_ns, until_ns), self.ride
            )
            if interrupted():
                break
        return now_ns

    def _load(self, bids: BidSet, served: Served) -> Load:
        for load in self._loads:
            if load.bids is bids and load.served is served:
                return load
        self._loads.appendleft(load := load_of(bids, served))
        return load
