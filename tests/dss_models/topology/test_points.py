"""Connection points, and the voltages that apply on each kind of bus."""

import math

import pytest
from pytest import approx

from dss_models import Feeder, LoadedFeeder, PointError
from tests.dss_models.models import (
    BASES,
    CUSTOMER,
    HEAD,
    LINE,
    LOAD,
    OHMS,
    SIMPLE,
    at,
    plain,
    source_power,
    two_bus_pu,
    volts,
    write,
)

# One secondary of each kind, on bus x, and a load elsewhere.
WYE = "new transformer.t buses=[a x] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500]\n"
DELTA = WYE.replace("delta wye", "delta delta")
NEUTRAL = WYE.replace("[a x]", "[a x.1.2.3.4]") + "new reactor.earth phases=1 bus1=x.4 r=5 x=0\n"
SPLIT = (
    "new transformer.t phases=1 windings=3 buses=[a.2 x.1.0 x.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50]"
    " xhl=2 xht=2 xlt=1.4\n"
)
HIGH_LEG = SPLIT + "new transformer.u phases=1 buses=[a.3 x.2.3] kvs=[7.2 0.24] kvas=[50 50] xhl=2\n"
TWO_WIRE = "new transformer.t phases=1 buses=[a.1.2 x.1.2] kvs=[12.47 0.24] kvas=[50 50]\n"
V_277, V_120 = 480 / math.sqrt(3), 120
BETWEEN = [(1, 2, 480), (2, 3, 480), (3, 1, 480)]
SPLIT_PAIRS = [(1, 0, 120), (2, 0, 120), (1, 2, 240)]


@pytest.mark.parametrize(
    ("secondary", "point", "load", "pairs"),
    [
        (WYE, "x", "bus1=x kv=0.48", BETWEEN + [(n, 0, V_277) for n in (1, 2, 3)]),
        (WYE, "X.2", "bus1=x.2 phases=1 kv=0.277", BETWEEN + [(n, 0, V_277) for n in (1, 2, 3)]),
        (WYE, "x.3.1", "bus1=x.3.1 phases=2 kv=0.48", BETWEEN + [(n, 0, V_277) for n in (1, 2, 3)]),
        (DELTA, "x", "bus1=x conn=delta kv=0.48", BETWEEN),
        (DELTA, "x.1.3", "bus1=x.1.3 phases=1 conn=delta kv=0.48", BETWEEN),
        (NEUTRAL, "x.1", "bus1=x.1.4 phases=1 kv=0.277", BETWEEN + [(n, 4, V_277) for n in (1, 2, 3)]),
        (NEUTRAL, "x.1.4", "bus1=x.1.4 phases=1 kv=0.277", BETWEEN + [(n, 4, V_277) for n in (1, 2, 3)]),
        (SPLIT, "x", "bus1=x.1.2 phases=2 kv=0.208", SPLIT_PAIRS),
        (SPLIT, "x.2", "bus1=x.2 phases=1 kv=0.12", SPLIT_PAIRS),
        (
            HIGH_LEG,
            "x",
            "bus1=x conn=delta kv=0.24",
            [*SPLIT_PAIRS, (2, 3, 240), (3, 1, 240), (3, 0, 207.85)],
        ),
        (TWO_WIRE, "x", "bus1=x.1.2 phases=1 conn=delta kv=0.24", [(1, 2, 240)]),
    ],
)
@pytest.mark.parametrize("bases", [BASES, ""], ids=["bases", "no-bases"])
def test_a_bus_takes_a_load_wired_to_suit_it(tmp_path, secondary, point, load, pairs, bases):
    text = HEAD + LINE + LOAD + secondary
    plant = LoadedFeeder(Feeder(write(tmp_path, text + bases)), [point])
    state = plant.settle([30], [10])
    dss = plain(text, f"new load.new {load} kw=30 kvar=10 {CUSTOMER}", BASES)
    v = volts(dss) | {"x.0": 0}
    expected = [abs(v[f"x.{one}"] - v[f"x.{other}"]) / nominal_v for one, other, nominal_v in pairs]
    assert (state.source_kw, state.source_kvar) == approx(source_power(dss), abs=0.01)
    assert at(plant, state, "x") == approx((min(expected), max(expected)), abs=1e-3)


@pytest.mark.parametrize("bases", ["", "set voltagebases=[7.2]\ncalcv", "set voltagebases=[115]\ncalcv"])
def test_a_missing_or_wrong_base_is_worked_out_and_reported(tmp_path, bases):
    feeder = Feeder(write(tmp_path, HEAD + LINE + LOAD + bases))
    assert feeder.base_case.voltages_pu["a.1"] == approx(two_bus_pu(900, 300), abs=1e-5)
    assert "a at 12.47 kV" in feeder.base_case.warnings[0]
    assert LoadedFeeder(feeder, ["a"]).settle([3000], [0]).v_min_pu == approx(two_bus_pu(3900, 300), abs=1e-5)


def test_a_wrong_transformer_is_a_low_voltage_and_not_a_new_base(tmp_path):
    text = HEAD + LINE + WYE.replace("0.48", "0.208") + "new load.x bus1=x kv=0.48 kw=1\n"
    case = Feeder(write(tmp_path, text + "set voltagebases=[12.47 0.48]\ncalcv")).base_case
    assert case.v_min_pu == approx(208 / 480, abs=1e-3)
    assert 'outside 0.88 to 1.10 pu: 0.433 pu at bus "x"' in case.warnings[0]


def test_customers_replace_a_load_and_stand_beside_the_loads_of_a_bus(tmp_path):
    feeder = Feeder(write(tmp_path, SIMPLE))
    for points, kw, kvar in ((["SHOP"], 0, 0), (["a"], 900, 300), (["shop", " Load.Shop ", "bus.A"], 0, 0)):
        plant = LoadedFeeder(feeder, points)
        state = plant.settle([500] * len(points), [0] * len(points))
        assert (plant.other_load_kw, plant.other_load_kvar) == (kw, kvar)
        assert state.v_min_pu == approx(two_bus_pu(kw + 500 * len(points), kvar), abs=1e-6)


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    text = f"""
        new line.lateral phases=1 bus1=a.2 bus2=b.2 {OHMS}
        new line.tie bus1=a bus2=c {OHMS}
        new line.broken bus1=a bus2=load {OHMS}
        new load.b bus1=a kv=12.47 kw=1
        new load.typo bus1=nowhere kw=1
        new load.absent phases=1 bus1=b.1 kv=7.2 kw=1
        new load.off bus1=a enabled=no
        new load.floating bus1=a.1.2.3.4 kv=12.47 kw=30
    """
    switching = "open line.tie 1\nopen line.broken 1 3"
    return Feeder(write(tmp_path_factory.mktemp("m"), HEAD + LINE + LOAD + DELTA + text + BASES + switching))


@pytest.mark.parametrize(
    ("point", "cause"),
    [
        ("b", 'write "load.b" or "bus.b"'),
        ("c", 'bus "c" of master.dss is dead'),
        ("bus.b.1", 'no live phase "1" (its phases: 2)'),
        ("load.3", 'no live phase "3" (its phases: 1, 2)'),
        ("a.5", 'no live phase "5"'),
        ("a.0", "no phase"),
        ("x.1", 'needs two phases, as in "x.1.2"'),
        ("typo", 'no source feeds its bus "nowhere"'),
        ("absent", "no live phase 1"),
        ("off", "is not in master.dss"),
        ("a kw=5", "is not in master.dss"),
        ("a.1\nclear", "no live phase"),
        ("", "is not in master.dss"),
    ],
)
def test_a_point_that_cannot_be_served_is_refused(awkward, point, cause):
    with pytest.raises(PointError) as refusal:
        LoadedFeeder(awkward, ["a", point])
    assert cause in str(refusal.value) and refusal.value.index == 1


def test_only_served_loads_are_offered_and_each_by_a_name_that_works(awkward):
    assert [load.point for load in awkward.loads] == ["shop", "load.b", "floating"]
    assert '"typo"' in awkward.base_case.warnings[0] and '"absent"' in awkward.base_case.warnings[0]
    plant = LoadedFeeder(awkward, ["shop", "load.b", "floating", "bus.b", "load.1"])
    for kw in (0, 10):
        state = plant.settle([kw] * 5, [0] * 5)
        assert state.source_kw == approx(5 * kw, abs=0.05) and state.v_min_pu > 0.99


def test_an_unknown_bus_lists_the_load_buses():
    with pytest.raises(PointError) as refusal:
        LoadedFeeder(Feeder("canadian-4bus"), ["b7"])
    assert str(refusal.value) == 'bus "b7" is not in canadian-4bus (its load buses: b1, b2, b3, b4)'


def test_weakness_is_the_impedance_back_to_the_source():
    weakness = LoadedFeeder(Feeder("rbts-bus4"), ["b2", "b1", "b1.1"]).point_weakness
    near, far = abs(0.176 + 0.52j) / 11**2, abs(0.576 + 2.92j) / 11**2
    assert weakness == approx([far, near, 3 * near], rel=1e-4)


def test_a_mesh_is_solved_and_measured_by_its_shortest_way(tmp_path):
    ring = f"new line.p bus1=src bus2=m {OHMS} length=500 units=m\n"
    ring += f"new line.q bus1=m bus2=a {OHMS} length=0.1 units=mi\n"
    text = HEAD + LINE + LOAD + ring + BASES
    plant = LoadedFeeder(Feeder(write(tmp_path, text)), ["shop"])
    assert plant.buses[1].distance_km == approx(0.6609344)
    assert plant.settle([900], [300]).source_kw == approx(source_power(plain(text))[0], abs=0.01)


@pytest.mark.parametrize(
    "supply",
    [
        LINE + "open line.feed 1 2\n",
        "".join(f"new line.p{n} phases=1 bus1=src.{n} bus2=a.{n} {OHMS}\n" for n in (1, 3)),
    ],
)
def test_a_supply_with_an_open_phase_is_not_taken_for_nominal(tmp_path, supply):
    text = HEAD + supply + WYE + "new load.near bus1=src kv=12.47\n" + BASES
    plant = LoadedFeeder(Feeder(write(tmp_path, text)), ["x.1"])
    assert plant.buses[1].base_kv == approx(0.48)
    assert at(plant, plant.settle([0], [0]), "x")[0] < 0.6


def test_a_load_on_unequal_phases_still_draws_all_its_customers_power(tmp_path):
    plant = LoadedFeeder(
        Feeder(write(tmp_path, SIMPLE + "edit load.shop phases=2 conn=delta bus1=a.1.2.0")), ["shop"]
    )
    assert plant.settle([100], [0]).source_kw == approx(100, abs=0.5)
