"""`gra-pf`: GRA, with a power flow in place of the sum of demands."""

import numpy as np

from hil_rig.arrays import Flags, Floats
from hil_rig.curtailment.bids import Bids
from hil_rig.curtailment.network.limits import Network
from hil_rig.curtailment.network.screen import MOST_SOLVES, Screen
from hil_rig.curtailment.network.sweep import Sweep
from hil_rig.curtailment.options import Options
from hil_rig.curtailment.result import Result


def gra_pf(bids: Bids, capacity_kva: float, options: Options) -> Result:
    """Keep each customer with whom the source, the voltages and the ratings are all within their limits.

    While the set is infeasible, keep one who worsens no violation; once it is feasible, start again from
    the top. The status is "infeasible" if it never is.
    """
    network: Network = options.network
    limits, note = network.limits(capacity_kva), ""
    if network.swept is not None:
        served, swept = _choose(Sweep(network, network.swept, bids, limits), bids, limits)
        figures = network.solve(bids, served).figures
        # They part where a load that is no customer leaves its range of constant power.
        confirmed = agree(swept, figures) and (figures <= limits).all() == (swept <= limits).all()
    if network.swept is None or not confirmed:
        screen = Screen(network, bids, limits)
        served, figures = _choose(screen, bids, limits)
        if screen.cut_short:
            note = f"the search ended after {MOST_SOLVES} power flows, so more customers may fit"
    if (figures <= limits).all():
        return Result(bids, capacity_kva, served, note=note)
    note = f"no feasible set was found: {network.violations(figures, capacity_kva)}"
    return Result(bids, capacity_kva, served, "infeasible", note=note)


def agree(swept: Floats, solved: Floats) -> bool:
    """Whether the sweep's figures are the full solve's, to the tolerance of that."""
    pairs = zip(swept.tolist(), solved.tolist(), (1e-3, 0, 0, 1e-6), strict=True)
    return all(abs(ours - theirs) <= 5e-6 * abs(ours) + noise < np.inf for ours, theirs, noise in pairs)


def _choose(search: Sweep | Screen, bids: Bids, limits: Floats) -> tuple[Flags, Floats]:
    order, critical = bids.order(), bids.critical
    served = np.zeros(len(bids), np.bool_)
    if critical is not None and (search.figures(critical) <= limits).all():
        served |= critical
    figures = search.fill(order, served)
    base = np.zeros(len(bids), np.bool_)
    if critical is not None:
        if not served[critical].all() and (one := _best_single(search, bids, critical, base, served, limits)):
            served = one[0]
            figures = search.fill(order, served)
        base = served & critical
    others = ~base if critical is None else ~critical
    # A feasible set is better than an infeasible one, whatever they are worth.
    rival = served if (figures <= limits).all() else None
    return _best_single(search, bids, others, base, rival, limits) or (served, figures)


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
