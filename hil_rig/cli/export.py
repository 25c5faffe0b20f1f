"""`hil-rig export`."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from hil_rig.cli.output import say, warn
from hil_rig.errors import InputError


class ExportedTable(StrEnum):
    ITERATIONS = "iterations"
    DECISIONS = "decisions"
    TRACE = "trace"
    ORDERS = "orders"
    CONTINGENCIES = "contingencies"


def export(
    run: Annotated[Path, typer.Argument(help="A run's folder, or a sweep's for its contingencies.")],
    table: Annotated[
        ExportedTable, typer.Option(case_sensitive=False, help="Which one to print.")
    ] = ExportedTable.ITERATIONS,
    file_read: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write input for PSCAD's File Read.")
    ] = None,
    pscad_out: Annotated[
        Path | None, typer.Option(metavar="STEM", help="Write STEM.inf and its .out files.")
    ] = None,
    comtrade: Annotated[
        Path | None,
        typer.Option(metavar="STEM", help="Write the generators' voltage as waves in STEM.cfg and .dat."),
    ] = None,
    base_kv: Annotated[
        float | None, typer.Option(metavar="KV", help="1 pu in --comtrade, to neutral [default: 0.06928].")
    ] = None,
    from_s: Annotated[
        float | None, typer.Option("--from", metavar="SECONDS", help="Where --comtrade starts.")
    ] = None,
    to_s: Annotated[
        float | None, typer.Option("--to", metavar="SECONDS", help="Where --comtrade ends.")
    ] = None,
) -> None:
    """Print a run's table as CSV, or write the run in PSCAD's formats or as COMTRADE.

    Example: hil-rig export runs/first --table decisions > decisions.csv
    """
    from hil_rig.record.reader import Record

    if not comtrade and (base_kv, from_s, to_s) != (None, None, None):
        raise InputError("--base-kv, --from and --to go with --comtrade")
    if table is ExportedTable.CONTINGENCIES:
        if file_read or pscad_out or comtrade:
            raise InputError("--table contingencies is a sweep's, and the other formats are a run's")
        _print_shed_matrix(run)
        return
    with Record(run) as record:
        if record.header.status != "complete":
            warn(f"{run} is incomplete")
        if file_read or pscad_out or comtrade:
            from hil_rig.report.waveforms import write_pscad_files, write_waves

            paths = write_waves(record, comtrade, base_kv, from_s, to_s) if comtrade else []
            paths += write_pscad_files(record, file_read, pscad_out) if file_read or pscad_out else []
            for path in paths:
                say(f"wrote {path}")
            return

        from hil_rig.record.tables import (
            as_csv,
            decision_pieces,
            iteration_pieces,
            order_pieces,
            trace_pieces,
        )

        pieces = {
            ExportedTable.ITERATIONS: iteration_pieces,
            ExportedTable.DECISIONS: decision_pieces,
            ExportedTable.TRACE: trace_pieces,
            ExportedTable.ORDERS: order_pieces,
        }
        for text in as_csv(pieces[table](record)):
            sys.stdout.buffer.write(text.encode())
        sys.stdout.buffer.flush()


def _print_shed_matrix(folder: Path) -> None:
    from hil_rig.sweeps.schema import MATRIX_FILE, RESULTS_FILE

    if not (folder / RESULTS_FILE).is_file():
        raise InputError(f"{folder}: no finished sweep is there; make one with hil-rig sweep SCENARIO --n-1")
    if not (folder / MATRIX_FILE).is_file():
        raise InputError(
            f"{folder}: the sweep names no breakers: it is an older release's, or has too many customers"
        )
    sys.stdout.buffer.write((folder / MATRIX_FILE).read_bytes())
    sys.stdout.buffer.flush()
