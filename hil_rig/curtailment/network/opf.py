"""`opf`: the branch-flow program of the paper's appendix, relaxed to cones, on SCIP."""

import time
from typing import Any

import numpy as np
from pyscipopt import quicksum

from hil_rig.arrays import Flags, Floats
from hil_rig.curtailment.bids import Bids
from hil_rig.curtailment.network.gra_pf import agree, decide_within, in_order
from hil_rig.curtailment.network.limits import (
    BACK,
    HIGH,
    KVA,
    KW,
    LOADING,
    LOW,
    MARGIN,
    FeederCopy,
    RadialTree,
)
from hil_rig.curtailment.network.screen import Screen
from hil_rig.curtailment.network.sweep import RadialSweep
from hil_rig.curtailment.options import Options
from hil_rig.curtailment.result import Result
from hil_rig.curtailment.scip import SCALE, TOLERANCE, best_set, judged, new_model, rule_out
from hil_rig.errors import InputError

# Each answer that OpenDSS refuses is ruled out, and SCIP is asked again.
MOST_ATTEMPTS = 32
# The largest demand, in units of the capacity, at which SCIP's proof is believed.
LARGEST = 1e6


class OpfResult(Result):
    """`excess` is the share by which the exact flow of the relaxation's first answer passes its worst limit.

    The objective puts no price on losses, so a cone that is slack in SCIP's solution shows nothing. The
    relaxation is tight if its set is also feasible with every cone at equality, which the sweep decides.
    Both are None if SCIP gave no answer.
    """

    excess: float | None = None

    @property
    def tight(self) -> bool | None:
        return None if self.excess is None else self.excess <= MARGIN


def opf(bids: Bids, capacity_kva: float, options: Options) -> OpfResult:
    """Starts from `gra-pf`, so that there is an answer, and no worse a one, when time runs out."""
    deadline_s = time.monotonic() + options.time_limit_s
    network: FeederCopy = options.network
    if network.not_radial:
        raise InputError(network.not_radial)
    start, limits = decide_within(bids, capacity_kva, options)
    if network.sags(capacity_kva) and start.status != "infeasible" and start.served.any():
        # The program knows no sag, so its source is held to what the climb leaves of it for gra-pf's set.
        needed_kva = network.climbing_kva(bids, start.served, capacity_kva)
        limits = limits.copy()
        limits[KVA] = min(
            limits[KVA], network.solve(bids, start.served).figures[KVA] * max(capacity_kva / needed_kva, 1.0)
        )
    search = _Search(network, bids, (capacity_kva, options.capacity_kw), start, limits)
    fixed, proven = np.zeros(len(bids), np.bool_), True
    for rows in bids.tier_rows[:-1]:
        if not (search.feasible and search.served[rows].all()):
            # A customer of no utility still comes before any of a lower tier.
            worth = np.zeros(len(bids))
            worth[rows] = bids.utility[rows] + 1e-5 * (bids.utility[rows].max() or 1.0)
            bound = search.improve(worth, fixed, (time.monotonic() + deadline_s) / 2)
            proven &= bool(worth[search.served].sum() >= bound * (1 - TOLERANCE))
        fixed[rows] = search.served[rows] & search.feasible
    bound = search.improve(bids.utility, fixed, deadline_s)
    if search.feasible and not proven:
        search.served = in_order(Screen(network, bids, limits), bids, limits, search.served, limits)[0]

    surplus = ""
    if search.feasible and limits[BACK] > network.limits(capacity_kva)[BACK]:
        surplus = network.violations(
            network.solve(bids, search.served).figures, capacity_kva, options.capacity_kw
        )
    result = OpfResult(bids, capacity_kva, search.served, "infeasible", note=start.note)
    result.excess = search.excess
    if search.feasible:
        result.note = ""
        judged(result, bound, search.cause)
        doubt = search.mismatch() or ("" if proven else "time ran out among the higher tiers")
        if doubt and result.status == "optimal":
            result.status, result.gap, result.note = "unproven", None, f"not proven optimal: {doubt}"
    result.note = "; ".join(filter(None, [result.note, search.refusal, surplus]))
    return result


class _Search:
    """Holds the best set that OpenDSS has passed."""

    def __init__(
        self, network: FeederCopy, bids: Bids, capacity: tuple[float, float], start: Result, limits: Floats
    ) -> None:
        self._network, self._bids, self._capacity = network, bids, capacity
        self._tree, self._limits = network.flow.tree(), limits
        self._sweep = RadialSweep(network, self._tree, bids, self._limits)
        self._scales = np.abs(limits[[KVA, LOW, HIGH, LOADING, KVA, KVA]])
        self._ruled_out: list[Flags] = []
        self.served: Flags = start.served
        self.feasible = start.status != "infeasible"
        self.excess: float | None = None
        self.refusal = self.cause = ""

    def improve(self, worth: Floats, fixed: Flags, deadline_s: float) -> float:
        """Look for more worth, with `fixed` on. Returns a bound on it."""
        bound = float(worth.sum())
        self.cause = "the time limit ran out"
        for _ in range(MOST_ATTEMPTS):
            held = float(worth[self.served].sum()) if self.feasible else -1.0
            found, proven = None, np.inf
            if held < bound * (1 - TOLERANCE):
                program = _Program(self._tree, self._bids, self._limits)
                if not program.well_scaled:
                    self.cause = "the bids span too many orders of magnitude for SCIP"
                    return bound
                found, proven = program.solve(worth, fixed, held, self._ruled_out, deadline_s)
            bound = min(bound, proven)
            if found is None:
                if self.feasible and held >= bound * (1 - TOLERANCE):
                    self._passes(self.served)
                return bound
            if self._passes(found):
                if worth[found].sum() > held:
                    self.served, self.feasible = found, True
                return bound
            self._ruled_out.append(found)
        self.cause = f"OpenDSS refused {MOST_ATTEMPTS} of SCIP's answers"
        return bound

    def _passes(self, served: Flags) -> bool:
        figures = self._network.solve(self._bids, served).figures
        if self.excess is None:
            past = (self._sweep.figures(served) - self._limits) / self._scales
            self.excess = max(float(past.max()), 0.0)
        # SCIP may pass a limit by its tolerance. Most of the margin is still left for the plant.
        if (figures <= self._limits + MARGIN / 4 * np.abs(self._limits)).all():
            network, capacity_kva = self._network, self._capacity[0]
            return (
                not network.sags(capacity_kva)
                or network.climbing_kva(self._bids, served, capacity_kva) <= capacity_kva
            )
        if not self.refusal:
            lead = "the relaxation was not tight" if self.excess > MARGIN else "OpenDSS disagrees"
            self.refusal = (
                f"{lead}: with SCIP's first answer, {self._network.violations(figures, *self._capacity)}"
            )
        return False

    def mismatch(self) -> str:
        """Why a proof for the program is none for the feeder, or ""."""
        figures = self._network.solve(self._bids, self.served).figures
        self._network.flow.keep()
        if not agree(self._sweep.figures(self.served), figures):
            return "OpenDSS disagrees with the program, which holds taps and other loads' power constant"
        if -figures[LOW] < self._network.flow.knee_pu:
            return "a voltage is below the knee, and the program takes customers as constant power"
        return ""


class _Program:
    """Powers are in a unit that keeps the flows near 1, as the voltages are."""

    def __init__(self, tree: RadialTree, bids: Bids, limits: Floats) -> None:
        assert bids.point is not None
        self._buses, self._bus, self._limits = tree.buses, tree.bus_of_point[bids.point], limits
        kva = np.hypot(bids.p_kw, bids.q_kvar)
        others_kva = float(np.abs(tree.buses["other_kva"]).sum() + np.abs(tree.buses["y"]).sum())
        self._unit_kva = (min(limits[KVA], kva.sum()) + others_kva) or 1.0
        self._demands = bids.columns[:2] / self._unit_kva
        self.well_scaled = kva.max(initial=0.0) < LARGEST * self._unit_kva

    def solve(
        self, worth: Floats, fixed: Flags, held: float, ruled_out: list[Flags], deadline_s: float
    ) -> tuple[Flags | None, float]:
        """SCIP's best set if it beats `held`, and its bound on the worth."""
        unit_worth = (held if held > 1e-6 * worth.sum() else worth.sum()) / SCALE or 1.0
        model = new_model()
        switches = []
        for value, on in zip((worth / unit_worth).tolist(), fixed.tolist(), strict=True):
            if time.monotonic() > deadline_s:
                return None, np.inf
            switches.append(model.addVar(vtype="B", obj=value, lb=float(on)))
        self._add_network(model, switches)
        rule_out(model, switches, ruled_out)
        if held >= 0:
            model.setObjlimit(held / unit_worth)
        served = best_set(model, switches, deadline_s)
        bound = held if model.getStatus() == "infeasible" else max(held, model.getDualbound() * unit_worth)
        return served if served is not None and worth[served].sum() > held else None, bound

    def _add_network(self, model: Any, switches: list[Any]) -> None:
        """The appendix's constraints, with shunts, other loads and ratings. `v` and `current` are squares."""
        buses, unit, limits = self._buses, self._unit_kva, self._limits.tolist()
        # What enters each branch's series impedance.
        p, q = ([model.addVar(lb=None) for _ in buses] for _ in "pq")
        v = [
            model.addVar(lb=(limits[LOW] / pu) ** 2, ub=(max(limits[HIGH], 0) / pu) ** 2)
            if is_judged
            else model.addVar()
            for pu, is_judged in buses[["pu", "judged"]].tolist()
        ]
        for k, bus in enumerate(buses):
            z, other = complex(bus["z"]) * unit, complex(bus["other_kva"]) / unit
            y, y_up, y_down = (complex(bus[name]) / unit for name in ("y", "y_up", "y_down"))
            v_up, current = v[bus["parent"]] if k else 1.0, model.addVar()
            p_out, q_out = p[k] - z.real * current, q[k] - z.imag * current
            rows, children = np.flatnonzero(self._bus == k).tolist(), np.flatnonzero(buses["parent"] == k)
            for arrives, flows, demands, rest in (
                (p_out, p, self._demands[0], other.real + y.real * v[k]),
                (q_out, q, self._demands[1], other.imag - y.imag * v[k]),
            ):
                customers = quicksum(float(demands[row]) * switches[row] for row in rows)
                model.addCons(arrives == customers + quicksum(flows[child] for child in children) + rest)
            model.addCons(v[k] == v_up - 2 * (z.real * p[k] + z.imag * q[k]) + abs(z) ** 2 * current)
            # current * v_up >= p² + q², in the form that SCIP knows for a cone.
            _add_cone(model, (p[k], q[k], (current - v_up) / 2), (current + v_up) / 2)
            for loading, at_terminal in (
                (bus["loading_up"], abs(y_up) ** 2 * v_up + 2 * (y_up.real * p[k] - y_up.imag * q[k])),
                (
                    bus["loading_down"],
                    abs(y_down) ** 2 * v[k] - 2 * (y_down.real * p_out - y_down.imag * q_out),
                ),
            ):
                if loading:
                    model.addCons(
                        float(loading * unit) ** 2 * (current + at_terminal) <= limits[LOADING] ** 2
                    )
            if not k:
                _add_cone(model, (p_out, q_out), min(limits[KVA] / unit, 1e9))
                for figure, sign in ((KW, 1), (BACK, -1)):
                    if limits[figure] < limits[KVA]:
                        model.addCons(sign * p_out <= limits[figure] / unit)


def _add_cone(model: Any, parts: tuple[Any, ...], radius: Any) -> None:
    sides = [model.addVar(lb=None) for _ in parts]
    reach = model.addVar()
    for variable, expression in zip([*sides, reach], [*parts, radius], strict=True):
        model.addCons(variable == expression)
    model.addCons(quicksum(side * side for side in sides) <= reach * reach)
