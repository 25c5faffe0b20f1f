"""The plant's whole clocked step against the solver alone."""

import subprocess
import sys
import tempfile
import time
from statistics import median

import numpy as np

from dss_models import Feeder
from tests.benchmarks.harness import Row
from tests.dss_models.models import CUSTOMER, plain, public_path, whole

CALLS, REPEATS = 40, 5


def rows():
    master = public_path("epri_ckt5")
    plant, p_kw, q_kvar = whole(Feeder(master))
    # The same loads and the same tolerance, in plain OpenDSS.
    dss = plain(f'compile "{master}"', f"batchedit load..* {CUSTOMER}")
    dss.Solution.Convergence(1e-6)
    random = np.random.default_rng(0)

    def ours_ms(p, q):
        start = time.perf_counter_ns()
        state = plant.settle(p, q)
        assert state.v_min_pu < state.v_max_pu
        return (time.perf_counter_ns() - start) / 1e6

    def solve_ms(p, q):
        for _, kw, kvar in zip(dss.Loads, p, q, strict=True):
            dss.Loads.kW(kw)
            dss.Loads.kvar(kvar)
        start = time.perf_counter_ns()
        dss.Solution.Solve()
        return (time.perf_counter_ns() - start) / 1e6

    ours, theirs = [], []
    for _ in range(REPEATS):
        served = random.random((CALLS, len(p_kw))) < random.uniform(0.4, 1, (CALLS, 1))
        times = [(ours_ms(on * p_kw, on * q_kvar), solve_ms(on * p_kw, on * q_kvar)) for on in served]
        ours.append(median(pair[0] for pair in times))
        theirs.append(median(pair[1] for pair in times))
    yield Row("setting loads, solving and reading voltages on EPRI ckt5", "Solve() alone", ours, theirs, 1.6)
    yield start_row()


PLAIN = """
import sys, opendssdirect as dss
dss.Commands(f'compile "{sys.argv[1]}"\\nset maxiter=200\\nsolve')
assert dss.Solution.Converged()
"""


def start_row():
    master = str(public_path("ieee8500"))
    run = ["-m", "hil_rig", "run", "--feeder", master, "--capacity", "60%", "--iterations", "3"]

    def seconds(*arguments):
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, timeout=300)
            assert done.returncode == 0 or b"Report:" in done.stdout, done.stderr
            return time.perf_counter() - start

    pairs = [(seconds(*run), seconds("-c", PLAIN, master)) for _ in range(4)][1:]
    return Row(
        "a run of three iterations on IEEE 8500", "a plain script that compiles and solves it",
        *zip(*pairs, strict=True), 6, unit="s",
    )  # fmt: skip
