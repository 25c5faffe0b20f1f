"""What a sweep comes to: a row for each cell, the worst first, and one verdict."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from hil_rig.compliance.verdict import WORST_FIRST, Verdict, worst_of
from hil_rig.sweeps.folder import SweepFolder
from hil_rig.sweeps.grid import SweepGrid
from hil_rig.sweeps.schema import ASSUMED, REAL, Cell, Confirmation, Limit, RunFigures
from hil_rig.sweeps.setting import Value

Basis = Literal["simulated", "confirmed", "closed loop", "assumed", "not run"]

_FIGURES = (
    "budget_ms", "margin_ms", "deadline_margin_ms", "round_trip_ms", "loss_kva", "sag_pu", "nadir_hz", "mean_served",
    "mean_utility",
)  # fmt: skip
# New columns go last, since programs may read results.csv by position.
_LAST = (
    "failed",
    "untested",
    "clearing_budget_ms",
    "cautious_budget_ms",
    "budget_is_lower_bound",
    "assumed",
    "shed",
    "shed_kw",
)
CONFIDENCE = 0.95


@dataclass(frozen=True, slots=True)
class CaseRow:
    index: int
    settings: dict[str, Value]
    verdict: Verdict
    cause: str
    basis: Basis
    run: RunFigures
    latency_ms: float | None
    limit: Limit | None
    # The last value that passes, unless the closed loop has shown that it does not.
    found: Value

    @property
    def shown_at(self) -> Value:
        """The searched setting's value in the run that stands for this row. None is the first of the range."""
        if not self.limit:
            return None
        if self.found != self.limit.found:
            return self.limit.found
        unjudged = (value for value, verdict in self.limit.tried if verdict == self.verdict != "pass")
        return next(unjudged, self.limit.found)

    def as_json(self) -> dict[str, Any]:
        row: dict[str, Any] = {"settings": self.settings, "verdict": self.verdict}
        if limit := self.limit:
            row |= {
                "found": self.found,
                "search": limit.shape,
                "beyond": limit.beyond,
                "beyond_cause": limit.cause,
            }
        row |= {name: getattr(self.run, name) for name in _FIGURES}
        row |= {"latency_ms": self.latency_ms, "basis": self.basis, "cause": self.cause}
        return row | {name: getattr(self.run, name) for name in _LAST}


class Rate(NamedTuple):
    """The failure rate over the seeds of one combination. Any run that is not a pass counts as a failure."""

    settings: dict[str, Value]
    runs: int
    failures: int
    # None where the seed changes nothing, so that the runs are one trial and not many.
    upper_bound: float | None


class Results:
    def __init__(self, grid: SweepGrid, folder: SweepFolder, timings: Sequence[str], resumed: int) -> None:
        self.grid, self.out, self.resumed = grid, folder.path, resumed
        self.older = folder.older
        self.samples = list(folder.samples.values())
        self.confirmations = [
            each for each in folder.confirmations if each.latency_ms == folder.cells[each.index].latency_ms
        ]
        self.confirmations = list({(each.index, each.value): each for each in self.confirmations}.values())
        self.rows = [self._row(folder.cells[index], timing) for index, timing in enumerate(timings)]
        self.ranked = sorted(
            self.rows, key=lambda row: (WORST_FIRST.index(row.verdict), *_room(row.run, row.limit))
        )
        self.counts = Counter(row.verdict for row in self.rows)
        self.verdict = worst_of(self.counts)
        unfailed = (row for row in self.rows if row.verdict in ("pass", "inconclusive"))
        self.untested = Counter(check for row in unfailed for check in row.run.untested)
        self.assumed = list(dict.fromkeys(figure for row in self.ranked for figure in row.run.assumed))
        self.run_count = sum(len(row.limit.tried) + 1 if row.limit else 1 for row in self.rows)
        self.rates = self._rates()

    def _row(self, cell: Cell, timing: str) -> CaseRow:
        verdict, cause, run, found = cell.verdict, cell.cause, cell.run, cell.found
        basis: Basis = "assumed" if timing == ASSUMED else "closed loop" if timing == REAL else "simulated"
        if run.round_trip_ms is None and not cell.limit:
            basis = "not run"
        for real in self.confirmations:
            if real.index != cell.index:
                continue
            if real.run.verdict != real.expected and real.run.verdict != "pass":
                # Against the pass: a real run overrules a simulated pass, and never a simulated failure.
                verdict, cause = (
                    worst_of([verdict, real.run.verdict]),
                    f"in the closed loop: {real.run.cause}",
                )
                if real.expected == "pass":
                    basis, run, found = "closed loop", real.run, None
            elif real.run.verdict == real.expected and real.value == found:
                basis = "confirmed"
        settings = self.grid.settings(cell.index)
        return CaseRow(cell.index, settings, verdict, cause, basis, run, cell.latency_ms, cell.limit, found)

    def _rates(self) -> list[Rate]:
        if len(self.grid.axes.get("seed", ())) < 2 or self.grid.find:
            return []
        groups: dict[tuple[tuple[str, Value], ...], list[CaseRow]] = {}
        for row in self.rows:
            groups.setdefault(tuple(pair for pair in row.settings.items() if pair[0] != "seed"), []).append(
                row
            )
        rates = []
        for others, rows in groups.items():
            failures = sum(row.verdict != "pass" for row in rows)
            simulated = [row.run for row in rows if row.basis != "closed loop"]
            # A real run's timing is a draw of its own, and so is a message that was not lost.
            lossy = dict(others).get("loss", self.grid.scenario.loss)
            differ = len(simulated) < 2 or len(set(simulated)) > 1 or lossy
            rates.append(
                Rate(dict(others), len(rows), failures, upper_bound(failures, len(rows)) if differ else None)
            )
        return sorted(rates, key=lambda rate: -rate.failures)

    def role(self, real: Confirmation) -> str:
        return "tightest pass" if real.expected == "pass" else "nearest failure"


def _room(run: RunFigures, limit: Limit | None) -> tuple[float, ...]:
    """The key that sorts the worst first. A search ends where every margin is about nothing, so its value leads."""
    budget_ms = math.inf if run.budget_ms is None else float(run.budget_ms)
    if limit is None:
        return run.slack_ms, budget_ms, -(run.loss_kva or 0.0)
    if limit.found is None or limit.beyond is None:
        return (-1 if limit.found is None else 1), run.slack_ms, budget_ms
    found = number_of(limit.found)
    return 0, found if limit.shape != "passes down to" else -found, budget_ms


def upper_bound(failures: int, runs: int) -> float:
    """A failure rate's Clopper-Pearson bound: at any higher rate, so few failures come less than 1 time in 20."""
    if failures >= runs:
        return 1.0
    counts = np.arange(failures + 1)
    log_ways = np.concatenate([[0.0], np.cumsum(np.log((runs - counts[:-1]) / counts[1:]))])
    low, high = 0.0, 1.0
    for _ in range(50):
        rate = (low + high) / 2
        so_few = np.exp(log_ways + counts * math.log(rate) + (runs - counts) * math.log1p(-rate)).sum()
        low, high = (rate, high) if so_few > 1 - CONFIDENCE else (low, rate)
    return high


def number_of(value: Value) -> float:
    return float(str(value).removesuffix("%"))


def closest(
    folder: SweepFolder, timings: Sequence[str], find: tuple[str, str] | None
) -> Iterator[tuple[str, Cell, Value, Verdict]]:
    """The tightest pass and the nearest failure among the simulated runs, each with its searched value.

    A failure by less than the sample's own spread would pass in most real runs, so a clear one is preferred.
    """
    simulated = [cell for _, cell in sorted(folder.cells.items()) if cell.latency_ms is not None]
    simulated.sort(key=lambda cell: _room(cell.run, cell.limit))

    def spread_ms(cell: Cell) -> float:
        return (cell.latency_ms or 0.0) - folder.samples[timings[cell.index]].round_trips_ms[0]

    for cell in simulated:
        if cell.run.verdict == "pass":
            yield "tightest pass", cell, cell.found, "pass"
            break
    if find is None:
        failures = [cell for cell in simulated if cell.verdict == "fail"]
        if failures:
            nearest = min(
                failures, key=lambda cell: (cell.run.slack_ms > -spread_ms(cell), abs(cell.run.slack_ms))
            )
            yield "nearest failure", nearest, None, "fail"
        return
    for cell in sorted(simulated, key=lambda cell: not (cell.limit and cell.limit.beyond is not None)):
        if cell.limit and (failing := [value for value, verdict in cell.limit.tried if verdict == "fail"]):
            edge = number_of(failing[0] if cell.limit.beyond is None else cell.limit.beyond)
            clear_ms = spread_ms(cell) if find[0].endswith("_ms") else 0.0
            gaps = {value: abs(number_of(value) - edge) for value in failing}
            yield (
                "nearest failure",
                cell,
                min(gaps, key=lambda value: (gaps[value] < clear_ms, gaps[value])),
                "fail",
            )
            return
