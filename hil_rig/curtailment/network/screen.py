"""GRA_PF on any feeder, in a few power flows.

A linear model around the latest solve goes down the order, taking and refusing customers, until it meets a
refusal that its own error could account for. A full solve then judges that pass. One that holds is kept; one
that does not is tried again, shorter. So the set in hand has always passed a full solve.
"""

import numpy as np

from hil_rig.arrays import Flags, Floats, Indices
from hil_rig.curtailment.bids import Bids
from hil_rig.curtailment.network.limits import (
    BACK,
    FIGURES,
    HIGH,
    KVA,
    KW,
    LOADING,
    LOW,
    FeederCopy,
    FlowSolution,
    ceilings_at,
)
from hil_rig.curtailment.network.linearised import BRANCH, SOURCE, VOLTAGE, LinearModel, linearised_pass

# The model's error, as a share of the change that it predicts.
ERROR = 0.25
# The values past each limit that one solve adds to the model.
MOST_ADDED = 64
# After so many solves no refusal is doubted, and after so many the search ends with the set in hand.
DOUBTING_SOLVES, MOST_SOLVES = 48, 192
# Solves spent on single customers stop at this many judged values in all, so a large feeder gets few.
PROBING_VALUES = 40_000
# The share of the capacity that the first guess leaves free.
HEAD_ROOM = 0.02
THINNINGS = 4


class Screen:
    """The search on any feeder. Each method returns the figures of `served` as it leaves it, from a full solve."""

    def __init__(self, network: FeederCopy, bids: Bids, limits: Floats) -> None:
        self._network, self._bids, self._limits = network, bids, limits
        self._point = network.points_of(bids)
        self._stakes = (
            bids.utility if bids.critical is None else np.where(bids.critical, np.inf, bids.utility)
        )
        self._watched = dict.fromkeys(np.flatnonzero(network.flow.kinds == SOURCE).tolist())
        self._taken = np.empty(len(bids), np.int32)
        self._solves = 0
        self.cut_short = False

    def figures(self, served: Flags) -> Floats:
        return self._solve(served)[1].figures

    def fill(self, order: Indices, served: Flags) -> Floats:
        """Add each customer of `order` who fits."""
        self._solves, order = 0, order[~served[order]]
        return self._walk(order, served, *self._head_start(order, served), only_one=False)

    def add_first(self, order: Indices, served: Flags) -> Floats:
        """Add the first customer with whom the set is feasible, if there is one."""
        self._solves = 0
        return self._walk(order, served, 0, *self._solve(served), only_one=True)

    def linearised(self, served: Flags) -> tuple[LinearModel, Floats]:
        """The model around this set, which is empty if it has no solution, and its figures."""
        load, reading = self._solve(served)
        return self._model(load, reading), reading.figures

    def load(self, served: Flags) -> Floats:
        return self._network.load(self._bids, served)

    def _solve(self, served: Flags) -> tuple[Floats, FlowSolution]:
        self._solves += 1
        load = self.load(served)
        return load, self._network.flow.solve(*load)

    def _head_start(self, order: Indices, served: Flags) -> tuple[int, Floats, FlowSolution]:
        """Take as much of the order as nearly fills the source, if that is feasible; otherwise none of it.

        The empty feeder is the costliest state to solve, since regulators have the farthest to go.
        """
        p_kw, q_kvar = self._bids.p_kw, self._bids.q_kvar
        demands = np.cumsum(p_kw[order] + 1j * q_kvar[order]) + complex(
            p_kw[served].sum(), q_kvar[served].sum()
        )
        besides, limits = 0j, self._limits
        for _ in range(2):
            drawn = demands + besides
            over = (np.abs(drawn) > limits[KVA] * (1 - HEAD_ROOM)) | (
                drawn.real > limits[KW] * (1 - HEAD_ROOM)
            )
            if self._network.flow.generates:  # Too little load is past the capacity too.
                over[: np.abs(drawn).argmin() if len(drawn) else 0] = False
            count = int(over.argmax()) if over.any() else len(order)
            if not count:
                break
            served[order[:count]] = True
            load, reading = self._solve(served)
            if (reading.figures <= self._limits).all():
                return count, load, reading
            served[order[:count]] = False
            if reading.figures[KVA] == np.inf or (reading.figures <= limits)[[KVA, KW, BACK]].all():
                break
            besides = reading.values[0] - demands[count - 1]
        return 0, *self._solve(served)

    def _walk(
        self, order: Indices, served: Flags, position: int, load: Floats, held: FlowSolution, only_one: bool
    ) -> Floats:
        """`held` is the latest solve, and that of `served`."""
        flow, limits, ceilings = self._network.flow, self._limits, np.full(FIGURES, np.inf)
        feasible = ceilings_at(limits if only_one else held.figures, limits, ceilings)
        if not only_one:
            flow.keep()
        whole = 1 if only_one else len(order)
        most, setbacks, near = whole, 0, None
        while position < len(order):
            if self._solves >= MOST_SOLVES:
                self.cut_short = True
                break
            if near is None:
                model = near = self._model(load, held)
            error = ERROR if self._solves < DOUBTING_SOLVES else 0.0
            taken, end = self._linearised_pass(order, position, served, model, load, ceilings, error, most)
            if not len(taken):
                # Either the order is at its end, or a model around a failed solve left a doubt.
                position, model, most = end, near, max(1, most // 2)
                continue
            trial = served.copy()
            trial[taken] = True
            tried, reading = self._solve(trial)
            solved = reading.figures[KVA] < np.inf
            if not (solved and (reading.figures <= ceilings).all()):
                known, thinned = len(self._watched), None
                model = self._model(tried, reading) if solved else near
                if solved and held.figures[KVA] < np.inf:
                    near = model._replace(load=load, values=held.values[list(self._watched)])
                if len(taken) == 1:
                    position, most, setbacks = end, whole, 0
                    continue
                if solved and _past(model, load, ceilings):
                    if feasible and self._bids.level is None and _only_ratings(reading, limits):
                        thinned = self._thinned(order, served, trial, model)
                    model, most = near, len(taken) // 2
                elif len(self._watched) == known:
                    most = len(taken) - 1 if solved and not setbacks else len(taken) // 2
                    setbacks += 1
                if thinned is None:
                    continue
                trial, tried, reading = thinned
                end, setbacks = position, 0
            served[:] = trial
            flow.keep()
            if only_one:
                return reading.figures
            held, load, position, near = reading, tried, end, None
            most, setbacks = 2 * len(taken) if setbacks else whole, 0
            if not feasible and ceilings_at(held.figures, limits, ceilings):
                feasible, position = True, 0
        return held.figures

    def _thinned(
        self, order: Indices, served: Flags, trial: Flags, model: LinearModel
    ) -> tuple[Flags, Floats, FlowSolution] | None:
        """`trial` less those who overload a branch at its voltages, if that is feasible and better than `served`.

        Current rises as voltage falls. So a transformer filled early in the order passes its rating with any
        load added anywhere, and would shut out all the rest.
        """
        bids, limits = self._bids, self._limits
        base = trial.copy()
        base[order] = False
        for _ in range(THINNINGS):
            rows, load = order[trial[order]], self._network.load(bids, base)
            taken, _ = self._linearised_pass(rows, 0, base, model.only(BRANCH), load, limits, 0.0, len(rows))
            trial = base.copy()
            trial[taken] = True
            if self._stakes[served & ~trial].sum() >= bids.utility[trial & ~served].sum():
                break
            load, reading = self._solve(trial)
            if (reading.figures <= limits).all():
                return trial, load, reading
            if not _only_ratings(reading, limits):
                break
            model = self._model(load, reading)
        return None

    def _linearised_pass(
        self, order: Indices, position: int, served: Flags, model: LinearModel, load: Floats, ceilings: Floats,
        error: float, most: int,
    ) -> tuple[Indices, int]:  # fmt: skip
        flow = self._network.flow
        values = model.values if load is model.load else model.at(load)
        probing = error > 0 and self._solves * len(flow.kinds) < PROBING_VALUES
        count, end = linearised_pass(
            order, position, served, self._bids.columns, self._point, self._stakes, values, *model[1:], self._limits,
            ceilings, error, probing, flow.remembers, most, self._taken,
        )  # fmt: skip
        return self._taken[:count].copy(), end

    def _model(self, load: Floats, reading: FlowSolution) -> LinearModel:
        """Around the latest solve. It holds only values that some solve has found past a limit."""
        flow = self._network.flow
        if reading.figures[KVA] == np.inf:
            flat = np.zeros((load.shape[1], 0), np.complex128)
            return LinearModel(load, np.zeros(0, np.int32), np.zeros(0, np.complex128), flat, flat)
        for figure, kind, sign in ((LOW, VOLTAGE, -1), (HIGH, VOLTAGE, 1), (LOADING, BRANCH, 1)):
            if reading.figures[figure] > self._limits[figure]:
                excess = sign * np.abs(reading.values) - self._limits[figure]
                past = np.flatnonzero((excess > 0) & (flow.kinds == kind))
                worst = past[np.argsort(-excess[past], kind="stable")[:MOST_ADDED]]
                self._watched.update(dict.fromkeys(worst.tolist()))
        watched = np.array(list(self._watched))
        return LinearModel(
            load, flow.kinds[watched], reading.values[watched], *flow.sensitivities(reading, watched)
        )


def _only_ratings(reading: FlowSolution, limits: Floats) -> bool:
    """Whether every other limit holds."""
    return bool(np.delete(reading.figures <= limits, LOADING).all())


def _past(model: LinearModel, load: Floats, ceilings: Floats) -> bool:
    """Whether the model puts this load past a ceiling."""
    values = model.at(load)
    if not -ceilings[BACK] <= values[0].real <= ceilings[KW]:
        return True
    sizes = np.abs(values)
    highest = ceilings[[KVA, HIGH, LOADING]][model.kinds]
    return bool((sizes > highest).any() or (-sizes[model.kinds == VOLTAGE] > ceilings[LOW]).any())
