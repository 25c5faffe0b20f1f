"""`curtail` against plain-Python GRA, and `gra-plus` against SCIP and against GRA."""

import statistics
import time

import numpy as np

from hil_rig.curtailment import Options, curtail, warm_up
from hil_rig.scenario.random_cases import CASES
from tests.benchmarks.harness import Row, interleave
from tests.curtailment.instances import PAPER_CAPACITY_KVA, paper_case
from tests.curtailment.reference import plain_gra

# No test and no tuning uses this seed.
SEED = 20_160_426
# For gra-plus. Below about 730 residential customers everyone fits, and SCIP is not even started.
COUNTS = {"R": (800, 1000, 1200, 1400, 1500), "M": (100, 400, 800, 1200, 1500)}
REPEATS = 3
SCIP = Options(time_limit_s=3.0)


def rows():
    warm_up("gra")
    warm_up("gra-plus")
    rng = np.random.default_rng(SEED)
    yield against_plain(rng, "`curtail`, fresh bids", 1500, calls=200, repeats=5)
    yield against_plain(rng, "`curtail`, a million customers", 1_000_000, calls=4, repeats=2)
    yield from gra_plus_rows(rng)


def against_plain(rng, name, count, calls, repeats):
    """The four cases in turn, at the paper's capacity a customer. Each side gets the type it works on."""
    capacity_kva = PAPER_CAPACITY_KVA * count / 1500
    arrays = [paper_case(rng, CASES[call % 4], count)[:3] for call in range(calls)]
    lists = [[column.tolist() for column in bids] for bids in arrays]
    ours, theirs = interleave(
        lambda call: curtail(*arrays[call % calls], capacity_kva),
        lambda call: plain_gra(*lists[call % calls], capacity_kva),
        calls=calls,
        repeats=repeats,
    )
    return Row(name, "plain-Python GRA", ours, theirs, 15, faster=True)


def gra_plus_rows(rng):
    shares = {"optimal": [], "unproven": []}
    plus_ms, gra_ms, scip_ms = [], [], []
    for _ in range(REPEATS):
        instances = [paper_case(rng, case, count) for case in CASES for count in COUNTS[case[1]]]
        solved = [timed(instance, "exact", options=SCIP) for instance in instances]
        scip_ms.append([ms for _, ms in solved])
        for instance, (result, _) in zip(instances, solved, strict=True):
            shares[result.status].append(curtail(*instance, "gra-plus").utility / result.utility)
        # An instance's time is its median over passes through all of them, so an interrupt is not its cost.
        for algorithm, times_ms in (("gra-plus", plus_ms), ("gra", gra_ms)):
            passes = [[timed(instance, algorithm)[1] for instance in instances] for _ in range(9)]
            times_ms.append(np.median(passes, axis=0).tolist())

    def medians(repeats):
        return [statistics.median(times_ms) for times_ms in repeats]

    for status, against in (
        ("optimal", "SCIP's optimum"),
        ("unproven", f"SCIP's best, unproven after {SCIP.time_limit_s:g} s"),
    ):
        if shares[status]:
            ours = f"`gra-plus`, worst utility of {len(shares[status])} instances"
            yield Row(ours, against, [min(shares[status])], [1.0], 0.9999, at_least=True, unit="")
    yield Row("`gra-plus`, median time", "SCIP's time", medians(plus_ms), medians(scip_ms), 1000, faster=True)
    yield Row("`gra-plus`, worst time", "our GRA's median", list(map(max, plus_ms)), medians(gra_ms), 20)


def timed(instance, algorithm, **settings):
    start = time.perf_counter_ns()
    result = curtail(*instance, algorithm, **settings)
    return result, (time.perf_counter_ns() - start) / 1e6
