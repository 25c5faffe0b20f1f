"""What each load draws at each time of a run."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hil_rig.arrays import Floats

if TYPE_CHECKING:  # They load OpenDSS.
    from dss_models.elements.der import DerOutput
    from dss_models.elements.load_shapes import ShapeTimes

# Times come as whole nanoseconds, so one may fall just short of its edge.
_EARLY_S = 1e-7


class Change(NamedTuple):
    """When a shape next steps, and how far apart its points are there."""

    time_s: float = math.inf
    spacing_s: float = math.inf


class _Grid:
    """The shapes that step at the same times, a column each. Times at which none of them changes are left out."""

    def __init__(self, steps: "ShapeTimes", columns: Sequence[Floats]) -> None:
        values, self._period_s = np.array(columns).T, steps.period_s
        changes = (values != np.roll(values, 1, axis=0)).any(axis=1)
        if self._period_s == math.inf or not changes.any():
            self._period_s, changes[0] = math.inf, True
        self._edges_s, self._spacings_s = steps.edges_s[changes], steps.spacings_s[changes]
        self.values = values[changes]

    def place(self, time_s: float) -> int:
        """How many edges have passed, less one."""
        if self._period_s == math.inf:
            return max(int(self._edges_s.searchsorted(time_s + _EARLY_S, "right")) - 1, 0)
        periods, within_s = divmod(time_s + _EARLY_S, self._period_s)
        return int(periods) * len(self.values) + int(self._edges_s.searchsorted(within_s, "right")) - 1

    def next_change(self, time_s: float) -> Change:
        periods, place = divmod(self.place(time_s) + 1, len(self.values))
        if periods and self._period_s == math.inf:
            return Change()
        start_s = periods * self._period_s if periods else 0.0
        return Change(start_s + self._edges_s.item(place), self._spacings_s.item(place))


class Follower(NamedTuple):
    """A load's kW or kvar as `weight` times one column of values."""

    steps: "ShapeTimes"
    values: Floats
    weight: float


class LoadShapes:
    """The kW and kvar of the customers, and of the model's other loads, over the run's time in seconds.

    `followers` are by a load's place, and by 0 for its kW or 1 for its kvar. The customers come first.
    """

    def __init__(
        self, stated: Floats, followers: dict[tuple[int, int], Follower], others: Sequence[tuple[str, float]],
        start_s: float,
    ) -> None:  # fmt: skip
        """`stated` is [kW or kvar, load]. `others` are those loads' names, and what the model multiplies each by."""
        self._start_s, self._count = start_s, stated.shape[1] - len(others)
        self._others = [
            (place, name, factor)
            for place, (name, factor) in enumerate(others, self._count)
            if (place, 0) in followers or (place, 1) in followers
        ]
        self.other_names = [name for _, name, _ in self._others]
        self.moves_customers = any(place < self._count for place, _ in followers)
        # Many loads share a shape, and many shapes their times.
        shared = {id(each.values): each for each in followers.values()}
        by_times = defaultdict[tuple[bytes, float], list[Follower]](list)
        for each in shared.values():
            by_times[each.steps.edges_s.tobytes(), each.steps.period_s].append(each)
        self._grids = [_Grid(alike[0].steps, [each.values for each in alike]) for alike in by_times.values()]
        # Column 0 is a constant 1.
        in_order = [id(each.values) for alike in by_times.values() for each in alike]
        columns = {known: column for column, known in enumerate(in_order, 1)}
        self._weights, self._columns = stated.copy(), np.zeros(stated.shape, np.intp)
        for (place, part), each in followers.items():
            self._weights[part, place], self._columns[part, place] = each.weight, columns[id(each.values)]
        self._latest: tuple[tuple[int, ...], Floats] | None = None

    def place(self, time_s: float) -> tuple[int, ...]:
        """The same for two times at which all loads are at the same point of their shapes."""
        return tuple(grid.place(self._start_s + time_s) % len(grid.values) for grid in self._grids)

    def next_change(self, time_s: float) -> Change:
        change = min((grid.next_change(self._start_s + time_s) for grid in self._grids), default=Change())
        return change._replace(time_s=change.time_s - self._start_s)

    def customers(self, time_s: float) -> tuple[Floats, Floats]:
        p_kw, q_kvar = self._powers(time_s)[:, : self._count]
        return p_kw, q_kvar

    def other_loads(self, time_s: float) -> "DerOutput":
        """The settings of those that are no customers and have a shape, to follow those of the DER."""
        p_kw, q_kvar = self._powers(time_s)
        return tuple(
            (("load", name), ("kw", p_kw.item(place) / factor), ("kvar", q_kvar.item(place) / factor))
            for place, name, factor in self._others
        )

    @property
    def peak_kva(self) -> float:
        """With each load at its own peak."""
        peaks = np.concatenate([[1.0], *(np.abs(grid.values).max(axis=0) for grid in self._grids)])
        return float(np.hypot(*(self._weights * peaks[self._columns])).sum())

    def _powers(self, time_s: float) -> Floats:
        place = self.place(time_s)
        if not (self._latest and self._latest[0] == place):
            rows = (grid.values[row] for grid, row in zip(self._grids, place, strict=True))
            self._latest = place, self._weights * np.concatenate([[1.0], *rows])[self._columns]
        return self._latest[1]
