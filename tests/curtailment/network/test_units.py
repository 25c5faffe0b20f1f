"""gra-pf and opf on a scenario's generating units, in the Vsource's place."""

import itertools

import msgspec
import numpy as np
import pytest
from pytest import approx

import hil_rig
from bridge import BidSet, Client
from dss_models import Feeder
from hil_rig.controller.in_process import _Call
from hil_rig.controller.network import _copy
from hil_rig.controller.process import warm_server
from hil_rig.controller.settings import ControllerSettings
from hil_rig.curtailment import Bids, Curtailer, Options
from hil_rig.scenario.settings import Scenario
from tests.dss_models.models import plain, volts, write
from tests.sim.dynamic.units import diesel, inverter, trip

LINES = """
new line.one bus1=west bus2=mid r1=1.2 x1=1.5 r0=2.4 x0=4 c1=0 c0=0
new line.two bus1=mid bus2=east r1=0.3 x1=0.4 r0=0.6 x0=1 c1=0 c0=0
"""
BASES = "set voltagebases=[4.16]\ncalcv\n"
MODEL = f"new circuit.t bus1=west basekv=4.16{LINES}new load.hut bus1=east kv=4.16 kw=1 pf=1\n{BASES}"
POINTS = ("east.1", "east.1", "east.2", "mid.3", "mid", "east")
P_KW = np.array([150.0, 120, 90, 60, 240, 300])


def settings(folder, *units, **others):
    given = {"feeder": str(write(folder, MODEL)), "source": units, "algorithm": "gra-pf", **others}
    return msgspec.convert(given, ControllerSettings)


def copy_of(given, points=POINTS):
    return _copy(Feeder(given.feeder), points, given)


def lowest_pu(served):
    """Plain OpenDSS: 1,500 kVA at the east end, which hold the positive sequence and have j0.15 pu in the others."""
    ohm = f"[{0.01 * 4.16**2 / 1.5} {0.15 * 4.16**2 / 1.5}]"
    lines = [f"new circuit.t bus1=east basekv=4.16 z1=[0 1e-6] z2={ohm} z0={ohm}", LINES]
    for number in np.flatnonzero(served):
        wiring = "phases=1 kv=2.4018" if "." in POINTS[number] else "kv=4.16"
        lines.append(
            f"new load.c{number} bus1={POINTS[number]} {wiring} kw={P_KW[number]} kvar={P_KW[number] / 2} vminpu=0.85"
        )
    found = volts(plain(*lines, "new load.hut bus1=east kv=4.16 kw=1 pf=1", BASES))
    phases = np.array([[found[f"{bus}.{phase}"] for phase in "123"] for bus in ("mid", "east")])
    return min(np.abs(phases).min() * 3**0.5, np.abs(phases - np.roll(phases, 1, 1)).min()) / 4160


def test_the_set_is_the_best_that_plain_opendss_passes_with_the_unit_in_place(tmp_path):
    unit = inverter("u", 1500, "east", voltage_droop=0)
    network = copy_of(settings(tmp_path, unit, v_min_pu=0.975))
    bids = Bids(P_KW, P_KW / 2, P_KW * [1.5, 1.4, 1.3, 1.2, 1.1, 1], point=np.arange(6))
    curtailer = Curtailer("gra-pf", Options(network=network))
    curtailer.bid(bids, standing=False)
    result = curtailer.decide(1500)
    assert -network.solve(bids, result.served).figures[1] == approx(lowest_pu(result.served), abs=5e-5)
    # gra-pf leaves 0.5% of each limit free.
    sets = sorted(
        map(np.array, itertools.product([False, True], repeat=6)), key=lambda on: -bids.utility @ on
    )
    best = next(served for served in sets if lowest_pu(served) >= 0.975 * 1.005)
    assert result.served.tolist() == best.tolist() and 300 < result.p_kw < P_KW.sum()


def test_the_linear_model_has_the_units_answer_to_a_load(tmp_path):
    flow = copy_of(settings(tmp_path, diesel("a", 900, "west"), inverter("b", 600, "east"))).flow
    p_kw, q_kvar = P_KW / 10, P_KW / 30
    before = flow.solve(p_kw, q_kvar)
    per_kw, per_kvar = flow.sensitivities(before, np.arange(len(before.values)))
    step = 10 * np.eye(6)[2]
    for after, slopes in (
        (flow.solve(p_kw + step, q_kvar), per_kw),
        (flow.solve(p_kw, q_kvar + step), per_kvar),
    ):
        for kind in (0, 1):
            moved, foreseen = (
                (values)[flow.kinds == kind] for values in (after.values - before.values, 10 * slopes[2])
            )
            assert np.abs(foreseen - moved).max() < 0.05 * np.abs(moved).max()


@pytest.mark.parametrize("algorithm", ["gra-pf", "opf"])
def test_it_knows_which_of_two_like_units_has_left(tmp_path, algorithm):
    """By hand, 1.5 ohms from the west drop 0.087 pu for each 1,000 kW at the east, and there is 0.05 to lose."""
    units = diesel("w", 1500, "west"), diesel("e", 1500, "east")
    bids = BidSet(np.full(5, 200.0), np.zeros(5), np.ones(5), point=np.zeros(5, np.int32), points=("east",))

    def served_kw(event):
        given = settings(tmp_path, *units, event=event, v_min_pu=0.95, algorithm=algorithm)
        with warm_server(given) as server:
            client = Client("here", 60, channel=_Call(server))
            client.hello()
            return 200 * client.decide(1500, time_s=5, bids=bids, present=np.zeros(5)).served.sum()

    assert served_kw([trip(5, "w")]) == 1000
    assert served_kw([trip(5, "e")]) == 400
    # An event that is yet to come tells nothing, so it plans for the weaker.
    assert served_kw([trip(6, "w")]) == 400


def test_a_run_keeps_each_unit_within_its_own_rating(tmp_path):
    """The inverter's small droop gives it the load first, and it is past its kVA long before the island is."""
    rows = "".join(f"c{n},east,100,60,{20 - n}\n" for n in range(12))
    table = write(tmp_path, f"id,bus,p_kw,q_kvar,utility\n{rows}", "customers.csv")
    units = [diesel("a", 1500, "mid", droop=0.02), inverter("b", 600, "east", droop=0.004)]
    outcome = hil_rig.run(
        Scenario(), out=tmp_path / "run", feeder=str(write(tmp_path, MODEL)), customers=table, source=units,
        algorithm="gra-pf", iterations=1, assume_latency_ms=1, timeout_s=60,
    )  # fmt: skip
    assert not any(outcome.summary["failed"].values())
    assert 500 <= outcome.iterations.served_kw[0] < 1200
