"""Which bids are in force at each event."""

import functools
import re
from bisect import bisect_right
from collections.abc import Callable

import numpy as np

from bridge import BidSet
from bridge.messages import Parts
from hil_rig.arrays import Floats
from hil_rig.errors import InputError
from hil_rig.scenario.customers import Customers
from hil_rig.scenario.load_shapes import LoadShapes

Draw = Callable[[], tuple[Floats, Floats, Floats]]
DAY_S = 86_400
_REMEMBERED = 8


def bid_set(customers: Customers, p_kw: Floats, q_kvar: Floats, utility: Floats) -> BidSet:
    """From columns with a value for each of `customers.by_load`."""
    parts, loads = None, customers.by_load
    if loads.breaker is not None:
        point = np.zeros(len(loads), np.int32) if loads.bus_index is None else loads.bus_index
        parts = Parts(loads.breaker, point, p_kw, q_kvar, utility)
        p_kw, q_kvar, utility = (
            np.bincount(loads.breaker, column, len(customers)).astype(np.float64)
            for column in (p_kw, q_kvar, utility)
        )
    return BidSet(
        p_kw, q_kvar, utility, customers.critical, customers.bus_index, customers.buses, customers.priority,
        customers.ids, customers.parent, parts,
    )  # fmt: skip


class Bidding:
    """The bids of a run, event by event.

    Bids that have not changed are the same object, so that nobody sends, sorts or stores them twice.
    With `rebid`, bids travel with every event; `draw` makes new ones, where the customers are not a table's.
    """

    def __init__(
        self, customers: Customers, rebid: bool = False, draw: Draw | None = None, start_s: int = 0
    ) -> None:
        self.customers = customers
        self.rebid = rebid
        self._draw = draw if rebid else None
        self.redrawn = self._draw is not None
        self._start_s = start_s
        loads = customers.by_load
        self._from_s = [from_s for from_s, _ in customers.utility_by_time]
        utilities = [utility for _, utility in loads.utility_by_time] or [loads.utility]
        self._by_time = [bid_set(customers, loads.p_kw, loads.q_kvar, utility) for utility in utilities]
        self._first_taken = False
        self.shapes: LoadShapes | None = None
        self.first = self._standing(0.0)

    def follow(self, shapes: LoadShapes) -> None:
        """From now on the loads draw what these say. Their utilities stay as they are."""
        self.shapes, self._shaped = shapes, dict[object, BidSet]()
        self.between = functools.lru_cache(2)(self._between)
        self.first = self._standing(0.0)

    def _between(self, from_s: float, to_s: float, share: float) -> BidSet:
        """The bids that share of the way from one time's to another's."""
        first = self._standing(from_s)
        if not share:
            return first
        one, other = ((bids.parts or bids) for bids in (first, self._standing(to_s)))
        p_kw, q_kvar = (a + share * (b - a) for a, b in ((one.p_kw, other.p_kw), (one.q_kvar, other.q_kvar)))
        return bid_set(self.customers, p_kw, q_kvar, one.utility)

    def next(self, time_s: float) -> BidSet:
        """The bids of the next event, which is at `time_s`."""
        if self._draw and self._first_taken:
            return bid_set(self.customers, *self._draw())
        self._first_taken = True
        return self._standing(time_s)

    def utilities_at(self, time_s: float) -> int:
        """Which of the day's columns of utilities is in force."""
        return bisect_right(self._from_s, (self._start_s + time_s) % DAY_S) - 1

    def _standing(self, time_s: float) -> BidSet:
        flat = self._by_time[self.utilities_at(time_s)]
        if not (self.shapes and self.shapes.moves_customers):
            return flat
        if (key := (flat, self.shapes.place(time_s))) not in self._shaped:
            if len(self._shaped) >= _REMEMBERED:
                del self._shaped[next(iter(self._shaped))]
            utility = (flat.parts or flat).utility
            self._shaped[key] = bid_set(self.customers, *self.shapes.customers(time_s), utility)
        return self._shaped[key]


def seconds_after_midnight(text: str) -> int:
    clock = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?", text.strip())
    if not clock:
        raise InputError(f'"{text}" is not a time of day such as "17:30"')
    return 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3] or 0)
