"""Many customers and many iterations, each run in a new process so that its memory is its own."""

import json
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path
from statistics import median

import psutil

from hil_rig.experiment.launcher import Observer
from hil_rig.experiment.running import conduct_run
from hil_rig.scenario.files import load_scenario
from tests.benchmarks.harness import Row

SIZES = (15_000, 150_000, 1_500_000)
SOAK = 1_000_000


def peak_mb(process):
    """Linux keeps each process's high-water mark."""
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


class Gauge(Observer):
    def __init__(self):
        self.loop_ms, self.resident_mb = [], {}

    def progress(self, rows):
        plant = psutil.Process()
        (controller,) = plant.children()
        last = rows[-1].iteration
        self.loop_ms = (self.loop_ms + [row.loop_ms for row in rows])[:1000]
        self.controller_peak_mb = peak_mb(controller)
        resident_mb = [process.memory_info().rss / 2**20 for process in (plant, controller)]
        self.resident_mb["early" if last <= SOAK // 10 else "late"] = resident_mb


def measure(**settings):
    output = subprocess.check_output([sys.executable, "-m", __name__, json.dumps(settings)], timeout=7200)
    return json.loads(output)


def rows():
    settings = {
        "total_kva": 8000,
        "capacity_kva": 4000,
        "rebid": True,
        "iterations": 16,
        "deadline_ms": 60_000,
    }
    runs = [[measure(customers=size, **settings) for size in SIZES] for _ in range(3)]
    assert {run["verdict"] for repeat in runs for run in repeat} == {"pass"}
    for figure, label, unit in (
        ("loop_ms", "`loop_ms`, fresh bids", "ms"),
        ("wall_s", "whole run", "s"),
        ("peak_mb", "peak memory", "MB"),
    ):
        columns = list(zip(*([run[figure] for run in repeat] for repeat in runs), strict=True))
        for (small, smaller), (large, larger) in pairwise(zip(SIZES, columns, strict=True)):
            yield Row(f"{label}, {large:,} customers", f"{small:,}", larger, smaller, 13, unit=unit)
    yield Row(
        f"peak memory of either process, {SIZES[-1]:,} customers",
        "1 GB",
        columns[-1],
        [1000] * 3,
        1,
        unit="MB",
    )


if __name__ == "__main__":
    import sqlite3

    gauge, start = Gauge(), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        outcome = conduct_run(load_scenario("demo", **json.loads(sys.argv[1])), Path(folder), observer=gauge)
        wall_s = time.perf_counter() - start
        (count,) = (
            sqlite3.connect(Path(folder, "run.sqlite")).execute("SELECT count(*) FROM iterations").fetchone()
        )
    figures = {
        "verdict": outcome.summary.verdict,
        "rows": count,
        "wall_s": wall_s,
        "loop_ms": median(gauge.loop_ms),
    }
    print(
        json.dumps(
            figures
            | gauge.resident_mb
            | {"peak_mb": max(peak_mb(psutil.Process()), gauge.controller_peak_mb)}
        )
    )
