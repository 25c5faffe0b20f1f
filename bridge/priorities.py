"""Utilities that carry the order of the tiers, for a controller that knows no priorities."""

import numpy as np

from bridge.messages import BidSet, Column

# Utilities stay within this power of 2 either way, which is inside the 1e100 that a controller takes.
_MOST_EXPONENT = 320


def tiered_utility(bids: BidSet) -> Column:
    """Each tier's utilities times a power of 2, which loses no digit and keeps their proportions.

    The least of a tier is then above the most of the next, in utility and in utility per kVA. With too many
    tiers for that, utility per kVA is the bid's place from the end of the order, which is all that GRA reads.
    """
    assert bids.priority is not None
    tier = np.unique(bids.priority, return_inverse=True)[1]
    utility, kva = bids.utility.astype(np.float64), np.hypot(bids.p_kw, bids.q_kvar)
    # Bad bids go as they are, for the controller to name the fault.
    if not (tier.any() and np.isfinite(utility + kva).all() and (utility >= 0).all()):
        return bids.utility
    count = int(tier.max()) + 1
    kva = np.where(kva > 0, kva, kva[kva > 0].min(initial=1.0))
    with np.errstate(all="ignore"):
        ratio = utility / kva
        # A bid of no utility still comes before the next tier.
        least = _by_tier(np.minimum, np.where(ratio > 0, ratio, np.inf), tier, count)
        utility = np.where(ratio > 0, utility, kva * np.where(np.isfinite(least), least / 2, 1.0)[tier])
        steps = np.zeros(count - 1)
        for values in (np.log2(utility), np.log2(utility / kva)):
            lowest, highest = (_by_tier(extreme, values, tier, count) for extreme in (np.minimum, np.maximum))
            steps = np.maximum(steps, np.ceil(highest[1:] - lowest[:-1]) + 1)
        exponent = np.append(np.cumsum(steps[::-1])[::-1], 0.0)[tier]
        reached = np.log2(utility) + exponent
        exponent -= max(np.ceil(reached.max()) - _MOST_EXPONENT, 0.0)
        if (np.log2(utility) + exponent >= -_MOST_EXPONENT).all():
            scaled: Column = np.ldexp(utility, exponent.astype(np.int32))
            return scaled
    place = np.empty(len(tier))
    place[np.lexsort((-ratio, tier))] = np.arange(len(tier), 0, -1)
    return place * kva


def _by_tier(extreme: np.ufunc, values: Column, tier: Column, count: int) -> Column:
    result = np.full(count, np.inf if extreme is np.minimum else -np.inf)
    extreme.at(result, tier, values)
    return result
