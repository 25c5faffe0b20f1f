"""The JSON form of the messages, for peers that would rather not pack bytes. No I/O."""

from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta, Struct

from bridge import messages
from bridge.blocks import DOUBLE
from bridge.errors import ProtocolError, VersionError
from bridge.messages import STATUSES, VERSION, Message

# Parsing makes a Python float of as little as two bytes, so this form has a lower cap than the binary one.
MAX_JSON_BYTES = 16 * 2**20

_Count = Annotated[int, Meta(ge=0)]
_Stamp = Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)]
_Numbers = list[float | bool]


class _Envelope(Struct):
    version: int
    sequence: _Count = 0


class _Parts(Struct):
    bid: list[float]
    point: list[float]
    p_kw: list[float]
    q_kvar: list[float]
    utility: list[float]


class _BidSet(Struct):
    p_kw: list[float]
    q_kvar: list[float]
    utility: list[float]
    critical: _Numbers | None = None
    point: list[float] | None = None
    points: tuple[str, ...] = ()
    priority: list[float] | None = None
    ids: tuple[str, ...] = ()
    parent: list[float] | None = None
    parts: _Parts | None = None


class _Capacity(Struct):
    kva: float
    reserve_kva: float
    kw: float
    reserve_kw: float


class _Request(Struct, kw_only=True, tag_field="kind"):
    sequence: _Count
    sent_ns: _Stamp = 0


class _Reply(Struct, kw_only=True, tag_field="kind"):
    sequence: _Count
    received_ns: _Stamp = 0
    ready_ns: _Stamp = 0


class _Hello(_Request, tag="hello"):
    pass


class _BidsRequest(_Request, tag="bids"):
    bids: _BidSet
    bids_id: _Count = 0


class _EventRequest(_Request, tag="event"):
    capacity_kva: float
    reserve_kva: float = 0.0
    time_s: float = 0.0
    bids_id: _Count = 0
    bids: _BidSet | None = None
    present: _Numbers | None = None
    limits: _Capacity | None = None


class _Arm(_Request, tag="arm"):
    cases: tuple[_Capacity, ...]
    present: _Numbers
    time_s: float = 0.0
    bids_id: _Count = 0
    bids: _BidSet | None = None


class _Ready(_Reply, tag="ready"):
    name: str = ""
    network_aware: bool = False
    wants_present: bool = False
    knows_priority: bool = False
    wants_ids: bool = False
    arms: bool = False
    packs: bool = False


class _Curtailment(_Reply, tag="curtailment"):
    served: _Numbers
    utility: float
    time_s: float = 0.0
    status: str = "heuristic"
    gap: float | None = None
    note: str = ""


class _Tables(_Reply, tag="tables"):
    stays: list[float]


class _Refusal(_Reply, tag="refusal"):
    reason: int
    message: str = ""


# Each class above has the fields of the message of the same name, with lists for columns.
_DECODER = msgspec.json.Decoder(
    _Hello | _BidsRequest | _EventRequest | _Arm | _Ready | _Curtailment | _Tables | _Refusal
)
_ENCODER = msgspec.json.Encoder(enc_hook=lambda array: np.asarray(array, np.float64).tolist())
_BOM = b"\xef\xbb\xbf"


def is_json(frame: bytes) -> bool:
    return frame[:64].removeprefix(_BOM).lstrip().startswith(b"{")


def encode(message: Message) -> bytes:
    fields = msgspec.structs.asdict(message)
    fields.pop("packed", None)  # Only the binary form packs.
    if (bids := fields.get("bids")) and bids.parent is None and bids.parts is None:
        fields["bids"] = msgspec.structs.asdict(bids)
        del fields["bids"]["parent"], fields["bids"]["parts"]
    return _ENCODER.encode({"version": VERSION, "kind": messages.name_of(message).lower(), **fields})


def sequence_of(frame: bytes) -> int:
    """The sequence number of a frame that may not decode, or 0 if it shows none."""
    try:
        return msgspec.json.decode(frame.removeprefix(_BOM), type=_Envelope).sequence
    except (ValueError, RecursionError):
        return 0


def decode(frame: bytes) -> Message:
    """Raises ProtocolError, and nothing else, for any bytes that are no message."""
    if len(frame) > MAX_JSON_BYTES:
        raise ProtocolError(f"a JSON message has at most {MAX_JSON_BYTES:,} bytes: use the binary form")
    frame = frame.removeprefix(_BOM)
    try:
        version = msgspec.json.decode(frame, type=_Envelope).version
        if version != VERSION:
            raise VersionError(
                f"the message is of protocol version {version}, and this end speaks version {VERSION}"
            )
        parsed = _DECODER.decode(frame)
    except (ValueError, RecursionError) as error:
        raise ProtocolError(f"the JSON message is not valid: {error}") from None
    if isinstance(parsed, _Curtailment) and parsed.status not in STATUSES:
        raise ProtocolError(f"the status is not one of {', '.join(STATUSES)}")
    message: Message = _with_columns(parsed)
    return message


def _with_columns(value: Any) -> Any:
    if isinstance(value, Struct):
        fields = {name: _with_columns(field) for name, field in msgspec.structs.asdict(value).items()}
        return getattr(messages, type(value).__name__.removeprefix("_"))(**fields)
    if isinstance(value, tuple):
        return tuple(map(_with_columns, value))
    if isinstance(value, list):
        return np.frombuffer(np.array(value, DOUBLE).tobytes(), DOUBLE)
    return value
