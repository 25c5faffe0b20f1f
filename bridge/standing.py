"""A client's own copy of its bids, in the form that its controller can use. It is sent again if that loses them."""

from collections.abc import Callable

import numpy as np
from msgspec import Struct
from msgspec.structs import astuple, replace

from bridge.blocks import DOUBLE
from bridge.errors import SetupError
from bridge.messages import BidSet, Column, Parts, Ready

# Utilities stay within this power of 2 either way, which is inside the 1e100 that a controller takes.
_MOST_EXPONENT = 320


class Standing(Struct, frozen=True, eq=False):
    """The standing bids, already in the wire's byte order. They share no array with the caller's."""

    bids: BidSet
    # The bids' own, while the controller has utilities that stand for priorities.
    true_utility: Column | None = None


def copy_to_send(bids: BidSet, traits: Callable[[], Ready]) -> Standing:
    """A copy with the columns that this controller can use. `traits` is called only if that depends on them."""
    try:
        p_kw = np.array(bids.p_kw, DOUBLE)
        q_kvar = np.array(bids.q_kvar, DOUBLE)
        utility = np.array(bids.utility, DOUBLE)
        critical = None if bids.critical is None else np.array(bids.critical, DOUBLE)
        point = None if bids.point is None else np.array(bids.point, DOUBLE)
        priority = None if bids.priority is None else np.array(bids.priority, DOUBLE)
        parent = None if bids.parent is None else np.array(bids.parent, DOUBLE)
        parts = bids.parts and Parts(*np.array(astuple(bids.parts), DOUBLE))
    except (TypeError, ValueError) as error:
        raise SetupError(f"bids must be numbers: {error}") from None
    shape = p_kw.shape
    for column in (q_kvar, utility, critical, point, priority, parent):
        if column is not None and (column.shape != shape or len(shape) != 1):
            raise SetupError("the columns of the bids must be one-dimensional and of one length")
    copy = BidSet(p_kw, q_kvar, utility, critical, point, bids.points, priority, (), parent, parts)
    if len(bids.ids) and traits().wants_ids:
        copy = replace(copy, ids=tuple(map(str, bids.ids)))
    if priority is not None and not traits().knows_priority:
        return Standing(replace(copy, utility=tiered_utility(copy)), utility)
    return Standing(copy)


def tiered_utility(bids: BidSet) -> Column:
    """Utilities that carry the order of the tiers, for a controller that knows no priorities.

    Each tier's are multiplied by a power of 2, which loses no digit and keeps their proportions.
    The least of a tier is then above the most of the next, in utility and in utility per kVA. With too many
    tiers for that, utility per kVA is the bid's rank from the end of the order, which is all that GRA reads.
    """
    assert bids.priority is not None
    tier = np.unique(bids.priority, return_inverse=True)[1]
    utility, kva = bids.utility.astype(np.float64), np.hypot(bids.p_kw, bids.q_kvar)
    # Bad bids go as they are, for the controller to say what is wrong.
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
    rank = np.empty(len(tier))
    rank[np.lexsort((-ratio, tier))] = np.arange(len(tier), 0, -1)
    return rank * kva


def _by_tier(extreme: np.ufunc, values: Column, tier: Column, count: int) -> Column:
    result = np.full(count, np.inf if extreme is np.minimum else -np.inf)
    extreme.at(result, tier, values)
    return result
