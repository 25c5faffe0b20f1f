"""`hil-rig controller`."""

from typing import Annotated, Any

import typer

from hil_rig.cli.options import overriding
from hil_rig.cli.output import say


@overriding(
    "algorithm", "feeder", "v_min_pu", "v_max_pu", "controls", "knee_pu", "overload", "time_limit_s",
    "absorb_kw", "category",
    "switching_penalty", "busy_poll_ms", "keys",
)  # fmt: skip
def controller(
    bind: Annotated[
        str, typer.Option(metavar="ENDPOINT", help="A port of * is the system's pick.")
    ] = "tcp://127.0.0.1:*",
    *,
    insecure: Annotated[bool, typer.Option("--insecure", help="Serve other hosts without keys.")] = False,
    max_clients: Annotated[int, typer.Option(min=1, help="Clients whose bids are kept.")] = 64,
    max_bids: Annotated[int, typer.Option(min=0, help="Standing bids, over all clients.")] = 10_000_000,
    max_message_mb: Annotated[
        int, typer.Option(min=1, max=256, help="A larger message ends its connection.")
    ] = 256,
    **overrides: Any,
) -> None:
    """Run the controller alone, until Ctrl-C. It prints its endpoint once it is ready.

    Example: hil-rig controller --bind tcp://127.0.0.1:5555
    """

    from bridge.server import ServerLimits, check_exposure
    from hil_rig.controller.settings import ControllerSettings
    from hil_rig.scenario.files import load_scenario
    from hil_rig.scenario.settings import Scenario

    keys = overrides.pop("keys")
    check_exposure(bind, keys, insecure)
    scenario = load_scenario(Scenario(), **overrides)
    settings = scenario.part(
        ControllerSettings, endpoint=bind, feeder=overrides["feeder"] and scenario.feeder
    )

    from hil_rig.controller.process import serve, warm_server

    limits = ServerLimits(max_clients, max_bids, max_message_mb * 2**20)
    with warm_server(settings, keys, insecure, limits) as server:
        say(server.endpoint)
        serve(server, settings)
