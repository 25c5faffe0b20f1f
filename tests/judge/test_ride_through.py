"""Latency as an IEEE 1547 verdict. By hand, 8 MVA on a 4 MVA source sags to 1.2 x 4/8 x 0.85² = 0.43 pu."""

import math
import time

import numpy as np
import pytest

from hil_rig.compliance import rules_for
from hil_rig.judge.ride_through import RideThrough
from tests.peers import answer, scripted


def test_islanding_sags_to_the_hand_calculation_with_a_budget_of_110_ms(run):
    result = run("islanding")
    row = result.iterations.iloc[0]
    assert math.hypot(result.customers.p_kw.sum(), result.customers.q_kvar.sum()) == pytest.approx(8000)
    assert row.sag_pu == pytest.approx(0.4335, abs=0.01)
    assert row.budget_ms == pytest.approx(110)
    assert row.sag_ms == pytest.approx(row.round_trip_ms + 50)
    assert row.verdict == ("pass" if row.round_trip_ms < 110 else "fail")
    assert result.summary["margin_ms"] == pytest.approx(110 - row.round_trip_ms)


@pytest.mark.parametrize(
    ("settings", "element", "budget_ms", "past_ride_through"),
    [
        ({"delay_ms": 200}, "UV2", 110, True),
        ({"delay_ms": 200, "category": "III"}, "", 1950, False),
        ({"delay_ms": 200, "overload": 1.5}, "", 9950, False),  # 0.54 pu, which only UV1 sees.
        (
            {"delay_ms": 200, "knee_pu": 0.95, "category": "I"},
            "",
            1950,
            True,
        ),  # 0.54 pu again, for over 0.16 s.
        ({"breaker_ms": 170}, "UV2", -10, True),
        ({"overload": 2.5}, "", math.inf, False),
    ],
)
def test_the_round_trip_trips_exactly_where_it_is_past_its_budget(
    run, settings, element, budget_ms, past_ride_through
):
    result = run("islanding", **settings)
    row = result.iterations.iloc[0]
    assert (row.trip_element, row.budget_ms) == (element, pytest.approx(budget_ms))
    assert result.verdict == row.trip == ("fail" if element else "pass")
    assert any("must stay on" in text for text in result.summary["warnings"]) == past_ride_through


def test_passing_the_minimum_ride_through_time_is_a_warning_and_no_trip(run):
    result = run("islanding", delay_ms=200, trip={"UV2": {"clearing_s": 2.0}})
    assert result.verdict == "pass"
    assert any("must stay on" in text for text in result.summary["warnings"])


def test_a_lost_decision_leaves_the_island_overloaded_until_it_trips(run):
    row = run("islanding", loss=1.0, timeout_s=0.02).iterations.iloc[0]
    assert (row.deadline, row.capacity, row.voltage, row.trip) == ("fail",) * 4
    assert (row.answered, row.trip_element, row.sag_ms) == (0, "UV2", 10_000)
    assert math.hypot(row.source_kw, row.source_kvar) > 8000
    assert row.v_min_pu < 0.45


def test_shedding_all_after_the_timeout_ends_the_sag(run):
    row = run("islanding", loss=1.0, timeout_s=0.02, fallback="shed-all", category="III").iterations.iloc[0]
    assert (row.deadline, row.trip, row.served_count) == ("fail", "pass", 0)
    assert row.sag_ms == pytest.approx(row.round_trip_ms + 50)


def test_a_timer_runs_on_through_events_that_come_faster_than_the_breakers(run):
    rows = run("islanding", breaker_ms=400, interval_s=0.05, iterations=40).iterations
    assert rows.trip[:4].tolist() == ["pass", "pass", "pass", "fail"]  # 160 ms is in the fourth 50 ms.
    assert rows.sag_ms.sum() == pytest.approx(400 + rows.round_trip_ms[0])
    assert rows.trip.iloc[-1] == "pass"


def test_a_stall_shows_in_every_iteration_that_it_delays(run):
    def script(event):
        if event.time_s == 0.1:
            time.sleep(20 * 0.05)
        return [answer(event, [0])]

    with scripted(script) as endpoint:
        result = run(
            controller=endpoint,
            customers=1,
            capacity_kva=10,
            rate_hz=20,
            deadline_ms=40,
            timeout_s=30,
            iterations=40,
        )
    summary, rows = result.summary, result.iterations
    assert set(rows.deadline[2:22]) == {"fail"}
    assert 20 <= summary["longest_miss_run"] <= summary["misses"] <= 32
    assert summary["overruns"] >= 19
    assert (rows.round_trip_ms[2:22] >= 1000 - 50 * np.arange(20)).all()
    assert summary["too_few_samples"] == ["p99", "p99.9"]


def test_a_thinned_trace_keeps_a_single_low_sample():
    ride, voltages = RideThrough(rules_for("II"), ["b0"]), np.ones((200_000, 1))
    voltages[150_001] = 0.3
    ride.hold_samples(np.full(len(voltages), 1_000_000), voltages, voltages)
    result = ride.finish()
    trace = np.frombuffer(result.trace, "<f8").reshape(-1, 3)
    assert (len(trace) < 500, trace[:, 1].min(), trace[-1, 0], result.sag_ns) == (True, 0.3, 200.0, 1_000_000)
