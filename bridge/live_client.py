"""A controller's end of `hil-rig live --zmq`: it reads the island's points, and writes commands."""

import time
from collections.abc import Mapping, Sequence
from typing import Any, Self

import msgspec
import numpy as np
import zmq
from numpy.typing import NDArray

from bridge.blocks import MAX_VALUES, decode_block, encode_block
from bridge.errors import ProtocolError, RefusedError, ReplyTimeout, SetupError
from bridge.transport import WAIT_SLICE_MS

POINTS_CHANNEL, NAMES_CHANNEL, REFUSED_CHANNEL = 1, 2, 3
DEFAULT_PORT = 5021


class PointList(msgspec.Struct):
    """The names of the values in a reply, and of those in a request that commands."""

    points: list[str]
    commands: list[str]


def encode_points(time_s: float, values: NDArray[Any]) -> list[bytes]:
    """The frames of one message: as many blocks as the values need."""
    starts = range(0, max(len(values), 1), MAX_VALUES)
    return [encode_block(POINTS_CHANNEL, time_s, values[start : start + MAX_VALUES]) for start in starts]


def decode_values(frames: Sequence[bytes]) -> tuple[int, float, NDArray[np.float64]]:
    """The channel and time of a message's blocks, and their values joined."""
    blocks = [decode_block(frame) for frame in frames]
    if len({channel for channel, _, _ in blocks}) != 1:
        raise ProtocolError("a message must be one or more blocks of the same channel")
    return blocks[0][0], blocks[0][1], np.concatenate([values for _, _, values in blocks], dtype=np.float64)


class LiveClient:
    """Asks for the points' names at once, and waits up to `timeout_s` for any reply.

    The first `read` or `write` starts the island's clock. `time_s` is the island's time in the last reply.
    """

    def __init__(self, endpoint: str = f"tcp://127.0.0.1:{DEFAULT_PORT}", timeout_s: float = 10.0) -> None:
        self.endpoint, self.timeout_s, self.time_s = endpoint, timeout_s, 0.0
        self._socket: zmq.SyncSocket | None = None
        try:
            reply = self._ask([encode_block(NAMES_CHANNEL, 0.0, [])])
            listed = msgspec.json.decode(reply[-1], type=PointList)
        except (msgspec.DecodeError, ProtocolError) as error:
            self.close()
            raise ProtocolError(f"{endpoint} is not a live island: {error}") from None
        self.names = listed.points
        self._commands = {name: place for place, name in enumerate(listed.commands)}

    def read(self) -> dict[str, float]:
        """Every point's value at one instant, by its name."""
        return self._exchange(np.empty(0))

    def write(self, commands: Mapping[str, float]) -> dict[str, float]:
        """Give these commands together, and leave the others as they are. Returns what `read` does."""
        values = np.full(len(self._commands), np.nan)
        for name, value in commands.items():
            if name not in self._commands:
                raise SetupError(f'"{name}" is no point that can be written')
            if value is None or np.isnan(value):
                raise SetupError(f"{name}: it takes a number, not {value}")
            values[self._commands[name]] = value
        return self._exchange(values)

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _exchange(self, commands: NDArray[np.float64]) -> dict[str, float]:
        channel, time_s, values = decode_values(self._ask(encode_points(self.time_s, commands)))
        if channel != POINTS_CHANNEL or len(values) != len(self.names):
            raise ProtocolError(
                f"{self.endpoint} sent {len(values):,} values on channel {channel}, "
                f"not its {len(self.names):,} points: it may now serve another island"
            )
        self.time_s = time_s
        return dict(zip(self.names, values.tolist(), strict=True))

    def _ask(self, frames: list[bytes]) -> list[bytes]:
        socket, deadline_s = self._socket or self._connect(), time.monotonic() + self.timeout_s
        try:
            socket.send_multipart(frames)
            while not socket.poll(min(WAIT_SLICE_MS, max(round(1e3 * (deadline_s - time.monotonic())), 1))):
                if time.monotonic() >= deadline_s:
                    raise ReplyTimeout(
                        f"{self.endpoint} did not answer within {self.timeout_s:g} s: "
                        "the run has ended, or has not begun"
                    )
            reply = socket.recv_multipart()
        except BaseException:
            # With the socket goes a command that it still holds, which must not reach a later run.
            self.close()
            raise
        if decode_block(reply[0])[0] == REFUSED_CHANNEL:
            raise RefusedError(reply[-1].decode(errors="replace"))
        return reply

    def _connect(self) -> zmq.SyncSocket:
        context: zmq.SyncContext = zmq.Context.instance()
        self._socket = socket = context.socket(zmq.REQ)
        socket.linger = 0
        try:
            socket.connect(self.endpoint)
        except zmq.ZMQError as error:
            self.close()
            cause = zmq.strerror(error.errno or 0)
            raise SetupError(
                f'cannot connect to "{self.endpoint}": {cause} (write it as tcp://HOST:PORT)'
            ) from None
        return socket
