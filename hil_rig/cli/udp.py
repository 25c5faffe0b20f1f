"""`hil-rig udp`."""

from typing import Annotated, Any

import msgspec
import typer

from hil_rig.cli.closed_loop import run_linked, show_signals, with_link
from hil_rig.cli.options import LINKED, Describe, Junit, Out, SkipS, overriding
from hil_rig.cli.output import JsonFlag


@overriding(*LINKED)
def udp(
    scenario: Annotated[
        str, typer.Argument(help="A TOML file with a [link.udp], udp-plant or opal-rt-plant.")
    ],
    describe: Describe = False,
    frame: Annotated[str | None, typer.Option(metavar="gtnet|opal-rt|villas", help="The layout.")] = None,
    peer: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Where the simulator sends from and listens.")
    ] = None,
    listen: Annotated[
        str | None, typer.Option(metavar="[HOST:]PORT", help="Where we listen; on loopback with no host.")
    ] = None,
    skip_s: SkipS = None,
    *,
    out: Out = None,
    junit: Junit = None,
    json: JsonFlag = False,
    **overrides: Any,
) -> None:
    """Run a controller against a real-time simulator: RTDS GTNET-SKT, OPAL-RT or VILLASnode.

    Example: hil-rig udp opal-rt-plant --duration-s 10
    """
    from hil_rig.external.gateway.links import RealTime, link_settings
    from hil_rig.scenario.files import load_scenario

    settings = load_scenario(scenario, **overrides)
    table = msgspec.to_builtins(link_settings(settings, udp=True).udp)
    given = {"frame": frame and frame.lower(), "peer": peer, "listen": listen}
    table |= {name: value for name, value in given.items() if value is not None}
    settings = with_link(settings, skip_s=skip_s, udp=table)
    if describe:
        show_signals(settings, udp=True, json=json)
    else:
        run_linked(settings, RealTime.of(settings), out, junit, json)
