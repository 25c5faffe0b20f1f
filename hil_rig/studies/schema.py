"""What a study's folder holds. docs/studies.md describes it for other readers.

A change to these needs a new FORMAT, a migration in `runner.py`, and a sample in tests/studies/formats.
"""

from msgspec import Struct

FORMAT = 1
RESULTS_FILE = "results.csv"
SUMMARY_FILE = "summary.csv"
REPORT_FILE = "report.html"


class Settings(Struct, frozen=True):
    """All that the results depend on. Where the tasks run is no part of it."""

    study: str
    seed: int
    sizes: tuple[int, ...]
    repeats: int
    # None in a study without a solver.
    time_limit_s: float | None

    def options(self) -> dict[str, str]:
        """As the command line spells them."""
        options = {
            "--seed": str(self.seed),
            "--sizes": ",".join(map(str, self.sizes)),
            "--repeats": str(self.repeats),
        }
        if self.time_limit_s is not None:
            options["--time-limit-s"] = repr(self.time_limit_s).removesuffix(".0")
        return options

    @property
    def timeout_s(self) -> float:
        """The longest that a task may take: the time limit, a second a round, and room to compile on a busy machine."""
        return 300.0 + (self.time_limit_s or self.repeats)

    @property
    def command(self) -> str:
        return " ".join(["hil-rig study", self.study, *map(" ".join, self.options().items())])


class StudyTask(Struct, frozen=True, omit_defaults=True):
    case: str
    customers: int
    repeat: int = 1
    # In the dynamic study: a capacity, and the (from, until) of each event that brings it.
    capacity_kva: float | None = None
    spans_s: tuple[tuple[float, float], ...] = ()

    def __str__(self) -> str:
        return f"case {self.case}, {self.customers:,} customers, repeat {self.repeat}"


class StudyPlan(Struct, frozen=True):
    """A study's settings and tasks. The tasks are stored, since a later release might list them otherwise."""

    format: int
    settings: Settings
    tasks: tuple[StudyTask, ...]


class DecisionRow(Struct, kw_only=True, omit_defaults=True):
    """One decision. None is a figure that its study does not take, or that could not be had."""

    algorithm: str
    status: str
    capacity_kva: float
    utility: float
    served: int
    decide_ms: float | None
    # From a solver: no feasible set is worth more.
    bound: float | None = None

    # On a feeder. `failed` names the checks that the decision failed.
    reserve_kva: float | None = None
    source_kva: float | None = None
    v_min_pu: float | None = None
    failed: str = ""

    # In the closed loop.
    round: int | None = None
    source_kw: float | None = None
    source_kvar: float | None = None
    bus4_kw: float | None = None
    bus4_kvar: float | None = None


class Done(Struct, tag=True):
    """One line of the journal."""

    task: StudyTask
    host: str
    release: str
    cpu_s: float
    rows: list[DecisionRow]
