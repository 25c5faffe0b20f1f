import numpy as np

from bridge import BidSet
from hil_rig.sim.dynamic.pick_up import PickUp

SECOND = 10**9


def stages(p_kw, closed, wanted, **columns):
    p_kw = np.array(p_kw, float)
    bids = BidSet(p_kw, 0 * p_kw, p_kw, **columns)
    state, now_ns, found = PickUp(np.array(closed, bool), np.array(wanted, bool)), 0, []
    while state.waiting:
        state = state.staged(bids, now_ns, 100.0, 2 * SECOND)
        found.append((now_ns / SECOND, state.closed.astype(int).tolist()))
        now_ns = state.ready_ns
    return found


def test_critical_customers_return_first_and_then_the_tiers():
    columns = {"critical": np.array([0, 0, 1], bool), "priority": np.array([2, 1, 3])}
    assert stages([80] * 3, [0] * 3, [1] * 3, **columns) == [(0, [0, 0, 1]), (2, [0, 1, 1]), (4, [1, 1, 1])]


def test_a_customer_larger_than_a_block_is_a_stage_of_its_own():
    assert stages([30, 500, 30], [0] * 3, [1] * 3) == [(0, [1, 0, 0]), (2, [1, 1, 0]), (4, [1, 1, 1])]


def test_shedding_is_at_once_and_makes_room_for_what_replaces_it():
    assert stages([400, 450, 300], [1, 0, 0], [0, 1, 1]) == [(0, [0, 1, 0]), (2, [0, 1, 1])]
