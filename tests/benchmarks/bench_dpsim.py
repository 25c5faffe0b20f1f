"""A run through the gateway, with its measuring, against DPsim's own steps of the same island."""

import time

import numpy as np

from hil_rig.external.dpsim.plant import DpsimPlant
from hil_rig.external.dpsim.system import STEP_S
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.load import load_of
from tests.benchmarks.harness import Row

REPEATS = 5


def one_repeat():
    """Microseconds a step: for diesel-island's loss, and then for as many bare steps."""
    plant = DpsimPlant(load_scenario("diesel-island", plant="dpsim", duration_s=2))
    event = next(plant.events())
    load = load_of(event.bids, np.arange(len(event.bids.p_kw)) % 2 == 0)
    start_s = time.process_time()
    seen = plant.observe(event, load, 100_000_000, 0)
    ours_s = time.process_time() - start_s
    assert seen.ride.nadir_hz < 59 < seen.frequency_hz[0]

    steps, step = round((plant.stream.now_ns - event.time_ns) / 1e9 / STEP_S), plant._dpsim.link._system.step
    start_s = time.process_time()
    for _ in range(steps):
        step()
    return 1e6 * ours_s / steps, 1e6 * (time.process_time() - start_s) / steps


def rows():
    ours, theirs = zip(*(one_repeat() for _ in range(REPEATS)), strict=True)
    what = "a DPsim step with its loads, governors, gateway and measuring"
    yield Row(what, "DPsim's bare step", ours, theirs, reach=1.3, unit="µs")
