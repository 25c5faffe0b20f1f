"""The quasi-static island remembers: its voltage, its regulators, its batteries and its units that are off."""

import math

import opendssdirect
import pytest
from pytest import approx

from hil_rig.record.reader import Record
from hil_rig.record.summary import summarise
from hil_rig.record.wording import check_results, next_steps
from tests.town import HEAD, LOAD, sag_pu

HEADER = "id,bus,p_kw,q_kvar,utility\n"
PHASES = "".join(f"new load.p{n} bus1=town.{n} phases=1 kv=6.35 kw=100 pf=1\n" for n in (1, 2, 3))
LOPSIDED = HEADER + "".join(
    f"{phase}-{n},p{phase},20,0,{(9 if phase == 1 else 1) + n / 100}\n"
    for phase in (1, 2, 3)
    for n in range(20)
)
STORE = "new load.store bus1=town kv=11 kw=200 pf=1 vminpu=0.85 vlowpu=0\n"


def failing(result):
    return {check for check, count in result.summary["failed"].items() if count}


def test_a_collapse_outlasts_the_shedding_until_the_capacity_returns(town):
    # 750 kW fit 780 kVA, but to pass the knee they need 750/0.85 = 882 kVA of current, and the limit is 819.
    rows = town({0: 1100, 1: 780, 5: 780, 9: 1200}, overload=1.05).iterations
    assert rows.v_min_pu.tolist() == approx([1, *[sag_pu(780, 750, 1.05)] * 2, 1], abs=0.002)
    assert rows.voltage.tolist() == ["pass", "fail", "fail", "pass"]


def test_the_same_load_is_no_collapse_where_there_was_no_sag(town):
    assert town({0: 780}, overload=1.05, start_on=False).verdict == "pass"


def test_the_automatic_reserve_leaves_room_for_the_climb(town):
    result = town({0: 1100, 1: 780}, overload=1.05, reserve_kva="auto")
    assert (result.verdict, result.iterations.served_kw.tolist()) == ("pass", [750, 500])


def test_the_current_limit_acts_on_the_worst_phase(town):
    # All 400 kW of the first phase are served, on a third of 600 kVA.
    result = town({0: 600}, PHASES, LOPSIDED, start_on=False)
    assert result.summary["voltage_pu"]["min"] == approx(sag_pu(200, 400), abs=0.003)
    assert failing(result) == {"voltage", "trip"}


def test_the_automatic_reserve_keeps_our_algorithm_within_its_worst_phase(town):
    # A phase may carry 1.2 x 300 kVA of current, which on the way up is 306 kW.
    result = town({0: 2000, 1: 900}, PHASES, LOPSIDED, reserve_kva="auto")
    assert (result.verdict, result.iterations.served_kw.tolist()) == ("pass", [1200, 300])


def test_the_automatic_reserve_is_safe_for_a_controller_that_it_cannot_foresee(town):
    result = town(
        {0: 2000, 1: 900}, PHASES, LOPSIDED, reserve_kva="auto", algorithm="gra", switching_penalty=1e-3
    )
    assert result.verdict == "pass"
    assert 260 <= result.iterations.served_kw[1] <= 300
    assert any("on one phase" in warning for warning in result.summary["warnings"])


@pytest.mark.parametrize(
    ("stated", "expected_pu"),
    [
        ("vminpu=0.7", sag_pu(600, 1000, knee_pu=0.7)),
        ("model=2", 0.72),
        ("model=5", 0.72 * 0.85),
        ("", sag_pu(600, 1000)),
    ],
)
def test_customers_keep_the_load_model_that_the_model_states(town, stated, expected_pu):
    result = town({0: 1300, 1: 600}, f"{LOAD.strip()} {stated}\n", reserve_kva=200)
    assert result.summary["sag_pu"] == approx(expected_pu, abs=0.002)


def test_a_bus_whose_load_is_no_customer_is_judged(town):
    # 100 kW over 160 ohm: V x (1 - V) = 0.1322, so V = 0.843 pu.
    spur = "new line.spur bus1=town bus2=farm r1=160 x1=0.01 r0=160 x0=0.01 c1=0 c0=0\n"
    result = town({0: 1300}, f"{LOAD}{spur}new load.farm bus1=farm kv=11 kw=100 pf=1 vminpu=0.8\n")
    assert (
        "0.843" in result.summary["first_failure"]["voltage"] and "at bus farm" in result.iterations.cause[0]
    )


def regulated(delay_s):
    return f"""
new line.long bus1=town bus2=pass r1=11 x1=11 r0=11 x0=11 c1=0 c0=0
new transformer.boost buses=[pass dale] kvs=[11 11] kvas=[9000 9000] xhl=0.01 %loadloss=0.001
new regcontrol.boost transformer=boost winding=2 ptratio=52.92 vreg=126 band=2 delay={delay_s} tapdelay=0.2
new load.houses bus1=dale kv=11 kw=1000 pf=1 vminpu=0.85 vlowpu=0 vmaxpu=1.2
new pvsystem.roof bus1=dale kv=11 kva=5 pmpp=5 vmaxpu=1.2
"""


@pytest.mark.parametrize("delay_s", [0.5, 5])
def test_the_trip_timers_run_while_a_regulator_waits_as_in_opendss_own_time_mode(town, delay_s):
    head = HEAD.replace("basekv=11", "basekv=11 pu=1.06")
    customers = HEADER + "a,houses,100,0,9\nb,houses,900,0,1\n"
    row = town({0: 1400, 100: 1000}, regulated(delay_s), customers, head, reserve_kva=200).iterations.iloc[1]

    dss = opendssdirect.NewContext()
    dss.Text.Commands(f"{head}{regulated(delay_s)}set voltagebases=[11]\ncalcv\nsolve")
    dss.Text.Commands("set mode=time stepsize=0.01 number=1 controlmode=time\nedit load.houses kw=100 pf=1")
    over_s = 0.0
    for _ in range(800):
        dss.Solution.Solve()
        dss.Circuit.SetActiveBus("dale")
        over_s += 0.01 * (dss.Bus.puVmagAngle()[0] > 1.1)
    assert over_s > delay_s
    assert row.sag_ms / 1000 == approx(over_s, abs=0.15)
    assert (row.trip_element, row.voltage) == ("OV1" if over_s > 2 else "", "pass")


SUN = """
new loadshape.sun npts=4 interval=6 mult=[0.5 1 0.25 0]
new pvsystem.field bus1=town kv=11 kva=200 pmpp=200 daily=sun
"""


@pytest.mark.parametrize(
    ("start_time", "pv_kw"), [("00:00", 0), ("06:00", 100), ("12:30", 200), ("19:00", 50)]
)
def test_pv_follows_its_shape(town, start_time, pv_kw):
    result = town({0: 1500}, LOAD + SUN, start_time=start_time)
    assert result.iterations.source_kw[0] == approx(1000 - pv_kw, abs=1)


def test_a_sunset_between_two_events_is_judged_and_the_automatic_reserve_foresees_it(town):
    day = {0: 1020, 12 * 3600: 1500}
    assert failing(town(day, LOAD + STORE + SUN, start_time="12:00")) == {"capacity"}
    result = town(day, LOAD + STORE + SUN, start_time="12:00", reserve_kva="auto")
    assert (result.verdict, result.iterations.served_kw[0]) == ("pass", 750)


BATTERY = (
    "new storage.cells bus1=town kv=11 kva=200 kwrated=200 kwhrated=40 %reserve=25 %idlingkw=0 %effdischarge=80 "
    "state=discharging\n"
)


@pytest.mark.parametrize(("duration_s", "source_kw"), [(425, 1000), (440, 1200)])
def test_a_battery_runs_out(town, duration_s, source_kw):
    # 30 kWh at 200/0.8 kW last 432 s.
    result = town({0: 1100}, LOAD + STORE + BATTERY, duration_s=duration_s)
    assert result.iterations.source_kw[0] == approx(source_kw, abs=1)
    assert result.verdict == ("pass" if source_kw < 1100 else "fail")


FIELD = "new pvsystem.field bus1=town kv=11 kva=400 pmpp=400 vminpu=0.85\n"


@pytest.mark.parametrize(("category", "pv_kw"), [("II", 400), ("III", 0), ("I", 0)])
def test_pv_ceases_in_a_sag_as_its_category_says_and_comes_back_after_it(town, category, pv_kw):
    rows = town({0: 1100, 1: 300}, LOAD + FIELD, category=category, reserve_kva=5).iterations
    assert rows.sag_pu[1] == approx(sag_pu(300, 1000 - pv_kw), abs=0.003)
    assert rows.source_kw[1] == approx(250 - 400, abs=1)


def test_a_unit_that_has_tripped_gives_nothing_from_then_on(town):
    rows = town({0: 1100, 1: 300, 5: 1100}, LOAD + FIELD, breaker_ms=300).iterations
    assert rows.trip_element.tolist() == ["", "UV2", ""]
    assert rows.source_kw.tolist() == approx([600, 250, 1000], abs=1)


@pytest.mark.parametrize(
    ("absorb_kw", "verdict"), [(None, "inconclusive"), (0, "fail"), (140, "fail"), (160, "pass")]
)
def test_power_into_the_source_is_inconclusive_until_the_scenario_says_what_it_can_take(
    town, absorb_kw, verdict
):
    result = town({0: 300}, LOAD + FIELD, absorb_kw=absorb_kw, start_on=False)
    summary = result.summary
    assert summary["verdict"] == verdict
    said = (summary["inconclusive"] | summary["first_failure"]).get("capacity", "")
    assert ("generation exceeds the load: 150.0 kW" in said) == (verdict != "pass")
    if verdict == "fail":  # Shedding more would make it worse, and the kVA that are left are no comfort.
        with Record(result.folder) as record:
            worded = summarise(record)
        assert next_steps(worded)[0].startswith("Power flowed back into the source")
        assert "150.0 kW flow back" in check_results(worded)[1].detail


@pytest.mark.parametrize("field", [FIELD, "new load.field bus1=town kv=11 kw=-400 pf=1\n"])
def test_the_automatic_reserve_offers_the_feeders_own_generation(town, field):
    result = town({0: 400}, LOAD + field, reserve_kva="auto", start_on=False)
    assert (result.verdict, result.iterations.served_kw[0], result.summary["warnings"]) == ("pass", 750, [])


@pytest.mark.parametrize(("capacity_kva", "verdict"), [(600, "inconclusive"), (1100, "pass")])
def test_a_loss_on_several_sources_is_inconclusive(town, capacity_kva, verdict):
    second = "new vsource.second bus1=town basekv=11 r1=0.01 x1=0.01 r0=0.01 x0=0.01\n"
    summary = town({0: 1200, 1: capacity_kva}, LOAD + second).summary
    assert (summary["verdict"], summary["failed"]["trip"], summary["budget_ms"]) == (verdict, None, None)
    assert "several sources" in (summary["inconclusive"] | summary["untested"])["trip"]


def test_energy_not_served_is_each_decisions_kw_until_the_next(town):
    summary = town({0: 1100, 600: 600, 2400: 800}, duration_s=6000).summary
    assert math.isclose(summary["energy_not_served_kwh"], 500 * 0.5 + 250 * 1)


@pytest.mark.parametrize(("duration_s", "verdict"), [(280, "pass"), (300, "inconclusive")])
def test_a_battery_that_forms_the_island_cannot_give_more_than_it_holds(town, duration_s, verdict):
    # 80 kWh at 1,000 kW last 288 s.
    battery = (
        "new storage.bess bus1=town kv=11 kva=1500 kwrated=1500 kwhrated=100 %reserve=20 %effdischarge=100 "
        "%idlingkw=0 controlmode=gfm\nopen line.main 1\n"
    )
    assert town({0: 1200}, LOAD + battery, duration_s=duration_s).verdict == verdict


@pytest.mark.parametrize("model", [1, 3, 7])
def test_a_generator_that_has_ceased_gives_nothing_and_comes_back_whole(town, model):
    mill = f"new generator.mill bus1=town kv=11 kw=200 pf=1 model={model} maxkvar=50 minkvar=-50\n"
    rows = town({0: 1100, 1: 300}, LOAD + mill, category="III").iterations
    assert rows.sag_pu[1] == approx(sag_pu(300, 1000), abs=0.002)
    assert rows.source_kw.tolist() == approx([800, 50], abs=1)


def charger(kw):
    size = f"kva={kw} kwrated={kw} kwhrated=9000 %stored=30"
    return f"new storage.cells bus1=town kv=11 {size} state=charging vminpu=0.85\n"


def test_a_charging_battery_that_comes_back_can_stop_the_climb(town):
    # 250 kW alone would climb out. From 0.5 pu there are 500 kW, which need 588 kVA of current; the limit is 546.
    result = town({0: 1500, 1: 520}, LOAD + charger(250), category="III", overload=1.05, reserve_kva=200)
    assert result.iterations.v_min_pu[1] == approx(sag_pu(520, 500, 1.05), abs=0.002)


def test_a_charging_battery_that_goes_on_and_off_holds_the_voltage_where_it_ceases(town):
    # With it the sag is to 0.38 pu, and without it to 0.75, where Category I has no timer.
    summary = town({0: 2100, 1: 870}, LOAD + charger(1000), category="I", breaker_ms=2500).summary
    assert (summary["sag_pu"], summary["trip_elements"]) == (approx(0.5, abs=0.002), {"UV1": 1})


def test_a_battery_in_a_sag_loses_only_what_it_gives(town):
    # It holds 8 s at its 200 kW. At 0.6 pu it gives half of that, so it outlasts a sag of 9 s.
    small = "kva=200 kwrated=200 kwhrated=0.4444 %reserve=0 %idlingkw=0 %effdischarge=100 vminpu=0.85"
    model = f"{LOAD}new storage.cells bus1=town kv=11 {small} state=discharging\n"
    assert town({0: 555}, model, breaker_ms=9000).summary["sag_pu"] == approx(sag_pu(555, 800), abs=0.002)


def test_a_climb_stops_under_a_knee_at_which_the_current_jumps(town):
    # Just under 0.75 pu this load draws 750/0.75 = 1,000 kVA of current, and just over it less than 800.
    model = f"{LOAD.strip()} model=4 vminpu=0.75\n"
    for capacity_kva in range(790, 831, 10):
        rows = town({0: 1300, 1: capacity_kva}, model).iterations
        assert rows.v_min_pu[1] == approx(sag_pu(capacity_kva, 750, knee_pu=0.75), abs=0.002)


def test_a_decision_that_the_next_event_overtakes_must_still_climb_out_of_its_sag(town):
    rows = town({0: 1100, 1: 780, 1.02: 1200}, overload=1.05).iterations
    assert rows.v_min_pu[1] == approx(sag_pu(780, 750, 1.05), abs=0.002)


def test_a_run_does_not_end_with_a_timer_running(town):
    # The battery is empty after 432 s, which leaves 1,000 kW on 801 kVA: 0.694 pu, and UV1 needs 10 s.
    summary = town({0: 801}, LOAD + STORE + BATTERY, duration_s=435, reserve_kva=0, total_kva=800).summary
    assert summary["trip_elements"] == {"UV1": 1}


def test_the_automatic_reserve_counts_on_no_pv_that_the_sag_has_stopped(town):
    # Under 0.88 pu the PV is off, and to pass the knee each customer needs 294 kVA of current, of 575.
    small = FIELD.replace("400", "240")
    result = town({0: 1100, 1: 500}, LOAD + small, category="2003", reserve_kva="auto", overload=1.15)
    assert (result.verdict, result.iterations.served_kw.tolist()) == ("pass", [1000, 250])


def test_generation_that_waits_for_the_first_decision_does_not_sag_the_island(town):
    # With nobody on, 900 kW would go into 150 kVA. With everyone on, the source gives 100 kW.
    result = town({0: 150}, LOAD + FIELD.replace("400", "900"), reserve_kva="auto", start_on=False)
    assert (result.verdict, result.summary["sag_pu"]) == ("pass", approx(1, abs=0.001))
    assert result.iterations.served_kw[0] == 1000


def test_the_budget_looks_as_far_as_a_battery_that_runs_out(town):
    # With everyone still on after 432 s, 1,200 kW on 900 kVA sag to 0.65 pu, and UV1 trips 10 s later.
    summary = town({0: 900}, LOAD + STORE + BATTERY, reserve_kva=300).summary
    assert (summary["verdict"], summary["budget_ms"]) == ("pass", approx(442_000 - 50, abs=20))
