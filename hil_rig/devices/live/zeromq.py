"""The island's points over ZeroMQ, as PSCAD's blocks. `bridge.LiveClient` is the other end."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from time import perf_counter_ns
from typing import Any

import msgspec
import numpy as np
import zmq

from bridge.blocks import encode_block
from bridge.errors import ProtocolError
from bridge.links.address import LOOPBACK, parse_address
from bridge.live_client import (
    DEFAULT_PORT,
    NAMES_CHANNEL,
    POINTS_CHANNEL,
    REFUSED_CHANNEL,
    PointList,
    decode_values,
    encode_points,
)
from hil_rig.devices.live import is_binary, is_writable
from hil_rig.devices.live.port import TICK_S, ServerPort
from hil_rig.errors import InputError, RunError

LIST_FILE = "zmq.csv"
# ZeroMQ drops the connection of a peer that sends a larger frame, and replies that a peer leaves unread.
_MOST_FRAME_BYTES, _MOST_QUEUED = 1 << 20, 100


def configure(address: str, names: Sequence[str], options: Mapping[str, str | None]) -> dict[str, Any]:
    try:
        host, port = parse_address(address.removeprefix("tcp://").replace("*:", "0.0.0.0:"), DEFAULT_PORT)
    except ValueError:
        raise InputError(f'--zmq: "{address}" is not tcp://HOST:PORT, or a PORT on loopback') from None
    return {"host": LOOPBACK if host == "localhost" else host, "port": port}


def exposed(settings: Mapping[str, Any]) -> bool:
    return not settings["host"].startswith("127.")


def describe(settings: Mapping[str, Any], names: Sequence[str], folder: Path | None) -> list[dict[str, Any]]:
    commands = {name: place for place, name in enumerate(filter(is_writable, names))}
    rows = [{"name": name, "reply": place, "request": commands.get(name)} for place, name in enumerate(names)]
    if folder:
        with (folder / LIST_FILE).open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)
    return rows


def serve(port: ServerPort, settings: Mapping[str, Any]) -> None:
    endpoint, responder = f"tcp://{settings['host']}:{settings['port']}", _Responder(port)
    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.linger, socket.maxmsgsize, socket.hwm = 0, _MOST_FRAME_BYTES, _MOST_QUEUED
        try:
            socket.bind(endpoint)
        except zmq.ZMQError as error:
            cause = zmq.strerror(error.errno or 0)
            raise RunError(f"cannot listen on {endpoint}: {cause}; choose another --zmq") from None
        port.ready(socket.getsockopt_string(zmq.LAST_ENDPOINT))
        while True:
            port.tick()
            if socket.poll(round(TICK_S * 800)):
                frames = socket.recv_multipart()
                # A REQ socket ends its envelope with an empty frame. A DEALER need not.
                body = frames.index(b"") + 1 if b"" in frames[:-1] else 1
                socket.send_multipart(frames[:body] + responder.answer(frames[body:]))


class _Responder:
    """Gives every request a reply. One that is wrong changes nothing."""

    def __init__(self, port: ServerPort) -> None:
        self._port, self._refusals, self._commanded = port, 0, False
        self._writable = [place for place, name in enumerate(port.names) if is_writable(name)]
        self._binary = np.array([is_binary(port.names[place]) for place in self._writable], dtype=bool)
        self._list = msgspec.json.encode(PointList(port.names, list(filter(is_writable, port.names))))

    def answer(self, frames: list[bytes]) -> list[bytes]:
        stamp_ns, port = perf_counter_ns(), self._port
        try:
            channel, _, commands = decode_values(frames)
            if channel == NAMES_CHANNEL:
                return [encode_block(NAMES_CHANNEL, 0.0, []), self._list]
            if channel != POINTS_CHANNEL:
                raise ProtocolError(f"there is no channel {channel}: the points are on {POINTS_CHANNEL}")
            changes = self._changes(commands) if len(commands) else []
        except ProtocolError as error:
            self._refusals += 1
            port.refuse(str(error))
            return [encode_block(REFUSED_CHANNEL, 0.0, [self._refusals]), str(error).encode()]
        # Commands that follow a read belong to that read's scan.
        port.heard(polled=self._commanded or not len(commands))
        self._commanded = len(commands) > 0
        if changes:
            port.write(changes, stamp_ns)
        values = port.values()
        port.sent()
        return encode_points(port.snapshot.time_ns / 1e9, values)

    def _changes(self, commands: Any) -> list[tuple[int, float]]:
        if len(commands) != len(self._writable):
            raise ProtocolError(
                f"a request has no values, or one for each of the {len(self._writable):,} commands "
                f"and set points, not {len(commands):,}"
            )
        given = ~np.isnan(commands)
        wrong = given & np.where(self._binary, (commands != 0) & (commands != 1), np.isinf(commands))
        if wrong.any():
            at = int(wrong.argmax())
            wanted = "1 to close or 0 to open" if self._binary[at] else "a number of kW"
            raise ProtocolError(
                f"{self._port.names[self._writable[at]]}: it takes {wanted}, not {commands[at]:g}"
            )
        changed = np.flatnonzero(given & (commands != self._port.values()[self._writable]))
        return [(self._writable[at], float(commands[at])) for at in changed]
