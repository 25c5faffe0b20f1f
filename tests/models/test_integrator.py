"""The integrator on a real network, with no plant around it."""

import cmath

import numpy as np
import pytest
from pytest import approx

from dss_models import Feeder
from dss_models.solving.solver import Solver
from hil_rig.models import DeviceModel, DieselUnit, InverterUnit, Parameter
from hil_rig.models.units import unit_type
from hil_rig.scenario.fleet import Fleet

SECOND_NS = 10**9


class Heater(DeviceModel):
    """A resistance whose conductance goes with the square of the frequency, after a lag. Its EMF is the rest of V."""

    role, name, is_load = "load", "heater", True
    parameters = {"lag_s": Parameter(0.05, "s")}
    states = ("conductance",)

    def initialise(unit, p, x):
        unit.angle, x.conductance = cmath.phase(unit.v), max(-unit.p_pu / unit.v_pu**2, 1e-3)

    def outputs(unit, p, x):
        unit.emf, unit.extra_z = 0j, 1 / x.conductance - unit.z

    def derivatives(unit, p, x, dx):
        dx.conductance = (unit.speed**2 - x.conductance) / p.lag_s

    def impedance(p):
        return 0.5 + 0j

    def drawn(p, v_pu):
        return complex(v_pu**2)


@pytest.fixture
def started(table):
    """Units and loads at one bus, beside a load of the model's own."""

    def started(units, loads=(), own="bus1=s kv=12.47 kw=1000"):
        master = table(
            f"Clear\nNew Circuit.c bus1=s basekv=12.47\nNew Load.own {own} pf=1 vminpu=0.5 vmaxpu=1.5\n"
            "Set VoltageBases=[12.47]\nCalcVoltageBases\n",
            "m.dss",
        )
        feeder = Feeder(master)
        fleet = Fleet(feeder, units, (), ["source"] * len(units), loads)
        _, integrator = fleet.connect(Solver(feeder, [], fleet.buses, 0.5, switching=False), fleet.buses, 5.0)
        integrator.start(fleet.start_on)
        integrator.settle(60 * SECOND_NS)
        return fleet, integrator

    return started


def measured(integrator, after_s=0):
    sample, left_ns = integrator.now(), round(after_s * SECOND_NS)
    while left_ns and not integrator.steady:
        times_ns, samples = integrator.advance(left_ns, np.outer([-9, 9], np.ones(integrator.width)), left_ns)
        sample, left_ns = samples[-1], left_ns - times_ns[-1]
    return {name: sample[column].tolist() for name, column in integrator.columns.items()}


def test_a_load_draws_its_power_and_is_none_of_the_units(started):
    units = [InverterUnit(name=name, bus="s", kva=2000, droop=0.05, voltage_droop=0.0) for name in "ab"]
    fleet, integrator = started(units, [unit_type("heater", Heater)(bus="s", kva=600)])
    assert fleet.capacity(integrator.online) == (4000, 4000) and integrator.kva.tolist() == [2000, 2000]
    before = measured(integrator)
    assert before["p_pu"] == approx([0.4, 0.4], abs=1e-4) and before["load_p_pu"] == approx([-1], abs=1e-4)

    # Alone, a unit gives 0.4 + (1 - f) / 0.05, and the loads take 0.5 + 0.3 f².
    integrator.disconnect(1)
    after, f_pu = measured(integrator, 30), np.roots([0.3, 20, 0.5 - 20.4]).max()
    assert integrator.on.tolist() == [0] and after["f_pu"][0] == approx(f_pu, abs=1e-5)
    assert after["load_p_pu"] == approx([-(f_pu**2)], abs=1e-4)


def test_a_load_between_two_phases_has_as_much_negative_sequence_as_positive(started):
    _, integrator = started([DieselUnit(bus="s", kva=10_000)], own="bus1=s.1.2 phases=1 kv=12.47 kw=500")
    now = measured(integrator)
    assert now["i2_pu"] == approx([0.05], rel=0.01) and now["i_pu"] == approx([0.05 * 3**0.5], rel=0.01)


def test_a_new_set_point_moves_power_at_the_loading_ramp_and_opens_the_angle(started):
    _, integrator = started(
        [InverterUnit(name=name, bus="s", kva=2000, r_pu=0.0, loading_s=20) for name in "ab"]
    )
    integrator.set_point(0, 900)
    measured(integrator, 2)
    assert integrator.set_point_kw == approx([700, 500], abs=0.1)
    # With equal droops, the two share what the set points now ask for beyond the load.
    after = measured(integrator, 30)
    assert after["p_pu"] == approx([0.35, 0.15], abs=1e-4) and after["f_pu"] == approx([1.001] * 2, abs=1e-5)
    assert after["angle_rad"] == approx([0.015, -0.015], rel=0.01)


def test_a_unit_returns_in_step_wherever_the_islands_angle_has_drifted_to(started):
    _, integrator = started([DieselUnit(name=name, bus="s", kva=700) for name in "abc"])
    integrator.disconnect(2)
    measured(integrator, 30)
    coupling, saved = integrator.coupling, integrator.save()
    for turn in np.exp(1j * np.linspace(0, 2 * np.pi, 24)):
        integrator.restore(saved)
        coupling.sources[:], coupling.reference[:] = coupling.sources * turn, coupling.reference * turn
        integrator.disturb()
        integrator.connect(2)
        # The load angle of the two that carry 0.71 pu is atan(0.71 xq), and that of the newcomer is none.
        assert np.ptp(measured(integrator)["angle_rad"]) == approx(0.65, abs=0.02)
