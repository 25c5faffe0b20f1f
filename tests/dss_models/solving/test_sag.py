"""The current-limited source, and the source held at a voltage."""

import math

import numpy as np
import pytest
from pytest import approx

from dss_models import Feeder, LoadedFeeder
from dss_models.loaded_feeder import Case
from dss_models.solving.solver import Solver
from tests.dss_models.models import (
    BASES,
    CUSTOMER,
    HEAD,
    LINE,
    LOAD,
    SIMPLE,
    at,
    plain,
    source_amps,
    two_bus_pu,
    whole,
    write,
)


@pytest.fixture(scope="module")
def canadian():
    return whole(Feeder("canadian-4bus"))


def test_8_mva_on_4_mva_sags_to_the_hand_figure(canadian):
    plant, p_kw, q_kvar = canadian
    state = plant.limited(p_kw, q_kvar, 4000, before=True)
    assert state.limited
    assert state.worst_amps == approx(1.2 * 4000 / 12.47 / 3**0.5, rel=1e-4)
    assert (state.v_min_pu, state.site_v_min_pu[0]) == approx((0.432, 0.439), abs=0.002)


@pytest.mark.parametrize(("overload", "knee_pu"), [(1.2, 0.85), (1.5, 0.7), (1.0, 1.0)])
def test_at_the_source_the_sag_is_overload_times_share_times_knee_squared(overload, knee_pu):
    plant = LoadedFeeder(Feeder("canadian-4bus"), ["b0"], overload=overload, knee_pu=knee_pu)
    assert plant.limited([8000], [0], 4000, before=False).v_min_pu == approx(
        overload / 2 * knee_pu**2, abs=1e-4
    )


def test_no_capacity(canadian):
    plant, p_kw, q_kvar = canadian
    dark, idle = (plant.limited(share * p_kw, share * q_kvar, 0, before=True) for share in (1, 0))
    assert (dark.solved, dark.limited, dark.v_max_pu, dark.source_kw) == (True, True, 0, 0)
    assert not idle.limited and idle.v_min_pu == approx(1)


def test_a_known_state_within_the_limit_costs_no_solve_and_a_plain_sag_one(monkeypatch):
    plant, p_kw, q_kvar = whole(Feeder("canadian-4bus"))
    settled = plant.settle(p_kw, q_kvar)
    plant.settle(p_kw / 2, q_kvar / 2)
    solves, solve = [], Solver.solve
    monkeypatch.setattr(Solver, "solve", lambda *given, **named: solves.append(1) or solve(*given, **named))
    assert plant.limited(p_kw, q_kvar, 7000, before=True).source_kw == settled.source_kw and not solves
    assert plant.limited(p_kw, q_kvar, 4000, before=True).limited and len(solves) == 1
    assert not settled.limited


def test_the_limit_is_on_the_worst_phase():
    state = LoadedFeeder(Feeder("canadian-4bus"), ["b0.1"]).limited([900], [0], 1000, before=True)
    assert state.v_min_pu == approx(1.2 * (1000 / 3) / 900 * 0.85**2, abs=1e-3)


MIXES = {
    "impedance": "new load.z bus1=a kv=12.47 kw=3000 kvar=1000 model=2",
    "defaults": "new load.z bus1=a kv=12.47 kw=2000 kvar=500",
    "capacitor": "new capacitor.c bus1=a kv=12.47 kvar=3000",
    "pv": "new pvsystem.pv bus1=a kv=12.47 kva=700 pmpp=700",
    "export": "new generator.g bus1=a kv=12.47 kw=3000 pf=1",
    "soft source": "edit vsource.source r1=1 x1=9 r0=1 x0=9 pu=1.04",
    # The current falls with the voltage, rises again as the generator cuts back, and falls under the knee.
    "window": "new load.z bus1=a kv=12.47 kw=1500 kvar=0 model=2\nnew generator.g bus1=a kv=12.47 kw=1900 pf=1",
}


@pytest.mark.parametrize("mix", MIXES)
def test_the_sag_is_the_highest_voltage_that_fits_in_plain_opendss(tmp_path, mix):
    text = SIMPLE + MIXES[mix]
    plant = LoadedFeeder(Feeder(write(tmp_path, text)), ["shop"])
    dss = plain(text, f"edit load.shop kw=1500 kvar=300 {CUSTOMER}")
    scan = []
    for source_pu in dss.Vsources.PU() * np.linspace(1, 0.02, 491):
        dss.Vsources.PU(source_pu)
        dss.Solution.Solve()
        scan.append((source_amps(dss).mean(), dss.Circuit.AllBusMagPu()[0]))
    for share in (0.1, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99, 1.01):
        limit_a = share * scan[0][0]
        state = plant.limited([1500], [300], limit_a * 12.47 * math.sqrt(3) / 1.2, before=True)
        expected = next(terminal_pu for amps, terminal_pu in scan if amps <= limit_a)
        assert state.site_v_min_pu[0] == approx(expected + 0.001, abs=0.0012)
        assert state.limited == (share < 1)


@pytest.mark.parametrize("mix", MIXES)
def test_the_climb_stops_at_the_first_voltage_that_does_not_fit_in_plain_opendss(tmp_path, mix):
    text = SIMPLE + MIXES[mix]
    plant = LoadedFeeder(Feeder(write(tmp_path, text)), ["shop"])
    dss = plain(text, f"edit load.shop kw=1500 kvar=300 {CUSTOMER}")
    shares, nominal_pu, amps = np.linspace(0.02, 1, 491), dss.Vsources.PU(), []
    for share in shares:
        dss.Vsources.PU(share * nominal_pu)
        dss.Solution.Solve()
        amps.append(source_amps(dss).max())
    case = Case(np.array([1500.0]).tobytes(), np.array([300.0]).tobytes(), plant.positions, plant.der_output)
    assert max(amps) <= plant.climbing_amps([1500], [300]) <= 1.01 * max(amps)
    for limit_a in max(amps) * np.array([0.3, 0.9, 0.97, 0.99, 1.01]):
        expected = next((share for share, a in zip(shares, amps, strict=True) if a > limit_a), 1.001)
        state = plant.reach(case, limit_a * 12.47 * math.sqrt(3) / 1.2, 0.02)
        assert state.share == approx(expected - 0.001, abs=0.0012)


def test_a_load_with_no_solution_at_nominal_voltage_still_has_its_sag(tmp_path):
    plant = LoadedFeeder(Feeder(write(tmp_path, SIMPLE)), ["shop"], knee_pu=0.3)
    ohm = (0.3 * 12.47) ** 2 / 40
    amps = 1.2 * 1000 / 12.47 / math.sqrt(3)
    expected = amps * abs(ohm + 1 + 2j) * math.sqrt(3) / 12470
    assert plant.limited([40_000], [0], 1000, before=True).site_v_min_pu[0] == approx(expected, rel=1e-3)


def test_a_single_phase_source_is_rated_on_its_one_phase(tmp_path):
    text = "new circuit.t phases=1 bus1=a basekv=0.24 r1=0 x1=1e-6 r0=0 x0=1e-6\nnew load.shop phases=1 bus1=a kv=0.24"
    plant = LoadedFeeder(Feeder(write(tmp_path, text)), ["shop"])
    assert plant.limited([8], [0], 4, before=True).v_min_pu == approx(0.6 * 0.85**2, abs=1e-3)
    assert plant.fed_at([8], [0], 0.5).v_min_pu == approx(0.5)


def test_a_fed_terminal_holds_its_voltage_whatever_the_sources_impedance(tmp_path):
    soft = HEAD + "~ basekv=13 r1=1 x1=9 r0=1 x0=9\n" + LINE + LOAD + BASES
    plant = LoadedFeeder(Feeder(write(tmp_path, soft)), ["shop"])
    for source_pu in (1.0, 0.0, 1e-6, 0.4, 1.5, 0.95):
        state = plant.fed_at([2000], [0], source_pu)
        assert state.site_v_min_pu[0] == approx(source_pu, abs=1e-6)
    assert at(plant, plant.fed_at([2000], [0], 1.0), "a")[0] == approx(two_bus_pu(2000, 0), abs=1e-6)
    ohm = (0.85 * 12.47) ** 2 / 2
    assert plant.fed_at([2000], [0], 0.4).v_min_pu == approx(0.4 * ohm / abs(ohm + 1 + 2j), abs=1e-6)
    assert not plant.fed_at([2000], [0], math.nan).solved
