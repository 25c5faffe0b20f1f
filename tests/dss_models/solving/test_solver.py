"""Sources, generators and controls that OpenDSS's plain readings get wrong."""

import math

import pytest
from pytest import approx

from dss_models import Feeder
from tests.dss_models.models import BASES, CUSTOMER, HEAD, LINE, SIMPLE, plain, source_power, whole, write

SPLIT_PHASE = """
new circuit.t phases=1 basekv=0.24 bus1=s.1 bus2=s.2 r1=0 x1=1e-6 r0=0 x0=1e-6
new transformer.centre phases=1 buses=[s.1.0 s.0.2] kvs=[0.12 0.12] kvas=[25 25] xhl=1
new load.house phases=1 bus1=s.1.2 kv=0.24 kw=20 pf=1
"""
TWO_WIRE = """
new circuit.t phases=1 basekv=11 bus1=s.1 bus2=s.2 r1=0 x1=1e-4 r0=0 x0=1e-4
new line.l phases=2 bus1=s.1.2 bus2=h.1.2 r1=0.01 x1=0.01 r0=0.01 x0=0.01
new load.house phases=1 bus1=h.1.2 kv=11 kw=20 pf=1
set voltagebases=[11]
calcv
"""


@pytest.mark.parametrize("text", [SPLIT_PHASE, TWO_WIRE], ids=["split phase", "two wires"])
def test_a_source_between_two_phases_gives_all_its_power_and_sags_as_by_hand(tmp_path, text):
    feeder = Feeder(write(tmp_path, text))
    plant, p_kw, q_kvar = whole(feeder)
    assert feeder.base_case.source_kw == approx(20, rel=1e-3)
    assert plant.settle(p_kw, q_kvar).source_kw == approx(20, rel=1e-3)
    assert plant.limited(p_kw, q_kvar, 10, before=True).v_min_pu == approx(1.2 * 10 / 20 * 0.85**2, abs=0.002)
    assert plant.fed_at(p_kw, q_kvar, 0.95).v_min_pu == approx(0.95, abs=0.001)


def test_a_voltage_holding_generator_does_not_prop_up_a_sag_and_holds_again_after_it(tmp_path):
    unit = "new generator.g bus1=a kv=12.47 kw=900 "
    holding, _, _ = whole(Feeder(write(tmp_path, f"{SIMPLE}{unit}model=3 maxkvar=600 minkvar=-600")))
    ordinary, _, _ = whole(Feeder(write(tmp_path, f"{SIMPLE}{unit}kvar=600", "ordinary.dss")))
    load = [4000.0], [1900.0]
    nominal = holding.trial(*load)
    sag = holding.limited(*load, 1000, before=True)
    assert sag.v_min_pu == approx(ordinary.limited(*load, 1000, before=True).v_min_pu, abs=1e-3)
    assert sag.v_min_pu < 0.3
    assert holding.trial(*load).source_kvar == approx(nominal.source_kvar, abs=0.1)
    assert holding.trial([900.0], [100.0]).source_kvar == approx(0, abs=20)


def test_a_capacitor_that_watches_a_load_watches_its_customers(tmp_path):
    text = (
        f"{SIMPLE}new capacitor.c bus1=a kv=12.47 kvar=600\n"
        "new capcontrol.c capacitor=c element=load.shop type=kvar on=400 off=200\n"
    )
    plant, _, _ = whole(Feeder(write(tmp_path, text)))
    for q_kvar in (700, 100, 700):
        expected = source_power(plain(text, f"edit load.shop kw=900 kvar={q_kvar} {CUSTOMER}"))
        assert plant.settle([900], [q_kvar]).source_kvar == approx(expected[1], abs=0.1)


def test_a_battery_that_its_controller_starts_delivers_in_the_same_iteration(tmp_path):
    text = (
        f"{HEAD}{LINE}new load.shop bus1=a kv=12.47 kw=3200 kvar=0\n"
        "new storage.st bus1=a kv=12.47 kwrated=1000 kva=1000 kwhrated=4000 %stored=90\n"
        f"new storagecontroller.sc element=line.feed terminal=1 modedis=peakshave kwtarget=2500\n{BASES}"
    )
    plant, _, _ = whole(Feeder(write(tmp_path, text)))
    for p_kw in (1000, 3200, 1000, 3000):
        state = plant.settle([p_kw], [0])
        # The controller's dead band is 2% of its target.
        assert math.hypot(state.source_kw, state.source_kvar) == approx(min(p_kw, 2500), abs=50)


@pytest.mark.parametrize("unit", ["generator.g kw=900 pf=1", "pvsystem.g kva=900 pmpp=900"])
def test_a_unit_with_a_low_vminpu_does_not_prop_up_a_sag(tmp_path, unit):
    feeder = Feeder(write(tmp_path, f"{SIMPLE}new {unit} bus1=a kv=12.47 vminpu=0.5"))
    plant, _, _ = whole(feeder)
    assert "vminpu is raised to 0.8" in " ".join(feeder.base_case.warnings)
    # By hand, with both as impedances: the source's 1.2 x 950 kVA of current meets their difference.
    expected_pu = 1.2 * 950 / (3200 / 0.85**2 - 900 / 0.8**2)
    assert plant.limited([3200], [0], 950, before=True).site_v_min_pu[0] == approx(expected_pu, abs=0.01)


@pytest.mark.parametrize("opening", ["open line.tie 1", "disable line.tie", "open vsource.source 1"])
def test_the_utility_behind_an_open_switch_leaves_the_islands_source_its_limit(tmp_path, opening):
    text = (
        "new circuit.t bus1=grid basekv=115\n"
        "new transformer.main buses=[grid hv] conns=[delta wye] kvs=[115 12.47] kvas=[9000 9000] %noloadloss=0\n"
        "new line.tie bus1=hv bus2=a switch=yes\n"
        "new vsource.diesel bus1=a basekv=12.47 r1=0 x1=1e-5 r0=0 x0=1e-5\n"
        f"new load.shop bus1=a kv=12.47 kw=8000 pf=1\n{opening}\nset voltagebases=[115 12.47]\ncalcv\n"
    )
    plant, p_kw, q_kvar = whole(Feeder(write(tmp_path, text)))
    assert plant.sites == ("a",)
    assert plant.settle(p_kw, q_kvar).source_kw == approx(8000, rel=1e-4)
    assert plant.limited(p_kw, q_kvar, 4000, before=True).v_min_pu == approx(1.2 * 4 / 8 * 0.85**2, abs=0.002)
