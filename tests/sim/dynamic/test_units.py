"""The units against calculations by hand. Those at the customers' own bus lose nothing in the lines."""

import re

import numpy as np
import pytest

from hil_rig.record.motion import motions
from hil_rig.record.reader import Record
from tests.sim.dynamic.units import close, diesel, inverter, trip


def last_kw(run):
    with Record(run.folder) as record:
        return list(motions(record))[-1].kw[-1]


def test_unlike_units_share_a_loss_by_their_droops(island):
    units = diesel("a", 2000, ra=0), inverter("b", 1000, droop=0.02), inverter("c", 400)
    run = island(*units, event=[trip(1, "c")])
    # They start at 2/3 of their 1,600, 1,000 and 400 kW. The diesel's droop is on torque: power over speed.
    speed = 1.0
    for _ in range(20):
        speed = 1 - (2000 - (1066.67 * speed + 666.67)) / (2000 / 0.05 * speed + 1000 / 0.02)
    assert run.iterations.f_min_hz[0] == pytest.approx(60 * speed, abs=0.001)
    assert last_kw(run)[1] == pytest.approx(666.67 + 1000 * (1 - speed) / 0.02, abs=0.5)
    assert (run.verdict, run.summary["untested"].keys()) == ("pass", {"deadline", "limits"})


def test_isochronous_units_return_to_nominal_with_equal_shares(island):
    units = [
        diesel(name, kva, isochronous=True, droop=droop)
        for name, kva, droop in (("a", 2000, 0.03), ("b", 1000, 0.06))
    ]
    run = island(*units, diesel("c", 500), event=[trip(1, "c")])
    assert run.iterations.f_min_hz[0] == pytest.approx(60, abs=0.001)
    assert last_kw(run) == pytest.approx([2000 * 2 / 3, 2000 / 3, 0], abs=1)


def test_with_its_engine_held_a_rotor_slows_as_its_energy_says(island):
    # d(speed)/dt = (torque - power / speed) / 2H, with the torque at its limit of 0.5 pu and 1 pu of load.
    heavy = {"kw": 1001, "inertia_s": 5, "ra": 0}
    run = island(diesel("a", 2000, **heavy), diesel("b", 2000, **heavy), event=[trip(1, "b")], delay_ms=5000)
    speeds = np.linspace(56.5 / 60, 1, 1001)
    falling_s = np.trapezoid(2 * 5 / (1 / speeds - 0.5005), speeds)
    assert run.iterations.trip_time_s[0] == pytest.approx(1 + falling_s + 0.16, abs=0.002)
    assert run.iterations.rocof_hz_s[0] == pytest.approx(-60 * 0.5 / 10, rel=0.01)


def test_a_current_limit_holds_the_voltage_where_the_loads_impedance_puts_it(island):
    run = island(
        inverter("a", 800, current_limit_pu=1.2), inverter("b", 2000), event=[trip(1, "b")], delay_ms=200
    )
    # Under the knee, 2,000 kW is an impedance of 0.85^2 / 2.5 pu.
    assert run.summary["sag_pu"] == pytest.approx(1.2 * 0.85**2 / 2.5, abs=0.001)
    assert (run.iterations.trip_element[0], run.iterations.trip_time_s[0]) == ("UV2", pytest.approx(1.16))


FEEDER = """Clear
Set DefaultBaseFrequency={hz}
New Circuit.c bus1=s basekv=11 r1=0.01 x1=0.05 r0=0.01 x0=0.05
New Line.a bus1=s bus2=a r1=0.001 x1=0.001 r0=0.001 x0=0.001 c1=0 c0=0
New Load.three bus1=a kv=11 kw=900 pf=1
{more}
Set VoltageBases=[11]
CalcVoltageBases
"""


def test_the_limit_acts_on_the_worst_phase(island, table):
    feeder = table(FEEDER.format(hz=60, more="New Load.one bus1=a.2 phases=1 kv=6.351 kw=600 pf=1"), "m.dss")
    units = inverter("a", 1600, "a", current_limit_pu=1.2, x_pu=0.002, r_pu=0), inverter("b", 2000, "a")
    run = island(*units, event=[trip(1, "b")], feeder=feeder, customers=2, delay_ms=100)
    # The mean of the phases is 0.94 pu, but one carries 900 kW of its 533 kVA.
    assert run.summary["sag_pu"] == pytest.approx(1.2 * 0.85**2 / (900 / 533.3), abs=0.002)


def test_a_50_hz_island_trips_at_the_same_share_of_its_frequency(island, table):
    units = diesel("a", 1000, "a"), diesel("b", 700, "a")
    runs = [
        island(
            *units,
            event=[trip(1, "b")],
            feeder=table(FEEDER.format(hz=hz, more=""), f"m{hz}.dss"),
            customers=20,
            delay_ms=5000,
        )
        for hz in (60, 50)
    ]
    sixty, fifty = (run.iterations.iloc[0] for run in runs)
    assert (fifty.trip_element, fifty.trip_time_s) == ("UF2", pytest.approx(sixty.trip_time_s, abs=0.002))
    assert fifty.rocof_hz_s == pytest.approx(sixty.rocof_hz_s * 50 / 60, rel=0.005)
    assert runs[1].trace.frequency_hz[0] == pytest.approx(50)


@pytest.mark.parametrize(("category", "pv_kw"), [("II", 300), ("III", 0)])
def test_the_models_pv_ceases_in_a_sag_as_its_category_says(island, table, category, pv_kw):
    pv = "New PVSystem.pv bus1=a kv=11 kva=300 pmpp=300 vminpu=0.85"
    units = inverter("a", 250, "a", current_limit_pu=1.2), inverter("b", 1000, "a")
    given = {"feeder": table(FEEDER.format(hz=60, more=pv), "m.dss"), "customers": 20, "category": category}
    run = island(*units, event=[trip(1, "b")], delay_ms=50, reserve_kva=100, **given)
    # Under 0.85 pu both are impedances. With the PV that gives 0.36 pu, where Category III has it cease.
    assert run.summary["sag_pu"] == pytest.approx(300 * 0.85**2 / (900 - pv_kw), abs=0.01)


def test_the_models_pv_trips_on_its_own_timer(island, table):
    feeder = table(FEEDER.format(hz=60, more="New PVSystem.pv bus1=a kv=11 kva=100 pmpp=100"), "m.dss")
    run = island(
        diesel("a", 700, "s"),
        diesel("b", 700, "s"),
        event=[trip(1, "b")],
        feeder=feeder,
        customers=20,
        delay_ms=2000,
    )
    assert "the generation at a trips (UF2)" in ", ".join(run.iterations.story)


def test_the_grid_opens_with_load_on_and_returns(island):
    run = island(inverter("a", 1500, start_kw=400), event=[trip(1, "grid"), close(30, "grid")])
    lost, _, back = (row for _, row in run.iterations.iterrows())
    assert (lost.capacity_kva, lost.served_kw, back.served_kw) == (1500, 1400, 2000)
    assert lost.f_min_hz == pytest.approx(60 * (1 - 0.01 * (1400 - 400) / 1500), abs=0.001)
    assert back.f_min_hz == pytest.approx(60, abs=0.001)
    assert last_kw(run) == pytest.approx([400, 1600], abs=3)
    assert run.verdict == "pass"


def test_quick_parameters_shorten_the_step_and_change_little(island):
    # At 5 ms, Heun's method blows up on a lag under 2.5 ms.
    runs = [
        island(diesel("a", 2000, exciter_s=lag_s), diesel("b", 1000), event=[trip(1, "b")])
        for lag_s in (0.001, 0.01)
    ]
    quick, usual = (run.summary for run in runs)
    assert quick["verdict"] == usual["verdict"] == "pass"
    assert quick["budget_ms"] == pytest.approx(usual["budget_ms"], rel=0.01)


@pytest.mark.parametrize("name", ["diesel-island", "inverter-island", "hybrid-island"])
def test_halving_the_step_moves_neither_the_nadir_nor_the_budget(what_if, name):
    usual, halved = (what_if(name, delay_ms=150, step_ms=step_ms).summary for step_ms in (5, 2.5))
    assert halved["frequency_hz"]["min"] == pytest.approx(usual["frequency_hz"]["min"], abs=0.02)
    assert halved["budget_ms"] == pytest.approx(usual["budget_ms"], rel=0.01)


@pytest.mark.parametrize("isochronous", [True, False])
def test_after_a_black_start_the_sets_share_as_they_did_before(island, isochronous):
    sets = (
        diesel("a", 3000, isochronous=isochronous, start_pu=1.02),
        diesel("b", 1000, isochronous=isochronous),
    )
    run = island(*sets, event=[trip(1, "a"), trip(1, "b"), close(10, "a"), close(60, "b")], duration_s=200)
    last = run.iterations.iloc[-1]
    assert run.summary["failed"]["trip"] == 0 and last.served_kw == 2000
    assert last.unit_loading_pct == pytest.approx(100 * 2000 / 3200, abs=0.5)


@pytest.mark.parametrize(
    "events", [[], [trip(1, "grid"), trip(1, "a"), close(5, "a")]], ids=["island", "black"]
)
def test_a_set_is_matched_to_the_grids_voltage_when_the_grid_closes(island, events):
    unit = diesel("a", 4000, start_pu=0.95)
    last = island(unit, event=[*events, close(40, "grid")], duration_s=200).iterations.iloc[-1]
    # Were it left at 0.95 pu, it would lose its field and draw some 2,500 kvar.
    assert not last.trip_element and last.unit_loading_pct < 65


@pytest.mark.parametrize(
    ("unit", "says"),
    [
        (inverter("a", 1000), "a gives 40[0-9.]+ kVA on one phase, and each is rated for 333.3"),
        (
            diesel("a", 2000),
            "a carries (19|20)[0-9.]+% of negative-sequence current, and its i2_limit_pu allows 10",
        ),
        (diesel("a", 2000, i2_limit_pu=0.25), None),
    ],
)
def test_each_phase_of_a_unit_is_judged(island, table, unit, says):
    """400 kW on one phase are 400 kVA in each sequence."""
    customers = table("id,bus,p_kw,q_kvar,utility\nrow,b1.1,400,0,1\n", "one.csv")
    run = island(unit, customers=customers, reserve_kva=0, iterations=1, duration_s=None)
    assert run.summary["failed"]["capacity"] == bool(says)
    assert not says or re.search(says, str(run.summary))


@pytest.mark.parametrize(("unit", "served_kw"), [(diesel("a", 2500), 200), (inverter("a", 1000), 300)])
def test_gra_pf_plans_for_the_negative_sequence_and_the_worst_phase(island, table, unit, served_kw):
    """Loads of 100 kW on one phase. The set takes 250 kVA of negative sequence, and the inverter 333 kVA a phase."""
    customers = table(
        "id,bus,p_kw,q_kvar,utility\n" + "".join(f"{n},b1.1,100,0,1\n" for n in range(6)), "one.csv"
    )
    run = island(unit, customers=customers, algorithm="gra-pf", start_on=False, iterations=1, duration_s=None)
    assert (run.summary["failed"]["capacity"], run.iterations.served_kw.iloc[-1]) == (0, served_kw)
