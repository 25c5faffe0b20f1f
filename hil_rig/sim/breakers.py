"""The loads' breakers, and the orders that are on their way to them."""

from collections import deque
from typing import Any

import numpy as np

from hil_rig.arrays import Flags, Served
from hil_rig.scenario.customers import Customers


class Breakers:
    """A queue of orders. A new event does not wait for them, and they land in order."""

    def __init__(self, served: Served, breaker_ms: float) -> None:
        self.closed = served
        # The quickest breaker's time, and the slowest's.
        self.breaker_ns = self.slowest_ns = round(breaker_ms * 1e6)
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

    def operate(self, told_ns: int, row: int, closed: bool) -> None:
        """An order for one breaker. Those of one instant land together."""
        together = bool(self._pending) and self._pending[-1][0] == told_ns + self.breaker_ns
        served = (self._pending[-1][1] if self._pending else self.closed).copy()
        served[row] = closed
        if together:
            self._pending.pop()
        self.add(told_ns, served)

    def open_now(self, loads: Flags) -> None:
        """Relays have opened these, and no order that is on its way closes them."""
        if self.closed[loads].any():
            self.closed = self.closed * ~loads
        self._pending = deque(
            (at_ns, served * ~loads if served[loads].any() else served) for at_ns, served in self._pending
        )

    def restart(self, served: Served) -> None:
        self.closed, self.last_ns = served, 0
        self._pending.clear()

    @property
    def ordered(self) -> Served:
        """How they will stand once every order has landed."""
        return self._pending[-1][1] if self._pending else self.closed

    def save(self) -> Any:
        return self.closed, self.last_ns, tuple(self._pending)

    def restore(self, saved: Any) -> None:
        self.closed, self.last_ns, self._pending = saved[0], saved[1], deque(saved[2])

    def advance(self, now_ns: int) -> int | None:
        """Bring `closed` up to `now_ns`. Returns when it will next change, if it will."""
        pending = self._pending
        while pending and pending[0][0] <= now_ns:
            self.closed = pending.popleft()[1]
        return pending[0][0] if pending else None


class UnlikeBreakers(Breakers):
    """Breakers whose times differ: a queue for each time, which moves only its own breakers."""

    def __init__(self, served: Served, times_ms: list[float]) -> None:
        super().__init__(served, min(times_ms))
        distinct, self._queue_of = np.unique(times_ms, return_inverse=True)
        self._queues = [Breakers(served, time_ms) for time_ms in distinct.tolist()]
        self.slowest_ns = self._queues[-1].breaker_ns
        self._seen = [served] * len(self._queues)

    def add(self, told_ns: int, served: Served) -> None:
        for queue in self._queues:
            queue.add(told_ns, served)
        self._gather()

    def shed(self, told_ns: int, stays: Served) -> None:
        for queue in self._queues:
            queue.shed(told_ns, stays)
        self._gather()

    def operate(self, told_ns: int, row: int, closed: bool) -> None:
        self._queues[self._queue_of[row]].operate(told_ns, row, closed)
        self._gather()

    def open_now(self, loads: Flags) -> None:
        for queue in self._queues:
            queue.open_now(loads)
        self._gather()

    def restart(self, served: Served) -> None:
        for queue in self._queues:
            queue.restart(served)
        self._gather()

    def save(self) -> Any:
        return self.closed, [queue.save() for queue in self._queues]

    def restore(self, saved: Any) -> None:
        for queue, state in zip(self._queues, saved[1], strict=True):
            queue.restore(state)
        self._gather()
        self.closed = saved[0]

    def advance(self, now_ns: int) -> int | None:
        landings_ns = [queue.advance(now_ns) for queue in self._queues]
        self._gather()
        return min((ns for ns in landings_ns if ns is not None), default=None)

    def _gather(self) -> None:
        """An order that has landed everywhere is `closed` itself, which is how the island knows it."""
        self.last_ns = max(queue.last_ns for queue in self._queues)
        states = [queue.closed for queue in self._queues]
        if any(state is not seen for state, seen in zip(states, self._seen, strict=True)):
            self._seen = states
            landed = all(state is states[0] for state in states)
            self.closed = (
                states[0] if landed else np.array(states)[self._queue_of, np.arange(len(self._queue_of))]
            )


def breakers_for(customers: Customers, served: Served, usual_ms: float) -> Breakers:
    times_ms = customers.breaker_times_ms(usual_ms)
    return Breakers(served, times_ms[0]) if len(set(times_ms)) == 1 else UnlikeBreakers(served, times_ms)
