"""Whether a decision keeps to the order of the tiers."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from bridge import BidSet
from hil_rig.arrays import Floats
from hil_rig.curtailment.tree import along_path, least_behind, with_feeders
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load, load_of

# `Plant.carries`.
Carries = Callable[[Event, Load, Load], bool | None]

# A customer who fits by less than this share may not fit when the demands are added in another order.
# Sums of whole numbers are exact, and get no such allowance.
_ROUNDING = 1e-8


class Tiers:
    """Each customer's tier, from 0: critical loads first, and within them and the others, priority 1."""

    def __init__(self, bids: BidSet) -> None:
        assert bids.priority is not None
        level = bids.priority.astype(np.int64)
        if bids.critical is not None:
            level += (bids.critical == 0) * level.max(initial=0)
        self.of_row = np.unique(level, return_inverse=True)[1]

    def served_as(self, load: Load) -> NDArray[np.intp]:
        """The tier for whose sake each is on: its own, or a higher one that it feeds or makes room for."""
        bids, tier = load.bids, self.of_row
        if bids.parent is None:
            return tier
        on = load.served > 0
        sake = np.where(on, tier, tier.max(initial=0))
        sake[on & (along_path(bids.parent, bids.p_kw) < 0)] = 0
        sake = least_behind(bids.parent, sake)
        # Generation behind a breaker that is on takes nobody's room.
        giving = on & (bids.p_kw < 0) & (bids.parent >= 0)
        sake[giving] = sake[bids.parent[giving]]
        return np.where(on, sake, tier)

    def passed_over(self, event: Event, load: Load) -> NDArray[np.intp]:
        """Those who are off while a lower tier is served, and whose demand fits beside their own tier and above."""
        bids, tier, served = load.bids, self.served_as(load), load.served
        # A load with no demand takes nobody's room.
        lowest = tier[(served > 0) & ((bids.p_kw != 0) | (bids.q_kvar != 0))].max(initial=0)
        rows = np.flatnonzero((tier < lowest) & (served < 1) & event.may_be_on)
        if not len(rows):
            return rows
        p_kw, q_kvar = (
            np.bincount(tier, column * served).cumsum()[tier[rows]] + _needed(load, column, tier, rows)
            for column in (bids.p_kw, bids.q_kvar)
        )
        whole = served.dtype.kind == "b" and not ((bids.p_kw % 1).any() or (bids.q_kvar % 1).any())
        room = 1.0 if whole else 1 - _ROUNDING
        rows = rows[(np.hypot(p_kw, q_kvar) <= event.allowed_kva * room) & (p_kw <= event.allowed_kw * room)]
        return np.asarray(rows[np.argsort(tier[rows], kind="stable")], np.intp)

    def carried(self, event: Event, load: Load, rows: NDArray[np.intp], carries: Carries) -> int | None:
        """The first of `rows` whom the network would carry too, -1 for none, or None if the plant cannot tell.

        Of those in one tier at one point, only the smallest is tried.
        """
        bids, tier, tried = load.bids, self.served_as(load), set()
        for row in rows[np.lexsort((np.hypot(bids.p_kw[rows], bids.q_kvar[rows]), tier[rows]))].tolist():
            point = 0 if bids.point is None else bids.point[row]
            place = tier[row], point if bids.parent is None else row
            if place not in tried:
                tried.add(place)
                without = load_of(bids, load.served * (tier <= tier[row]))
                served = without.served.copy()
                served[row] = 1
                if bids.parent is not None:
                    served = with_feeders(bids.parent, served > 0)
                if (passes := carries(event, load_of(bids, served), without)) is not False:
                    return row if passes else None
        return -1


def _needed(load: Load, column: Floats, tier: NDArray[np.intp], rows: NDArray[np.intp]) -> Floats:
    """What serving each of `rows` would add to its own tier and above, with the breakers that feed it."""
    parent, served = load.bids.parent, load.served
    if parent is None:
        return np.asarray(column[rows] * (1.0 - served[rows]), np.float64)
    needed = np.zeros(len(rows))
    for level in np.unique(tier[rows]):
        among = tier[rows] == level
        needed[among] = along_path(parent, column * ~((served > 0) & (tier <= level)))[rows[among]]
    return needed
