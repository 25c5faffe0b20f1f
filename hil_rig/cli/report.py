"""`hil-rig report`."""

from pathlib import Path
from typing import Annotated

import typer

from hil_rig.cli.options import Junit
from hil_rig.cli.output import JsonFlag


def report(
    run: Annotated[Path, typer.Argument(help="A run's folder.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="[default: report.html in the run]")
    ] = None,
    junit: Junit = None,
    json: JsonFlag = False,
) -> None:
    """Write a run's report again, and print its verdict. The exit status is 0 whatever the verdict.

    Example: hil-rig report runs/first
    """
    from hil_rig.cli.verdict import show_run
    from hil_rig.record.reader import Record
    from hil_rig.record.summary import summarise
    from hil_rig.report.junit import write_junit
    from hil_rig.report.page import refuse_other_than_html
    from hil_rig.report.run_page import write_report

    if out:
        refuse_other_than_html(out)
    with Record(run) as record:
        summary = summarise(record)
        path = write_report(record, summary, out)
    if junit:
        write_junit(summary, junit)
    show_run(summary, json, path)
