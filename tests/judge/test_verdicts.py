"""Whole runs: a real controller process, real sockets and OpenDSS."""

import json
import math
import re

import numpy as np
import opendssdirect
import pytest

import hil_rig
from dss_models import master_path
from tests.curtailment.reference import plain_gra
from tests.peers import answer, scripted
from tests.support import shared

HEADER = "id,bus,p_kw,q_kvar,utility\n"


def failing(result):
    return {check for check, count in result.summary["failed"].items() if count}


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    return hil_rig.run(out=tmp_path_factory.mktemp("demo"), deadline_ms=5000)


def test_the_demo_passes_every_check(demo):
    assert (demo.verdict, demo.summary["iterations"], demo.summary["customers"]) == ("pass", 200, 1500)
    assert [check for check, count in demo.summary["failed"].items() if count != 0] == [
        "frequency",
        "limits",
        "data",
    ]
    assert (list(demo.summary["untested"]), demo.summary["inconclusive"]) == (
        ["data", "frequency", "limits"],
        {},
    )
    times = demo.iterations
    assert ((times.decide_ms < times.round_trip_ms) & (times.round_trip_ms < times.loop_ms)).all()


def test_the_recorded_decisions_are_the_papers(demo):
    for row in demo.iterations[:20].itertuples():
        bids = demo.decisions.query("iteration == @row.iteration")
        expected = plain_gra(
            list(bids.p_kw), list(bids.q_kvar), list(bids.utility), row.capacity_kva - row.reserve_kva
        )
        assert list(bids.served) == list(expected)
        assert row.utility == pytest.approx(bids.utility @ bids.served)


def test_the_auto_reserve_wastes_little(demo):
    rows = demo.iterations.query("served_count < 1500")
    assert (np.hypot(rows.source_kw, rows.source_kvar) > 0.99 * rows.capacity_kva).all()


def test_the_decisions_give_the_recorded_voltages_in_plain_opendss(demo):
    for row in demo.iterations.iloc[[0, 3, demo.iterations.capacity_kva.argmin()]].itertuples():
        dss = opendssdirect.NewContext()
        dss.Text.Command(f'redirect "{master_path("canadian-4bus")}"')
        dss.Text.Command("batchedit load..* enabled=no")
        for bid in demo.decisions.query("iteration == @row.iteration and served == 1").itertuples():
            dss.Text.Command(
                f"new load.{bid.id} bus1={bid.bus} kv=12.47 kw={bid.p_kw} kvar={bid.q_kvar} vminpu=0.85"
            )
        dss.Text.Command("solve")
        voltages = dss.Circuit.AllBusMagPu()
        assert (min(voltages), max(voltages)) == pytest.approx((row.v_min_pu, row.v_max_pu), abs=1e-4)
        assert -dss.Circuit.TotalPower()[0] == pytest.approx(row.source_kw, rel=1e-3)


def test_the_same_seed_gives_the_same_decisions_and_another_does_not(run):
    first, again, other = (run("feeder-cm", seed=seed, iterations=3).decisions for seed in (5, 5, 6))
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize(("name", "customers"), [("feeder-cr", 1500), ("feeder-cm", 1500), ("dynamic", 1000)])
def test_the_papers_scenarios_pass(run, name, customers):
    result = run(name)
    assert (result.verdict, result.summary["customers"]) == ("pass", customers)
    if name == "dynamic":
        assert 9000 < result.iterations.time_s.max() < 10_000
    else:
        assert result.iterations.bids_id.tolist() == list(range(1, 21))


@pytest.mark.parametrize(
    ("settings", "check", "cause"),
    [
        ({"deadline_ms": 0.001}, "deadline", "of 0.001 allowed"),
        ({"reserve_kva": 0}, "capacity", "of 4,000.00 available"),
        ({"v_min_pu": 0.999}, "voltage", "at bus b4 is below 0.999"),
        ({"v_max_pu": 0.999}, "voltage", "at bus b0 is above 0.999"),
        ({"capacity_kva": 12_000, "total_kva": 9000}, "rating", "line.b0-b1 carries 10"),
    ],
)
def test_each_check_fails_for_a_real_cause_and_alone(run, settings, check, cause):
    result = run(iterations=3, **settings)
    assert (result.verdict, failing(result)) == ("fail", {check})
    assert cause in result.summary["first_failure"][check]
    assert result.iterations[check][0] == "fail"


def test_an_impossible_load_fails_solve_and_has_no_voltages(run, table):
    result = run(
        customers=table(HEADER + "a,b4,9e6,-2e7,1\n"),
        capacity_kva=1e9,
        reserve_kva=0,
        knee_pu=0.01,
        iterations=2,
    )
    assert failing(result) == {"solve"}
    assert result.summary["failed"]["voltage"] is None
    assert result.iterations.v_min_pu.isna().all()
    assert set(result.iterations.voltage) == set(result.iterations.capacity) == {"not checked"}


@pytest.mark.parametrize(
    ("settings", "served"),
    [
        ({"customers": 0}, 0),
        ({"capacity_kva": 0}, 0),
        ({"capacity_kva": "100%"}, 1500),
        ({"capacity_kva": 1e9}, 1500),
    ],
)
def test_the_edges_are_valid(run, settings, served):
    result = run(iterations=2, **settings)
    assert (result.verdict, result.iterations.served_count.tolist()) == ("pass", [served] * 2)


def test_zero_and_leading_demands_are_valid_and_a_wide_spread_is_warned_of(run, table):
    result = run(
        customers=table(HEADER + "a,b1,0,0,1\nb,b2,10,-30,1\nc,B2,10,30,1\n"), capacity_kva=50, iterations=1
    )
    assert (result.verdict, result.decisions.served.tolist()) == ("pass", [1, 1, 1])
    assert any("guarantee does not apply" in warning for warning in result.summary["warnings"])


@pytest.mark.parametrize(
    ("served", "cause"),
    [([1] * 10, "infeasible"), ([0] * 9, "9 decisions for 10 bids"), ([math.nan] * 10, "nan")],
)
def test_a_wrong_reply_fails_the_iteration_and_is_not_applied(run, served, cause):
    with scripted(lambda event: [answer(event, served)]) as endpoint:
        result = run(controller=endpoint, customers=10, capacity_kva=5, iterations=2)
    assert failing(result) == {"deadline"}
    assert cause in result.iterations.cause[0]
    assert not result.decisions.served.any()


def test_the_utility_is_the_plants_own_sum_and_not_the_controllers_claim(run):
    with scripted(lambda event: [answer(event, [1, 0], utility=1e6)]) as endpoint:
        result = run(controller=endpoint, customers=2, iterations=1)
    assert result.iterations.utility[0] == result.customers.utility[0]


def test_fractions_travel_through_the_wire_the_plant_and_the_record(run, table):
    customers = table(HEADER + "a,b1,600,0,9\nb,b1,800,0,1\n")
    result = run(customers=customers, capacity_kva=1010, reserve_kva=10, algorithm="elastic", iterations=1)
    assert result.decisions.served.tolist() == pytest.approx([1.0, 0.5])
    assert result.iterations.source_kw[0] == pytest.approx(1000.5, abs=0.1)


def test_a_switching_penalty_cuts_the_switchings(run):
    plain, steady = (
        run("feeder-cr", capacity_kva=3000, switching_penalty=bonus, iterations=5) for bonus in (0, 10)
    )
    assert steady.iterations.switchings[1:].sum() < plain.iterations.switchings[1:].sum() / 2
    assert steady.iterations.utility[0] == plain.iterations.utility[0]
    served = plain.decisions.pivot(index="iteration", columns="id", values="served")
    assert plain.iterations.switchings[1:].tolist() == served.diff().abs().sum(axis=1)[1:].tolist()


def test_utilities_follow_the_time_of_day_and_critical_loads_come_first(run, table):
    customers = table(
        "id,customer,bus,p_kw,q_kvar,utility@06:00,utility@18:00,critical\n"
        "pump,works,b1,50,0,0,0,yes\nshop,works,b2,100,0,9,1,no\nhome,flat,b3,100,0,1,9,no\n"
    )
    profile = table("time_s,capacity_kva\n0,160\n3600,160\n46800,160\n46900,40\n", "capacity.csv")
    result = run(customers=customers, capacity_profile=profile, start_time="17:00")
    on = result.decisions.query("served == 1").groupby("iteration").id.agg(list).to_dict()
    assert on == {1: ["pump", "shop"], 2: ["pump", "home"], 3: ["pump", "shop"]}
    assert result.iterations.bids_id.tolist() == [1, 2, 1, 1]
    assert "in 1 of 4 iterations critical loads were off, at most 1" in result.summary["warnings"]


def test_ieee_123_passes_with_its_loads_split(run):
    result = run(
        feeder=shared("feeders/ieee123/123Bus/IEEE123Master.dss"),
        customers=1500,
        capacity_kva="60%",
        iterations=3,
    )
    assert result.verdict == "pass"
    assert (result.customers.p_kw.sum(), result.customers.q_kvar.sum()) == pytest.approx((3490, 1920))
    dss = opendssdirect.NewContext()
    dss.Text.Command(f'redirect "{result.settings["feeder"]}"')
    dss.Text.Commands("solve\nbatchedit load..* vmaxpu=1.2\nsolve")
    assert result.iterations.capacity_kva[0] == pytest.approx(
        0.6 * math.hypot(*dss.Circuit.TotalPower()), rel=1e-3
    )


@pytest.mark.parametrize(
    "name",
    ["ieee13", "ieee34", "ieee37", "ieee8500", "european_lv", "epri_ckt5", "explicit_neutral", "microgrid_isource",
     "ieee13_from_windows", "no_loads", "missing_file"],
)  # fmt: skip
def test_every_public_model_completes_a_run_or_is_refused_with_its_cause(run, name):
    (model,) = (
        m for m in json.loads(shared("feeders/index.json").read_text())["feeders"] if m["name"] == name
    )
    settings = {"feeder": shared(f"feeders/{model['master']}"), "capacity_kva": "70%", "iterations": 2}
    refused = {"no_loads": "no loads", "missing_file": "loadshape.dss", "microgrid_isource": "2 islands"}
    if cause := refused.get(name):
        with pytest.raises(hil_rig.InputError, match=cause):
            run(**settings)
        return
    rows = run(**settings).iterations
    assert set(rows.solve) == set(rows.capacity) == {"pass"}
    assert (np.hypot(rows.source_kw, rows.source_kvar) > 0.6 * rows.capacity_kva).all()
    assert (rows.voltage == np.where((rows.v_min_pu >= 0.88) & (rows.v_max_pu <= 1.1), "pass", "fail")).all()


def test_a_rise_at_frozen_taps_is_warned_of_and_fails_when_the_regulators_never_act(run):
    settings = {
        "feeder": shared("feeders/ieee34/34Bus/ieee34Mod1.dss"),
        "capacity_kva": "50%",
        "iterations": 1,
    }
    acting, frozen = run(start_on=True, **settings), run(start_on=True, controls=False, **settings)
    assert any(re.search(r"the voltage rose to 1\.[12]", warning) for warning in acting.summary["warnings"])
    assert "voltage" in failing(frozen)
    assert acting.summary["voltage_pu"]["max"] < 1.1 < frozen.summary["voltage_pu"]["max"]


def test_loads_that_are_not_customers_stay_on_and_a_hopeless_capacity_is_warned_of(run, table):
    feeder = shared("feeders/ieee13/13Bus/IEEE13Nodeckt.dss")
    result = run(
        feeder=feeder, customers=table(HEADER + "mill,671,1155,660,1\n"), capacity_kva=1000, iterations=1
    )
    assert result.summary["other_load_kw"] == pytest.approx(3466 - 1155)
    assert any("no reserve is enough" in warning for warning in result.summary["warnings"])
    assert "capacity" in failing(result)


FAR = """
new circuit.c basekv=12.47 bus1=src r1=0 x1=1e-5 r0=0 x0=1e-5
new line.a bus1=src bus2=mid r1=3 x1=4 r0=3 x0=4
new line.b bus1=mid bus2=end r1=4 x1=5 r0=4 x0=5
new load.shops bus1=mid kv=12.47 kw=300 pf=0.9
new load.hospital bus1=end kv=12.47 kw=1000 pf=0.9 vminpu=0.7
set voltagebases=[12.47]
calcv
"""


def test_a_load_that_is_no_customer_and_leaves_the_band_fails(run, table):
    customers = table("id,bus,p_kw,q_kvar,utility\na,shops,1400,680,1\n")
    result = run(feeder=table(FAR, "far.dss"), customers=customers, capacity_kva=4000, iterations=1)
    assert re.search(r"0\.8[67]\d\d pu at bus end", result.summary["first_failure"]["voltage"])


@pytest.mark.parametrize("algorithm", ["gra", "gra-pf"])
def test_a_source_with_no_overload_is_kept_within_its_current(run, table, algorithm):
    # At 0.97 pu, the current of 2,000 kVA gives 1,940.
    model = table(FAR.replace("bus1=src r1", "pu=0.97 bus1=src r1").replace("kw=1000", "kw=10"), "far.dss")
    customers = table("id,bus,p_kw,q_kvar,utility\n" + "".join(f"c{n},shops,10,0,1\n" for n in range(250)))
    settings = {"overload": 1.0, "capacity_kva": 2000, "algorithm": algorithm, "iterations": 1}
    result = run(feeder=model, customers=customers, **settings)
    assert result.verdict == "pass"
    assert 1900 < result.iterations.source_kw[0] < 1940
