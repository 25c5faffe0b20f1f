"""What the loop is measured against. Each is a context manager that gives `batch(count) -> [ms, ...]`.

Run as a module, this is the other process of a baseline.
"""

import sys
import time
from contextlib import contextmanager

import numpy as np
import zmq

from bridge.children import end_child, exit_with_parent, start_child
from tests.curtailment.reference import plain_gra
from tests.peers import first_line, free_endpoint

CUSTOMERS = 1500


def timed(call):
    def batch(count):
        times_ms = []
        for number in range(count):
            start = time.perf_counter_ns()
            call(number)
            times_ms.append((time.perf_counter_ns() - start) / 1e6)
        return times_ms

    return batch


@contextmanager
def peer(*arguments):
    child = start_child(__name__, *map(str, arguments))
    try:
        yield first_line(child).decode()
    finally:
        end_child(child)


def payloads(size):
    return [np.random.default_rng(seed).bytes(size) for seed in range(16)]


@contextmanager
def echo(request_bytes, reply_bytes):
    """DEALER to ROUTER like ours, with blocking calls and nothing else."""
    requests = payloads(request_bytes)
    with (
        peer("echo", reply_bytes) as endpoint,
        zmq.Context() as context,
        context.socket(zmq.DEALER) as socket,
    ):
        socket.linger, socket.rcvtimeo = 0, 60_000
        socket.connect(endpoint)

        def exchange(number):
            socket.send(requests[number % 16])
            socket.recv()

        exchange(0)
        yield timed(exchange)


def serve_echo(reply_bytes):
    socket, reply, more = zmq.Context().socket(zmq.ROUTER), payloads(int(reply_bytes))[0], int(zmq.SNDMORE)
    socket.bind("tcp://127.0.0.1:*")
    print(socket.last_endpoint.decode(), flush=True)
    while True:
        client = socket.recv()
        socket.recv()
        socket.send(client, more)
        socket.send(reply)


def federate(name, other, port):
    import helics as h

    info = h.helicsCreateFederateInfo()
    h.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
    h.helicsFederateInfoSetCoreInitString(
        info,
        f"--federates=1 --broker_address=tcp://127.0.0.1 --brokerport={port} --local_interface=tcp://127.0.0.1",
    )
    h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_UNINTERRUPTIBLE, True)
    fed = h.helicsCreateValueFederate(name, info)
    output = h.helicsFederateRegisterGlobalPublication(fed, name, h.HELICS_DATA_TYPE_RAW, "")
    value = h.helicsFederateRegisterSubscription(fed, other, "")
    h.helicsFederateEnterExecutingMode(fed)
    return h, fed, output, value


@contextmanager
def helics(request_bytes, reply_bytes):
    """The plant steps on even seconds and the controller on odd ones: one time request each, a round trip."""
    requests, port = payloads(request_bytes), free_endpoint().rpartition(":")[2]
    with peer("helics", reply_bytes, port):
        h, fed, output, value = federate("plant", "controller", port)
        now_s = 0

        def exchange(number):
            nonlocal now_s
            h.helicsPublicationPublishBytes(output, requests[number % 16])
            now_s = h.helicsFederateRequestTime(fed, now_s + 2)
            assert len(h.helicsInputGetBytes(value)) == reply_bytes

        try:
            yield timed(exchange)
        finally:
            h.helicsFederateDisconnect(fed)


def serve_helics(reply_bytes, port):
    import helics

    broker = helics.helicsCreateBroker(
        "zmq", "", f"--federates=2 --local_interface=tcp://127.0.0.1 --port={port}"
    )
    print("ready" if broker else "", flush=True)
    h, fed, output, value = federate("controller", "plant", port)
    reply, now_s = payloads(int(reply_bytes))[0], -1
    while True:
        now_s = h.helicsFederateRequestTime(fed, now_s + 2)
        h.helicsInputGetBytes(value)
        h.helicsPublicationPublishBytes(output, reply)


def simulator(outputs, stamps_ns):
    """One entity whose one attribute is the whole list, which is mosaik's cheapest way to pass it."""
    import mosaik_api_v3

    class Simulator(mosaik_api_v3.Simulator):
        def __init__(self):
            model = {"public": True, "params": [], "attrs": ["given", "taken"]}
            super().__init__({"type": "time-based", "models": {"Side": model}})

        def create(self, num, model):
            return [{"eid": "side", "type": model}]

        def step(self, now, inputs, max_advance):
            stamps_ns.append(time.perf_counter_ns())
            return now + 1

        def get_data(self, wanted):
            return {"side": {"given": outputs[len(stamps_ns) % len(outputs)]}}

    return Simulator


def mosaik_batch(count):
    """A world runs only once, so each batch has its own; its start is not timed."""
    import mosaik
    from loguru import logger

    logger.remove()
    stamps_ns = []
    global MosaikPlant
    MosaikPlant = simulator(
        np.random.default_rng(0).uniform(0.5, 5, (4, 3 * CUSTOMERS + 2)).tolist(), stamps_ns
    )
    sides = {
        "plant": {"python": f"{__name__}:MosaikPlant"},
        "controller": {"cmd": f"%(python)s -m {__name__} mosaik %(addr)s"},
    }
    with mosaik.World(sides, {"addr": ("127.0.0.1", 0)}, skip_greetings=True) as world:
        plant, controller = (world.start(name).Side() for name in sides)
        world.connect(plant, controller, ("given", "taken"))
        world.connect(controller, plant, ("given", "taken"), time_shifted=True, initial_data={"given": []})
        world.run(until=count + 3, print_progress=False)
    return (np.diff(stamps_ns)[2:] / 1e6).tolist()


def serve_mosaik(address):
    import mosaik_api_v3

    sys.argv[1:] = [address, "--log-level", "error"]
    mosaik_api_v3.start_simulation(simulator([[1.0, 0.0] * (CUSTOMERS // 2)], [])())


def plain_script(rounds, capacity_kva):
    """GRA in plain Python and an OpenDSS load for each customer, in one process. `rounds` are lists of bids."""
    import opendssdirect

    from dss_models import master_path

    dss = opendssdirect.NewContext()
    dss.Text.Command(f'redirect "{master_path("canadian-4bus")}"')
    dss.Text.Command("batchedit load..* enabled=no")
    for row in range(CUSTOMERS):
        dss.Text.Command(f"new load.c{row} bus1=b{row % 4 + 1} kv=12.47 kw=1 kvar=0 vminpu=0.85")

    def iterate(number):
        p_kw, q_kvar, utility = rounds[number % len(rounds)]
        loads = dss.Loads
        loads.First()
        for on, kw, kvar in zip(plain_gra(p_kw, q_kvar, utility, capacity_kva), p_kw, q_kvar, strict=True):
            loads.kW(kw if on else 0.0)
            loads.kvar(kvar if on else 0.0)
            loads.Next()
        dss.Solution.Solve()
        assert min(dss.Circuit.AllBusMagPu()) > 0.9

    return timed(iterate)


if __name__ == "__main__":
    if sys.argv[1] != "mosaik":  # mosaik starts and ends its own.
        exit_with_parent()
    {"echo": serve_echo, "helics": serve_helics, "mosaik": serve_mosaik}[sys.argv[1]](*sys.argv[2:])
