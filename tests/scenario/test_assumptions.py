"""Which figures are guesses, and the scenario at their cautious ends."""

import tomllib

import msgspec
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

from hil_rig import InputError
from hil_rig.scenario.assumptions import assumed, candidates, cautious, corners
from hil_rig.scenario.files import BUNDLED, as_toml, load_scenario
from hil_rig.scenario.settings import Scenario, stated
from hil_rig.sim.dynamic.assembly import dynamic_island
from hil_rig.sweeps.setting import Setting, changed
from tests.sim.dynamic.units import diesel, inverter


def island(*units):
    return load_scenario(Scenario(), customers=20, total_kva=3000, start_on=True, source=list(units))


@pytest.fixture
def scenario():
    """The set states its inertia, which happens to be the default, and its engine's lag, which is not."""
    return island(diesel("set", 3000, inertia_s=1.07, engine_s=0.12), inverter("battery", 2000))


def test_a_figure_that_was_given_is_no_guess_even_at_its_default(scenario):
    assert {"set.xd_transient", "battery.current_limit_pu"} < set(assumed(scenario))
    assert not {"set.inertia_s", "set.engine_s", "set.x_leakage"} & set(assumed(scenario))


def test_every_copy_of_a_scenario_has_the_same_guesses(scenario, table):
    copies = (
        load_scenario(scenario, seed=2),
        load_scenario(table(as_toml(scenario), "stored.toml")),
        msgspec.convert(msgspec.to_builtins(scenario), Scenario),
        msgspec.convert(stated(scenario), Scenario),
        load_scenario(Scenario(), **stated(scenario)),
    )
    assert [assumed(copy) for copy in copies] == [assumed(scenario)] * len(copies)


def test_a_sweep_gives_the_figure_that_it_varies(scenario):
    swept = changed(scenario, {Setting("source.battery.current_limit_pu", scenario): 2.0})
    assert set(assumed(scenario)) - set(assumed(swept)) == {"battery.current_limit_pu"}


def test_what_0_2_0_stored_at_its_default_is_a_guess(scenario, table):
    stored = tomllib.loads(as_toml(scenario))
    for unit in stored["source"]:
        del unit["confirmed"]
    for old in (msgspec.convert(stored, Scenario), load_scenario(table(tomli_w.dumps(stored), "old.toml"))):
        assert set(assumed(old)) == {*assumed(scenario), "set.inertia_s"}


def test_the_bundled_scenarios_guess_nothing():
    assert [figure for name in BUNDLED for figure in assumed(load_scenario(name))] == []
    assert corners(load_scenario("hybrid-island")) == []


def test_only_guesses_move_and_each_to_the_end_of_its_corner(scenario):
    stiff, weak = (each.source for each in corners(scenario))
    assert (stiff[0].xd_transient, weak[0].xd_transient) == (0.19, 0.45)
    assert (stiff[1].current_limit_pu, weak[1].current_limit_pu) == (2.0, 1.1)
    assert {(units[0].inertia_s, units[0].engine_s) for units in (stiff, weak)} == {(1.07, 0.12)}
    (alone,) = corners(scenario, only=["battery.current_limit_pu"], share=0.5)
    assert alone.source == (
        scenario.source[0],
        msgspec.structs.replace(scenario.source[1], current_limit_pu=1.55),
    )


def test_a_candidate_is_one_figure_in_all_the_units_that_lack_it():
    three = island(diesel("a", 2000), diesel("b", 2000, inertia_s=2), diesel("c", 2000))
    assert candidates(three)[0] == ["a.inertia_s", "c.inertia_s"]


def test_a_light_rotor_gets_a_governor_that_holds_it():
    """By Routh, two lags and a rotor are stable while 1/(2HR) < 1/Ta + 1/Te. The slow ends, 0.1 and 0.3, are not."""
    unit = cautious(island(diesel("a", 5000))).source[0]
    assert unit.inertia_s == 0.5 and 1 / unit.actuator_s + 1 / unit.engine_s > 1 / (2 * 0.5 * 0.05)
    assert cautious(island(diesel("a", 5000, inertia_s=3))).source[0].engine_s == 0.3


@settings(max_examples=12)
@given(
    st.fixed_dictionaries(
        {},
        optional={
            "inertia_s": st.floats(0.8, 4), "droop": st.floats(0.035, 0.08), "xd": st.floats(0.4, 3.5),
            "x_subtransient": st.floats(0.06, 0.29), "field_max_pu": st.floats(4, 6), "isochronous": st.booleans(),
        },
    )
)  # fmt: skip
def test_each_corner_starts_where_the_scenario_does(figures):
    for moved in corners(island(diesel("a", 3000, **figures), inverter("b", 1000))):
        assert dynamic_island(load_scenario(moved), staged=True).at_rest


def test_a_source_kind_takes_figures_and_guesses_the_rest():
    typical = load_scenario("islanding", customers=20, source_kind="diesel", source_figures={"xd": 1.56})
    assert "diesel.inertia_s" in assumed(typical) and "diesel.xd" not in assumed(typical)
    unit = dynamic_island(cautious(typical), staged=True).machines.fleet.units[0]
    assert (unit.inertia_s, unit.xd) == (0.5, 1.56)


@pytest.mark.parametrize(
    ("given", "says"),
    [
        ({"source_figures": {"xd": 2}}, "source_figures: they are for a source_kind"),
        ({"source_kind": "diesel", "source_figures": {"inertia": 2}}, "source_figures.inertia: .* inertia_s"),
        (
            {"source_kind": "diesel", "source_figures": {"xd": -1}},
            "source_figures.xd: expected a number from",
        ),
        (
            {"source_kind": "diesel", "source_figures": {"xd": 0.2}},
            "source_figures.xd_transient: 0.296 is not",
        ),
        ({"source": [diesel("a", 100, kwh=5)]}, "source 1, kwh: a diesel has no battery"),
        ({"source": [inverter("a", 100, soc=0.5)]}, "source 1, soc: it needs kwh"),
    ],
)
def test_a_figure_that_cannot_act_is_refused(given, says):
    with pytest.raises(InputError, match=f"^{says}"):
        load_scenario(Scenario(), **given)
