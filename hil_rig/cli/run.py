"""`hil-rig run`."""

from typing import Annotated, Any

import typer

from hil_rig.cli.closed_loop import run_loop
from hil_rig.cli.options import SETTINGS, Junit, Out, overriding
from hil_rig.cli.output import JsonFlag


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

    run_loop(load_scenario(scenario, **settings), out, junit, json)
