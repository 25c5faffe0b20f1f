"""The ways in: `curtail` for one decision, `Curtailer` for a series of events."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from hil_rig.curtailment.bids import LARGEST, Bids, as_flags, as_kva
from hil_rig.curtailment.options import Options
from hil_rig.curtailment.registry import Algorithm, Decide, lookup
from hil_rig.curtailment.result import Result
from hil_rig.errors import InputError

DEFAULTS = Options()
_loaded: dict[str, tuple[Algorithm, Decide]] = {}


class Curtailer:
    """One client's bids, and the algorithm that decides on them."""

    def __init__(self, algorithm: str = "gra", options: Options = DEFAULTS) -> None:
        entry, decide = _loaded.get(algorithm) or (lookup(algorithm), None)
        if entry.needs_network and options.network is None:
            raise InputError(f'algorithm "{algorithm}" needs a network: give a feeder')
        self._entry, self._decide = _loaded[algorithm] = entry, decide or entry.load()
        self._name = algorithm
        self._options = options
        self.bids: Bids | None = None
        self._events = 0

    def bid(self, bids: Bids, standing: bool) -> None:
        """Replace the bids. `standing` ones are sorted now; others only if a second event meets them."""
        if self._entry.needs_network and bids.point is None:
            raise InputError(f'algorithm "{self._name}" needs each bid\'s connection point')
        self.bids, self._events = bids, 0
        rank = self._entry.rank
        if rank is not None and standing:
            bids.sort(rank)
        elif rank is not None and bids.critical is not None:
            # The others are decided on top of these, whose sum must round as it does for standing bids.
            bids.tiers[0].bids.sort(rank)

    def decide(
        self, capacity_kva: float, reserve_kva: float = 0.0, present: ArrayLike | None = None
    ) -> Result:
        """Who stays on. `present` is who is on now; without it there is no switching penalty."""
        bids, entry = self.bids, self._entry
        if bids is None:
            raise InputError("there are no bids to decide on: send bids first")
        capacity_kva, reserve_kva = as_kva("capacity_kva", capacity_kva), as_kva("reserve_kva", reserve_kva)
        if reserve_kva and not entry.needs_network:
            capacity_kva = max(0.0, capacity_kva - reserve_kva)
        if present is not None and self._options.switching_penalty:
            return self._decide_with_penalty(bids, capacity_kva, present)
        self._events += 1
        if self._events == 2 and entry.rank is not None:
            bids.sort(entry.rank)
        return self._decide(bids, capacity_kva, self._options)

    def _decide_with_penalty(self, bids: Bids, capacity_kva: float, present: ArrayLike) -> Result:
        """Serving a customer saves a switching if it is on, and costs one if it is off."""
        penalty = self._options.switching_penalty
        worth = bids.utility + np.where(as_flags("present", present, len(bids)), penalty, -penalty)
        # A greedy algorithm serves whoever fits, so those not worth a switching are kept from it.
        offered = (worth >= 0) | self._entry.users_own
        if bids.critical is not None:
            offered |= bids.critical
        rows = np.flatnonzero(offered)
        offer = Bids(
            bids.p_kw[rows],
            bids.q_kvar[rows],
            np.minimum(np.maximum(worth[rows], 0.0), LARGEST),
            critical=None if bids.critical is None else bids.critical[rows],
            point=None if bids.point is None else bids.point[rows],
        )
        choice = self._decide(offer, capacity_kva, self._options)
        served = np.zeros(len(bids), choice.served.dtype)
        served[rows] = choice.served
        totals = choice.p_kw, choice.q_kvar, float((bids.utility * served).sum())
        return Result(bids, capacity_kva, served, choice.status, choice.gap, choice.note, totals)


def curtail(
    p_kw: ArrayLike,
    q_kvar: ArrayLike,
    utility: ArrayLike,
    capacity_kva: float,
    algorithm: str = "gra",
    *,
    critical: ArrayLike | None = None,
    present: ArrayLike | None = None,
    point: ArrayLike | None = None,
    options: Options = DEFAULTS,
) -> Result:
    """Choose the customers who stay on, for the most utility with |Σ (p + jq)| within the capacity.

    `critical` marks loads to serve first. `present` is who is on now, for `options.switching_penalty`.
    `point` is each load's connection point in `options.network`.
    """
    curtailer = Curtailer(algorithm, options)
    curtailer.bid(Bids(p_kw, q_kvar, utility, critical=critical, point=point), False)
    return curtailer.decide(capacity_kva, 0.0, present)


def warm_up(algorithm: str = "gra", options: Options = DEFAULTS) -> None:
    """Compile or load every kernel that this algorithm can reach, so that none compiles on the clock."""
    curtailer = Curtailer(algorithm, replace(options, switching_penalty=0.0))
    users_own = curtailer._entry.users_own
    for standing, critical in ((False, None), (True, None), (False, [1, 1, 0])):
        # At 6 kVA the second customer alone beats the greedy set, and the last two beat that: every path runs.
        bids = Bids([1.0, 5.0, 0.5], [0.5, 2.0, 0.0], [2.0, 5.0, 1.0], critical=critical, point=[0, 0, 0])
        # A user's function may keep state, so it is never shown made-up bids.
        if not users_own:
            curtailer.bid(bids, standing)
            curtailer.decide(6.0)
    if curtailer._entry.divisible:  # `elastic` falls back on GRA.
        warm_up("gra")
