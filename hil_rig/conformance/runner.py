"""Runs the checks in turn, and stops trying once the rest could tell nothing."""

from collections.abc import Iterator
from contextlib import closing
from typing import Literal

from msgspec import Struct

from hil_rig.conformance.checks import CHECKS, NotChecked, ProtocolCheck, hello
from hil_rig.conformance.probe import Advice, ControllerUnderTest, Probe, Silence, Violation
from hil_rig.errors import RunError


class CheckResult(Struct, frozen=True):
    """One check's verdict, or None if it could not be made. Any but a pass has a cause."""

    name: str
    wants: str
    verdict: Literal["pass", "fail", "warning"] | None
    cause: str = ""


def run_checks(subject: ControllerUnderTest) -> Iterator[CheckResult]:
    """A result for each check, as it ends. Raises RunError if nothing answers at all."""
    with closing(Probe(subject)) as probe:
        obstacle = ""
        for check in CHECKS:
            if check.trait and not getattr(subject.traits, check.trait):
                continue
            if obstacle:
                yield CheckResult(check.name, check.wants, None, obstacle)
                continue
            result = _try(check, probe)
            yield result
            if result.verdict == "fail" and check.essential:
                obstacle = f"{check.name} must pass first"
            elif result.verdict == "fail" and not _alive(probe):
                obstacle = f"the controller stopped answering during {check.name}"


def _try(check: ProtocolCheck, probe: Probe) -> CheckResult:
    try:
        check.run(probe)
    except Violation as violation:
        if check.run is hello and isinstance(violation, Silence):
            subject = probe.subject
            keys = "allow this key" if subject.keys else "need no --keys"
            raise RunError(
                f"nothing answered at {subject.endpoint} within {subject.timeout_s:g} s: "
                f"the controller must be running, bind a ROUTER socket there, and {keys}"
            ) from None
        return CheckResult(check.name, check.wants, "fail", str(violation))
    except Advice as advice:
        return CheckResult(check.name, check.wants, "warning", str(advice))
    except NotChecked as reason:
        return CheckResult(check.name, check.wants, None, str(reason))
    return CheckResult(check.name, check.wants, "pass")


def _alive(probe: Probe) -> bool:
    try:
        probe.hello()
    except Violation as violation:
        return not isinstance(violation, Silence)
    return True
