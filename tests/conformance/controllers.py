"""Real controllers on loopback: ours, the example in C, and one in Python whose parts can be made wrong."""

import math
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import zmq
from msgspec.structs import replace

from bridge import ProtocolError, VersionError, codec
from bridge.messages import Arm, BidsRequest, Curtailment, EventRequest, Ready, Refusal, Tables
from tests.support import COMMAND, ROOT, lacking, program

EXAMPLES = ROOT / "docs" / "examples"


@contextmanager
def serving(*command, cwd=None):
    """The endpoint that a controller's process prints."""
    with (
        subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True, cwd=cwd) as process,
        ThreadPoolExecutor() as pool,
    ):
        try:
            endpoint = pool.submit(process.stdout.readline).result(timeout=240).strip()
            assert endpoint.startswith("tcp://127.0.0.1:")
            yield endpoint
        finally:
            process.kill()


def ours(*options, cwd=None):
    return serving(*COMMAND, "controller", *options, cwd=cwd)


def built_in_c(folder):
    compiler, binary = program("cc", "gcc", "clang"), folder / "gra_controller"
    flags = ["-std=c11", "-O2", "-ffp-contract=off", "-Wall", "-Wextra", "-pedantic", "-Werror"]
    command = [compiler, *flags, EXAMPLES / "gra_controller.c", "-o", binary, "-lzmq", "-lm"]
    built = subprocess.run(command, capture_output=True, text=True, timeout=120)
    if "zmq.h" in built.stderr:
        lacking("libzmq's headers")
    assert built.returncode == 0, built.stderr
    return binary


class Sound:
    """A correct controller that serves in row order. Each method is one thing that a subclass gets wrong."""

    network_aware = False

    def __init__(self):
        self.standing = {}

    def now_ns(self):
        return time.perf_counter_ns()

    def key(self, identity):
        return identity

    def keep(self, identity, request):
        self.standing[self.key(identity)] = request.bids_id, request.bids

    def knows(self, bids_id, event):
        return bids_id == event.bids_id

    def valid(self, request):
        if isinstance(request, EventRequest) and not all(
            0 <= kva < math.inf for kva in (request.capacity_kva, request.reserve_kva)
        ):
            return False
        if (bids := getattr(request, "bids", None)) is None:
            return True
        columns = bids.p_kw, bids.q_kvar, bids.utility
        return len(set(map(len, columns))) == 1 and np.isfinite(columns).all() and (bids.utility >= 0).all()

    def limit(self, event):
        return max(0.0, event.capacity_kva - event.reserve_kva)

    def size(self, total):
        return abs(total)

    def order(self, bids):
        return range(len(bids.p_kw)) if bids.critical is None else np.argsort(-bids.critical, kind="stable")

    def choose(self, bids, limit_kva):
        served, total = np.zeros(len(bids.p_kw)), 0j
        for row in self.order(bids):
            demand = complex(bids.p_kw[row], bids.q_kvar[row])
            if self.size(total + demand) <= limit_kva:
                served[row], total = 1, total + demand
        return served

    def decision(self, bids, event):
        served = self.choose(bids, self.limit(event))
        return served, float(served @ bids.utility)

    def decode(self, frame):
        return codec.decode(frame)

    def refusal(self, sequence, reason, text):
        return Refusal(sequence, self.now_ns(), self.now_ns(), reason, text)

    def reply(self, identity, frame):
        sequence, received_ns = codec.sequence_of(frame), self.now_ns()
        try:
            request = self.decode(frame)
        except ProtocolError as error:
            return self.refusal(sequence, 2 if isinstance(error, VersionError) else 1, str(error))
        if not self.valid(request):
            return self.refusal(sequence, 4, "a bad value")
        if isinstance(request, BidsRequest | EventRequest) and request.bids is not None:
            self.keep(identity, request)
        if not isinstance(request, EventRequest):
            return Ready(sequence, received_ns, self.now_ns(), type(self).__name__, self.network_aware)
        bids_id, bids = self.standing.get(self.key(identity), (None, None))
        if bids is None or not self.knows(bids_id, request):
            return self.refusal(sequence, 3, "unknown bids")
        decision = self.decision(bids, request)
        return Curtailment(sequence, received_ns, self.now_ns(), request.time_s, *decision)

    def frames(self, identity, frame):
        return [codec.encode(self.reply(identity, frame))]


class Arming(Sound):
    """It knows priorities and sends tables too."""

    def valid(self, request):
        priority = getattr(getattr(request, "bids", None), "priority", None)
        return super().valid(request) and (priority is None or ((priority >= 1) & (priority % 1 == 0)).all())

    def order(self, bids):
        return super().order(bids) if bids.priority is None else np.argsort(bids.priority, kind="stable")

    def table(self, bids, case, present):
        limit_kva = min(case.kva - case.reserve_kva, case.kw - case.reserve_kw)
        return self.choose(replace(bids, p_kw=np.where(present, bids.p_kw, 1e99)), limit_kva)

    def reply(self, identity, frame):
        reply = super().reply(identity, frame)
        if not isinstance(reply, Ready):
            return reply
        if not isinstance(request := self.decode(frame), Arm):
            return replace(reply, knows_priority=True, arms=True)
        bids_id, bids = self.standing[identity]
        if bids_id != request.bids_id or request.cases[0].kva < 0:
            return self.refusal(request.sequence, 4 if bids_id == request.bids_id else 3, "no tables")
        stays = sum(
            self.table(bids, case, request.present) * 2**bit for bit, case in enumerate(request.cases)
        )
        return Tables(request.sequence, reply.received_ns, self.now_ns(), stays)


class Packing(Sound):
    def pack(self, reply):
        return replace(reply, served=reply.served == 1, packed=True)

    def asked(self, frame):
        return self.decode(frame).packed

    def reply(self, identity, frame):
        reply = super().reply(identity, frame)
        if isinstance(reply, Curtailment) and self.asked(frame):
            return self.pack(reply)
        return replace(reply, packs=True) if isinstance(reply, Ready) else reply


@contextmanager
def in_thread(controller):
    stop = threading.Event()

    def serve():
        while not stop.is_set():
            if router.poll(20):
                identity, frame = router.recv_multipart()
                for reply in controller.frames(identity, frame):
                    router.send_multipart([identity, reply])

    with zmq.Context() as context, context.socket(zmq.ROUTER) as router, ThreadPoolExecutor() as pool:
        router.linger = 0
        router.bind("tcp://127.0.0.1:*")
        endpoint, served = router.last_endpoint.decode(), pool.submit(serve)
        try:
            yield endpoint
        finally:
            stop.set()
            served.result(timeout=60)
