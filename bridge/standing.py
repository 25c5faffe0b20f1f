"""A client's own copy of its bids, which it sends again to a controller that has lost them."""

from collections.abc import Callable

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from bridge.blocks import DOUBLE
from bridge.errors import SetupError
from bridge.messages import BidSet, Column, Ready
from bridge.priorities import tiered_utility


class Standing(Struct, frozen=True, eq=False):
    """`bids` are already in the wire's byte order, and share no array with the caller's."""

    bids: BidSet
    # The bids' own, while the controller has utilities that stand for priorities.
    true_utility: Column | None = None


def copy_to_send(bids: BidSet, traits: Callable[[], Ready]) -> Standing:
    """With what this controller can use. `traits` is called only if that depends on them."""
    try:
        p_kw = np.array(bids.p_kw, DOUBLE)
        q_kvar = np.array(bids.q_kvar, DOUBLE)
        utility = np.array(bids.utility, DOUBLE)
        critical = None if bids.critical is None else np.array(bids.critical, DOUBLE)
        point = None if bids.point is None else np.array(bids.point, DOUBLE)
        priority = None if bids.priority is None else np.array(bids.priority, DOUBLE)
    except (TypeError, ValueError) as error:
        raise SetupError(f"bids must be numbers: {error}") from None
    shape = p_kw.shape
    for column in (q_kvar, utility, critical, point, priority):
        if column is not None and (column.shape != shape or len(shape) != 1):
            raise SetupError("the columns of the bids must be one-dimensional and of one length")
    copy = BidSet(p_kw, q_kvar, utility, critical, point, bids.points, priority)
    if len(bids.ids) and traits().wants_ids:
        copy = replace(copy, ids=tuple(map(str, bids.ids)))
    if priority is not None and not traits().knows_priority:
        return Standing(replace(copy, utility=tiered_utility(copy)), utility)
    return Standing(copy)
