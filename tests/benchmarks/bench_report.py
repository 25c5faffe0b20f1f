"""The report of a million iterations: its size, its time and its memory."""

import sqlite3
import tempfile
import tracemalloc
from contextlib import closing
from pathlib import Path

from hil_rig.record.reader import Record
from hil_rig.record.summary import summarise
from hil_rig.report.run_page import write_report
from tests.benchmarks.harness import Row, interleave
from tests.report.records import make, people, soak

ITERATIONS, CUSTOMERS = 1_000_000, 1_500


def rows():
    with tempfile.TemporaryDirectory() as scratch:
        short, long = (
            make(Path(scratch, str(count)), soak(count, CUSTOMERS), people(CUSTOMERS))
            for count in (ITERATIONS // 10, ITERATIONS)
        )
        with Record(long) as record:
            summary = summarise(record)
            ours_ms, reading_ms = interleave(
                lambda _: write_report(record, summary), lambda _: _read(record.path), calls=1, repeats=1
            )
        name = f"report of {ITERATIONS:,} iterations"
        yield Row(name, "fetching each row of its record once", ours_ms, reading_ms, reach=4)
        size_mb = (long / "report.html").stat().st_size / 1e6
        yield Row(f"{name}, file", "the limit", [size_mb], [15], reach=1, unit="MB")
        peaks_mb = [_peak_mb(long)], [_peak_mb(short)]
        yield Row(f"{name}, peak memory", "that of a tenth as many", *peaks_mb, reach=1.5, unit="MB")


def _read(path):
    with closing(sqlite3.connect(path)) as database:
        for _ in database.execute("SELECT * FROM iterations"):
            pass


def _peak_mb(run):
    with Record(run) as record:
        summary = summarise(record)
        tracemalloc.start()
        try:
            write_report(record, summary)
            return tracemalloc.get_traced_memory()[1] / 1e6
        finally:
            tracemalloc.stop()
