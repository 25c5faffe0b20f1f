"""Restoring load in stages. A decision sheds at once, and adds no faster than the units can take."""

import math
from typing import NamedTuple

import numpy as np

from bridge import BidSet
from hil_rig.arrays import Served
from hil_rig.curtailment.tree import along_path, least_behind


class PickUp(NamedTuple):
    """Who is on, who is to be, and when the units are ready for another block."""

    closed: Served
    wanted: Served
    ready_ns: int = 0

    @property
    def waiting(self) -> bool:
        return self.closed is not self.wanted

    def staged(self, bids: BidSet, now_ns: int, block_kw: float, interval_ns: int) -> "PickUp":
        """With all switched that may be now. Critical customers come first, and then the tiers in order.

        A customer counts for the larger of its kW and kvar. One that is larger than a block is a stage of its own.
        """
        closed, wanted = self.closed.astype(float), self.wanted.astype(float)
        rows = np.flatnonzero(wanted > closed)
        if not (len(rows) and interval_ns and block_kw < math.inf):
            return self._replace(closed=self.wanted)
        size_kw = np.maximum(np.abs(bids.p_kw), np.abs(bids.q_kvar))
        if bids.priority is not None:
            rows = rows[np.argsort(bids.priority[rows], kind="stable")]
        if bids.critical is not None:
            rows = rows[np.argsort(~bids.critical[rows], kind="stable")]
        if bids.parent is not None:  # A breaker closes before the first of those that it feeds.
            turn = np.full(len(wanted), len(rows))
            turn[rows] = np.arange(len(rows))
            depth = along_path(bids.parent, np.ones(len(wanted)))
            rows = rows[np.lexsort((depth[rows], least_behind(bids.parent, turn)[rows]))]
        # What takes the place of a load that is shed with it is no step.
        steps_kw = np.cumsum(((wanted - closed) * size_kw)[rows]) - (closed - wanted).clip(0) @ size_kw
        ready = now_ns >= self.ready_ns
        count = int(np.searchsorted(steps_kw, block_kw * ready, side="right"))
        if ready and not count and (closed <= wanted).all():
            count = 1
        ready_ns = self.ready_ns
        if ready:
            # After a shedding that made no room, the one that is too large waits a whole interval.
            share = min(max(steps_kw[count - 1], 0.0) / block_kw, 1.0) if count else 1.0
            ready_ns = now_ns + (round(interval_ns * share) if count == len(rows) else interval_ns)
        if count == len(rows):
            return PickUp(self.wanted, self.wanted, ready_ns)
        stage = self.wanted.copy()
        stage[rows[count:]] = self.closed[rows[count:]]
        return PickUp(stage, self.wanted, ready_ns)
