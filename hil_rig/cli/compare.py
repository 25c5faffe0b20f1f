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

    path = comparison_path(out)
    with ExitStack() as stack:
        compared = comparison.labelled([stack.enter_context(Record(run)) for run in runs])
        differences = comparison.differences(compared)
        write_comparison(compared, list(differences.values()), path)

    for warning in differences.values():
        warn(warning)
    if json:
        print_json(
            {
                "runs": [run.summary.as_json() for run in compared],
                "differing_inputs": list(differences),
                "warnings": list(differences.values()),
                "report": str(path),
            }
        )
        return
    rows = [*comparison.verdict_rows(compared), *comparison.figure_rows(compared)]
    print_table(
        ("", *(run.label for run in compared)),
        [[cell if isinstance(cell, str) else cell.text for cell in row] for row in rows],
    )
    if note := comparison.figures_note(compared):
        say(note)
    say()
    say(f"Report: {path}")
