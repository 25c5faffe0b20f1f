"""One pass down the order on a linear model of the feeder."""

from typing import NamedTuple

import numpy as np

from hil_rig.arrays import Flags, Floats, Indices, compiled
from hil_rig.curtailment.network.limits import (
    BACK,
    FIGURES,
    HIGH,
    KVA,
    KW,
    LOADING,
    LOW,
    Phasors,
    ceilings_at,
)
from hil_rig.curtailment.phasors import magnitude

SOURCE, VOLTAGE, BRANCH = range(3)
# A customer worth this share of the set so far gets a solve of its own, if its refusal is in doubt.
WEIGHTY = 1e-3
# How far past a limit, in per unit, a voltage may be and still come back when a regulator or capacitor acts.
REGULATED_PU = 0.02


class LinearModel(NamedTuple):
    """Some of the judged values at `load`, and how a kW and a kvar at each point move them."""

    load: Floats
    kinds: Indices
    values: Phasors
    per_kw: Phasors
    per_kvar: Phasors

    def only(self, kind: int) -> "LinearModel":
        kept = np.flatnonzero(self.kinds == kind)
        per_kw, per_kvar = self.per_kw.take(kept, axis=1), self.per_kvar.take(kept, axis=1)
        return LinearModel(self.load, self.kinds[kept], self.values[kept], per_kw, per_kvar)

    def at(self, load: Floats) -> Phasors:
        kw, kvar = load - self.load
        # einsum, since a matrix product would wake BLAS's threads.
        values: Phasors = (
            self.values + np.einsum("p,pk", kw, self.per_kw) + np.einsum("p,pk", kvar, self.per_kvar)
        )
        return values


@compiled
def linearised_pass(
    order: Indices, start: int, served: Flags, columns: Floats, point: Indices, stakes: Floats, values: Phasors,
    kinds: Indices, anchor: Phasors, per_kw: Phasors, per_kvar: Phasors, limits: Floats, ceilings: Floats,
    error: float, probing: bool, regulated: bool, most: int, taken: Indices,
) -> tuple[int, int]:  # fmt: skip
    """Fill `taken` with up to `most` rows. Returns their number, and the index in the order to go on from.

    `values` are those of `served`, and `anchor` those at which the model is exact. A refusal is in doubt if
    `error` times the change since then would undo it. That ends the pass; or, if it is the first customer's
    and the model is exact there, it takes that customer alone. `probing` doubts a weighty customer's own change too.
    """
    near = (values == anchor).all()
    values, trial = values.copy(), np.empty_like(values)
    utility = 0.0
    for row in range(len(served)):
        utility += served[row] * columns[2, row]
    figures, ceilings = np.empty(FIGURES), ceilings.copy()
    feasible = (ceilings == limits).all()
    count = 0
    for position in range(start, len(order)):
        row = order[position]
        if served[row]:
            continue
        weighty = probing and stakes[row] >= WEIGHTY * utility
        figures[:] = -np.inf
        fits, sure = True, False
        for k in range(len(values)):
            change = per_kw[point[row], k] * columns[0, row] + per_kvar[point[row], k] * columns[1, row]
            trial[k] = values[k] + change
            size = magnitude(trial[k])
            figure = KVA if kinds[k] == SOURCE else HIGH if kinds[k] == VOLTAGE else LOADING
            figures[figure] = max(figures[figure], size)
            if figure == HIGH:
                figures[LOW] = max(figures[LOW], -size)
                if -size > ceilings[LOW]:
                    figure, size = LOW, -size
            elif k == 0:
                figures[KW], figures[BACK] = trial[k].real, -trial[k].real
                for other in (KW, BACK):
                    if (
                        figures[other] > ceilings[other]
                        and figures[other] - ceilings[other] > size - ceilings[figure]
                    ):
                        figure, size = other, figures[other]
            if not size <= ceilings[figure]:
                fits = False
                doubt = error * (magnitude(values[k] - anchor[k]) + weighty * magnitude(change))
                if weighty and regulated and kinds[k] == VOLTAGE:
                    doubt += REGULATED_PU
                # Whoever worsens a violation has another turn once it is gone.
                if ceilings[figure] > limits[figure] or not size - ceilings[figure] <= doubt:
                    sure = True
                    break
        if sure:
            continue
        if not fits and (count or not near):
            return count, position
        taken[count] = row
        count += 1
        utility += columns[2, row]
        values, trial = trial, values
        if count == most or not fits or (not feasible and ceilings_at(figures, limits, ceilings)):
            return count, position + 1
    return count, len(order)
