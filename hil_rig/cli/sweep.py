"""`hil-rig sweep`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hil_rig.cli.closed_loop import stop_in_good_order
from hil_rig.cli.options import SETTINGS, Scheduler, Workers, overriding
from hil_rig.cli.output import JsonFlag, TaskProgress, print_json, print_table, say, warn
from hil_rig.errors import InputError

if TYPE_CHECKING:
    from hil_rig.sweeps.results import Results

_SHOWN_ROWS, _SHOWN_RATES = 20, 5


@overriding(*SETTINGS)
def sweep(
    scenario: Annotated[str, typer.Argument(help="A TOML file, or a bundled scenario's name.")] = "demo",
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=A,B,C", help="A setting's values, or a range FIRST:LAST[:STEP]. Repeatable."
        ),
    ] = None,
    find: Annotated[
        list[str] | None, typer.Option(metavar="NAME=LOW:HIGH", help="Search for the last value that passes.")
    ] = None,
    n_minus_1: Annotated[bool, typer.Option("--n-1", help="Lose each unit in turn.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where it goes, or is resumed [default: under runs/].")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    confirm: Annotated[
        bool, typer.Option(help="Make the tightest pass and the nearest failure again, in the closed loop.")
    ] = True,
    round_trips: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Use the round trips that this earlier sweep measured.")
    ] = None,
    hardware: Annotated[
        bool, typer.Option("--hardware", help="Allow every run to move real switches.")
    ] = False,
    max_runs: Annotated[int, typer.Option(metavar="N", help="A larger sweep is refused.")] = 100_000,
    cell_timeout_s: Annotated[float, typer.Option(help="For one run, or one search.")] = 3600.0,
    *,
    json: JsonFlag = False,
    **settings: Any,
) -> None:
    """Run a scenario for each combination of settings, and find where it stops passing.

    The options of `run` set what is not varied. After an interruption, the same command resumes.

    Example: hil-rig sweep islanding --find delay_ms=0:1000 --vary category=II,III --deadline-ms 5000
    """
    from hil_rig.compliance.verdict import EXIT_STATUS
    from hil_rig.scenario.files import load_scenario
    from hil_rig.sweeps.grid import SweepGrid
    from hil_rig.sweeps.runner import Sweep, SweepOptions
    from hil_rig.sweeps.values import name_and_text
    from hil_rig.tasks.runner import Runner

    if find and len(find) > 1:
        raise InputError("--find: give it once, and --vary the other settings")
    varied = [name_and_text(pair, "A,B,C") for pair in vary or ()]
    searched = name_and_text(find[0], "LOW:HIGH") if find else None
    grid = SweepGrid(load_scenario(scenario, **settings), varied, searched, n_minus_1, max_runs)
    planned = Sweep(
        grid, SweepOptions(Runner(workers, scheduler), hardware, confirm, round_trips, cell_timeout_s)
    )
    out = out or planned.default_folder()
    stop_in_good_order()
    with TaskProgress(out, "searches" if find else "runs") as progress:
        results = planned.run(out, progress.show, progress.draw)
    _show(results, json)
    raise typer.Exit(EXIT_STATUS[results.verdict])


def _show(results: "Results", json: bool) -> None:
    from hil_rig.compliance.verdict import verdict_line
    from hil_rig.sweeps import outputs, schema, wording

    for warning in wording.warnings(results):
        warn(warning)
    if json:
        print_json(outputs.as_json(results))
        return
    cells, worst = len(results.rows), results.ranked[0]
    print_table(*wording.table(results, results.ranked[:_SHOWN_ROWS]))
    if cells > _SHOWN_ROWS:
        say(f"These are the worst {_SHOWN_ROWS}. {results.out / schema.RESULTS_FILE} has all {cells:,}.")
    say()
    for line in [
        *wording.method(results),
        *(wording.confirmation(results, real) for real in results.confirmations),
    ]:
        say(line)
    for rate in results.rates[:_SHOWN_RATES]:
        say(wording.rate(rate))
    if results.resumed:
        say(f"{results.resumed:,} of {cells:,} cases were in the folder already.")
    say()
    say(f"{verdict_line(results.verdict, (), results.untested)}: {wording.headline(results)}")
    for line in wording.assumptions(results):
        say(f"  {line}")
    if results.grid.find and results.verdict == "pass":
        say(f"  {wording.MEANING_OF_A_SEARCH}")
    say(f"  Worst: {wording.label(wording.settings_of(results, worst.index, worst.shown_at))}")
    if cause := wording.why(worst):
        say(f"  Why: {cause}")
    if command := wording.repeating_command(results, results.out):
        say(f"  To repeat it: {command}")
        if worst.run.verdict == "fail":
            say("  That run ends with what to try next.")
    say(f"Report: {results.out / schema.REPORT_FILE}")
