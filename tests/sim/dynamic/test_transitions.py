"""Islanding, reconnection and black start, against calculations by hand. The load is 2,000 kW at the units' bus."""

import itertools
import math

import numpy as np
import pytest

import hil_rig
from hil_rig.errors import InputError
from hil_rig.experiment.launcher import RunOptions, launch
from hil_rig.record.motion import motions
from hil_rig.record.reader import Record
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.settings import Scenario
from hil_rig.sim.dynamic import grid_breaker
from hil_rig.sweeps.contingencies import Contingencies
from tests.sim.dynamic.units import close, diesel, inverter, set_point, trip

LOADS = (
    "id,bus,p_kw,q_kvar,utility,critical\nward,b1,1000,0,9000,yes\nmill,b1,600,0,60,no\npit,b1,400,0,10,no\n"
)
FEEDER = """Clear
New Circuit.c bus1=s basekv=11 pu={pu} r1=0.01 x1=0.05 r0=0.01 x0=0.05
New Line.a bus1=s bus2=b1 r1={ohm} x1={ohm} r0={ohm} x0={ohm} c1=0 c0=0
New Load.needed bus1=s kv=11 kw=0.001
{more}
Set VoltageBases=[11]
CalcVoltageBases
"""


def planned(time_s):
    return {**trip(time_s, "grid"), "planned": True}


@pytest.fixture(autouse=True)
def shorter_timeout(monkeypatch):
    monkeypatch.setattr(grid_breaker, "TIMEOUT_S", 50)


@pytest.fixture
def site(table):
    def site(*units, event, pu=1, ohm=0.001, more="", **given):
        feeder = table(FEEDER.format(pu=pu, ohm=ohm, more=more), "site.dss")
        usual = {"feeder": feeder, "customers": table(LOADS), "start_on": True, "assume_latency_ms": 0}
        return load_scenario(Scenario(), source=list(units), event=event, **usual | given)

    return site


@pytest.fixture
def run(tmp_path):
    numbers = itertools.count()

    def run(scenario, budgets=False):
        options = RunOptions(in_process=True, budgets=budgets, cautious=False)
        folder, ending = launch(scenario, tmp_path / f"run{next(numbers)}", options=options)
        assert ending is None
        return hil_rig.load_run(folder)

    return run


def traces(result):
    with Record(result.folder) as record:
        return list(motions(record))


@pytest.mark.parametrize(("opens_s", "flow_kw"), [(3, 1500), (20, 500)])
def test_a_set_point_ramps_and_the_record_has_the_flow_that_was_left(site, run, opens_s, flow_kw):
    # 2,500 kW in 10 s, so it has 500 kW after 2 s.
    last = run(
        site(inverter("a", 2500), event=[set_point(1, "a", 1500), trip(opens_s, "grid")])
    ).iterations.iloc[-1]
    assert last.interrupted_kw == pytest.approx(flow_kw, abs=15)
    assert last.f_min_hz == pytest.approx(60 * (1 - 0.01 * 500 / 2500), abs=0.001)


def test_beside_the_grid_a_set_gives_no_kvar_whatever_its_set_point(site, run):
    # To hold its voltage on a line whose R is its X, it would have to absorb a kvar for each kW.
    row = run(
        site(diesel("a", 2000), event=[set_point(1, "a", 1500), trip(99, "grid")], ohm=2)
    ).iterations.iloc[0]
    assert row.unit_loading_pct == pytest.approx(100 * 1500 / 1600, abs=0.5)


def test_planned_islanding_sheds_first_and_opens_near_zero(site, run):
    result = run(site(inverter("a", 1800), event=[planned(1)], limits={"min_hz": 59.95}))
    begun, opened = (row for _, row in result.iterations.iterrows())
    assert (begun.capacity_kva, begun.served_kw, result.verdict) == (1800, 1600, "pass")
    # At 180 kW a second, to within 2% of its 1,800 kW.
    assert opened.time_s == pytest.approx(1 + (1600 - 36) / 180 + 0.25, abs=0.35)
    assert abs(begun.interrupted_kw) <= 36
    assert opened.f_min_hz == pytest.approx(60, abs=0.001)


def test_a_grid_that_the_units_cannot_unload_stays_closed_and_the_run_fails(site, run):
    result = run(site(inverter("a", 1500), event=[planned(1)], algorithm="none"))
    assert result.verdict == "fail" and "it still carries 500 kW" in result.iterations.cause[0]
    assert (result.iterations.story[1], result.iterations.time_s[1] // 1) == ("grid stays closed", 51)


def test_the_synchroniser_takes_its_time_and_moves_nobodys_share(site, run):
    units = diesel("a", 1500, start_kw=400, ra=0), diesel("b", 750, start_kw=200, ra=0)
    result = run(site(*units, event=[trip(1, "grid"), close(30, "grid")], v_min_pu=0.9))
    lost, waiting, closed = (row for _, row in result.iterations.iterrows())
    assert (waiting.capacity_kva, waiting.served_kw, closed.served_kw) == (2250, 1600, 2000)
    # It has to raise the frequency to within 0.1 Hz, at no more than 0.25 Hz a second.
    assert closed.time_s - 30 > (59.9 - lost.f_min_hz) / 0.25 > 4
    assert abs(waiting.sync_slip_hz) <= 0.1 and abs(waiting.sync_angle_deg) <= 1
    *_, synchronising, after = traces(result)
    assert synchronising.kw / [1600 * 2 / 3, 1600 / 3, 1] == pytest.approx(
        np.broadcast_to([1, 1, 0], synchronising.kw.shape), abs=0.01
    )
    assert (after.kw[:, :2] > 0).all() and (after.kw[:, :2] < [1200, 600]).all()
    assert after.kw[-1] == pytest.approx([400, 200, 1400], abs=2)


@pytest.mark.parametrize("isochronous", [False, True])
def test_the_synchroniser_matches_the_voltage(site, run, isochronous):
    unit = diesel("a", 3000, start_pu=0.96, isochronous=isochronous)
    result = run(site(unit, event=[close(1, "grid")], pu=1.04))
    # 8% at no more than 1% a second, to a fifth of the 3% allowed.
    assert result.iterations.time_s[1] - 1 > 7.4 and abs(result.iterations.sync_voltage_pu[0]) <= 0.006
    assert result.verdict == "pass" and not {"voltage", "frequency"} & result.summary["untested"].keys()


@pytest.mark.parametrize(
    ("given", "events", "says"),
    [
        (
            {"pu": 1.07, "v_max_pu": 1.01},
            [],
            r"voltage: the grid was not closed: after 50 s .* -(5\.[7-9]|6\.0)%",
        ),
        ({"pu": 1.07}, [trip(2, "grid")], "voltage: the grid was not closed: by 2 s"),
        ({"pu": 1.07}, [trip(2, "a")], "voltage: the island went black while it was being synchronised"),
    ],
)
def test_a_reconnection_that_cannot_be_made_fails(site, run, given, events, says):
    result = run(site(inverter("a", 2500), event=[close(1, "grid"), *events], **given))
    assert result.verdict == "fail" and result.iterations.cause.str.contains(says.replace("(", "(?:")).any()


def test_a_unit_that_hands_over_to_the_grid_stays_until_it_has_closed(site, run):
    rows = run(site(inverter("a", 2500), event=[close(1, "grid"), trip(1, "a")], pu=1.05)).iterations
    assert (rows.capacity_kva[0], rows.story[1]) == (2500, "grid closes in synchronism, a leaves")
    assert rows.time_s[1] > 5 and set(rows.cause) == {""}


def test_the_grid_is_synchronised_when_its_line_is_closed_again(site, run):
    events = [trip(1, "Line.a"), close(20, "Line.a"), trip(100, "grid")]
    rows = run(site(inverter("a", 2500), event=events)).iterations
    assert (rows.capacity_kva[1], rows.story[2]) == (2500, "grid closes in synchronism")


@pytest.mark.parametrize(
    ("kva", "slip_hz", "closes_at_deg"), [(2500, 0.05, 350), (2500, 0.12, None), (1500, 0.12, 345)]
)
def test_a_bare_command_closes_only_when_the_check_permits(site, table, kva, slip_hz, closes_at_deg):
    step_pu = slip_hz / 60 / 0.01
    unit = inverter("a", kva, start_kw=1000 - step_pu * kva)
    customers = table("id,bus,p_kw,q_kvar,utility\nward,b1,1000,0,1\n", "one.csv")
    simulator = hil_rig.Simulator(site(unit, event=[trip(1, "grid")], customers=customers))
    simulator.step(3)
    simulator.write("grid.command", 0)
    simulator.write("grid.command", 1)
    while not simulator.step(0.1)["grid.online"] and simulator.time_s < 25:
        pass
    # The bus falls back across the inverter's reactance, and then turns at the slip.
    turned_deg = math.degrees(0.15 * step_pu) + 360 * slip_hz * (simulator.time_s - 1)
    if closes_at_deg:
        assert closes_at_deg - 1 <= turned_deg <= closes_at_deg + 1 + 0.2 * 360 * slip_hz
    else:
        assert turned_deg > 720 and not simulator.step(1000)["grid.online"]


def test_a_controller_synchronises_by_its_own_set_points(site):
    simulator = hil_rig.Simulator(site(inverter("a", 2500), event=[trip(1, "grid")]))
    simulator.step(3)
    simulator.write("grid.command", 0)
    simulator.write("grid.command", 1)
    assert not simulator.step(100)["grid.online"]
    simulator.write("unit.a.kw_set", 1800)  # 0.048 Hz slow: a turn in 21 s.
    assert simulator.step(30)["grid.online"]


@pytest.mark.parametrize("algorithm", ["gra", "none", "gra-pf"])
@pytest.mark.parametrize("before", [[], [trip(0, "grid")]], ids=["dead", "outage"])
def test_a_black_start_passes_in_stages_and_the_outage_is_counted(site, run, before, algorithm):
    unit = inverter("a", 2400, isochronous=True)
    result = run(site(unit, event=[*before, close(10, "a")], algorithm=algorithm, limits={"min_pu": 0.9}))
    assert result.verdict == "pass" and not result.iterations.stressed[0]
    assert not {"voltage", "frequency"} & result.summary["untested"].keys()
    assert result.iterations.unserved_kwh[0] == pytest.approx(2000 * 10 / 3600, rel=0.01)
    assert any(
        "critical loads were dark from 0 s" in line and "ward" in line for line in result.summary["warnings"]
    )
    # A block is half of its kW, so the ward comes first and the rest 2 s later.
    restart = traces(result)[1]
    assert np.interp([11.5, 14], restart.time_s, restart.kw[:, 0]) == pytest.approx([1000, 2000], abs=5)


@pytest.mark.parametrize(
    ("events", "given"),
    [
        ([trip(1, "a"), trip(1, "b")], {}),
        ([trip(1, "a"), {**trip(1, "b"), "contingency": True}, close(10, "a")], {}),
        ([trip(1, "a"), trip(30, "b"), close(40, "a")], {"delay_ms": 20_000}),
    ],
    ids=["never-restored", "contingency", "tripped"],
)
def test_a_blackout_that_is_not_meant_fails(site, run, events, given):
    result = run(
        site(inverter("a", 2400), inverter("b", 1000), event=events, limits={"min_pu": 0.1}, **given)
    )
    causes = " ".join(result.iterations.cause)
    assert result.verdict == "fail" and "the island is black" in causes and "past min_pu" in causes


def test_n_minus_1_fails_the_loss_of_the_only_source_though_another_starts_later(site, run):
    losses = Contingencies(site(inverter("a", 2400), inverter("b", 2400), event=[close(500, "b")]), {})
    assert losses.losses[0].unit == "a" and losses.losses[0].time_s < 500
    assert "the island is black" in " ".join(run(losses.scenario_of(0)).iterations.cause)


@pytest.mark.parametrize("before", [[], [trip(1, "grid")]], ids=["dead", "outage"])
def test_a_black_start_does_not_count_on_pv_that_tripped_in_the_outage(site, run, before):
    pv = "New PVSystem.pv bus1=b1 kv=11 kva=500 pmpp=500"
    events = [*before, close(10, "a")]
    last = run(site(inverter("a", 1800), event=events, more=pv)).iterations.iloc[-1]
    assert (last.served_kw, last.source_kw) == (1600, pytest.approx(1600, abs=1))


def test_a_units_return_dips_less_than_its_loss(run):
    lost, back = run(load_scenario("hybrid-island", assume_latency_ms=0)).iterations.nadir_hz
    assert back > lost


def test_pick_up_waits_for_the_ramp_of_a_unit_that_returns(site, run):
    units = inverter("a", 1250), inverter("b", 1250, loading_s=20)
    back = traces(run(site(*units, event=[trip(1, "b"), close(10, "b")])))[-1]
    # It ramps to its 1,000 kW in 16 s. Alone, a had just its own 1,000 kW, and the two never reach 60.3 Hz.
    assert np.interp([25.5, 27], back.time_s, back.kw.sum(axis=1)) == pytest.approx([1000, 2000], abs=5)


def test_the_budget_allows_for_transitions_beside_relays(site, run):
    events = [planned(1), trip(20, "b"), close(30, "grid")]
    given = {"ufls": [{"below_hz": 57, "delay_s": 5, "share": 0.2}]}
    scenario = site(diesel("a", 1600), diesel("b", 1600), event=events, **given)
    budget_ms = run(scenario, budgets=True).summary["budget_ms"]
    within, beyond = (run(load_scenario(scenario, delay_ms=share * budget_ms)) for share in (1, 1.02))
    assert (within.verdict, beyond.summary["failed"]["trip"] > 0) == ("pass", True)
    assert within.iterations.story.iloc[-1] == "grid closes in synchronism"


@pytest.mark.parametrize(
    ("units", "given", "says"),
    [
        ([diesel("a", 4000)], {}, "frequency: .*isochronous = true"),
        (
            [diesel("a", 2500), inverter("b", 500)],
            {"kvar": 1200},
            "a droop of 0.01 against 0.05 .* give it a kw",
        ),
        ([diesel("a", 1600, "s"), diesel("b", 1600)], {"ohm": 2, "kvar": 900}, "voltage_droop of 0 for"),
    ],
)
def test_units_that_do_not_share_name_the_default(site, run, table, units, given, says):
    customers = table(f"id,bus,p_kw,q_kvar,utility\nall,b1,2000,{given.get('kvar', 0)},1\n", "one.csv")
    scenario = site(*units, event=[], iterations=1, start_on=False, customers=customers, ohm=given.get("ohm", 0.001),
                    algorithm="none")  # fmt: skip
    assert run(scenario).iterations.cause.str.contains(says).any()


@pytest.mark.parametrize(
    ("event", "says"),
    [
        ({"time_s": 1, "set": "a"}, "event 1, kw: it is missing"),
        (set_point(1, "a", 900), "event 1, kw: a can give 0 to 800, and not 900"),
        (set_point(1, "grid", 0), "event 1, set: 'grid' is not one of a"),
        ({**trip(1, "a"), "kw": 5}, "event 1, kw: it goes with set"),
        ({**trip(1, "a"), "planned": True}, 'event 1, planned: it goes with trip = "grid"'),
        ({**close(1, "a"), "contingency": True}, "event 1, contingency: it goes with a trip"),
    ],
)
def test_a_wrong_event_gets_one_line(site, event, says):
    with pytest.raises(InputError, match=says):
        site(diesel("a", 1000), event=[event])
