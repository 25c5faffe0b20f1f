"""What every command prints with. Markup is off, so that users' text stays text."""

import re
import shutil
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Self

import msgspec
import typer

from hil_rig.errors import RunError

if TYPE_CHECKING:
    from dss_models.diagnostics import Diagnostic

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON value and nothing else.")]

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def plain(text: str) -> str:
    """`text` on one line, with nothing in it that a terminal would obey."""
    return _CONTROL_CHARACTERS.sub(lambda match: repr(match[0])[1:-1], text)


def say(line: str = "") -> None:
    print(plain(line), flush=True)


def note(message: str) -> None:
    print(plain(message), file=sys.stderr, flush=True)


def warn(message: str) -> None:
    print(f"warning: {plain(message)}", file=sys.stderr, flush=True)


class StatusLine:
    """A line on the terminal that each `draw` replaces. A pipe gets none."""

    def __init__(self) -> None:
        self.shown, self._width = sys.stderr.isatty(), 0

    def draw(self, line: str) -> None:
        if self.shown and (line or self._width):
            line = line[: shutil.get_terminal_size().columns - 1]
            print(f"\r{line.ljust(self._width)}\r", end="", file=sys.stderr, flush=True)
            self._width = len(line)


class TaskProgress:
    """One line on a terminal, drawn only as a task ends, so that it takes nothing from a timed one.

    When the work is cut short, it says how much of it `out` keeps.
    """

    def __init__(self, out: Path, noun: str) -> None:
        self._out, self._noun = out, noun
        self.resumed = self.done = self.total = 0
        self.draw = StatusLine().draw
        self._begun_s = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.draw("")
        kept = f"; {self._out} keeps {self._count()}, and the same command resumes" if self.done else ""
        if isinstance(error, KeyboardInterrupt):
            note(f"stopped{kept}")
        elif isinstance(error, RunError):
            raise RunError(f"{error}{kept}") from None

    def show(self, done: int, total: int) -> None:
        if not self.total:
            self.resumed, self._begun_s = done, time.monotonic()
        self.done, self.total = done, total
        line = self._count()
        if done == total:
            line += ", writing the report"
        elif done >= self.resumed + 5:
            left_s = (time.monotonic() - self._begun_s) / (done - self.resumed) * (total - done)
            line += f", about {left_s:.0f} s left" if left_s < 120 else f", about {left_s / 60:,.0f} min left"
        self.draw(line)

    def _count(self) -> str:
        return f"{self.done:,} of {self.total:,} {self._noun}"


def print_json(value: object) -> None:
    """NaN and the infinities become null."""
    sys.stdout.flush()
    sys.stdout.buffer.write(msgspec.json.format(msgspec.json.encode(value)) + b"\n")
    sys.stdout.buffer.flush()


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for title in header:
        table.add_column(plain(title), overflow="fold")
    for row in rows:
        table.add_row(*map(plain, row))
    # A pipe has no width to wrap at.
    width = None if sys.stdout.isatty() else 200
    Console(markup=False, emoji=False, highlight=False, width=width).print(table)


def print_diagnostics(diagnostics: Sequence["Diagnostic"]) -> None:
    """The notes, then the warnings."""
    for severity, show in (("note", note), ("warning", warn)):
        for each in diagnostics:
            if each.severity == severity:
                show(each.text)
