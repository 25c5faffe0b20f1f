"""Taking elements out of a model, without leaving a control that still reads them."""

import math
from collections.abc import Collection, Sequence

from dss_models.engine import MACHINES, METERS, SOURCES, Element, Engine
from dss_models.topology.wiring import BRANCHES

# What each control or meter acts on or reads.
_WATCHED = {
    "regcontrol": ("transformer",),
    "capcontrol": ("capacitor", "element"),
    "swtcontrol": ("switchedobj",),
    **dict.fromkeys(("relay", "recloser", "fuse"), ("monitoredobj", "switchedobj")),
    **dict.fromkeys(("storagecontroller", "gendispatcher", "espvlcontrol", *METERS), ("element",)),
}
# Each control's list of units, and the classes that it takes whole when it has no list.
_FLEETS = {
    "invcontrol": ("derlist", ("pvsystem", "storage")),
    "expcontrol": ("derlist", ("pvsystem",)),
    "storagecontroller": ("elementlist", ("storage",)),
    "gendispatcher": ("genlist", ("generator",)),
}


def disable_elements(engine: Engine, names: Collection[str]) -> None:
    """Disable these elements, and whatever watches them."""
    for control in engine.elements(*_WATCHED):
        if any(
            (watched := control.linked(key)) and watched.full_name in names for key in _WATCHED[control.kind]
        ):
            control.disable()
    for element in engine.elements(*SOURCES, "load", *MACHINES, *BRANCHES):
        if element.full_name in names:
            element.disable()
    for control in engine.elements(*_FLEETS):
        key, kinds = _FLEETS[control.kind]
        if any(name.startswith(kinds) for name in names):
            _trim(control, key, [unit.full_name for unit in engine.elements(*kinds)])


def _trim(control: Element, key: str, enabled: Sequence[str]) -> None:
    """A control goes on reading a disabled unit's nodes, whose numbers are stale."""
    left = {*enabled, *(name.partition(".")[2] for name in enabled)}
    fleet = control.texts(key) or [name if key == "derlist" else name.partition(".")[2] for name in enabled]
    weights = control.numbers("weights") if key != "derlist" else []
    kept = [index for index, name in enumerate(fleet) if name in left]
    if not kept:
        control.disable()
    elif len(weights) == len(fleet) and all(map(math.isfinite, weights)):
        control.edit(**{key: [fleet[index] for index in kept], "weights": [weights[index] for index in kept]})
    else:
        control.edit(**{key: [fleet[index] for index in kept]})
