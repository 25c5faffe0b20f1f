"""Any algorithm, on breakers: none is half on, and one is fed only while all that feed it are closed.

The algorithm decides as if each breaker stood alone. Where that answer cannot stand, the tiers are served in turn,
the algorithm's choice first, each breaker together with those that it needs. A breaker with more generation than
load behind it makes room for others, so it is closed first, whatever its priority.
"""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from hil_rig.arrays import Flags, Floats, Indices, compiled
from hil_rig.curtailment.bids import Bids
from hil_rig.curtailment.options import Options, Rank
from hil_rig.curtailment.registry import Algorithm, Decide
from hil_rig.curtailment.result import Result
from hil_rig.curtailment.tree import along_path, fed, with_feeders

if TYPE_CHECKING:
    from hil_rig.curtailment.network.limits import FeederCopy


def decide_on_breakers(
    entry: Algorithm, decide: Decide, bids: Bids, capacity_kva: float, options: Options
) -> Result:
    assert bids.parent is not None
    alone = decide(bids, capacity_kva, options)
    if entry.users_own or not entry.sheds:
        return Result(bids, capacity_kva, fed(bids.parent, alone.served), alone.status, alone.gap, alone.note)
    if entry.needs_network:
        return _on_network(options.network, bids, alone, capacity_kva, options.capacity_kw)
    if entry.knows_breakers or not (entry.divisible or (bids.parent >= 0).any() or (bids.p_kw < 0).any()):
        return alone
    chosen = np.asarray(alone.served >= 1)
    served = serve_in_turn(bids, chosen, entry.rank or Rank.RATIO, capacity_kva, options.capacity_kw)
    return Result(bids, capacity_kva, served)


def serve_in_turn(bids: Bids, chosen: Flags, rank: Rank, capacity_kva: float, capacity_kw: float) -> Flags:
    """A set that fits and keeps to the order of the tiers, with as much of `chosen` as that allows."""
    assert bids.parent is not None
    strict = _Sums(bids, capacity_kva, capacity_kw, -math.inf)
    best = strict.tier_by_tier(np.zeros(len(bids), np.bool_), chosen, rank)
    if not (giving := bids.p_kw < 0).any():
        return best
    # Until the loads have been added, the generation alone may be more than the capacity.
    lenient = _Sums(bids, capacity_kva, capacity_kw, 0.0)
    exporting = along_path(bids.parent, bids.p_kw) < 0
    for first in (best & exporting, exporting, giving):
        served = lenient.tier_by_tier(with_feeders(bids.parent, first), chosen, rank)
        if strict.fits(served) and worth_by_tier(bids, served) > worth_by_tier(bids, best):
            best = served
    return best


def worth_by_tier(bids: Bids, served: Flags) -> list[float]:
    return [float(bids.utility[rows][served[rows]].sum()) for rows in bids.tier_rows]


def warm_nesting() -> None:
    bids = Bids([2.0, 2.0], [0.0, 0.0], [1.0, 2.0], parent=[-1, 0])
    serve_in_turn(bids, np.array([False, True]), Rank.RATIO, 3.0, math.inf)


class _Sums:
    """Judges a set by the sum of its demands, whose kW count as no less than `least_kw`."""

    def __init__(self, bids: Bids, capacity_kva: float, capacity_kw: float, least_kw: float) -> None:
        assert bids.parent is not None
        self._bids, self._parent, self._limits = bids, bids.parent, (capacity_kva, capacity_kw, least_kw)

    def fits(self, served: Flags) -> bool:
        p_kw, q_kvar, _ = self._bids.columns[:, served].sum(axis=1).tolist()
        return _fits(p_kw, q_kvar, *self._limits)

    def tier_by_tier(self, served: Flags, chosen: Flags, rank: Rank) -> Flags:
        bids, first = self._bids, 0
        order = bids.order(rank)
        for rows in bids.tier_rows:
            ranked, first = order[first : first + len(rows)], first + len(rows)
            tier = np.zeros(len(bids), np.bool_)
            tier[rows] = True
            if self.fits(whole := with_feeders(self._parent, served | tier)):
                served = self._filled(whole, ranked)
                continue
            ways = list(self._ways(served, chosen & tier, ranked, rank))
            served = ways[int(np.argmax([bids.utility[way & tier].sum() for way in ways]))]
        return served

    def _ways(self, served: Flags, chosen: Flags, ranked: Indices, rank: Rank) -> Iterator[Flags]:
        """Sets that add to `served` all of one tier that fits."""
        bids, parent = self._bids, self._parent
        as_chosen = with_feeders(parent, served | chosen)
        chosen_first = ranked[np.argsort(~chosen[ranked], kind="stable")]
        yield self._filled(as_chosen if self.fits(as_chosen) else served, chosen_first)
        if rank == Rank.RATIO:
            # A small load can look cheap, and need a breaker with a large one.
            p_kw, q_kvar = (
                along_path(parent, column * ~served)[ranked] for column in (bids.p_kw, bids.q_kvar)
            )
            ratio = bids.utility[ranked] / np.maximum(np.hypot(p_kw, q_kvar), 1e-100)
            yield self._filled(served, ranked[np.argsort(-ratio, kind="stable")])
            yield self._filled(served, ranked[np.argsort(-bids.utility[ranked], kind="stable")])

    def _filled(self, served: Flags, order: Indices) -> Flags:
        served, parent, giving = served.copy(), self._parent, self._bids.p_kw < 0
        while True:
            count = np.count_nonzero(served)
            _add_in_order(self._bids.columns, parent, order, *self._limits, served)
            if (relief := giving & ~served & (served[parent] | (parent < 0))).any():
                rows = np.flatnonzero(relief).astype(np.int32)
                _add_in_order(self._bids.columns, parent, rows, *self._limits, served)
            # Where demands cancel, one that is added can make room for another.
            if count == np.count_nonzero(served):
                return served


@compiled
def _fits(p_kw: float, q_kvar: float, capacity_kva: float, capacity_kw: float, least_kw: float) -> bool:
    p_kw = max(p_kw, least_kw)
    return math.sqrt(p_kw * p_kw + q_kvar * q_kvar) <= capacity_kva and p_kw <= capacity_kw


@compiled
def _add_in_order(
    columns: Floats, parent: Indices, order: Indices, capacity_kva: float, capacity_kw: float, least_kw: float,
    served: Flags,
) -> None:  # fmt: skip
    """Close each breaker that fits together with the open ones that feed it."""
    p_kw = q_kvar = 0.0
    for row in range(len(served)):
        p_kw, q_kvar = p_kw + served[row] * columns[0, row], q_kvar + served[row] * columns[1, row]
    for first in order:
        at, p_next, q_next = first, p_kw, q_kvar
        while at >= 0 and not served[at]:
            at, p_next, q_next = parent[at], p_next + columns[0, at], q_next + columns[1, at]
        if _fits(p_next, q_next, capacity_kva, capacity_kw, least_kw):
            at, p_kw, q_kvar = first, p_next, q_next
            while at >= 0 and not served[at]:
                served[at] = True
                at = parent[at]


def _on_network(
    network: "FeederCopy", bids: Bids, alone: Result, capacity_kva: float, capacity_kw: float
) -> Result:
    """As `serve_in_turn`, with a power flow for each set that is tried."""
    from hil_rig.curtailment.network.gra_pf import limits_with_room

    assert bids.parent is not None
    parent, chosen = bids.parent, np.asarray(alone.served >= 1)
    served = with_feeders(parent, chosen)
    # The algorithm comes to a breaker that exports only in its own tier, when the room may go to a lower one.
    rival, stands = (bids.p_kw < 0).any() and not served.all(), np.array_equal(served, chosen)
    if stands and not rival:
        return alone
    limits, sags = limits_with_room(network, capacity_kva, capacity_kw), network.sags(capacity_kva)

    def excess(served: Flags) -> Floats:
        """By how much each limit is passed, and the current limit on the way out of a sag."""
        figures = network.solve(bids, served).figures
        climbs = sags and (figures <= limits).all()
        climb_kva = network.climbing_kva(bids, served, capacity_kva) if climbs else 0.0
        return np.append(figures - limits, climb_kva - capacity_kva).clip(0.0)

    if rival or excess(served).any():
        found = _by_power_flow(bids, chosen, excess)
        better = not excess(found).any() and worth_by_tier(bids, found) > worth_by_tier(bids, served)
        if stands and not better:
            return alone
        if better or excess(served).any():
            served = found
    if not excess(served).any():
        return Result(bids, capacity_kva, served)
    violations = network.violations(network.solve(bids, served).figures, capacity_kva, capacity_kw)
    if not violations:
        return Result(bids, capacity_kva, served, note="no set was found that leaves room within the limits")
    return Result(bids, capacity_kva, served, "infeasible", note=f"no feasible set was found: {violations}")


def _by_power_flow(bids: Bids, chosen: Flags, excess: Callable[[Flags], Floats]) -> Flags:
    """Keep each breaker that, with those that feed it, and if need be those that export, worsens no violation."""
    assert bids.parent is not None
    parent, order, first = bids.parent, bids.order(), 0
    served = np.zeros(len(bids), np.bool_)
    past = excess(served)

    def add(rows: Indices) -> bool:
        nonlocal served, past
        before = served
        for row in rows.tolist():
            if served[row]:
                continue
            alone = with_feeders(parent, served | (np.arange(len(bids)) == row))
            exporting = along_path(parent, bids.p_kw * ~alone) < 0
            for trial in [alone, with_feeders(parent, alone | exporting)] if exporting.any() else [alone]:
                if ((trial_past := excess(trial)) <= past).all():
                    served, past = trial, trial_past
                    break
        return served is not before

    for rows in bids.tier_rows:
        ranked, first = order[first : first + len(rows)], first + len(rows)
        add(ranked := ranked[np.argsort(~chosen[ranked], kind="stable")])
        # One that exports may have to wait until there is load to take its power.
        while add(np.flatnonzero(along_path(parent, bids.p_kw * ~served) < 0).astype(np.int32)):
            add(ranked)
    return served
