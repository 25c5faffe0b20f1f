"""Controllers that watch: scans, recorded orders, and what is made of them."""

import itertools
import math
import textwrap

import pytest
from pytest import approx

import hil_rig
from hil_rig import InputError, RunError
from hil_rig.drivers.orders import Recording, recording_of
from hil_rig.experiment.launcher import RunOptions, launch
from hil_rig.experiment.running import conclude
from hil_rig.experiment.watching import run_orders
from hil_rig.record.reader import Record
from hil_rig.record.schema import Order
from hil_rig.record.summary import summarise
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.settings import Scenario
from tests import campus
from tests.support import ROOT
from tests.support import hil_rig as command

# Of the campus's 750 kW, one set carries all but the kitchen's 200. The wards take 300, and the plant room 150.
LOSS = {"time_s": 1, "trip": "g2"}
NO_BUDGET = RunOptions(budgets=False)
SHED = """
def control(points):
    if not points["unit.g2.online"]:
        return {"breaker.CB3.command": 0}
"""


@pytest.fixture
def site(table):
    def site(code=None, **given):
        if code:
            given["scan"] = table(textwrap.dedent(code), "plc.py") + ":control"
        usual = {
            "feeder": table(campus.MODEL.format(""), "campus.dss"), "customers": table(campus.LOADS),
            "source": campus.SETS, "event": [LOSS], "start_on": True, "scan_ms": 100,
        }  # fmt: skip
        return load_scenario(Scenario(), **usual | given)

    return site


@pytest.fixture
def judged(tmp_path):
    """The summary and the record of a scan, or of these orders: each a time in seconds, a point and a value."""
    numbers, records = itertools.count(), []

    def judged(scenario, orders=None, options=NO_BUDGET):
        out = tmp_path / f"watched{next(numbers)}"
        if orders is None:
            folder, ending = launch(scenario, out, options=options)
        else:
            if not isinstance(orders, Recording):
                orders = Recording(
                    [Order(round(s * 1e9), f"{name}.command", value) for s, name, value in orders]
                )
            folder, ending = run_orders(scenario, out, orders, options)
        assert ending is None or isinstance(ending, RunError)
        records.append(record := Record(folder))
        return summarise(record), record

    yield judged
    for record in records:
        record.close()


def test_a_scan_has_its_chain_of_times_and_its_orders_repeat_it(site, judged):
    scenario = site(SHED, detect_ms=5, delay_ms=10, breaker_ms=30)
    summary, record = judged(scenario)
    assert (summary.verdict, summary.controller, summary.excess_shed_kw) == ("pass", "plc:control", 0)
    assert record.orders() == [Order(1_100_000_000, "breaker.CB3.command", 0)]
    row = record.row(2)
    assert (row.read_ms, row.reaction_ms, row.last_order_ms, row.contacts_ms) == approx((100, 110, 110, 145))
    assert summary.reaction_ms["max"] == approx(110) and "deadline" in summary.untested
    assert judged(scenario)[1].row(2).motion == row.motion
    again, replayed = judged(scenario, recording_of(record))
    assert (again.verdict, replayed.row(2).read_ms) == ("pass", approx(100))
    assert again.frequency_hz["min"] == approx(summary.frequency_hz["min"], abs=1e-3)


def test_the_nadir_is_that_of_a_controller_that_is_asked_and_takes_as_long(site, judged):
    asked, _ = judged(site(assume_latency_ms=100), options=RunOptions(in_process=True, budgets=False))
    watched, _ = judged(site(), [(1.1, "breaker.CB3", 0)])
    assert watched.frequency_hz["min"] == approx(asked.frequency_hz["min"], abs=1e-3)


def test_the_budget_is_the_longest_reaction_that_passes_and_each_rerun_has_a_fresh_controller(site, judged):
    once = """
    done = False
    def control(points):
        global done
        if not (done or points["unit.g2.online"]):
            done = True
            return {"breaker.CB3.command": 0}
    """
    given = {"limits": {"min_hz": 57.5}, "scan_ms": 250, "event": [LOSS | {"time_s": 0.95}]}
    summary, _ = judged(site(once, **given), options=RunOptions(cautious=False))
    assert summary.verdict == "pass" and 50 < summary.budget_ms < 1000 and not summary.budget_is_lower_bound
    assert summary.margin_ms == approx(summary.budget_ms - 50)
    assert summary.clearing_budget_ms == approx(summary.budget_ms + 50)
    assert judged(site(once, **given, delay_ms=summary.margin_ms))[0].verdict == "pass"
    assert judged(site(once, **given, delay_ms=summary.margin_ms + 2))[0].failed["limits"]
    # Orders that came too late have the same budget, found by giving them sooner.
    late, _ = judged(site(**given), [(2.95, "breaker.CB3", 0)], RunOptions(cautious=False))
    assert (late.verdict, late.budget_ms) == ("fail", approx(summary.budget_ms, abs=1))


def test_recorded_orders_say_nothing_beyond_the_delay_at_which_relays_would_act(site, judged):
    relays = [{"below_hz": 57.5, "breakers": ["CB2"]}]
    summary, _ = judged(site(ufls=relays), [(1.02, "breaker.CB3", 0)], RunOptions(cautious=False))
    assert summary.budget_is_lower_bound and 20 < summary.budget_ms < 2000


def test_assumed_figures_are_tried_at_their_cautious_ends(site, judged):
    summary, _ = judged(site(limits={"min_hz": 57.5}), [(1.06, "breaker.CB3", 0)], RunOptions())
    assert summary.verdict == "pass" and summary.cautious_budget_ms < 60 < summary.budget_ms
    assert "cautious" in summary.untested["data"]


@pytest.mark.parametrize(
    ("orders", "given", "check", "cause"),
    [
        ([], {}, "trip", "UF"),
        ([], {"ufls": [{"below_hz": 59, "breakers": ["CB3"]}]}, "service", "no reaction"),
        ([(0.5, "breaker.CB3", 0)], {}, "service", "with no cause"),
        ([(1.02, "breaker.CB1", 0)], {}, "service", "critical customers are off: CB4"),
        ([(1.02, "breaker.CB3", 0), (1.02, "breaker.CB4", 0), (5, "breaker.CB4", 1)], {}, "service", "closed again"),
        ([(1.02, "breaker.CB2", 0)], {}, "service", '"CB2" (priority 2) is off and would fit'),
        ([(1.02, "unit.g1", 0)], {}, "voltage", "black"),
        ([(1, "unit.g2", 0), (1.06, "breaker.CB3", 0)], {"event": []}, "service", "holds g2 open"),
        ([(1.05, "breaker.CB3", 0)], {"deadline_ms": 40}, "deadline", "50.0 ms of 40"),
        ([(1.02, "breaker.CB3", 0), (30, "breaker.CB3", 1)], {}, "trip", "UF"),
        (
            [(1.02, "breaker.CB3", 0), (5, "breaker.CB3", 1), (5.02, "breaker.CB3", 0)],
            {"service": {"max_switchings": 2}}, "service", "max_switchings",
        ),
    ],
)  # fmt: skip
def test_what_cannot_pass(site, judged, orders, given, check, cause):
    summary, _ = judged(site(**given), orders)
    assert summary.verdict == "fail" and cause in summary.first_failure[check]


def test_a_loss_that_the_controller_heads_off_is_not_tested(site, judged):
    big = [unit | {"kva": 1200} for unit in campus.SETS]
    summary, _ = judged(site(source=big), [(0.2, "unit.g2", 0)])
    assert "had opened g2" in summary.inconclusive["trip"] and summary.uncaused_orders == 1


def test_an_overload_that_lasted_counts_though_it_was_mended(site, judged):
    scenario = site(source=[], event=[], capacity_kva=700, iterations=1)
    assert judged(scenario, [(5, "breaker.CB3", 0)])[0].verdict == "pass"
    assert "of 700.00 available" in judged(scenario, [(60, "breaker.CB3", 0)])[0].first_failure["capacity"]


def test_the_report_shows_the_chain_an_order_with_no_cause_and_what_was_shed_in_excess(site, judged, table):
    scenario = site(customers=table(campus.LOADS.replace("100,1,2,no", "100,1,3,no"), "alike.csv"))
    summary, record = judged(scenario, [(1.02, "breaker.CB3", 0), (40, "breaker.CB2", 0)])
    assert (summary.uncaused_orders, summary.excess_shed_kw) == (1, approx(300))
    assert summary.reaction_ms["max"] == record.row(2).last_order_ms == approx(20)
    page = conclude(record.folder).report.read_text("utf-8")
    assert "The chain for each event" in page and "Orders with no cause" in page and "300.0 kW more" in page
    exported = command("export", record.folder, "--table", "orders").stdout.splitlines()
    assert exported[1:] == ["1.02,breaker.CB3.command,0.0,2,1", "40.0,breaker.CB2.command,0.0,2,0"]


@pytest.mark.parametrize(("scan", "reaction_ms"), [("gra", 200), ("gra-armed", 100)])
def test_gra_sheds_by_priority_and_restores_when_the_unit_returns(site, judged, scan, reaction_ms):
    summary, record = judged(site(scan=scan, event=[LOSS, {"time_s": 6, "close": "g2"}]))
    assert (summary.verdict, summary.reaction_ms["max"]) == ("pass", approx(reaction_ms))
    assert [order[1:] for order in record.orders()] == [
        ("breaker.CB3.command", 0),
        ("breaker.CB3.command", 1),
    ]


def test_gra_picks_load_up_in_stages_and_a_loss_meanwhile_is_not_the_whole_one(site, judged):
    summary, record = judged(site(scan="gra", start_on=False, event=[LOSS | {"time_s": 2}]))
    assert "picked up" in summary.inconclusive["trip"]
    assert len({order.time_ns for order in record.orders() if order.value}) > 1


def test_gra_meets_a_step_of_capacity_on_the_quasi_static_plant(site, judged, table):
    profile = table("time_s,capacity_kva\n0,900\n2,620\n", "profile.csv")
    summary, record = judged(site(scan="gra-armed", source=[], event=[], capacity_profile=profile))
    assert (summary.verdict, record.row(2).served_kw) == ("pass", approx(550))


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("1 / 0", "it raised ZeroDivisionError: division by zero (plc.py, line 3)"),
        ("raise SystemExit(0)", "it raised SystemExit"),
        ('points["unit.g2.onlin"]', "which is no point; did you mean unit.g2.online?"),
        ('return {"breaker.CB9.command": 0}', '"breaker.CB9.command" is no point that can be written'),
        ('return {"breaker.CB3.command": 2}', "1 to close or 0 to open"),
        ("return [0]", "a mapping of commands, or None"),
        ("while True: pass", "did not return within 0.5 s"),
    ],
)
def test_a_controller_that_breaks_down_is_one_line_and_a_broken_run(site, judged, body, cause):
    code = f"def control(points):\n    if points.time_s > 0.15:\n        {body}\n"
    summary, _ = judged(site(code, **{"time_limit_s": 0.5} if "while" in body else {}))
    assert (summary.verdict, summary.status) == ("incomplete", "broken")
    assert summary.cause.startswith('scan "plc:control", at 0.2 s: ') and cause in summary.cause


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"scan": "gua"}, "is not gra, gra-armed"),
        ({"scan": "absent.py:control"}, "no such file"),
        ({"scan": "gra", "pre_arm": True}, "for a controller that is asked"),
        ({"scan": "gra", "plant": "dpsim"}, "only on our own simulator"),
    ],
)
def test_what_cannot_be_scanned_is_refused(site, given, cause):
    with pytest.raises(InputError, match=cause):
        site(**given)


def test_an_object_is_copied_and_left_as_it_was_and_the_folder_runs_by_itself(site, tmp_path):
    class Counter:
        scans = 0

        def __call__(self, points):
            self.scans += 1
            return {"breaker.CB3.command": 0} if self.scans == 3 else None

    given = Counter()
    scenario = site(source=[], event=[], capacity_kva=620, iterations=1, scan_ms=1000, category="III")
    run = hil_rig.run(scenario, scan=given, out=tmp_path / "first")
    assert (given.scans, run.summary["reaction_ms"]["max"]) == (0, 2000)
    folder, _ = launch(load_scenario(tmp_path / "first"), tmp_path / "again", options=NO_BUDGET)
    with Record(folder) as record:
        assert record.row(1).reaction_ms == 2000 and not math.isnan(record.row(1).source_kw)


def test_a_sweep_finds_the_delay_that_the_budget_gives(site, tmp_path, table):
    profile = table("time_s,capacity_kva\n0,900\n0.95,290\n", "profile.csv")
    scenario = site(scan="gra-armed", source=[], event=[], capacity_profile=profile, scan_ms=1000)
    found = hil_rig.sweep(scenario, find={"delay_ms": (0, 200)}, workers=1, out=tmp_path / "sweep")
    # Under 0.45 pu UV2 clears in 160 ms, of which the wait for the scan takes 50 and the breakers 50.
    assert found["found"][0] == approx(60, abs=1)


def test_the_example_passes(judged):
    scenario = load_scenario("diesel-island", scan=f"{ROOT}/docs/examples/scan.py:shed", scan_ms=50)
    assert judged(scenario)[0].verdict == "pass"
