"""A million iterations of the demo."""

from tests.benchmarks.bench_scale import SOAK, measure
from tests.benchmarks.harness import Row


def rows():
    soak = measure(iterations=SOAK, deadline_ms=60_000)
    yield Row("rows recorded in a soak", "its iterations", [soak["rows"]], [SOAK], 1, at_least=True, unit="")
    for name, late, early in zip(("plant", "controller"), soak["late"], soak["early"], strict=True):
        yield Row(
            f"memory of the {name}, a million iterations", "at 100,000", [late], [early], 1.1, unit="MB"
        )
    yield Row(
        "peak memory of that soak, with its budgets and report", "at 100,000", [soak["peak_mb"]], soak["early"][:1],
        None, unit="MB",
    )  # fmt: skip
