"""Budgets, cascades and pick-up, and the ways in which a dynamic run must not pass."""

import io

import numpy as np
import pandas as pd
import pytest

from hil_rig.compliance import rules_for
from hil_rig.compliance.traces import judge_trace
from hil_rig.record.motion import motions
from hil_rig.record.reader import Record
from hil_rig.scenario.settings import Scenario
from hil_rig.tables.traces import read_trace
from tests import peers
from tests.dss_models.topology.test_islands import BARE, BATTERY, FORM, OPEN, SITE
from tests.sim.dynamic.units import close, diesel, inverter, trip
from tests.support import hil_rig


@pytest.mark.parametrize("name", ["diesel-island", "inverter-island", "hybrid-island"])
def test_a_bundled_island_passes_up_to_its_budget_and_no_further(what_if, name):
    budget_ms = what_if(name).summary["budget_ms"]
    assert what_if(name, delay_ms=budget_ms).verdict == "pass"
    late = what_if(name, delay_ms=1.01 * budget_ms)
    first = late.iterations.iloc[0]
    assert (late.verdict, first.trip_element, first.budget_ms) == ("fail", "UF2", budget_ms)


def test_a_second_loss_close_behind_tightens_the_budget(island):
    units = diesel("a", 1500), diesel("b", 750), diesel("c", 750)
    both, apart = ([trip(1, "b"), trip(time_s, "c")] for time_s in (1.05, 50))
    budget_ms = island(*units, event=both).summary["budget_ms"]
    assert budget_ms < 0.7 * island(*units, event=apart).summary["budget_ms"]
    assert [island(*units, event=both, delay_ms=share * budget_ms).verdict for share in (1, 1.02)] == [
        "pass",
        "fail",
    ]


def test_losses_that_are_harmless_alone_still_have_a_budget_together(island):
    # Without the first decision the units bear the first loss. The second then finds the whole load on.
    units = inverter("a", 1900), inverter("b", 150), inverter("c", 900)
    events = [trip(1, "c"), trip(30, "b")]
    budget_ms = island(*units, event=events).summary["budget_ms"]
    assert 29_000 < budget_ms < 60_000
    assert [
        island(*units, event=events, delay_ms=ms).summary["failed"]["trip"]
        for ms in (budget_ms, 1.01 * budget_ms)
    ] == [0, 1]


def test_a_trip_is_a_new_event_and_the_last_leaves_the_island_black(island):
    run = island(
        diesel("a", 1000), inverter("b", 700), diesel("c", 1500), event=[trip(1, "c")], delay_ms=3000
    )
    rows = run.iterations
    assert (list(rows.cascade), list(rows.capacity_kva)[::2]) == ([0, 1, 1], [1700, 0])
    assert list(rows.time_s[1:]) == pytest.approx(list(rows.trip_time_s[:2]))
    assert rows.served_count[2] == 0 and "the island is black" in rows.cause[2]
    assert rows.budget_ms[1:].isna().all()
    assert list(run.trace.iloc[-1, 1:]) == [0, 0, 0, 0]
    assert "went black" in run.summary["untested"]["rating"]


def test_losing_the_last_unit_never_passes(island):
    assert island(diesel("a", 3000), event=[trip(1, "a")], v_min_pu=0).verdict == "fail"


def test_a_frequency_that_settles_low_fails_and_trips_after_the_run_would_have_ended(island):
    run = island(diesel("a", 3000), start_on=False, iterations=1, duration_s=10)
    # 5% of droop on 2,000 kW of 3,000 kVA is 57.9 Hz, under UF1 for its 300 s.
    assert run.iterations.f_min_hz[0] == pytest.approx(57.9, abs=0.05)
    assert (run.summary["failed"]["frequency"], run.iterations.trip_element[0]) == (1, "UF1")
    assert 300 < run.iterations.trip_time_s[0] < 310
    assert any("isochronous" in warning for warning in run.summary["warnings"])


def test_a_unit_past_its_own_rating_fails_though_the_sum_fits(island, table):
    customers = table("id,bus,p_kw,q_kvar,utility\na,b1,1000,1000,1\n", "lagging.csv")
    # The diesel holds the voltage stiffly, and so takes all the kvar that the lost unit gave.
    units = diesel("a", 600), inverter("b", 2000, kw=600, voltage_droop=0.5), inverter("c", 1000)
    run = island(*units, event=[trip(1, "c")], customers=customers)
    assert run.summary["capacity_margin_kva"] > 1000
    assert "a gives" in run.summary["first_failure"]["capacity"]
    assert run.summary["unit"] == "a" and run.summary["unit_loading_pct"] > 100
    assert "a was past its own rating" in (run.folder / "report.html").read_text(encoding="utf-8")


def test_the_capacity_margin_is_that_of_the_tightest_unit(island):
    # The engines have 2,080 kW for 2,000 kW of load, while 600 kVA of the alternators are free.
    run = island(diesel("a", 2600), diesel("b", 100), event=[trip(1, "b")], headroom=0)
    assert (run.verdict, run.summary["unit"]) == ("pass", "a")
    assert run.summary["unit_loading_pct"] == pytest.approx(100 * 2000 / 2080, abs=0.3)
    assert "a at 96." in (run.folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("droop", "failures"), [(0.01, 0), (0.05, 1)])
def test_a_priority_is_passed_over_only_if_each_unit_would_carry_it(island, table, droop, failures):
    """The inverter starts on 270 kW of 400. Of the 490 more with `pump`, it takes 234 at 1% droop, and 76 at 5%."""
    rows = "keep,b1,1700,0,9,1\npump,b1,550,0,9,1\nlamp,b1,50,0,1,2\n"
    customers = table("id,bus,p_kw,q_kvar,utility,priority\n" + rows, "tiers.csv")
    units = [diesel("a", 2200, kw=2200), inverter("b", 400, droop=droop), diesel("c", 800)]
    with peers.scripted(lambda event: [peers.answer(event, [1, 0, 1])], network_aware=True) as endpoint:
        run = island(*units, event=[trip(1, "c")], customers=customers, controller=endpoint)
    assert run.summary["failed"]["service"] == failures


def test_load_that_fits_the_kva_but_not_the_engine_is_shed(island):
    run = island(diesel("a", 2200), diesel("b", 1000), event=[trip(1, "b")])
    assert (run.iterations.capacity_kw[0], run.iterations.served_kw[0], run.verdict) == (1760, 1600, "pass")


def test_units_that_swing_ever_wider_once_alone_never_pass(island):
    # Beside the grid it is stable, and its loss is so small that nothing would trip for a long while.
    hunting = diesel("a", 3000, droop=0.01, engine_s=1, actuator_s=0.5, start_kw=2000)
    run = island(hunting, event=[trip(1, "grid")])
    assert run.verdict in ("fail", "inconclusive")


def test_a_step_that_diverges_fails(island, monkeypatch):
    from hil_rig.models import heun

    stride = heun.stride

    def poisoned(units, states, *others):
        result = stride(units, states, *others)
        states[0, 4] = states[0, 4] if units["on"].all() else np.nan
        return result

    monkeypatch.setattr(heun, "stride", poisoned)
    run = island(diesel("a", 2000), diesel("b", 1000), event=[trip(1, "b")])
    assert (run.verdict, run.summary["failed"]["solve"], run.summary["budget_ms"]) == ("fail", 1, None)


def test_load_returns_in_stages_that_the_units_can_take(what_if, table):
    profile = table("time_s,capacity_kva\n0,400\n30,4000\n", "profile.csv")
    given = {"source_kind": "diesel", "capacity_profile": profile, "customers": 1200}
    at_once, staged = (what_if("demo", pickup_s=pickup_s, **given) for pickup_s in (0, 2))
    assert list(at_once.summary["trip_elements"]) == ["UF2"]
    assert (staged.verdict, staged.iterations.nadir_hz[1] > 58.8) == ("pass", True)
    with Record(staged.folder) as record:
        assert any("in stages" in note for note in record.header.notes)
        motion = list(motions(record))[-1]
    steps_kw = np.diff(motion.kw[:, 0])[np.diff(motion.time_s) == 0]
    assert motion.time_s[1:][np.diff(motion.time_s) == 0][steps_kw > 50] == pytest.approx(
        [30.05, 32.05, 34.05, 36.05]
    )
    assert 780 < steps_kw.max() < 1.02 * 3200 / 4


def test_a_large_unit_that_returns_does_not_race_the_island(island):
    run = island(
        diesel("a", 700),
        diesel("b", 2200),
        event=[trip(1, "b"), close(30, "b")],
        customers=700,
        total_kva=2200,
        breaker_ms=0,
    )
    assert run.iterations.peak_hz[1] < 60.6
    assert (run.iterations.served_count[1], run.iterations.f_min_hz[1]) == (700, pytest.approx(60, abs=0.002))


def test_a_unit_whose_first_event_closes_it_starts_off_line(island):
    run = island(inverter("a", 2500), inverter("b", 2500), event=[close(1, "b")])
    with Record(run.folder) as record:
        before, after = motions(record)
    assert before.kw[0] == pytest.approx([2000, 0], abs=0.1)
    assert after.kw[-1] == pytest.approx([1000, 1000], abs=1)


@pytest.mark.parametrize("kind", [None, "diesel"])
def test_a_what_if_repeats_exactly_and_waits_for_nothing(what_if, kind):
    given = {
        "assume_latency_ms": 20,
        "delay_ms": 3_600_000,
        "jitter_ms": 10,
        "source_kind": kind,
        "deadline_ms": 1,
    }
    first, second = (what_if("islanding", **given) for _ in range(2))
    assert first.iterations.round_trip_ms[0] == pytest.approx(3_600_020, abs=10)
    same = ["round_trip_ms", "sag_pu", "nadir_hz", "trip_time_s", "budget_ms"]
    pd.testing.assert_frame_equal(first.iterations[same], second.iterations[same], check_exact=True)
    assert first.summary["failed"]["trip"] and not first.summary["failed"]["deadline"]
    assert "deadline" in first.summary["untested"]


def test_a_measured_run_exports_a_trace_in_which_check_voltage_finds_the_same_trip(tmp_path):
    done = hil_rig("run", "diesel-island", "--delay-ms", 1200, "--out", tmp_path / "run")
    assert done.returncode == 1 and "UF2 at g1" in done.stdout and "no valid reply" not in done.stdout, done
    text = hil_rig("export", tmp_path / "run", "--table", "trace").stdout
    assert list(pd.read_csv(io.StringIO(text))) == ["time_s", "frequency_hz", "v_pu_g1", "v_pu_g2"]
    (tmp_path / "trace.csv").write_text(text)
    with Record(tmp_path / "run") as record:
        trip_time_s = record.one("SELECT trip_time_s FROM iterations")[0]
    judged = judge_trace(read_trace(tmp_path / "trace.csv"), rules_for("II"))
    assert judged.trip_time_s == pytest.approx(trip_time_s, abs=0.011)


@pytest.mark.parametrize(("time_s", "verdict"), [(1, "inconclusive"), (30, "fail")])
def test_a_loss_before_the_load_is_picked_up_cannot_pass_for_the_loss_of_a_loaded_unit(
    island, time_s, verdict
):
    # At 1 s only the first 1,000 kW are on, which either set carries. Later 2,000 kW fall on 1,280.
    units = [diesel(name, 1600, isochronous=True, inertia_s=2) for name in "ab"]
    run = island(
        *units, event=[trip(time_s, "a")], start_on=False, delay_ms=800, pickup_s=4, deadline_ms=5000
    )
    assert run.verdict == verdict
    assert ("still being picked up" in run.summary["inconclusive"].get("trip", "")) == (time_s == 1)


def test_a_typical_unit_drains_its_battery_by_what_it_gives_after_the_capacity_has_risen(what_if, table):
    # By hand: ten minutes of the shop take 151 kWh, and 135 can be drawn. The first rating would give 17.
    master = table(f"{BARE}{SITE}{BATTERY}~ kwhrated=300 %stored=70\n{OPEN}{FORM}", "master.dss")
    profile = table("time_s,capacity_kva\n0,100\n1,1500\n601,1400\n", "capacity.csv")
    run = what_if(Scenario(), feeder=str(master), capacity_profile=str(profile), source_kind="inverter")
    assert "holds 135.0 kWh" in run.summary["inconclusive"]["capacity"]
