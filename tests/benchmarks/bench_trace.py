"""Reading and judging files, against pandas reading the same file and doing nothing with it."""

import tempfile
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from hil_rig.compliance import rules_for
from hil_rig.compliance.traces import judge_trace
from hil_rig.scenario.customer_table import read_customers
from hil_rig.tables.trace_writers import write_comtrade
from hil_rig.tables.traces import read_trace
from tests.benchmarks.harness import Row, interleave
from tests.compliance.made_waves import DIRT, wave

SAMPLES = 10_000_000
WAVE_SAMPLES = 400_000
CUSTOMERS = 1_000_000


def write_trace(path, samples):
    """Noise at 1 kHz, with a dip of 0.1 s in every 10 s, and one of 0.2 s at the very end that trips."""
    index = np.arange(samples)
    v_pu = np.random.default_rng(0).normal(1.0, 0.005, samples)
    v_pu[(index % 10_000 < 100) | (index >= samples - 200)] *= 0.4
    with path.open("w") as file:
        file.write("time_s,v_pu\n")
        for part in np.array_split(index, 100):
            file.writelines(map("{:.3f},{:.5f}\n".format, (part / 1000).tolist(), v_pu[part].tolist()))


def write_customers(path, count):
    p_kw, q_kvar, utility = np.random.default_rng(0).uniform(0.5, 5, (3, count)).round(4).tolist()
    with path.open("w") as file:
        file.write("id,bus,p_kw,q_kvar,utility\n")
        file.writelines(f"c{i},b{i % 100},{p_kw[i]},{q_kvar[i]},{utility[i]}\n" for i in range(count))


def rows():
    yield from wave_rows()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"

        def judge(_):
            verdict = judge_trace(read_trace(path), rules_for("II"))
            assert verdict.trip_time_s == (SAMPLES - 40) / 1000

        def read(_):
            assert len(read_customers(path)) == CUSTOMERS

        write_trace(path, SAMPLES)
        ours, theirs = interleave(judge, lambda _: pd.read_csv(path), calls=1, repeats=7)
        yield Row(f"a trace of {SAMPLES:,} samples, file to verdict", "pandas.read_csv", ours, theirs, 2)

        write_customers(path, CUSTOMERS)
        ours, theirs = interleave(read, lambda _: pd.read_csv(path), calls=1, repeats=3)
        yield Row(
            f"a table of {CUSTOMERS:,} customers, read and checked", "pandas.read_csv", ours, theirs, None
        )


def write_waves(folder, rate_hz):
    """The same dirty waves as binary COMTRADE and as CSV, with a sag at the very end that trips."""
    time_s = np.arange(WAVE_SAMPLES) / rate_hz
    v_pu = wave(time_s, np.where(time_s > time_s[-1] - 0.3, 0.3, 1), **DIRT)
    cfg, _ = write_comtrade(folder / "waves", "bench", 60, rate_hz, 2000, [1000 * v_pu])
    rows = np.column_stack([time_s, v_pu])
    np.savetxt(folder / "waves.csv", rows, "%.6f", ",", header="time_s,Va,Vb,Vc", comments="")
    return {"binary COMTRADE": cfg, "CSV": folder / "waves.csv"}


def peak_mb(trace):
    tracemalloc.start()
    judge_trace(trace, rules_for("II"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def wave_rows():
    for rate_hz in (960, 3840, 20_000):
        with tempfile.TemporaryDirectory() as folder:
            for form, path in write_waves(Path(folder), rate_hz).items():
                trace = read_trace(path, base_kv=1)

                def judge(_, trace=trace):
                    assert judge_trace(trace, rules_for("II")).element == "UV2"

                ours, theirs = interleave(judge, lambda _, path=path: read_trace(path, base_kv=1), calls=1)
                yield Row(
                    f"judging three waves sampled at {rate_hz:,} Hz",
                    f"reading them as {form}",
                    ours,
                    theirs,
                    3,
                )
        if rate_hz == 960:
            last = slice(-WAVE_SAMPLES // 4, None)
            quarter = replace(trace, time_s=trace.time_s[last], v_pu=[v[last] for v in trace.v_pu])
            yield Row(
                "memory to judge those",
                "a quarter of them",
                [peak_mb(trace)],
                [peak_mb(quarter)],
                4,
                unit="MB",
            )
