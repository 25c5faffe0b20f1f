"""kW, priorities and local generation, for the algorithms that know the network."""

import numpy as np
import pytest

from dss_models import Feeder
from hil_rig.controller.network import _copy
from hil_rig.controller.settings import ControllerSettings
from hil_rig.curtailment import Bids, Options, curtail
from hil_rig.scenario.settings import Scenario
from tests.curtailment.network.cases import TOWN_BUSES, Case, feeder, scattered, table, town
from tests.curtailment.reference import passed_over
from tests.dss_models.models import BASES, HEAD, LINE, LOAD, write

each_way = pytest.mark.parametrize(
    ("algorithm", "swept"), [("gra-pf", True), ("gra-pf", False), ("opf", True)]
)


def decided(rig, capacity_kva, algorithm="gra-pf", **more):
    bids, options = rig.bids, Options(network=rig.network)
    return curtail(*bids.columns, capacity_kva, algorithm, point=bids.point, options=options, **more)


@each_way
def test_the_sources_kw_count_the_losses(algorithm, swept):
    # By hand: 1,000 + j750 kVA at b4 is 57.9 A, which loses 3 x 57.9² x 0.306 = 3.1 kW.
    rig = Case(feeder("canadian-4bus"), table(("b4", 1000, 750, 9), ("b1", 500, 0, 1)), swept=swept)
    assert decided(rig, 5000, algorithm, capacity_kw=1003.0).served.tolist() == [False, True]
    assert decided(rig, 5000, algorithm, capacity_kw=1003.3).served.tolist() == [True, False]


@each_way
def test_nobody_is_served_while_the_network_would_carry_one_of_a_higher_tier(tmp_path, algorithm, swept):
    rng, model = np.random.default_rng(1), Feeder(town(tmp_path))
    rig = Case(model, scattered(0, TOWN_BUSES, 12, 600), 0.98, swept=swept)
    for _ in range(4 if algorithm == "opf" else 25):
        power = rng.uniform(50, 600, 12) * np.exp(1j * rng.uniform(-1, 1, 12))
        rig.bids = Bids(power.real, power.imag, rng.random(12), point=rig.bids.point)
        priority, kva = rng.integers(1, 6, 12), rng.uniform(600, 3000)
        served = decided(rig, kva, algorithm, priority=priority).served
        assert rig.passes(served, kva)
        assert passed_over(served, priority, lambda shares, kva=kva: rig.passes(shares, 0.999 * kva)) == []


def with_generation(folder, generators, source="pu=1.03", km=10):
    path = folder / "island.dss"
    path.write_text(
        f"New Circuit.island bus1=plant basekv=12.47 {source} mvasc3=150 mvasc1=150\n"
        f"New Line.a bus1=plant bus2=mid r1=.5 x1=.5 r0=1.1 x0=1.5 c1=0 c0=0 length={km / 2} units=km\n"
        f"New Line.b bus1=mid bus2=end r1=.5 x1=.5 r0=1.1 x0=1.5 c1=0 c0=0 length={km / 2} units=km\n"
        "New Load.office bus1=plant kv=12.47 kw=1 kvar=0\n"
        f"{generators}\nSet VoltageBases=[12.47]\nCalcVoltageBases\n",
        encoding="utf-8",
    )
    return Feeder(path)


def test_single_phase_loads_that_fit_only_together_are_served_under_a_surplus(tmp_path):
    model = with_generation(tmp_path, "New Generator.mill bus1=end kv=12.47 kw=2400 pf=1 vmaxpu=1.3")
    rig = Case(model, table(*[(f"end.{1 + row % 3}", 330 + 5 * row, 40, 1) for row in range(6)]))
    assert not rig.passes(np.zeros(6, bool), 600)
    result = rig.decide(600)
    assert (result.served.all(), result.status) == (True, "heuristic")
    assert result.note.startswith("generation exceeds the load")


@pytest.mark.parametrize("algorithm", ["gra-pf", "opf"])
def test_a_set_that_uses_up_the_surplus_is_preferred_to_a_better_one_that_does_not(tmp_path, algorithm):
    model = with_generation(tmp_path, "New PVSystem.roof bus1=mid kv=12.47 pmpp=500 kva=500", km=1)
    rig = Case(model, table(("mid", 450, 0, 900), ("end", 280, 0, 2), ("end", 270, 0, 1)))
    result = rig.decide(100, algorithm)
    assert result.served.tolist() == [False, True, True]


def drawn_island(folder, rng):
    """A few loads beside PV and a battery that give between a third and all of what they take."""
    count = int(rng.integers(5, 9))
    p_kw = rng.uniform(30, 400, count)
    pv_kw, battery_kw = p_kw.sum() * rng.uniform(0.3, 0.85), p_kw.sum() * rng.uniform(0.02, 0.2)
    model = with_generation(
        folder,
        f"New PVSystem.pv bus1={rng.choice(['mid', 'end'])} kv=12.47 pmpp={pv_kw} kva={pv_kw} vmaxpu=1.3\n"
        f"New Storage.bank bus1=end kv=12.47 kwrated={battery_kw} kva={battery_kw} kwhrated=9000 state=discharging",
        f"pu={rng.uniform(1, 1.05)}",
        rng.uniform(1, 25),
    )
    points = [rng.choice(["mid", "end"]) + rng.choice(["", "", ".1", ".2", ".3"]) for _ in range(count)]
    rows = zip(points, p_kw, p_kw * rng.uniform(0, 0.45, count), rng.uniform(1, 9, count), strict=True)
    return Case(model, table(*rows)), p_kw.sum() * rng.uniform(0.12, 0.6)


def outcomes(folder, seed, wanted):
    """For `wanted` islands on which brute force finds a set, whether gra-pf's passes too."""
    rng, found = np.random.default_rng(seed), []
    while len(found) < wanted:
        rig, kva = drawn_island(folder, rng)

        def passes(served, rig=rig, kva=kva):
            state = rig.literal.plant.trial(*rig.literal.load(rig.bids, served))
            return (
                rig.literal.plant.needed_kva(state) <= kva
                and state.source_kw >= 0
                and rig.passes(served, kva)
            )

        sets = np.arange(2 ** len(rig.bids))[:, None] >> np.arange(len(rig.bids)) & 1
        result = rig.decide(kva)
        assert result.status == "infeasible" or rig.passes(result.served, kva)
        if passes(result.served) or any(map(passes, sets)):
            found.append(passes(result.served))
    return found


def test_on_drawn_islands_with_pv_and_storage_it_passes_where_brute_force_does(tmp_path):
    assert all(outcomes(tmp_path, 1, 20))


@pytest.mark.parametrize(("algorithm", "point"), [("gra-pf", "mid.1"), ("gra-pf", "mid"), ("opf", "mid")])
def test_after_a_loss_it_serves_no_more_than_can_climb_out_of_the_sag(tmp_path, algorithm, point):
    model = with_generation(tmp_path, "", "pu=1", km=0.01)
    customers = table(*[(point, 10, 0, 1 + row) for row in range(30)])
    rig = Case(model, customers)
    rig.network = _copy(model, customers.buses, ControllerSettings(overload=1.0))
    # By hand: one phase of 330 kVA is 110 kVA, and at the knee a load draws 1/0.85 of its current.
    kva = 330 if point == "mid.1" else 110
    for time_s, on, served in ((0, False, 10), (1, True, 9), (2, False, 9), (60, False, 10)):
        rig.network.advance(time_s, 0.0, rig.network.load(rig.bids, np.full(30, on)), kva)
        assert rig.decide(kva, algorithm).served.sum() == served


def test_in_a_run_it_counts_on_the_sun_that_there_is_and_climbs_out_of_a_sag(run, tmp_path):
    loads = "".join(f"New Load.h{k} bus1=mid.{1 + k % 2} phases=1 kv=7.2 kw=30 pf=1\n" for k in range(20))
    sun = "New Loadshape.sun npts=4 interval=6 mult=[0 1 0 0]\n"
    with_generation(
        tmp_path, f"{loads}{sun}New PVSystem.pv bus1=mid kv=12.47 pmpp=240 kva=240 daily=sun", km=1
    )
    done = run(
        Scenario(), feeder=str(tmp_path / "island.dss"), algorithm="gra-pf", capacity_kva=300, start_on=True,
        start_time="12:00", interval_s=7200, iterations=4, category="III", absorb_kw=200,
    )  # fmt: skip
    assert done.verdict == "pass", (done.summary["first_failure"], done.summary["inconclusive"])
    # The sun sets at 15:00, between the second event and the third.
    noon, *later = done.iterations["served_kw"]
    assert noon > 300 > max(later) >= 180


@pytest.mark.parametrize(
    "unit", ["generator.g bus1=a kv=12.47 kw=450 pf=1", "load.pv bus1=a kv=12.47 kw=-450 pf=1"]
)
def test_generation_into_an_island_that_has_served_nobody_is_no_sag_and_sets_a_floor(tmp_path, unit):
    """By hand: all six leave the source 212 kVA, and under 450 kW of them would drive power into it."""
    model = Feeder(
        write(tmp_path, f"{HEAD}{LINE}new {unit}\n{LOAD.replace('900 kvar=300', '0 kvar=0')}{BASES}")
    )
    rig = Case(model, table(*[("a", 100, 25, 1)] * 6))
    rig.network.advance(0.0, 0.0, np.zeros((2, 1)), 240)
    assert rig.decide(240).served.all()
    assert rig.decide(140).p_kw == 500 and "generation exceeds the load" in rig.decide(120).note
