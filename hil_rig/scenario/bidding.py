"""Which bids are in force at each event."""

import re
from bisect import bisect_right
from collections.abc import Callable

import numpy as np

from bridge import BidSet
from bridge.messages import Parts
from hil_rig.arrays import Floats
from hil_rig.errors import InputError
from hil_rig.scenario.customers import Customers

Draw = Callable[[], tuple[Floats, Floats, Floats]]
DAY_S = 86_400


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
        self.first = self._standing(0.0)

    def next(self, time_s: float) -> BidSet:
        """The bids of the next event, which is at `time_s`."""
        if self._draw and self._first_taken:
            return bid_set(self.customers, *self._draw())
        self._first_taken = True
        return self._standing(time_s)

    def _standing(self, time_s: float) -> BidSet:
        return self._by_time[bisect_right(self._from_s, (self._start_s + time_s) % DAY_S) - 1]


def seconds_after_midnight(text: str) -> int:
    clock = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?", text.strip())
    if not clock:
        raise InputError(f'"{text}" is not a time of day such as "17:30"')
    return 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3] or 0)
