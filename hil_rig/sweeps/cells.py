"""One cell: its run, or its search. On a worker, the runs have measured round trips in simulated time."""

import gc
import itertools
import threading
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path

import msgspec
import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from bridge import BridgeError
from dss_models import ModelError
from hil_rig.compliance.verdict import WORST_FIRST, Verdict
from hil_rig.errors import RigError
from hil_rig.experiment.launcher import RunOptions, launch
from hil_rig.record.reader import Record
from hil_rig.record.schema import CHECKS, SUPPLIED
from hil_rig.record.summary import Summary, summarise
from hil_rig.scenario.settings import Scenario
from hil_rig.scenario.sources import GRID, named, starts_on
from hil_rig.sweeps.bundle import Unpacked, scratch, unpacked
from hil_rig.sweeps.contingencies import LossChoice, with_loss
from hil_rig.sweeps.schema import Cell, Limit, RunFigures
from hil_rig.sweeps.search import Edge, Search
from hil_rig.sweeps.setting import Setting, Value, changed
from hil_rig.sweeps.values import search_span

# Makes a scenario's run in a folder.
Launch = Callable[[Scenario, Path, RunOptions], BaseException | None]

# Dask's workers have threads, and a run sets the whole process's collector and import path.
_one_at_a_time = threading.Lock()
_runs = itertools.count()
# The settings that add to the time until the load is off.
_LINK_DELAYS = ("delay_ms", "assume_latency_ms")
# Each cell names who was shed, up to so many entries of a load list, or of customers that were made up.
_MOST_NAMED, _MOST_GENERATED = 5000, 200
_DELAYS = (*_LINK_DELAYS, "detect_ms", "breaker_ms")
# A budget is found to 0.2% or 0.25 ms, so this much past it is sure to be beyond it.
_PAST_THE_BUDGET, _PAST_THE_BUDGET_MS = 1.005, 0.3


class CellTask(Struct, frozen=True):
    index: int
    # Its files are named by their paths in the bundle.
    scenario: Scenario
    find: tuple[str, str] | None
    latency_ms: float | None
    loss: LossChoice | None = None


def work(task: bytes, bundle: bytes) -> Cell:
    """Do one cell's task, on a worker."""
    asked = msgspec.json.decode(task, type=CellTask)

    def simulate(scenario: Scenario, folder: Path, options: RunOptions) -> BaseException | None:
        _free_engines()
        measured = asked.latency_ms is not None
        if measured:
            scenario = replace(scenario, assume_latency_ms=asked.latency_ms)
        return launch(scenario, folder, options=options._replace(in_process=True, measured=measured))[1]

    with _one_at_a_time, unpacked(bundle) as inputs:
        return settle(asked, inputs, simulate)


def _free_engines() -> None:
    """Collect the last run, since OpenDSS's contexts are used again only then, and a new one is never freed.

    All that the first run loaded stays. Frozen, it is left out of the collections, which then cost next to nothing.
    """
    gc.collect()
    if next(_runs) == 1:
        gc.freeze()


def settle(task: CellTask, inputs: Unpacked, make: Launch) -> Cell:
    scenario = inputs.located(task.scenario)
    if task.find:
        return _search(task, task.find, scenario, inputs, make)
    run = _with_its_loss(task, lambda: scenario, inputs, make)
    return Cell(index=task.index, verdict=run.verdict, cause=run.cause, run=run, latency_ms=task.latency_ms)


def broken(index: int, cause: str) -> Cell:
    return Cell(
        index=index, verdict="incomplete", cause=cause, run=RunFigures(verdict="incomplete", cause=cause)
    )


def _with_its_loss(
    task: CellTask, scenario: Callable[[], Scenario], inputs: Unpacked, make: Launch, budgets: bool = True
) -> RunFigures:
    """One run, with the cell's loss if it has one. Its size is then the unit's, whatever else the capacity does."""
    run = attempt(lambda: with_loss(scenario(), task.loss), inputs, make, budgets)
    return replace(run, loss_kva=task.loss.kva(scenario())) if task.loss and run.loss_kva is not None else run


def attempt(
    scenario: Callable[[], Scenario], inputs: Unpacked, make: Launch, budgets: bool = True
) -> RunFigures:
    """Make one run. Whatever breaks it, even a bug of ours, makes it incomplete."""
    with scratch() as folder:
        try:
            made = scenario()
            # The check `data` costs further budgets, so it is made only where the verdict depends on it.
            cautious = "data" in made.require or bool(made.prepared_by or made.approved_by)
            options = RunOptions(budgets=budgets or cautious, kept=False, cautious=cautious)
            if isinstance(ending := make(made, folder, options), KeyboardInterrupt):
                raise ending
            return figures_of(folder, inputs)
        except Exception as error:
            ours = isinstance(error, (RigError, BridgeError, ModelError, OSError))
            return RunFigures(
                verdict="incomplete", cause=inputs.by_own_names(str(error) if ours else repr(error))
            )
        finally:
            inputs.forget_modules()


def figures_of(folder: Path, inputs: Unpacked) -> RunFigures:
    with Record(folder) as record:
        summary, loss_kva = summarise(record), _largest_loss_kva(record)
        cause, (shed, shed_kw) = _cause(record, summary), _shed(record)
        breakers = () if shed is None else tuple(record.customers.ids)
    figures = summary.as_json()
    return RunFigures(
        verdict=summary.verdict,
        cause=inputs.by_own_names(cause),
        failed=tuple(summary.first_failure),
        untested=tuple(summary.untested),
        budget_ms=figures["budget_ms"],
        clearing_budget_ms=figures["clearing_budget_ms"],
        cautious_budget_ms=figures["cautious_budget_ms"],
        budget_is_lower_bound=summary.budget_is_lower_bound,
        assumed=tuple(summary.assumed),
        margin_ms=figures["margin_ms"],
        deadline_margin_ms=summary.deadline_margin_ms,
        round_trip_ms=summary.round_trip_ms["max"],
        loss_kva=loss_kva,
        shed=shed,
        shed_kw=shed_kw,
        breakers=breakers,
        sag_pu=summary.sag_pu,
        nadir_hz=(summary.frequency_hz or {}).get("min"),
        mean_served=summary.mean_served,
        mean_utility=summary.mean_utility,
        warnings=tuple(map(inputs.by_own_names, summary.warnings)),
    )


def _cause(record: Record, summary: Summary) -> str:
    if summary.verdict == "incomplete":
        return summary.cause
    first = "SELECT min(iteration) FROM iterations WHERE failed & ?"
    # The first to fail is the likely cause of the rest.
    failed = sorted(summary.first_failure, key=lambda check: record.one(first, [CHECKS[check]])[0])
    causes = summary.first_failure or summary.inconclusive
    return "; ".join(f"{check}, {causes[check]}" for check in failed or causes)


def _shed(record: Record) -> tuple[tuple[str, ...] | None, float | None]:
    """Who was off, and their kW, at the worst from the latest loss on. Its cascades and relays are part of it."""
    worst = record.one(
        f"SELECT {SUPPLIED}, unserved_kw FROM iterations WHERE iteration >= "
        "(SELECT coalesce(max(iteration), 0) FROM iterations WHERE stressed AND NOT follow_up AND ?) "
        "ORDER BY unserved_kw DESC, iteration DESC LIMIT 1",
        [bool(record.scenario.source)],
    )
    if not worst:
        return None, None
    if record.customer_count > (
        _MOST_NAMED if isinstance(record.scenario.customers, str) else _MOST_GENERATED
    ):
        return None, worst[1]
    ids = record.customers.ids
    return tuple(ids[row] for row in np.flatnonzero(record.served(worst[0]) < 1).tolist()), worst[1]


def _largest_loss_kva(record: Record) -> float | None:
    """The largest fall in capacity. Before the first event the island has its units, or else what its load needs."""
    if not record.iteration_count:
        return None
    capacity_kva, cascade = record.columns("capacity_kva", "cascade")
    scenario, bids = record.scenario, record.customers
    before_kva = abs(complex(bids.p_kw.sum(), bids.q_kvar.sum())) if scenario.start_on else 0.0
    if scenario.source and not any(event.name == GRID for event in scenario.event):
        before_kva = sum(unit.kva for unit in named(scenario.source) if starts_on(unit.name, scenario.event))
    return float(-np.diff(capacity_kva, prepend=before_kva)[cascade == 0].min(initial=0.0)) + 0.0


def _search(
    task: CellTask, find: tuple[str, str], scenario: Scenario, inputs: Unpacked, make: Launch
) -> Cell:
    setting = Setting(find[0], scenario)
    span = search_span(setting, find[1])
    runs: dict[Decimal, RunFigures] = {}

    def run_at(number: Decimal, budgets: bool) -> RunFigures:
        values = {setting: span.value(number)}
        return _with_its_loss(task, lambda: changed(scenario, values), inputs, make, budgets)

    def passes(number: Decimal) -> bool:
        runs[number] = run_at(number, False)  # A budget costs many runs, and only one is shown.
        return runs[number].verdict == "pass"

    # A delay's limit is that up to which all pass, whichever way round its range is written.
    first, last = sorted((span.first, span.last)) if setting.name in _DELAYS else (span.first, span.last)
    search = Search(passes, first, last, setting.is_whole)
    below_range = ""
    while True:
        edge = search.edge()
        number = span.first if edge.found is None else edge.found
        if edge.shape == "passes throughout":
            number = min(span.last, span.first, key=lambda end: round(runs[end].slack_ms, 0))
        run = run_at(number, True)
        if edge.found is None:
            break
        if run.verdict != "pass":  # A real run need not go the same way twice.
            runs[number] = run
            search.withdraw(number)
            continue
        # The run's own budget is confirmed at every shorter delay, so it shows a failure between two probes.
        if setting.name not in _DELAYS or run.margin_ms is None:
            break
        passing = [at for at in runs if edge.beyond is None or (at < edge.beyond) == (number < edge.beyond)]
        allowed = float(number) + float(run.margin_ms)
        tripping = Decimal(f"{allowed * _PAST_THE_BUDGET + _PAST_THE_BUDGET_MS:.4g}")
        if tripping >= max(passing):
            break
        # Armed tables and relays act through the same breakers, so with them the margin is only a hint.
        binding = setting.name in _LINK_DELAYS or not (scenario.pre_arm or scenario.ufls)
        past = f"the run's own latency budget allows {setting.name} only up to {max(allowed, 0):,.4g}"
        if tripping <= min(passing):
            below_range = past if binding else ""
            break
        if search.probe(tripping):
            if not binding:
                break
            runs[tripping] = replace(runs[tripping], verdict="inconclusive", cause=f"it passes, but {past}")
            search.withdraw(tripping)

    verdict, cause = _weighed(edge, {span.value(at): each for at, each in sorted(runs.items())}, setting.name)
    if below_range and verdict == "pass":
        verdict, cause = "inconclusive", f"a shorter delay than those that pass would fail: {below_range}"
    limit = Limit(
        edge.shape,
        None if edge.found is None else span.value(number),
        None if edge.beyond is None else span.value(edge.beyond),
        "" if edge.beyond is None else runs[edge.beyond].cause,
        [(span.value(at), each.verdict) for at, each in sorted(runs.items())],
        () if edge.beyond is None else runs[edge.beyond].failed,
    )
    return Cell(
        index=task.index, verdict=verdict, cause=cause, run=run, latency_ms=task.latency_ms, limit=limit
    )


def _weighed(edge: Edge, runs: dict[Value, RunFigures], name: str) -> tuple[Verdict, str]:
    """A search's verdict and its cause. A failure past the edge was looked for; a run with no verdict was not."""
    problems: list[tuple[Verdict, str]] = []
    for value, run in runs.items():
        if run.verdict != "pass" and (run.verdict != "fail" or edge.shape == "passes nowhere"):
            problems.append((run.verdict, f"at {name} = {value}: {run.cause}"))
    if edge.shape == "not monotone":
        stretches = itertools.groupby(runs, lambda value: runs[value].verdict)
        words = ", ".join(f"{verdict} at {next(values)}" for verdict, values in stretches)
        problems.append(("inconclusive", f"the verdict is not monotone: {words}"))
    return min(problems, key=lambda problem: WORST_FIRST.index(problem[0]), default=("pass", ""))
