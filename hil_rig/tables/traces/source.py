"""What every format offers."""

from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from hil_rig.arrays import Floats


class Channel(NamedTuple):
    number: int
    name: str
    group: str = ""
    unit: str = ""
    # Whether the format itself says that this is no phase's voltage and no frequency.
    other: bool = False


class Columns(NamedTuple):
    """The chosen channels, in the file's own units."""

    time_s: Floats
    values: list[Floats]
    # The file and row of (sample, channel), for messages.
    where: Callable[[int, int], str]
    doubt: str | None = None


class Source(NamedTuple):
    path: Path
    channels: list[Channel]
    read: Callable[[Sequence[Channel]], Columns]
    # A simulation saves many buses and machines, so its voltages cannot all be taken for one generator's.
    simulation: bool = False
    nominal_hz: float | None = None
    # The channels that are listed, and whose values are not at hand.
    absent: Collection[Channel] = ()


def in_any_case(path: Path) -> Path:
    """Files from Windows may differ from each other in letter case."""
    if path.exists():
        return path
    return next((other for other in path.parent.glob("*") if other.name.lower() == path.name.lower()), path)
