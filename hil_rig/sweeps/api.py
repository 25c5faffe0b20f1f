"""`hil_rig.sweep`."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hil_rig.errors import InputError
from hil_rig.experiment.inputs.objects import as_files
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.settings import Scenario
from hil_rig.sweeps.grid import MOST_RUNS, SweepGrid
from hil_rig.sweeps.outputs import as_json, as_table
from hil_rig.sweeps.runner import CELL_TIMEOUT_S, Sweep, SweepOptions
from hil_rig.sweeps.values import name_and_text
from hil_rig.tasks.runner import Runner

if TYPE_CHECKING:
    import pandas as pd


def sweep(
    scenario: str | PathLike[str] | Scenario = "demo",
    *,
    vary: Mapping[str, Any] | None = None,
    find: Mapping[str, Any] | Sequence[Any] | str | None = None,
    n_minus_1: bool = False,
    out: str | PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    hardware: bool = False,
    confirm: bool = True,
    round_trips: str | PathLike[str] | None = None,
    max_runs: int = MOST_RUNS,
    cell_timeout_s: float = CELL_TIMEOUT_S,
    **settings: Any,
) -> "pd.DataFrame":
    """Do what `hil-rig sweep` does, and return a row for each combination. Keywords override the scenario.

    As in `vary={"seed": range(1, 301)}` and `find={"delay_ms": (0, 1000)}`. The table's `attrs` have the sweep's
    `verdict` and the rest of what `--json` prints. A broken run marks its row, and bad input raises InputError.
    """
    if not isinstance(vary or {}, Mapping):
        raise InputError('vary: give a dict, as in {"category": ["II", "III"]}')
    earlier = None if round_trips is None else Path(round_trips)
    options = SweepOptions(Runner(workers, scheduler), hardware, confirm, earlier, cell_timeout_s)
    with as_files(settings) as files:
        grid = SweepGrid(
            load_scenario(scenario, **files), (vary or {}).items(), _range(find), n_minus_1, max_runs
        )
        planned = Sweep(grid, options)
        results = planned.run(planned.default_folder() if out is None else Path(out))
    table = as_table(results)
    table.attrs = {name: value for name, value in as_json(results).items() if name != "runs"}
    return table


def _range(find: Any) -> tuple[str, str] | None:
    match next(iter(find.items())) if isinstance(find, Mapping) and len(find) == 1 else find:
        case None:
            return None
        case str():
            return name_and_text(find, "LOW:HIGH")
        case (str(name), str(text)):
            return name, text
        case (str(name), (low, high)) | (str(name), low, high):
            return name, f"{low}:{high}"
    raise InputError('find: give one setting and its range, as in {"delay_ms": (0, 1000)}')
