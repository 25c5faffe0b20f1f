"""From what the user writes to each cell's scenario."""

import numpy as np
import pytest

from hil_rig.errors import InputError
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.settings import Scenario
from hil_rig.sweeps.bench import timing_of
from hil_rig.sweeps.grid import SweepGrid
from hil_rig.sweeps.runner import Sweep, SweepOptions

UNITS = [
    {"name": "Big", "kind": "diesel", "bus": "b0", "kva": 3000},
    {"kind": "diesel", "bus": "b0", "kva": 2000},
    {"name": "battery", "kind": "inverter", "bus": "b4", "kva": 1000},
]


def island(*events, **settings):
    return load_scenario(Scenario(source=UNITS), event=list(events), **settings)


def cells(scenario, **vary):
    grid = SweepGrid(scenario, vary.items())
    return [grid.cell(index) for index in range(len(grid))]


@pytest.mark.parametrize(
    ("name", "written", "values"),
    [
        ("seed", "1:4", [1, 2, 3, 4]),
        ("seed", "3, 1:3,7", [3, 1, 2, 7]),
        ("seed", range(0, 7, 3), [0, 3, 6]),
        ("Delay-ms", "0.1:0.35:0.1", [0.1, 0.2, 0.3]),
        ("delay_ms", "20:0:10", [20, 10, 0]),
        ("delay_ms", np.array([0.5, 1e3]), [0.5, 1000]),
        ("capacity_kva", "50%:70%:10%", ["50%", "60%", "70%"]),
        ("reserve_kva", "auto,0:10:10", ["auto", 0, 10]),
        ("start_time", "06:00,18:30", ["06:00", "18:30"]),
        ("category", "II,2003", ["II", "2003"]),
        ("rebid", "Yes,off", [True, False]),
        ("source_kind", "none,diesel", [None, "diesel"]),
    ],
)
def test_values_are_a_list_a_range_or_both(name, written, values):
    scenarios = cells(Scenario(source_kind="inverter"), **{name: written})
    assert [getattr(each, name.lower().replace("-", "_")) for each in scenarios] == values


def test_the_last_setting_changes_fastest_and_nested_ones_keep_their_neighbours():
    base = load_scenario(Scenario(), trip={"uv2": {"threshold_pu": 0.4}})
    made = cells(base, **{"trip.UV2.clearing_s": "0.2,0.3", "service.min_served": "10%,20%"})
    assert [(each.trip["uv2"].clearing_s, each.service.min_served) for each in made] == [
        (0.2, "10%"), (0.2, "20%"), (0.3, "10%"), (0.3, "20%"),
    ]  # fmt: skip
    assert {each.trip["uv2"].threshold_pu for each in made} == {0.4}


@pytest.mark.parametrize(
    ("name", "changed"),
    [("source.big.inertia_s", [0]), ("source.G2.inertia_s", [1]), ("source[2].inertia_s", [1]),
     ("source.inertia_s", [0, 1]), ("source.*.inertia_s", [0, 1])],
)  # fmt: skip
def test_a_unit_is_named_or_numbered_or_is_every_one_that_has_the_setting(name, changed):
    (scenario,) = cells(island(), **{name: "3"})
    assert [k for k, unit in enumerate(scenario.source) if getattr(unit, "inertia_s", 0) == 3] == changed


def test_varying_the_capacity_keeps_the_losses():
    assert {each.events for each in cells(load_scenario("demo"), capacity_kva="3000,4000")} == {"failures"}


@pytest.mark.parametrize(
    ("vary", "find", "line"),
    [
        ({}, None, "nothing to sweep"),
        ({"delay": "1"}, None, "delay: no such setting; did you mean delay_ms?"),
        ({"delay_ms": "1,,2"}, None, "a value is missing"),
        ({"delay_ms": []}, None, "no value is given"),
        ({"delay_ms": "0.5:2"}, None, "needs a step"),
        ({"delay_ms": "0:2:0"}, None, "needs a step"),
        ({"delay_ms": "1,soon"}, None, "delay_ms: expected a number"),
        ({"delay_ms": "1,nan"}, None, "delay_ms: expected a number"),
        ({"delay_ms.x": "1"}, None, "has no settings within it"),
        ({"category": "II,IV", "seed": "1:3"}, None, "'IV' is not one of"),
        ({"service": "1"}, None, "service.min_served"),
        ({"source.0.kva": "1"}, None, "big, g2, battery, counted from 1"),
        ({"source.battery.inertia_s": "1"}, None, "no such setting"),
        ({"event.1.time_s": "1"}, None, "the scenario has no [[event]]"),
        ({"customers": "absent.csv"}, None, "absent.csv"),
        ({"algorithm": [print]}, None, "give numbers, words or paths"),
        ({"source.kva": "5000"}, ("source.g2.kva", "1:2"), "it is swept twice"),
        ({}, ("category", "1:2"), "not a quantity"),
        ({}, ("seed", "1:2"), "not a quantity"),
        ({}, ("delay_ms", "5:5"), "two different numbers"),
        ({}, ("delay_ms", "0:1e9"), "delay_ms: expected a number <="),
        (
            {"seed": "1:1e12", "loss": "0:1:0.5"},
            None,
            "3,000,000,000,000 runs (1,000,000,000,000 of seed x 3 of loss)",
        ),
        ({"seed": range(10**15)}, None, "1,000,000,000,000,000 runs"),
        ({"seed": "1:6000"}, ("delay_ms", "0:9"), "120,000 runs"),
    ],
)
def test_a_mistake_is_refused_before_any_run(vary, find, line):
    with pytest.raises(InputError) as refusal:
        Sweep(SweepGrid(island(), vary.items(), find), SweepOptions())
    assert line in str(refusal.value)


@pytest.mark.parametrize(
    ("name", "n_minus_1", "line"),
    [
        ("switchboard", False, "--hardware"),
        ("udp-plant", False, "cannot restart"),
        ("demo", True, "no units"),
    ],
)
def test_hardware_a_simulator_and_an_island_with_no_units_are_refused(name, n_minus_1, line):
    with pytest.raises(InputError, match=line):
        Sweep(SweepGrid(load_scenario(name), [("seed", "1,2")], None, n_minus_1), SweepOptions())


@pytest.mark.parametrize(
    ("algorithm", "vary", "samples"),
    [
        ("gra", {"seed": "1:3", "delay_ms": "0,5", "total_kva": "4000,5000"}, 1),
        ("gra", {"customers": "10,100000"}, 2),
        ("gra", {"rebid": "yes,no"}, 2),
        ("gra", {"algorithm": "gra,exact"}, 2),
        ("exact", {"seed": "1:3", "source.inertia_s": "1,2", "category": "II,III"}, 3),
        ("gra-pf", {"source.g2.kva": "500,900"}, 2),
    ],
)
def test_cells_share_a_sample_only_where_the_controller_has_the_same_work(algorithm, vary, samples):
    assert len(set(map(timing_of, cells(island(algorithm=algorithm), **vary)))) == samples
