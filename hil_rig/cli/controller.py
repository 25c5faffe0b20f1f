"""`hil-rig controller`."""

from typing import Annotated

import typer

from hil_rig.cli.output import say
from hil_rig.cli.run import Algorithm, BusyPollMs, Controls, Keys, SwitchingPenalty, TimeLimitS, VMax, VMin


def controller(
    bind: Annotated[
        str, typer.Option(metavar="ENDPOINT", help="A port of * is the system's pick.")
    ] = "tcp://127.0.0.1:*",
    algorithm: Algorithm = None,
    feeder: Annotated[str | None, typer.Option(metavar="NAME|MASTER.dss", help="For gra-pf and opf.")] = None,
    v_min: VMin = None,
    v_max: VMax = None,
    controls: Controls = None,
    knee_pu: Annotated[float | None, typer.Option(help="As in the plant's scenario [default: 0.85].")] = None,
    overload: Annotated[float | None, typer.Option(help="As in the plant's scenario [default: 1.2].")] = None,
    time_limit_s: TimeLimitS = None,
    switching_penalty: SwitchingPenalty = None,
    busy_poll_ms: BusyPollMs = None,
    keys: Keys = None,
    insecure: Annotated[bool, typer.Option("--insecure", help="Serve other hosts without keys.")] = False,
    max_clients: Annotated[int, typer.Option(min=1, help="Clients whose bids are kept.")] = 64,
    max_bids: Annotated[int, typer.Option(min=0, help="Standing bids, over all clients.")] = 10_000_000,
    max_message_mb: Annotated[
        int, typer.Option(min=1, max=256, help="A larger message ends its connection.")
    ] = 256,
) -> None:
    """Run the controller alone, until Ctrl-C. It prints its endpoint once it is ready.

    Example: hil-rig controller --bind tcp://127.0.0.1:5555
    """
    from msgspec.structs import replace

    from bridge.server import Limits, check_exposure
    from hil_rig.loop.controller_settings import ControllerSettings
    from hil_rig.scenario.files import load_scenario
    from hil_rig.scenario.settings import Scenario

    check_exposure(bind, keys, insecure)
    scenario = load_scenario(
        Scenario(),
        algorithm=algorithm,
        feeder=feeder,
        v_min_pu=v_min,
        v_max_pu=v_max,
        controls=controls,
        knee_pu=knee_pu,
        overload=overload,
        time_limit_s=time_limit_s,
        switching_penalty=switching_penalty,
        busy_poll_ms=busy_poll_ms,
    )
    settings = ControllerSettings.of(scenario, bind)

    from hil_rig.loop.controller import serve, warm_server

    limits = Limits(max_clients, max_bids, max_message_mb * 2**20)
    with warm_server(
        settings if feeder else replace(settings, feeder=None), keys, insecure, limits
    ) as server:
        say(server.endpoint)
        serve(server, settings)
