"""The plant's end: one compiled call writes the bids, and one reads and checks the decision."""

from collections.abc import Callable
from typing import Any

import numpy as np
from msgspec.structs import replace

from bridge import BidSet, Client, codec
from bridge.blocks import DOUBLE, MAX_VALUES
from bridge.messages import STATUSES, Curtailment, EventRequest, Message, Ready
from bridge.standing import Standing, copy_to_send
from hil_rig.controller.fast_path.frames import EVENT_WORDS, read_decision, write_bids

_OPENING = slice(8 * EVENT_WORDS)


class FastClient(Client):
    """A client for `count` bids. It sends the same bytes as any other, from a frame that it uses again."""

    def __init__(self, count: int, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        if count > MAX_VALUES:
            return
        self._count, zeros = count, np.zeros(count)
        self._frame = bytearray(
            codec.encode(EventRequest(0, 0, 0, 0.0, 0.0, 0.0, BidSet(zeros, zeros, zeros), packed=True))
        )
        # A row for each block: its head, its time, and its values.
        self._blocks = np.frombuffer(self._frame, np.uint64)[EVENT_WORDS:].reshape(3, -1)
        doubles = self._blocks.view(DOUBLE)
        self._times = doubles[:, 1]
        self._in_frame = Standing(BidSet(doubles[0, 2:], doubles[1, 2:], doubles[2, 2:]))
        self._copy, self._encode, self._decode = self._copy_in, self._encode_around, self._read
        write_bids(self._blocks, zeros, zeros, zeros)
        write_bids.disable_compile()  # type: ignore[attr-defined]
        read_decision(b"", np.empty(count, np.bool_))

    def _copy_in(self, bids: BidSet, traits: Callable[[], Ready]) -> Standing:
        plain = bids.critical is None and bids.point is None and bids.priority is None and bids.parent is None
        if plain and not len(bids.ids):
            try:
                if write_bids(self._blocks, bids.p_kw, bids.q_kvar, bids.utility):
                    return self._in_frame
            except (TypeError, ValueError):
                # Another kind of array. Nothing may compile on the clock, and this error is slow.
                self._copy = copy_to_send
        return copy_to_send(bids, traits)

    def _encode_around(self, message: Message) -> Any:
        if isinstance(message, EventRequest) and message.bids is self._in_frame.bids:
            opening = codec.encode(replace(message, bids=None))
            if len(opening) == _OPENING.stop and message.packed:
                self._frame[_OPENING] = opening
                self._times.fill(message.time_s)
                return self._frame
        return codec.encode(message)

    def _read(self, frame: bytes) -> Message:
        served = np.empty(self._count, np.bool_)
        usual, sequence, received_ns, ready_ns, time_s, utility = read_decision(frame, served)
        if usual:
            return Curtailment(
                sequence, received_ns, ready_ns, time_s, served, utility, STATUSES[0], None, "", True
            )
        return codec.decode(frame)
