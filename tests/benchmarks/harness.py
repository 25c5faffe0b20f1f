"""Side-by-side timing. A benchmark module has `rows()`, which yields `Row`s."""

import statistics
import time
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """One figure of ours and one of the baseline for each repeat, in `unit`.

    `reach` is the target, if there is one. With `faster`, it is the least baseline/ours; otherwise the most
    ours/baseline. With `at_least`, it is the least ours/baseline, as for a share of utility.
    """

    ours: str
    against: str
    our_values: list
    their_values: list
    reach: float | None
    faster: bool = False
    at_least: bool = False
    unit: str = "ms"

    @property
    def ratios(self):
        pairs = zip(self.our_values, self.their_values, strict=True)
        return [theirs / ours if self.faster else ours / theirs for ours, theirs in pairs]

    @property
    def met(self):
        if self.reach is None:
            return True
        ratio = statistics.median(self.ratios)
        return ratio >= self.reach if self.faster or self.at_least else ratio <= self.reach

    def __str__(self):
        word = "x faster" if self.faster else "" if self.at_least else "x"
        digits = 5 if self.at_least else 3

        def number(value):
            return f"{value:,.0f}" if value >= 1000 else f"{value:.{digits}g}"

        cells = (
            self.ours,
            self.against,
            f"{number(statistics.median(self.our_values))} / "
            f"{number(statistics.median(self.their_values))} {self.unit}".strip(),
            f"{number(statistics.median(self.ratios))}{word}",
            f"{number(min(self.ratios))} to {number(max(self.ratios))}",
            "" if self.reach is None else f"{self.reach:g}{word}" + ("" if self.met else " **missed**"),
        )
        return f"| {' | '.join(cells)} |"


def interleave(*sides, calls, repeats=5, statistic=statistics.median):
    """Time `side(call)` for each side in turn, `calls` times a repeat. Returns a list of ms for each side.

    `call` counts up across repeats, so that a side can use different inputs each time.
    """
    results = [[] for _ in sides]
    for side in sides:
        side(0)
    for repeat in range(repeats):
        for side, result in zip(sides, results, strict=True):
            times_ms = []
            for call in range(repeat * calls, (repeat + 1) * calls):
                start = time.perf_counter_ns()
                side(call)
                times_ms.append((time.perf_counter_ns() - start) / 1e6)
            result.append(statistic(times_ms))
    return results
