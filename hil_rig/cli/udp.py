"""`hil-rig udp`."""

from typing import Annotated

import msgspec
import typer

from hil_rig.cli import pscad, run
from hil_rig.cli.output import JsonFlag


def udp(
    scenario: Annotated[str, typer.Argument(help="A TOML file with a [link.udp], or udp-plant.")],
    describe: pscad.Describe = False,
    frame: Annotated[str | None, typer.Option(metavar="gtnet|opal-rt|villas", help="The layout.")] = None,
    peer: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Where the simulator sends from and listens.")
    ] = None,
    listen: Annotated[
        str | None, typer.Option(metavar="[HOST:]PORT", help="Where we listen; on loopback with no host.")
    ] = None,
    duration_s: pscad.DurationS = None,
    skip_s: pscad.SkipS = None,
    customers: pscad.Customers = None,
    algorithm: run.Algorithm = None,
    controller: run.Controller = None,
    keys: run.Keys = None,
    key_name: run.KeyName = None,
    reserve: pscad.Reserve = None,
    deadline_ms: run.DeadlineMs = None,
    v_min: run.VMin = None,
    v_max: run.VMax = None,
    category: run.Category = None,
    breaker_ms: pscad.BreakerMs = None,
    delay_ms: run.DelayMs = None,
    out: run.Out = None,
    junit: run.Junit = None,
    json: JsonFlag = False,
) -> None:
    """Run a controller against a real-time simulator: RTDS GTNET-SKT, OPAL-RT or VILLASnode.

    Example: hil-rig udp udp-plant --frame opal-rt --duration-s 10
    """
    from hil_rig.loop.gateway_links import RealTime, link_settings
    from hil_rig.scenario.files import load_scenario

    settings = load_scenario(
        scenario,
        duration_s=duration_s,
        customers=customers,
        algorithm=algorithm,
        controller=controller,
        keys=keys,
        key_name=key_name,
        reserve_kva=reserve,
        deadline_ms=deadline_ms,
        v_min_pu=v_min,
        v_max_pu=v_max,
        category=category,
        breaker_ms=breaker_ms,
        delay_ms=delay_ms,
    )
    table = msgspec.to_builtins(link_settings(settings, udp=True).udp)
    given = {"frame": frame and frame.lower(), "peer": peer, "listen": listen}
    table |= {name: value for name, value in given.items() if value is not None}
    settings = pscad.with_link(settings, skip_s=skip_s, udp=table)
    if describe:
        pscad.show_signals(settings, udp=True, json=json)
    else:
        pscad.conduct_linked(settings, RealTime.of(settings), out, junit, json)
