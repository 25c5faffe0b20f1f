"""Which losses `--n-1` tries, and what it says of those that it leaves out."""

import pytest

from hil_rig.errors import InputError
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.settings import Scenario
from hil_rig.sweeps.contingencies import Contingencies
from hil_rig.sweeps.grid import SweepGrid

SITE = """
New Circuit.site bus1=b0 basekv=12.47 r1=0 x1=0.05 r0=0 x0=0.05
New Line.feeder bus1=b0 bus2=b1 r1=0.01 x1=0.01 r0=0.01 x0=0.01 c1=0 c0=0
New Load.town bus1=b1 kv=12.47 kw=500 pf=0.9
{}
Set VoltageBases=[12.47]
CalcVoltageBases
"""
CHP = "New Generator.chp bus1=b1 kv=12.47 kw=2000 kva=2500 pf=0.9"


def island(*events, units="a b c", kva=3000, **settings):
    """An event is written as (time, "-a") for a trip, and (time, "+a") for a close."""
    source = [{"name": name, "kind": "diesel", "bus": "b0", "kva": kva} for name in units.split()]
    tables = [{"time_s": at, "trip" if what[0] == "-" else "close": what[1:]} for at, what in events]
    return load_scenario(Scenario(), source=source, event=tables, **{"start_on": True} | settings)


def runs(scenario, der=None):
    """Each run's events in one line, with the loss last."""
    listed = Contingencies(scenario, der or {})
    return [
        " ".join(f"{'-' if event.trip else '+'}{event.name}@{event.time_s:g}" for event in made.event)
        for made in map(listed.scenario_of, range(len(listed.losses)))
    ]


def left_out(scenario, der=None):
    return {each.code: each.text for each in Contingencies(scenario, der or {}).diagnostics}


def test_the_first_trip_moves_to_each_unit_and_the_others_are_named():
    scenario = island((2, "-b"), (5, "-a"), (9, "+b"))
    assert runs(scenario) == ["-a@2", "-b@2", "-c@2"]
    assert "trips at 2, 5 s" in left_out(scenario)["one-loss-a-run"]
    assert Contingencies(scenario, {}).scenario_of(0).require == ("trip",)
    assert runs(island()) == ["-a@1", "-b@1", "-c@1"] and not left_out(island())


def test_each_islanding_has_its_losses_and_the_grid_never_comes_to_the_rescue():
    scenario = island(
        (1, "-grid"), (11, "+grid"), (100, "-grid"), (500, "+grid"), units="a b", duration_s=900
    )
    assert runs(scenario)[:2] == ["-grid@1 -a@31", "-grid@1 +grid@11 -grid@100 -a@130"]
    listed = Contingencies(scenario, {})
    assert [listed.scenario_of(number).duration_s for number in range(4)] == [61, 500, 61, 500]


def test_a_trip_on_the_grid_counts_only_if_an_islanding_follows():
    assert runs(island((1, "-a"), (5, "-grid"), units="a b"))[:2] == ["-grid@5 -a@1", "-grid@5 -a@35"]
    assert runs(island((1, "-grid"), (90, "+grid"), (95, "-a"), units="a b")) == [
        "-grid@1 -a@31",
        "-grid@1 -b@31",
    ]


def test_units_are_lost_both_before_and_after_a_late_start():
    assert runs(island((20, "+c"))) == [
        "+c@31 -a@1",
        "+c@20 -a@50",
        "+c@31 -b@1",
        "+c@20 -b@50",
        "+c@20 -c@50",
    ]


def test_a_changeover_stays():
    assert runs(island((100, "+c"), (100, "-a"))) == [
        "+c@100 -a@1", "+c@100 -b@1", "+c@100 -a@100 -b@130", "+c@100 -a@100 -c@130",
    ]  # fmt: skip


@pytest.mark.parametrize(("joins_s", "lost_alone"), [(11, False), (600, True)])
def test_a_unit_is_not_lost_while_it_is_briefly_alone(joins_s, lost_alone):
    scenario = island((1, "-grid"), (joins_s, "+b"), units="a b")
    assert ("-grid@1 +b@600 -a@31" in runs(scenario)) == lost_alone
    assert ("start-up" in left_out(scenario)) != lost_alone


def test_a_unit_that_runs_only_beside_the_grid_is_named():
    scenario = island((1, "-grid"), (90, "+grid"), (95, "+c"))
    assert "c is never lost" in left_out(scenario)["never-lost"]
    with pytest.raises(InputError, match="none to lose"):
        Contingencies(island((0, "-grid"), (0.5, "+grid"), (9, "+a"), units="a"), {})


def test_a_long_island_is_tried_through_the_day_only_if_it_has_der():
    scenario = island(units="a b", duration_s=7231)
    assert runs(scenario) == ["-a@1", "-b@1"]
    times_s = [
        loss.time_s for loss in Contingencies(scenario, {"pvsystem.roof": 9}).losses if loss.unit == "a"
    ]
    assert times_s == [1, 3601, 7201]


def test_of_many_pv_systems_the_largest_are_lost_and_never_crowd_out_a_generator():
    der = {f"pvsystem.p{kw}": kw for kw in range(10, 22)} | {"generator.small": 1}
    lost = {loss.unit for loss in Contingencies(island(), der).losses}
    assert set(der) - lost == {"pvsystem.p10", "pvsystem.p11"}
    assert "the next is pvsystem.p11, of 11 kVA" in left_out(island(), der)["small-der"]


def test_each_combination_has_its_own_losses(table):
    plain, with_chp = table(SITE.format(""), "plain.dss"), table(SITE.format(CHP), "chp.dss")
    grid = SweepGrid(island(units="a b", feeder=plain), [("feeder", [plain, with_chp])], n_minus_1=True)
    assert [tuple(grid.settings(index).values()) for index in range(len(grid))] == [
        ("a", str(plain)), ("a", str(with_chp)), ("b", str(plain)), ("b", str(with_chp)),
        ("generator.chp", str(with_chp)),
    ]  # fmt: skip


def loads(table, count, bus="b0"):
    rows = "".join(f"L{k},{bus},200,90,{1 + k % 7}\n" for k in range(count))
    return table("id,bus,p_kw,q_kvar,utility\n" + rows, "loads.csv")


@pytest.mark.parametrize(
    "more", [{}, {"ufls": [{"below_hz": 59, "share": "5%"}]}, {"pre_arm": True, "breaker_ms": 400}]
)
def test_an_island_that_cannot_bear_a_loss_fails_though_the_grid_returns(sweep, table, more):
    """One set of 2,400 kW is left with 4,000 kW, and its 3.2 MJ are far gone in 400 ms."""
    scenario = island((60, "+grid"), units="a b", customers=loads(table, 20), **more)
    found = sweep(scenario, n_minus_1=True, assume_latency_ms=400)
    assert found[["lost", "verdict"]].values.tolist() == [["a", "fail"], ["b", "fail"]]
    assert all("trip" in failed for failed in found["failed"])


def test_a_loss_waits_for_a_slow_pick_up(sweep, table):
    scenario = island(units="a b", customers=loads(table, 20), start_on=False, pickup_s=20)
    for unit in (0, 1):
        scenario = SweepGrid(scenario, [(f"source.{unit + 1}.isochronous", [True])]).cell(0)
    found = sweep(scenario, n_minus_1=True, assume_latency_ms=400)
    assert found["verdict"].tolist() == ["fail", "fail"]


def test_the_models_own_generator_is_lost_and_pv_in_the_dark_is_named(sweep, table):
    dark = "New PVSystem.roof bus1=b1 kv=12.47 kva=300 pmpp=300 irradiance=0"
    feeder = table(SITE.format(f"{CHP}\n{dark}"), "site.dss")
    scenario = island(kva=1200, feeder=feeder, customers=loads(table, 18, "b1"))
    found = sweep(scenario, n_minus_1=True, assume_latency_ms=400).set_index("lost")
    assert found["verdict"].to_dict() == dict.fromkeys([*"abc", "pvsystem.roof"], "pass") | {
        "generator.chp": "fail"
    }
    assert found["loss_kva"]["generator.chp"] == 2500
    assert any("pvsystem.roof put no strain" in line for line in found.attrs["warnings"])


def test_the_time_tells_two_losses_of_a_unit_apart(sweep, table):
    found = sweep(island((100, "+c"), customers=loads(table, 20)), n_minus_1=True, assume_latency_ms=400)
    assert found[["lost", "lost_at_s", "verdict"]].values.tolist()[:2] == [
        ["a", 1, "fail"],
        ["a", 130, "pass"],
    ]
