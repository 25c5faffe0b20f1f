"""The last value that passes. It knows nothing of runs: only whether a value passes."""

from collections.abc import Callable
from decimal import ROUND_HALF_EVEN, Decimal
from itertools import pairwise
from typing import Literal, NamedTuple

PROBES = 9
# The probes, and the halvings from an eighth of the range down to a thousandth of a typical value.
TYPICAL_RUNS = 20
_OF_VALUE, _OF_RANGE = Decimal("1e-3"), Decimal("1e-7")

Shape = Literal["passes up to", "passes down to", "passes throughout", "passes nowhere", "not monotone"]


class Edge(NamedTuple):
    """Where passing ends. `found` passes, as does all that was tried between it and its end of the range."""

    shape: Shape
    found: Decimal | None
    # The next value that was tried, which does not pass.
    beyond: Decimal | None


class Search:
    def __init__(self, passes: Callable[[Decimal], bool], first: Decimal, last: Decimal, whole: bool) -> None:
        self._passes, self._whole = passes, whole
        self._first, self._last = first, last
        self._tried: dict[Decimal, bool] = {}
        for value in (first, last):
            self.probe(value)
        gap = (last - first) / (PROBES - 1)
        for index in range(1, PROBES - 1):
            self.probe(self._rounded(first + index * gap, gap / 10))

    def probe(self, value: Decimal) -> bool:
        if value not in self._tried:
            self._tried[value] = self._passes(value)
        return self._tried[value]

    def withdraw(self, value: Decimal) -> None:
        """It passed once, and has since not."""
        self._tried[value] = False

    def edge(self) -> Edge:
        """Walks in from an end that passes, and closes in on the first value that does not."""
        values = sorted(self._tried, reverse=self._first > self._last)
        passed = [self._tried[value] for value in values]
        if all(passed):
            return Edge("passes throughout", self._last, None)
        if not (passed[0] or passed[-1]):
            return Edge("not monotone" if any(passed) else "passes nowhere", None, None)
        good, bad = next(
            pair for pair in pairwise(values if passed[0] else values[::-1]) if not self._tried[pair[1]]
        )
        least = Decimal(1) if self._whole else abs(self._last - self._first) * _OF_RANGE
        while abs(bad - good) > max(abs(good) * _OF_VALUE, least):
            middle = self._rounded((good + bad) / 2, (bad - good) / 4)
            good, bad = (middle, bad) if self.probe(middle) else (good, middle)
        if sum(one != other for one, other in pairwise(passed)) > 1:
            return Edge("not monotone", good, bad)
        return Edge("passes up to" if good < bad else "passes down to", good, bad)

    def _rounded(self, value: Decimal, within: Decimal) -> Decimal:
        """Before it is tried and never after, so that what is reported is what ran."""
        power = max(within.adjusted(), 0) if self._whole else within.adjusted()
        return value.scaleb(-power).to_integral_value(ROUND_HALF_EVEN).scaleb(power)
