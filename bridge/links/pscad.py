"""PSCAD, through the vendor's `mhi.cosim` in a process of its own."""

import json
import secrets
import select
import socket
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bridge.blocks import MAX_VALUES
from bridge.children import end_child, start_child
from bridge.errors import SetupError
from bridge.links.address import LOOPBACK
from bridge.links.link import BATCH_S, WAIT_S, Band, Clock, LinkError, Samples
from bridge.links.pscad_cfg import Cfg
from bridge.links.pscad_worker import REFUSED, REPLY, REQUEST

_CLOCK_SLACK_NS = 10_000_000
_PROCESS_START_S = 60.0
_PROCESS_END_S = 5.0


class Dimensions(NamedTuple):
    """A channel, and how many values we receive and send on it."""

    channel: int
    receives: int
    sends: int


def check_dimensions(channels: Sequence[Dimensions]) -> None:
    """The library overruns its buffer where a message is too long."""
    for channel, *sizes in channels:
        if max(sizes) > MAX_VALUES:
            raise SetupError(
                f"channel {channel} has {max(sizes):,} values, and PSCAD's limit is {MAX_VALUES:,}; "
                "use several channels, or pack switch states into bits"
            )


class PscadLink:
    """Step n sends outputs that hold up to n x `step_ns`, and reads PSCAD's values for that time.

    A case that starts from a snapshot starts at a later n: that of `snapshot_ns`, or else of its first message.
    """

    def __init__(
        self,
        cfg: Cfg,
        channels: Sequence[Dimensions],
        clock: Clock,
        *,
        step_ns: int,
        timeout_s: float,
        start_timeout_s: float,
        snapshot_ns: int = 0,
    ) -> None:
        check_dimensions(channels)
        self._name = f"PSCAD at {cfg.address}:{cfg.port}"
        self._clock = clock
        self._clock_offset_ns: float | None = None
        self._step_ns = step_ns
        self._timeout_s = timeout_s
        self._start_timeout_s = start_timeout_s
        self._receives = sum(channel.receives for channel in channels)
        self._sends = sum(channel.sends for channel in channels)
        self._step = self._first_step = snapshot_ns // step_ns
        self._slack_ns = max(_CLOCK_SLACK_NS, 2 * step_ns)
        self._length_s = cfg.duration_s
        self._outputs = np.zeros(self._sends)
        self._worker: socket.socket | None = None
        self._supervisor = start_child("bridge.links.pscad_supervisor")
        try:
            self._start_worker(cfg, channels)
            self._reply(start_timeout_s)
        except BaseException:
            self.close(finished=False)
            raise

    def advance(self, outputs: NDArray[np.float64], until_ns: int, band: Band) -> Samples:
        self._outputs = outputs
        samples = self._take(until_ns, band) if self._step else self._begin()
        self._check_clock(samples)
        return samples

    def discarded(self) -> dict[str, int]:
        return {}

    def doubt(self) -> str:
        now_ns = self._step * self._step_ns
        judged = f"only its first {now_ns / 1e9:g} s had a controller and were judged"
        if self._length_s and now_ns + self._step_ns <= round(self._length_s * 1e9):
            return f"PSCAD's case runs for {self._length_s:g} s, and {judged}"
        # The .cfg may not say how long the run is, or count from a snapshot. Then only PSCAD can tell.
        if self._length_s and not self._first_step:
            return ""
        try:
            while (samples := self._take(now_ns + 2 * self._slack_ns, Band())).times_ns[
                -1
            ] <= now_ns + self._slack_ns:
                pass
            self._check_clock(samples)
        except LinkError:
            return ""
        start = "which starts from a snapshot" if self._first_step else "whose length the .cfg does not give"
        return f"PSCAD's case, {start}, goes on: {judged}; give its end as --duration-s"

    def close(self, finished: bool) -> None:
        try:
            if finished and self._worker:
                # The library waits for the end of PSCAD's run, which may lie far beyond ours.
                with suppress(LinkError):
                    self._request(bytes(REQUEST.size + 8 * self._sends))
                    self._reply(self._timeout_s)
        finally:
            # Killed at once, the supervisor would leave its worker behind.
            assert self._supervisor.stdin
            with suppress(OSError, subprocess.TimeoutExpired):
                self._supervisor.stdin.close()
                self._supervisor.wait(_PROCESS_END_S)
            end_child(self._supervisor)
            if self._worker:
                self._worker.close()
                self._worker = None

    def _take(self, until_ns: int, band: Band) -> Samples:
        first = self._step + 1
        last = max(first, -(-until_ns // self._step_ns))
        self._request(REQUEST.pack(first, last, *band) + self._outputs.tobytes())
        begun = self._step > self._first_step
        body = self._reply(BATCH_S + (self._timeout_s if begun else self._start_timeout_s))
        values = np.frombuffer(body).reshape(-1, self._receives)
        self._step += len(values)
        return Samples(np.arange(first, self._step + 1, dtype=np.int64) * self._step_ns, values)

    def _begin(self) -> Samples:
        """The first message after a snapshot answers for every time up to its own, so its clock stands still."""
        first = self._take(0, Band())
        reading = first.values.item(0, self._clock.position)
        if not self._slack_ns + self._step_ns < reading * self._clock.unit_ns < 2**62:
            return first
        second = self._take(0, Band())
        if second.values.item(0, self._clock.position) != reading:
            return second
        self._step = round(reading * self._clock.unit_ns) // self._step_ns
        self._first_step = self._step - 1
        return Samples(np.array([self._step * self._step_ns]), first.values)

    def _check_clock(self, samples: Samples) -> None:
        """The library shows no time stamps, and repeats a finished peer's last values for any time asked."""
        clock_ns = samples.values[:, self._clock.position] * self._clock.unit_ns
        offsets_ns = clock_ns - samples.times_ns
        if self._clock_offset_ns is None:
            self._clock_offset_ns = float(offsets_ns[0])
        agrees = abs(offsets_ns - self._clock_offset_ns) <= self._slack_ns
        if not agrees.all():
            at = agrees.argmin()
            raise LinkError(
                f"{self._name}: its time signal reads {clock_ns[at] / 1e9:g} s at "
                f"{samples.times_ns[at] / 1e9:g} s; its run has ended, it sends less often than step_s, "
                "or the signal map is wrong"
                + ("; it seems to start from a snapshot" if self._clock_offset_ns > self._slack_ns else "")
            )

    def _start_worker(self, cfg: Cfg, channels: Sequence[Dimensions]) -> None:
        """The worker calls back on loopback, since Windows cannot wait on a pipe with a timeout."""
        token = secrets.token_hex()
        with socket.create_server((LOOPBACK, 0)) as listener:
            order = {
                "parent": listener.getsockname(),
                "token": token,
                "cfg": cfg.text(),
                "library": str(cfg.library),
                "channels": channels,
                "step_ns": self._step_ns,
                "batch_s": BATCH_S,
            }
            assert self._supervisor.stdin
            self._supervisor.stdin.write(json.dumps(order).encode() + b"\n")
            self._supervisor.stdin.flush()
            deadline_s = time.monotonic() + _PROCESS_START_S
            while not select.select([listener], [], [], WAIT_S)[0]:
                if self._supervisor.poll() is not None or time.monotonic() > deadline_s:
                    raise LinkError("the process for mhi.cosim did not start")
            self._worker = listener.accept()[0]
        self._worker.settimeout(WAIT_S)
        self._worker.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._read(len(token), _PROCESS_START_S) != token.encode():
            raise LinkError("another program answered in place of the process for mhi.cosim")

    def _request(self, request: bytes) -> None:
        assert self._worker
        unsent, deadline_s = memoryview(request), time.monotonic() + self._timeout_s
        while unsent:
            try:
                unsent = unsent[self._worker.send(unsent) :]
            except OSError as error:
                if not isinstance(error, TimeoutError) or time.monotonic() > deadline_s:
                    raise self._crashed() from None

    def _reply(self, timeout_s: float) -> bytearray:
        kind, size = REPLY.unpack(self._read(REPLY.size, timeout_s))
        body = self._read(size, timeout_s)
        if kind == REFUSED:
            raise SetupError(body.decode())
        return body

    def _read(self, size: int, timeout_s: float) -> bytearray:
        assert self._worker
        data, deadline_s = bytearray(), time.monotonic() + timeout_s
        while len(data) < size:
            try:
                part = self._worker.recv(size - len(data))
            except TimeoutError:
                if time.monotonic() > deadline_s:
                    raise self._silent() from None
                continue
            except OSError:
                part = b""
            if not part:
                raise self._crashed()
            data += part
        return data

    def _silent(self) -> LinkError:
        if self._step == self._first_step:
            return LinkError(
                f"{self._name} sent nothing within {self._start_timeout_s:g} s; check that the case is "
                "running and that the signal map has every channel of this client; for a start from a "
                "snapshot, give its time as snapshot_s"
            )
        return LinkError(
            f"{self._name} stopped answering after {self._step * self._step_ns / 1e9:g} s of simulated time "
            f"(waited {self._timeout_s:g} s)"
        )

    def _crashed(self) -> LinkError:
        return LinkError(
            f"{self._name}: the process for mhi.cosim ended after {self._step * self._step_ns / 1e9:g} s "
            "of simulated time"
        )
