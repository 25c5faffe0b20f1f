"""The binary form of the messages: an envelope, then length-prefixed blocks. No I/O."""

import struct
from typing import Any

import numpy as np
from msgspec.structs import astuple

from bridge.blocks import (
    DOUBLE,
    HEADER,
    MAX_VALUES,
    decode_block,
    encode_block,
    pack_switches,
    unpack_switches,
)
from bridge.errors import ProtocolError, VersionError
from bridge.messages import (
    MAX_TABLES,
    STATUSES,
    VERSION,
    Arm,
    BidSet,
    BidsRequest,
    Capacity,
    Column,
    Curtailment,
    EventRequest,
    Hello,
    Message,
    Parts,
    Ready,
    Refusal,
    Tables,
)

MAGIC = b"HRIG"
HELLO, BIDS, EVENT, READY, CURTAILMENT, REFUSAL, ARM, TABLES = range(1, 9)
# Channels of requests, and of replies. PSCAD's channels start at 1, which leaves 0 for text.
TEXT, CAPACITY, P_KW, Q_KVAR, UTILITY, CRITICAL, POINT, PRESENT, LIMITS, PRIORITY, IDS, PARENT, PARTS = range(
    13
)
TRAITS, RESULT, SERVED, REASON, STAYS, PACKED = range(16, 22)
MAX_BLOCKS = 8192
_FIRST_TRAIT = Ready.__struct_fields__.index("network_aware")
_TRAIT_COUNT = len(Ready.__struct_fields__) - _FIRST_TRAIT

# Magic, version, kind, sequence, bids id, and two stamps.
_ENVELOPE = struct.Struct(">4sHHQQqq")
_PREFIX = struct.Struct(">II")
_BLOCK_HEAD = struct.Struct(">IId")
# The two messages on the clock begin alike: the envelope, then a block of two values.
_OPENING = struct.Struct(">4sHHQQqq" + "IIddd")
_PAIR_BYTES = HEADER.size + 16
# An event that asks for a packed reply has a third value there.
_ASKING_BYTES, _ASKS = _PAIR_BYTES + 8, struct.pack(">d", 1.0)
# A packed column is the number of bids, and then their words.
_PACKED_HEAD = struct.Struct(">IIdd")


def encode(message: Message) -> bytes:
    if isinstance(message, EventRequest):
        opening = _OPENING.pack(
            MAGIC, VERSION, EVENT, message.sequence, message.bids_id, message.sent_ns, 0,
            _ASKING_BYTES if message.packed else _PAIR_BYTES,
            CAPACITY, message.time_s, message.capacity_kva, message.reserve_kva,
        )  # fmt: skip
        if message.packed:
            opening += _ASKS
        if message.bids is None and message.present is None and message.limits is None:
            return opening
        parts: list[Any] = [opening]
        if message.limits is not None:
            _add_values(parts, LIMITS, message.time_s, *astuple(message.limits))
        if message.present is not None:
            _add_column(parts, PRESENT, message.time_s, message.present)
        if message.bids is not None:
            _add_bids(parts, message.time_s, message.bids)
    elif isinstance(message, Curtailment):
        parts = [
            _OPENING.pack(
                MAGIC, VERSION, CURTAILMENT, message.sequence, 0, message.received_ns, message.ready_ns,
                _PAIR_BYTES, RESULT, message.time_s, message.utility, STATUSES.index(message.status),
            )
        ]  # fmt: skip
        if message.gap is not None:
            _add_values(parts, RESULT, message.time_s, message.gap)
        if message.packed:
            _add_packed(parts, message.time_s, message.served)
        else:
            _add_column(parts, SERVED, message.time_s, message.served)
        if message.note:
            _add_text(parts, message.note)
    elif isinstance(message, Arm):
        parts = [_ENVELOPE.pack(MAGIC, VERSION, ARM, message.sequence, message.bids_id, message.sent_ns, 0)]
        _add_column(parts, LIMITS, message.time_s, np.ravel([astuple(case) for case in message.cases]))
        _add_column(parts, PRESENT, message.time_s, message.present)
        if message.bids is not None:
            _add_bids(parts, message.time_s, message.bids)
    elif isinstance(message, Tables):
        parts = [
            _ENVELOPE.pack(MAGIC, VERSION, TABLES, message.sequence, 0, message.received_ns, message.ready_ns)
        ]
        _add_column(parts, STAYS, 0.0, message.stays)
    elif isinstance(message, Hello):
        parts = [_ENVELOPE.pack(MAGIC, VERSION, HELLO, message.sequence, 0, message.sent_ns, 0)]
    elif isinstance(message, BidsRequest):
        parts = [_ENVELOPE.pack(MAGIC, VERSION, BIDS, message.sequence, message.bids_id, message.sent_ns, 0)]
        _add_bids(parts, 0.0, message.bids)
    else:
        kind = READY if isinstance(message, Ready) else REFUSAL
        parts = [
            _ENVELOPE.pack(MAGIC, VERSION, kind, message.sequence, 0, message.received_ns, message.ready_ns)
        ]
        if isinstance(message, Ready):
            _add_values(parts, TRAITS, 0.0, *astuple(message)[_FIRST_TRAIT:])
            _add_text(parts, message.name)
        else:
            _add_values(parts, REASON, 0.0, message.reason)
            _add_text(parts, message.message)
    return b"".join(parts)


def _add_bids(parts: list[Any], time_s: float, bids: BidSet) -> None:
    _add_column(parts, P_KW, time_s, bids.p_kw)
    _add_column(parts, Q_KVAR, time_s, bids.q_kvar)
    _add_column(parts, UTILITY, time_s, bids.utility)
    if bids.critical is not None:
        _add_column(parts, CRITICAL, time_s, bids.critical)
    if bids.point is not None:
        _add_column(parts, POINT, time_s, bids.point)
        _add_text(parts, "\n".join(bids.points))
    if bids.priority is not None:
        _add_column(parts, PRIORITY, time_s, bids.priority)
    if bids.parent is not None:
        _add_column(parts, PARENT, time_s, bids.parent)
    if bids.parts is not None:
        _add_column(parts, PARTS, time_s, np.column_stack(astuple(bids.parts)).ravel())
    if len(bids.ids):
        text = "".join([name.replace("\0", "") + "\0" for name in bids.ids])
        _add_column(parts, IDS, time_s, np.frombuffer(text.encode(errors="replace"), np.uint8))


def _add_column(parts: list[Any], channel: int, time_s: float, column: Column) -> None:
    doubles = np.ascontiguousarray(column, DOUBLE)
    count = len(doubles)
    if count <= MAX_VALUES:
        parts += (_BLOCK_HEAD.pack(HEADER.size + 8 * count, channel, time_s), doubles)
    else:
        for start in range(0, count, MAX_VALUES):
            _add_column(parts, channel, time_s, doubles[start : start + MAX_VALUES])


def _add_packed(parts: list[Any], time_s: float, served: Column) -> None:
    words = pack_switches(served)
    first = words if len(words) < MAX_VALUES else words[: MAX_VALUES - 1]
    parts += (_PACKED_HEAD.pack(HEADER.size + 8 + 8 * len(first), PACKED, time_s, len(served)), first)
    if first is not words:
        _add_column(parts, PACKED, time_s, words[MAX_VALUES - 1 :])


def _add_values(parts: list[Any], channel: int, time_s: float, *values: float) -> None:
    block = encode_block(channel, time_s, values)
    parts += (len(block).to_bytes(4, "big"), block)


def _add_text(parts: list[Any], text: str) -> None:
    data = text.encode(errors="replace")
    parts += (_PREFIX.pack(4 + len(data), TEXT), data)


def sequence_of(frame: bytes) -> int:
    """The sequence number of a frame that may not decode, or 0 if it shows none."""
    return int.from_bytes(frame[8:16], "big") if len(frame) >= 16 and frame.startswith(MAGIC) else 0


def decode(frame: bytes) -> Message:
    """Raises ProtocolError, and nothing else, for any bytes that are no message. Columns may be views."""
    return _decode_usual(frame) or _decode_any(frame)


def _decode_usual(frame: bytes) -> EventRequest | Curtailment | None:
    """An event or a decision with one block a column, as `encode` lays them out. It needs no walk."""
    rest = len(frame) - _OPENING.size
    if rest < 0:
        return None
    magic, version, kind, sequence, bids_id, first_ns, second_ns, size, channel, time_s, first, second = (
        _OPENING.unpack_from(frame)
    )
    if magic != MAGIC or version != VERSION:
        return None
    if kind == EVENT and channel == CAPACITY:
        packed = size == _ASKING_BYTES and frame.startswith(_ASKS, _OPENING.size)
        if packed or size == _PAIR_BYTES:
            rest -= size - _PAIR_BYTES
            bids = _usual_bids(frame, rest) if rest else None
            if bids or not rest:
                return EventRequest(
                    sequence, first_ns, bids_id, time_s, first, second, bids, None, None, packed
                )
    elif (
        kind == CURTAILMENT and (size, channel, second) == (_PAIR_BYTES, RESULT, 0.0) and rest >= _PREFIX.size
    ):
        size, channel = _PREFIX.unpack_from(frame, _OPENING.size)
        if size == rest - 4 and ((packed := channel == PACKED) or channel == SERVED):
            values = decode_block(frame, _OPENING.size + 4, size)[2]
            served = _unpacked(values) if packed else values
            return Curtailment(
                sequence, first_ns, second_ns, time_s, served, first, STATUSES[0], None, "", packed
            )
    return None


def _unpacked(values: Column) -> Column:
    count = values.item(0) if len(values) else -1.0
    served = unpack_switches(values[1:], int(count)) if count.is_integer() and count >= 0 else None
    if served is None:
        raise ProtocolError(
            f"channel {PACKED} (packed) is not a number of bids, and then a bit for each in whole numbers of 32 bits"
        )
    return served


def _usual_bids(frame: bytes, size: int) -> BidSet | None:
    count, odd = divmod(size - 3 * _BLOCK_HEAD.size, 3 * 8)
    if odd or not 0 <= count <= MAX_VALUES:
        return None
    step, start, length = size // 3, len(frame) - size, size // 3 - 4
    prefixes = struct.unpack_from(f">II{length - 4}xII{length - 4}xII", frame, start)
    if prefixes != (length, P_KW, length, Q_KVAR, length, UTILITY):
        return None
    columns = np.ndarray((3, count), DOUBLE, frame, start + _BLOCK_HEAD.size, (step, 8))
    return BidSet(columns[0], columns[1], columns[2])


def _decode_any(frame: bytes) -> Message:
    if not frame.startswith(MAGIC):
        raise ProtocolError(f"the message starts with {frame[:4]!r}, not {MAGIC!r} or a JSON object")
    if len(frame) >= 6 and (version := int.from_bytes(frame[4:6], "big")) != VERSION:
        raise VersionError(
            f"the message is of protocol version {version}, and this end speaks version {VERSION}"
        )
    if len(frame) < _ENVELOPE.size:
        raise ProtocolError(f"the message has {len(frame)} bytes, fewer than the envelope's {_ENVELOPE.size}")
    _, _, kind, sequence, bids_id, first_ns, second_ns = _ENVELOPE.unpack_from(frame)
    columns, time_s, text = _read_blocks(frame)
    if kind == EVENT:
        capacity_kva, *more = _values(columns, CAPACITY, "capacity", 1)
        bids = _fresh_bids(columns, text)
        reserve_kva = more[0] if more else 0.0
        limits = Capacity(*_values(columns, LIMITS, "limits", 4)[:4]) if LIMITS in columns else None
        return EventRequest(
            sequence, first_ns, bids_id, time_s, capacity_kva, reserve_kva, bids, columns.get(PRESENT), limits,
            more[1:2] == [1.0],
        )  # fmt: skip
    if kind == CURTAILMENT:
        utility, status, *more = _values(columns, RESULT, "result", 2)
        if status not in range(len(STATUSES)):
            raise ProtocolError(f"the status is {status:g}, not 0 to {len(STATUSES) - 1}")
        packed, gap = PACKED in columns and SERVED not in columns, more[0] if more else None
        served = _unpacked(columns[PACKED]) if packed else _column(columns, SERVED, "served")
        return Curtailment(
            sequence, first_ns, second_ns, time_s, served, utility, STATUSES[int(status)], gap, text, packed
        )
    if kind == ARM:
        values = _column(columns, LIMITS, "limits")
        if len(values) % 4:
            raise ProtocolError(
                f"channel {LIMITS} (limits) has {len(values):,} values, not four for each case"
            )
        cases = tuple(Capacity(*case) for case in values[: 4 * (MAX_TABLES + 1)].reshape(-1, 4).tolist())
        present = _column(columns, PRESENT, "present")
        return Arm(sequence, first_ns, bids_id, time_s, cases, present, _fresh_bids(columns, text))
    if kind == TABLES:
        return Tables(sequence, first_ns, second_ns, _column(columns, STAYS, "stays"))
    if kind == HELLO:
        return Hello(sequence, first_ns)
    if kind == BIDS:
        return BidsRequest(sequence, first_ns, bids_id, _bid_set(columns, text))
    if kind == READY:
        traits = _values(columns, TRAITS, "traits", 2) if TRAITS in columns else [0.0, 0.0]
        return Ready(sequence, first_ns, second_ns, text, *[trait == 1.0 for trait in traits[:_TRAIT_COUNT]])
    if kind == REFUSAL:
        reason = _values(columns, REASON, "reason", 1)[0]
        if not reason.is_integer():
            raise ProtocolError(f"the reason is {reason:g}, not a whole number")
        return Refusal(sequence, first_ns, second_ns, int(reason), text)
    raise ProtocolError(f"the message is of kind {kind}, not 1 to {TABLES}")


def _read_blocks(frame: bytes) -> tuple[dict[int, Column], float, str]:
    """Each channel's values, the time of the capacity or result block, and the text."""
    columns: dict[int, Column] = {}
    split: dict[int, list[Column]] = {}
    time_s, text = 0.0, ""
    at, end, blocks = _ENVELOPE.size, len(frame), 0
    while at < end:
        blocks += 1
        if blocks > MAX_BLOCKS:
            raise ProtocolError(f"the message has over {MAX_BLOCKS:,} blocks")
        size, channel = _PREFIX.unpack_from(frame, at) if end - at >= _PREFIX.size else (0, 0)
        if size < 4 or at + 4 + size > end:
            raise ProtocolError(f"the block at byte {at:,} is cut short or has a wrong length")
        if channel == TEXT:
            text = frame[at + 8 : at + 4 + size].decode(errors="replace")
        else:
            _, stamp_s, values = decode_block(frame, at + 4, size)
            if channel in columns:
                split.setdefault(channel, [columns[channel]]).append(values)
            else:
                columns[channel] = values
                if channel in (CAPACITY, RESULT) or (channel == LIMITS and CAPACITY not in columns):
                    time_s = stamp_s
        at += 4 + size
    for channel, pieces in split.items():
        columns[channel] = np.concatenate(pieces, dtype=DOUBLE)
        columns[channel].flags.writeable = False  # Like the views, so that a reader meets one array type.
    return columns, time_s, text


def _column(columns: dict[int, Column], channel: int, name: str) -> Column:
    if channel not in columns:
        raise ProtocolError(f"the message lacks channel {channel} ({name})")
    return columns[channel]


def _values(columns: dict[int, Column], channel: int, name: str, least: int) -> list[float]:
    values: list[float] = _column(columns, channel, name)[:8].tolist()
    if len(values) < least:
        raise ProtocolError(f"channel {channel} ({name}) has {len(values)} values, and needs {least}")
    return values


def _fresh_bids(columns: dict[int, Column], text: str) -> BidSet | None:
    return _bid_set(columns, text) if P_KW in columns or Q_KVAR in columns or UTILITY in columns else None


def _bid_set(columns: dict[int, Column], text: str) -> BidSet:
    return BidSet(
        _column(columns, P_KW, "p_kw"),
        _column(columns, Q_KVAR, "q_kvar"),
        _column(columns, UTILITY, "utility"),
        columns.get(CRITICAL),
        columns.get(POINT),
        tuple(text.split("\n")) if text else (),
        columns.get(PRIORITY),
        _ids(columns[IDS]) if IDS in columns else (),
        columns.get(PARENT),
        _parts(columns[PARTS]) if PARTS in columns else None,
    )


def _parts(values: Column) -> Parts:
    if len(values) % 5:
        raise ProtocolError(f"channel {PARTS} (parts) has {len(values):,} values, not five for each load")
    return Parts(*values.reshape(-1, 5).T)


def _ids(values: Column) -> tuple[str, ...]:
    if not ((values >= 0) & (values <= 255)).all():
        raise ProtocolError(f"channel {IDS} (ids) holds a value that is no byte")
    return tuple(values.astype(np.uint8).tobytes().decode(errors="replace").split("\0")[:-1])
