"""How late the rig itself was, in memory that does not grow with the run."""

import heapq
import math
from typing import NamedTuple

# The histogram's classes are 1% wide, from 1 µs to three hours.
_CLASSES_A_NEPER, _CLASSES = 100, 2320
_MOST_STALLS = 4096


class Histogram:
    """Durations. A percentile is the top of its class, and the maximum is exact."""

    def __init__(self) -> None:
        self._counts = [0] * _CLASSES
        self.count = self.max_ns = 0

    def add(self, duration_ns: int) -> None:
        self._counts[min(int(_CLASSES_A_NEPER * math.log(max(duration_ns / 1e3, 1.0))), _CLASSES - 1)] += 1
        self.count += 1
        self.max_ns = max(self.max_ns, duration_ns)

    def in_ms(self) -> dict[str, float]:
        if not self.count:
            return {}
        return {"p50": self._at(0.5) / 1e6, "p99": self._at(0.99) / 1e6, "max": self.max_ns / 1e6}

    def _at(self, share: float) -> float:
        wanted, place = math.ceil(share * self.count), 0
        while (wanted := wanted - self._counts[place]) > 0:
            place += 1
        return min(1e3 * math.exp((place + 1) / _CLASSES_A_NEPER), self.max_ns)


class Stall(NamedTuple):
    """A process of ours was `length_ns` behind when it caught up, at `end_ns` of the run's time."""

    length_ns: int
    end_ns: int


class Stalls:
    """The longest stalls. One that is no longer kept counts as if it had been everywhere."""

    def __init__(self) -> None:
        self._longest: list[Stall] = []
        self._forgotten_ns = 0

    def add(self, length_ns: int, end_ns: int) -> None:
        if len(self._longest) < _MOST_STALLS:
            heapq.heappush(self._longest, Stall(length_ns, end_ns))
        else:
            dropped = heapq.heappushpop(self._longest, Stall(length_ns, end_ns))
            self._forgotten_ns = max(self._forgotten_ns, dropped.length_ns)

    def worst_ns(self, from_ns: int, until_ns: int) -> int:
        """The longest that reaches into that time."""
        within = (length for length, end in self._longest if end >= from_ns and end - length <= until_ns)
        return max(within, default=self._forgotten_ns)
