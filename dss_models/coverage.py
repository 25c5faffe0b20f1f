"""What a model sets that a run does not represent. coverage.toml classifies all that OpenDSS has."""

import functools
import tomllib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from dss_models.diagnostics import POWER_FLOW_CHECKS, Diagnostic, naming, note
from dss_models.engine import MACHINES, PROTECTION, Element, Engine, properties
from dss_models.errors import listed
from dss_models.reading.script import Script


@dataclass(frozen=True)
class Gap:
    """One [[gap]] of coverage.toml, which explains the fields. Lists are words with spaces between."""

    code: str
    classes: str
    text: str
    properties: str = ""
    unless: str = ""
    defaults_count: bool = False
    never_given: bool = False
    roles: str = "kept"
    needs_der: bool = False
    checks: str = " ".join(POWER_FLOW_CHECKS)
    during: str = ""
    note: bool = False

    def applies(self, key: str, value: str) -> bool:
        value = value.strip("[]() ")
        return bool(value) and not {value, f"{key}={value}"} & set(self.unless.split())

    def diagnostics(self, names: list[str]) -> list[Diagnostic]:
        if self.note and names:
            return [note(self.code, f"{self.text}: {listed(names, 3)}")]
        return list(naming(self.code, self.text, names, *self.checks.split()))


@functools.cache
def table() -> tuple[dict[str, set[str]], list[Gap]]:
    """For each class, and for "set" and "command", every name that is classified; and the gaps."""
    read = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
    gaps = [Gap(**each) for each in read["gap"]]
    known = {kind: set(" ".join(lists.values()).split()) for kind, lists in read["class"].items()}
    for gap in gaps:
        for kind in gap.classes.split():
            known[kind].update(gap.properties.split())
    return known, gaps


def unrepresented(
    script: Script, engine: Engine, roles: Mapping[str, str], outside: Collection[str]
) -> Iterator[tuple[str, Diagnostic]]:
    """Each diagnostic, with its gap's `during`. `roles` has the units that something else stands for.

    Elements at the buses `outside` are in the engine, but not in an island that is judged.
    """
    known, gaps = table()
    unknown = [f"{kind} {key}" for kind, key in script.given if key not in known.get(kind, ())]
    for each in naming(
        "unknown-property", "hil-rig does not know these settings", unknown, *POWER_FLOW_CHECKS
    ):
        yield "", each
    nodes = engine.node_names() if outside else []
    for gap in gaps:
        if gap.needs_der and not engine.elements(*MACHINES, "isource"):
            continue
        names = []
        for kind in gap.classes.split():
            # Only what the script sets somewhere is looked for, which spares most models the search.
            keys = [
                key for key in gap.properties.split() if gap.defaults_count or (kind, key) in script.given
            ]
            if gap.never_given:
                names += [
                    f"{kind} {key}"
                    for key in keys
                    if gap.applies(key, script.given[kind, key].lower() or key)
                ]
            elif keys or not gap.properties:
                for element in engine.elements(kind, enabled=False):
                    found = [
                        key for key in keys
                        if (gap.defaults_count or element.order(key)) and gap.applies(key, element.text(key))
                    ]  # fmt: skip
                    if (found or not keys) and _role(element, roles, outside, nodes) in gap.roles.split():
                        names.append(
                            f"{element.full_name} ({', '.join(found)})" if found else element.full_name
                        )
        for each in gap.diagnostics(names):
            yield gap.during, each


def _role(element: Element, roles: Mapping[str, str], outside: Collection[str], nodes: list[str]) -> str:
    """Its role in the run, or "" if it has none."""
    if element.full_name in roles:
        return roles[element.full_name]
    if not element.integer("enabled"):
        return ""
    if element.kind in PROTECTION and (switch := element.linked("switchedobj")):
        ends = [
            switch.is_open(end, n + 1)
            for end in {1, element.integer("switchedterm")}
            for n in range(switch.phases)
        ]
        if sum(ends) >= switch.phases or not switch.integer("enabled"):
            return ""
        element = switch
    wired = "bus1" in properties()[element.kind]
    return "" if outside and wired and element.bus(nodes) in outside else "kept"
