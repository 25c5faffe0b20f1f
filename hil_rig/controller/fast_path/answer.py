"""The controller's end: decode, check, decide and encode in one compiled call."""

import struct
from time import perf_counter_ns

import numpy as np

from bridge.blocks import MAX_VALUES
from bridge.server import Shortcut
from hil_rig.arrays import Flags, Floats, Indices, compiled
from hil_rig.controller.fast_path.frames import (
    BIDS_ID,
    EVENT_WORDS,
    FIRST,
    FIRST_STAMP,
    SECOND,
    Words,
    column_in,
    decision_words,
    is_event,
    value_of,
    write_decision,
)
from hil_rig.curtailment.bids import LARGEST, Bids
from hil_rig.curtailment.greedy import ROUNDING, scan
from hil_rig.curtailment.one_shot import one_shot
from hil_rig.curtailment.sorting import DEMAND, RATIO, UTILITY

_GREEDY = {"gra": RATIO, "gua": UTILITY, "gda": DEMAND}
_STAMPS = struct.Struct(">qq")
_EVENT_BYTES, _BIDS_ID = 8 * EVENT_WORDS, slice(8 * BIDS_ID, 8 * BIDS_ID + 8)


def shortcut_for(algorithm: str, bids: Bids) -> Shortcut | None:
    """It writes fresh bids over `bids`, so only the client's own Curtailer may hold those."""
    if algorithm not in _GREEDY or bids.tiered or bids.parent is not None or len(bids) > MAX_VALUES:
        return None
    return _Greedy(bids, _GREEDY[algorithm]).answer


def warm_shortcut(algorithm: str) -> None:
    bids = Bids([1.0], [1.0], [1.0])
    if shortcut := shortcut_for(algorithm, bids):
        bids.sort(_GREEDY[algorithm])
        shortcut(b"", 0, 0)
        shortcut(bytes(_EVENT_BYTES), 0, 0)


class _Greedy:
    def __init__(self, bids: Bids, rank: int) -> None:
        self._bids, self._rank = bids, rank
        self._reply = bytearray(8 * decision_words(len(bids)))
        self._words = np.frombuffer(self._reply, np.uint64)

    def answer(self, frame: bytes, bids_id: int, received_ns: int) -> tuple[bytes, int] | None:
        bids, named = self._bids, int.from_bytes(frame[_BIDS_ID])
        if len(frame) != _EVENT_BYTES:
            kept, answered = _on_fresh(frame, bids.columns, self._rank, self._words)
            if kept:
                bids.ranked.clear()
        else:
            ranked = bids.ranked.get(self._rank)
            answered = named == bids_id and ranked is not None and _on_sorted(frame, *ranked, self._words)
        if not answered:
            return None
        _STAMPS.pack_into(self._reply, 8 * FIRST_STAMP, received_ns, perf_counter_ns())
        return bytes(self._reply), named


@compiled
def _on_sorted(frame: bytes, order: Indices, ranked: Floats, reply: Words) -> bool:
    event, served = np.frombuffer(frame, np.uint64), np.empty(len(order), np.bool_)
    allowed_kva = _allowed_kva(event, len(order))
    if allowed_kva < 0:
        return False
    _, _, utility, highest = scan(order, ranked, allowed_kva, np.inf, 0j, served)
    return _conclude(reply, event, utility, highest, served)


@compiled
def _on_fresh(frame: bytes, columns: Floats, rank: int, reply: Words) -> tuple[bool, bool]:
    """Whether its bids are now in `columns`, and whether it is answered."""
    count = columns.shape[1]
    if len(frame) % 8:
        return False, False
    event, served = np.frombuffer(frame, np.uint64), np.empty(count, np.bool_)
    allowed_kva = _allowed_kva(event, count)
    if allowed_kva < 0:
        return False, False
    good = 0
    for column, least in enumerate((-LARGEST, -LARGEST, 0.0)):
        words = column_in(event, column, count)
        for row in range(count):
            good += (value_of(words[row]) >= least) & (value_of(words[row]) <= LARGEST)
    if good < 3 * count:
        return False, False
    for column in range(3):
        words, values = column_in(event, column, count), columns[column]
        for row in range(count):
            values[row] = value_of(words[row])
    _, _, utility, highest = one_shot(columns, rank, allowed_kva, 0j, served)
    return True, _conclude(reply, event, utility, highest, served)


@compiled
def _allowed_kva(event: Words, count: int) -> float:
    """Negative for any but a usual Event with a good capacity and reserve."""
    if not is_event(event, count):
        return -1.0
    capacity_kva, reserve_kva = value_of(event[FIRST]), value_of(event[SECOND])
    good = 0 <= capacity_kva < np.inf and 0 <= reserve_kva < np.inf
    return max(0.0, capacity_kva - reserve_kva) if good else -1.0


@compiled
def _conclude(reply: Words, event: Words, utility: float, highest: float, served: Flags) -> bool:
    """False if one customer alone may be worth more than the set, which is for `greedy` to weigh."""
    write_decision(reply, event, utility, served)
    return highest <= utility * (1 - ROUNDING)
