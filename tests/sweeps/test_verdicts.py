"""What a sweep concludes. In the town, a decision later than 110 ms trips the source."""

import json
from decimal import Decimal

import pandas as pd
import pytest

from hil_rig.errors import InputError
from hil_rig.scenario.files import load_scenario
from hil_rig.sweeps import cells, runner, search
from hil_rig.sweeps.schema import RunFigures
from tests import peers
from tests.devices.boards import switchboard

pytestmark = pytest.mark.usefixtures("sample_ms")

# It serves the first customer, but for the capacities that a test names.
POLICY = """
import numpy as np
calls = []
def decide(p_kw, q_kvar, utility, capacity_kva, context):
    calls.append(1)
    {}
    return np.arange(len(p_kw)) < 1
"""


def test_every_decision_takes_the_slowest_round_trip_and_the_injected_delay(sweep):
    table = sweep(vary={"delay_ms": [99.9, 100.1], "category": ["II", "III"]})
    assert table["verdict"].tolist() == ["pass", "pass", "fail", "pass"]
    assert table["round_trip_ms"].tolist() == pytest.approx([109.9, 109.9, 110.1, 110.1])
    assert table["budget_ms"].tolist() == pytest.approx([110, 1950, 110, 1950], abs=1e-3)
    assert table["loss_kva"].tolist() == [500] * 4
    assert (table.attrs["verdict"], table.attrs["worst"]["settings"]) == (
        "fail",
        {"delay_ms": 100.1, "category": "II"},
    )
    assert set(table["basis"]) == {"simulated"}
    assert pd.read_csv(table.attrs["results"])["verdict"].tolist() == table["verdict"].tolist()


def test_the_deadline_is_judged_by_the_slowest_measured_round_trip_and_not_by_an_assumed_one(sweep):
    measured = sweep(vary={"deadline_ms": [9.9, 10.1]})
    assert measured["failed"].tolist() == ["deadline", ""]
    assert "deadline" not in measured.attrs["untested"]
    assumed = sweep(vary={"deadline_ms": [9.9]}, assume_latency_ms=10)
    assert assumed[["verdict", "basis"]].values.tolist() == [["pass", "assumed"]]
    assert "deadline" in assumed.attrs["untested"]


def test_the_longest_delay_is_the_budget_or_the_deadline_less_the_round_trip(sweep):
    table = sweep(find={"delay_ms": (0, 1000)}, vary={"deadline_ms": [60, 5000]})
    assert table["found"].tolist() == pytest.approx([50, 100], rel=1e-3)
    assert (table["found"] <= [50, 100]).all()
    assert [cause.split(",")[0] for cause in table["beyond_cause"]] == ["deadline", "trip"]
    assert table.attrs["verdict"] == "pass"


def test_a_search_may_pass_from_above_or_nowhere(sweep):
    table = sweep(find="trip.uv2.clearing_s=0.16:1", vary={"delay_ms": [240, 1000]})
    assert table["search"].tolist() == ["passes down to", "passes nowhere"]
    assert 0.3 < table["found"][0] <= 0.3004  # 10 + 240 + 50 ms.
    assert pd.isna(table["found"][1])
    assert table["verdict"].tolist() == ["pass", "fail"]


def test_a_search_with_no_deadline_to_judge_may_pass_throughout(sweep, monkeypatch):
    monkeypatch.setattr(search, "PROBES", 3)
    table = sweep(find={"delay_ms": (0, 100)}, assume_latency_ms=1)
    assert table[["search", "found", "verdict"]].values.tolist() == [["passes throughout", 100, "pass"]]


def test_a_verdict_that_is_not_monotone_is_said_and_cannot_pass(sweep, table):
    policy = table(POLICY.format("if 430 < capacity_kva < 470: return np.ones(len(p_kw))"), "holed.py")
    found = sweep(find={"reserve_kva": (5, 165)}, algorithm=f"{policy}:decide", assume_latency_ms=1)
    assert found[["search", "verdict"]].values.tolist() == [["not monotone", "inconclusive"]]
    assert 29.97 <= found["found"][0] <= 30
    assert "pass at 5, fail at 30" in found["cause"][0]


def with_a_window(monkeypatch, first_ms, last_ms):
    """Stands for an island that trips only when the delay is in this window, and whose budget ends there."""

    def attempt(scenario, inputs, make, budgets=True):
        delay_ms = scenario().delay_ms
        return RunFigures(
            verdict="fail" if first_ms < delay_ms < last_ms else "pass",
            margin_ms=first_ms - delay_ms if budgets else None,
        )

    monkeypatch.setattr(cells, "attempt", attempt)


@pytest.mark.parametrize("span", ["0:4000", "4000:0"])
@pytest.mark.parametrize("last_ms", [800, 601], ids=["wide", "narrower than the step past the budget"])
def test_a_window_of_failure_between_two_probes_is_not_passed(sweep, monkeypatch, span, last_ms):
    with_a_window(monkeypatch, 600, last_ms)
    table = sweep(find=f"delay_ms={span}")
    assert table[["search", "verdict"]].values.tolist() == [["not monotone", "inconclusive"]]
    assert table["found"][0] == pytest.approx(600, rel=0.01)


def test_a_window_of_failure_below_the_range_is_not_passed(sweep, monkeypatch):
    with_a_window(monkeypatch, 600, 800)
    table = sweep(find="delay_ms=1000:4000")
    assert table["verdict"].tolist() == ["inconclusive"]
    assert "only up to 600" in table["cause"][0]
    assert sweep(find="delay_ms=0:599")["verdict"].tolist() == ["pass"]


def test_detection_takes_from_the_delay_and_not_from_the_clearing_budget(sweep):
    table = sweep(find={"delay_ms": (0, 200)}, vary={"detect_ms": [0, 30]})
    assert table["found"].tolist() == pytest.approx([100, 70], rel=2e-3)
    assert table["clearing_budget_ms"].tolist() == pytest.approx([160, 160], abs=1e-3)
    assert len(table.attrs["round_trips"]) == 1


def test_the_tightest_limit_on_frequency_is_the_nadir(sweep):
    table = sweep("diesel-island", find="limits.min_hz=55:59.9", customers=30, total_kva=4800)
    assert table[["search", "verdict"]].values.tolist() == [["passes up to", "pass"]]
    assert table["found"][0] == pytest.approx(table["nadir_hz"][0], abs=0.07)
    assert table["beyond_cause"][0].startswith("limits")


def test_the_cautious_budget_is_found_only_where_the_verdict_needs_it(sweep):
    source = [{"kind": "diesel", "bus": "b0", "kva": kva} for kva in (3900, 2100)]
    given = {"source": source, "customers": 30, "total_kva": 4800, "vary": {"delay_ms": [0, 150]}}
    usual = sweep("diesel-island", **given)
    assert usual["cautious_budget_ms"].isna().all() and "g1.inertia_s" in usual.attrs["assumed"]
    assert usual["verdict"].tolist() == ["pass", "pass"]
    for asked in ({"require": ["data"]}, {"prepared_by": "A. Engineer"}):
        signed = sweep("diesel-island", **given, **asked)
        assert (signed["cautious_budget_ms"] < signed["budget_ms"]).all()
        assert signed["verdict"][1] == "inconclusive" and signed["cause"][1].startswith("data")


def test_a_broken_or_inconclusive_run_marks_its_cell_and_the_sweep_cannot_pass(sweep, table, sagging):
    wrong = table("id,bus,p_kw,q_kvar,utility\nc1,nowhere,1,0,1\n", "wrong.csv")
    broken = sweep(vary={"customers": [sagging["customers"], wrong]})
    assert (broken["verdict"].tolist(), broken.attrs["verdict"]) == (["pass", "incomplete"], "incomplete")
    assert broken["cause"][1].startswith('wrong.csv, row 2: bus "nowhere"')
    clash = sweep(vary={"v_min_pu": [0.5, 1.05], "v_max_pu": [1.02, 1.1]})
    assert clash["verdict"].tolist() == ["pass", "pass", "incomplete", "fail"]
    doubted = sweep(vary={"require": ["trip", "frequency"]})
    assert (doubted["verdict"].tolist(), doubted.attrs["verdict"]) == (
        ["pass", "inconclusive"],
        "inconclusive",
    )


def test_a_run_that_breaks_past_the_edge_is_not_taken_for_a_failure(sweep):
    table = sweep(find={"delay_ms": (0, 1000)}, timeout_s=0.5, max_misses=1)
    assert table["verdict"].tolist() == ["incomplete"]
    assert "at delay_ms = 500: no valid reply" in table["cause"][0]


def test_a_functions_memory_does_not_reach_the_next_run(sweep, table):
    policy = table(POLICY.format("if len(calls) > 12: raise RuntimeError"), "counting.py")
    assert set(sweep(vary={"seed": "1:14"}, algorithm=f"{policy}:decide")["verdict"]) == {"pass"}


def test_over_seeds_there_is_a_bound_unless_the_seed_changes_nothing(sweep):
    jittered, same = sweep(vary={"jitter_ms": [0, 20], "seed": "1:8"}, delay_ms=95).attrs["failure_rates"]
    assert jittered["settings"] == {"jitter_ms": 20}
    assert 0 < jittered["failures"] / 8 < jittered["upper_bound"] < 1
    assert (same["failures"], same["upper_bound"]) == (0, None)


def test_each_units_limit_agrees_with_its_own_budget(sweep):
    table = sweep("diesel-island", n_minus_1=True, find={"delay_ms": (0, 1000)}, customers=60, total_kva=4000)
    assert table[["lost", "loss_kva"]].values.tolist() == [["g1", 3900], ["g2", 2100]]
    assert (table["found"] + 10).tolist() == pytest.approx(table["budget_ms"].tolist(), rel=0.02)


def closed_loop(monkeypatch, own_ms):
    """Real runs whose round trips take these times in turn."""
    times_ms = iter(own_ms)

    def run(scenario, folder, inputs):
        taken_ms = next(times_ms) + scenario.delay_ms
        return RunFigures(verdict="pass" if taken_ms < 110 else "fail", round_trip_ms=taken_ms, cause="trip")

    monkeypatch.setattr(runner, "_run_in_full", run)


def test_a_real_run_overrules_a_pass_and_never_a_failure(sweep, monkeypatch):
    closed_loop(monkeypatch, [30, 0])
    table = sweep(vary={"delay_ms": [0, 90, 101, 109.5, 500]}, confirm=True)
    assert [each["settings"]["delay_ms"] for each in table.attrs["confirmed"]] == [90, 109.5]
    assert table["verdict"].tolist() == ["pass", "fail", "fail", "fail", "fail"]
    assert table["basis"].tolist() == ["simulated", "closed loop", "simulated", "simulated", "simulated"]


def test_a_value_that_fails_in_the_closed_loop_is_searched_for_again_and_at_last_withdrawn(
    sweep, monkeypatch
):
    monkeypatch.setattr(search, "PROBES", 3)
    monkeypatch.setattr(search, "_OF_VALUE", Decimal("0.1"))
    closed_loop(monkeypatch, [30, 5, 5])
    table = sweep(find={"delay_ms": (0, 200)}, confirm=True)
    assert 72 < table["found"][0] <= 80 and table["basis"][0] == "confirmed"
    closed_loop(monkeypatch, [30, 40, 50, 5])
    table = sweep(find={"delay_ms": (0, 200)}, confirm=True)
    assert (table["found"][0], table.attrs["verdict"]) == (None, "fail")


def test_an_outside_controller_gets_real_runs_and_no_stale_pass(sweep, tmp_path):
    with peers.scripted(lambda event: [peers.answer(event, [1, 0, 0, 0])]) as endpoint:
        given = {
            "vary": {"delay_ms": [0, 2100]},
            "controller": endpoint,
            "category": "III",
            "out": tmp_path / "real",
        }
        table = sweep(**given)
        assert table[["verdict", "basis"]].values.tolist() == [
            ["pass", "closed loop"],
            ["fail", "closed loop"],
        ]
        with pytest.raises(InputError, match="may since have changed"):
            sweep(**given)


def test_switches_move_only_when_the_sweep_is_told_to_move_them(sweep):
    with switchboard("--coils", 4, "--stuck-on", 3) as board:
        given = {
            "vary": {"category": ["III"]},
            "modbus": {"devices": [{"address": board.address}], "read_back_ms": 20},
        }
        with pytest.raises(InputError, match="--hardware"):
            sweep(**given)
        table = sweep(**given, hardware=True)
    assert table[["verdict", "basis"]].values.tolist() == [["fail", "closed loop"]]
    assert "c3 stuck on" in table["cause"][0]


def test_a_search_over_the_controllers_own_work_is_made_in_the_closed_loop(sweep):
    table = sweep("islanding", find={"customers": (10, 11)}, deadline_ms=5000, category="III")
    assert table[["search", "basis"]].values.tolist() == [["passes throughout", "closed loop"]]
    assert table.attrs["round_trips"] == []


def test_a_pace_that_the_plant_cannot_keep_fails(sweep):
    table = sweep("islanding", vary={"rate_hz": [1e6]}, iterations=300, customers=10, deadline_ms=1)
    assert (table["basis"][0], "deadline" in table["failed"][0]) == ("closed loop", True)


def test_resuming_keeps_the_sample_and_refuses_any_other_sweep(sweep, sample_ms, sagging, table, tmp_path):
    out, vary = tmp_path / "kept", {"delay_ms": [0, 50, 105]}
    first = sweep(vary=vary, out=out)
    lines = (out / "tasks.jsonl").read_bytes().splitlines(keepends=True)
    (out / "tasks.jsonl").write_bytes(b"".join(lines[:-1]) + lines[-1][:40])
    sample_ms[:] = [1.0]
    again = sweep(vary=vary, out=out)
    assert again.attrs["resumed_cells"] == 2
    pd.testing.assert_frame_equal(again, first)
    pd.testing.assert_frame_equal(sweep(vary=vary, round_trips=out), first)
    assert json.loads((out / "sweep.json").read_text())["vary"] == vary

    for other, line in (({"vary": {"seed": 1}}, "other --vary"), ({"breaker_ms": 9}, "another breaker_ms")):
        with pytest.raises(InputError, match=line):
            sweep(**{"vary": vary, "out": out, **other})
    with pytest.raises(InputError, match="was timed with another"):
        sweep(vary=vary, round_trips=out, algorithm="gda")
    table("time_s,capacity_kva\n0,400\n", "capacity.csv")
    with pytest.raises(InputError, match="another capacity_profile"):
        sweep(vary=vary, out=out)


def test_the_worst_case_is_a_scenario_that_stands_alone(sweep, sagging, tmp_path):
    sweep(vary={"delay_ms": [0, 300, 200]}, out=tmp_path / "with space")
    worst = load_scenario(tmp_path / "with space" / "worst")
    assert (worst.delay_ms, worst.assume_latency_ms) == (300, None)
    assert worst.feeder.startswith(str(tmp_path / "with space" / "worst"))
