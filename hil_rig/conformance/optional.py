"""Checks of what a controller need not do. Each is tried only on one that says it does."""

import math

import numpy as np
from msgspec.structs import replace

from bridge import Capacity
from bridge.messages import MAX_TABLES, Reason
from hil_rig.conformance.probe import HUGE_KW, ROOMY_KVA, ROUNDING, UNSEEN_KVA, Advice, Fault, Probe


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
    tables, aware = probe.tables(cases, present), probe.trial.traits.network_aware
    for case, table in zip(cases, tables, strict=True):
        if (table & ~present).any():
            raise Fault(f"its table for {case.kva:g} kVA switches on a bid that is off: a table only sheds")
        p_kw, q_kvar = table @ bids.p_kw, table @ bids.q_kvar
        for unit, drawn, limit, reserve in (
            ("kVA", math.hypot(p_kw, q_kvar), case.kva, case.reserve_kva),
            ("kW", p_kw, case.kw, case.reserve_kw),
        ):
            if drawn > (limit + UNSEEN_KVA if aware else limit - reserve) * (1 + ROUNDING):
                raise Fault(
                    f"its table for {limit:g} {unit}, less a reserve of {reserve:g}, keeps {drawn:.6g} on"
                )
    if not np.array_equal(tables[-1], present):
        raise Fault("its last table sheds, though those who are on take 1% of that capacity")
    if (probe.decide(ROOMY_KVA) < 1 - 1e-6).any():
        raise Fault("after the tables, it no longer served everyone where there is ample room")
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
            raise Fault(
                f"asked for a packed decision on {count} bids, it has bid {wrong[0]} "
                + ("off, which fits" if small[wrong[0]] else "on, which is 100 times the capacity")
            )
        probe.decide(ROOMY_KVA)
