"""A limit in kW beside the one in kVA, for every algorithm that needs no network."""

import numpy as np
import pytest
from scipy.optimize import linprog

from hil_rig.curtailment import Bids, Curtailer, curtail
from hil_rig.errors import InputError
from tests.curtailment.instances import any_mixture, each_algorithm, paper_case
from tests.curtailment.reference import every_set_that_fits


def drawn(seed, times, counts):
    rng = np.random.default_rng(seed)
    for _ in range(times):
        p, q, u, kva = any_mixture(rng, rng.choice(counts))
        yield p, q, u, kva, kva * rng.uniform(0.5, 1) * (rng.random() > 0.05)


@each_algorithm
def test_the_kw_are_used_up_and_not_taken_for_kva(algorithm):
    # Each draws 3 kW and 5 kVA. Two fit in 6 kW; a limit of 6 kVA would have left one.
    result = curtail([3] * 3, [4] * 3, [3, 2, 1], 100, algorithm, capacity_kw=6)
    assert result.served.tolist() == pytest.approx([1, 1, 0], abs=1e-6)
    assert result.upper_bound == pytest.approx(5)


@each_algorithm
def test_both_limits_hold_at_any_angles(algorithm):
    for p, q, u, kva, kw in drawn(
        1, 15 if algorithm == "exact" else 200, [9] if algorithm == "exact" else [9, 150]
    ):
        result = curtail(p, q, u, kva, algorithm, capacity_kw=kw, critical=np.arange(len(p)) < len(p) % 2 * 3)
        assert abs((p + 1j * q) @ result.served) <= kva * (1 + 1e-9)
        assert p @ result.served <= kw + 1e-9
        assert result.utility == pytest.approx(u @ result.served)
        assert result.utility <= result.upper_bound


def test_exact_finds_what_brute_force_does():
    for p, q, u, kva, kw in drawn(2, 20, [9]):
        sets = every_set_that_fits(p, q, kva)
        best = (sets[sets @ p <= kw] @ u).max()
        assert curtail(p, q, u, kva, "exact", capacity_kw=kw).utility == pytest.approx(best)


def test_elastic_and_the_bound_are_the_optimum_of_a_linear_program():
    angles = np.linspace(-np.pi, np.pi, 720, endpoint=False)[:, None]  # A polygon within 1e-5 of the circle.
    for p, q, u, kva, kw in drawn(3, 40, [12]):
        sides = np.vstack([np.cos(angles) * p + np.sin(angles) * q, p])
        best = -linprog(-u, sides, [kva] * 720 + [kw], bounds=(0, 1)).fun
        result = curtail(p, q, u, kva, "elastic", capacity_kw=kw)
        assert (result.utility, result.upper_bound) == pytest.approx((best, best), rel=2e-4, abs=1e-9)


def test_gra_plus_comes_close_to_the_bound_when_the_kw_run_out():
    p, q, u, kva = paper_case(np.random.default_rng(4), "UR", 1500)
    plus, plain = (curtail(p, q, u, kva, name, capacity_kw=0.8 * kva) for name in ("gra-plus", "gra"))
    assert plain.utility < plus.utility >= 0.9995 * plus.upper_bound


def test_all_of_the_reserve_is_kw_unless_its_share_is_given():
    curtailer = Curtailer()
    curtailer.bid(Bids([4, 4], [0, 0], [2, 1]), standing=True)
    assert curtailer.decide(100, 1, capacity_kw=8).utility == 2
    assert curtailer.decide(100, 1, capacity_kw=8, reserve_kw=0).utility == 3


@pytest.mark.parametrize("kw", [-1, float("nan"), "5"])
def test_a_bad_limit_is_refused_by_name(kw):
    with pytest.raises(InputError, match="capacity_kw"):
        curtail([1], [0], [1], 5, capacity_kw=kw)
