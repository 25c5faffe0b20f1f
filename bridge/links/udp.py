"""A real-time simulator over UDP. It does not wait for us; we answer each of its frames."""

import select
import socket
import threading
import time
from collections import Counter, deque
from collections.abc import Sequence
from contextlib import suppress
from time import perf_counter_ns

import numpy as np
from numpy.typing import NDArray

from bridge.errors import ProtocolError, SetupError
from bridge.links.address import Address
from bridge.links.frames import LAYOUTS, Decoded, Frame
from bridge.links.link import BATCH_S, WAIT_S, Band, Clock, LinkError, Samples

_LARGEST_DATAGRAM = 65535
_SYSTEM_QUEUE_BYTES = 4 << 20
_MOST_QUEUED = 20_000
_COLLECT_EVERY_S = 0.02
# Lost frames must not hide a sag as long as the shortest clearing time, 0.16 s.
_LONGEST_GAP_NS = 100_000_000
# So many frames in a row from well before the latest are no stragglers: the simulator has started again.
_MOST_STALE = 20
_FLOAT32_EPSILON = 2.0**-23
_MOST_POINTS = 256
# Two clocks that differ by less than this share, plus this time, agree.
_SHARE, _SLACK_NS = 0.05, 20_000_000


class Pace:
    """A simulator's time beside the wall clock.

    A frame can be read late but never early, so each stretch of the run is known by its promptest frame.
    """

    def __init__(self) -> None:
        # For each stretch: how far the wall clock was ahead, and the simulator's time then.
        self._points: list[tuple[int, int]] = []
        self._stretch_ns, self._next_ns = 1_000_000, 0

    def note(self, time_ns: int, wall_ns: int) -> None:
        point, points = (wall_ns - time_ns, time_ns), self._points
        if time_ns < self._next_ns:
            points[-1] = min(points[-1], point)
            return
        if len(points) == _MOST_POINTS:
            points[:] = map(min, points[::2], points[1::2])
            self._stretch_ns *= 2
        points.append(point)
        self._next_ns = time_ns + self._stretch_ns

    def disagreement(self) -> float | None:
        """Seconds on the wall clock for each of the simulator's, or None if the two agree."""
        third = len(self._points) // 3
        if not third:
            return None
        (early_lead_ns, early_ns), (lead_ns, time_ns) = min(self._points[:third]), min(self._points[-third:])
        drift_ns, span_ns = lead_ns - early_lead_ns, time_ns - early_ns
        return 1 + drift_ns / span_ns if abs(drift_ns) > _SHARE * span_ns + _SLACK_NS else None


class UdpLink:
    """A link over UDP. Time is the simulator's, from its first frame: the `clock` among its values, or the header's."""

    def __init__(
        self,
        frame: str,
        listen: Address,
        peer: Address,
        integers_received: Sequence[bool],
        integers_sent: Sequence[bool],
        clock: Clock | None,
        *,
        step_ns: int,
        timeout_s: float,
        start_timeout_s: float,
    ) -> None:
        self._incoming = Frame(frame, integers_received, step_ns)
        self._outgoing = Frame(frame, integers_sent, step_ns)
        if frame == "gtnet" and clock is None:
            raise SetupError("a gtnet frame has no header, so the signal map needs a time from the simulator")
        self._clock = clock
        self._step_ns = step_ns
        self._rounded_clock = bool(
            clock and LAYOUTS[frame].real == "f" and not integers_received[clock.position]
        )
        self._stale = 0
        self._failure: LinkError | None = None
        self._longest_gap_ns = max(_LONGEST_GAP_NS, 2 * step_ns)
        self._timeout_s = timeout_s
        self._start_timeout_s = start_timeout_s
        self._origin_ns = 0
        self._latest_ns: int | None = None
        self._device = 0
        self._sequence = 0
        self._discarded: Counter[str] = Counter()
        self._last_discard = ""
        # Datagrams with the wall time of their reading, and what is left of the one in hand.
        self._queue: deque[tuple[bytes, int]] = deque(maxlen=_MOST_QUEUED)
        self._in_hand: deque[Decoded] = deque()
        self._read_ns = self._frames = 0
        self._pace = Pace()
        self._counted = clock.counted if clock else frame == "opal-rt"
        try:
            self._peer = Address(socket.gethostbyname(peer.host), peer.port)
        except OSError as error:
            raise SetupError(f"the simulator's address {peer}: {error.strerror}") from None
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            self._socket.bind(listen)
        except OSError as error:
            self._socket.close()
            raise LinkError(f"cannot listen on {listen}: {error.strerror}") from None
        with suppress(OSError):  # macOS refuses a size past its limit, where Linux cuts it down.
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _SYSTEM_QUEUE_BYTES)
        self._socket.settimeout(WAIT_S)
        self.address = Address(*self._socket.getsockname())
        self._reading, self._closed = threading.Lock(), threading.Event()
        self._collector = threading.Thread(target=self._collect_while_away, daemon=True)
        self._collector.start()

    def advance(self, outputs: NDArray[np.float64], until_ns: int, band: Band) -> Samples:
        payload = self._outgoing.payload(outputs.tolist())
        with self._reading:
            if self._latest_ns is None:
                # What came before the first step is the past, unless it is a peer's wait for our answer.
                self._collect()
                if len(self._queue) > 1:
                    self._queue.clear()
            return self._step(payload, until_ns, band)

    def discarded(self) -> dict[str, int]:
        with self._reading:
            return dict(self._discarded)

    def doubt(self) -> str:
        """A simulator that tells its own time, in steps as long as we expect, may run at any pace."""
        ratio = self._pace.disagreement()
        if ratio is None or self._latest_ns is None:
            return ""
        apart_ns = (self._latest_ns - self._origin_ns) / (self._frames - 1)
        if not self._counted and 0.5 < apart_ns / self._step_ns < 2:
            return ""
        remedy = "send a time signal in seconds" if self._counted else "the unit of its time"
        return (
            f"each second of the simulator's time took {ratio:.3g} s on the wall clock, with frames "
            f"{ratio * apart_ns / 1e6:.3g} ms apart: check step_s ({self._step_ns / 1e9:g}), or {remedy}"
        )

    def close(self, finished: bool) -> None:
        self._closed.set()
        self._collector.join(self._timeout_s)
        self._socket.close()

    def _step(self, payload: bytes, until_ns: int, band: Band) -> Samples:
        """A failure is raised only once the frames before it have been handed over."""
        times_ns, rows = [], []
        stop_s = time.monotonic() + BATCH_S
        while not self._failure:
            try:
                self._answer(payload)
                time_ns, row = self._receive()
            except LinkError as error:
                self._failure = error
                break
            times_ns.append(time_ns)
            rows.append(row)
            inside = band.low <= row[band.position] <= band.high
            if time_ns >= until_ns or not inside or time.monotonic() > stop_s:
                break
        if self._failure and not rows:
            raise self._failure
        return Samples(np.array(times_ns, dtype=np.int64), np.array(rows, dtype=np.float64))

    def _collect_while_away(self) -> None:
        """The system's queue holds a few hundred frames, which a slow decision would overflow."""
        while not self._closed.wait(_COLLECT_EVERY_S):
            if self._reading.acquire(blocking=False):
                try:
                    self._collect()
                finally:
                    self._reading.release()

    def _collect(self) -> None:
        for _ in range(_MOST_QUEUED):
            if not select.select([self._socket], [], [], 0)[0]:
                return
            self._queue_next()

    def _queue_next(self) -> None:
        try:
            data, sender = self._socket.recvfrom(_LARGEST_DATAGRAM)
        except (TimeoutError, ConnectionResetError):  # Windows reports here that a send found nobody.
            return
        if sender == self._peer:
            self._queue.append((data, perf_counter_ns()))
        else:
            self._discard("foreign", f"it came from {Address(*sender)}")

    def _answer(self, payload: bytes) -> None:
        if self._latest_ns is None or self._in_hand:
            return
        header = self._outgoing.header(self._sequence, self._latest_ns, self._device)
        self._sequence += 1
        try:
            self._socket.sendto(header + payload, self._peer)
        except OSError as error:
            raise LinkError(f"cannot send to the simulator at {self._peer}: {error.strerror}") from None

    def _receive(self) -> tuple[int, tuple[float, ...]]:
        """The next frame of the peer's that is whole and newer than the last."""
        wait_s = self._start_timeout_s if self._latest_ns is None else self._timeout_s
        deadline_s = time.monotonic() + wait_s
        self._last_discard = ""
        while time.monotonic() < deadline_s:
            while self._in_hand:
                if self._accept(frame := self._in_hand.popleft()):
                    assert self._latest_ns is not None
                    return self._latest_ns - self._origin_ns, frame.values
            if not self._queue:
                self._queue_next()
                continue
            data, self._read_ns = self._queue.popleft()
            try:
                self._in_hand.extend(self._incoming.samples(data))
            except ProtocolError as error:
                self._discard("short" if len(data) < self._incoming.size else "malformed", str(error))
                # The simulator has started, so the longer wait for its start is over.
                wait_s = min(wait_s, self._timeout_s)
                deadline_s = min(deadline_s, time.monotonic() + wait_s)
        since = "" if self._latest_ns is None else f" after {(self._latest_ns - self._origin_ns) / 1e9:g} s"
        raise LinkError(
            f"no usable frame from the simulator at {self._peer}{since} (waited {wait_s:g} s)"
            + (f"; the last was left out because {self._last_discard}" if self._last_discard else "")
        )

    def _accept(self, frame: Decoded) -> bool:
        time_ns = frame.time_ns
        if self._clock:
            reading = frame.values[self._clock.position]
            if not abs(reading * self._clock.unit_ns) < 2**62:
                raise LinkError(f"the simulator at {self._peer} sent {reading:g} as its time")
            time_ns = round(reading * self._clock.unit_ns)
            # As a float32, 1.16 s is 1.15999997, and a 0.16 s timer would not expire.
            if self._rounded_clock:
                on_step_ns = round(time_ns / self._step_ns) * self._step_ns
                if abs(on_step_ns - time_ns) <= abs(time_ns) * _FLOAT32_EPSILON:
                    time_ns = on_step_ns
        assert time_ns is not None
        if self._latest_ns is None:
            self._origin_ns = time_ns
        elif time_ns <= self._latest_ns:
            self._stale = self._stale + 1 if self._latest_ns - time_ns > self._longest_gap_ns else 0
            if self._stale >= _MOST_STALE:
                at_s = (self._latest_ns - self._origin_ns) / 1e9
                raise LinkError(
                    f"the simulator at {self._peer}: its time went back after {at_s:g} s; was it restarted?"
                )
            self._discard("repeated" if time_ns == self._latest_ns else "late", "its time was not a new one")
            return False
        elif time_ns - self._latest_ns > self._longest_gap_ns:
            from_s, to_s = (self._latest_ns - self._origin_ns) / 1e9, (time_ns - self._origin_ns) / 1e9
            raise LinkError(
                f"the simulator at {self._peer}: no frame covers {from_s:g} s to {to_s:g} s, "
                "which is long enough to hide a trip"
            )
        self._latest_ns, self._device, self._stale = time_ns, frame.device, 0
        self._frames += 1
        self._pace.note(time_ns - self._origin_ns, self._read_ns)
        return True

    def _discard(self, kind: str, because: str) -> None:
        self._discarded[kind] += 1
        self._last_discard = because
