"""GRA_PF on any feeder, in a few power flows.

A linear model around the latest solve goes down the order, taking and refusing customers, until it meets a
refusal that its own error could account for. A full solve then judges that leg. One that holds is kept; one
that does not is tried again, shorter. So the set in hand has always passed a full solve.
"""

from typing import NamedTuple

import numpy as np

from hil_rig.arrays import Flags, Floats, Indices, compiled
from hil_rig.curtailment.bids import Bids
from hil_rig.curtailment.gra_pf_network import HIGH, KVA, LOADING, LOW, Network, Phasors, Reading, ceilings_at
from hil_rig.curtailment.phasors import magnitude

SOURCE, VOLTAGE = 0, 1
# The model's error, as a share of the change that it predicts.
ERROR = 0.25
# A customer worth this share of the set so far gets a solve of its own, if its refusal is in doubt.
WEIGHTY = 1e-3
# The values past each limit that one solve adds to the model.
MOST_ADDED = 24
# After so many solves no refusal is doubted, and after so many the search ends with the set in hand.
DOUBTING_SOLVES, MOST_SOLVES = 48, 192


class _Model(NamedTuple):
    load: Floats
    kinds: Indices
    values: Phasors
    per_kw: Phasors
    per_kvar: Phasors


class Screen:
    """Each method returns the figures of `served` as it leaves it, from a full solve."""

    def __init__(self, network: Network, bids: Bids, limits: Floats) -> None:
        self._network, self._bids, self._limits = network, bids, limits
        self._point = network.points_of(bids)
        self._stakes = (
            bids.utility if bids.critical is None else np.where(bids.critical, np.inf, bids.utility)
        )
        self._watched = dict.fromkeys((0, 1))
        self.cut_short = False

    def figures(self, served: Flags) -> Floats:
        return self._network.solve(self._bids, served).figures

    def fill(self, order: Indices, served: Flags) -> Floats:
        """Add each customer of `order` who fits."""
        return self._walk(order, served, only_one=False)

    def add_first(self, order: Indices, served: Flags) -> Floats:
        """Add the first customer with whom the set is feasible, if there is one."""
        return self._walk(order, served, only_one=True)

    def _walk(self, order: Indices, served: Flags, only_one: bool) -> Floats:
        network, bids, limits = self._network, self._bids, self._limits
        load = network.load(bids, served)
        reading = network.flow.solve(*load)
        figures, ceilings = reading.figures, np.full(4, np.inf)
        if not len(order):
            return figures
        feasible = ceilings_at(limits if only_one else figures, limits, ceilings)
        model = near = self._model(load, reading)
        whole = 1 if only_one else len(order)
        place, most, setbacks, solves = 0, whole, 0, 0
        taken = np.empty(len(order), np.int32)
        while place < len(order):
            if solves == MOST_SOLVES:
                self.cut_short = True
                break
            count, end = _leg(
                order, place, served, bids.columns, self._point, self._stakes, load - model.load, *model[1:],
                limits, ceilings, ERROR if solves < DOUBTING_SOLVES else 0.0, model is near, most, taken,
            )  # fmt: skip
            if not count:
                # Either the order is at its end, or a model around a failed solve left a doubt.
                place, model = end, near
                most = max(1, most // 2)
                continue
            served[taken[:count]] = True
            tried = network.load(bids, served)
            reading = network.flow.solve(*tried)
            solves += 1
            solved = reading.figures[KVA] < np.inf
            if solved and (reading.figures <= ceilings).all():
                if only_one:
                    return reading.figures
                network.flow.keep()
                figures, load, place = reading.figures, tried, end
                most, setbacks = whole if not setbacks else 2 * count, 0
                if not feasible and ceilings_at(figures, limits, ceilings):
                    feasible, place = True, 0
                if place < len(order):
                    model = near = self._model(load, reading)
                continue
            served[taken[:count]] = False
            known = len(self._watched)
            model = self._model(tried, reading) if solved else near
            if count == 1:
                place, most, setbacks = end, whole, 0
            elif len(self._watched) == known:
                setbacks += 1
                most = count - 1 if solved and setbacks == 1 else count // 2
        return figures

    def _model(self, load: Floats, reading: Reading) -> _Model:
        """Around the latest solve. It holds only values that some solve has found past a limit."""
        flow = self._network.flow
        if reading.figures[KVA] == np.inf:
            flat = np.zeros((load.shape[1], 0), np.complex128)
            return _Model(load, np.zeros(0, np.int32), np.zeros(0, np.complex128), flat, flat)
        sizes = np.abs(reading.values)
        for figure in (LOW, HIGH, LOADING):
            if reading.figures[figure] > self._limits[figure]:
                excess = (-sizes if figure == LOW else sizes) - self._limits[figure]
                past = np.flatnonzero((excess > 0) & ((flow.kinds == VOLTAGE) != (figure == LOADING)))
                past = past[flow.kinds[past] != SOURCE]
                worst = past[np.argsort(-excess[past], kind="stable")[:MOST_ADDED]]
                self._watched.update(dict.fromkeys(worst.tolist()))
        watched = np.array(list(self._watched))
        return _Model(
            load, flow.kinds[watched], reading.values[watched], *flow.sensitivities(reading, watched)
        )


@compiled
def _leg(
    order: Indices, start: int, served: Flags, columns: Floats, point: Indices, stakes: Floats, offset: Floats,
    kinds: Indices, anchor: Phasors, per_kw: Phasors, per_kvar: Phasors, limits: Floats, ceilings: Floats,
    error: float, near: bool, most: int, taken: Indices,
) -> tuple[int, int]:  # fmt: skip
    """Fill `taken` with up to `most` rows. Returns their number, and the place in the order to go on from.

    The set in hand lies `offset` from the model's load; `near` says that it is that very load.
    """
    values, trial = anchor.copy(), np.empty_like(anchor)
    for at in range(offset.shape[1]):
        for k in range(len(values)):
            values[k] += per_kw[at, k] * offset[0, at] + per_kvar[at, k] * offset[1, at]
    utility = 0.0
    for row in range(len(served)):
        utility += served[row] * columns[2, row]
    figures, ceilings = np.empty(4), ceilings.copy()
    feasible = (ceilings == limits).all()
    count = 0
    for place in range(start, len(order)):
        row = order[place]
        if served[row]:
            continue
        weighty = stakes[row] >= WEIGHTY * utility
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
            if not size <= ceilings[figure]:
                fits = False
                doubt = error * (magnitude(values[k] - anchor[k]) + weighty * magnitude(change))
                # Whoever worsens a violation has another turn once it is gone.
                if ceilings[figure] > limits[figure] or not size - ceilings[figure] <= doubt:
                    sure = True
                    break
        if sure:
            continue
        if not fits and (count or not near):
            return count, place
        taken[count] = row
        count += 1
        utility += columns[2, row]
        values, trial = trial, values
        if count == most or not fits or (not feasible and ceilings_at(figures, limits, ceilings)):
            return count, place + 1
    return count, len(order)
