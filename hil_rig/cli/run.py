"""`hil-rig run`, and the ending that every command with a loop shares."""

import signal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hil_rig.cli.options import SETTINGS, Junit, Out, overriding
from hil_rig.cli.output import JsonFlag

if TYPE_CHECKING:
    from hil_rig.experiment.launcher import BuildPlant
    from hil_rig.scenario.settings import Scenario


@overriding(*SETTINGS)
def run(
    scenario: Annotated[str, typer.Argument(help="A TOML file, or a bundled scenario's name.")] = "demo",
    *,
    out: Out = None,
    junit: Junit = None,
    json: JsonFlag = False,
    **settings: Any,
) -> None:
    """Run a controller against a feeder, and judge every iteration.

    Options override the scenario. Bundled: demo, diesel-island, inverter-island, hybrid-island, islanding,
    shedding, weak-feeder, feeder-cr, feeder-cm, dynamic, switchboard.

    Example: hil-rig run islanding --delay-ms 200 --deadline-ms 1000
    """
    from hil_rig.scenario.files import load_scenario

    conduct(load_scenario(scenario, **settings), out, junit, json)


def conduct(
    scenario: "Scenario",
    out: Path | None,
    junit: Path | None,
    json: bool,
    build_plant: "BuildPlant | None" = None,
) -> None:
    """Run the loop, write the report, print the verdict, and exit with its status."""
    from hil_rig.cli.progress import Progress
    from hil_rig.cli.verdict import show_run
    from hil_rig.compliance.verdict import EXIT_STATUS
    from hil_rig.experiment.conduct import conduct_run

    stop_in_good_order()
    with Progress() as progress:
        outcome = conduct_run(scenario, out, build_plant, progress, junit)
    show_run(outcome.summary, json, outcome.report, progress.warned)
    if outcome.ending:
        raise outcome.ending
    raise typer.Exit(EXIT_STATUS[outcome.summary.verdict])


def stop_in_good_order() -> None:
    """A plain kill or a closed terminal must set the coils and close the record, as Ctrl-C does."""
    for name in ("SIGTERM", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) is signal.SIG_DFL:
            signal.signal(getattr(signal, name), signal.default_int_handler)
