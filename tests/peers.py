"""Controllers for tests: the real command, and one that follows a script."""

import queue
import subprocess
import threading
import time
from contextlib import contextmanager

import numpy as np
import zmq

from bridge import codec
from bridge.messages import Curtailment, EventRequest, Ready
from tests.processes import INTERRUPTIBLE
from tests.support import COMMAND


def first_line(process, timeout_s=120):
    lines = queue.Queue()
    threading.Thread(target=lambda: lines.put(process.stdout.readline()), daemon=True).start()
    return lines.get(timeout=timeout_s).strip()


def wait_until(condition, timeout_s=120):
    end = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < end, "the condition never held"
        time.sleep(0.02)
    return result


@contextmanager
def started(*arguments, **options):
    """`hil-rig ARGUMENTS` in the background, ended when the block is."""
    command = [*COMMAND, *map(str, arguments)]
    options = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "encoding": "utf-8",
        **INTERRUPTIBLE,
        **options,
    }
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def controller(*arguments):
    """The endpoint of a real `hil-rig controller`."""
    with started("controller", *arguments) as process:
        endpoint = first_line(process)
        assert endpoint, process.stderr.read()
        yield endpoint


def free_endpoint():
    with zmq.Context.instance().socket(zmq.ROUTER) as socket:
        socket.bind("tcp://127.0.0.1:*")
        return socket.last_endpoint.decode()


def answer(event, served, utility=0.0):
    return codec.encode(Curtailment(event.sequence, 0, 0, event.time_s, np.asarray(served, float), utility))


@contextmanager
def scripted(script, **traits):
    """The endpoint of a controller that accepts all bids, and sends the frames of `script(event)` for an event."""
    stop = threading.Event()
    socket = zmq.Context.instance().socket(zmq.ROUTER)
    socket.linger = 0
    socket.bind("tcp://127.0.0.1:*")
    endpoint = socket.last_endpoint.decode()

    def serve():
        with socket:
            while not stop.is_set():
                if socket.poll(20):
                    client, frame = socket.recv_multipart()
                    request = codec.decode(frame)
                    ready = [codec.encode(Ready(request.sequence, 0, 0, "scripted", **traits))]
                    for reply in script(request) if isinstance(request, EventRequest) else ready:
                        socket.send_multipart([client, reply])

    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    try:
        yield endpoint
    finally:
        stop.set()
        thread.join(30)
