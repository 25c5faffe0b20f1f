"""Shed tables that are armed ahead of an event."""

import math

import numpy as np
import pytest

from bridge import Capacity, Client, ShedTables
from hil_rig.errors import InputError
from hil_rig.sim.breakers import Breakers
from tests import peers
from tests.conformance.controllers import Arming, Sound, in_thread
from tests.curtailment.instances import mixture
from tests.curtailment.reference import plain_gra

THREE_SETS = [{"name": name, "kind": "diesel", "bus": "b0", "kva": 2000} for name in "abc"]


@pytest.fixture(scope="module")
def gra():
    with peers.controller() as endpoint:
        yield endpoint


@pytest.fixture
def what_if(run, gra):
    return lambda scenario, **given: run(
        scenario, **{"assume_latency_ms": 0, "controller": gra, "pre_arm": True} | given
    )


@pytest.mark.parametrize("as_json", [False, True])
def test_each_table_is_gra_among_those_who_are_on(gra, as_json):
    rng = np.random.default_rng(1)
    p, q, u, kva = mixture(rng, 200, "even", "random", "lagging")
    on, cases = rng.random(200) < 0.7, [Capacity(kva * rung / 32 + 1, 1) for rung in range(32)]
    with Client(gra, 30, json=as_json) as client:
        client.bid(p, q, u)
        tables = client.arm(cases, on)
    for case, table in zip(cases, tables.tables, strict=True):
        assert table[on].tolist() == plain_gra(p[on], q[on], u[on], case.kva - 1)
        assert not table[~on].any()


def test_the_table_is_that_of_the_largest_case_that_fits_both_limits_or_else_the_smallest():
    tables = ShedTables([Capacity(50, kw=40), Capacity(100, kw=80), Capacity(70, kw=70)], np.array([1, 2, 4]))
    picked = [
        tables.pick(*limits).argmax() for limits in ((100, 80), (100, 79), (99, math.inf), (69, 69), (5, 5))
    ]
    assert picked == [1, 2, 2, 0, 0]


def test_a_table_overtakes_a_late_decision_which_then_restores_nothing():
    switchings = Breakers(np.array([True, True, False]), 0)
    switchings.add(500, np.array([True, True, True]))
    switchings.shed(100, np.array([True, False, False]))
    switchings.add(600, np.array([False, True, False]))
    closed = [(switchings.advance(now_ns), switchings.closed.tolist()) for now_ns in (99, 100, 500, 600)]
    assert closed == [(100, [1, 1, 0]), (500, [1, 0, 0]), (600, [1, 0, 0]), (None, [0, 1, 0])]


def test_over_a_real_slow_link_the_island_is_saved_and_both_latencies_are_recorded(run, gra):
    done = run("islanding", controller=gra, delay_ms=200, pre_arm=True)
    row = done.iterations.iloc[0]
    assert (done.verdict, done.summary["budget_ms"]) == ("pass", "inf")
    assert row["table_ms"] < row["round_trip_ms"] - 199
    assert row["sag_ms"] == pytest.approx(50 + row["table_ms"], abs=1e-3)
    assert 0 < row["utility_given_up"] == done.summary["utility_given_up"] < 0.1 * row["utility"]


@pytest.mark.parametrize(("scenario", "delay_ms"), [("islanding", 200), ("diesel-island", 1500)])
def test_a_delay_past_the_budget_trips_only_without_tables(what_if, scenario, delay_ms):
    armed, plain = (what_if(scenario, delay_ms=delay_ms, pre_arm=pre_arm) for pre_arm in (True, False))
    assert (armed.verdict, bool(plain.summary["failed"]["trip"])) == ("pass", True)


def test_a_second_loss_before_the_new_tables_meets_the_old_and_the_budget_says_when(what_if):
    events = [{"time_s": 1, "trip": "a"}, {"time_s": 4, "trip": "b"}]

    def late(delay_ms):
        return what_if("diesel-island", source=THREE_SETS, event=events, customers=200, delay_ms=delay_ms)

    # New tables take two round trips, so they are armed within the 3 s up to a delay of 1.5 s.
    sooner, later = late(1480), late(1520)
    assert (sooner.summary["failed"]["trip"], later.iterations["trip"].tolist()[:2]) == (0, ["pass", "fail"])
    assert sooner.summary["budget_ms"] == pytest.approx(1500, abs=5)


def test_a_lost_table_is_not_armed(what_if):
    done = what_if("islanding", delay_ms=200, loss=0.5, seed=9)  # It loses the first of three round trips.
    assert (done.summary["counters"]["lost_tables"], done.summary["unanswered"]) == (1, 0)
    assert (done.summary["table_ms"]["max"], done.summary["failed"]["trip"]) == (None, 1)


def test_a_table_that_does_not_fit_its_case_is_not_armed(run):
    class KeepsEveryone(Arming):
        def table(self, bids, case, present):
            return present

    with in_thread(KeepsEveryone()) as endpoint:
        done = run("islanding", customers=50, controller=endpoint, pre_arm=True, assume_latency_ms=200)
    assert done.summary["counters"]["refused_tables"] == 2
    assert done.summary["failed"]["trip"] == 1


def test_a_table_that_drops_a_critical_load_fails_the_service_check(what_if, table):
    # The ladder's rung below 100.5 kVA is 98, which has no room for the hospital.
    customers = table("id,bus,p_kw,q_kvar,utility,critical\nhospital,b1,100,0,1,yes\nmall,b2,60,0,9,no\n")
    done = what_if("demo", customers=customers, capacity_kva=100.5, start_on=True, iterations=1)
    assert done.decisions["served"].tolist() == [1, 0]
    assert "the armed table shed critical customers" in done.summary["first_failure"]["service"]


def test_a_controller_that_sends_no_tables_is_refused(run):
    with in_thread(Sound()) as endpoint, pytest.raises(InputError, match=r"pre_arm: .* sends no shed tables"):
        run("islanding", customers=50, controller=endpoint, pre_arm=True)
