"""The customers of a run, one entry a bid."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Flags, Floats, Indices

MAX_CUSTOMERS = 5_000_000


class Breaker(NamedTuple):
    name: str
    # The place of the breaker that feeds it, or -1.
    parent: int = -1
    # The model's switch or line, as "line.cb1", if it is one.
    element: str = ""
    # Its own time, in place of the scenario's.
    breaker_ms: float | None = None
    # The first row that names it, for messages.
    row: int = 0
    # False for that of a row which names none.
    named: bool = False
    # The model's DER behind it, and behind no other that it feeds.
    der: tuple[str, ...] = ()


def breaker_key(name: str) -> str:
    """What two names of one breaker share: `Line.CB1` is `cb1`."""
    return name.strip().casefold().removeprefix("line.")


@dataclass(frozen=True)
class Customers:
    """A load list, as columns of equal length. Each entry is switched on its own.

    Where the list names breakers, the entries are those, and `loads` has its rows.
    """

    ids: Sequence[str]
    p_kw: Floats
    q_kvar: Floats
    utility: Floats
    # The distinct texts of the bus column, and each row's place among them. Empty and None without one.
    buses: tuple[str, ...] = ()
    bus_index: Indices | None = None
    critical: Flags | None = None
    # Who a row belongs to, where one customer has several bids.
    customer: Sequence[str] | None = None
    # (seconds after midnight, the utilities from then on), rising; the last holds past midnight.
    utility_by_time: tuple[tuple[int, Floats], ...] = ()
    # The file, and each row's number in it as a spreadsheet shows it, for messages.
    source: str = ""
    rows: NDArray[np.int64] | None = None
    # Whole numbers: 1 is served first.
    priority: NDArray[np.integer] | None = None
    # Of breakers: each one, and their loads. A breaker's bus is that of its largest load.
    breakers: tuple[Breaker, ...] = ()
    loads: "Customers | None" = None
    # Of those loads: the place of each one's breaker.
    breaker: Indices | None = None

    @property
    def by_load(self) -> "Customers":
        return self if self.loads is None else self.loads

    @property
    def by_priority(self) -> bool:
        """Whether the list has priorities and no utilities, so that its kW stand for those."""
        loads = self.by_load
        return loads.priority is not None and np.array_equal(loads.utility, loads.p_kw)

    @cached_property
    def parent(self) -> Indices | None:
        return np.array([each.parent for each in self.breakers], np.int32) if self.breakers else None

    @cached_property
    def elements(self) -> tuple[str, ...]:
        return tuple(each.element for each in self.breakers)

    def load_name(self, row: int) -> str:
        """One of `by_load`, with its breaker if that has another name."""
        loads = self.by_load
        breaker = loads.ids[row] if loads.breaker is None else self.ids[loads.breaker[row]]
        return breaker if breaker == loads.ids[row] else f"{loads.ids[row]} ({breaker})"

    def breaker_times_ms(self, usual_ms: float) -> list[float]:
        """Each breaker's time, or the usual one alone where the list names no breakers."""
        return [usual_ms if each.breaker_ms is None else each.breaker_ms for each in self.breakers] or [
            usual_ms
        ]

    def __len__(self) -> int:
        return len(self.p_kw)
