"""Today's code against the last release, each in its own processes and with its own compiled code."""

import json
import os
import subprocess
import tempfile
import time

from tests import release
from tests.benchmarks.harness import Row
from tests.support import ROOT

VERSION, REPEATS = "0.2.0", 5
# The time that a loss takes to step, with no budget and no controller's process.
STEPPING = """
import sys, tempfile, time
from pathlib import Path
from hil_rig.experiment import launcher
from hil_rig.scenario.files import load_scenario

options = (getattr(launcher, "RunOptions", None) or launcher.Manner)(in_process=True, budgets=False)
scenario, taken = load_scenario("diesel-island", assume_latency_ms=100), []

def timed(scenario):
    plant = launcher.opendss_plant(scenario)
    observe = plant.observe

    def timed_observe(*arguments):
        start = time.perf_counter()
        seen = observe(*arguments)
        taken.append(1000 * (time.perf_counter() - start))
        return seen

    plant.observe = timed_observe
    return plant

for _ in range(16):
    with tempfile.TemporaryDirectory() as folder:
        launcher.launch(scenario, Path(folder) / "run", timed, None, options)
print(sorted(taken[1:])[7])
"""


def rows():
    trees = ROOT, release.folder(VERSION, compiled=True)

    def python(tree, *arguments):
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            done = subprocess.run(
                [*release.PYTHON, *arguments], cwd=folder, env={**os.environ, "PYTHONPATH": str(tree)},
                capture_output=True, timeout=600,
            )  # fmt: skip
            assert done.returncode == 0, done.stdout + done.stderr
            return done.stdout, time.perf_counter() - start

    def round_trip_ms(*options):
        line = (
            "-m",
            "hil_rig",
            "run",
            "demo",
            "--capacity",
            "3000",
            "--iterations",
            "3000",
            "--deadline-ms",
            "5000",
        )
        return lambda tree: json.loads(python(tree, *line, "--json", *options)[0])["round_trip_ms"]["p50"]

    measures = (
        ("round trip, fresh bids", round_trip_ms("--rebid"), 1.1, "ms"),
        ("round trip, capacity event", round_trip_ms("--no-rebid"), 1.1, "ms"),
        ("stepping `diesel-island`", lambda tree: float(python(tree, "-c", STEPPING)[0]), 1.1, "ms"),
        (
            "`run diesel-island`",
            lambda tree: python(tree, "-m", "hil_rig", "run", "diesel-island")[1],
            1.5,
            "s",
        ),
    )
    for tree in trees:  # To compile.
        python(tree, "-m", "hil_rig", "run", "diesel-island")
    for name, measure, reach, unit in measures:
        ours, theirs = zip(*[[measure(tree) for tree in trees] for _ in range(REPEATS)], strict=True)
        yield Row(name, f"that of {VERSION}", ours, theirs, reach, unit=unit)
