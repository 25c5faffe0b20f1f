import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from hil_rig.scenario.population import populate
from hil_rig.scenario.random_cases import failures_and_resumptions
from hil_rig.scenario.settings import Scenario

LOADS = [
    SimpleNamespace(point=f"l{n}", p_kw=p, q_kvar=p / 2) for n, p in enumerate([100.0, 700.0, -50.0, 200.0])
]


@pytest.mark.parametrize("case", ["CR", "UR", "CM", "UM"])
def test_generated_customers_are_the_papers_and_keep_their_type_and_bus(case):
    bidding = populate(Scenario(case=case, rebid=True), LOADS, bundled=True)
    first, second = bidding.next(0.0), bidding.next(1.0)
    industrial = np.hypot(first.p_kw, first.q_kvar) > 5
    assert (0 < industrial.sum() <= 300) if case[1] == "M" else not industrial.any()
    assert (first.p_kw != second.p_kw).all()
    assert np.array_equal(first.point, second.point)
    for bids in (first, second):
        kva, most = np.hypot(bids.p_kw, bids.q_kvar), np.where(industrial, 1000, 5)
        assert len(kva) == 1500
        assert ((np.where(industrial, 300, 0.5) <= kva) & (kva <= most) & (bids.p_kw >= 0.8 * kva)).all()
        assert np.allclose(bids.utility, kva**2) if case[0] == "C" else (bids.utility <= most).all()


@pytest.mark.parametrize(
    ("count", "totals"), [(None, [100, 700, 200]), (103, [100, 700, 200]), (2, [700, 200]), (0, [])]
)
def test_splitting_keeps_each_loads_power_and_leaves_generation_alone(count, totals):
    bidding = populate(Scenario(customers=count, rebid=True), LOADS, bundled=False)
    for bids in (bidding.next(0.0), bidding.next(1.0)):
        assert np.bincount(bids.point, bids.p_kw).tolist() == pytest.approx(totals)
    if count == 103:
        assert np.bincount(bids.point).tolist() == [11, 71, 21]


def test_failures_and_resumptions_have_the_papers_rates():
    events = failures_and_resumptions(np.random.default_rng(1), 2000.0)
    time_s, capacity = np.array(list(itertools.islice(events, 20_000))).T
    failed = capacity[1:] < 2000
    depth = (1 - capacity[1:] / capacity[:-1])[failed & (capacity[1:] > 100)]
    assert (time_s[0], capacity[0], capacity.min()) == (0, 2000, 100)
    assert (np.diff(time_s).mean(), failed.mean()) == pytest.approx((200, 0.65), rel=0.03)
    assert (depth.min(), depth.max()) == pytest.approx((0.05, 0.35), abs=1e-3)
