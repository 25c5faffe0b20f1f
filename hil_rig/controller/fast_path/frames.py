"""The usual frames as arrays of 64-bit words, which is what their fields and blocks' heads come to."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bridge import codec
from bridge.messages import VERSION
from hil_rig.arrays import Flags, Floats, compiled

Words = NDArray[np.uint64]

# Both begin alike: the envelope, and then the head, time and two values of a block.
START, SEQUENCE, BIDS_ID, FIRST_STAMP, SECOND_STAMP, HEAD, TIME, FIRST, SECOND = range(9)
# An Event goes on with the value that asks for packing, and then with its bids.
ASKS, EVENT_WORDS = 9, 10
# A Curtailment goes on with the block of switches.
PACKED_HEAD, PACKED_TIME, COUNT, SWITCHES = range(9, 13)

_EVENT, _CURTAILMENT = (
    int.from_bytes(codec.MAGIC, "big") << 32 | VERSION << 16 | kind
    for kind in (codec.EVENT, codec.CURTAILMENT)
)
_CAPACITY, _P_KW, _RESULT, _PACKED = codec.CAPACITY, codec.P_KW, codec.RESULT, codec.PACKED


@compiled
def decision_words(count: int) -> int:
    return SWITCHES + (count + 31) // 32


@compiled
def _swapped(word: np.uint64) -> np.uint64:
    """To or from the wire's byte order. The compiler makes one instruction of this."""
    pairs, quads = np.uint64(0x00FF_00FF_00FF_00FF), np.uint64(0x0000_FFFF_0000_FFFF)
    word = (word & pairs) << np.uint64(8) | (word >> np.uint64(8)) & pairs
    word = (word & quads) << np.uint64(16) | (word >> np.uint64(16)) & quads
    return word << np.uint64(32) | word >> np.uint64(32)


@compiled
def _whole(number: int) -> np.uint64:
    return _swapped(np.uint64(number))


@compiled
def _double(value: float) -> np.uint64:
    return _swapped(np.float64(value).view(np.uint64))


@compiled
def value_of(word: np.uint64) -> float:
    return np.uint64(_swapped(word)).view(np.float64)


@compiled
def _head(channel: int, values: int) -> np.uint64:
    return _whole((12 + 8 * values) << 32 | channel)


@compiled
def column_in(event: Words, column: int, count: int) -> Words:
    """The values of `p_kw`, `q_kvar` or `utility`."""
    start = EVENT_WORDS + column * (2 + count) + 2
    return event[start : start + count]


@compiled
def write_bids(blocks: Words, p_kw: Floats, q_kvar: Floats, utility: Floats) -> bool:
    """Into the rows of `blocks`, behind each one's head and time. False, with nothing written, unless they fit."""
    if not len(p_kw) == len(q_kvar) == len(utility) == blocks.shape[1] - 2:
        return False
    for column, values in enumerate((p_kw, q_kvar, utility)):
        words = blocks[column, 2:]
        for row in range(len(values)):
            words[row] = _double(values[row])
    return True


@compiled
def is_event(event: Words, count: int) -> bool:
    """Whether it asks for a packed decision, and has so many plain bids or nothing more."""
    if len(event) == EVENT_WORDS + 3 * (2 + count):
        for column in range(3):
            if event[EVENT_WORDS + column * (2 + count)] != _head(_P_KW + column, count):
                return False
    elif len(event) != EVENT_WORDS:
        return False
    return bool(
        event[START] == _whole(_EVENT) and event[HEAD] == _head(_CAPACITY, 3) and event[ASKS] == _double(1.0)
    )


@compiled
def write_decision(reply: Words, event: Words, utility: float, served: Flags) -> None:
    """A heuristic's, all but its stamps."""
    count = len(served)
    reply[START], reply[SEQUENCE], reply[BIDS_ID] = _whole(_CURTAILMENT), event[SEQUENCE], 0
    reply[HEAD], reply[FIRST], reply[SECOND] = _head(_RESULT, 2), _double(utility), 0
    reply[TIME] = reply[PACKED_TIME] = event[TIME]
    reply[PACKED_HEAD], reply[COUNT] = _head(_PACKED, len(reply) - COUNT), _double(count)
    for at in range(len(reply) - SWITCHES):
        switches, bits = served[32 * at : 32 * at + 32], 0
        for bit in range(len(switches)):
            bits |= int(switches[bit]) << bit
        reply[SWITCHES + at] = _double(bits)


@compiled
def read_decision(frame: bytes, served: Flags) -> tuple[bool, Any, Any, Any, float, float]:
    """Whether it is a heuristic's packed decision, which fills `served`; and its number, stamps, time and utility."""
    count, other = len(served), (False, np.uint64(0), 0, 0, 0.0, 0.0)
    if len(frame) != 8 * decision_words(count):
        return other
    reply = np.frombuffer(frame, np.uint64)
    if not (
        reply[START] == _whole(_CURTAILMENT)
        and reply[HEAD] == _head(_RESULT, 2)
        and reply[SECOND] == 0
        and reply[PACKED_HEAD] == _head(_PACKED, len(reply) - COUNT)
        and reply[COUNT] == _double(count)
    ):
        return other
    for at in range(len(reply) - SWITCHES):
        switches, value = served[32 * at : 32 * at + 32], value_of(reply[SWITCHES + at])
        bits = int(value if 0 <= value < 1 << len(switches) else 0.0)
        if reply[SWITCHES + at] != _double(bits):
            return other
        for bit in range(len(switches)):
            switches[bit] = bits >> bit & 1
    received_ns, ready_ns = np.int64(_swapped(reply[FIRST_STAMP])), np.int64(_swapped(reply[SECOND_STAMP]))
    return (
        True,
        _swapped(reply[SEQUENCE]),
        received_ns,
        ready_ns,
        value_of(reply[TIME]),
        value_of(reply[FIRST]),
    )
