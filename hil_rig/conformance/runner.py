"""Runs the checks in turn, and stops trying once the rest could tell nothing."""

from collections.abc import Iterator
from contextlib import closing
from typing import Literal

from msgspec import Struct

from hil_rig.conformance.checks import CHECKS, Check, NotChecked, hello
from hil_rig.conformance.probe import Advice, Fault, Probe, Silence, Trial
from hil_rig.errors import RunError


class Finding(Struct, frozen=True):
    """A verdict of None is a check that could not be made. Any but a pass has a cause."""

    name: str
    wants: str
    verdict: Literal["pass", "fail", "warning"] | None
    cause: str = ""


def run_checks(trial: Trial) -> Iterator[Finding]:
    """A finding for each check, as it ends. Raises RunError if nothing answers at all."""
    with closing(Probe(trial)) as probe:
        obstacle = ""
        for check in CHECKS:
            if check.trait and not getattr(trial.traits, check.trait):
                continue
            if obstacle:
                yield Finding(check.name, check.wants, None, obstacle)
                continue
            finding = _try(check, probe)
            yield finding
            if finding.verdict == "fail" and check.essential:
                obstacle = f"{check.name} must pass first"
            elif finding.verdict == "fail" and not _alive(probe):
                obstacle = f"the controller stopped answering during {check.name}"


def _try(check: Check, probe: Probe) -> Finding:
    try:
        check.run(probe)
    except Fault as fault:
        if check.run is hello and isinstance(fault, Silence):
            trial = probe.trial
            keys = "allow this key" if trial.keys else "need no --keys"
            raise RunError(
                f"nothing answered at {trial.endpoint} within {trial.timeout_s:g} s: "
                f"the controller must be running, bind a ROUTER socket there, and {keys}"
            ) from None
        return Finding(check.name, check.wants, "fail", str(fault))
    except Advice as advice:
        return Finding(check.name, check.wants, "warning", str(advice))
    except NotChecked as reason:
        return Finding(check.name, check.wants, None, str(reason))
    return Finding(check.name, check.wants, "pass")


def _alive(probe: Probe) -> bool:
    try:
        probe.hello()
    except Fault as fault:
        return not isinstance(fault, Silence)
    return True
