"""What the controller is told of disturbances that are about to come."""

from collections.abc import Sequence

from hil_rig.sim.disturbances import Connect, Disconnect, SetPoint, Synchronise, Unload
from hil_rig.sim.dynamic.island import Dynamic
from hil_rig.sim.island import Disturbance


def announced(
    island: Dynamic, due: Sequence[Disturbance], running: Sequence[bool], stranded: frozenset[int]
) -> tuple[list[bool], str]:
    """Which of the sources that will be `running` it may count on, and what happens, in words."""
    before, on = island.machines.on, [live and k not in stranded for k, live in enumerate(running)]
    is_live = any(live and k not in stranded for k, live in enumerate(before))
    synchronises = bool(island.grid and on[-1] and is_live and not before[-1])
    phrases = []
    for each in due:
        match each:
            case Synchronise() if synchronises:
                phrases.append("grid returns")
                for unit in (island.units.index(island.name_of(name)) for name in each.leaving):
                    on[unit] = before[unit]
            case Synchronise():
                phrases += ["grid returns", *(f"{island.name_of(name)} leaves" for name in each.leaving)]
            case Unload():
                phrases.append("the units begin to take the load from the grid")
            case Connect():
                phrases.append(f"{island.name_of(each.name)} returns")
            case Disconnect():
                phrases.append(f"{island.name_of(each.name)} is lost")
            case SetPoint():
                phrases.append(f"{island.name_of(each.name)} is set to {each.kw:,g} kW")
    phrases += [f"{island.units[k]} is cut off" for k in sorted(stranded - island.feeding.stranded)]
    if synchronises:  # The grid counts only once it has closed.
        on[-1] = False
        phrases.append("synchronising begins")
    if island.site.scenario.source and not (any(on) or phrases):
        phrases.append("the bus is dead")
    return on, ", ".join(phrases)
