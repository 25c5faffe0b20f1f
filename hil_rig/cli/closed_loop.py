"""What every command with a loop does: run it, stop in good order, and end with the verdict's status."""

import signal
from pathlib import Path
from typing import TYPE_CHECKING

import typer

if TYPE_CHECKING:
    from hil_rig.experiment.launcher import BuildPlant
    from hil_rig.scenario.settings import Scenario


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
    from hil_rig.experiment.running import conduct_run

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
