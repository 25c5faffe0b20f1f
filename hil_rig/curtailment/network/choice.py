"""GRA's steps, tier by tier, on either way of asking the network."""

import numpy as np

from hil_rig.arrays import Flags, Floats, Indices
from hil_rig.curtailment.bids import Bids
from hil_rig.curtailment.network.screen import Screen
from hil_rig.curtailment.network.sweep import Sweep


def choose(search: Sweep | Screen, bids: Bids, limits: Floats) -> tuple[Flags, Floats]:
    order, (*higher, last) = bids.order(), bids.tier_rows
    served = np.zeros(len(bids), np.bool_)
    if higher and (search.figures(first := _flags(bids, higher[0])) <= limits).all():
        served |= first
    figures = search.fill(order, served)
    above = np.zeros(len(bids), np.bool_)
    for rows in higher:
        if not served[rows].all():
            if one := _best_single(search, bids, _flags(bids, rows), above, served, limits):
                served = one[0]
                figures = search.fill(order, served)
            break
        above[rows] = True
    served, figures = in_order(search, bids, limits, served, figures)
    others = _flags(bids, last)
    # A feasible set is better than an infeasible one, whatever they are worth.
    rival = served if (figures <= limits).all() else None
    return _best_single(search, bids, others, served & ~others, rival, limits) or (served, figures)


def in_order(
    search: Sweep | Screen, bids: Bids, limits: Floats, served: Flags, figures: Floats
) -> tuple[Flags, Floats]:
    """Give each tier's refused customers another turn, with no lower tier on.

    One may have been refused before others of its tier made room for it, as a leading load does for a lagging.
    """
    if bids.level is None:
        return served, figures
    order, level = bids.order(), bids.level
    for rows in bids.tier_rows:
        tier = level[rows[0]]
        if not served[level > tier].any():
            break
        trial, own = served & (level <= tier), order[level[order] == tier]
        count, gained = np.count_nonzero(trial), False
        while not trial[rows].all():
            search.fill(own, trial)
            if count == (count := np.count_nonzero(trial)):
                break
            gained = True
        if gained and ((filled := search.fill(order[level[order] > tier], trial)) <= limits).all():
            served, figures = trial, filled
    return served, figures


def _flags(bids: Bids, rows: Indices) -> Flags:
    flags = np.zeros(len(bids), np.bool_)
    flags[rows] = True
    return flags


def _best_single(
    search: Sweep | Screen, bids: Bids, tier: Flags, base: Flags, rival: Flags | None, limits: Floats
) -> tuple[Flags, Floats] | None:
    """`base` and the most valuable of `tier` who fits on it, if that one is worth more than `rival` has of it."""
    utility = bids.utility
    to_beat = -1.0 if rival is None else np.einsum("k,k", utility, rival & tier)
    rows = np.flatnonzero(tier & (utility > to_beat))
    if not len(rows):
        return None
    served = base.copy()
    figures = search.add_first(rows[np.argsort(-utility[rows], kind="stable")].astype(np.int32), served)
    return (served, figures) if (served & tier).any() and (figures <= limits).all() else None
