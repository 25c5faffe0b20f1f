"""The plant's end of the wire, for our own loop and for other people's simulators."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from time import perf_counter_ns
from typing import NoReturn, Protocol, Self

import numpy as np
from msgspec import Struct
from msgspec.structs import astuple, replace
from numpy.typing import ArrayLike

from bridge import codec, json_codec
from bridge.blocks import DOUBLE
from bridge.errors import ProtocolError, RefusedError, ReplyTimeout, SetupError
from bridge.keys import DEFAULT_CLIENT
from bridge.messages import (
    MAX_MESSAGE_BYTES,
    MAX_TABLES,
    Arm,
    BidSet,
    BidsRequest,
    Capacity,
    Column,
    Curtailment,
    EventRequest,
    Hello,
    Message,
    Ready,
    Reason,
    Refusal,
    Reply,
    Request,
    Tables,
    name_of,
)
from bridge.standing import Standing, copy_to_send
from bridge.transport import BUSY_POLL_MS, ImpairedTransport, Impairment, Transport

_BITS = np.dtype(np.uint64)
_BITS_OF_ONE = np.ones(1, DOUBLE).view(_BITS).reshape(())


class Decision(Struct, frozen=True, eq=False):
    """Who stays on. `served` is boolean, or float where the controller serves fractions.

    `sent_ns` is on our clock; `received_ns` and `ready_ns` are on the controller's.
    """

    served: Column
    utility: float
    round_trip_ns: int
    encode_ns: int
    sent_ns: int
    received_ns: int
    ready_ns: int
    status: str
    gap: float | None
    note: str

    @property
    def decide_ns(self) -> int:
        return self.ready_ns - self.received_ns


class ClockOffset(Struct, frozen=True):
    """The controller's clock less ours, to within `uncertainty_ns` either way, at the time it was taken."""

    offset_ns: int
    uncertainty_ns: int

    def one_way_ns(self, decision: Decision) -> tuple[int, int]:
        """How long the request took to get there, and the reply to get back."""
        there_ns = decision.received_ns - self.offset_ns - decision.sent_ns
        return there_ns, decision.round_trip_ns - decision.decide_ns - there_ns


class ShedTables:
    """Shed tables, held until an event. `stays` has a number for each bid, with bit k set if it stays on in case k."""

    def __init__(
        self, cases: Sequence[Capacity], stays: Column, round_trip_ns: int = 0, build_ns: int = 0
    ) -> None:
        self.cases, self.stays = tuple(cases), stays
        self.round_trip_ns = round_trip_ns
        # The controller's own word, unless it cannot be true.
        self.build_ns = min(max(build_ns, 0), round_trip_ns)
        self.tables: list[Column] = [(stays >> bit & 1).astype(np.bool_) for bit in range(len(cases))]
        largest_first = sorted(
            zip(cases, self.tables, strict=True), key=lambda pair: _size(pair[0]), reverse=True
        )
        # A capacity that was added up in another order may be short of its case by rounding.
        self._choices = [
            (case.kva * (1 - 1e-9), _size(case)[0] * (1 - 1e-9), table) for case, table in largest_first
        ]

    def pick(self, capacity_kva: float, capacity_kw: float = math.inf) -> Column:
        """Who may stay on: the table of the largest case within this capacity, or else that of the smallest."""
        for kva, kw, table in self._choices:
            if kva <= capacity_kva and kw <= capacity_kw:
                return table
        return table


def _size(case: Capacity) -> tuple[float, float]:
    return min(case.kva, case.kw), case.kva


class FrameCarrier(Protocol):
    """What carries a client's frames, where no socket does."""

    def send(self, frame: bytes, on_clock: bool) -> None: ...
    def receive(self, until_ns: int) -> bytes | None: ...
    def close(self) -> None: ...


class Client:
    """Sends bids and events to a controller, one request at a time. Use it from one thread.

    A reply to any but the latest request is counted and dropped. If the controller has lost our bids, as
    after a restart, they are sent again unasked. A wait polls for `busy_poll_ms` before it sleeps.
    """

    def __init__(
        self,
        endpoint: str,
        timeout_s: float = 1.0,
        *,
        keys: str | PathLike[str] | None = None,
        key_name: str = DEFAULT_CLIENT,
        json: bool = False,
        impairment: Impairment | None = None,
        busy_poll_ms: float = BUSY_POLL_MS,
        channel: FrameCarrier | None = None,
    ) -> None:
        if not 0 < timeout_s < math.inf:
            raise SetupError(f"timeout_s must be over 0 and finite, not {timeout_s}")
        if not 0 <= busy_poll_ms < math.inf:
            raise SetupError(f"busy_poll_ms must be finite and 0 or more, not {busy_poll_ms}")
        self.endpoint = endpoint
        self.transport = "" if channel else endpoint.partition("://")[0]
        if self.transport and keys is not None:
            self.transport += " with CURVE"
        self.timeout_s = timeout_s
        self.late_replies = 0
        self.repeated_replies = 0
        self._encode: Callable[[Message], bytes] = json_codec.encode if json else codec.encode
        self._decode: Callable[[bytes], Message] = json_codec.decode if json else codec.decode
        self._copy = copy_to_send
        folder = None if keys is None else Path(keys)
        self._transport: FrameCarrier = channel or (
            Transport(endpoint, folder, key_name, busy_poll_ms)
            if impairment is None
            else ImpairedTransport(endpoint, folder, key_name, busy_poll_ms, impairment)
        )
        self._sequence = 0
        self._unanswered: deque[int] = deque(maxlen=1024)
        self._standing: Standing | None = None
        self._bids_id = 0
        self._traits: Ready | None = None
        # The request whose reply is awaited.
        self._open: Request | None = None
        self._encode_ns = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._transport.close()

    def hello(self, timeout_s: float | None = None) -> Ready:
        """Wait for the controller, which may start after us, and learn what it is."""
        return self._exchange(Hello(self._next_sequence(), perf_counter_ns()), timeout_s)

    def bid(
        self,
        p_kw: ArrayLike,
        q_kvar: ArrayLike,
        utility: ArrayLike,
        *,
        critical: ArrayLike | None = None,
        bus: Sequence[str] | None = None,
        priority: ArrayLike | None = None,
        ids: Sequence[str] = (),
    ) -> None:
        """Send bids ahead. They stand until the next ones. `bus` gives each one's connection point."""
        points: dict[str, int] = {}
        point = None if bus is None else np.array([points.setdefault(str(name), len(points)) for name in bus])
        flags = None if critical is None else np.asarray(critical)
        tiers = None if priority is None else np.asarray(priority)
        columns = np.asarray(p_kw), np.asarray(q_kvar), np.asarray(utility)
        self.send_bids(BidSet(*columns, flags, point, tuple(points), tiers, ids))

    def send_bids(self, bids: BidSet, timeout_s: float | None = None) -> None:
        """`bid`, for a BidSet. Refused bids leave the earlier ones standing."""
        earlier = self._standing, self._bids_id
        standing = self._standing = copy_to_send(bids, lambda: self._known_traits(timeout_s))
        sequence = self._bids_id = self._next_sequence()
        try:
            self._exchange(BidsRequest(sequence, perf_counter_ns(), sequence, standing.bids), timeout_s)
        except RefusedError:
            self._standing, self._bids_id = earlier
            raise

    def decide(
        self,
        capacity_kva: float,
        time_s: float = 0.0,
        *,
        reserve_kva: float = 0.0,
        bids: BidSet | None = None,
        present: Column | None = None,
        capacity_kw: float | None = None,
        reserve_kw: float | None = None,
    ) -> Decision:
        """Ask who stays on, and wait. Fresh `bids` travel with the event; `present` is who is on now.

        `capacity_kw` limits the real power too. Without `reserve_kw`, all of `reserve_kva` is taken to be kW.
        """
        sent_ns = self._send_event(capacity_kva, time_s, reserve_kva, bids, present, capacity_kw, reserve_kw)
        reply = self._await_reply(sent_ns + int(self.timeout_s * 1e9)) or self._time_out(self.timeout_s)
        return self._decision(reply, sent_ns)

    def request(
        self,
        capacity_kva: float,
        time_s: float = 0.0,
        *,
        reserve_kva: float = 0.0,
        bids: BidSet | None = None,
        present: Column | None = None,
        capacity_kw: float | None = None,
        reserve_kw: float | None = None,
    ) -> None:
        """`decide` without the wait: collect the answer with `poll`. It gives up any earlier request."""
        self._send_event(capacity_kva, time_s, reserve_kva, bids, present, capacity_kw, reserve_kw)

    def poll(self, wait_s: float = 0.0) -> Decision | None:
        """The decision for the open request if it is here, else None; ReplyTimeout after `timeout_s`.

        Its round trip runs until this call, since that is when the simulator learns of it.
        """
        event = self._open
        if not isinstance(event, EventRequest):
            return None
        timeout_ns = event.sent_ns + self.timeout_s * 1e9
        if reply := self._await_reply(int(min(perf_counter_ns() + wait_s * 1e9, timeout_ns))):
            return self._decision(reply, event.sent_ns)
        if perf_counter_ns() >= timeout_ns:
            self._time_out(self.timeout_s)
        return None

    def arm(
        self,
        cases: Sequence[Capacity],
        present: ArrayLike,
        time_s: float = 0.0,
        timeout_s: float | None = None,
    ) -> ShedTables:
        """Ask ahead who, of those `present`, would stay on at each capacity, and wait. The link may lose it."""
        if self._standing is None:
            raise SetupError("there are no bids to make tables from: call bid() first")
        if not 0 < len(cases) <= MAX_TABLES:
            raise SetupError(f"give 1 to {MAX_TABLES} cases, not {len(cases):,}")
        if not self._known_traits().arms:
            raise RefusedError(f"the controller at {self.endpoint} sends no tables")
        timeout_s = self.timeout_s if timeout_s is None else timeout_s
        sent_ns, on = perf_counter_ns(), np.asarray(present) != 0
        finite = tuple(case.finite() for case in cases)
        self._open = Arm(self._next_sequence(), sent_ns, self._bids_id, time_s, finite, on)
        self._transport.send(self._encode(self._open), True)
        reply = self._await_reply(sent_ns + int(timeout_s * 1e9)) or self._time_out(timeout_s)
        if not isinstance(reply, Tables):
            raise self._unwanted(reply, "a request for tables")
        stays = reply.stays.astype(np.float64)
        if stays.shape != on.shape or not ((stays >= 0) & (stays < 2 ** len(cases)) & (stays % 1 == 0)).all():
            raise self._wrong(f"tables that are not {len(on):,} whole numbers of {len(cases)} bits")
        return ShedTables(
            cases,
            stays.astype(np.uint32) * on,
            perf_counter_ns() - sent_ns,
            reply.ready_ns - reply.received_ns,
        )

    def clock_offset(self, samples: int = 20) -> ClockOffset:
        """Compare clocks as NTP does, keeping the quickest exchange. Clocks drift: ask again later."""
        estimates = []
        for _ in range(max(samples, 1)):
            sent_ns = perf_counter_ns()
            ready = self.hello()
            if not ready.ready_ns:
                raise ProtocolError(f"the controller at {self.endpoint} sends no timestamps")
            most, least = ready.received_ns - sent_ns, ready.ready_ns - perf_counter_ns()
            estimates.append(ClockOffset((most + least) // 2, (most - least) // 2 + 1))
        return min(estimates, key=lambda estimate: estimate.uncertainty_ns)

    def _next_sequence(self) -> int:
        """It gives up the open request."""
        if self._open is not None:
            self._unanswered.append(self._open.sequence)
            self._open = None
        self._sequence += 1
        return self._sequence

    def _known_traits(self, timeout_s: float | None = None) -> Ready:
        return self._traits or self.hello(timeout_s)

    def _send_event(
        self,
        capacity_kva: float,
        time_s: float,
        reserve_kva: float,
        bids: BidSet | None,
        present: Column | None,
        capacity_kw: float | None,
        reserve_kw: float | None,
    ) -> int:
        """Returns when its round trip began."""
        sent_ns, limits = perf_counter_ns(), None
        if capacity_kw is not None and capacity_kw != math.inf:
            limits = Capacity(
                capacity_kva, reserve_kva, capacity_kw, reserve_kva if reserve_kw is None else reserve_kw
            )
            if not all(0 <= value < math.inf for value in astuple(limits)):
                raise SetupError(f"capacities and reserves must be finite and 0 or more, not {limits}")
            capacity_kva, reserve_kva = limits.in_kva_alone()
        if bids is not None:
            standing = self._standing = self._copy(bids, self._known_traits)
            bids = standing.bids
            sequence = self._bids_id = self._next_sequence()
        elif self._standing is None:
            raise SetupError("there are no bids to decide on: call bid() first")
        else:
            sequence = self._next_sequence()
        event = EventRequest(
            sequence, sent_ns, self._bids_id, time_s, capacity_kva, reserve_kva, bids, present, limits,
            self._traits is not None and self._traits.packs,
        )  # fmt: skip
        frame = self._encode(event)
        self._open, self._encode_ns = event, perf_counter_ns() - sent_ns
        self._transport.send(frame, True)
        return sent_ns

    def _decision(self, reply: Reply, sent_ns: int) -> Decision:
        if not isinstance(reply, Curtailment):
            raise self._unwanted(reply, "an event")
        standing, served, utility = self._standing, reply.served, reply.utility
        assert standing is not None
        if len(served) != len(standing.bids.p_kw):
            raise self._wrong(f"{len(served):,} decisions for {len(standing.bids.p_kw):,} bids")
        if not math.isfinite(utility):
            raise self._wrong(f"a utility of {utility}")
        if not reply.packed:
            served = self._flags_or_shares(served)
        if standing.true_utility is not None:
            utility = float((standing.true_utility * served).sum())
        return Decision(
            served, utility, perf_counter_ns() - sent_ns, self._encode_ns,
            sent_ns, reply.received_ns, reply.ready_ns, reply.status, reply.gap, reply.note,
        )  # fmt: skip

    def _flags_or_shares(self, values: Column) -> Column:
        # Comparing bit patterns spares the byte swap where every value is 0 or 1.
        bits = values.view(_BITS)
        served: Column = bits == _BITS_OF_ONE
        if np.count_nonzero(served) == np.count_nonzero(bits):
            return served
        shares = values.astype(np.float64)
        wrong = np.flatnonzero(~((shares >= 0.0) & (shares <= 1.0)))
        if len(wrong):
            raise self._wrong(f"served[{wrong[0]}] = {shares[wrong[0]]}, which is not from 0 to 1")
        return served if np.array_equal(served, shares) else shares

    def _exchange(self, request: Hello | BidsRequest, timeout_s: float | None) -> Ready:
        timeout_s = self.timeout_s if timeout_s is None else timeout_s
        frame = self._encode(request)
        if len(frame) > MAX_MESSAGE_BYTES:
            raise SetupError(
                f"the bids take {len(frame):,} bytes, and a message at most {MAX_MESSAGE_BYTES:,}"
            )
        self._open = request
        self._transport.send(frame, False)
        reply = self._await_reply(perf_counter_ns() + int(timeout_s * 1e9)) or self._time_out(timeout_s)
        if not isinstance(reply, Ready):
            raise self._unwanted(reply, name_of(request).lower())
        self._traits = reply
        return reply

    def _await_reply(self, until_ns: int) -> Reply | None:
        """The reply to the open request. With None it stays open; anything else, returned or raised, closes it."""
        request, self._open = self._open, None
        assert request is not None
        while (frame := self._transport.receive(until_ns)) is not None:
            try:
                reply = self._decode(frame)
                if isinstance(reply, Curtailment) and reply.sequence == request.sequence:
                    return reply
                if isinstance(reply, Request):
                    raise ProtocolError("it is a request")
            except ProtocolError as error:
                raise type(error)(f"the controller at {self.endpoint} sent a bad reply: {error}") from None
            # A controller that could not read a request refuses it under the number 0.
            if reply.sequence == request.sequence or (reply.sequence == 0 and isinstance(reply, Refusal)):
                lost = isinstance(reply, Refusal) and reply.reason == Reason.UNKNOWN_BIDS
                if not (
                    lost and self._standing and isinstance(request, EventRequest | Arm) and not request.bids
                ):
                    return reply
                request = replace(request, sequence=self._next_sequence(), bids=self._standing.bids)
                self._transport.send(self._encode(request), True)
                continue
            if reply.sequence in self._unanswered:
                self._unanswered.remove(reply.sequence)
                self.late_replies += 1
            else:
                self.repeated_replies += 1
            # A flood of stale replies must not put the timeout off for ever.
            if perf_counter_ns() > until_ns + 100_000_000:
                break
        self._open = request
        return None

    def _time_out(self, timeout_s: float) -> NoReturn:
        self._next_sequence()
        raise ReplyTimeout(f"no reply from the controller at {self.endpoint} within {timeout_s:g} s")

    def _wrong(self, what: str) -> ProtocolError:
        return ProtocolError(f"the controller at {self.endpoint} sent {what}")

    def _unwanted(self, reply: Reply, request: str) -> Exception:
        if isinstance(reply, Refusal):
            return RefusedError(f"the controller at {self.endpoint} refused {request}: {reply.message}")
        return ProtocolError(
            f"the controller at {self.endpoint} answered {request} with {type(reply).__name__}"
        )
