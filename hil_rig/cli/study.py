"""`hil-rig study`."""

import shutil
import sys
import time
from pathlib import Path
from typing import Annotated

import typer

from hil_rig.cli.output import JsonFlag, plain, print_json, print_table, say, warn
from hil_rig.errors import RunError


def study(
    name: Annotated[str, typer.Argument(metavar="NAME", help="ratios, timing, dynamic, feeder or network.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where it goes, or is resumed [default: runs/study-NAME]."),
    ] = None,
    full: Annotated[bool, typer.Option("--full", help="The paper's size, which can take hours.")] = False,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same instances.")] = 1,
    repeats: Annotated[
        int | None, typer.Option(metavar="N", help="Instances of each size; in feeder, rounds of bidding.")
    ] = None,
    sizes: Annotated[str | None, typer.Option(metavar="N,N,...", help="Numbers of customers.")] = None,
    time_limit_s: Annotated[float | None, typer.Option(help="For the solver, on one instance.")] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Local processes [default: one a core].")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Repeat one of the paper's five studies, and write CSV and a report with its values beside ours.

    After an interruption, the same command resumes.

    Example: hil-rig study ratios --sizes 100,1000 --repeats 3
    """
    from hil_rig.studies.catalogue import STUDIES, settings_for
    from hil_rig.studies.runner import conduct_study

    settings = settings_for(
        name, full=full, seed=seed, sizes=sizes, repeats=repeats, time_limit_s=time_limit_s
    )
    out = out or Path("runs", f"study-{settings.study}")
    if STUDIES[settings.study].timed and (workers or 1) > 1:
        warn(f"--workers is not used: the {settings.study} study is timed, so it runs one task at a time")
    progress = _Progress()
    try:
        outcome = conduct_study(settings, out, workers, scheduler, progress.show)
    except KeyboardInterrupt:
        progress.clear()
        print(plain(f"stopped{progress.kept(out)}"), file=sys.stderr, flush=True)
        raise
    except RunError as error:
        raise RunError(f"{error}{progress.kept(out)}") from None
    finally:
        progress.clear()

    for warning in outcome.warnings:
        warn(warning)
    if json:
        print_json(outcome.figures | {"resumed_tasks": progress.resumed})
    else:
        say(outcome.headline)
        say()
        say(outcome.table.title)
        print_table(outcome.table.header, [list(map(str, row)) for row in outcome.table.rows])
        say(outcome.table.note)
        say()
        if progress.resumed:
            say(f"{progress.resumed:,} of {progress.total:,} tasks were in the folder already.")
        say(f"Report: {outcome.report}")
    raise typer.Exit(int(outcome.failed))


class _Progress:
    """One line on a terminal, drawn only as a task ends, so that it takes nothing from a timed one."""

    def __init__(self) -> None:
        self.resumed = self.done = self.total = self._width = 0
        self._begun_s = time.monotonic()

    def show(self, done: int, total: int) -> None:
        if not self.total:
            self.resumed = done
        self.done, self.total = done, total
        line = f"{done:,} of {total:,} tasks"
        if done == total:
            line += ", writing the report"
        elif done >= self.resumed + 5:
            left_s = (time.monotonic() - self._begun_s) / (done - self.resumed) * (total - done)
            line += f", about {left_s:.0f} s left" if left_s < 120 else f", about {left_s / 60:,.0f} min left"
        self._draw(line)

    def clear(self) -> None:
        if self._width:
            self._draw("")

    def kept(self, out: Path) -> str:
        if not self.done:
            return ""
        return f"; {out} keeps {self.done:,} of {self.total:,} tasks, and the same command resumes"

    def _draw(self, line: str) -> None:
        if sys.stderr.isatty():
            line = line[: shutil.get_terminal_size().columns - 1]
            print(f"\r{line.ljust(self._width)}\r", end="", file=sys.stderr, flush=True)
            self._width = len(line)
