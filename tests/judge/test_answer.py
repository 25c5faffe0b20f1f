"""Which replies the plant takes on."""

import numpy as np
import pytest

from bridge import BidSet, Decision
from hil_rig.judge.answer import accept
from hil_rig.scenario.events import Event

BIDS = BidSet(np.array([3.0, 3.0]), np.array([4.0, 4.0]), np.ones(2))


@pytest.mark.parametrize(
    ("limits", "fault"),
    [
        ({}, ""),
        ({"capacity_kw": 8}, ""),
        ({"capacity_kw": 7}, "6 kW of 5 allowed"),
        ({"capacity_kw": 7, "reserve_kw": 1}, ""),
    ],
)
def test_a_reply_is_held_to_the_kw_less_their_reserve(limits, fault):
    reply = Decision(np.ones(2, bool), 2.0, 1, 0, 0, 0, 0, "heuristic", None, "")
    answer, load = accept(Event(0, 12.0, 2.0, BIDS, **limits), reply, 1, None, False)
    assert answer.failure.endswith(fault)
    assert (answer.decision is None, load.total_kw) == ((True, 0) if fault else (False, 6))
