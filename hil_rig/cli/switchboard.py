"""`hil-rig switchboard`."""

from typing import Annotated

import typer

from hil_rig.cli.output import say
from hil_rig.errors import InputError
from hil_rig.lazy import require


def switchboard(
    port: Annotated[int, typer.Option(min=0, max=65535, help="On loopback; 0 picks a free one.")] = 5020,
    coils: Annotated[int, typer.Option(min=1, max=65535, help="How many, numbered from 0.")] = 1500,
    delay_ms: Annotated[float, typer.Option(help="How long each write of coils takes.")] = 0.0,
    stuck_on: Annotated[
        list[int] | None, typer.Option(metavar="COIL", help="A coil that stays on. May be repeated.")
    ] = None,
    stuck_off: Annotated[
        list[int] | None, typer.Option(metavar="COIL", help="A coil that stays off. May be repeated.")
    ] = None,
    capacity: Annotated[
        float, typer.Option(metavar="KVA", help="The float32 in registers 0 and 1, high word first.")
    ] = 2000.0,
) -> None:
    """Serve Modbus coils on loopback, to try a scenario before wiring it. Prints its address when ready.

    Example: hil-rig switchboard --coils 1500 --stuck-on 7
    """
    for option, value in (("--delay-ms", delay_ms), ("--capacity", capacity)):
        if not 0 <= value <= 1e12:
            raise InputError(f"{option}: {value:g} is not a number from 0 to 1e12")
    stuck = dict.fromkeys(stuck_on or (), True)
    for coil in stuck_off or ():
        if stuck.setdefault(coil, False):
            raise InputError(f"coil {coil} cannot be stuck both on and off")
    for coil in stuck:
        if not 0 <= coil < coils:
            raise InputError(f"the stuck coil {coil} is not among the coils, 0 to {coils - 1}")
    require("pymodbus", "modbus", "switchboard")
    from hil_rig.devices.switchboard import board, serve

    serve(board(coils, stuck, delay_ms / 1000, capacity), port, lambda address: say(str(address)))
