"""msgspec's complaint about a setting, in a user's words and with its line."""

import difflib
import re
from collections.abc import Sequence
from typing import get_args

import msgspec

from hil_rig.scenario.settings import CheckName, Scenario, TripSetting
from hil_rig.scenario.sources import KINDS, Switching


def explain(error: msgspec.ValidationError) -> tuple[str, str]:
    """The field, and the cause."""
    cause, _, place = str(error).partition(" - at `$.")
    field = place.rstrip("`")
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", cause, re.DOTALL):
        name = unknown[1]
        if field and name in Scenario.__struct_fields__:
            return f"{field}.{name}", "it belongs above the first [table]"
        if field.startswith(("source[", "event[")):
            kinds = KINDS.values() if field.startswith("source") else [Switching]
            theirs = sorted({own for kind in kinds for own in kind.__struct_fields__})
            if name in theirs:
                return f"{field}.{name}", "it is a setting of the other kind of unit"
            return f"{field}.{name}", _no_such(name, theirs)
        if field:
            hint = f" (it has {', '.join(TripSetting.__struct_fields__)})" * field.startswith("trip")
            return f"{field}.{name}", f"no such setting{hint}"
        return name, _no_such(name, Scenario.__struct_fields__)
    if missing := re.fullmatch(r"Object missing required field `(.*)`", cause):
        return f"{field}.{missing[1]}", "it is missing"
    if field.startswith("source[") and field.endswith(".kind"):
        return field, f"it must be {' or '.join(KINDS)}"
    if cause.startswith("Invalid enum value") and field.startswith(("require[", "waive[")):
        known = get_args(CheckName)
        return field.partition("[")[0], f"{cause.split()[-1]} is not a check (they are {', '.join(known)})"
    if cause.startswith("Invalid enum value") and field in Scenario.__annotations__:
        words = re.findall(r"'([^']+)'", str(Scenario.__annotations__[field]))
        return field, f"{cause.removeprefix('Invalid enum value ')} is not one of {', '.join(words)}"
    for code, word in (
        ("float", "a number"),
        ("int", "a whole number"),
        ("str", "text"),
        ("bool", "true or false"),
    ):
        cause = re.sub(rf"\b{code}\b", word, cause)
    cause = cause.replace("`", "").replace(" | null", "").replace(" |", " or")
    return field, cause[0].lower() + cause[1:]


def _no_such(name: str, known: Sequence[str]) -> str:
    close = [other for other in known if other.startswith(name)] or difflib.get_close_matches(name, known)
    return f"no such setting; did you mean {close[0]}?" if close else "no such setting"


def line_of(field: str, text: str) -> str:
    name = re.escape(re.sub(r"\[.*?\]", "", field).rpartition(".")[2]).replace("_", "[-_]")
    found = list(re.finditer(rf"^[ \t\[]*{name}[ \t]*[=\].]", text, re.IGNORECASE | re.MULTILINE))
    return f", line {text.count(chr(10), 0, found[0].start()) + 1}" if len(found) == 1 else ""
