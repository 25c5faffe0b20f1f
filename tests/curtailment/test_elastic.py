"""`elastic` and the upper bound, against brute force and SciPy's linear programming."""

import numpy as np
import pytest
from scipy.optimize import linprog

from hil_rig.curtailment import Bids, curtail, upper_bound
from hil_rig.scenario.random_cases import CASES
from tests.curtailment.instances import any_mixture, paper_case
from tests.curtailment.reference import brute_force


def continuous_optimum(p, q, u, capacity):
    """From above, within 1 part in 25,000: the circle becomes the 360-gon around it."""
    angles = np.radians(np.arange(360))
    # The last two variables are the sums of p and of q.
    sides = np.c_[np.zeros((360, len(p))), np.cos(angles), np.sin(angles)]
    sums = np.c_[[p, q], -np.eye(2)]
    bounds = [(0, 1)] * len(p) + [(None, None)] * 2
    return -linprog(-np.r_[u, 0, 0], sides, np.full(360, capacity), sums, [0, 0], bounds).fun


def instances():
    rng = np.random.default_rng(1)
    yield from (paper_case(rng, case, 1500) for case in CASES)
    yield from (any_mixture(rng, rng.choice([2, 5, 150])) for _ in range(80))


def test_elastic_fits_and_both_it_and_the_bound_are_the_continuous_optimum():
    for p, q, u, capacity in instances():
        result = curtail(p, q, u, capacity, "elastic")
        shares = result.served
        assert result.status == "optimal"
        assert 0 <= shares.min() <= shares.max() <= 1
        assert np.hypot(shares @ p, shares @ q) <= capacity * (1 + 1e-12)
        assert result.utility == pytest.approx(shares @ u)
        assert result.utility == pytest.approx(continuous_optimum(p, q, u, capacity), rel=1e-4)
        assert result.utility <= result.upper_bound <= result.utility * (1 + 1e-4)


def test_elastic_divides_only_the_customer_at_the_edge():
    result = curtail([4, 4, 4], [0, 0, 0], [1, 8, 4], 5, "elastic")
    assert (result.served.tolist(), result.utility) == ([0, 1, 0.25], 9)


def test_elastic_leaves_all_but_a_few_exactly_on_or_off():
    shares = curtail(*paper_case(np.random.default_rng(2), "UR", 1500), "elastic").served
    assert np.count_nonzero((shares > 0) & (shares < 1)) <= 3


def test_the_bound_holds_against_brute_force_at_any_angles():
    rng = np.random.default_rng(3)
    for _ in range(300):
        p, q, u, capacity = any_mixture(rng, 9)
        assert curtail(p, q, u, capacity).upper_bound >= brute_force(p, q, u, capacity)


@pytest.mark.parametrize("capacity", [0, 1])
def test_the_bound_counts_customers_too_large_alone_who_cancel(capacity):
    assert upper_bound(Bids([0, 0, 5], [9, -9, 0], [4, 4, 0]), capacity) >= 8
