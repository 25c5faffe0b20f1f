"""Regulators and capacitors in time: each moves once it has wanted to for the delay that the model states."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from dss_models.elements.controls import Move, Positions

# No mechanism is quicker, and one that hunts must not stop the clock.
_LEAST_DELAY_S = 0.1
_MOST_MOVES = 100


class _Waiting(NamedTuple):
    move: Move
    due_ns: int


class ControlTimers(NamedTuple):
    """Never changed in place. The mappings go by a device's place in the positions."""

    positions: Positions
    waiting: Mapping[int, _Waiting] = {}
    dead_until_ns: Mapping[int, int] = {}

    @property
    def due_ns(self) -> float:
        return min((waiting.due_ns for waiting in self.waiting.values()), default=math.inf)

    def wanting(self, moves: Mapping[int, Move], now_ns: int) -> "ControlTimers":
        """A timer runs for as long as its control wants to go the same way."""
        if not (moves or self.waiting):
            return self
        waiting = {}
        for place, move in moves.items():
            before = self.waiting.get(place)
            due_ns = (
                before.due_ns if before and before.move.rising == move.rising else now_ns + _ns(move.delay_s)
            )
            waiting[place] = _Waiting(move, max(due_ns, self.dead_until_ns.get(place, 0) * move.rising))
        return self._replace(waiting=waiting)

    def kept_up(self, moves_at: Callable[[Positions], Mapping[int, Move]], now_ns: int) -> "ControlTimers":
        """Where a slow change would have brought them, the quickest first, in no time."""
        timers = ControlTimers(self.positions)
        for _ in range(_MOST_MOVES):
            if not (timers := timers.wanting(moves_at(timers.positions), now_ns)).waiting:
                break
            timers = timers.at(now_ns := int(timers.due_ns))
        return self._replace(positions=timers.positions)

    def at(self, now_ns: int) -> "ControlTimers":
        """With every move made that is due."""
        if self.due_ns > now_ns:
            return self
        positions, waiting, dead_until_ns = list(self.positions), dict(self.waiting), dict(self.dead_until_ns)
        for place, (move, due_ns) in self.waiting.items():
            if due_ns <= now_ns:
                positions[place], waiting[place] = move.position, _Waiting(move, now_ns + _ns(move.again_s))
                if not move.rising:
                    dead_until_ns[place] = now_ns + round(move.dead_s * 1e9)
        return ControlTimers(tuple(positions), waiting, dead_until_ns)


def _ns(delay_s: float) -> int:
    return round(max(delay_s, _LEAST_DELAY_S) * 1e9)
