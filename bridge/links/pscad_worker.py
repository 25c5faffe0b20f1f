"""The process that calls the vendor's library. Run as a script, it needs nothing else of ours."""

import ctypes
import json
import os
import socket
import struct
import sys
from array import array
from itertools import accumulate, pairwise
from pathlib import Path
from time import perf_counter
from typing import Any

# First and last step, the watched position and its band; then the outputs. A first step of 0 means finish.
REQUEST = struct.Struct("=qqqdd")
# A kind and the length of what follows: rows of doubles, or the text of a refusal.
REPLY = struct.Struct("=BQ")
DONE, REFUSED = 0, 1

# The library compares times exactly, and a peer that sums its steps is a rounding error from our times. Each
# end would then wait for the other's next message, so we stamp a hair late and ask a hair early.
_LATE, _EARLY = 1 + 1e-9, 1 - 1e-9


def load(library: str) -> str:
    """Why PSCAD's transport cannot be loaded, if so. The vendor's code would only offer no channel."""
    try:
        ctypes.CDLL(library, winmode=0)
    except OSError as error:
        return (
            f'PSCAD\'s library "{library}" cannot be loaded ({error}); it must be built for this Python, '
            f"which has {8 * struct.calcsize('P')} bits"
        )
    return ""


def open_channels(cosim: Any, order: dict[str, Any]) -> list[Any]:
    """Raises LookupError where PSCAD's components differ from the signal map."""
    library, cfg = order["library"], order["cfg"]
    unloadable = load(library)
    if sys.platform == "win32" and not library.isascii():
        # The vendor reads it in the system's code page. Windows finds a loaded library by its file name alone.
        cfg = cfg.replace(library, Path(library).name)
    # The library takes a path in UTF-8 and opens it in the system's encoding: only ASCII is safe.
    Path("client.cfg").write_text(cfg, encoding="locale", errors="replace")
    cosim.initialize_cfg("client.cfg")
    channels = []
    for number, receives, sends in order["channels"]:
        try:
            channel = cosim.Channel(number)
        except cosim.Error:
            raise LookupError(
                unloadable
                or f"PSCAD offers no channel {number}: check the component's Client ID and Channel ID, that the "
                "case is running, and that the .cfg is this run's"
            ) from None
        if (channel.recv_size, channel.send_size) != (receives, sends):
            raise LookupError(
                f"channel {number}: PSCAD sends {channel.recv_size} values and receives {channel.send_size}, "
                f"but the signal map has {receives} from it and {sends} to it"
            )
        channels.append(channel)
    return channels


def serve(parent: socket.socket, channels: list[Any], step_ns: int, batch_s: float) -> bool:
    """Step as asked. Returns whether the parent said that the run is finished."""
    edges = list(accumulate((channel.send_size for channel in channels), initial=0))
    readers = [channel.get_values for channel in channels if channel.recv_size]
    requests, size = parent.makefile("rb"), REQUEST.size + 8 * edges[-1]
    while len(request := requests.read(size)) == size:
        first, last, watched, low, high = REQUEST.unpack_from(request)
        if not first:
            return True
        outputs = array("d", request[REQUEST.size :])
        writers = [
            (channel.set_values, channel.send, tuple(outputs[start:stop]))
            for channel, (start, stop) in zip(channels, pairwise(edges), strict=True)
            if channel.send_size
        ]
        rows = array("d")
        stop_s = perf_counter() + batch_s
        for step in range(first, last + 1):
            time_s = step * step_ns / 1e9
            for set_values, send, values in writers:
                set_values(*values)  # Each send zeroes them.
                send(time_s * _LATE)
            row: tuple[float, ...] = ()
            for get_values in readers:
                row += get_values(time_s * _EARLY)
            rows.extend(row)
            if not low <= row[watched] <= high or perf_counter() > stop_s:
                break
        reply(parent, DONE, rows.tobytes())
    return False


def reply(parent: socket.socket, kind: int, body: bytes = b"") -> None:
    parent.sendall(REPLY.pack(kind, len(body)) + body)


def main() -> None:
    order = json.loads(sys.stdin.buffer.readline())
    parent = socket.create_connection(tuple(order["parent"]))
    parent.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    parent.sendall(order["token"].encode())
    try:
        import mhi.cosim as cosim

        channels = open_channels(cosim, order)
    except (ImportError, LookupError) as error:
        reply(parent, REFUSED, str(error).encode())
        return
    reply(parent, DONE)
    # The vendor's `with` block finalizes after an error too, which tells PSCAD that all went well.
    if serve(parent, channels, order["step_ns"], order["batch_s"]):
        cosim.finalize()
        reply(parent, DONE)


if __name__ == "__main__":
    try:
        main()
    except ConnectionError:  # The parent is gone, and nobody is left to tell.
        os._exit(1)
