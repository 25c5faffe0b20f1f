"""Modbus switching against bare pymodbus, and a gateway step against a bare mhi.cosim exchange."""

import multiprocessing
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from hil_rig.loop import gateway_links
from pymodbus.client import ModbusTcpClient

from hil_rig.devices.modbus import Switchgear
from hil_rig.external.gateway.plant import GatewayPlant
from hil_rig.scenario.equipment import Device, Modbus
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.load import load_of
from tests.benchmarks.harness import Row, interleave
from tests.devices.boards import switchboard
from tests.external.gateway import vendor
from tests.external.gateway.pscad_peer import Pscad

COILS, STEPS, REPEATS = 1500, 20_000, 5


def switching():
    """The worst case: each decision both sheds and restores all along the coils, and so takes two writes."""
    states = np.random.default_rng(0).random((64, COILS)) < 0.5
    lists = states.tolist()
    with switchboard() as one, switchboard() as other:
        gear = Switchgear(Modbus(devices=(Device(address=one.address),)), [str(n) for n in range(COILS)])
        with ModbusTcpClient("127.0.0.1", port=int(other.address.split(":")[1])) as client:

            def bare(call):
                client.write_coils(0, lists[call % 64])
                assert not client.read_coils(0, count=COILS).isError()

            ours, theirs = interleave(lambda call: gear.switch(states[call % 64]), bare, calls=200)
        gear.close(broken=False)
    return Row(f"switching {COILS:,} coils", "a bare pymodbus write and read", ours, theirs, reach=1.5)


def steady_pscad(folder, ready):
    """As little work as can be, so that the peer's own time flatters neither side."""
    steady = [4.0, 3.0, 1.0, *[12.4] * 5]
    with Pscad(folder, lambda time_s, _: [time_s, *steady], {1: (9, 8)}, STEPS) as pscad:
        ready.put(pscad.cfg)
        pscad.thread.join(120)


@contextmanager
def peer_process():
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:
        ready = context.Queue()
        peer = context.Process(target=steady_pscad, args=(Path(folder), ready), daemon=True)
        peer.start()
        yield ready.get(timeout=60)
        peer.join(60)


def gateway_step_us(cfg):
    """One long iteration of pscad-plant, with its trip timers and settled verdicts."""
    scenario = load_scenario("pscad-plant")
    plant = GatewayPlant(scenario, gateway_links.Pscad.of(scenario, cfg))
    event = next(plant.events())
    load = load_of(event.bids, np.ones(len(plant.bidding.customers), np.bool_))
    start_s = time.perf_counter()
    seen = plant.observe(event, load, 0, 0)
    elapsed_s = time.perf_counter() - start_s
    plant.close(broken=False)
    assert seen.ride and seen.v_min_pu > 0.99
    return 1e6 * elapsed_s / (STEPS - event.time_ns // 1_000_000)


def bare_step_us(cfg):
    import mhi.cosim

    values = [0.5] * 8
    with mhi.cosim.cosimulation(cfg) as cosim:
        channel = cosim.channel(1)
        start_s = time.perf_counter()
        for step in range(1, STEPS + 1):
            channel.set_values(*values)
            channel.send(step / 1000 + 1e-9)
            channel.get_values(step / 1000 - 1e-9)
        return 1e6 * (time.perf_counter() - start_s) / STEPS


def stepping():
    sys.path.insert(0, str(vendor.built()))
    ours, theirs = [], []
    for _ in range(REPEATS):
        for side, times_us in ((gateway_step_us, ours), (bare_step_us, theirs)):
            with peer_process() as cfg:
                times_us.append(side(cfg))
    return Row("a gateway step with no event", "a bare mhi.cosim exchange", ours, theirs, reach=2, unit="µs")


def rows():
    yield switching()
    yield stepping()
