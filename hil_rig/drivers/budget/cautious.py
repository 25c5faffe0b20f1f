"""What the assumed figures of a dynamic run are worth: its budget and its checks with those at their cautious ends."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

from dss_models.diagnostics import untested
from hil_rig.drivers.budget.closed_loop import JudgedRerun
from hil_rig.drivers.budget.rerun import Steps
from hil_rig.drivers.budget.search import Budgets
from hil_rig.errors import InputError
from hil_rig.judge.checks import Limits, plant_verdicts
from hil_rig.judge.plant import Observation
from hil_rig.record.reader import Record
from hil_rig.scenario.assumptions import candidates, corners
from hil_rig.scenario.events import Event
from hil_rig.sim.dynamic.plant import DynamicPlant

# Figures that cut the budget by less than this are taken to matter alike.
_DISTINCT = 0.97
_SHARES = 1.0, 0.5, 0.25
_THERE = "with the assumed figures at their cautious ends"


def weigh_assumptions(
    plant: DynamicPlant,
    record: Record,
    steps: Steps,
    rerun_on: Callable[[DynamicPlant], JudgedRerun],
    budget_ms: float,
    clearing_ms: float,
) -> None:
    """Give the header the cautious budget, the figure that matters most, and why the check `data` is untested."""
    header, whole = plant.header, range(len(steps))
    # The figures are ranked on the steps up to the one that ended the cautious budget.
    ranked = whole

    def reruns(only: Sequence[str] | None) -> list[JudgedRerun]:
        """Where figures that are each real make an island that cannot start, they go only part of the way."""
        for share in _SHARES:
            with suppress(InputError):
                return [rerun_on(plant.with_units(each)) for each in corners(plant.scenario, only, share)]
        raise InputError("the island cannot start")

    def least_ms(reruns: Sequence[JudgedRerun], within_ms: float, closely: bool) -> float:
        nonlocal ranked
        for rerun in reruns:
            within_ns = rerun.fixed_ns + max(within_ms, 0.0) * 1e6
            lags_ns = [
                ns
                for ns in rerun.lags_ns(whole, True)
                if ns < within_ns and (closely or within_ns == math.inf)
            ]
            if within_ns < math.inf:
                lags_ns.append(round(within_ns))
            if within_ms > -math.inf and (
                found := Budgets(rerun, coarse=not closely).scan(
                    rerun.start, whole if closely else ranked, lags_ns
                )
            ):
                within_ms = min((found[0] - rerun.fixed_ns) / 1e6, within_ms)
                if closely:
                    ranked = range(found[1].step + 1)
        return within_ms

    try:
        cautious = reruns(None)
    except InputError as error:
        header.cautious_budget_ms, why = -math.inf, f"{_THERE} {error}"
    else:
        header.cautious_budget_ms = cautious_ms = least_ms(cautious, budget_ms, closely=True)
        why = next(filter(None, (_failure(rerun, cautious_ms, record) for rerun in cautious)), "")
    if why:
        header.report(untested("assumed-figures", "data", why))

    # An armed table needs no round trip, so there the figures are ranked by what they leave its chain.
    clearing = steps.pre_armed and header.cautious_budget_ms == math.inf
    floor_ms = 0.0 if clearing else max(header.cautious_budget_ms, 0.0)
    if clearing:
        budget_ms = clearing_ms - plant.scenario.detect_ms - plant.scenario.breaker_ms
    for figures in candidates(plant.scenario):
        if (within_ms := _DISTINCT * budget_ms) <= floor_ms:
            break
        try:
            alone = reruns(figures)
        except InputError:
            header.matters_most = figures[0]
            break
        for rerun in alone:
            rerun.clearing = clearing
        if (alone_ms := least_ms(alone, within_ms, closely=False)) < within_ms:
            budget_ms, header.matters_most = alone_ms, figures[0]


def _failure(rerun: JudgedRerun, cautious_ms: float, record: Record) -> str:
    """Why the run would not pass at its own slowest round trip, or ""."""
    plant, limits, steps = rerun.plant, record.scenario.part(Limits), rerun.steps
    if cautious_ms * 1e6 < steps.longest_delay_ns:
        budget = (
            f"the budget is {cautious_ms:,.1f} ms"
            if cautious_ms >= 0
            else "even an instant controller is too slow"
        )
        return f"{_THERE} {budget}, and the slowest round trip took {steps.longest_delay_ns / 1e6:,.1f} ms"

    def judged(event: Event, seen: Observation) -> str:
        return "; ".join(
            f"{check} ({why})" for check, why in plant_verdicts(limits, plant, event, seen)[1].items()
        )

    lag_ns = rerun.fixed_ns + steps.longest_delay_ns
    if failure := rerun.play(rerun.start, range(len(steps)), lag_ns, judged=judged).failure:
        return (
            f"{_THERE} the run fails {failure.element}"
            if failure.element
            else f"{_THERE} the controller is not known"
        )
    doubts = [
        why for check, why in plant.header.inconclusive.items() if check not in record.header.inconclusive
    ]
    return f"{_THERE} {doubts[0]}" if doubts else ""
