"""The computer's own noise floor: how long a bare echo takes, with no controller in it and off the clock."""

import threading
from array import array
from contextlib import suppress
from time import perf_counter_ns

import numpy as np
import zmq

from bridge.server import LOOPBACK

# Echoes before the first iteration; and later, one for so many iterations.
AT_START, ITERATIONS_AN_ECHO = 200, 16
_MOST_NS = 200_000_000
_TIMEOUT_MS = 1000


class NoiseFloor:
    """The other end is a thread that stays in ZeroMQ's own code, so no Python of ours can slow it."""

    def __init__(self) -> None:
        self._times_ns = array("q")
        self._context = zmq.Context()
        self._context.linger = 0
        self._socket, far = self._context.socket(zmq.DEALER), self._context.socket(zmq.ROUTER)
        self._socket.rcvtimeo = self._socket.sndtimeo = _TIMEOUT_MS
        far.maxmsgsize = 256
        try:
            far.bind(LOOPBACK)
            self._socket.connect(far.getsockopt_string(zmq.LAST_ENDPOINT))
        except zmq.ZMQError:  # No loopback: the run goes without the figure.
            self._socket.close()
        threading.Thread(target=self._echo, args=[far], daemon=True).start()

    @staticmethod
    def _echo(far: zmq.SyncSocket) -> None:
        with far, suppress(zmq.ZMQError):
            zmq.proxy(far, far)

    def sample(self, count: int) -> None:
        """Fewer on a computer so busy that they would hold the run up."""
        until_ns, socket = perf_counter_ns() + _MOST_NS, self._socket
        # The first, which may connect or find cold caches, is not kept.
        for number in range(count + 1 if count and not socket.closed else 0):
            sent_ns = perf_counter_ns()
            try:
                socket.send(b"echo")
                socket.recv()
            except zmq.Again:  # A late echo would pass for the next one's.
                socket.close()
            now_ns = perf_counter_ns()
            if number:
                self._times_ns.append(now_ns - sent_ns)
            if socket.closed or (number and now_ns > until_ns):
                return

    def close(self) -> dict[str, float]:
        """The number of echoes, and their percentiles in ms."""
        self._socket.close()
        self._context.term()
        if not self._times_ns:
            return {}
        times_ms = np.percentile(self._times_ns, [50, 99, 100], method="inverted_cdf") / 1e6
        return {
            "count": len(self._times_ns),
            **dict(zip(("p50", "p99", "max"), times_ms.tolist(), strict=True)),
        }
