"""`hil-rig study`."""

from pathlib import Path
from typing import Annotated

import typer

from hil_rig.cli.options import Scheduler, Workers
from hil_rig.cli.output import JsonFlag, TaskProgress, print_json, print_table, say, warn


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
    workers: Workers = None,
    scheduler: Scheduler = None,
    json: JsonFlag = False,
) -> None:
    """Repeat one of the paper's five studies, and write CSV and a report with its values beside ours.

    After an interruption, the same command resumes.

    Example: hil-rig study ratios --sizes 100,1000 --repeats 3
    """
    from hil_rig.studies.catalogue import STUDIES, settings_for
    from hil_rig.studies.runner import run_study

    settings = settings_for(
        name, full=full, seed=seed, sizes=sizes, repeats=repeats, time_limit_s=time_limit_s
    )
    out = out or Path("runs", f"study-{settings.study}")
    if STUDIES[settings.study].timed and (workers or 1) > 1:
        warn(f"--workers is not used: the {settings.study} study is timed, so it runs one task at a time")
    with TaskProgress(out, "tasks") as progress:
        outcome = run_study(settings, out, workers, scheduler, progress.show)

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
