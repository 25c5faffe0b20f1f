"""What the commands with many tasks share: where they run, and their progress."""

import time
from pathlib import Path
from typing import Annotated, Self

import typer

from hil_rig.cli.output import StatusLine, note
from hil_rig.errors import RunError

Workers = Annotated[int | None, typer.Option(metavar="N", help="Local processes [default: one a core].")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]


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
