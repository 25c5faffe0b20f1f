"""What bids are accepted, what is said of the others, and how they sort."""

import re
from decimal import Decimal

import numpy as np
import pytest

from hil_rig.curtailment import Bids, Options, curtail
from hil_rig.curtailment.options import Rank
from hil_rig.errors import InputError

GOOD = {"p_kw": [1.0, 2.0], "q_kvar": [0.0, 1.0], "utility": [3.0, 4.0]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"p_kw": [1, np.nan]}, "p_kw[1]: nan is not a finite number"),
        ({"q_kvar": [-np.inf, 0]}, "q_kvar[0]: -inf is not a finite number"),
        ({"utility": [1, -2]}, "utility[1]: -2 is negative"),
        ({"p_kw": [1, 1e200]}, "p_kw[1]: 1e+200 is too large"),
        ({"utility": [1]}, "utility: 1 values, but p_kw has 2"),
        ({"q_kvar": 0}, "q_kvar: give a flat list"),
        ({"p_kw": [[1, 2]]}, "p_kw: give a flat list"),
        ({"p_kw": [1, [2, 3]]}, "p_kw[1]: [2, 3] is not a real number"),
        ({"p_kw": [1, "2"]}, "p_kw[1]: '2' is not a real number"),
        ({"p_kw": [1, None]}, "p_kw[1]: None is not a real number"),
        ({"p_kw": [1, 2 + 1j]}, "p_kw[1]: (2+1j) is not a real number"),
        ({"critical": [0, 2]}, "critical[1]: 2 is neither true (1) nor false (0)"),
        ({"critical": [True]}, "critical: 1 values"),
        ({"point": [0, -1]}, "point[1]: -1 is not the index"),
        ({"point": [0.5, np.nan]}, "point[0]: 0.5 is not the index"),
    ],
)
def test_a_bad_bid_is_named(change, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Bids(**GOOD | change)


@pytest.mark.parametrize("capacity", [-1, np.nan, np.inf, "5", None, 10**400])
def test_a_bad_capacity_is_named(capacity):
    with pytest.raises(InputError, match="capacity_kva"):
        curtail(**GOOD, capacity_kva=capacity)


@pytest.mark.parametrize(
    "setting", [{"time_limit_s": 0}, {"switching_penalty": -1}, {"time_limit_s": np.nan}]
)
def test_a_bad_option_is_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        Options(**setting)


@pytest.mark.parametrize(
    "p_kw",
    [
        (1, 2),
        [Decimal(1), 2],
        np.array([1, 2], np.float32),
        np.array([1.0, 9.0, 2.0])[::2],
        np.frombuffer(b"\0" + np.array([1, 2], ">f8").tobytes(), ">f8", offset=1),
    ],
)
def test_any_kind_of_numbers_becomes_native_floats(p_kw):
    column = Bids(**GOOD | {"p_kw": p_kw}).p_kw
    assert (column.tolist(), column.dtype, column.flags.c_contiguous) == ([1, 2], np.float64, True)


def test_reusing_a_buffer_does_not_change_a_bound_that_is_read_later():
    utility = np.array([3.0, 4.0])
    result = curtail([1, 2], [0, 0], utility, 2)
    utility[:] = 0
    assert result.upper_bound == pytest.approx(3 + 4 / 2)


@pytest.mark.parametrize(
    ("angles_deg", "spread_deg"),
    [([], 0), ([20], 0), ([0, 36, 10], 36), ([-45, 45], 90), ([170, -170], 20), ([0, 120, 240], 120), ([0, 180], 180)],
)  # fmt: skip
def test_spread_is_the_widest_angle_between_two_demands(angles_deg, spread_deg):
    angles = np.radians(angles_deg)
    bids = Bids([0, *np.cos(angles)], [0, *np.sin(angles)], np.ones(len(angles) + 1))
    assert bids.spread_deg == spread_deg


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, n: rng.random(n),
        lambda rng, n: rng.integers(0, 3, n),
        lambda rng, n: 2.0 ** rng.integers(-1000, 300, n),
        lambda rng, n: 1 + 2.0 ** -rng.integers(1, 53, n),
        lambda rng, n: np.arange(n),
    ],
)
def test_the_order_is_numpys_stable_order(draw):
    rng = np.random.default_rng(1)
    for count in (0, 24, 25, 49, 1000, 200_000):
        u = draw(rng, count)
        assert np.array_equal(Bids(u, u, u).order(Rank.UTILITY), np.argsort(-u, kind="stable"))


def test_the_order_has_critical_loads_first():
    assert Bids([1] * 4, [0] * 4, [4, 1, 3, 2], critical=[0, 1, 0, 1]).order().tolist() == [3, 1, 0, 2]
