"""What came of asking the controller, and which load the plant then takes on."""

import math

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from bridge import BidSet, Decision
from hil_rig.arrays import Flags, Served
from hil_rig.record.schema import NAN
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load, load_of


class Shed(Struct, frozen=True):
    """An armed table that an event set off: who may stay on, and how long after the event the breakers were told."""

    stays: Served
    delay_ns: int
    # Of real switches: those that the table did not open. They are among `stays`.
    stuck_on: Flags | None = None


class Answer(Struct):
    """What the controller made of an event, and the time that each step took."""

    # None if no valid reply came, and then `failure` says why.
    decision: Decision | None
    failure: str
    round_trip_ns: int
    late_ns: int = 0
    overrun: bool = False
    switch_ns: int = 0
    solve_ns: float = NAN
    loop_ns: float = NAN
    network_aware: bool = False
    # The most of the round trip that was an injected delay, in which the controller is free for the next event.
    link_ns: int = 0
    # Whether the event called for an armed table, and what one did.
    table_due: bool = False
    shed: Shed | None = None
    # In a what-if, the wall clock decides nothing.
    assumed: bool = False
    # Of a controller that watches, and so is never asked: whether the breakers stand as it meant to leave them.
    at_rest: bool | None = None


def as_asked(event: Event, network_aware: bool) -> tuple[float, float, float, float]:
    """The kVA and the kW, each with its reserve. The wire has no negative one, so local generation adds capacity."""
    kva, reserve_kva, kw = event.capacity_kva, event.reserve_kva, event.capacity_kw
    reserve_kw = reserve_kva if event.reserve_kw is None else event.reserve_kw
    if reserve_kva < 0:
        kva, reserve_kva = kva if network_aware else event.allowed_kva, 0.0
    if reserve_kw < 0:
        kw, reserve_kw = kw if network_aware else event.allowed_kw, 0.0
    return kva, reserve_kva, kw, reserve_kw


def withdrawn(bids: BidSet, off: Flags) -> BidSet:
    """The bids, in which those who are locked out ask for nothing."""
    if parts := bids.parts:
        on = ~off[parts.bid]
        parts = replace(parts, p_kw=parts.p_kw * on, q_kvar=parts.q_kvar * on, utility=parts.utility * on)
    return replace(
        bids, p_kw=bids.p_kw * ~off, q_kvar=bids.q_kvar * ~off, utility=bids.utility * ~off, parts=parts
    )


class Backlog:
    """A controller takes one event at a time. In simulated time, the next may come while it is still busy."""

    def __init__(self) -> None:
        self._free_ns = -math.inf
        # From when until when it makes shed tables.
        self.arming_ns: tuple[int, int] | None = None

    def queue(self, event: Event, answer: Answer) -> None:
        """Add to the answer's times whatever wait the wall clock has not already shown."""
        if self.arming_ns and self.arming_ns[0] <= event.time_ns:
            self._free_ns = max(self._free_ns, self.arming_ns[1])
        if (wait_ns := self._free_ns - event.time_ns - answer.late_ns) > 0:
            answer.late_ns += int(wait_ns)
            answer.round_trip_ns += int(wait_ns)
            answer.loop_ns += wait_ns
        if answer.decision:
            asked_ns = answer.round_trip_ns - answer.late_ns
            decide_ns = 0 if answer.assumed else answer.decision.decide_ns
            busy_ns = max(asked_ns - answer.link_ns, min(decide_ns, asked_ns)) + answer.switch_ns
            self._free_ns = event.time_ns + answer.late_ns + busy_ns


def accept(
    event: Event, reply: Decision | str, waited_ns: int, held: Served | None, network_aware: bool
) -> tuple[Answer, Load]:
    """`reply` is the decision, or why none came. None is trusted: without a valid one, `held` or nobody is on."""
    if not isinstance(reply, str):
        load = load_of(
            event.bids, reply.served if event.locked_out is None else reply.served * ~event.locked_out
        )
        if not (failure := "" if network_aware else infeasibility(event, load)):
            return Answer(reply, "", waited_ns, network_aware=network_aware), load
        reply = failure
    served = np.zeros(len(event.bids.p_kw), np.bool_) if held is None else held
    return Answer(None, reply, waited_ns), load_of(event.bids, served)


def infeasibility(event: Event, load: Load) -> str:
    """Why the plant will not serve this load, or "". The slack is for sums taken in another order."""
    if not load.total_kva <= event.allowed_kva * (1 + 1e-9) + 1e-9:
        excess = f"{load.total_kva:,.6g} kVA of {event.allowed_kva:,.6g}"
    elif load.total_kw > event.allowed_kw * (1 + 1e-9) + 1e-9:
        excess = f"{load.total_kw:,.6g} kW of {event.allowed_kw:,.6g}"
    else:
        return ""
    return f"the controller's set is infeasible: it draws {excess} allowed"
