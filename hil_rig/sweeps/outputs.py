"""A finished sweep as a table, as JSON and as the files of its folder."""

import shutil
from typing import TYPE_CHECKING, Any

from hil_rig.experiment.inputs import gather
from hil_rig.report.files import write_whole
from hil_rig.scenario.settings import Scenario
from hil_rig.sweeps import schema, wording
from hil_rig.sweeps.page import write_sweep_page
from hil_rig.sweeps.results import Results
from hil_rig.tables.cells import as_text as guarded

if TYPE_CHECKING:
    import pandas as pd

_NOT_FIGURES = (
    "verdict",
    "found",
    "search",
    "beyond",
    "beyond_cause",
    "basis",
    "cause",
    "budget_is_lower_bound",
)


def write_outputs(results: Results, worst: Scenario | None) -> None:
    """The report comes last, since it marks the sweep as finished."""
    from hil_rig.record.tables import as_csv  # It loads pandas.

    shutil.rmtree(results.out / schema.WORST_FOLDER, ignore_errors=True)
    if worst:
        gather(worst, results.out / schema.WORST_FOLDER, float("inf"))
    write_whole(results.out / schema.RESULTS_FILE, as_csv(iter([as_table(results, as_text=True)])))
    if any(row.run.breakers for row in results.rows):
        write_whole(results.out / schema.MATRIX_FILE, as_csv(iter([shed_matrix(results)])))
    write_sweep_page(results)


def shed_matrix(results: Results) -> "pd.DataFrame":
    """A row a cell, and a column a breaker: 1 where it was open after the loss. Empty where a run cannot tell."""
    import pandas as pd

    leading = as_table(results, as_text=True)[[*results.rows[0].settings, "verdict", "shed_kw"]]
    rows = [dict.fromkeys(row.run.breakers, 0) | dict.fromkeys(row.run.shed or (), 1) for row in results.rows]
    return pd.concat([leading, pd.DataFrame(rows).astype("Int8").rename(columns=guarded)], axis=1)


def as_table(results: Results, as_text: bool = False) -> "pd.DataFrame":
    """A row a cell, in the grid's order. With `as_text`, a column that mixes words and numbers is all text."""
    import pandas as pd

    rows = [row.as_json() for row in results.rows]
    columns: dict[str, Any] = {}
    for name in results.rows[0].settings:
        columns[name] = _column([row["settings"][name] for row in rows], as_text)
    for name in max(rows, key=len):
        values = [row.get(name) for row in rows]
        if name in ("failed", "untested", "assumed"):
            columns[name] = [" ".join(checks or ()) for checks in values]
        elif name == "shed":  # A name may have spaces.
            columns[name] = ["; ".join(names or ()) for names in values]
        elif name in _NOT_FIGURES:
            columns[name] = _column(values, as_text)
        elif name != "settings":
            columns[name] = pd.Series(
                [None if value is None else float(value) for value in values], dtype=float
            )
    return pd.DataFrame(columns)


def _column(values: list[Any], as_text: bool) -> list[Any]:
    if as_text and any(isinstance(value, str) for value in values):
        return ["" if value is None else str(value) for value in values]
    return values


def as_json(results: Results) -> dict[str, Any]:
    """What `--json` prints."""
    grid, worst = results.grid, results.ranked[0]
    unsearched = dict.fromkeys(("found", "search", "beyond", "beyond_cause")) if grid.find else {}
    return {
        "verdict": results.verdict,
        "name": grid.scenario.name,
        "headline": wording.headline(results),
        "find": grid.find_text and grid.find_text[0],
        "counts": dict(results.counts),
        "untested": dict(results.untested),
        "assumed": results.assumed,
        "runs": [unsearched | row.as_json() for row in results.rows],
        "worst": {"settings": worst.settings, "command": wording.repeating_command(results, results.out)},
        "round_trips": [
            {
                "count": len(times),
                "median_ms": times[len(times) // 2],
                "slowest_ms": times[-1],
                "host": sample.host,
            }
            for sample in results.samples
            if (times := sample.round_trips_ms)
        ],
        "confirmed": [
            {
                "role": results.role(real),
                "settings": wording.settings_of(results, real.index, real.value),
                "simulated": real.expected,
                "closed_loop": real.run.verdict,
                "round_trip_ms": real.run.round_trip_ms,
                "out": str(results.out / real.folder),
            }
            for real in results.confirmations
        ],
        "failure_rates": [rate._asdict() for rate in results.rates],
        "warnings": wording.warnings(results),
        "resumed_cells": results.resumed,
        "out": str(results.out),
        "results": str(results.out / schema.RESULTS_FILE),
        "report": str(results.out / schema.REPORT_FILE),
    }
