"""The loads' breakers, and the orders that are on their way to them."""

from collections import deque
from typing import Any

from hil_rig.arrays import Flags, Served


class Breakers:
    """A queue of orders. A new event does not wait for them, and they land in order."""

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
        self._pending = deque((at_ns, served * ~loads) for at_ns, served in self._pending)

    def restart(self, served: Served) -> None:
        self.closed, self.last_ns = served, 0
        self._pending.clear()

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
