"""`exact` against brute force, and what it says when it has no proof."""

import threading
import time

import numpy as np
import pytest

from hil_rig.curtailment import Options, curtail
from tests.curtailment.instances import any_mixture
from tests.curtailment.reference import brute_force


def hard_instance():
    """Like sizes and near-equal ratios: far more than a second of SCIP."""
    rng = np.random.default_rng(1)
    kva, angle = rng.uniform(1e5, 2e5, 400), rng.uniform(0, 0.6, 400)
    return kva * np.cos(angle), kva * np.sin(angle), kva + 1e4, kva.sum() / 2


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_exact_equals_brute_force_in_any_unit(unit):
    rng = np.random.default_rng(2)
    for _ in range(25):
        p, q, u, capacity = (value * unit for value in any_mixture(rng, 10))
        result = curtail(p, q, u, capacity, "exact")
        assert (result.status, result.gap) == ("optimal", 0)
        assert u[result.served].sum() == pytest.approx(brute_force(p, q, u, capacity), rel=1e-7, abs=0)
        assert np.hypot(p[result.served].sum(), q[result.served].sum()) <= capacity


def test_the_papers_examples_reach_their_optima():
    assert curtail([1, 1000], [0, 0], [1, 1000], 1000, "exact").utility == 1000
    assert curtail([10] + [0.5] * 19, [0] * 20, [10] + [9] * 19, 10, "exact").utility == 171


def test_customers_too_large_alone_are_served_where_they_cancel():
    assert curtail([0, 0, 5], [9, -9, 0], [4, 4, 1], 2, "exact").served.tolist() == [True, True, False]


def test_a_set_that_fits_only_by_the_solvers_tolerance_is_refused():
    result = curtail([5, 5 + 1e-11, 1], [0, 0, 0], [10, 9, 1], 10, "exact")
    assert (result.served.tolist(), result.status) == ([True, False, True], "optimal")


def test_many_such_sets_leave_a_result_that_fits_but_is_unproven():
    result = curtail([1 + 1e-12] * 30, [0] * 30, [1] * 30, 10, "exact")
    assert (result.utility, result.status) == (9, "unproven")
    assert "tolerance" in result.note


@pytest.mark.parametrize("time_limit_s", [1e-6, 0.05])
def test_running_out_of_time_is_never_called_optimal(time_limit_s):
    instance = hard_instance()
    result = curtail(*instance, "exact", options=Options(time_limit_s=time_limit_s))
    assert result.status == "unproven"
    assert 0 < result.gap < 1
    assert "time limit" in result.note
    assert result.served_kva <= instance[3]
    assert result.utility >= curtail(*instance).utility


def test_other_threads_run_while_scip_does():
    options = Options(time_limit_s=1.0)
    solver = threading.Thread(target=curtail, args=(*hard_instance(), "exact"), kwargs={"options": options})
    solver.start()
    beats = []
    while solver.is_alive():
        beats.append(time.monotonic())
        time.sleep(0.01)
    assert beats[-1] - beats[0] > 0.5
    assert np.diff(beats).max() < 0.8 * (beats[-1] - beats[0])
