"""Priorities, for every algorithm that needs no network."""

import numpy as np
import pytest

from hil_rig.curtailment import Bids, Curtailer, Options, curtail
from hil_rig.errors import InputError
from tests.curtailment.instances import any_mixture, each_algorithm
from tests.curtailment.reference import every_set_that_fits, passed_over, plain_gra


@each_algorithm
def test_nobody_is_served_while_one_of_a_higher_tier_would_fit(algorithm):
    rng = np.random.default_rng(1)
    for _ in range(25 if algorithm == "exact" else 250):
        count = 8 if algorithm == "exact" else rng.choice([8, 60])
        p, q, u, kva = any_mixture(rng, count)
        u[rng.random(count) < 0.2] = 0
        priority = rng.integers(1, rng.choice([3, 6, 50, 2**53]), count)
        critical, kw = rng.random(count) < rng.choice([0, 0.3]), kva * rng.uniform(0.6, 1.4)
        options = Options(switching_penalty=rng.choice([0, np.median(u)]))
        result = curtail(
            p, q, u, kva, algorithm,
            capacity_kw=kw, priority=priority, critical=critical, present=rng.random(count) < 0.5, options=options,
        )  # fmt: skip
        total = (p + 1j * q) @ result.served
        assert abs(total) <= kva * (1 + 1e-9)
        assert total.real <= kw + 1e-9
        assert result.utility == pytest.approx(u @ result.served)
        assert result.utility <= result.upper_bound

        def fits(shares, p=p, q=q, kva=kva, kw=kw):
            return np.hypot(p @ shares, q @ shares) <= kva * (1 - 1e-8) and p @ shares <= kw * (1 - 1e-8)

        assert passed_over(result.served, list(zip(~critical, priority, strict=True)), fits) == []


@each_algorithm
def test_no_utility_buys_a_place_ahead_of_a_higher_tier(algorithm):
    count = 300
    result = curtail(
        [1] * count, [0] * count, 1e90 ** np.linspace(-1, 1, count), 100, algorithm, priority=range(1, 301)
    )
    assert result.served.tolist() == pytest.approx([1] * 100 + [0] * 200)


@each_algorithm
def test_one_tier_is_no_tier(algorithm):
    rng = np.random.default_rng(2)
    for _ in range(5 if algorithm == "exact" else 40):
        instance, critical = any_mixture(rng, 10), rng.random(10) < rng.choice([0, 0.5])
        plain = curtail(*instance, algorithm, critical=critical)
        assert np.array_equal(
            curtail(*instance, algorithm, critical=critical, priority=[7] * 10).served, plain.served
        )


@pytest.mark.parametrize("standing", [False, True])
def test_within_the_last_tier_gra_is_gra(standing):
    rng = np.random.default_rng(3)
    for _ in range(100):
        p, q, u, kva = any_mixture(rng, 80, ("lagging",))
        curtailer = Curtailer()
        curtailer.bid(Bids([0, *p], [0, *q], [0, *u], priority=[1] + [2] * 80), standing)
        for capacity in (kva, kva / 9):
            assert curtailer.decide(capacity).served.tolist() == [True, *plain_gra(p, q, u, capacity)]


def test_exact_takes_the_best_of_each_tier_in_turn():
    rng = np.random.default_rng(4)
    for _ in range(10):
        p, q, _, kva = any_mixture(rng, 9, ("lagging",))
        u, priority, sets = rng.random(9), rng.integers(1, 4, 9), every_set_that_fits(p, q, kva)
        best = max(sets, key=lambda chosen: [u @ (chosen & (priority == tier)) for tier in (1, 2, 3)])
        assert curtail(p, q, u, kva, "exact", priority=priority).served.tolist() == best.tolist()


def test_a_critical_load_comes_before_priority_1():
    assert curtail([5, 5], [0, 0], [9, 1], 5, critical=[0, 1], priority=[1, 9]).served.tolist() == [
        False,
        True,
    ]


@pytest.mark.parametrize("bad", [0, -1, 1.5, float("nan"), float("inf"), 2**60, "high"])
def test_a_bad_priority_is_refused_with_its_place(bad):
    with pytest.raises(InputError, match=r"priority\[1\]"):
        curtail([1, 1], [0, 0], [1, 1], 5, priority=[1, bad])
