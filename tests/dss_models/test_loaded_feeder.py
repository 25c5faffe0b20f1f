"""Settling and trials, and the ways in which OpenDSS gives a wrong answer with no error."""

import math

import numpy as np
import pytest
from pytest import approx

from dss_models import Feeder, LoadedFeeder, ModelError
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
    public,
    source_power,
    two_bus_pu,
    volts,
    whole,
    write,
)

REGULATED = (
    HEAD + "new transformer.reg buses=[src r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01\n"
    "new regcontrol.reg transformer=reg winding=2 vreg=120 band=2 ptratio=60 bus=a\n"
    + LINE.replace("bus1=src", "bus1=r") + LOAD + "new capacitor.c bus1=a kv=12.47 kvar=600 numsteps=2\n"
    "new capcontrol.c capacitor=c element=line.feed type=kvar on=500 off=-100\n" + BASES
)  # fmt: skip


def plant_of(tmp_path, text, points=("shop",), **settings):
    return LoadedFeeder(Feeder(write(tmp_path, text)), points, **settings)


@pytest.mark.parametrize(
    "twist",
    [
        "",
        "edit load.shop model=2",
        "edit load.shop model=8 zipv=[1 0 0 1 0 0 0.9]",
        "edit load.shop kv=24.9",
        "edit load.shop kva=100 pf=0.5",
        "edit load.shop xfkva=100 allocationfactor=0.3",
        "edit load.shop kwh=7200",
        "set loadmult=0.3",
        "set year=9",
        "set loadmodel=admittance",
        "set algorithm=newton tolerance=0.5 maxiter=1",
        "new loadshape.low npts=1 mult=[0.1]\nedit load.shop daily=low\nsolve mode=daily",
        "new monitor.m load.shop\nnew energymeter.m line.feed",
        "new load.off bus1=a kw=5000 enabled=no",
        "new fuse.f monitoredobj=line.feed ratedcurrent=60",
        "new tcc_curve.t npts=2 c_array=[1 9] t_array=[1 1]\nnew relay.r line.feed phasecurve=t phasetrip=90",
        "new recloser.r monitoredobj=line.feed phasetrip=90",
    ],
)
def test_customers_draw_what_was_set_whatever_the_model_says(tmp_path, twist):
    plant = plant_of(tmp_path, SIMPLE + twist)
    # The second would turn kvar infinite if kW were set after it; the third is under OpenDSS's own knee.
    for p_kw, q_kvar in ((0, 0), (0, 500), (8000, 3000), (100, -4000), (-500, 0)):
        state = plant.settle([p_kw], [q_kvar])
        assert at(plant, state, "a") == approx((two_bus_pu(p_kw, q_kvar),) * 2, abs=2e-6)


@pytest.mark.parametrize(
    ("twist", "p_kw"),
    [
        ("set loadmult=0.5", 450),
        ("edit load.shop conn=delta\nset loadmult=0.5", 450),
        ("edit load.shop phases=1 bus1=a.1.2 conn=delta\nset loadmult=0.5", 450),
        ("edit load.shop status=fixed\nset loadmult=0.5", 900),
        ("set %growth=10 year=3 loadmult=2", 900 * 1.21 * 2),
        ("new growthshape.g npts=1 year=[1] mult=[1.5]\nedit load.shop growth=g\nset year=2", 900 * 1.5),
        ("edit load.shop kva=100 pf=0.8", 80),
        ("edit load.shop xfkva=100 allocationfactor=0.5", 50 * 900 / math.hypot(900, 300)),
        ("edit load.shop kwh=7200 cfactor=3", 30),
    ],
)
def test_the_models_own_scaling_is_folded_into_its_loads(tmp_path, twist, p_kw):
    feeder = Feeder(write(tmp_path, SIMPLE + twist))
    assert feeder.loads[0].p_kw == approx(p_kw)
    expected = approx(source_power(plain(SIMPLE, twist)), abs=0.02)
    plant, *powers = whole(feeder)
    for state in (plant.settle(*powers), LoadedFeeder(feeder, ["a"]).settle([0], [0])):
        assert (state.source_kw, state.source_kvar) == expected


def test_other_loads_of_an_admittance_model_stay_admittances(tmp_path):
    text = SIMPLE + "set loadmodel=admittance"
    assert plant_of(tmp_path, text, ["a"]).settle([0], [0]).source_kw == approx(source_power(plain(text))[0])


@pytest.mark.parametrize("impossible_kw", [60_000, math.nan, math.inf])
def test_no_solution_is_never_a_number_and_leaves_no_trace(tmp_path, impossible_kw):
    plant = plant_of(tmp_path, SIMPLE.replace("c0=0", "c0=0 normamps=100"), knee_pu=0.01)
    state = plant.settle([impossible_kw], [0])
    assert not state.solved and state.cause and plant.loading() is None
    numbers = [state.source_kw, state.source_kvar, state.v_min_pu, state.v_max_pu, *state.site_v_min_pu]
    assert np.isnan([*numbers, *state.bus_v_min_pu, *state.bus_v_max_pu]).all()
    assert plant.settle([900], [300]).v_min_pu == approx(two_bus_pu(900, 300), abs=1e-6)


def test_a_matrix_built_for_another_load_is_rebuilt(tmp_path):
    plant = plant_of(tmp_path, SIMPLE)
    ohm = (0.85 * 12.47) ** 2 / 500
    assert plant.settle([500_000], [0]).v_min_pu == approx(ohm / abs(ohm + 1 + 2j), abs=1e-5)
    assert plant.settle([900], [300]).v_min_pu == approx(two_bus_pu(900, 300), abs=1e-6)
    idle = plant.settle([0], [0])
    assert math.hypot(idle.source_kw, idle.source_kvar) < plant.tolerance_kva(0)


def test_controls_that_hunt_are_no_solution(tmp_path):
    text = SIMPLE + "new capacitor.c bus1=a kv=12.47 kvar=3000 states=[0]\n"
    plant = plant_of(
        tmp_path, text + "new capcontrol.c capacitor=c element=line.feed type=kvar on=1000 off=-500"
    )
    assert "did not settle" in plant.settle([900], [1500]).cause
    assert plant.settle([900], [300]).v_min_pu == approx(two_bus_pu(900, 300), abs=1e-6)
    assert plant.settle([900], [3000]).source_kvar < 200


def test_arrays_of_another_length_never_reach_the_engine():
    plant = LoadedFeeder(Feeder("canadian-4bus"), ["b1", "b2"])
    with pytest.raises(ValueError, match="2 float64"):
        plant.settle(np.ones(1), np.ones(2))
    assert plant.settle(np.arange(4)[::2], np.zeros(2, np.float32)).source_kw == approx(2, abs=1e-3)


def test_no_customers_is_valid():
    plant = LoadedFeeder(Feeder("canadian-4bus"), [])
    assert plant.settle(np.zeros(0), np.zeros(0)).v_min_pu == approx(1)
    assert not plant.limited(np.zeros(0), np.zeros(0), 0, before=True).limited and not len(
        plant.point_weakness
    )


@pytest.mark.parametrize(
    "setting", [{"overload": 0}, {"overload": math.nan}, {"knee_pu": 0}, {"knee_pu": 1.1}]
)
def test_settings_out_of_range_are_refused(setting):
    with pytest.raises(ModelError, match=next(iter(setting))):
        LoadedFeeder(Feeder("canadian-4bus"), ["b1"], **setting)


@pytest.mark.parametrize("name", ["small", "ieee123"])
def test_a_trial_foretells_settling_and_no_side_solve_disturbs_it(tmp_path, name):
    feeder = Feeder(write(tmp_path, REGULATED)) if name == "small" else public(name)
    (asked, p_kw, q_kvar), (untouched, *_) = whole(feeder), whole(feeder)
    size = 4 if name == "small" else 1
    for share, other in np.random.default_rng(2).uniform(0, 1.3 * size, (12, 2)):
        asked.trial(other * p_kw, other * q_kvar)
        asked.limited(other * p_kw, other * q_kvar, 500, before=True)
        asked.fed_at(other * p_kw, other * q_kvar, 0.6)
        foretold, loading = asked.trial(share * p_kw, share * q_kvar), asked.loading()
        state = asked.settle(share * p_kw, share * q_kvar)
        assert foretold.bus_v_min_pu == approx(state.bus_v_min_pu, abs=1e-5)
        assert loading[0] == approx(asked.loading()[0], abs=1e-4)
        assert list(state.bus_v_min_pu) == list(untouched.settle(share * p_kw, share * q_kvar).bus_v_min_pu)
        frozen = asked.trial(share * p_kw, share * q_kvar, controls=False)
        assert frozen.bus_v_min_pu == approx(state.bus_v_min_pu, abs=1e-5)


def test_frozen_controls_stand_before_or_after_the_latest_settle(tmp_path):
    heavy, light = f"edit load.shop kw=5000 kvar=2500 {CUSTOMER}", "edit load.shop kw=100 kvar=0"
    plant = plant_of(tmp_path, REGULATED)
    plant.settle([5000], [2500])
    plant.settle([100], [0])
    found = []
    for before, mode in ((True, "off"), (False, "static")):
        v = volts(plain(REGULATED, "solve", heavy, "solve", f"set controlmode={mode}", light))
        found.append(at(plant, plant.limited([100], [0], 1e5, before=before), "a")[0])
        assert found[-1] == approx(abs(v["a.1"]) * math.sqrt(3) / 12470, abs=1e-5)
    assert found[0] > found[1] + 0.04


def test_without_controls_they_stay_at_the_base_case(tmp_path):
    plant = plant_of(tmp_path, REGULATED, controls=False)
    dss = plain(REGULATED, "solve", "set controlmode=off", f"edit load.shop kw=5000 kvar=2500 {CUSTOMER}")
    assert plant.settle([5000], [2500]).source_kvar == approx(source_power(dss)[1], abs=0.05)
    assert plant.has_controls and plant.trial([5000], [2500], controls=True).v_min_pu > 0.99


def test_generators_keep_their_own_models_and_their_buses_are_sites(tmp_path):
    text = (
        SIMPLE
        + f"""
        new line.b bus1=a bus2=b {OHMS}
        new line.c bus1=a bus2=c {OHMS}
        new pvsystem.pv bus1=b kv=12.47 kva=600 pmpp=500
        new storage.s bus1=c kv=12.47 kwrated=200 kva=200 kwhrated=900 state=discharging
        new generator.g bus1=c kv=12.47 kw=100
        new xycurve.vv npts=4 xarray=[0.5 0.92 0.98 1.5] yarray=[0.44 0.44 0 0]
        new invcontrol.i derlist=[pvsystem.pv] mode=voltvar vvc_curve1=vv varchangetolerance=0.001
        calcv
    """
    )
    plant = plant_of(tmp_path, text, controls=False)
    state = plant.settle([6000], [2000])
    dss = plain(text, f"edit load.shop kw=6000 kvar=2000 {CUSTOMER}")
    assert plant.sites == ("src", "c", "b") and plant.can_limit and not plant.has_controls
    assert (state.source_kw, state.source_kvar) == approx(source_power(dss), abs=3)
    expected = [abs(volts(dss)[f"{bus}.1"]) * math.sqrt(3) / 12470 for bus in plant.sites]
    assert state.site_v_min_pu == approx(expected, abs=1e-4) == state.site_v_max_pu
    assert (
        plant.limited([6000], [2000], 2000, before=True).limited and plant.fed_at([6000], [2000], 0.3).solved
    )


def test_a_voltage_holding_generator_hides_no_load(tmp_path):
    text = SIMPLE + "new generator.g bus1=a kv=12.47 kw=300 model=3 maxkvar=500 minkvar=-500"
    plant = plant_of(tmp_path, text)
    for p_kw in (900, 1800, 450):
        expected = source_power(plain(text, f"edit load.shop kw={p_kw} kvar=100 {CUSTOMER}"))
        for solve in (plant.settle, plant.trial, lambda *load: plant.fed_at(*load, 1)):
            state = solve([p_kw], [100])
            assert (state.source_kw, state.source_kvar) == approx(expected, abs=0.05)
        assert not plant.settle([math.nan], [0]).solved
