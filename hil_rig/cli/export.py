"""`hil-rig export`."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from hil_rig.cli.output import say, warn


class Table(StrEnum):
    ITERATIONS = "iterations"
    DECISIONS = "decisions"


def export(
    run: Annotated[Path, typer.Argument(help="A run's folder.")],
    table: Annotated[
        Table, typer.Option(case_sensitive=False, help="Which one to print.")
    ] = Table.ITERATIONS,
    file_read: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write input for PSCAD's File Read.")
    ] = None,
    pscad_out: Annotated[
        Path | None, typer.Option(metavar="STEM", help="Write STEM.inf and its .out files.")
    ] = None,
) -> None:
    """Print a run's table as CSV, or write the run in PSCAD's formats.

    Example: hil-rig export runs/first --table decisions > decisions.csv
    """
    from hil_rig.record.reader import Record

    with Record(run) as record:
        if record.header.status != "complete":
            warn(f"{run} is incomplete")
        if file_read or pscad_out:
            from hil_rig.report.waveforms import write_pscad_files

            for path in write_pscad_files(record, file_read, pscad_out):
                say(f"wrote {path}")
            return

        from hil_rig.record.tables import as_csv, decision_pieces, iteration_pieces

        for text in as_csv(
            iteration_pieces(record) if table is Table.ITERATIONS else decision_pieces(record)
        ):
            sys.stdout.buffer.write(text.encode())
        sys.stdout.buffer.flush()
