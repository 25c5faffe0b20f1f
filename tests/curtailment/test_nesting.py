"""Every algorithm on nested breakers, against brute force over the breakers of drawn sites."""

import math

import numpy as np
import pytest

from bridge import BidSet
from bridge.messages import Parts
from hil_rig.curtailment import Bids, Curtailer, Options, curtail
from hil_rig.errors import InputError
from hil_rig.judge.priorities import Tiers
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import load_of


def drawn(seed, with_pv):
    """Up to nine breakers, of which some have no load of their own."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(3, 10))
    shuffled = rng.permutation(count)
    parent = np.full(count, -1)
    for place, row in enumerate(shuffled[1:], 1):
        parent[row] = shuffled[rng.integers(place)] if rng.random() < 0.6 else -1
    load_kw = rng.integers(1, 9, count) * 25.0 * (rng.random(count) < 0.85)
    pv_kw = rng.uniform(0, 200, count) * (rng.random(count) < (0.3 if with_pv else 0))
    q_kvar = load_kw * rng.uniform(0, 0.6, count)
    utility = load_kw if seed % 2 else load_kw * rng.integers(0, 4, count)
    parts = Parts(np.arange(count), np.zeros(count, int), load_kw, q_kvar, utility)
    bids = BidSet(
        load_kw - pv_kw, q_kvar, utility, rng.random(count) < 0.15, priority=rng.integers(1, 4, count),
        parent=parent, parts=parts,
    )  # fmt: skip
    kva = rng.uniform(0.15, 0.9) * load_kw.sum()
    return bids, kva, kva * rng.uniform(0.7, 1.2)


def is_closed_upwards(bids, sets):
    return (~sets | (bids.parent < 0) | sets[..., bids.parent]).all(axis=-1)


def fits(bids, sets, kva, kw):
    return (np.hypot(sets @ bids.p_kw, sets @ bids.q_kvar) <= kva) & (sets @ bids.p_kw <= kw)


def by_tier(bids, served):
    tiers = sorted(set(zip(~bids.critical, bids.priority, strict=True)))
    return [
        bids.utility[served & (bids.critical != other) & (bids.priority == k)].sum() for other, k in tiers
    ]


def decided(bids, kva, kw, algorithm):
    return curtail(
        bids.p_kw, bids.q_kvar, bids.utility, kva, algorithm, capacity_kw=kw, critical=bids.critical,
        priority=bids.priority, parent=bids.parent,
    )  # fmt: skip


def blamed(bids, served, kva, kw):
    return Tiers(bids).passed_over(Event(0, kva, 0.0, bids, capacity_kw=kw), load_of(bids, served)).tolist()


@pytest.mark.parametrize("with_pv", [False, True])
def test_exact_is_the_best_set_of_breakers_tier_by_tier(with_pv, seeds=range(40)):
    pytest.importorskip("pyscipopt")
    for seed in seeds:
        bids, kva, kw = drawn(seed, with_pv)
        sets = (np.arange(2 ** len(bids.p_kw))[:, None] >> np.arange(len(bids.p_kw))) & 1 == 1
        sets = sets[is_closed_upwards(bids, sets) & fits(bids, sets, kva, kw)]
        result = decided(bids, kva, kw, "exact")
        assert result.status == "optimal", seed
        assert (sets == result.served).all(axis=1).any(), seed
        # A load with no utility still comes before the next tier, so brute force is bound by that too.
        worth = max(with_counts(bids, each) for each in sets)
        assert with_counts(bids, result.served) == worth, seed
        assert not blamed(bids, result.served, kva, kw), seed


def with_counts(bids, served):
    counts = BidSet(bids.p_kw, bids.q_kvar, 1.0 * (bids.utility == 0), bids.critical, priority=bids.priority)
    return list(zip(by_tier(bids, served), by_tier(counts, served), strict=True))


@pytest.mark.parametrize("algorithm", ["gra", "gua", "gda", "gra-plus", "elastic"])
@pytest.mark.parametrize("with_pv", [False, True])
def test_a_heuristic_keeps_to_the_nesting_the_capacity_and_the_priorities(
    algorithm, with_pv, seeds=range(60)
):
    for seed in seeds:
        bids, kva, kw = drawn(seed, with_pv)
        served = decided(bids, kva, kw, algorithm).served
        assert served.dtype == bool, seed
        assert is_closed_upwards(bids, served), seed
        assert fits(bids, served, kva, kw), seed
        assert not blamed(bids, served, kva, kw), seed


def test_a_critical_load_brings_its_feeders_own_load_with_it():
    # The theatre hangs on the laundry's board, so 130 kVA carry those two, and not the ward.
    served = curtail([100, 20, 60], [0] * 3, [1] * 3, 130, priority=[3, 1, 2], parent=[-1, 0, -1]).served
    assert served.tolist() == [True, True, False]


def test_a_small_load_does_not_drag_in_a_large_worthless_feeder():
    assert curtail([95, 1, 90], [0] * 3, [1, 5, 90], 100, parent=[-1, 0, -1]).served.tolist() == [
        False,
        False,
        True,
    ]


def test_a_breaker_that_exports_is_kept_for_the_load_that_it_carries():
    served = curtail([150, -80], [0, 0], [150, 10], 100, priority=[1, 9], parent=[-1, -1]).served
    assert served.tolist() == [True, True]


def test_the_service_check_blames_only_an_order_that_nesting_does_not_force():
    p_kw = np.array([100.0, 20, 60, 50])
    parts = Parts(np.arange(4), np.zeros(4, int), p_kw, 0 * p_kw, p_kw)
    bids = BidSet(
        p_kw, 0 * p_kw, p_kw, priority=np.array([3, 1, 2, 3]), parent=np.array([-1, 0, -1, -1]), parts=parts
    )
    assert blamed(bids, np.array([True, True, False, False]), 190, math.inf) == []
    assert blamed(bids, np.array([True, True, False, True]), 190, math.inf) == [2]
    # The first priority needs 120 kVA with its feeder.
    assert blamed(bids, np.array([False, False, True, True]), 119, math.inf) == []
    assert blamed(bids, np.array([False, False, True, True]), 120, math.inf) == [1]


def test_a_users_function_is_told_the_parents_and_cannot_half_close_a_breaker():
    def careless(p_kw, q_kvar, utility, capacity_kva, context):
        assert context.parent.tolist() == [-1, 0, -1, -1]
        return [0, 1, 0.5, 1]

    served = curtail([1] * 4, [0] * 4, [1] * 4, 10, careless, parent=[-1, 0, -1, -1]).served
    assert served.tolist() == [False, False, False, True]


def test_tables_and_the_switching_penalty_keep_to_the_nesting():
    for seed in range(20):
        bids, kva, _ = drawn(seed, False)
        curtailer = Curtailer("gra", Options(switching_penalty=60.0))
        curtailer.bid(
            Bids(bids.p_kw, bids.q_kvar, bids.utility, priority=bids.priority, parent=bids.parent), True
        )
        on = curtailer.decide(kva).served
        assert is_closed_upwards(bids, curtailer.decide(1.2 * kva, present=on).served)
        stays = curtailer.tables([(kva / 2, 0, math.inf, 0)], on) == 1
        assert is_closed_upwards(bids, stays)
        assert fits(bids, stays, kva / 2, math.inf)
        assert (stays <= on).all()


@pytest.mark.parametrize(
    ("parent", "says"), [([1, 0], "form a loop"), ([0, -1], "form a loop"), ([2, -1], "neither")]
)
def test_parents_that_are_no_tree_are_refused(parent, says):
    with pytest.raises(InputError, match=says):
        curtail([1, 1], [0, 0], [1, 1], 5, parent=parent)
