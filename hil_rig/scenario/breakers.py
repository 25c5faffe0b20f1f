"""A load list by breaker: the rows on one breaker are one bid, and a breaker may feed others."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from msgspec import structs

from bridge import BidSet
from hil_rig.arrays import Floats
from hil_rig.errors import InputError
from hil_rig.scenario.customers import Breaker, Customers


def by_breaker(loads: Customers, breakers: Sequence[Breaker]) -> Customers:
    """One entry for each breaker: the sum of its loads, their highest priority, and critical if any is."""
    assert loads.breaker is not None
    _refuse_loops(loads.source, breakers)
    index, count = loads.breaker, len(breakers)

    def summed(column: Floats) -> Floats:
        return np.bincount(index, column, count).astype(np.float64)

    priority = bus_index = None
    if loads.priority is not None:
        priority = np.full(count, loads.priority.max(initial=1))
        np.minimum.at(priority, index, loads.priority)
    if loads.bus_index is not None:
        rising = np.argsort(np.hypot(loads.p_kw, loads.q_kvar), kind="stable")
        largest = np.zeros(count, np.intp)
        np.maximum.at(largest, index[rising], np.arange(len(rising)))
        bus_index = loads.bus_index[rising[largest]]
    return replace(
        loads,
        ids=[breaker.name for breaker in breakers],
        p_kw=summed(loads.p_kw),
        q_kvar=summed(loads.q_kvar),
        utility=summed(loads.utility),
        bus_index=bus_index,
        critical=None if loads.critical is None else summed(loads.critical.astype(np.float64)) > 0,
        customer=None,
        utility_by_time=tuple((from_s, summed(utility)) for from_s, utility in loads.utility_by_time),
        rows=None,
        priority=priority,
        breaker=None,
        loads=loads,
        breakers=tuple(breakers),
    )


def _refuse_loops(source: str, breakers: Sequence[Breaker]) -> None:
    rooted = {-1}
    for first in range(len(breakers)):
        path: dict[int, None] = {}
        at = first
        while at not in rooted:
            if at in path:
                loop = [*list(path)[list(path).index(at) :], at]
                names = " is fed from ".join(f'"{breakers[each].name}"' for each in loop)
                raise InputError(f"{source}, row {breakers[at].row}: the breakers form a loop: {names}")
            path[at] = None
            at = breakers[at].parent
        rooted.update(path)


def net_of(bids: BidSet, der_kw: Floats) -> BidSet:
    """The bids less the kW that the DER behind each breaker can be counted on for. Their parts stay whole."""
    assert bids.parts is not None
    return structs.replace(bids, p_kw=np.bincount(bids.parts.bid, bids.parts.p_kw, len(der_kw)) - der_kw)
