"""A sweep of 200 short dynamic runs, as the whole command, against `hil-rig run` for each."""

import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from tests.benchmarks.harness import Row
from tests.support import COMMAND

SCENARIO, RUNS = "diesel-island", 200
# `hil-rig run` is timed this often, and its time multiplied up.
SINGLE_RUNS = 5


def rows():
    with tempfile.TemporaryDirectory() as scratch:

        def sweep(runs, workers):
            out = Path(scratch, f"{runs}-{workers}")
            return _timed("sweep", SCENARIO, "--vary", f"seed=1:{runs}", "--workers", workers, "--out", out)

        # The first compiles.
        _, *singles_s = (
            _timed("run", SCENARIO, "--seed", seed, "--out", Path(scratch, str(seed)))[0]
            for seed in range(SINGLE_RUNS + 1)
        )
        name, (two_s, peak_mb) = f"sweep of {RUNS} runs of {SCENARIO}", sweep(RUNS, 2)
        looped_s = [RUNS * single_s for single_s in singles_s]
        yield Row(name, "`hil-rig run` for each", [two_s] * SINGLE_RUNS, looped_s, 15, faster=True, unit="s")
        tenth_s, tenth_mb = sweep(RUNS // 10, 2)
        yield Row(name, "a tenth as many", [two_s], [tenth_s], 11, unit="s")
        yield Row(f"{name}, peak memory", "that of a tenth as many", [peak_mb], [tenth_mb], 1.1, unit="MB")
        one_s, _ = sweep(RUNS, 1)
        yield Row(f"{name}, two workers", "one worker", [two_s], [one_s], 1.7, faster=True, unit="s")


def _timed(*arguments):
    """Seconds, and the most memory that the command and its children held together."""
    begun_s, peak = time.perf_counter(), 0
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with psutil.Popen([*COMMAND, *map(str, arguments)], **quiet) as process:
        while True:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children())))
            with suppress(psutil.TimeoutExpired):
                assert process.wait(0.5) == 0
                return time.perf_counter() - begun_s, peak / 1e6
            assert time.perf_counter() - begun_s < 3600
