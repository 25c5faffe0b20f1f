"""What a sweep's folder holds. docs/sweeps.md describes it for other readers.

A change to these needs a new FORMAT, and a sample in tests/sweeps/formats. Format 1 lacks only some figures, but its
runs were judged by older rules, so it is never added to.
"""

from typing import Any, Literal

from msgspec import Struct, field

from hil_rig.compliance.verdict import Verdict
from hil_rig.sweeps.search import Shape
from hil_rig.sweeps.setting import Value

FORMAT = 2
MATRIX_FILE = "contingencies.csv"
RESULTS_FILE = "results.csv"
REPORT_FILE = "report.html"
WORST_FOLDER = "worst"
CONFIRMED_FOLDER = "confirmed"
# The names under which `--n-1` appears among the varied settings.
LOST, LOST_AT = "lost", "lost_at_s"
# In place of its timing's digest, for a cell that needs no sample.
ASSUMED, SCANNED, REAL, INVALID = "assumed", "scanned", "real", "invalid"

# JSON has no infinity.
Allowance = float | Literal["inf", "-inf"] | None


class SweepPlan(Struct, frozen=True, kw_only=True):
    """All that the results depend on, but for the round trips. Where the runs are made is no part of it."""

    format: int
    release: str
    scenario: dict[str, Any]
    vary: dict[str, list[Value]]
    # A setting, and its range as LOW:HIGH.
    find: tuple[str, str] | None
    # The digests of the files that the cells read.
    inputs: list[str]


class RunFigures(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One run. None is a figure that it did not give."""

    verdict: Verdict
    # Why it is not a pass.
    cause: str = ""
    failed: tuple[str, ...] = ()
    untested: tuple[str, ...] = ()
    budget_ms: Allowance = None
    margin_ms: Allowance = None
    deadline_margin_ms: float | None = None
    # The slowest, with the injected delay.
    round_trip_ms: float | None = None
    loss_kva: float | None = None
    sag_pu: float | None = None
    nadir_hz: float | None = None
    mean_served: float | None = None
    mean_utility: float | None = None
    warnings: tuple[str, ...] = ()
    # Since format 2.
    clearing_budget_ms: Allowance = None
    cautious_budget_ms: Allowance = None
    budget_is_lower_bound: bool = False
    assumed: tuple[str, ...] = ()
    # The breakers that were open after the loss, and their load. None of a run with too many to name.
    shed: tuple[str, ...] | None = None
    shed_kw: float | None = None
    breakers: tuple[str, ...] = ()

    @property
    def slack_ms(self) -> float:
        """How much slower the decisions could have been, by the budget and by the deadline."""
        margins = self.margin_ms, None if "deadline" in self.untested else self.deadline_margin_ms
        return min((float(margin) for margin in margins if margin is not None), default=float("inf"))


class Limit(Struct, frozen=True):
    """What `--find` came to. `tried` is every run, by rising value."""

    shape: Shape
    found: Value
    beyond: Value
    # Why `beyond` does not pass.
    cause: str
    tried: list[tuple[Value, Verdict]]
    # The checks that fail at `beyond`.
    failed: tuple[str, ...] = ()


class Cell(Struct, frozen=True, tag=True, kw_only=True, omit_defaults=True):
    """A line of the journal: one combination, counted from 0. With `--find`, `run` is that of the value found."""

    index: int = field(name="place")
    verdict: Verdict
    cause: str
    run: RunFigures
    # The measured round trip that each decision was given, if one was.
    latency_ms: float | None = None
    limit: Limit | None = None

    @property
    def found(self) -> Value:
        return self.limit.found if self.limit else None


class Sample(Struct, frozen=True, tag=True):
    """A line of the journal: round trips that were measured for the cells whose timing has this digest."""

    timing: str
    round_trips_ms: list[float]
    host: str


class Confirmation(Struct, frozen=True, tag=True):
    """A line of the journal: a cell's run, made again in the closed loop."""

    index: int = field(name="place")
    # Of the setting that is searched, if one is.
    value: Value
    expected: Verdict
    latency_ms: float
    run: RunFigures
    folder: str


Entry = Cell | Sample | Confirmation
