"""A client's socket: frames out and frames in, as they are or through a seeded, impaired link."""

import heapq
import os
import random
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter_ns

import zmq

from bridge.errors import SetupError
from bridge.keys import secure_client
from bridge.messages import MAX_MESSAGE_BYTES

# Windows does not interrupt a blocked receive for Ctrl-C, so no single wait is longer than this.
WAIT_SLICE_MS = 100
# Waking a thread that has gone to sleep can cost more than all the rest of a round trip.
BUSY_POLL_MS = 2.0
# On Windows a timeout ends on a tick of the clock, up to 15.6 ms late, so the last tick of a wait is polled.
WINDOWS_TICK_MS = 16
_TICK_MS = WINDOWS_TICK_MS if sys.platform == "win32" else 0
# A poll this long has lost a turn. Three lost within about so many waits stop the polling for a rest.
_TURN_NS, _WAITS_A_TURN, _REST_NS = 700_000, 8, 500_000_000
_DONTWAIT, _EVENTS, _POLLIN = int(zmq.DONTWAIT), zmq.EVENTS, int(zmq.POLLIN)
_give_way = getattr(os, "sched_yield", lambda: time.sleep(0))


class BusyPoll:
    """A wait that stays awake, for as long as that pays.

    On a busy computer a thread that gives way waits out another's whole turn, while a sleeper is woken at once.
    So once that has happened a few times in a row, there is no polling for a while; unless the user has asked
    for a longer poll than the usual one, to stay awake come what may.
    """

    def __init__(self, busy_poll_ms: float) -> None:
        self._rest_ns = _REST_NS if busy_poll_ms <= BUSY_POLL_MS else 0
        self._strain = self._resting_until_ns = 0

    def wait(self, socket: zmq.SyncSocket, until_ns: int) -> bool:
        """Stay awake until a message is here, which gives True, or until `until_ns`."""
        now_ns = perf_counter_ns()
        if self._strain:
            self._strain -= 1
        while self._resting_until_ns <= now_ns < until_ns:
            if socket.get(_EVENTS) & _POLLIN:  # type: ignore[operator]
                return True
            _give_way()  # ZeroMQ's own thread may need this core to bring the message in.
            before_ns, now_ns = now_ns, perf_counter_ns()
            if now_ns - before_ns > _TURN_NS:
                self._strain += _WAITS_A_TURN
                if self._strain > 2 * _WAITS_A_TURN:
                    self._strain, self._resting_until_ns = 0, now_ns + self._rest_ns
        return False


class Transport:
    def __init__(self, endpoint: str, keys: Path | None, key_name: str, busy_poll_ms: float) -> None:
        self._busy_ns = round(busy_poll_ms * 1e6)
        self._awake_until_ns = 0
        context: zmq.SyncContext = zmq.Context.instance()
        self._socket = context.socket(zmq.DEALER)
        self._poll = BusyPoll(busy_poll_ms).wait
        self._socket.linger = 0
        self._socket.maxmsgsize = MAX_MESSAGE_BYTES
        self._socket.ipv6 = "[" in endpoint
        self._socket.rcvtimeo = self._wait_ms = WAIT_SLICE_MS
        try:
            if keys is not None:
                secure_client(self._socket, keys, key_name)
            self._socket.connect(endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise SetupError(
                f'cannot connect to "{endpoint}": {zmq.strerror(error.errno or 0)} (write it as tcp://HOST:PORT)'
            ) from None
        except SetupError:
            self.close()
            raise

    def send(self, frame: bytes, on_clock: bool) -> None:
        try:  # noqa: SIM105 (suppress costs a microsecond, on the clock)
            self._socket.send(frame, _DONTWAIT)
        except zmq.Again:
            pass  # The queue to an absent peer is full: the frame is lost, and its request times out.
        self._awake_until_ns = perf_counter_ns() + self._busy_ns

    def receive(self, until_ns: int) -> bytes | None:
        """The next frame, or None once `until_ns` has passed. One that is already here is always returned."""
        if self._poll(self._socket, until_ns if until_ns < self._awake_until_ns else self._awake_until_ns):
            return self._socket.recv()
        while True:
            wait_ms = -((perf_counter_ns() - until_ns) // 1_000_000) - _TICK_MS
            wait_ms = WAIT_SLICE_MS if wait_ms > WAIT_SLICE_MS else max(wait_ms, 0)
            if wait_ms != self._wait_ms:
                self._socket.rcvtimeo = self._wait_ms = wait_ms
            try:
                return self._socket.recv()
            except zmq.Again:
                if perf_counter_ns() >= until_ns:
                    return None
                _give_way()

    def close(self) -> None:
        with suppress(zmq.ZMQError):
            self._socket.close()


@dataclass(frozen=True)
class Impairment:
    """What a bad link does to each event's round trip. Jitter is uniform, either way."""

    delay_ms: float = 0.0
    jitter_ms: float = 0.0
    loss: float = 0.0
    seed: int = 0


class ImpairedTransport(Transport):
    """Drops an event or its reply, and holds the reply back. One held past its timeout arrives late."""

    def __init__(
        self, endpoint: str, keys: Path | None, key_name: str, busy_poll_ms: float, impairment: Impairment
    ) -> None:
        super().__init__(endpoint, keys, key_name, busy_poll_ms)
        self._impairment = impairment
        self._random = random.Random(impairment.seed)
        self._held: list[tuple[int, bytes]] = []
        self._delay_ns = 0
        self._drop_reply = False

    def send(self, frame: bytes, on_clock: bool) -> None:
        self._delay_ns, self._drop_reply = 0, False
        if on_clock:
            link = self._impairment
            delay_ms = link.delay_ms + link.jitter_ms * self._random.uniform(-1.0, 1.0)
            self._delay_ns = round(max(delay_ms, 0.0) * 1e6)
            fate = self._random.random()
            if fate < link.loss / 2:
                return
            self._drop_reply = fate < link.loss
        super().send(frame, on_clock)

    def receive(self, until_ns: int) -> bytes | None:
        while True:
            due_ns = self._held[0][0] if self._held else until_ns + 1
            now_ns = perf_counter_ns()
            if due_ns <= min(now_ns, until_ns):
                return heapq.heappop(self._held)[1]
            # The socket waits in whole milliseconds, so it stops one short and the rest is polled.
            frame = super().receive(until_ns if due_ns > until_ns else due_ns - 1_000_000)
            if frame is None:
                if due_ns > until_ns:
                    return None
            elif not self._drop_reply:
                if not self._delay_ns:
                    return frame
                heapq.heappush(self._held, (perf_counter_ns() + self._delay_ns, frame))
