"""The checks, in the order that they run. They ask for a safe and useful decision, never for GRA's own."""

import math
import re
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from bridge import BidSet, Capacity, codec
from bridge.blocks import MAX_VALUES, encode_block
from bridge.messages import MAX_TABLES, VERSION, EventRequest, Reason
from hil_rig.conformance.probe import HUGE_KW, ROOMY_KVA, ROUNDING, UNSEEN_KVA, Advice, Probe, Violation

# The coarsest clock in common use, Windows', ticks every 15.6 ms.
TICK_NS = 16_000_000
ENVELOPE_BYTES = 40


class NotChecked(Exception):
    """The check does not apply to this controller."""


def _town(probe: Probe, count: int = 12, sign: float = 1.0) -> BidSet:
    """Small loads, at power factors down to 0.45. Twelve draw about 100 kVA."""
    rows = np.arange(count)
    p_kw = 1.0 + rows * 5 % 11
    return probe.bid_set(p_kw, sign * p_kw * (rows % 5) / 2, 1.0 + rows * 7 % 13)


def _one_fits(probe: Probe, row: int, count: int = 3) -> BidSet:
    """Sets that differ in `row` have no good decision in common."""
    return probe.bid_set(np.where(np.arange(count) == row, 5.0, HUGE_KW), np.zeros(count), np.ones(count))


def _expect_row(
    probe: Probe, row: int, when: str, event: EventRequest | None = None, frame: bytes | None = None
) -> None:
    try:
        served = probe.feasible(event or probe.next_event(ROOMY_KVA), frame)
    except Violation as violation:
        raise Violation(f"{when}, {violation}") from None
    if not served[row]:
        raise Violation(f"{when}, it shed bid {row}, the only one that fits")


def _unless_network_aware(probe: Probe) -> None:
    if probe.subject.traits.network_aware:
        raise NotChecked("the limit is on a network that only the controller knows; hil-rig run judges it")


def hello(probe: Probe) -> None:
    probe.subject.traits = probe.hello()


def sequence(probe: Probe) -> None:
    with probe.another() as other:
        other.sequence = 2**40 + 6  # Neither a count of requests nor 32 bits can match it.
        other.hello()
        other.bid(_town(other))
        other.hello()


def length(probe: Probe) -> None:
    for count in (1, 2, 12):
        probe.bid(_town(probe, count))
        for capacity_kva in (ROOMY_KVA, 30.0):
            probe.curtailment(probe.next_event(capacity_kva))


def values(probe: Probe) -> None:
    probe.bid(_town(probe))
    for capacity_kva in (ROOMY_KVA, 30.0, 0.5):
        probe.shares(probe.next_event(capacity_kva))


def someone_fits(probe: Probe) -> None:
    # The best bid by utility, and by utility per kVA, is the one that cannot be served.
    probe.bid(probe.bid_set([HUGE_KW, 4, 3], [0, 3, 1], [10 * HUGE_KW, 2, 1]))
    if not probe.decide(ROOMY_KVA).any():
        raise Violation(f"it served nobody, though a bid of 5 kVA fits in {ROOMY_KVA:,g}")
    if not probe.subject.traits.network_aware:
        probe.bid(_town(probe))
        if not probe.shares(probe.next_event(30.0)).any():
            raise Violation("it served nobody, though each of the 12 bids alone fits in 30 kVA")


def everyone_fits(probe: Probe) -> None:
    probe.bid(_town(probe))
    if short := np.count_nonzero(probe.decide(ROOMY_KVA) < 1 - 1e-6):
        raise Violation(f"it shed {short} of 12 bids, though all of them take 1% of the capacity")


def overload(probe: Probe) -> None:
    probe.bid(probe.bid_set([HUGE_KW] * 2, [0, 0], [1, 2]))
    probe.decide(ROOMY_KVA)


def capacity(probe: Probe) -> None:
    probe.bid(_town(probe))
    for capacity_kva in (90, 70, 50, 30, 10, 0.5, 60):
        probe.decide(capacity_kva)
    # The kW fit and so do the kvar. The kVA, 10, are over by a hair.
    probe.bid(probe.bid_set([3, 3], [4, 4], [1, 1]))
    probe.decide(9.99999)
    _unless_network_aware(probe)
    limits = Capacity(100.0, 0.0, 6.0, 1.0)
    served = probe.shares(replace(probe.next_event(*limits.in_kva_alone()), limits=limits))
    if (p_kw := 3 * served.sum()) > 5 * (1 + ROUNDING):
        raise Violation(f"it served {p_kw:g} kW on a capacity of 6 kW less a reserve of 1")


def reserve(probe: Probe) -> None:
    probe.bid(_town(probe))
    for capacity_kva, reserve_kva in ((200, 170), (50, 50), (30, 80)):
        probe.decide(capacity_kva, reserve_kva)
    _unless_network_aware(probe)


def leading(probe: Probe) -> None:
    for bids in (_town(probe, sign=-1.0), probe.bid_set([1, 1, 1, 2], [-9, 9, -9, -7], [5, 1, 5, 5])):
        probe.bid(bids)
        for capacity_kva in (70, 30, 12, 5):
            probe.decide(capacity_kva)
    _unless_network_aware(probe)


def critical_first(probe: Probe) -> None:
    probe.bid(probe.bid_set([6, 6], [0, 0], [9, 1], critical=[0, 1]))
    served = probe.decide(10.0)
    _unless_network_aware(probe)
    if served[1] < 1 - 1e-6:
        raise Advice("it shed a critical load that fits, so do not rely on it for a table that marks any")


def zero_customers(probe: Probe) -> None:
    probe.bid(_town(probe, 0))
    probe.decide(ROOMY_KVA)
    probe.decide(ROOMY_KVA, bids=_town(probe, 0))


def zero_capacity(probe: Probe) -> None:
    probe.bid(_town(probe))
    probe.decide(0.0)
    _unless_network_aware(probe)


def zero_demand(probe: Probe) -> None:
    probe.bid(probe.bid_set([0, 0, HUGE_KW], [0, 0, 0], [0, 2, 1]))
    if not probe.decide(ROOMY_KVA).any():
        raise Violation("it served nobody, though a bid has a utility and no demand")
    probe.decide(0.0)


def many_bids(probe: Probe) -> None:
    row, count = MAX_VALUES + 3, MAX_VALUES + 10
    probe.bid(_one_fits(probe, row, count))
    _expect_row(probe, row, "with two blocks a column")


def fresh_bids(probe: Probe) -> None:
    with probe.another() as other:
        for row in (0, 1):
            _expect_row(
                other, row, "with bids in the Event", other.next_event(ROOMY_KVA, bids=_one_fits(other, row))
            )
        _expect_row(other, 1, "after an Event whose bids should stand")


def bids_replaced(probe: Probe) -> None:
    for row, count in ((0, 3), (2, 3), (1, 2)):
        probe.bid(_one_fits(probe, row, count))
        _expect_row(probe, row, "after new bids")


def unknown_bids(probe: Probe) -> None:
    probe.bid(_town(probe))
    event = replace(probe.next_event(ROOMY_KVA), bids_id=probe.bids_id + 2**32)
    probe.refused(Reason.UNKNOWN_BIDS, "an Event with an unknown bids id", event)
    with probe.another() as other:
        other.refused(Reason.UNKNOWN_BIDS, "an Event before any bids", other.next_event(ROOMY_KVA))


def two_clients(probe: Probe) -> None:
    with probe.another() as first, probe.another() as second:
        # Both use bids id 1, as two plants do.
        first.bid(_one_fits(first, 0))
        second.bid(_one_fits(second, 1))
        for row, client in enumerate((first, second)):
            _expect_row(client, row, "while another client had other bids")


def any_layout(probe: Probe) -> None:
    event = probe.next_event(ROOMY_KVA, bids=_one_fits(probe, 1))
    frame = codec.encode(event)
    rest = frame[ENVELOPE_BYTES + 4 + int.from_bytes(frame[ENVELOPE_BYTES : ENVELOPE_BYTES + 4], "big") :]
    unknown, bare = encode_block(99, 0.0, [1.0, 2.0]), encode_block(codec.CAPACITY, event.time_s, [ROOMY_KVA])
    blocks = b"".join(len(block).to_bytes(4, "big") + block for block in (unknown, bare))
    when = "with an unknown channel, and the capacity last and without a reserve"
    _expect_row(probe, 1, when, event, frame[:ENVELOPE_BYTES] + rest + blocks)


def malformed(probe: Probe) -> None:
    damages: dict[str, Callable[[bytes], bytes]] = {
        "a message with the wrong magic": lambda frame: b"XXXX" + frame[4:],
        "an empty message": lambda frame: b"",
        "half an envelope": lambda frame: frame[:20],
        "a block that is cut short": lambda frame: frame[:-3],
        "a message of kind 99": lambda frame: frame[:6] + (99).to_bytes(2, "big") + frame[8:],
        "an Event with no capacity": lambda frame: frame[:ENVELOPE_BYTES],
    }
    probe.bid(_town(probe))
    for what, damage in damages.items():
        event = probe.next_event(ROOMY_KVA)
        probe.refused(Reason.MALFORMED, what, event, damage(codec.encode(event)))
    probe.shares(probe.next_event(ROOMY_KVA))


def bad_values(probe: Probe) -> None:
    probe.bid(_town(probe))
    bad_bids: dict[str, tuple[list[float], list[float], list[float]]] = {
        "a p_kw of NaN": ([1, math.nan], [0, 0], [1, 1]),
        "an infinite q_kvar": ([1, 1], [0, math.inf], [1, 1]),
        "a negative utility": ([1, 1], [0, 0], [1, -1]),
        "columns of unequal length": ([1, 1], [0], [1, 1]),
    }
    for what, columns in bad_bids.items():
        probe.refused(Reason.BAD_VALUE, what, probe.next_bids(probe.bid_set(*columns)))
    for kva in (math.nan, math.inf, -1.0):
        probe.refused(Reason.BAD_VALUE, f"a capacity of {kva:g}", probe.next_event(kva))
        probe.refused(Reason.BAD_VALUE, f"a reserve of {kva:g}", probe.next_event(ROOMY_KVA, kva))
    probe.shares(probe.next_event(ROOMY_KVA))


def other_version(probe: Probe) -> None:
    request, version = probe.next_hello(), 77
    frame = codec.encode(request)
    frame = frame[:4] + version.to_bytes(2, "big") + frame[6:]
    text = probe.refused(Reason.VERSION, f"a Hello of version {version}", request, frame).message
    if not {str(version), str(VERSION)} <= set(re.findall(r"\d+", text)):
        raise Violation(
            f'its text, "{text:.200}", does not name both version {version} and version {VERSION}'
        )


def priorities(probe: Probe) -> None:
    for bad in (0.0, 1.5, math.nan):
        bids = replace(probe.bid_set([1], [0], [1]), priority=np.array([bad]))
        probe.refused(Reason.BAD_VALUE, f"a priority of {bad:g}", probe.next_bids(bids))
    # Any one fits alone, even beside a feeder's own load, and no two fit together.
    for priority in ([1, 2, 3], [9, 2**53 - 1, 2**53], [7, 5, 2]):
        bids = probe.bid_set([60, 60, 60], [0, 0, 0], [1, 1e6, 1e3])
        probe.bid(replace(bids, priority=np.array(priority, float)))
        served, first = probe.decide(100.0), int(np.argmin(priority))
        if served[first] < 1 - 1e-6 and served.any():
            raise Advice(
                f"it shed priority {priority[first]} for a lower one, so a run with priorities may fail"
            )


def pre_arm(probe: Probe) -> None:
    rows = np.arange(12)
    bids, present = probe.bid_set(2.0 + rows, rows / 2, 1.0 + rows * 7 % 13), rows % 4 > 0
    probe.bid(bids)
    cases = [Capacity(60, 20), Capacity(60, 0, 25, 5), *map(Capacity, range(0, 3 * (MAX_TABLES - 3), 3))]
    cases.append(Capacity(ROOMY_KVA))
    tables, aware = probe.tables(cases, present), probe.subject.traits.network_aware
    for case, table in zip(cases, tables, strict=True):
        if (table & ~present).any():
            raise Violation(
                f"its table for {case.kva:g} kVA switches on a bid that is off: a table only sheds"
            )
        p_kw, q_kvar = table @ bids.p_kw, table @ bids.q_kvar
        for unit, drawn, limit, reserve in (
            ("kVA", math.hypot(p_kw, q_kvar), case.kva, case.reserve_kva),
            ("kW", p_kw, case.kw, case.reserve_kw),
        ):
            if drawn > (limit + UNSEEN_KVA if aware else limit - reserve) * (1 + ROUNDING):
                raise Violation(
                    f"its table for {limit:g} {unit}, less a reserve of {reserve:g}, keeps {drawn:.6g} on"
                )
    if not np.array_equal(tables[-1], present):
        raise Violation("its last table sheds, though those who are on take 1% of that capacity")
    if (probe.decide(ROOMY_KVA) < 1 - 1e-6).any():
        raise Violation("after the tables, it no longer served everyone where there is ample room")
    unknown = replace(probe.next_arm(cases, present), bids_id=probe.bids_id + 2**32)
    probe.refused(Reason.UNKNOWN_BIDS, "an Arm with an unknown bids id", unknown)
    probe.refused(Reason.BAD_VALUE, "an Arm with a capacity of -1", probe.next_arm([Capacity(-1)], present))


def packed(probe: Probe) -> None:
    for count in (0, 1, 31, 32, 33, 100):
        # No swap of bits, bytes or words leaves this pattern as it is.
        small = np.isin(np.arange(count), (0, 2, 9, 31, 32, 37, 70, 99))
        probe.bid(probe.bid_set(np.where(small, 1.0, HUGE_KW), np.zeros(count), np.ones(count)))
        served = probe.shares(replace(probe.next_event(ROOMY_KVA), packed=True))
        if len(wrong := np.flatnonzero((served > 0.5) != small)):
            raise Violation(
                f"asked for a packed decision on {count} bids, it has bid {wrong[0]} "
                + ("off, which fits" if small[wrong[0]] else "on, which is 100 times the capacity")
            )
        probe.decide(ROOMY_KVA)


def one_reply(probe: Probe) -> None:
    probe.listen(0.2)  # Also long enough for `stamps` to tell the rate of a coarse clock.
    probe.hello()
    if probe.subject.extra_replies:
        raise Violation(probe.subject.extra_replies[0])


def utility(probe: Probe) -> None:
    if probe.subject.wrong_utilities:
        raise Violation(probe.subject.wrong_utilities[0])


def stamps(probe: Probe) -> None:
    stamped = [each for each in probe.subject.stamps if each.received_ns or each.ready_ns]
    if not stamped:
        raise NotChecked("it sends 0 for both, so its runs will have no decide_ms")
    for sent_ns, received_ns, ready_ns, answered_ns in stamped:
        if not 0 <= ready_ns - received_ns <= (answered_ns - sent_ns) * 1.01 + TICK_NS:
            raise Violation(
                f"it claimed to take {(ready_ns - received_ns) / 1e6:,.6g} ms "
                f"of a round trip of {(answered_ns - sent_ns) / 1e6:,.3f} ms"
            )
    if any(later.received_ns < earlier.ready_ns for earlier, later in pairwise(stamped)):
        raise Violation("its clock ran backwards between two replies")
    first, last = stamped[0], stamped[-1]
    least_ns, most_ns = last.sent_ns - first.answered_ns, last.answered_ns - first.sent_ns
    elapsed_ns = last.received_ns - first.received_ns
    if not least_ns * 0.99 - TICK_NS <= elapsed_ns <= most_ns * 1.01 + TICK_NS:
        raise Violation(
            f"its clock moved by {elapsed_ns:,} in {most_ns:,} ns, so it does not count nanoseconds"
        )


class ProtocolCheck(NamedTuple):
    run: Callable[[Probe], None]
    wants: str
    # Whether the later checks mean nothing once this one has failed.
    essential: bool = False
    # The trait without which it is left out.
    trait: str = ""

    @property
    def name(self) -> str:
        return self.run.__name__.replace("_", "-")


CHECKS = (
    ProtocolCheck(hello, "a Hello gets a Ready", essential=True),
    ProtocolCheck(sequence, "a reply carries its request's number", essential=True),
    ProtocolCheck(length, "a decision has one value for each bid", essential=True),
    ProtocolCheck(values, "each value is from 0 to 1, and the utility is finite", essential=True),
    ProtocolCheck(someone_fits, "someone is served when someone fits"),
    ProtocolCheck(everyone_fits, "everyone is served when there is ample room"),
    ProtocolCheck(overload, "a load of 100 times the capacity is shed"),
    ProtocolCheck(capacity, "the magnitude of the sum is within the capacity"),
    ProtocolCheck(reserve, "the reserve is kept free"),
    ProtocolCheck(leading, "leading power factors stay within the capacity"),
    ProtocolCheck(critical_first, "critical loads are served first"),
    ProtocolCheck(zero_customers, "no bids get an empty decision"),
    ProtocolCheck(zero_capacity, "no load is served on no capacity"),
    ProtocolCheck(zero_demand, "bids with no demand get a decision"),
    ProtocolCheck(many_bids, "columns of over 8,190 values are joined and split"),
    ProtocolCheck(fresh_bids, "bids in an Event are decided on, and then stand"),
    ProtocolCheck(bids_replaced, "new bids replace the old"),
    ProtocolCheck(unknown_bids, "an unknown bids id is refused with reason 3"),
    ProtocolCheck(two_clients, "two clients' bids are kept apart"),
    ProtocolCheck(any_layout, "channels come in any order, and unknown ones are skipped"),
    ProtocolCheck(malformed, "malformed messages are refused with reason 1, and the bids stand"),
    ProtocolCheck(bad_values, "bad values are refused with reason 4, and the bids stand"),
    ProtocolCheck(other_version, "another version is refused with reason 2, naming both"),
    ProtocolCheck(
        priorities, "a higher priority is served first, whatever its utility", trait="knows_priority"
    ),
    ProtocolCheck(pre_arm, "each table only sheds, and fits its capacity", trait="arms"),
    ProtocolCheck(
        packed,
        "a packed decision has each bid's bit in its place, and comes only if asked for",
        trait="packs",
    ),
    # These three judge all the replies so far.
    ProtocolCheck(one_reply, "each request gets exactly one reply"),
    ProtocolCheck(utility, "the utility claimed is the utility served"),
    ProtocolCheck(stamps, "the stamps are nanoseconds on a monotonic clock"),
)
