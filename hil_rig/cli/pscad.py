"""`hil-rig pscad`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from hil_rig.cli.closed_loop import run_linked, show_signals, with_link
from hil_rig.cli.options import LINKED, Describe, Junit, Out, SkipS, overriding
from hil_rig.cli.output import JsonFlag
from hil_rig.errors import InputError


@overriding(*LINKED)
def pscad(
    cfg: Annotated[Path | None, typer.Argument(help="The cosim_<client id>.cfg that PSCAD writes.")] = None,
    scenario: Annotated[
        str, typer.Option(help="A TOML file with a [link], or pscad-plant or pscad-source.")
    ] = "pscad-plant",
    describe: Describe = False,
    skip_s: SkipS = None,
    *,
    out: Out = None,
    junit: Junit = None,
    json: JsonFlag = False,
    **overrides: Any,
) -> None:
    """Run a controller against a PSCAD case, through its Co-Simulation component.

    Example: hil-rig pscad cosim_40001.cfg --scenario pscad-source
    """
    from hil_rig.external.gateway.links import Pscad
    from hil_rig.scenario.files import load_scenario

    settings = with_link(load_scenario(scenario, **overrides), skip_s=skip_s)
    if describe:
        show_signals(settings, udp=False, json=json)
    elif cfg is None:
        raise InputError(
            "give the .cfg file that PSCAD writes for its Co-Simulation component, or --describe"
        )
    else:
        run_linked(settings, Pscad.of(settings, cfg), out, junit, json)
