"""What a report says, on records whose figures are known."""

import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hil_rig.record.reader import Record
from hil_rig.record.schema import CHECKS, Check
from hil_rig.report import tally
from hil_rig.report.charts import thinned
from tests.report.reading import drawn, rows, text
from tests.report.records import failing, make, people, reported, sag, soak

NAN = math.nan


@pytest.fixture
def report(tmp_path):
    return lambda *arguments, **more: reported(make(tmp_path / "run", *arguments, **more))


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.lists(st.floats(), min_size=1, max_size=60), st.integers(1, 5))
def test_thinning_keeps_the_extremes_and_a_gap(values, stretches):
    kept = np.array(values)[thinned(np.array(values), stretches)].tolist()
    finite = [value for value in values if math.isfinite(value)]
    assert len(kept) <= 3 * stretches + 2
    assert not finite or {min(finite), max(finite)} <= set(kept)
    assert all(map(math.isfinite, kept)) == all(map(math.isfinite, values))


def test_a_long_run_is_thinned_and_hides_no_worst_case(report):
    unusual = {
        7_001: failing("deadline", round_trip_ms=99.0),
        7_002: failing("deadline", round_trip_ms=1.5, answered=0),
        8_192: failing("voltage", v_min_pu=0.5),
        8_193: failing("voltage", v_max_pu=1.3),
        # Neither the capacity nor the source's power is extreme, but their difference is.
        12_345: failing("capacity", capacity_kva=99.0, source_kw=80.0, source_kvar=60.0),
        20_002: failing("rating", loading_pct=180.0),
        25_003: failing("trip", budget_ms=1.2, round_trip_ms=1.6, trip_element="UV2") | sag(0.4, 170.0),
        25_004: {"budget_ms": math.inf},
    }
    page = report(soak(30_000, 2, unusual))
    latency = drawn(page, "Each iteration against the deadline")
    assert len(latency["iteration"]) < 2_100
    assert (7_001, 99.0) in latency["iteration"]
    assert latency["missed"] == [(7_001, 99.0), (7_002, 1.5)]
    assert drawn(page, "Tail of the latency")["Round trip (ms)"][-1] == (99.0, pytest.approx(100 / 30_000))
    assert sum(count for _, count in drawn(page, "Distribution")["iterations"]) == 30_000
    voltages = drawn(page, "Settled voltage over time")
    assert (8_191, 0.5) in voltages["lowest"]
    assert (8_192, 1.3) in voltages["highest"]
    assert (12_344, -1.0) in drawn(page, "Capacity to spare")["capacity to spare"]
    assert (20_001, 180.0) in drawn(page, "Worst branch loading")["worst branch loading"]
    budgets = drawn(page, "Each round trip against its budget")
    assert (25_003, 1.2) in budgets["budget"]
    assert budgets["tripped"] == budgets["over budget"] == [(25_003, 1.6)]
    assert [row["Iteration"] for row in rows(page, "Worst events")] == ["25,003"]


def test_many_failures_are_listed_by_the_first_and_the_worst_of_each_check(report):
    run = [failing("voltage", "low", v_min_pu=0.87) for _ in range(100)]
    run[59] = failing("voltage", "high", v_max_pu=1.2)
    run[70:90] = [failing("capacity", "over", capacity_kva=49.0)] * 20
    run[84] = failing("capacity", "far over", capacity_kva=10.0)
    listed = [(row["Iteration"], row["Cause"]) for row in rows(report(run), "Causes")]
    assert listed == [
        ("1 to 5", "voltage: low"), ("60", "voltage: high"),
        ("71 to 75", "capacity: over"), ("85", "capacity: far over"),
    ]  # fmt: skip


def test_the_steps_add_up_to_the_loop(report):
    slow = {"round_trip_ms": 9.0, "late_ms": 4.0, "encode_ms": 0.3, "decide_ms": 1.0, "switch_ms": 2.0}
    steps = rows(report([{}, slow]), "Where the time went (ms)")
    assert {row[""]: (row["mean"], row["slowest"]) for row in steps} == {
        "late start": ("2.000", "4.000"), "encode": ("0.200", "0.300"), "wire": ("2.200", "3.700"),
        "decide": ("0.600", "1.000"), "switch": ("1.000", "2.000"), "solve": ("0.500", "0.500"),
    }  # fmt: skip


def test_the_trip_curve_is_that_of_the_runs_own_settings(report):
    from hil_rig.scenario.settings import TripSetting

    page = report([sag(0.6, 80.0, high_pu=1.15)], category="I", trip={"UV2": TripSetting(clearing_s=0.5)})
    chart = drawn(page, "Worst events against IEEE 1547-2018 Category I, with own UV2")
    assert chart["shall trip"][:4] == [(0.5, 0.0), (0.5, 0.45), (2.0, 0.45), (2.0, 0.7)]
    assert {(0.16, 1.2), (2.0, 1.2), (2.0, 1.1)} <= set(chart["shall trip"])
    assert {0.6, 1.15} <= {v_pu for _, v_pu in chart["iteration 1"]}


def test_a_trip_after_a_lost_reply_shows_no_margin(report):
    lost = failing("trip", answered=0, budget_ms=110.0, trip_element="UV2") | sag(0.4, 9_000.0)
    page = report([lost])
    assert "Ride-through margin none" in text(page)
    assert "Deadline margin none" in text(page)
    assert rows(page, "Worst events")[0]["Round trip (ms)"] == "no reply"


def test_customers_with_several_bids_and_critical_loads(report):
    customers = people(
        4,
        ids=["icu", "shop", "laundry", "farm"],
        customer=["Hospital", "Shop", "Hospital", "Farm"],
        critical=np.array([True, False, False, False]),
    )
    states = {0: "1111", 10: "1101", 30: "0001", 60: "1111", 100: "1101", 150: "1101"}
    page = report(
        [{"time_s": at, "served": [on == "1" for on in state]} for at, state in states.items()], customers
    )
    shown = "Customer", "Bids curtailed", "Critical", "Curtailed (s)", "Wholly off (s)", "Iterations", "Times"
    assert [[row[name] for name in shown] for row in rows(page, "Customers curtailed")] == [
        ["Hospital", "2 of 2: icu, laundry", "in part", "100.0", "30.0", "4", "2"],
        ["Shop", "1 of 1: shop", "no", "30.0", "30.0", "1", "1"],
    ]
    (critical,) = rows(page, "Critical loads that were curtailed")
    assert (critical["Load"], critical["Share of the run"]) == ("icu", "20.0%")
    assert "Never curtailed 1 of 3 customers" in text(page)


def test_a_fraction_counts_as_curtailed_but_not_as_off(report):
    page = report([{"served": shares} for shares in ([1.0, 0.5], [1.0, 0.0], [1.0, 0.25], [1.0, 1.0])])
    (row,) = rows(page, "Customers curtailed")
    assert (row["Customer"], row["Curtailed (s)"], row["Wholly off (s)"], row["Times"]) == (
        "c1",
        "3.000",
        "1.000",
        "1",
    )


def test_the_tally_equals_a_plain_count_across_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(tally, "_CHUNK_CELLS", 50)
    random = np.random.default_rng(3)
    served = np.repeat(random.random((60, 11)) < 0.6, random.integers(1, 4, 60), axis=0)
    times_s = random.random(len(served)).cumsum().tolist()
    run = [{"served": on, "time_s": at} for on, at in zip(served, times_s, strict=True)]
    with Record(make(tmp_path / "run", run, people(11))) as record:
        spells = tally.Tally(record).curtailed
    for customer, on in enumerate(served.T.tolist()):
        off = [step for step in range(len(on)) if not on[step]]
        assert spells.iterations[customer] == len(off)
        assert spells.times[customer] == sum(step - 1 not in off for step in off)
        off_s = sum(times_s[step + 1] - times_s[step] for step in off if step + 1 < len(on))
        assert spells.time_s[customer] == pytest.approx(off_s)


@pytest.mark.parametrize(
    ("controller", "bound", "words"),
    [("gra", 1.25, "less the reserve"), ("gra-pf", 1.75, "full capacity"), ("theirs", 1.75, "full capacity")],
)
def test_the_bound_is_for_the_capacity_that_the_controller_had(report, controller, bound, words):
    decided = {"capacity_kva": 17.5, "reserve_kva": 5.0, "served": [True, False], "served_kw": 10.0}
    held = {"capacity_kva": 1.0, "answered": 0}
    page = report([decided, held], header={"controller": controller})
    assert drawn(page, "Utility over time")["upper bound"] == [(0.0, pytest.approx(bound))]
    assert words in text(page)


@pytest.mark.parametrize("status", ["running", "interrupted", "complete"])
def test_no_iteration_is_no_pass(report, status):
    words = text(report([], status=status))
    assert "INCOMPLETE" in words
    assert "pass" not in words.lower()


def test_a_killed_run_is_incomplete_and_still_names_its_failures(report):
    words = text(
        report([{}, failing("rating", "too hot")], status="running", header={"planned_iterations": 9})
    )
    assert "INCOMPLETE No verdict: the run was killed" in words
    assert "2 of 9 iterations, of which 1 failed. Rating, first in iteration 2: too hot." in words


def test_no_customers(report):
    assert "The run has no customers." in text(report([{}, {}], people(0)))


UNSOLVED = failing("solve", checked=int(Check.deadline | Check.solve), ansi_range="") | dict.fromkeys(
    ("source_kw", "source_kvar", "v_min_pu", "v_max_pu", "loading_pct", "sag_pu", "sag_ms", "budget_ms"), NAN
)
BLIND = UNSOLVED | {"failed": 0, "cause": "", "checked": CHECKS["deadline"], "solve_ms": NAN, "loop_ms": NAN}


@pytest.mark.parametrize(
    ("run", "words"),
    [
        ([UNSOLVED], "Untested: capacity, data, frequency, limits, rating, service, trip and voltage."),
        ([UNSOLVED, {}, UNSOLVED], "2 of 3 not checked"),
        ([BLIND | {"decide_ms": NAN}] * 3, "cannot vouch for trip and voltage"),
        (
            [failing("trip", budget_ms=-math.inf, trip_element="UV2") | sag(0.0, 500.0)] * 2,
            "it trips even with an instant controller",
        ),
        (
            [failing("trip", budget_ms=268.7, trip_element="UV2") | sag(0.4, 500.0)],
            "round trip under 268.7 ms",
        ),
        (
            [{"capacity_kva": 0.0, "source_kw": 0.0, "source_kvar": 0.0, "utility": 0.0, "time_s": 5.0}] * 2,
            "PASS",
        ),
    ],
)
def test_missing_and_infinite_figures_are_put_in_words(report, run, words):
    shown = text(report(run))
    assert words in shown
    assert not {"nan", "inf", "-inf", "None", "nan%"} & set(shown.split())


def test_after_ctrl_c_nothing_slow_is_loaded_and_the_next_report_is_whole(tmp_path):
    run = make(tmp_path / "run", [{}, {"served": [True, False]}], status="interrupted")
    code = (
        "import sys, pathlib; from hil_rig.experiment.running import conclude; conclude(pathlib.Path(sys.argv[1]));"
        "print(*{'numba', 'pandas', 'plotly'} & set(sys.modules))"
    )
    result = subprocess.run([sys.executable, "-c", code, run], capture_output=True, text=True, timeout=240)
    assert (result.stdout.strip(), result.stderr) == ("", "")
    assert "the upper bound of the utility. “hil-rig report RUN”" in text(run / "report.html")
    whole = text(reported(run))
    assert "Mean upper bound" in whole
    assert "Left out" not in whole


def test_after_ctrl_c_a_long_run_gets_its_verdicts_and_no_charts(report):
    page = report([{}] * 10_001, status="interrupted")
    assert "Left out, to stop at once: the charts" in text(page)
    assert rows(page, "Percentiles (ms)")[0]["max"] == "1.000"


def test_a_what_if_claims_no_margin_to_a_deadline_that_it_never_tested(tmp_path):
    untested = {"untested": {"deadline": "the round trip was assumed"}}
    rows = [{"round_trip_ms": 200.0}]
    page = text(reported(make(tmp_path / "run", rows, header=untested, assume_latency_ms=200.0)))
    assert "passed every check" in page
    assert "before the deadline" not in page
    assert "Deadline margin \N{EN DASH} untested" in page
