"""`hil-rig compare`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from hil_rig.cli.output import JsonFlag, print_json, print_table, say, warn
from hil_rig.errors import InputError


def compare(
    runs: Annotated[list[Path], typer.Argument(help="Two or more runs' folders.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The report. [default: a new comparison.html]")
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Show runs side by side, and warn where their inputs differ. The exit status is 0 whatever the verdicts.

    Example: hil-rig compare runs/gra runs/gra-pf
    """
    if len(runs) < 2:
        raise InputError(f"{runs[0]}: name at least one more run to compare it with")
    from hil_rig.record.reader import Record
    from hil_rig.report import comparison
    from hil_rig.report.compare_page import comparison_path, write_comparison
    from hil_rig.report.comparison import shed_only, utility_not_served

    path = comparison_path(out)
    with ExitStack() as stack:
        compared = comparison.labelled([stack.enter_context(Record(run)) for run in runs])
        differences = comparison.differences(compared)
        shed = shed_only([(run.label, run.record) for run in compared])
        write_comparison(compared, list(differences.values()), path, shed)
        rows = [*comparison.verdict_rows(compared), *comparison.figure_rows(compared)]
        not_served = [utility_not_served(run.record) for run in compared]

    for warning in differences.values():
        warn(warning)
    if json:
        print_json(
            {
                "runs": [run.summary.as_json() for run in compared],
                "differing_inputs": list(differences),
                "warnings": list(differences.values()),
                "utility_not_served": not_served,
                "shed_only": [pair._asdict() for pair in shed],
                "report": str(path),
            }
        )
        return
    print_table(
        ("", *(run.label for run in compared)),
        [[cell if isinstance(cell, str) else cell.text for cell in row] for row in rows],
    )
    if note := comparison.figures_note(compared):
        say(note)
    if who := comparison.shed_rows(shed):
        say()
        print_table(comparison.SHED_HEADER, who)
    say()
    say(f"Report: {path}")
