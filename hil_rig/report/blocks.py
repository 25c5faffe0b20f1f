"""What a page is made of. Every string is plain text, whoever wrote it: the page does the escaping."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from hil_rig.report.charts import Chart

Tone = Literal["pass", "fail", "warn", "plain"]
ABSENT = "\N{EN DASH}"


@dataclass(frozen=True)
class Mark:
    """A verdict in a table's cell: a sign and a word, and only then a colour."""

    text: str
    tone: Tone


@dataclass(frozen=True)
class Share:
    """A part of 1 in a table's cell: a bar and a percentage."""

    part: float


Cell = str | Mark | Share


@dataclass(frozen=True)
class Text:
    text: str


@dataclass(frozen=True)
class Notice:
    """Lines that must not be missed."""

    title: str
    lines: Sequence[str]
    tone: Tone = "warn"


@dataclass(frozen=True)
class Command:
    text: str


@dataclass(frozen=True)
class Tile:
    label: str
    value: str
    detail: str = ""
    tone: Tone = "plain"


@dataclass(frozen=True)
class Tiles:
    """A row of headline figures."""

    tiles: Sequence[Tile]


@dataclass(frozen=True)
class Table:
    """The columns whose places are in `figures` are set to the right.

    On a phone, a wide table scrolls sideways, unless it is `stacked`: then each row becomes a few lines.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    figures: Sequence[int] = ()
    note: str = ""
    half: bool = False
    stacked: bool = False
    # Columns of one width, so that tables above one another line up.
    even: bool = False
    # With room to write in its cells by hand.
    form: bool = False


@dataclass(frozen=True)
class Facts:
    title: str
    facts: Mapping[str, str]
    half: bool = False
    # Each fact has a line of its own.
    lines: bool = False


# Two `half` blocks in a row stand side by side, where there is room.
Block = Text | Notice | Command | Tiles | Table | Facts | Chart


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Banner:
    """The page's answer: a word, a sentence, and the lines that bear it out."""

    word: str
    tone: Tone
    headline: str
    lines: Sequence[str] = ()


def number(value: float | None, digits: int = 0, unit: str = "") -> str:
    """With thousands apart. A figure that could not be had is a dash."""
    if value is None or math.isnan(value):
        return ABSENT
    text = f"{value:z,.{digits}f}"
    return text + unit if unit in ("", "%") else f"{text} {unit}"


def allowance(time_ms: float | None, lower_bound: int = False) -> str:
    """A latency budget or what is left of one, which may be infinite either way."""
    if time_ms is not None and math.isinf(time_ms):
        return "unlimited" if time_ms > 0 else "none"
    return f"at least {number(time_ms, 1)}" if lower_bound else number(time_ms, 1)


def amount(value: float | None) -> str:
    """A figure of any size, such as a utility, to about six digits."""
    return number(value) if value is None or 1e5 <= abs(value) < 1e15 else f"{value:,.6g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
