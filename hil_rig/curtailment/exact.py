"""`exact`: the integer program, on SCIP."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pyscipopt import quicksum

from hil_rig.arrays import Flags, Floats, Indices
from hil_rig.curtailment.bids import Bids
from hil_rig.curtailment.greedy import greedy
from hil_rig.curtailment.nesting import serve_in_turn
from hil_rig.curtailment.options import Options, Rank
from hil_rig.curtailment.result import Result
from hil_rig.curtailment.scip import SCALE, TOLERANCE, best_set, judged, new_model, rule_out
from hil_rig.curtailment.sorting import RATIO
from hil_rig.curtailment.tiers import by_tiers

# A set that fits only by SCIP's tolerance is ruled out and SCIP is asked again, with these shares of the
# capacity. The last ends a series of equal such sets, but proves nothing.
ATTEMPTS = (1.0, 1.0, 1.0, 1 - 10 * TOLERANCE)
# The largest scaled coefficient at which SCIP's proof is believed.
LARGEST = 1e12


def exact(bids: Bids, capacity_kva: float, options: Options) -> Result:
    if bids.parent is None:
        return _tier_by_tier(bids, capacity_kva, options)
    return _on_breakers(bids, bids.parent, capacity_kva, options)


@by_tiers()
def _tier_by_tier(bids: Bids, capacity_kva: float, options: Options, base: complex) -> Result:
    """Starts from GRA, so that there is an answer, and no worse a one, when time runs out."""
    deadline_s, capacity_kw = time.monotonic() + options.time_limit_s, options.capacity_kw

    def result_of(served: Flags) -> Result:
        p_kw, q_kvar, utility = bids.columns[:, served].sum(axis=1).tolist()
        return Result(bids, capacity_kva, served, totals=(base.real + p_kw, base.imag + q_kvar, utility))

    best = result_of(np.ones(len(bids), np.bool_))
    if best.served_kva <= capacity_kva and best.p_kw <= capacity_kw:
        return judged(best, best.utility, "")
    best = greedy(bids, capacity_kva, capacity_kw, base, RATIO)
    kva = np.hypot(bids.p_kw, bids.q_kvar)
    # Within a right angle no demand cancels another, so one that is too large alone is always too large.
    possible = (kva <= (capacity_kva + abs(base)) * (1 + TOLERANCE)) | (bids.spread_deg > 90)
    bound = float(bids.utility[possible].sum())
    unit_kva, unit_utility = (capacity_kva or kva.max()) / SCALE, (best.utility or bound) / SCALE
    if not (best.utility < bound < LARGEST * unit_utility and kva[possible].max() < LARGEST * unit_kva):
        return judged(best, bound, "the bids span too many orders of magnitude for SCIP")

    scaled = bids.columns[:, possible] / [[unit_kva], [unit_kva], [unit_utility]]
    ruled_out: list[Flags] = []
    for share in ATTEMPTS:
        limits, start = (
            (share * capacity_kva / unit_kva, share * capacity_kw / unit_kva),
            best.served[possible],
        )
        served = np.zeros(len(bids), np.bool_)
        served[possible], proven = _solve(scaled, limits, base / unit_kva, start, ruled_out, deadline_s)
        if share == 1:
            bound = min(bound, proven * unit_utility)
        found = result_of(served)
        if found.served_kva <= capacity_kva and found.p_kw <= capacity_kw:
            best = found if found.utility > best.utility else best
            break
        ruled_out.append(served[possible])
    if ruled_out and time.monotonic() < deadline_s:
        return judged(best, bound, "better sets pass the capacity by no more than SCIP's tolerance")
    return judged(best, bound, "the time limit ran out")


def _on_breakers(bids: Bids, parent: Indices, capacity_kva: float, options: Options) -> Result:
    """The most utility of the first tier; with that, the most of the second; and so on.

    Every breaker is free in each program, as a tier may need those of a lower one, or the generation behind them.
    """
    deadline_s, capacity_kw = time.monotonic() + options.time_limit_s, options.capacity_kw
    best = serve_in_turn(bids, np.ones(len(bids), np.bool_), Rank.RATIO, capacity_kva, capacity_kw)
    largest_kva = float(np.hypot(bids.p_kw, bids.q_kvar).max(initial=0.0))
    unit_kva = (capacity_kva or largest_kva or 1.0) / SCALE
    limits = capacity_kva / unit_kva, capacity_kw / unit_kva
    kept: list[tuple[Floats, float]] = []
    gap, cause = 0.0, "the time limit ran out"

    def constrain(model: Any, switches: list[Any]) -> None:
        for row in np.flatnonzero(parent >= 0).tolist():
            model.addCons(switches[row] <= switches[parent[row]])
        for weights, least in kept:
            model.addCons(quicksum(weights[row] * switches[row] for row in np.flatnonzero(weights)) >= least)

    for worth in _aims(bids):
        bound = SCALE
        ruled_out: list[Flags] = []
        for share in ATTEMPTS if not best[worth > 0].all() and largest_kva < LARGEST * unit_kva else ():
            columns = np.array([bids.p_kw / unit_kva, bids.q_kvar / unit_kva, worth])
            found, proven = _solve(
                columns, (share * limits[0], share * limits[1]), 0j, best, ruled_out, deadline_s, constrain
            )
            bound = min(bound, proven) if share == 1 else bound
            result = Result(bids, capacity_kva, found)
            if result.served_kva <= capacity_kva and result.p_kw <= capacity_kw:
                best = found if worth[found].sum() > worth[best].sum() else best
                break
            ruled_out.append(found)
            cause = "better sets pass the capacity by no more than SCIP's tolerance"
        reached = float(worth[best].sum())
        if reached < bound * (1 - TOLERANCE) - TOLERANCE:
            gap = gap or 1 - reached / bound
        whole = (worth > 0).astype(np.float64)
        kept.append((whole, whole.sum()) if best[worth > 0].all() else (worth, reached))
    if gap:
        return Result(bids, capacity_kva, best, "unproven", gap, f"not proven optimal: {cause}")
    return Result(bids, capacity_kva, best, "optimal", 0.0)


def _aims(bids: Bids) -> Iterator[Floats]:
    """For each tier its utilities, and then the count of its breakers that have none. Each sums to SCALE."""
    for rows in bids.tier_rows:
        for values in (bids.utility[rows], bids.utility[rows] == 0):
            if values.any():
                worth = np.zeros(len(bids))
                worth[rows] = values / values.sum() * SCALE
                yield worth


def _solve(
    columns: Floats,
    limits: tuple[float, float],
    base: complex,
    start: Flags,
    ruled_out: list[Flags],
    deadline_s: float,
    constrain: Callable[[Any, list[Any]], None] | None = None,
) -> tuple[Flags, float]:
    """SCIP's best set, and its bound on the optimum. `limits` are the kVA and the kW."""
    radius = limits[0]
    model = new_model()
    switches = []
    for utility in columns[2].tolist():
        if time.monotonic() > deadline_s:
            return start, np.inf
        switches.append(model.addVar(vtype="B", obj=utility))
    guess = model.createSol()
    for switch, on in zip(switches, start.tolist(), strict=True):
        model.setSolVal(guess, switch, on)
    sums = []
    for demands, already, most in ((columns[0], base.real, min(limits)), (columns[1], base.imag, radius)):
        total = model.addVar(lb=-radius, ub=most)
        terms = zip(demands.tolist(), switches, strict=True)
        model.addCons(quicksum(demand * switch for demand, switch in terms) + already == total)
        model.setSolVal(guess, total, already + demands[start].sum())
        sums.append(total)
    model.addCons(sums[0] * sums[0] + sums[1] * sums[1] <= radius * radius)
    rule_out(model, switches, ruled_out)
    if constrain:
        constrain(model, switches)
    model.addSol(guess)
    served = best_set(model, switches, deadline_s)
    return (start, np.inf) if served is None else (served, model.getDualbound())
