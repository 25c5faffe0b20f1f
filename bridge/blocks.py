"""PSCAD's co-simulation data message, which is our numeric block: channel, time, big-endian doubles."""

import struct
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bridge.errors import ProtocolError, SetupError

HEADER = struct.Struct(">Id")
DOUBLE = np.dtype(">f8")
# PSCAD's transport gives a message's size in 16 bits.
MAX_VALUES = 8190
_WORD = np.dtype("<u4")


def encode_block(channel: int, time_s: float, values: ArrayLike) -> bytes:
    doubles = np.asarray(values, dtype=DOUBLE)
    if channel < 1 or doubles.size > MAX_VALUES:
        raise SetupError(
            f"a block has a channel over 0 and at most {MAX_VALUES:,} values, "
            f"not channel {channel} and {doubles.size:,}"
        )
    return HEADER.pack(channel, time_s) + doubles.tobytes()


def decode_block(data: bytes, start: int = 0, size: int | None = None) -> tuple[int, float, NDArray[Any]]:
    """The channel, time and values of the block at `start`. The values are a view of `data`."""
    size = len(data) - start if size is None else size
    count, rest = divmod(size - HEADER.size, 8)
    if rest or not 0 <= count <= MAX_VALUES:
        raise ProtocolError(f"a block of {size:,} bytes is not 12 bytes and up to {MAX_VALUES:,} doubles")
    channel, time_s = HEADER.unpack_from(data, start)
    return channel, time_s, np.frombuffer(data, DOUBLE, count, start + HEADER.size)


def pack_switches(on: NDArray[np.bool_]) -> NDArray[Any]:
    """32 to a double, the first in the lowest bit."""
    data = np.packbits(on, None, "little").tobytes()
    return np.frombuffer(data + bytes(-len(data) % 4), _WORD).astype(DOUBLE)


def unpack_switches(values: NDArray[Any], count: int) -> NDArray[np.bool_] | None:
    """None unless `values` are just what `pack_switches` gives for so many."""
    data = values.tobytes()
    # The first bytes of all that is from 0 to 2**33. Casting anything else would set off a warning.
    if data[::8].translate(None, b"\x00\x3f\x40\x41"):
        return None
    words = values.astype(np.int64).astype(_WORD)
    if (
        len(words) != (count + 31) // 32
        or (count % 32 and words.item(-1) >> count % 32)
        or words.astype(DOUBLE).tobytes() != data
    ):
        return None
    return np.unpackbits(words.view(np.uint8), None, count, "little").view(np.bool_)
