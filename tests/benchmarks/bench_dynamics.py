"""The dynamic plant against ANDES, against the OpenDSS solves in it, and against the quasi-static plant."""

import subprocess
import tempfile
import time
import tracemalloc

import numpy as np
from msgspec.structs import replace

from hil_rig.judge.plant import Observation
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.load import load_of
from hil_rig.scenario.settings import Scenario
from hil_rig.sim.dynamic.plant import DynamicPlant
from tests.benchmarks.harness import Row
from tests.dss_models.models import public_path
from tests.support import COMMAND

REPEATS, DELAY_S, BREAKER_S = 3, 0.1, 0.05


def rows():
    yield andes_row()
    units = [
        {"name": "big", "kind": "diesel", "bus": "150", "kva": 2800},
        {
            "name": "small",
            "kind": "diesel",
            "bus": "76",
            "kva": 1400,
            "inertia_s": 0.7,
            "voltage_droop": 0.04,
        },
        {"name": "battery", "kind": "inverter", "bus": "48", "kva": 1400, "kw": 1100},
    ]
    yield from step_rows("IEEE 123", "ieee123", source=units, event=[{"time_s": 1, "trip": "small"}])
    yield from step_rows("EPRI ckt5", "epri_ckt5", source_kind="diesel", capacity_kva=7000, iterations=1)
    yield memory_row()
    yield demo_row()


class Loss:
    """A scenario's first event, with a decision that keeps what fits, to be played again and again."""

    def __init__(self, scenario):
        self.plant = plant = DynamicPlant(scenario)
        self.event = event = next(plant.events())
        self.load = load_of(event.bids, np.cumsum(event.bids.p_kw) <= 0.98 * event.allowed_kw)

    def play(self):
        plant = self.plant
        plant.simulator.restore(plant.at_start)
        start = time.perf_counter()
        seen = plant.observe(self.event, self.load, round(DELAY_S * 1e9), 0)
        assert seen.solved and not seen.ride.element, (seen.cause, seen.ride and seen.ride.cause)
        assert seen.ride.nadir_hz < plant.machines.nominal_hz - 0.1
        return 1000 * (time.perf_counter() - start), seen.ride.nadir_hz


def andes_row():
    loss = Loss(load_scenario("diesel-island", customers=100))
    loss.play()
    pairs = [(loss.play(), in_andes(loss)) for _ in range(REPEATS)]
    # Its stock machine leaves the speed out of the stator, and so differs a little.
    assert all(abs(ours[1] - theirs[1]) < 0.15 for ours, theirs in pairs), pairs
    ours, theirs = ([pair[side][0] for pair in pairs] for side in (0, 1))
    return Row("10 s of `diesel-island`", "ANDES at the same 5 ms step", ours, theirs, 20, faster=True)


def in_andes(loss):
    import andes

    andes.config_logger(stream_level=50, file=False)
    system, bids = andes.System(default_config=True, no_output=True), loss.event.bids
    for bus in range(5):
        system.add("Bus", {"idx": bus, "Vn": 12.47})
    for bus in range(4):
        r, x = (0.5 * ohm_km * 100 / 12.47**2 for ohm_km in (0.1529, 0.1406))
        system.add("Line", {"bus1": bus, "bus2": bus + 1, "r": r, "x": x, "Vn1": 12.47, "Vn2": 12.47})
    everyone = load_of(bids, np.ones(len(bids.p_kw), np.bool_))
    for place, point in enumerate(bids.points):
        kept = complex(loss.load.p_kw[place], loss.load.q_kvar[place])
        for name, kva in (
            ("kept", kept),
            ("shed", complex(everyone.p_kw[place], everyone.q_kvar[place]) - kept),
        ):
            load = {
                "idx": name + point,
                "bus": int(point[-1]),
                "Vn": 12.47,
                "p0": kva.real / 1e5,
                "q0": kva.imag / 1e5,
            }
            system.add("PQ", load)
        system.add("Toggle", {"model": "PQ", "dev": f"shed{point}", "t": 1 + DELAY_S + BREAKER_S})
    system.add("Slack", {"idx": "slack", "bus": 0, "Vn": 12.47, "v0": 1.0})
    for unit in loss.plant.fleet.units:
        share = unit.kva / sum(other.kva for other in loss.plant.fleet.units)
        machine = {
            "idx": unit.name, "bus": 0, "gen": "slack", "gammap": share, "gammaq": share, "Sn": unit.kva / 1000,
            "Vn": 12.47, "M": 2 * unit.inertia_s, "ra": unit.ra, "xl": unit.x_leakage, "xd": unit.xd, "xq": unit.xq,
            "xd1": unit.xd_transient, "xq1": unit.xq, "xd2": unit.x_subtransient, "xq2": unit.x_subtransient,
            "Td10": unit.td_transient_s, "Td20": unit.td_subtransient_s, "Tq20": unit.tq_subtransient_s,
        }  # fmt: skip
        system.add("GENROU", machine)
        governor = {
            "R": unit.droop,
            "T1": unit.actuator_s,
            "T2": 0,
            "T3": unit.engine_s,
            "VMAX": 0.8,
            "VMIN": 0,
        }
        system.add("TGOV1", {"syn": unit.name, **governor})
        regulator = {"TATB": unit.avr_lead_s / unit.avr_lag_s, "TB": unit.avr_lag_s, "K": unit.avr_gain}
        system.add(
            "SEXS",
            {"syn": unit.name, "TE": unit.exciter_s, "EMIN": 0, "EMAX": unit.field_max_pu, **regulator},
        )
    system.add("Toggle", {"model": "GENROU", "dev": "g2", "t": 1})
    loads, steps = system.PQ.config, system.TDS.config
    loads.p2p, loads.q2q, loads.p2z, loads.q2z = 1, 1, 0, 0
    steps.tf, steps.tstep, steps.no_tqdm, steps.criteria = 10, 0.005, 1, 0
    system.setup()
    assert system.PFlow.run()
    system.TDS.init()
    start = time.perf_counter()
    assert system.TDS.run()
    return 1000 * (time.perf_counter() - start), 60 * system.dae.ts.x[:, system.GENROU.omega.a[0]].min()


def step_rows(title, feeder, **settings):
    loss = Loss(load_scenario(Scenario(), feeder=str(public_path(feeder)), start_on=True, **settings))
    motion, engine = loss.plant.machines.integrator, loss.plant.machines.network.solver.engine
    solve, advance, solves_s, stepping = engine.solve, motion.advance, [], []

    def timed_solve(controls):
        start = time.perf_counter()
        cause = solve(controls)
        solves_s.append(time.perf_counter() - start)
        return cause

    def timed_advance(*arguments):
        solves_s.clear()
        start = time.perf_counter()
        times_ns, samples = advance(*arguments)
        stepping.append((time.perf_counter() - start, sum(solves_s), len(solves_s), len(times_ns) - 1))
        return times_ns, samples

    engine.solve, motion.advance, totals = timed_solve, timed_advance, []
    for _ in range(REPEATS + 1):
        stepping.clear()
        loss.play()
        totals.append(np.sum(stepping, axis=0))
    whole_s, solving_s, solves, steps = np.array(totals[1:]).T
    ours = list(1e6 * whole_s / steps)
    yield Row(
        f"a step on {title}", "the OpenDSS solves in it", ours, list(1e6 * solving_s / steps), 1.5, unit="µs"
    )
    yield Row(f"a step on {title}", "one such solve", ours, list(1e6 * solving_s / solves), None, unit="µs")


def memory_row():
    def peak_kb(duration_s):
        loss = Loss(load_scenario("diesel-island", customers=100))
        loss.event, plant = replace(loss.event, until_ns=duration_s * 10**9), loss.plant
        # Kept from resting, it takes every step.
        plant.machines.integrator.check_steady = lambda passing: None
        plant._foresee = lambda event, load: Observation()
        tracemalloc.start()
        loss.play()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak / 1000

    return Row(
        "memory for 3,000 s of unbroken stepping",
        "for 300 s",
        [peak_kb(3000)],
        [peak_kb(300)],
        1.2,
        unit="kB",
    )


def demo_row():
    def seconds(*options):
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            command = [*COMMAND, "run", "demo", "--deadline-ms", "5000", *options]
            done = subprocess.run(command, cwd=folder, capture_output=True, timeout=600)
            assert done.returncode == 0, done.stdout + done.stderr
            return time.perf_counter() - start

    pairs = [(seconds("--source", "diesel"), seconds()) for _ in range(REPEATS)]
    return Row(
        "`run demo --source diesel`, with its budgets", "`run demo`", *zip(*pairs, strict=True), 20, unit="s"
    )
