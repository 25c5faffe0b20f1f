"""Each controller here has one fault, and must fail the check for that fault."""

import math
import time

import numpy as np
import pytest
from msgspec.structs import replace

from bridge import codec
from bridge.messages import BidsRequest
from hil_rig.conformance.checks import CHECKS
from hil_rig.conformance.probe import ControllerUnderTest
from hil_rig.conformance.runner import run_checks
from tests.conformance.controllers import Arming, Packing, Sound, in_thread

WRONG = []


def fails(check, cause, also=()):
    def register(controller):
        WRONG.append(pytest.param(controller, check, cause, set(also), id=controller.__name__))
        return controller

    return register


def findings_of(controller, timeout_s=30.0):
    with in_thread(controller) as endpoint:
        return {
            each.name: each for each in run_checks(ControllerUnderTest(endpoint, None, "", timeout_s, "b1"))
        }


def named(findings, verdict):
    return {name for name, finding in findings.items() if finding.verdict == verdict}


# The checks that need a load to be served.
SERVING = {"someone-fits", "everyone-fits", "zero-demand"}
SERVING |= {"many-bids", "fresh-bids", "bids-replaced", "two-clients", "any-layout"}


@fails("hello", "protocol version 2, and this end speaks version 1")
class SpeaksVersion2(Sound):
    def frames(self, identity, frame):
        return [reply[:4] + b"\0\2" + reply[6:] for reply in super().frames(identity, frame)]


@fails("hello", "with a Hello, not a Ready")
class Echoes(Sound):
    def frames(self, identity, frame):
        return [frame]


@fails("capacity", "6 kW on a capacity of 6 kW less a reserve of 1")
class ReadsOnlyTheKvaOfBothLimits(Sound):
    def limit(self, event):
        return event.limits.kva if event.limits else super().limit(event)


@fails("priorities", "a priority of 0 with a Ready")
class TakesAnyPriority(Arming):
    valid = Sound.valid


@fails("packed", "on 31 bids, it has bid 0 off, which fits")
class PacksBackwards(Packing):
    def pack(self, reply):
        return super().pack(replace(reply, served=reply.served[::-1], utility=reply.served.sum()))


@fails("packed", "though the Event did not ask")
class PacksOnceAskedForEver(Packing):
    ever = False

    def asked(self, frame):
        self.ever |= super().asked(frame)
        return self.ever


@fails("pre-arm", "a table only sheds")
class TablesRestoreLoad(Arming):
    def table(self, bids, case, present):
        return super().table(bids, case, present + 1)


@fails("pre-arm", "less a reserve of 20")
class TablesIgnoreTheReserve(Arming):
    def table(self, bids, case, present):
        return super().table(bids, replace(case, reserve_kva=0, reserve_kw=0), present)


@fails("pre-arm", "its last table sheds")
class TablesShedEveryone(Arming):
    def table(self, bids, case, present):
        return 0 * present


@fails("sequence", "under number 7")
class Keeps32BitsOfTheSequence(Sound):
    def reply(self, identity, frame):
        reply = super().reply(identity, frame)
        return replace(reply, sequence=reply.sequence % 2**32)


@fails("length", "0 decisions for 1 bids")
class DropsTheLastValue(Sound):
    def decision(self, bids, event):
        served, utility = super().decision(bids, event)
        return served[:-1], utility


@pytest.mark.parametrize("value", [math.nan, -1.0, 2.0])
def test_a_value_outside_0_to_1_fails_and_ends_the_checks(value):
    class Wrong(Sound):
        def decision(self, bids, event):
            served, utility = super().decision(bids, event)
            return np.where(served == 0, value, served), utility

    findings = findings_of(Wrong())
    assert named(findings, "fail") == {"values"}
    assert f"is {value}, which is not from 0 to 1" in findings["values"].cause
    assert named(findings, "pass") == {"hello", "sequence", "length"}


@fails("values", "the utility is nan")
class ClaimsNaN(Sound):
    def decision(self, bids, event):
        return super().decision(bids, event)[0], math.nan


@fails("someone-fits", "served nobody", also=SERVING)
class ShedsAll(Sound):
    def choose(self, bids, limit_kva):
        return np.zeros(len(bids.p_kw))


@fails("everyone-fits", "shed 11 of 12")
class ServesOnlyOne(Sound):
    def choose(self, bids, limit_kva):
        served = super().choose(bids, limit_kva)
        return served * (served.cumsum() == 1)


@fails("capacity", "kVA on a capacity of", also={"reserve", "leading"})
class CountsOnlyKw(Sound):
    def size(self, total):
        return total.real


@fails("capacity", "served 10 kVA on a capacity of 9.99999")
class AllowsAHairTooMuch(Sound):
    def limit(self, event):
        return super().limit(event) * 1.00001


@fails("reserve", "capacity of 200 less a reserve of 170")
class IgnoresTheReserve(Sound):
    def limit(self, event):
        return event.capacity_kva


@fails("reserve", "capacity of 30 less a reserve of 80")
class SquaresANegativeLimit(Sound):
    def limit(self, event):
        return abs(event.capacity_kva - event.reserve_kva)


@fails("leading", "kVA on a capacity of")
class TakesLeadingKvarAsFree(Sound):
    def size(self, total):
        return math.hypot(total.real, max(total.imag, 0))


@fails("overload", "served 2,000,000 kVA", also=SERVING - {"everyone-fits"})
class ClaimsANetworkAndServesAll(Sound):
    network_aware = True

    def limit(self, event):
        return math.inf


@fails("zero-capacity", "on a capacity of 0", also={"zero-demand"})
class TakesZeroForNoLimit(Sound):
    def limit(self, event):
        return super().limit(event) if event.capacity_kva else math.inf


@fails("zero-customers", "refused 0 bids (reason 4")
class RefusesNoBids(Sound):
    def valid(self, request):
        return super().valid(request) and not (
            isinstance(request, BidsRequest) and not len(request.bids.p_kw)
        )


@fails("zero-demand", "a utility and no demand")
class SkipsZeroDemand(Sound):
    def choose(self, bids, limit_kva):
        return super().choose(bids, limit_kva) * (bids.p_kw > 0)


@fails("many-bids", "8,190 decisions for 8,200 bids")
class ReadsOneBlock(Sound):
    def decision(self, bids, event):
        served, utility = super().decision(bids, event)
        return served[:8190], utility


@fails("fresh-bids", "refused an Event on standing bids (reason 3")
class ForgetsFreshBids(Sound):
    def decision(self, bids, event):
        if event.bids is not None:
            self.standing = {key: kept for key, kept in self.standing.items() if kept[1] is not bids}
        return super().decision(bids, event)


@fails("bids-replaced", "after new bids, it served 1,000,000 kVA")
class TakesBidsOfTheSameCountForTheSame(Sound):
    def keep(self, identity, request):
        _, old = self.standing.get(identity, (0, None))
        if isinstance(request, BidsRequest) and old is not None and len(old.p_kw) == len(request.bids.p_kw):
            request = replace(request, bids=old)
        super().keep(identity, request)


@fails("unknown-bids", "unknown bids id with a Curtailment")
class IgnoresTheBidsId(Sound):
    def knows(self, bids_id, event):
        return True


@fails("two-clients", "while another client had other bids, it served 1,000,000 kVA")
class SharesBidsBetweenClients(Sound):
    def key(self, identity):
        return None


@fails("any-layout", "reason 1")
class WantsTheCapacityFirst(Sound):
    def decode(self, frame):
        return super().decode(frame[:40] if frame[6:8] == b"\0\3" and frame[44:48] != b"\0\0\0\1" else frame)


@fails("malformed", "answered a message with the wrong magic with a Curtailment")
class IgnoresTheMagic(Sound):
    def decode(self, frame):
        return super().decode(codec.MAGIC + frame[4:])


@fails("bad-values", "answered a p_kw of NaN with a Ready")
class TakesAnyValue(Sound):
    def valid(self, request):
        return True


@fails("bad-values", "refused an Event on standing bids (reason 3")
class LosesItsBidsToBadValues(Sound):
    def refusal(self, sequence, reason, text):
        if reason == 4:
            self.standing.clear()
        return super().refusal(sequence, reason, text)


@fails("other-version", "with reason 1, not 2")
class CallsAnotherVersionMalformed(Sound):
    def refusal(self, sequence, reason, text):
        return super().refusal(sequence, 1 if reason == 2 else reason, text)


@fails("other-version", "does not name both")
class NamesNoVersion(Sound):
    def refusal(self, sequence, reason, text):
        return super().refusal(sequence, reason, "no")


@fails("one-reply", "not due")
class RepliesTwice(Sound):
    def frames(self, identity, frame):
        return super().frames(identity, frame) * 2


@fails("utility", "claimed a utility of")
class ClaimsEveryonesUtility(Sound):
    def decision(self, bids, event):
        return super().decision(bids, event)[0], float(bids.utility.sum())


@fails("stamps", "does not count nanoseconds")
class StampsMicroseconds(Sound):
    def now_ns(self):
        return time.perf_counter_ns() // 1000


@fails("stamps", "claimed to take -")
class SwapsItsStamps(Sound):
    def reply(self, identity, frame):
        reply = super().reply(identity, frame)
        return replace(reply, received_ns=reply.ready_ns + 1, ready_ns=reply.received_ns)


@pytest.mark.parametrize(("controller", "check", "cause", "also"), WRONG)
def test_a_wrong_controller_fails_for_its_own_fault(controller, check, cause, also):
    findings = findings_of(controller())
    assert named(findings, "fail") == {check} | also
    assert cause in findings[check].cause


def test_every_check_is_seen_to_fail():
    assert {case.values[1] for case in WRONG} == {check.name for check in CHECKS} - {"critical-first"}


def test_the_controller_that_they_derive_from_passes_every_check():
    class Both(Packing, Arming):
        pass

    assert len(named(findings_of(Both()), "pass")) == len(CHECKS)
    plain = findings_of(Sound())
    assert (
        named(plain, "pass")
        == set(plain)
        == {check.name for check in CHECKS} - {"priorities", "pre-arm", "packed"}
    )


def test_a_controller_that_dies_is_not_waited_for_again():
    class Dies(Sound):
        unanswered = 0

        def frames(self, identity, frame):
            if self.unanswered or not frame.startswith(codec.MAGIC):
                self.unanswered += 1
                return []
            return super().frames(identity, frame)

    controller = Dies()
    findings = findings_of(controller, timeout_s=2.0)
    assert named(findings, "fail") == {"malformed"}
    assert findings["malformed"].cause == "no reply to a message with the wrong magic within 2 s"
    assert findings["bad-values"].cause == "the controller stopped answering during malformed"
    assert controller.unanswered == 2


def test_what_the_protocol_leaves_optional_is_neither_a_pass_nor_a_failure():
    class Plain(Sound):
        def now_ns(self):
            return 0

        def order(self, bids):
            return range(len(bids.p_kw))

    findings = findings_of(Plain())
    assert (named(findings, "fail"), named(findings, "warning")) == (set(), {"critical-first"})
    assert named(findings, None) == {"stamps"}


def test_ignoring_priorities_is_a_warning_as_ignoring_critical_loads_is():
    class Ignores(Arming):
        order = Sound.order

    findings = findings_of(Ignores())
    assert (named(findings, "fail"), named(findings, "warning")) == (set(), {"priorities"})


def test_the_limit_of_a_network_aware_controller_reads_not_checked():
    class Aware(Sound):
        network_aware = True

        def limit(self, event):
            return event.capacity_kva + 50  # Its feeder has generation.

    findings = findings_of(Aware())
    assert named(findings, "fail") == set()
    assert named(findings, None) == {"capacity", "reserve", "leading", "critical-first", "zero-capacity"}
