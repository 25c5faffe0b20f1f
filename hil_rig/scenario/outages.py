"""When a scenario means its bus to be dead, as before a black start."""

import itertools
from collections.abc import Sequence

from hil_rig.scenario.sources import GRID, Source, Switching, named, starts_on


def meant_outages_ns(sources: Sequence[Source], events: Sequence[Switching]) -> list[range]:
    """The stretches that its own events leave without a source, and that a later one of them ends.

    One that only a `contingency` brings about is not meant.
    """
    names = {unit.name.casefold() for unit in named(sources)} | {GRID} & {event.name for event in events}
    switchings = [event for event in events if event.name in names and (event.trip or event.close)]
    on = {name for name in names if starts_on(name, switchings)}
    outages, since_ns = [], None if on else 0
    in_order = sorted(switchings, key=lambda event: event.time_ns)
    for time_ns, group in itertools.groupby(in_order, lambda event: event.time_ns):
        for event in group:
            if event.close:
                on.add(event.name)
            elif not event.contingency:
                on.discard(event.name)
        if on and since_ns is not None:
            outages.append(range(since_ns, time_ns))
        if on or since_ns is None:
            since_ns = None if on else time_ns
    return outages
