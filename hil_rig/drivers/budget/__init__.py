"""The budgets of a run, found by running it again with other delays."""

import math
from collections.abc import Iterable, Iterator
from functools import partial

from hil_rig.drivers.budget.cautious import weigh_assumptions
from hil_rig.drivers.budget.closed_loop import ClosedLoopRerun
from hil_rig.drivers.budget.recalled import OpenController, RecalledController
from hil_rig.drivers.budget.recorded import RecordedRerun
from hil_rig.drivers.budget.rerun import Rerun, Steps
from hil_rig.drivers.budget.search import BudgetEdge, Budgets
from hil_rig.judge.plant import Plant
from hil_rig.record.reader import Record
from hil_rig.record.schema import Budget
from hil_rig.sim.dynamic.plant import DynamicPlant
from hil_rig.sim.island_plant import IslandPlant

__all__ = ["Budget", "Budgets", "find_budgets"]


def find_budgets(
    plant: Plant, record: Record, open_controller: OpenController | None = None, cautious: bool = True
) -> Iterable[Budget] | None:
    """Those that are finite, from a plant that can be run again. A later one for an iteration replaces the earlier.

    `open_controller` starts a controller like the run's, if that can be asked again. With `cautious`, the header
    also learns what the assumed figures are worth.
    """
    if not isinstance(plant, IslandPlant):
        return plant.budgets(record)
    if isinstance(plant, DynamicPlant):
        return _of_dynamic(plant, record, open_controller, cautious)
    return (
        _budgets(RecordedRerun(plant, Steps(record, plant.site.start.served)))
        if plant.site.model.can_limit
        else None
    )


def _of_dynamic(
    plant: DynamicPlant, record: Record, open_controller: OpenController | None, cautious: bool
) -> Iterator[Budget]:
    steps = Steps(record, plant.site.start.served)
    with RecalledController(plant, record, steps, open_controller) as controller:
        budgets = list(_budgets(ClosedLoopRerun(plant, steps, controller)))
        if cautious and steps and plant.header.assumed:
            budget_ms = min(
                (each.budget_ms for each in budgets if each.budget_ms < math.inf), default=math.inf
            )
            clearing_ms = min(
                (each.clearing_ms for each in budgets if each.clearing_ms < math.inf), default=math.inf
            )
            rerun_on = partial(ClosedLoopRerun, steps=steps, controller=controller)
            weigh_assumptions(plant, record, steps, rerun_on, budget_ms, clearing_ms)
    yield from budgets


def _budgets(rerun: Rerun) -> Iterator[Budget]:
    """Where tables are armed, the controller's delay is no part of their chain. So that has a search of its own."""
    iterations, chains = rerun.steps.iterations, dict[range, BudgetEdge]()
    if rerun.steps.pre_armed:
        rerun.clearing = True
        chains = {edge.steps: edge for edge in Budgets(rerun)}
        rerun.clearing = False
        for steps, chain in chains.items():
            yield Budget(
                iterations[steps[0]], iterations[steps[-1]], math.inf, "", clearing_ms=chain.lag_ns / 1e6,
                lower_bound=chain.lower_bound,
            )  # fmt: skip
    for edge in Budgets(rerun, traced=True):
        first, last = edge.steps[0], edge.steps[-1]
        own = [chain for steps, chain in chains.items() if first in steps]
        chain_ms = min((chain.lag_ns / 1e6 for chain in own), default=math.inf)
        yield Budget(
            iterations[first], iterations[last], (edge.lag_ns - rerun.fixed_ns) / 1e6, edge.element, edge.motion,
            clearing_ms=chain_ms if rerun.steps.pre_armed else math.nan,
            lower_bound=any(each.lower_bound for each in (edge, *own)),
        )  # fmt: skip
    for iteration in rerun.steps.follow_ups:
        yield Budget(iteration, iteration, math.nan, "")
