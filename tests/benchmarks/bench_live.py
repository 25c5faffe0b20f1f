"""A live run against an empty loop and a bare pymodbus server, its memory, and its slowest step on each public feeder.

LIVE_SCALE shortens the runs, as in 0.05 for a smoke test. In full they take a quarter of an hour.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import tomli_w

from hil_rig.drivers.live.capability import refuse_too_large
from hil_rig.drivers.live.priority import Priority
from hil_rig.errors import InputError, RunError
from hil_rig.models.salient_pole import SalientPole
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.settings import Scenario
from hil_rig.sim.stepper import Stepper
from tests.benchmarks.bench_realtime import LEFT, NotRun
from tests.benchmarks.harness import Row
from tests.dss_models.models import public_path
from tests.live import Client, free_port
from tests.peers import started
from tests.support import shared

SCALE = float(os.environ.get("LIVE_SCALE", 1))
STEP_S, REPEATS, RUN_S = 0.005, 3, max(20 * SCALE, 3)
UNITS = [
    {"name": "big", "kind": "diesel", "bus": "150", "kva": 4200},
    {"name": "small", "kind": "diesel", "bus": "76", "kva": 700},
    {"name": "battery", "kind": "inverter", "bus": "48", "kva": 2000, "kw": 1800},
]
BARE_SERVER = """
import asyncio, sys
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

async def serve():
    device = SimDevice(0, [SimData(0, count=200, values=0, datatype=DataType.REGISTERS)])
    await ModbusTcpServer(device, address=("127.0.0.1", int(sys.argv[1]))).serve_forever()

asyncio.run(serve())
"""


def rows():
    ours_ms, empty_ms = [], []
    for _ in range(REPEATS):
        with ieee123(RUN_S) as (rig, port), polled(port):
            ours_ms.append(json.loads(rig.communicate(timeout=600)[0])["lateness_ms"]["p99"])
        with bare_server() as port, polled(port):
            empty_ms.append(empty_loop_p99_ms())
    yield Row(
        "a live step's lateness at p99, IEEE 123, three units", "an empty loop's", ours_ms, empty_ms, 1.5
    )

    with ieee123(3600) as (rig, port), Client(port) as ours, bare_server() as other, Client(other) as bare:
        times_ms = [], []
        for _ in range(5):
            for client, medians_ms in zip((ours, bare), times_ms, strict=True):
                medians_ms.append(statistics.median(read_ms(client) for _ in range(round(10 * RUN_S))))
        yield Row("a live read of 120 registers", "a bare pymodbus server's", *times_ms, 1.5)

    with ieee123(3600) as (rig, port), polled(port):
        time.sleep(60 * SCALE)
        early_mb = memory_mb(rig)
        time.sleep(540 * SCALE)
        yield Row("memory after ten minutes live", "after one", [memory_mb(rig)], [early_mb], 1.05, unit="MB")
    yield from feeder_rows()


@contextmanager
def ieee123(duration_s):
    scenario = {
        "feeder": str(public_path("ieee123")),
        "start_on": True,
        "duration_s": duration_s,
        "source": UNITS,
    }
    with tempfile.TemporaryDirectory() as folder:
        path, port = Path(folder, "site.toml"), free_port()
        path.write_text(tomli_w.dumps(scenario | {"event": [{"time_s": 1, "trip": "small"}]}))
        with started("live", path, "--modbus", port, "--out", Path(folder, "run"), "--json") as rig:
            yield rig, port


@contextmanager
def bare_server():
    with subprocess.Popen([sys.executable, "-c", BARE_SERVER, str(port := free_port())]) as server:
        try:
            yield port
        finally:
            server.kill()


def read_ms(client):
    """One read, and then the rest of 5 ms: so each finds new values, as a poll does."""
    start_s = time.perf_counter()
    assert len(client.ask(4, 0, 120)) == 241
    taken_s = time.perf_counter() - start_s
    time.sleep(max(STEP_S - taken_s, 0))
    return 1e3 * taken_s


@contextmanager
def polled(port):
    """By a process of its own, so that it shares no interpreter with a loop that is timed."""
    poll = "import sys, tests.benchmarks.bench_live as bench; bench.poll(int(sys.argv[1]))"
    with subprocess.Popen([sys.executable, "-c", poll, str(port)], stdout=subprocess.PIPE) as poller:
        try:
            assert poller.stdout.readline()
            yield
        finally:
            poller.kill()


def poll(port):
    with suppress(OSError), Client(port) as client:
        print("connected", flush=True)
        while True:
            read_ms(client)


def empty_loop_p99_ms():
    """With the priority that a live run has."""
    late_s, priority, start_s = [], Priority(), time.perf_counter()
    priority.set(True)
    for step in range(1, round(RUN_S / STEP_S)):
        time.sleep(max(start_s + step * STEP_S - time.perf_counter(), 0))
        late_s.append(time.perf_counter() - start_s - step * STEP_S)
    priority.set(False)
    return 1e3 * float(np.percentile(late_s, 99))


def memory_mb(rig):
    process = psutil.Process(rig.pid)
    return sum(each.memory_info().rss for each in (process, *process.children())) / 1e6


def feeder_rows():
    folder = shared("feeders")
    for feeder in json.loads((folder / "index.json").read_text())["feeders"][: None if SCALE >= 1 else 3]:
        base = feeder.get("base_case", {})
        capacity_kva = max(LEFT * base.get("source_kw", 0) / SalientPole.power_factor, 1)
        settings = {"source_kind": "diesel", "start_on": True, "capacity_kva": capacity_kva, "iterations": 1}
        try:
            stepper = Stepper(load_scenario(Scenario(), feeder=str(folder / feeder["master"]), **settings))
            refusal = ""
            try:
                refuse_too_large(stepper, 1e3 * STEP_S)
            except InputError as error:
                refusal = f" (refused: {str(error).rpartition('; ')[2]})"
            slowest_ms = [slowest_step_ms(stepper) for _ in range(REPEATS)]
        except (InputError, RunError) as error:
            yield NotRun(feeder["name"], str(error).replace(f"{folder}/", ""))
            continue
        name = f"slowest live step through a loss, `{feeder['name']}`, {base['nodes']:,} nodes{refusal}"
        yield Row(name, "the step", slowest_ms, [1e3 * STEP_S] * REPEATS, None)


def slowest_step_ms(stepper):
    """Over a second, in which the last third of the breakers are opened after 100 ms."""
    start, points, slowest_s = stepper.save(), stepper.points, 0.0
    commands = [
        point.name for point in points.info if point.kind == "command" and point.name.startswith("breaker.")
    ]
    for step in range(200):
        start_s = time.perf_counter()
        if step == 20:
            for name in commands[2 * len(commands) // 3 :]:
                points.write(name, 0)
        stepper.advance(stepper.now_ns + round(STEP_S * 1e9))
        points.values()
        slowest_s = max(slowest_s, time.perf_counter() - start_s)
    stepper.restore(start)
    return 1e3 * slowest_s
