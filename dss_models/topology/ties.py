"""Branches that a model has open or disabled, made ready to be closed in a run."""

from collections.abc import Mapping, Sequence

from dss_models.engine import PROTECTION, TRANSFORMERS, Element, Engine, bus_of
from dss_models.topology.wiring import Wiring


def _branches(engine: Engine) -> dict[str, Element]:
    return {each.full_name: each for each in engine.elements("line", "reactor", *TRANSFORMERS, enabled=False)}


def ties_to_prepare(engine: Engine, wiring: Wiring, names: Sequence[str]) -> dict[str, bool]:
    """Those of these that are disabled or join two parts of the model, each with whether it joins any."""
    branches, parts, found = _branches(engine), wiring.parts(), {}
    for name in names:
        if (branch := branches.get(name)) is None:
            continue
        buses = [bus_of(spec.lower()) for spec in branch.active().BusNames()]
        ends = {parts.setdefault(bus, -len(parts) - 1) for bus in buses}
        if len(ends) > 1 or not branch.integer("enabled"):
            found[name] = len(ends) > 1
            parts = {bus: min(ends) if part in ends else part for bus, part in parts.items()}
    return found


def prepare_ties(engine: Engine, ties: Mapping[str, bool]) -> None:
    """Enable each, and close or open it. Whatever else operates it would put it back in the next solve."""
    if not ties:
        return
    for control in engine.elements("swtcontrol", *PROTECTION):
        if (target := control.linked("switchedobj")) and target.full_name in ties:
            control.disable()
    branches = _branches(engine)
    for name, closed in ties.items():
        branch = branches[name]
        branch.active().Enabled(True)
        for terminal in range(1, branch.active().NumTerminals() + 1):
            for conductor in range(1, branch.conductors + 1):
                branch.switch(closed, terminal, conductor)
    engine.rebuild()
