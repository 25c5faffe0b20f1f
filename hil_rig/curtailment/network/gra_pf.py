"""`gra-pf`: GRA, with a power flow in place of the sum of demands."""

import numpy as np

from hil_rig.arrays import Flags, Floats, Indices
from hil_rig.curtailment.bids import Bids
from hil_rig.curtailment.network.limits import BACK, HIGH, KVA, KW, LOADING, FeederCopy
from hil_rig.curtailment.network.rescue import CORE, rescue
from hil_rig.curtailment.network.screen import MOST_SOLVES, Screen
from hil_rig.curtailment.network.sweep import RadialSweep
from hil_rig.curtailment.options import Options
from hil_rig.curtailment.result import Result

# Regulators that take their time can come to rest a step from where a solve puts them. This share of each limit is
# left free for that, or for generating units, and this much more by a search that holds them still.
TAP_ROOM, HELD_ROOM = 5e-3, 4e-3
HELD_SEARCHES = 3
CLIMBS = 6
# Beside local generation: what to shed for each kVA that the climb lacks.
CLIMB_STEP = 0.9

# A set, its figures from a full solve, and a note.
Found = tuple[Flags, Floats, str]


def gra_pf(bids: Bids, capacity_kva: float, options: Options) -> Result:
    """Keep each customer with whom the source, the voltages and the ratings are all within their limits.

    While the set is infeasible, keep one who worsens no violation; once it is feasible, start again from
    the top. If it never is, `rescue` searches more widely. The status is "infeasible" if that fails too.
    """
    return decide_within(bids, capacity_kva, options)[0]


def decide_within(bids: Bids, capacity_kva: float, options: Options) -> tuple[Result, Floats]:
    """The decision, and the limits that it was made for: where power must flow back, they let it."""
    network: FeederCopy = options.network
    network.flow.set_capacity(capacity_kva)
    stated = allowed = network.limits(capacity_kva, options.capacity_kw)
    climb_kva = capacity_kva if network.sags(capacity_kva) else np.inf
    while True:
        limits = _with_room(allowed, TAP_ROOM if network.flow.remembers or network.flow.on_units else 0.0)
        served, figures, note = _search(network, bids, limits, climb_kva)
        if (
            not (figures <= allowed).all()
            and (figures <= _with_room(allowed, -3 * TAP_ROOM)).all()
            and limits is not allowed
        ):
            served, figures, note = _search(network, bids, limits := allowed, climb_kva)
        if (figures <= allowed).all() or not allowed[BACK] < allowed[KVA]:
            break
        allowed = np.where(np.arange(len(allowed)) == BACK, np.inf, allowed)
    if (figures <= stated).all():
        return Result(bids, capacity_kva, served, note=note), limits
    violations = network.violations(figures, capacity_kva, options.capacity_kw)
    if (figures <= allowed).all():
        return Result(bids, capacity_kva, served, note=violations), limits
    note = f"no feasible set was found: {violations}"
    return Result(bids, capacity_kva, served, "infeasible", note=note), limits


def limits_with_room(network: FeederCopy, capacity_kva: float, capacity_kw: float) -> Floats:
    moves = network.flow.remembers or network.flow.on_units
    return _with_room(network.limits(capacity_kva, capacity_kw), TAP_ROOM if moves else 0.0)


def _with_room(limits: Floats, share: float) -> Floats:
    """Regulators work to keep the highest voltage down, and no choice of load does, so that limit stays."""
    if not share:
        return limits
    tighter: Floats = limits * (1 - share * np.sign(limits))
    tighter[HIGH] = limits[HIGH]
    return tighter


def _search(network: FeederCopy, bids: Bids, limits: Floats, climb_kva: float) -> Found:
    if network.flow.slow_controls:
        aim = _with_room(limits, HELD_ROOM)
        for attempt in range(HELD_SEARCHES):
            with network.flow.held(where_they_are=attempt > 0):
                served, held, note = _climbing(network, bids, aim, climb_kva)
            figures = network.solve(bids, served).figures
            network.flow.keep()
            # Regulators can mend a voltage, but not a source that is too small.
            if ((figures <= limits).all() and (held <= aim).all()) or min(held[KVA], figures[KVA]) > limits[
                KVA
            ]:
                return served, figures, note
    return _climbing(network, bids, limits, climb_kva)


def _climbing(network: FeederCopy, bids: Bids, limits: Floats, climb_kva: float) -> Found:
    """A set that the current limit of `climb_kva` lets out of a sag, if there is one.

    Loads of constant power draw more current on the way up than at the top, so the limits are lowered in proportion.
    """
    found = first = _settled(network, bids, limits)
    if climb_kva == np.inf:
        return first
    limits = limits.copy()
    for _ in range(CLIMBS):
        served, figures, _ = found
        if not (figures <= limits).all():
            break
        if (needed_kva := network.climbing_kva(bids, served, climb_kva)) <= climb_kva:
            return found
        if network.flow.generates:  # What cancels at the top need not lower down, so there is no proportion.
            step_kva = max(CLIMB_STEP * (needed_kva - climb_kva), 0.01 * climb_kva)
            figure = KVA if figures[KW] > step_kva else KW
            limits[figure] = figures[figure] - step_kva
        else:
            limits[KVA] = figures[KVA] * climb_kva / needed_kva * (1 - TAP_ROOM)
        found = _settled(network, bids, limits)
    return *first[:2], "no set was found with which the voltage is sure to climb out of the sag"


def _settled(network: FeederCopy, bids: Bids, limits: Floats) -> Found:
    if network.swept is not None:
        served, swept = choose(RadialSweep(network, network.swept, bids, limits), bids, limits)
        figures = network.solve(bids, served).figures
        # They part where a load that is no customer leaves its range of constant power.
        if agree(swept, figures) and (figures <= limits).all() == (swept <= limits).all():
            return *_rescued(network, bids, limits, served, figures), ""
    screen = Screen(network, bids, limits)
    served, figures = _rescued(network, bids, limits, *choose(screen, bids, limits))
    note = f"the search ended after {MOST_SOLVES} power flows, so more customers may fit"
    return served, figures, note if screen.cut_short else ""


def choose(search: RadialSweep | Screen, bids: Bids, limits: Floats) -> tuple[Flags, Floats]:
    """GRA's steps, tier by tier, on either way of asking the network."""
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
    search: RadialSweep | Screen, bids: Bids, limits: Floats, served: Flags, figures: Floats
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
    search: RadialSweep | Screen, bids: Bids, tier: Flags, base: Flags, rival: Flags | None, limits: Floats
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


def agree(swept: Floats, solved: Floats) -> bool:
    """Whether the sweep's figures are the full solve's, to the tolerance of that."""
    noise = np.zeros(len(swept))
    noise[[KVA, LOADING, KW, BACK]] = 1e-3, 1e-6, *[1e-3 + 5e-6 * swept[KVA]] * 2
    pairs = zip(swept.tolist(), solved.tolist(), noise.tolist(), strict=True)
    return all(abs(ours - theirs) <= 5e-6 * abs(ours) + noise < np.inf for ours, theirs, noise in pairs)


def _rescued(
    network: FeederCopy, bids: Bids, limits: Floats, served: Flags, figures: Floats
) -> tuple[Flags, Floats]:
    """Where the set is infeasible, or a floor on the load may have led the order astray, search more widely."""
    feasible = (figures <= limits).all()
    if feasible:
        critical_off = bids.critical is not None and not served[bids.critical].all()
        if not network.flow.generates or served.all() or not (len(bids) <= CORE or critical_off):
            return served, figures
    screen = Screen(network, bids, limits)
    if feasible and (screen.figures(np.zeros_like(served)) <= limits).all():
        return served, figures
    found = rescue(screen, bids, limits, served, served if feasible else None)
    if found is None:
        return served, figures
    return in_order(screen, bids, limits, found, screen.fill(bids.order(), found))
