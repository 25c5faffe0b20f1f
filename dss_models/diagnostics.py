"""Diagnostics: whatever the rig has to say about a model, a file or a run. Logic reads the code, never the text."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from dss_models.errors import listed

Severity = Literal["note", "warning", "untested", "inconclusive"]
# What another power flow could turn.
POWER_FLOW_CHECKS = ("capacity", "voltage", "rating", "trip")


@dataclass(frozen=True, slots=True)
class Diagnostic:
    """One line for the user. `code` names its kind, and `check` the check that it leaves open, if any."""

    code: str
    text: str
    severity: Severity = "warning"
    check: str = ""


def note(code: str, text: str) -> Diagnostic:
    """How an input was understood."""
    return Diagnostic(code, text, "note")


def warning(code: str, text: str) -> Diagnostic:
    """Something to look at, which cannot turn the verdict."""
    return Diagnostic(code, text)


def untested(code: str, check: str, text: str) -> Diagnostic:
    """A check whose question the run never asked."""
    return Diagnostic(code, text, "untested", check)


def inconclusive(code: str, check: str, text: str) -> Diagnostic:
    """A check that the rig cannot vouch for."""
    return Diagnostic(code, text, "inconclusive", check)


def naming(code: str, message: str, names: Sequence[str], *checks: str) -> Iterator[Diagnostic]:
    """A warning about `names`, if there are any, which also makes each of `checks` inconclusive."""
    if names:
        yield warning(code, text := f"{message}: {listed(names, 3)}")
        yield from (inconclusive(code, check, text) for check in checks)
