"""A feasible set where adding one customer at a time finds none.

Local generation sets a floor on the load as well as a ceiling, and the sets between the two can be few. On a linear
model, customers are switched on and off until no switching lessens the violations; then every choice among the most
promising few is tried. A full solve judges that proposal, and the next model is made around it.
"""

import numpy as np

from hil_rig.arrays import Flags, Floats, Indices, compiled
from hil_rig.curtailment.bids import Bids
from hil_rig.curtailment.network.limits import BACK, HIGH, KVA, KW, LOADING, LOW, Phasors
from hil_rig.curtailment.network.linearised import SOURCE, VOLTAGE
from hil_rig.curtailment.network.screen import Screen
from hil_rig.curtailment.phasors import magnitude

# Among so many customers, every set is tried on the model.
CORE = 13
MOST_PROPOSALS = 32
# The search ends after this many proposals that even the model puts further than HOPELESS past the limits.
MOST_HOPELESS, HOPELESS = 3, 0.03
PASSES = 6
# A voltage this far past the band counts as much as twice the capacity.
VOLTAGE_SCALE_PU = 0.2


def rescue(screen: Screen, bids: Bids, limits: Floats, start: Flags, held: Flags | None) -> Flags | None:
    """A feasible set, near `start`. If the feasible set `held` is given, only one that is better will do."""
    assert bids.point is not None
    order, worth = bids.order(), _worth(bids)
    to_beat = -1.0 if held is None else float(worth[held].sum())
    served, best, hopeless = start.copy(), None, 0
    tried: list[Flags] = []
    model, figures = screen.linearised(served)
    if figures[KVA] == np.inf:
        served[:] = False
        model, figures = screen.linearised(served)
    for _ in range(MOST_PROPOSALS):
        tried.append(served)
        if (figures <= limits).all() and worth[served].sum() > to_beat:
            best, to_beat = served, float(worth[served].sum())
        if not len(model.kinds):
            break
        effects = (
            model.per_kw[bids.point] * bids.p_kw[:, None] + model.per_kvar[bids.point] * bids.q_kvar[:, None]
        )
        values, served = model.at(screen.load(served)), served.copy()
        alone = _descend(order, effects, model.kinds, limits, values, served)
        core = np.argsort(alone, kind="stable")[:CORE].astype(np.int32)
        values -= effects[core[served[core]]].sum(axis=0)
        served[core] = False
        excess, worths = _every_choice(effects[core], worth[core], model.kinds, limits, values)
        worths += worth[served].sum()
        excess[worths <= to_beat * (1 + 1e-12)] = np.inf
        for earlier in tried:
            if np.count_nonzero(earlier != served) == np.count_nonzero(earlier[core]):
                excess[earlier[core] @ (1 << np.arange(len(core)))] = np.inf
        choice = int(np.where(excess == excess.min(), worths, -1.0).argmax())
        hopeless += excess[choice] > HOPELESS
        if hopeless > MOST_HOPELESS or excess[choice] == np.inf or (to_beat >= 0 and excess[choice] > 0):
            break
        served[core] = choice >> np.arange(len(core)) & 1
        nearer, figures = screen.linearised(served)
        model = nearer if len(nearer.kinds) else model
    return best


def _worth(bids: Bids) -> Floats:
    """Utility, with more customers of a higher tier before any of it. Past a few tiers, only their order counts."""
    worth = (bids.utility / (bids.utility.sum() or 1.0) + 1e-9) / 2
    for tier, rows in enumerate(bids.tier_rows[:-1]):
        worth[rows] += 1 + (2.0 * CORE) ** (7 - tier) if tier < 8 else 1.0
    return worth


@compiled
def _excess(values: Phasors, kinds: Indices, limits: Floats) -> float:
    """The root of the summed squares of the violations, each as a share."""
    power, scale_kva = values[0], max(min(limits[KVA], limits[KW]), 1.0)
    total = (max(power.real - limits[KW], -power.real - limits[BACK], 0.0) / scale_kva) ** 2
    for k in range(len(values)):
        size = magnitude(values[k])
        if kinds[k] == SOURCE:
            past = (size - limits[KVA]) / scale_kva
        elif kinds[k] == VOLTAGE:
            past = max(size - limits[HIGH], -size - limits[LOW]) / VOLTAGE_SCALE_PU
        else:
            past = size - limits[LOADING]
        total += max(past, 0.0) ** 2
    return float(np.sqrt(total))


@compiled
def _descend(
    order: Indices, effects: Phasors, kinds: Indices, limits: Floats, values: Phasors, served: Flags
) -> Floats:
    """Switch on down the order, and off up it. Returns the excess that switching each customer alone would leave."""
    alone, trial = np.empty(len(order)), np.empty_like(values)
    excess = _excess(values, kinds, limits)
    for _ in range(PASSES):
        before = excess
        for step in range(2 * len(order)):
            adding = step < len(order)
            row = order[step if adding else 2 * len(order) - 1 - step]
            if served[row] != adding:
                for k in range(len(values)):
                    trial[k] = values[k] + effects[row, k] if adding else values[k] - effects[row, k]
                alone[row] = _excess(trial, kinds, limits)
                if alone[row] < excess:
                    served[row], excess, alone[row] = adding, alone[row], excess
                    for k in range(len(values)):
                        values[k] = trial[k]
        if excess == before:
            break
    return alone


@compiled
def _every_choice(
    effects: Phasors, worth: Floats, kinds: Indices, limits: Floats, values: Phasors
) -> tuple[Floats, Floats]:
    """The excess and the worth of each subset, whose number has a bit a customer. Each step switches one."""
    excess, worths = np.empty(1 << len(worth)), np.zeros(1 << len(worth))
    choice = 0
    for step in range(1, len(excess) + 1):
        excess[choice] = _excess(values, kinds, limits)
        for bit in range(len(worth)):
            worths[choice] += worth[bit] * (choice >> bit & 1)
        bit = 0
        while not step >> bit & 1:
            bit += 1
        if bit < len(worth):
            choice ^= 1 << bit
            sign = 1.0 if choice >> bit & 1 else -1.0
            for k in range(len(values)):
                values[k] += sign * effects[bit, k]
    return excess, worths
