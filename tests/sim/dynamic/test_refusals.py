import pytest

from hil_rig import InputError
from hil_rig.scenario.files import as_toml, load_scenario
from hil_rig.scenario.settings import Scenario
from hil_rig.sim.dynamic.plant import DynamicPlant
from tests.sim.dynamic.units import diesel, inverter, trip


@pytest.mark.parametrize(
    ("settings", "says"),
    [
        ({"event": [trip(1, "g1")]}, r"event: there is no unit: add a \[\[source\]\]"),
        ({"source": [{"kind": "diesel", "bus": "b0"}]}, "source 1, kva: it is missing"),
        (
            {"source": [{"kind": "steam", "bus": "b0", "kva": 1}]},
            "source 1, kind: it must be diesel or inverter",
        ),
        (
            {"source": [diesel("a", 5000), diesel("b", 1, "b9")]},
            'source 2, bus: "b9" is not a live bus of canadian-4bus',
        ),
        (
            {"source": [diesel("a", 5000, xd_transient=0.1)]},
            "source 1, x_subtransient: 0.177 is not below xd_transient",
        ),
        (
            {"source": [diesel("a", 5000, inertia=2)]},
            "source 1, inertia: no such setting; did you mean inertia_s",
        ),
        (
            {"source": [inverter("a", 5000, inertia_s=2)]},
            "source 1, inertia_s: it is a setting of the other kind",
        ),
        ({"source": [diesel("a", 5000, kw=6000)]}, "source 1, kw: 6000 is more than its kva"),
        ({"source": [diesel("a", float("nan"))]}, "source 1, kva: expected a number"),
        ({"source": [diesel("a", 5000), diesel("A", 1)]}, 'source 2, name: "A" is taken'),
        (
            {"source": [diesel("a", 5000)], "event": [trip(1, "b")]},
            "event 1, trip: 'b' is not one of a, grid",
        ),
        (
            {"source": [diesel("a", 5000)], "event": [trip(1, "a"), trip(2, "a")]},
            "event 2: a is already off line",
        ),
        (
            {"source": [diesel("a", 5000)], "event": [trip(9, "a")], "duration_s": 5},
            "event 1, time_s: it is not within",
        ),
        (
            {"source": [diesel("a", 5000)], "capacity_kva": 100},
            r"capacity_kva: the \[\[source\]\] tables give",
        ),
        (
            {"source": [diesel("a", 4200)]},
            r"source 1, kw: to carry the load at the start, a would need 3,\d{3}",
        ),
        ({"source": [diesel("a", 5000, field_max_pu=1.5)]}, "source 1, field_max_pu: to carry the load"),
        ({"source": [diesel("a", 10)]}, "source.*(cannot start|to carry the load)"),
        (
            {"source": [diesel("a", 5000, droop=0.01, engine_s=1, actuator_s=0.5)]},
            "source: .* unstable: a swing of",
        ),
    ],
)
def test_bad_input_gets_one_line_that_names_the_field(settings, says):
    with pytest.raises(InputError, match=f"^{says}") as refusal:
        DynamicPlant(load_scenario(Scenario(), customers=20, total_kva=4000, start_on=True, **settings))
    assert "\n" not in str(refusal.value)


def test_a_file_as_a_person_types_it_reads_the_same_and_survives_being_written(table):
    typed = '[[Source]]\nKind = "Diesel"\nBus = 632\nkVA = "500"\nInertia-s = 2\n[[EVENT]]\nTime_s = 1\nTrip = "G1"\n'
    scenario = load_scenario(table(typed, "typed.toml"))
    assert (scenario.source[0].bus, scenario.source[0].inertia_s, scenario.event[0].name) == ("632", 2, "g1")
    assert load_scenario(table(as_toml(scenario), "typed.toml")) == scenario


def test_source_by_name_is_still_the_scenario_unless_it_is_a_kind_of_unit():
    assert load_scenario(source="islanding") == load_scenario("islanding")
    assert load_scenario("islanding", source="Diesel").source_kind == "diesel"
