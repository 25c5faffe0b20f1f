"""Ten days of operation against one, budgets included, on both plants. Each run has a process of its own."""

import json
import math
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from tests.benchmarks.bench_scale import peak_mb
from tests.benchmarks.harness import Row
from tests.days import BASES, DAY_S, STIFF, diesel, runner

LOADS, REPEATS = 120, 3


def model():
    """1,200 kW at the peak on three shapes, and PV. The units must shed on each afternoon."""
    lines = [STIFF]
    for kind in range(3):
        values = (0.65 - 0.35 * math.cos((hour - 2 * kind) * math.pi / 12) for hour in range(24))
        lines.append(
            f"new loadshape.s{kind} npts=24 interval=1 mult=({' '.join(f'{v:.3f}' for v in values)})\n"
        )
    sun = " ".join(f"{max(math.sin((hour - 5) * math.pi / 12), 0):.3f}" for hour in range(24))
    lines.append(f"new loadshape.sun npts=24 interval=1 mult=({sun})\n")
    lines.append("new pvsystem.pv bus1=main kv=0.48 kva=150 pmpp=150 pf=1 daily=sun\n")
    lines += [
        f"new load.n{k} bus1=main kv=0.48 kw={5 + k % 11} pf=0.95 daily=s{k % 3}\n" for k in range(LOADS)
    ]
    return "".join(lines) + BASES


def settings(plant, days):
    if plant == "quasi-static":
        return {"capacity_kva": 950}
    outages = [
        {"time_s": day * DAY_S + 3600 * hour, key: "h"}
        for day in range(days)
        for hour, key in ((10, "trip"), (12, "close"))
    ]
    return {
        "source": [diesel("g", 650, isochronous=True), diesel("h", 350, isochronous=True)],
        "event": outages,
    }


def measure(plant, days):
    """In this process: the CPU seconds of a run, after a short one has loaded everything; and the peak memory."""
    with tempfile.TemporaryDirectory() as folder:
        run = runner(Path(folder))
        run(model(), budgets=True, **settings(plant, 0), duration_s=60)
        begun = time.process_time()
        summary = run(model(), budgets=True, **settings(plant, days), duration_s=days * DAY_S).summary
        taken_s = time.process_time() - begun
    assert summary["verdict"] == "pass" and summary["iterations"] > 3 * days, summary
    return {"s": taken_s, "mb": peak_mb(psutil.Process())}


def rows():
    for plant in ("quasi-static", "dynamic"):
        runs = {
            days: [
                json.loads(
                    subprocess.check_output([sys.executable, "-m", __name__, plant, str(days)], timeout=1800)
                )
                for _ in range(REPEATS)
            ]
            for days in (10, 1)
        }
        for figure, what, unit, reach in (("s", "CPU time", "s", 11), ("mb", "peak memory", "MB", 1.05)):
            ten, one = ([run[figure] for run in runs[days]] for days in (10, 1))
            yield Row(f"{what} of ten days with budgets, {plant}", "one day", ten, one, reach, unit=unit)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
