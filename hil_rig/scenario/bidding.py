"""Which bids are in force at each event."""

import re
from bisect import bisect_right
from collections.abc import Callable

from msgspec.structs import replace

from bridge import BidSet
from hil_rig.arrays import Floats
from hil_rig.errors import InputError
from hil_rig.scenario.customers import Customers

Draw = Callable[[], tuple[Floats, Floats, Floats]]
DAY_S = 86_400


def bid_set(customers: Customers, p_kw: Floats, q_kvar: Floats, utility: Floats) -> BidSet:
    return BidSet(
        p_kw, q_kvar, utility, customers.critical, customers.bus_index, customers.buses, customers.priority,
        customers.ids,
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
        flat = bid_set(customers, customers.p_kw, customers.q_kvar, customers.utility)
        self._from_s = [from_s for from_s, _ in customers.utility_by_time]
        self._by_time = [replace(flat, utility=utility) for _, utility in customers.utility_by_time] or [flat]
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
