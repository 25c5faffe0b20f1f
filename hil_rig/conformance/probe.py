"""A plant that forgives nothing. `bridge.Client` would hide violations: it resends bids and drops stray replies."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from time import perf_counter_ns
from typing import NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bridge import BidSet, ProtocolError, codec
from bridge.messages import (
    Arm,
    BidsRequest,
    Capacity,
    Curtailment,
    EventRequest,
    Hello,
    Ready,
    Reason,
    Refusal,
    Reply,
    Request,
    Tables,
    name_of,
)
from bridge.transport import Transport

Shares = NDArray[np.float64]
_Reply = TypeVar("_Reply", Ready, Curtailment, Tables, Refusal)

# Room for a feeder's own losses and other loads.
ROOMY_KVA = 10_000.0
# The protocol's allowance on the inequality.
ROUNDING = 1e-9
# A network-aware controller may count on generation that we cannot see, but no feeder has this much.
UNSEEN_KVA = 100_000.0
# A demand that no feeder carries.
HUGE_KW = 1_000_000.0


class Violation(Exception):
    """The controller broke the protocol."""


class Advice(Exception):
    """The controller does not do what the protocol only recommends."""


class Silence(Violation):
    """No reply came."""


class Stamps(NamedTuple):
    """One exchange: the outer two on our clock, the inner two on the controller's."""

    sent_ns: int
    received_ns: int
    ready_ns: int
    answered_ns: int


@dataclass
class ControllerUnderTest:
    """The controller under test, and what is noted of every reply for the checks that judge them all."""

    endpoint: str
    keys: Path | None
    key_name: str
    timeout_s: float
    bus: str
    traits: Ready = field(default_factory=lambda: Ready(0, 0, 0))
    stamps: list[Stamps] = field(default_factory=list)
    wrong_utilities: list[str] = field(default_factory=list)
    extra_replies: list[str] = field(default_factory=list)


class Probe:
    """One identity at the controller."""

    def __init__(self, subject: ControllerUnderTest) -> None:
        self.subject = subject
        self.sequence = 0
        self.bids_id = 0
        self._bids = self.bid_set([], [], [])
        self._answered: dict[int, bool] = {}
        self._transport = Transport(subject.endpoint, subject.keys, subject.key_name, busy_poll_ms=0.0)

    def close(self) -> None:
        self._transport.close()

    @contextmanager
    def another(self) -> Iterator[Self]:
        with closing(type(self)(self.subject)) as probe:
            yield probe

    def bid_set(
        self, p_kw: ArrayLike, q_kvar: ArrayLike, utility: ArrayLike, critical: ArrayLike | None = None
    ) -> BidSet:
        p, q, u = (np.asarray(column, float) for column in (p_kw, q_kvar, utility))
        flags = None if critical is None else np.asarray(critical, float)
        if self.subject.traits.network_aware:
            return BidSet(p, q, u, flags, np.zeros(len(p)), (self.subject.bus,))
        return BidSet(p, q, u, flags)

    def next_hello(self) -> Hello:
        self.sequence += 1
        return Hello(self.sequence, perf_counter_ns())

    def next_bids(self, bids: BidSet) -> BidsRequest:
        self.sequence += 1
        return BidsRequest(self.sequence, perf_counter_ns(), self.sequence, bids)

    def next_event(
        self, capacity_kva: float, reserve_kva: float = 0.0, bids: BidSet | None = None
    ) -> EventRequest:
        self.sequence += 1
        bids_id = self.bids_id if bids is None else self.sequence
        # Everyone is on, so that a controller that is loath to switch has no cause to leave anyone off.
        present = np.ones(len((bids or self._bids).p_kw)) if self.subject.traits.wants_present else None
        return EventRequest(
            self.sequence, perf_counter_ns(), bids_id, float(len(self.subject.stamps)),
            capacity_kva, reserve_kva, bids, present,
        )  # fmt: skip

    def next_arm(self, cases: Sequence[Capacity], present: NDArray[np.bool_]) -> Arm:
        self.sequence += 1
        finite = tuple(case.finite() for case in cases)
        return Arm(
            self.sequence, perf_counter_ns(), self.bids_id, float(len(self.subject.stamps)), finite, present
        )

    def tables(self, cases: Sequence[Capacity], present: NDArray[np.bool_]) -> list[NDArray[np.bool_]]:
        stays = self._ask(self.next_arm(cases, present), Tables, "an Arm").stays.astype(np.float64)
        if (
            len(stays) != len(present)
            or not ((stays >= 0) & (stays < 2 ** len(cases)) & (stays % 1 == 0)).all()
        ):
            raise Violation(
                f"its tables are not {len(present)} whole numbers of {len(cases)} bits, one a bid"
            )
        return [stays.astype(np.int64) >> bit & 1 == 1 for bit in range(len(cases))]

    def hello(self) -> Ready:
        return self._ask(self.next_hello(), Ready, "a Hello")

    def bid(self, bids: BidSet) -> None:
        request = self.next_bids(bids)
        self._ask(request, Ready, f"{len(bids.p_kw):,} bids")
        self._bids, self.bids_id = bids, request.bids_id

    def decide(self, capacity_kva: float, reserve_kva: float = 0.0, bids: BidSet | None = None) -> Shares:
        """Who stays on, by a decision that a plant would apply."""
        return self.feasible(self.next_event(capacity_kva, reserve_kva, bids))

    def feasible(self, event: EventRequest, frame: bytes | None = None) -> Shares:
        served = self.shares(event, frame)
        kva = math.hypot(served @ self._bids.p_kw, served @ self._bids.q_kvar)
        aware = self.subject.traits.network_aware
        limit_kva = event.capacity_kva + UNSEEN_KVA if aware else event.capacity_kva - event.reserve_kva
        if kva > max(0.0, limit_kva) * (1 + ROUNDING):
            reserve = f" less a reserve of {event.reserve_kva:,.10g}" if event.reserve_kva else ""
            raise Violation(f"it served {kva:,.10g} kVA on a capacity of {event.capacity_kva:,.10g}{reserve}")
        return served

    def shares(self, event: EventRequest, frame: bytes | None = None) -> Shares:
        served, utility = self.curtailment(event, frame)
        wrong = np.flatnonzero(~((served >= 0) & (served <= 1)))
        if len(wrong):
            raise Violation(f"served[{wrong[0]}] is {served[wrong[0]]}, which is not from 0 to 1")
        if not math.isfinite(utility):
            raise Violation(f"the utility is {utility}")
        worth = float(served @ self._bids.utility)
        if not math.isclose(utility, worth, rel_tol=1e-6, abs_tol=1e-9):
            self.subject.wrong_utilities.append(
                f"it claimed a utility of {utility:.9g} and served {worth:.9g}"
            )
        return served

    def curtailment(self, event: EventRequest, frame: bytes | None = None) -> tuple[Shares, float]:
        kind = "standing" if event.bids is None else "fresh"
        reply = self._ask(event, Curtailment, f"an Event on {kind} bids", frame)
        if event.bids is not None:
            self._bids, self.bids_id = event.bids, event.bids_id
        if reply.packed and not event.packed:
            raise Violation("it packed a decision, though the Event did not ask for that")
        if len(reply.served) != len(self._bids.p_kw):
            raise Violation(f"it sent {len(reply.served):,} decisions for {len(self._bids.p_kw):,} bids")
        return reply.served.astype(np.float64), reply.utility

    def refused(self, reason: Reason, what: str, request: Request, frame: bytes | None = None) -> Refusal:
        """`frame` is sent in place of the request's own bytes."""
        refusal = self._ask(request, Refusal, what, frame)
        if refusal.reason != reason:
            raise Violation(f"it refused {what} with reason {refusal.reason}, not {reason:d}")
        if refusal.sequence == 0:
            # A Hello flushes out a second reply under 0, which would pass for the next request's.
            self._answered[0] = True
            try:
                self.hello()
            finally:
                del self._answered[0]
        return refusal

    def listen(self, wait_s: float) -> None:
        """Note whatever comes unasked."""
        until_ns = perf_counter_ns() + round(wait_s * 1e9)
        while perf_counter_ns() < until_ns and (frame := self._transport.receive(until_ns)) is not None:
            self._note_stray(codec.sequence_of(frame))

    def _ask(self, request: Request, wanted: type[_Reply], what: str, frame: bytes | None = None) -> _Reply:
        sent_ns = perf_counter_ns()
        self._answered[request.sequence] = False
        self._transport.send(codec.encode(request) if frame is None else frame, False)
        reply = self._receive(request.sequence, what, sent_ns + round(self.subject.timeout_s * 1e9))
        if isinstance(reply, Refusal) and wanted is not Refusal:
            raise Violation(f"it refused {what} (reason {reply.reason}: {reply.message:.200})")
        if not isinstance(reply, wanted):
            raise Violation(f"it answered {what} with a {name_of(reply)}, not a {wanted.__name__}")
        unreadable = wanted is Refusal and frame is not None
        if reply.sequence != request.sequence and not (unreadable and reply.sequence == 0):
            raise Violation(f"it answered {what}, number {request.sequence}, under number {reply.sequence}")
        self.subject.stamps.append(Stamps(sent_ns, reply.received_ns, reply.ready_ns, perf_counter_ns()))
        return reply

    def _receive(self, sequence: int, what: str, until_ns: int) -> Reply | Request:
        stale = ""
        # The clock is read here too, since a flood of stale replies would never let the socket time out.
        while perf_counter_ns() < until_ns and (frame := self._transport.receive(until_ns)) is not None:
            number = codec.sequence_of(frame)
            if number != sequence and number in self._answered:
                self._note_stray(number)
                stale = f", only one under the earlier number {number}"
                continue
            self._answered[sequence] = True
            try:
                return codec.decode(frame)
            except ProtocolError as error:
                raise Violation(f"its reply to {what} cannot be read: {error}") from None
        raise Silence(f"no reply to {what} within {self.subject.timeout_s:g} s{stale}")

    def _note_stray(self, sequence: int) -> None:
        """A late reply is no violation here: its check has failed already."""
        if self._answered.get(sequence, True):
            self.subject.extra_replies.append(f"it sent a reply that was not due, under number {sequence}")
        self._answered[sequence] = True
