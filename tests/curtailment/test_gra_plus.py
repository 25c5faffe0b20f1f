"""`gra-plus` against GRA, brute force and SCIP."""

import itertools

import numpy as np
import pytest

from hil_rig.curtailment import curtail
from tests.curtailment.instances import SIZES, any_mixture, mixture, paper_case
from tests.curtailment.reference import brute_force


def test_it_always_fits_and_is_never_worse_than_gra():
    rng = np.random.default_rng(1)
    for _ in range(500):
        p, q, u, capacity = any_mixture(rng, rng.choice([1, 3, 30, 300, 3000]))
        if rng.random() < 0.3:
            p, q, u = p.round(), q.round(), u.round()
        result = curtail(p, q, u, capacity, "gra-plus")
        assert np.hypot(p @ result.served, q @ result.served) <= capacity * (1 + 1e-12)
        assert result.utility == pytest.approx(u @ result.served)
        assert curtail(p, q, u, capacity).utility <= result.utility <= result.upper_bound


def test_it_finds_the_optimum_of_small_cases():
    rng = np.random.default_rng(2)
    for _ in range(200):
        instance = any_mixture(rng, 10, ("unity", "lagging", "leading too"))
        assert curtail(*instance, "gra-plus").utility >= 0.9995 * brute_force(*instance)


@pytest.mark.parametrize("case", ["CM", "UM"])
def test_it_matches_scip_where_gra_falls_short(case):
    rng = np.random.default_rng(3)
    instances = (paper_case(rng, case, 100) for _ in range(200))
    short = (i for i in instances if curtail(*i).utility < 0.99 * curtail(*i, "gra-plus").utility)
    ratios = [
        curtail(*i, "gra-plus").utility / curtail(*i, "exact").utility for i in itertools.islice(short, 3)
    ]
    assert len(ratios) == 3
    assert min(ratios) >= 0.9995


@pytest.mark.parametrize("utilities", ["random", "equal ratios", "equal"])
@pytest.mark.parametrize("sizes", SIZES)
def test_it_nears_the_bound_with_leading_power_factors(sizes, utilities):
    result = curtail(*mixture(np.random.default_rng(4), 1500, sizes, utilities, "leading too"), "gra-plus")
    assert result.utility >= 0.995 * result.upper_bound


def alike_at_the_edge(seed):
    """Case CR on one axis and in whole steps of 20 W, so that a textbook knapsack gives the optimum."""
    p, q, u, capacity = paper_case(np.random.default_rng(seed), "CR", 1500)
    return (50 * (0.95 * p + 0.31 * q)).round(), np.zeros(len(p)), u, 50 * capacity


@pytest.mark.parametrize("seed", [28, 102, 121])
def test_it_makes_room_for_one_more_by_many_small_exchanges(seed):
    p, q, u, capacity = alike_at_the_edge(seed)
    best = np.zeros(int(capacity) + 1)
    for size, utility in zip(p.astype(int), u, strict=True):
        np.maximum(best[size:], best[:-size] + utility, out=best[size:])
    assert curtail(p, q, u, capacity, "gra-plus").utility >= 0.9999 * best[-1]
