"""A live run on the terminal. It is drawn by a process of its own, which reads the points as a server does."""

import shutil
import sys
import time
from collections import deque
from collections.abc import Mapping, Sequence

from hil_rig.cli.output import plain
from hil_rig.devices.live import is_writable
from hil_rig.devices.live.port import ServerPort

_REDRAW_S, _LOOK_S = 0.2, 0.02
_MOST_UNITS, _MOST_NAMED, _LAST_ORDERS = 8, 6, 4


def serve(port: ServerPort, settings: None) -> None:
    from rich.console import Console
    from rich.control import Control
    from rich.segment import ControlType

    console = Console(file=sys.stderr, markup=False, emoji=False, highlight=False)
    erase = Control((ControlType.CURSOR_UP, 1), (ControlType.ERASE_IN_LINE, 2))
    writable = [at for at, name in enumerate(port.names) if is_writable(name)]
    commands, orders = port.values()[writable], deque[str](maxlen=_LAST_ORDERS)
    drawn, drawn_s, drawn_step = 0, 0.0, 0
    port.ready("the terminal")
    while True:
        time.sleep(_LOOK_S)
        values, now = port.values(), port.snapshot
        if not now.time_ns:  # The clock stands, and the stepping process has the terminal.
            commands, drawn = values[writable], 0
            orders.clear()
            continue
        for changed in (values[writable] != commands).nonzero()[0][-_LAST_ORDERS:]:
            at = writable[changed]
            orders.append(f"{port.names[at]} = {values[at]:g} by {now.time_ns / 1e9:.2f} s")
        commands = values[writable]
        if now.step != drawn_step and time.monotonic() - drawn_s >= _REDRAW_S:
            lines = panel(now.time_ns / 1e9, dict(zip(port.names, values.tolist(), strict=True)), orders)
            width = shutil.get_terminal_size().columns - 1
            with console:
                console.control(*[erase] * drawn)
                console.out("\n".join(plain(line)[:width] for line in lines))
            drawn, drawn_s, drawn_step = len(lines), time.monotonic(), now.step


def panel(time_s: float, points: Mapping[str, float], orders: Sequence[str]) -> list[str]:
    lines = [f"{time_s:8.2f} s   {points['frequency_hz']:.3f} Hz   {points['rocof_hz_s']:+.2f} Hz/s"]
    units = [name.removesuffix(".online") for name in points if name.endswith(".online")]
    for unit in units[:_MOST_UNITS]:
        output = f"{points[f'{unit}.kw']:,.0f} kW, {points[f'{unit}.kvar']:,.0f} kvar"
        lines.append(f"  {unit.removeprefix('unit.')}: {output if points[f'{unit}.online'] else 'off line'}")
    breakers = {name: closed for name, closed in points.items() if name.endswith(".closed")}
    opened = [
        name.removeprefix("breaker.").removesuffix(".closed")
        for name, closed in breakers.items()
        if not closed
    ]
    named = (
        f"; open: {', '.join(opened[:_MOST_NAMED])}{', ...' if opened[_MOST_NAMED:] else ''}"
        if opened
        else ""
    )
    lines.append(f"  breakers: {len(breakers) - len(opened):,} of {len(breakers):,} closed{named}")
    return [*lines, *(f"  order: {order}" for order in orders)]
