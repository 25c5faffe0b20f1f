"""Shed tables, as the plant holds them until an event."""

import math
from collections.abc import Sequence

import numpy as np

from bridge.messages import Capacity, Column


class ShedTables:
    """`stays` has a whole number for each bid, whose bit k is set if it stays on in case k."""

    def __init__(
        self, cases: Sequence[Capacity], stays: Column, round_trip_ns: int = 0, build_ns: int = 0
    ) -> None:
        self.cases, self.stays = tuple(cases), stays
        self.round_trip_ns = round_trip_ns
        # The controller's own word, unless it cannot be true.
        self.build_ns = min(max(build_ns, 0), round_trip_ns)
        self.tables: list[Column] = [(stays >> bit & 1).astype(np.bool_) for bit in range(len(cases))]
        largest_first = sorted(
            zip(cases, self.tables, strict=True), key=lambda pair: _size(pair[0]), reverse=True
        )
        # A capacity that was added up in another order may be short of its case by rounding.
        self._choices = [
            (case.kva * (1 - 1e-9), _size(case)[0] * (1 - 1e-9), table) for case, table in largest_first
        ]

    def pick(self, capacity_kva: float, capacity_kw: float = math.inf) -> Column:
        """Who may stay on: the table of the largest case within this capacity, or else that of the smallest."""
        for kva, kw, table in self._choices:
            if kva <= capacity_kva and kw <= capacity_kw:
                return table
        return table


def _size(case: Capacity) -> tuple[float, float]:
    return min(case.kva, case.kw), case.kva
