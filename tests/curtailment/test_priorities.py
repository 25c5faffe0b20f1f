"""Critical loads and the switching penalty, for every algorithm that needs no network."""

import numpy as np
import pytest

from hil_rig.curtailment import Options, curtail
from tests.curtailment.instances import any_mixture, each_algorithm, paper_case
from tests.curtailment.reference import every_set_that_fits

WITHIN_90 = ("unity", "lagging", "leading too")


@each_algorithm
def test_a_critical_load_is_served_whatever_its_utility(algorithm):
    result = curtail([6, 4, 10], [0, 0, 0], [0, 50, 100], 10, algorithm, critical=[1, 0, 0])
    assert (result.served.tolist(), result.utility, result.critical_unserved) == ([1, 1, 0], 50, 0)
    assert result.upper_bound == pytest.approx(50)


@each_algorithm
def test_critical_loads_that_do_not_all_fit_are_counted(algorithm):
    result = curtail([6, 7, 4], [0, 0, 0], [2, 1, 100], 10, algorithm, critical=[1, 1, 0])
    assert result.served.tolist() == pytest.approx([1, 4 / 7, 0] if algorithm == "elastic" else [1, 0, 1])
    assert result.critical_unserved == 1


def test_the_single_most_valuable_customer_goes_on_top_of_the_critical_loads():
    result = curtail([2, 1, 8, 10], [0] * 4, [0, 2, 9, 11], 10, critical=[1, 0, 0, 0])
    assert result.served.tolist() == [True, False, True, False]


@each_algorithm
def test_no_critical_load_is_left_off_for_an_ordinary_one(algorithm):
    rng = np.random.default_rng(1)
    for _ in range(40):
        count = 10 if algorithm == "exact" else rng.choice([10, 200])
        p, q, u, capacity = any_mixture(rng, count, WITHIN_90)
        u[rng.random(count) < 0.2] = 0
        critical = rng.random(count) < rng.random()
        result = curtail(p, q, u, capacity, algorithm, critical=critical)
        demand = p + 1j * q
        assert abs(demand @ result.served) <= capacity * (1 + 1e-12)
        assert result.utility == pytest.approx(u @ result.served)
        assert result.utility <= result.upper_bound
        left_off = critical & (result.served < 1)
        assert result.critical_unserved == left_off.sum()
        with_one_more = demand @ (result.served * critical) + (demand * (1 - result.served))[left_off]
        assert (abs(with_one_more) > capacity).all()


def test_exact_is_the_best_of_the_sets_that_hold_the_critical_loads():
    rng = np.random.default_rng(2)
    for _ in range(20):
        p, q, u, capacity = any_mixture(rng, 10)
        sets = every_set_that_fits(p, q, capacity)
        critical = min(sets[1:], key=np.sum, default=sets[0])
        best = (sets[sets[:, critical].all(axis=1)] @ u).max()
        result = curtail(p, q, u, capacity, "exact", critical=critical)
        assert result.utility == pytest.approx(best)
        assert result.upper_bound >= best


@each_algorithm
def test_a_small_gain_is_not_worth_two_switchings(algorithm):
    def decide(penalty):
        options = Options(switching_penalty=penalty)
        return curtail([5, 4.9], [0, 0], [10, 11], 5, algorithm, present=[1, 0], options=options)

    assert decide(0).served[1] == 1
    assert (decide(12).served.tolist(), decide(12).utility) == ([1, 0], 10)


def test_exact_maximises_utility_less_the_cost_of_switchings():
    rng = np.random.default_rng(3)
    for _ in range(20):
        p, q, u, capacity = any_mixture(rng, 10, WITHIN_90)
        present, penalty = rng.random(10) < 0.5, np.median(u) * rng.random()
        sets = every_set_that_fits(p, q, capacity)
        result = curtail(
            p, q, u, capacity, "exact", present=present, options=Options(switching_penalty=penalty)
        )
        best = (sets @ u - penalty * (sets != present).sum(axis=1)).max()
        assert result.utility - penalty * (result.served != present).sum() == pytest.approx(best)


def test_the_penalty_spares_most_switchings_when_utilities_drift():
    rng = np.random.default_rng(4)
    p, q, u, capacity = paper_case(rng, "UR", 1500)
    present = curtail(p, q, u, capacity).served
    u = u * rng.uniform(0.7, 1.3, 1500)
    free = curtail(p, q, u, capacity)
    held = curtail(p, q, u, capacity, present=present, options=Options(switching_penalty=0.5))
    assert (held.served != present).sum() < (free.served != present).sum() / 4
    assert held.utility > 0.99 * free.utility


def test_the_penalty_does_not_keep_a_critical_load_off():
    options = Options(switching_penalty=100)
    result = curtail([5, 5], [0, 0], [1, 9], 5, critical=[1, 0], present=[0, 1], options=options)
    assert result.served.tolist() == [True, False]
