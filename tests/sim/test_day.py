"""A day of operation on both plants: energies by hand or from plain OpenDSS, and when the controller is asked."""

import math

import numpy as np
import pytest
from pytest import approx

import hil_rig
from tests.days import BASES, DAY_S, FOUR_LOADS, OFFICE, RANKED, STIFF, diesel, plain_kva, runner

MORNING_S, EVENING_S = 7.5 * 3600, 17.5 * 3600
# Each carries three of the four loads at their peak, and not the fourth.
PLANTS = {
    "quasi-static": {"capacity_kva": 650},
    "dynamic": {"source": [diesel("g", 700, isochronous=True)]},
}
both_plants = pytest.mark.parametrize("plant", PLANTS.values(), ids=PLANTS)
SUN = f"new loadshape.sun npts=24 interval=1 mult=({'0 ' * 6}0.3 0.6 {'1 ' * 6}0.6 0.3 {'0 ' * 8})\n"
PV = SUN + "new pvsystem.pv bus1=main kv=0.48 kva=300 pmpp=300 pf=1 daily=sun\n"


@pytest.fixture
def day(tmp_path):
    return runner(tmp_path)


FEEDER = f"""new circuit.site basekv=0.48 bus1=main mvasc3=1e5 mvasc1=1e5
new line.far bus1=main bus2=far r1=0.012 x1=0.01 r0=0.012 x0=0.01 c1=0 c0=0
new loadshape.hourly npts=24 interval=1 mult=({" ".join(f"{0.6 + 0.4 * math.sin(k / 3):.3f}" for k in range(24))})
~ qmult=({" ".join(f"{0.5 + 0.02 * k:.2f}" for k in range(24))})
new loadshape.uneven npts=5 hour=(0 7 8.5 19 24) mult=(0.3 0.4 0.5 0.45 0.3)
new loadshape.metered npts=4 interval=6 mult=(40 120 90 60) useactual=yes
new load.a bus1=far kv=0.48 kw=200 kvar=80 daily=hourly vminpu=0.8
new load.b bus1=far kv=0.48 kw=150 pf=0.9 daily=uneven vminpu=0.8
new load.c bus1=main kv=0.48 pf=0.95 daily=metered
new load.d bus1=main kv=0.48 kw=50 pf=1 daily=hourly status=fixed
{PV.replace("300", "100")}set loadmult=1.1
"""


@pytest.mark.parametrize(
    "customers", [None, "id,bus,p_kw,q_kvar,utility\nonly,a,220,88,1\n"], ids=["all", "one"]
)
@pytest.mark.parametrize(
    "plant",
    [{"capacity_kva": 900}, {"source": [diesel("g", 900, isochronous=True, voltage_droop=0)]}],
    ids=PLANTS,
)
def test_with_nothing_shed_the_source_gives_the_energy_of_opendss_in_daily_mode(day, plant, customers):
    run = day(FEEDER, customers, **plant)
    plain_kwh = plain_kva(FEEDER, np.arange(300, DAY_S, 600)).real.sum() / 6
    assert run.summary["source_energy_kwh"] == approx(plain_kwh, rel=2e-4)
    assert (run.verdict, run.summary["iterations"], run.summary["energy_not_served_kwh"]) == ("pass", 1, 0)


@both_plants
def test_the_controller_is_asked_when_the_load_outgrows_the_supply_and_when_it_fits_again(day, plant):
    run = day(customers=RANKED, hold_off_s=600, **plant)
    rows = run.iterations
    assert rows.time_s.tolist() == [0, MORNING_S, EVENING_S + 600]
    assert rows.story.tolist()[1:] == ["the load outgrows the supply", "shed load would fit again"]
    assert rows.served_kw.tolist() == approx([400, 600, 400])
    assert run.verdict == "pass"
    # Ten hours of 200 kW, and the hold-off at half load.
    unserved_kwh = 10 * 200 + 100 / 6
    assert run.summary["energy_not_served_kwh"] == approx(unserved_kwh, abs=0.2)
    assert run.summary["energy_served_kwh"] == approx(14 * 400 + 10 * 800 - unserved_kwh, abs=0.2)
    assert run.summary["mean_served"] == approx(4 - (36_000 + 600) / DAY_S)
    assert rows.unserved_kwh.tolist() == approx([0, unserved_kwh, 0], abs=0.2)


@both_plants
def test_a_load_that_hovers_about_the_limit_is_not_restored_until_it_has_stayed_under(day, table, plant):
    rows = "".join(f"{120 * k},{1 if k % 2 else 0.7}\n" for k in range(9))
    run = day(
        customers=RANKED, load_shapes=table("time_s,all\n" + rows, "shape.csv"), duration_s=2000, **plant
    )
    assert run.iterations.time_s.tolist() == [0, 120, 960 + 300]


@both_plants
def test_an_overload_that_the_controller_leaves_fails(day, plant):
    summary = day(algorithm="none", **plant).summary
    assert summary["verdict"] == "fail"
    assert summary["failed"]["capacity"] or summary["failed"]["trip"]


def test_a_state_of_rest_between_decisions_is_judged(day):
    weak = OFFICE.replace("mvasc3=1e5 mvasc1=1e5", "r1=0.02 x1=0.02 r0=0.02 x0=0.02")
    run = day(weak, capacity_kva=2000, v_min_pu=0.94)
    assert (run.summary["iterations"], run.summary["failed"]["voltage"]) == (1, 1)
    # V^2 - V + 0.0694 = 0 for 800 kW through 0.02 ohm, less a little for the reactance.
    assert run.summary["voltage_pu"]["min"] == approx(0.921, abs=0.002)


STEP = {"source": [diesel("g", 900, isochronous=True)], "limits": {"min_hz": 59.5}, "duration_s": 1000}


def test_a_step_between_distant_points_is_a_slow_change_and_one_between_close_points_is_sudden(day, table):
    slow = day(load_shapes=table("time_s,all\n0,0.3\n600,1\n", "slow.csv"), **STEP).summary
    sudden = day(load_shapes=table("time_s,all\n0,0.3\n599,0.3\n600,1\n", "fast.csv"), **STEP).summary
    assert (slow["verdict"], slow["frequency_hz"]["min"]) == ("pass", approx(60, abs=0.01))
    assert (sudden["verdict"], sudden["failed"]["limits"]) == ("fail", 1)


def test_regulators_keep_up_with_a_slow_change(day):
    regulated = OFFICE.replace("bus1=main kv", "bus1=far kv") + (
        "new line.far bus1=main bus2=mid r1=0.025 x1=0.01 r0=0.025 x0=0.01 c1=0 c0=0\n"
        "new transformer.reg buses=(mid far) kvs=(0.48 0.48) kvas=(5000 5000) xhl=0.01 maxtap=1.2 numtaps=48\n"
        "new regcontrol.reg transformer=reg winding=2 vreg=120 band=2 ptratio=2.3094 delay=30\n"
    )
    run = day(regulated, capacity_kva=2000, limits={"min_pu": 0.98, "max_pu": 1.02})
    assert (run.verdict, run.summary["failed"]["limits"]) == ("pass", 0)


@both_plants
def test_the_controller_is_asked_when_the_sun_fades(day, plant):
    # 800 kW all day. With 300 kW of PV the fourth load fits from 07:30, at 60%, until 15:30.
    run = day(
        STIFF + FOUR_LOADS.replace(" daily=day", "") + PV,
        RANKED,
        start_time="12:00",
        duration_s=20_000,
        **plant,
    )
    assert run.iterations.time_s.tolist() == [0, 3.5 * 3600]
    assert (run.verdict, run.iterations.served_count.tolist()) == ("pass", [4, 3])


STORAGE = (
    "new storage.store bus1=main kv=0.48 kwrated=200 kva=200 kwhrated=400 %reserve=0 %effdischarge=100 "
    "%idlingkw=0 state=discharging\n"
)


@both_plants
def test_the_models_battery_gives_its_energy_once_and_then_the_controller_is_asked(day, plant):
    run = day(STIFF + FOUR_LOADS.replace(" daily=day", "") + STORAGE, RANKED, duration_s=10_000, **plant)
    assert run.iterations.time_s.tolist() == approx([0, 7200], abs=1)
    assert run.summary["energy_not_served_kwh"] == approx(200 * 2800 / 3600, abs=0.2)


def test_a_units_battery_lasts_as_the_shape_has_it_and_the_blackout_counts_as_not_served(day):
    battery = {"name": "bess", "kind": "inverter", "bus": "main", "kva": 1000, "kwh": 5000, "soc": 0.76}
    run = day(source=[battery])
    # 3,000 kWh until 07:30, and the other 800 in one hour.
    assert run.iterations.time_s.tolist() == approx([0, 8.5 * 3600], abs=2)
    assert (run.verdict, run.iterations.story.iloc[1]) == ("fail", "bess is empty")
    assert run.summary["energy_served_kwh"] == approx(3800, abs=0.5)
    assert run.summary["energy_not_served_kwh"] == approx(9 * 800 + 6.5 * 400, abs=0.5)


def test_load_that_waits_for_its_stage_is_not_served(day):
    units = [diesel("g", 1000, isochronous=True, step_kw=200)]
    run = day(
        start_on=False,
        start_time="12:00",
        load_shapes=False,
        source=units,
        pickup_s=30,
        iterations=1,
        duration_s=200,
    )
    # One load each 30 s, the first after 60 ms.
    assert run.summary["energy_not_served_kwh"] == approx(200 * (30 + 60 + 90 + 4 * 0.06) / 3600, rel=1e-3)


def test_the_time_before_the_first_event_is_simulated(day):
    given = {
        "source": [diesel("g", 900, isochronous=True), diesel("h", 300, isochronous=True)],
        "load_shapes": False,
    }
    model = STIFF + FOUR_LOADS.replace(" daily=day", "") + STORAGE
    early = day(model, event=[{"time_s": 3600, "trip": "h"}], duration_s=9000, **given)
    assert early.iterations.time_s.tolist() == [3600]
    # Half of the battery is left at the event, for one hour.
    assert early.summary["source_energy_kwh"] == approx(600 + 800 / 2, rel=1e-3)
    late = day(model, event=[{"time_s": 8000, "trip": "h"}], duration_s=9000, **given)
    assert late.iterations.time_s.tolist() == [0, 8000]


def test_a_loss_meets_the_load_of_its_hour_and_its_budget_is_confirmed(day):
    units = [diesel("g", 500, isochronous=True), diesel("h", 500, isochronous=True)]

    def lose(time_s, **more):
        return day(
            customers=RANKED,
            source=units,
            event=[{"time_s": time_s, "trip": "h"}],
            duration_s=time_s + 60,
            **more,
        ).summary

    assert lose(3600, budgets=True)["budget_ms"] == "inf"
    # At the very instant of the step, the loss meets the new load.
    budget_ms = lose(MORNING_S, budgets=True)["budget_ms"]
    assert [lose(MORNING_S, ms=share * budget_ms)["failed"]["trip"] > 0 for share in (0.99, 1.01)] == [
        False,
        True,
    ]


@both_plants
def test_a_slow_step_waits_a_hundredth_of_its_interval_for_the_decision(day, plant):
    small = (
        {"capacity_kva": 450} if "capacity_kva" in plant else {"source": [diesel("g", 450, isochronous=True)]}
    )
    given = {"customers": RANKED, "duration_s": 30_000, **small}
    budget_ms = day(budgets=True, **given).summary["budget_ms"]
    assert 36_000 < budget_ms < 47_000
    assert [day(ms=share * budget_ms, **given).summary["failed"]["trip"] > 0 for share in (0.99, 1.01)] == [
        False,
        True,
    ]


def test_armed_tables_are_renewed_as_the_load_moves(day):
    units = [diesel("g", 500, isochronous=True), diesel("h", 500, isochronous=True)]
    loss = [{"time_s": 30_000, "trip": "h"}]
    run = day(customers=RANKED, source=units, event=loss, pre_arm=True, ms=5000, duration_s=30_100)
    assert run.iterations.time_s.tolist() == [0, MORNING_S, 30_000]
    assert run.verdict == "pass"


def test_droop_that_leaves_the_band_over_the_day_fails_and_the_run_says_why(day):
    summary = day(source=[diesel("g", 900, droop=0.07)]).summary
    # 400 kW more than at the start, on 1,125 kVA.
    assert summary["frequency_hz"]["min"] == approx(60 * (1 - 0.07 * 400 / 1125), abs=0.1)
    assert summary["failed"]["frequency"]
    assert any("no secondary control" in line and "isochronous" in line for line in summary["warnings"])


def test_shapes_scale_the_rows_on_a_breaker(day, table):
    customers = "id,bus,p_kw,q_kvar,utility,breaker\n" + "".join(
        f"{n},{n},200,0,1,{b}\n" for n, b in zip("abcd", "xxyy", strict=True)
    )
    shapes = table("time,x,b (kW)\n00:00,0.25,10\n12:00,1,20\n", "shapes.csv")
    run = day(customers=customers, load_shapes=shapes, capacity_kva=2000)
    # a follows its breaker, b its own column, and the others the model's shape.
    assert run.summary["energy_served_kwh"] == approx(12 * (50 + 200) + 12 * (10 + 20) + 2 * (1400 + 2000))


def test_without_load_shapes_a_run_says_that_they_are_not_followed(day):
    summary = day(load_shapes=False, duration_s=1, capacity_kva=2000).summary
    assert any(
        "do not follow their shapes" in line and "--load-shapes" in line for line in summary["warnings"]
    )
    assert not day(duration_s=1, capacity_kva=2000).summary["warnings"]


@pytest.mark.parametrize(
    "plant", [{"capacity_kva": 900}, {"source": [diesel("g", 900, isochronous=True)]}], ids=PLANTS
)
def test_a_program_that_steps_the_island_sees_a_slow_step_as_a_ramp(table, plant):
    island = hil_rig.Simulator(
        feeder=table(OFFICE + BASES, "site.dss"),
        customers=table(RANKED),
        start_on=True,
        load_shapes=True,
        duration_s=DAY_S,
        events="constant",
        **plant,
    )
    seen_kw = [island.step(seconds)["breaker.a.kw"] for seconds in (MORNING_S - 1, 17, 20)]
    assert seen_kw == approx([100, 150, 200], rel=1e-3)


@both_plants
def test_loads_that_a_lost_line_cuts_off_follow_their_shapes_as_not_served_and_return_on_them(day, plant):
    model = OFFICE + (
        "new line.spur bus1=main bus2=far switch=yes r1=1e-4 x1=0 r0=1e-4 x0=0\n"
        "new load.listed bus1=far kv=0.48 kw=20 pf=1 daily=day\nnew load.other bus1=far kv=0.48 kw=10 pf=1 daily=day\n"
    )
    customers = "id,bus,p_kw,q_kvar,utility,breaker\na,a,20,0,1,x\nlisted,listed,20,0,1,x\n"
    events = [{"time_s": 3600, "trip": "Line.spur"}, {"time_s": 36_000, "close": "Line.spur"}]
    summary = day(model, customers, event=events, **plant).summary
    # 6.5 hours at half load, and 2.5 at full.
    assert summary["energy_not_served_kwh"] == approx(20 * 5.75, abs=0.01)
    assert summary["source_energy_kwh"] == approx(650 * 17 - 30 * 5.75, rel=1e-4)


def test_an_island_that_leaves_the_grid_at_the_peak_gets_its_load_back_in_the_evening(day):
    units = [diesel("g", 700, isochronous=True, start_kw=600)]
    run = day(customers=RANKED, source=units, event=[{"time_s": 36_000, "trip": "grid"}], absorb_kw=500)
    assert (run.verdict, run.iterations.time_s.tolist()) == ("pass", [0, 36_000, EVENING_S + 300])


def test_many_loads_that_a_slow_rise_sheds_are_no_one_rejection_but_shedding_beyond_the_need_is(day, table):
    given = {
        "customers": 40, "load_shapes": table("time_s,all\n0,0.55\n600,1\n", "shape.csv"), "duration_s": 700,
        "source": [diesel("g", 500, isochronous=True)], "limits": {"max_hz": 61.5},
    }  # fmt: skip
    run = day(**given)
    assert (run.verdict, run.iterations.served_count.iloc[-1] < 30) == ("pass", True)
    rule = table(
        "def half(p_kw, q_kvar, utility, kva):\n    return p_kw.cumsum() < 450 - 300 * (p_kw.sum() > kva)\n",
        "r.py",
    )
    assert day(**given, algorithm=f"{rule}:half").summary["failed"]["limits"]


def test_gra_pf_counts_on_the_sun_as_it_is(day):
    run = day(
        OFFICE + PV,
        RANKED,
        source=[diesel("g", 600, isochronous=True)],
        algorithm="gra-pf",
        start_time="09:00",
        duration_s=20_000,
    )
    assert (run.verdict, run.iterations.served_count.tolist()) == ("pass", [4, 3])


def test_a_scanning_controller_meets_a_slow_step_through_its_meters(day, table):
    shedder = (
        "def scan(points):\n    return {'breaker.d.command': 0} if points['unit.g.kw'] > 650 else None\n"
    )
    summary = day(
        customers=RANKED,
        ms=None,
        source=[diesel("g", 700, isochronous=True)],
        scan=table(shedder, "plc.py") + ":scan",
        scan_ms=1000,
        start_time="07:29:50",
        duration_s=100,
    ).summary
    assert (summary["verdict"], summary["switchings"]) == ("pass", 1)
    # The seventh part of the ramp, 21.6 s into it, brings 680 kW. The next scan is 0.4 s later.
    assert summary["energy_not_served_kwh"] == approx(
        (170 * 3.15 + (180 + 190) * 3.6 + 200 * 57.6) / 3600, rel=0.02
    )


def test_a_scanning_controller_that_breaks_the_priorities_for_a_while_does_not_pass(day, table):
    shedder = "def scan(points):\n    return {'breaker.a.command': not 10 < points.time_s < 100}\n"
    summary = day(
        customers=RANKED,
        ms=None,
        capacity_kva=900,
        scan=table(shedder, "plc.py") + ":scan",
        scan_ms=5000,
        duration_s=150,
    ).summary
    assert (summary["verdict"], list(summary["inconclusive"])) == ("inconclusive", ["service"])
