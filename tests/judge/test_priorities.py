"""Priorities in a run: the order of the tiers is checked, recorded and reported."""

import numpy as np
import pytest

from bridge import BidSet
from hil_rig.judge.priorities import Tiers
from hil_rig.judge.service import ServiceCheck
from hil_rig.record.schema import Header
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import load_of
from hil_rig.scenario.service import Service
from tests import peers
from tests.curtailment.instances import any_mixture
from tests.curtailment.reference import passed_over
from tests.report import reading

TABLE = "id,bus,p_kw,q_kvar,utility,priority\npump,b1,60,0,1,1\nmall,b2,50,0,900,2\nshop,b3,30,0,5,2\n"


def test_it_finds_whom_a_plain_search_finds():
    rng, found = np.random.default_rng(1), 0
    for _ in range(200):
        p, q, u, kva = any_mixture(rng, 10)
        critical, priority, kw = rng.random(10) < 0.2, rng.integers(1, 5, 10), kva * rng.uniform(0.5, 1.5)
        bids, served = BidSet(p, q, u, critical, priority=priority), rng.random(10) < 0.6

        def fits(shares, p=p, q=q, kva=kva, kw=kw):
            return np.hypot(p @ shares, q @ shares) <= kva and p @ shares <= kw

        rows = Tiers(bids).passed_over(Event(0, kva, 0, bids, capacity_kw=kw), load_of(bids, served))
        assert sorted(rows) == passed_over(served, list(zip(~critical, priority, strict=True)), fits)
        found += len(rows) > 0
    assert 20 < found < 180


@pytest.mark.parametrize(
    ("carried", "fails", "doubted"), [(True, True, False), (False, False, False), (None, False, True)]
)
def test_a_controller_that_knows_the_network_is_judged_by_the_network(carried, fails, doubted):
    bids = BidSet(np.array([6.0, 4.0]), np.zeros(2), np.ones(2), priority=np.array([1, 2]))
    header, load, tried = Header(plant=""), load_of(bids, np.array([False, True])), []

    def carries(event, load, without):
        tried.append(load.served.tolist())
        return carried

    cause = ServiceCheck(Service(), ["far", "near"], header).failure(
        Event(0, 6, 0, bids), load, load.served, True, carries
    )
    assert (bool(cause), "service" in header.inconclusive, tried) == (fails, doubted, [[True, False]])


def test_a_run_serves_by_priority_and_reports_each_tier(run, table):
    profile = table("time_s,capacity_kva\n0,200\n10,100\n20,100\n", "profile.csv")
    done = run(customers=table(TABLE), capacity_profile=profile, reserve_kva=1)
    assert done.summary["failed"]["service"] == 0
    assert done.decisions.query("iteration == 2")[["priority", "served"]].to_numpy().tolist() == [
        [1, 1],
        [2, 0],
        [2, 1],
    ]
    drawn = reading.drawn(done.folder / "report.html", "Share of each tier served")
    assert drawn["priority 1"] == [(0, 100), (10, 100), (20, 100)]
    assert drawn["priority 2"] == [(0, 100), (10, 37.5), (20, 37.5)]


def test_an_answer_that_breaks_the_order_fails(run, table):
    with peers.scripted(lambda event: [peers.answer(event, [0, 1, 1])]) as endpoint:
        done = run(customers=table(TABLE), capacity_kva=100, iterations=1, controller=endpoint)
    assert done.verdict == "fail"
    assert '"pump" (priority 1) is off and would fit' in done.summary["first_failure"]["service"]


@pytest.mark.parametrize(("kvar", "failures"), [(500, 1), (-1500, 0)])
def test_only_a_load_that_raises_the_highest_voltage_needs_room_below_the_limit(run, table, kvar, failures):
    """The source holds 1.0 pu, which is within 1.25% of the limit whoever is on."""
    customers = table(f"id,bus,p_kw,q_kvar,utility,priority\npump,b4,100,{kvar},9,1\nlamp,b1,50,0,1,2\n")
    with peers.scripted(lambda event: [peers.answer(event, [0, 1])], network_aware=True) as endpoint:
        done = run(customers=customers, capacity_kva=4000, v_max_pu=1.01, iterations=1, controller=endpoint)
    assert done.summary["failed"]["service"] == failures
