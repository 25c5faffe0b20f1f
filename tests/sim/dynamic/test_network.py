"""The units in real, unbalanced models."""

import cmath
import math

import numpy as np
import pytest

from hil_rig.models import integrator as stepping
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.settings import Scenario
from hil_rig.sim.dynamic.plant import DynamicPlant
from tests.dss_models.models import plain, public_path
from tests.sim.dynamic.units import close, diesel, inverter, trip

UNLIKE = [
    diesel("big", 2800, "150"),
    diesel("small", 1400, "76", inertia_s=0.7, droop=0.04, engine_s=0.2, voltage_droop=0.04),
    inverter("battery", 1400, "48", kw=1100),
]


@pytest.mark.parametrize(
    "feeder", ["ieee13", "ieee34", "ieee37", "ieee123", "explicit_neutral", "european_lv"]
)
def test_with_no_event_every_step_of_a_minute_is_flat(feeder, monkeypatch):
    given = {
        "feeder": str(public_path(feeder)),
        "source_kind": "diesel",
        "start_on": True,
        "capacity_kva": "160%",
    }
    motion = DynamicPlant(load_scenario(Scenario(), **given)).machines.integrator
    monkeypatch.setattr(stepping, "_STEADY_DRIFT", 0.0)
    motion.disturb()
    first, left_ns = motion.now(), 60 * 10**9
    while left_ns:
        times_ns, samples = motion.advance(
            left_ns, np.array([[-9.0] * motion.width, [9.0] * motion.width]), left_ns
        )
        assert len(times_ns) > 1000 and np.abs(samples - first).max() < 5e-5
        left_ns -= times_ns[-1]
    assert first[0] == pytest.approx(1, abs=1e-5)


def test_the_units_see_what_plain_opendss_gives_for_their_voltages(table):
    master = table(
        "Clear\nNew Circuit.c bus1=s basekv=12.47\n"
        "New Line.a bus1=s bus2=a r1=0.3 x1=0.6 r0=0.9 x0=1.8 c1=0 c0=0\n"
        "New Transformer.t buses=[a b] conns=[delta wye] kvs=[12.47 0.48] kvas=[1000 1000] xhl=5\n"
        "New Load.one bus1=b.2 phases=1 kv=0.27713 kw=150 pf=0.9 vminpu=0.5 vmaxpu=1.5\n"
        "New Load.three bus1=a kv=12.47 kw=600 pf=0.9 vminpu=0.5 vmaxpu=1.5\n"
        "Set VoltageBases=[12.47 0.48]\nCalcVoltageBases\n",
        "m.dss",
    )
    units = [diesel("g", 800, "s"), inverter("b", 500, "b")]
    motion = DynamicPlant(
        load_scenario(Scenario(), feeder=master, source=units, start_on=True)
    ).machines.integrator
    lines, ports = [], [("g", "s", 12.47, 800, 0.0036 + 0.177j, 0), ("b", "b", 0.48, 500, 0.01 + 0.15j, 30)]
    for (name, bus, kv, kva, z_pu, lag_deg), source in zip(ports, motion.coupling.moved, strict=True):
        ohm, angle = z_pu * kv**2 * 1000 / kva, math.degrees(cmath.phase(source)) - lag_deg
        lines.append(
            f"New Vsource.{name} bus1={bus} basekv={kv} pu={abs(source)} angle={angle} "
            f"r1={ohm.real} x1={ohm.imag} r0={ohm.real} x0={ohm.imag}"
        )
    dss = plain(
        f'compile "{master}"', *lines, "disable vsource.source", "set tolerance=1e-8 maxiter=100", "solve"
    )
    given_kw = []
    for name in "gb":
        dss.Circuit.SetActiveElement(f"vsource.{name}")
        given_kw.append(-sum(dss.CktElement.Powers()[:6:2]))
    # Ours is the positive sequence's power, some of which comes back as the other sequences' heat.
    assert motion.now()[2:4] * [800, 500] == pytest.approx(given_kw, abs=1.5)
    assert given_kw[0] / given_kw[1] == pytest.approx(640 / 500, rel=0.01)
    dss.Circuit.SetActiveBus("b")
    phases = np.array(dss.Bus.PuVoltage()).view(complex)
    applicable = np.abs([*phases, *((phases - np.roll(phases, 1)) / math.sqrt(3))])
    assert [motion.now()[motion.columns[name]][1] for name in ("v_min_pu", "v_max_pu")] == pytest.approx(
        [applicable.min(), applicable.max()], abs=2e-4
    )


def test_solving_the_network_at_every_step_gives_the_same(what_if, monkeypatch):
    given = {"delay_ms": 600, "event": [trip(1, "g1")], "duration_s": 5, "customers": 100}
    monkeypatch.setattr("hil_rig.drivers.budget.find_budgets", lambda *_: None)
    usual = what_if("hybrid-island", **given).trace.to_numpy()
    monkeypatch.setattr(stepping, "_STRIDE_STEPS", 1)
    monkeypatch.setattr(stepping, "NEAR_PU", 1e-6)
    stepwise = what_if("hybrid-island", **given).trace.to_numpy()
    assert usual[:, 1].min() < 57.5
    for column, tolerance in ((1, 0.008), (2, 0.0008), (4, 0.0008)):
        assert np.interp(stepwise[:, 0], usual[:, 0], usual[:, column]) == pytest.approx(
            stepwise[:, column], abs=tolerance
        )


def test_ieee_123_on_three_unlike_units_rides_a_loss_and_recovers(what_if):
    events = [trip(1, "small"), close(60, "small")]
    # What GRA leaves on is so uneven that it gives the large set 12% of negative-sequence current.
    units = [unit | {"i2_limit_pu": 0.15} if unit["kind"] == "diesel" else unit for unit in UNLIKE]
    run = what_if(Scenario(), feeder=str(public_path("ieee123")), source=units, event=events, start_on=True)
    lost, back = (row for _, row in run.iterations.iterrows())
    assert run.verdict == "pass"
    assert lost.served_count < back.served_count == 91
    assert lost.nadir_hz < 59.8 and lost.source_kw < 0.96 * (2240 + 1100) and 0 < lost.budget_ms < 10_000
    assert back.f_min_hz == pytest.approx(60, abs=0.02)
