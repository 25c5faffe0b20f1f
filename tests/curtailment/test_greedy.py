"""GRA, GUA and GDA against the paper: its text, its examples and its theorem."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hil_rig.curtailment import Bids, Curtailer, curtail
from hil_rig.scenario.random_cases import CASES
from tests.curtailment.instances import any_mixture, paper_case
from tests.curtailment.reference import brute_force, plain_gda, plain_gra, plain_gua

PLAIN = {"gra": plain_gra, "gua": plain_gua, "gda": plain_gda}
each_greedy = pytest.mark.parametrize("algorithm", PLAIN)


def assert_as_plain(algorithm, p, q, u, capacity):
    """On fresh bids and on standing ones."""
    p, q, u = (np.asarray(column, float) for column in (p, q, u))
    expected = PLAIN[algorithm](p.tolist(), q.tolist(), u.tolist(), float(capacity))
    for standing in (False, True):
        curtailer = Curtailer(algorithm)
        curtailer.bid(Bids(p, q, u), standing)
        result = curtailer.decide(capacity)
        assert result.served.tolist() == expected
        assert result.utility == pytest.approx(u[expected].sum())
        assert result.served_kva <= capacity


@each_greedy
@pytest.mark.parametrize("case", CASES)
def test_the_papers_cases_match_the_plain_transcription(algorithm, case):
    rng = np.random.default_rng(1)
    for count in (0, 1, 2, 25, 41, 100, 700, 1500, 1500, 20_000):
        assert_as_plain(algorithm, *paper_case(rng, case, count))


@each_greedy
def test_any_sizes_and_angles_match(algorithm):
    rng = np.random.default_rng(2)
    for _ in range(200):
        assert_as_plain(algorithm, *any_mixture(rng, rng.integers(1, 600)))


@each_greedy
@pytest.mark.parametrize("unit", [1.0, 0.1, 1e-160, 1e90])
def test_ties_zeros_and_exact_fits_match(algorithm, unit):
    rng = np.random.default_rng(3)
    for _ in range(80):
        count = rng.integers(1, 300)
        p, u = rng.integers(0, 5, (2, count))
        q = rng.integers(-2, 3, count) * rng.integers(2)
        assert_as_plain(algorithm, p * unit, q * unit, u * 0.1, rng.integers(0, 2 * count) * unit)


@each_greedy
def test_a_capacity_within_rounding_of_a_running_sum_matches(algorithm):
    rng = np.random.default_rng(4)
    for _ in range(30):
        p, q, u, capacity = paper_case(rng, "UR", 400)
        curtailer = Curtailer(algorithm)
        curtailer.bid(Bids(p, q, u), standing=True)
        edge = curtailer.decide(capacity / 4).served_kva
        for capacity in (np.nextafter(edge, 0), edge, np.nextafter(edge, np.inf)):
            assert_as_plain(algorithm, p, q, u, capacity)


def test_a_single_customer_within_rounding_of_the_greedy_set_matches():
    rng = np.random.default_rng(5)
    for _ in range(30):
        p, u = rng.uniform(0.5, 1, (2, 300))
        total = 0.0
        for k in np.argsort(-u / p, kind="stable"):
            total += u[k]
        for alone in (np.nextafter(total, 0), total, np.nextafter(total, np.inf)):
            assert_as_plain("gra", [*p, 999], np.zeros(301), [*u, alone], 1000)


demands = st.floats(-1e100, 1e100) | st.sampled_from([0.0, -0.0, 1.0, 3.0, 4.0])
utilities = st.floats(0, 1e100) | st.sampled_from([-0.0, 1.0, 2.0])


@settings(max_examples=150)
@given(st.lists(st.tuples(demands, demands, utilities), min_size=1, max_size=8), st.floats(0, 1e308))
def test_extreme_floats_match(rows, capacity):
    for algorithm in PLAIN:
        for copies in (1, 20):
            assert_as_plain(algorithm, *zip(*rows * copies, strict=True), capacity)


def test_example_1_defeats_gda_alone():
    bids = [1, 1000], [0, 0], [1, 1000]
    assert [curtail(*bids, 1000, name).utility for name in ("gda", "gua", "gra")] == [1, 1000, 1000]


def test_example_2_defeats_gua_alone():
    b = 20
    bids = [10] + [10 / b] * (b - 1), [0] * b, [10] + [9] * (b - 1)
    assert [curtail(*bids, 10, name).utility for name in ("gua", "gda", "gra")] == [10, 171, 171]


def test_gra_skips_a_customer_and_goes_on():
    assert curtail([6, 6, 4], [0, 0, 0], [12, 9, 1], 10).served.tolist() == [True, False, True]


def test_the_limit_is_on_the_magnitude_of_the_sum():
    result = curtail([3, 3], [4, -4], [1, 1], 6)
    assert (result.served.tolist(), result.served_kva) == ([True, True], 6)


def test_a_tie_goes_to_the_earlier_row():
    assert curtail([2, 2, 2], [0, 0, 0], [1, 1, 1], 5).served.tolist() == [True, True, False]
    assert curtail([1, 10, 9.5], [0, 0, 0], [2, 9, 9], 10).served.tolist() == [False, True, False]


def test_theorem_1_holds_against_brute_force():
    rng = np.random.default_rng(7)
    for _ in range(300):
        p, q, u, capacity = any_mixture(rng, 9, ("unity", "lagging", "leading too"))
        guarantee = math.cos(np.ptp(np.arctan2(q, p)) / 2) / 2
        assert curtail(p, q, u, capacity).utility >= guarantee * brute_force(p, q, u, capacity)
