"""The eight messages of the protocol. docs/protocol.md gives their bytes.

A plant asks and a controller answers, with the request's sequence number:

    Hello -> Ready        Bids -> Ready        Event -> Curtailment        Arm -> Tables        any -> Refusal
"""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import Any

from msgspec import Struct
from numpy.typing import NDArray

VERSION = 1
MAX_MESSAGE_BYTES = 256 * 2**20
MAX_TABLES = 32

Column = NDArray[Any]

# How far a controller vouches for its decision. The wire carries the position in this tuple.
STATUSES = ("heuristic", "optimal", "unproven", "infeasible")


class Reason(IntEnum):
    MALFORMED = 1
    VERSION = 2
    UNKNOWN_BIDS = 3
    BAD_VALUE = 4
    TOO_LARGE = 5
    FAILED = 6


class Parts(Struct, frozen=True, eq=False):
    """The loads on breakers, as columns of equal length. `bid` counts from 0 into the bids, and `point` as theirs."""

    bid: Column
    point: Column
    p_kw: Column
    q_kvar: Column
    utility: Column


class BidSet(Struct, frozen=True, eq=False):
    """Columns of equal length, a row a bid. `point` counts from 0 into `points`."""

    p_kw: Column
    q_kvar: Column
    utility: Column
    critical: Column | None = None
    point: Column | None = None
    points: tuple[str, ...] = ()
    # Whole numbers. Tier 1 is served first.
    priority: Column | None = None
    # They travel only to a controller that asks for them.
    ids: Sequence[str] = ()
    # Only where the bids are breakers, which are never half on: the bid that feeds each, or -1.
    parent: Column | None = None
    # Their loads, each at its own point. A breaker's `p_kw` is their sum, less the generation behind it.
    parts: Parts | None = None


class Capacity(Struct, frozen=True):
    """Both limits, and what a controller that knows no network must keep free of each."""

    kva: float
    reserve_kva: float = 0.0
    kw: float = math.inf
    reserve_kw: float = 0.0

    def finite(self) -> "Capacity":
        """The wire carries no infinity. A limit in kW equal to that in kVA is no limit."""
        return (
            self if self.kw < math.inf else Capacity(self.kva, self.reserve_kva, self.kva, self.reserve_kva)
        )

    def in_kva_alone(self) -> tuple[float, float]:
        """A capacity and a reserve that keep to both limits, since no load's kW are more than its kVA."""
        kva = min(self.kva, self.kw)
        return kva, max(kva - min(self.kva - self.reserve_kva, self.kw - self.reserve_kw), 0.0)


class Hello(Struct, frozen=True, eq=False):
    sequence: int
    sent_ns: int


class BidsRequest(Struct, frozen=True, eq=False):
    sequence: int
    sent_ns: int
    bids_id: int
    bids: BidSet


class EventRequest(Struct, frozen=True, eq=False):
    """Asks for a decision on the standing bids `bids_id`, or on `bids`, which then stand under that id.

    Where there is a limit in kW, `limits` has both, and the two figures before it are `limits.in_kva_alone()`.
    """

    sequence: int
    sent_ns: int
    bids_id: int
    time_s: float
    capacity_kva: float
    reserve_kva: float = 0.0
    bids: BidSet | None = None
    present: Column | None = None
    limits: Capacity | None = None
    # Whether the reply may be packed.
    packed: bool = False


class Arm(Struct, frozen=True, eq=False):
    """Asks for a table for each of `cases`: who, of those `present`, would stay on if that were the capacity."""

    sequence: int
    sent_ns: int
    bids_id: int
    time_s: float
    cases: tuple[Capacity, ...]
    present: Column
    bids: BidSet | None = None


class Ready(Struct, frozen=True, eq=False):
    """A controller's traits. A network-aware one wants connection points, and keeps within the full capacity."""

    sequence: int
    received_ns: int
    ready_ns: int
    name: str = ""
    network_aware: bool = False
    wants_present: bool = False
    knows_priority: bool = False
    wants_ids: bool = False
    arms: bool = False
    packs: bool = False


class Curtailment(Struct, frozen=True, eq=False):
    sequence: int
    received_ns: int
    ready_ns: int
    time_s: float
    served: Column
    utility: float
    status: str = "heuristic"
    gap: float | None = None
    note: str = ""
    # Whether `served` is boolean, and travels 32 to a double.
    packed: bool = False


class Tables(Struct, frozen=True, eq=False):
    """The reply to an Arm. `stays` has a whole number for each bid, with bit k set if it stays on in case k."""

    sequence: int
    received_ns: int
    ready_ns: int
    stays: Column


class Refusal(Struct, frozen=True, eq=False):
    sequence: int
    received_ns: int
    ready_ns: int
    reason: int
    message: str


Request = Hello | BidsRequest | EventRequest | Arm
Reply = Ready | Curtailment | Tables | Refusal
Message = Request | Reply
# The protocol's own names for these two, under which releases had them.
Bids, Event = BidsRequest, EventRequest


def name_of(message: Message) -> str:
    """What the protocol calls this kind of message."""
    return type(message).__name__.removesuffix("Request")
