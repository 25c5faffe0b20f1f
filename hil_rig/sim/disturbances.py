"""What can happen to an island from outside."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from hil_rig.scenario.events import Event
from hil_rig.scenario.outages import meant_outages_ns
from hil_rig.scenario.sources import GRID, Switching
from hil_rig.sim.island import Disturbance, Island
from hil_rig.sim.site import Site


class Disconnect(NamedTuple):
    """A unit, or the grid, leaves."""

    name: str

    def apply(self, island: Island) -> None:
        island.switch(self.name, closed=False)


class Connect(NamedTuple):
    """A unit returns in step. The grid closes once the synchronism check permits."""

    name: str

    def apply(self, island: Island) -> None:
        island.switch(self.name, closed=True)


class Synchronise(NamedTuple):
    """A synchroniser brings the island into step and closes the grid. The units in `leaving` then hand over to it."""

    name: str = GRID
    leaving: tuple[str, ...] = ()

    def apply(self, island: Island) -> None:
        island.synchronise(self.leaving)


class Unload(NamedTuple):
    """Planned islanding: the units take the load over, and the grid opens once its flow is near zero."""

    name: str = GRID

    def apply(self, island: Island) -> None:
        island.unload_grid()


class SetPoint(NamedTuple):
    """A unit's new power set point."""

    name: str
    kw: float

    def apply(self, island: Island) -> None:
        island.set_power(self.name, self.kw)


class CapacityStep(NamedTuple):
    """The new rating of an island's only source."""

    kva: float

    def apply(self, island: Island) -> None:
        island.set_capacity(self.kva)


# By the key of an [[event]] that asks for it. Those of one instant come in this order, so a changeover is no blackout.
DISTURBANCES: dict[str, Callable[[Switching], Disturbance]] = {
    "set": lambda event: SetPoint(event.name, event.kw or 0.0),
    "close": lambda event: Synchronise() if event.name == GRID else Connect(event.name),
    "trip": lambda event: Unload() if event.planned else Disconnect(event.name),
}


class Timetable:
    """What a scenario has happen, and when: its `[[event]]` tables, and without units its steps of capacity."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._by_time: dict[int, list[Disturbance]] = defaultdict(list)
        scenario = site.scenario
        # On a dead bus the grid closes first, since then it need not be synchronised.
        events = sorted(scenario.event, key=lambda event: event.name != GRID)
        for (key, disturbance), event in itertools.product(DISTURBANCES.items(), events):
            if getattr(event, key) is not None:
                self._by_time[event.time_ns].append(disturbance(event))
        if scenario.source and not site.switching.events.names:
            self._hand_over(events)
        self.meant_outages_ns = meant_outages_ns(scenario.source, scenario.event) if scenario.source else []

    def _hand_over(self, events: Sequence[Switching]) -> None:
        """A unit that leaves at the instant when the grid returns waits until that has closed."""
        units = {unit.name.casefold() for unit in self._site.scenario.units}
        for event in events:
            due = self._by_time[event.time_ns]
            waits = event.trip and event.name in units and not event.contingency
            if waits and (grid := next((each for each in due if isinstance(each, Synchronise)), None)):
                due[:] = [
                    each for each in due if not (isinstance(each, Disconnect) and each.name == event.name)
                ]
                due[due.index(grid)] = grid._replace(leaving=(*grid.leaving, event.name))

    def __iter__(self) -> Iterator[tuple[int, float, int | None]]:
        """As a Schedule gives them. An island that starts with nobody on has a first event that serves them."""
        if not self._by_time:
            return iter(self._site.schedule)
        if not self._site.scenario.source:
            return self._site.schedule.among(self._by_time)
        # So has one that starts dead, and one whose controller watches, and may act before anything has happened.
        waits = self._site.scenario.start_on and not (
            self._site.scenario.scan or self.meant_dead(0) or self._site.starts_at_zero
        )
        times_ns = sorted(self._by_time if waits else {0, *self._by_time})
        return zip(times_ns, itertools.repeat(0.0), [*times_ns[1:], None], strict=False)

    def at(self, time_ns: int, capacity_kva: float) -> list[Disturbance]:
        due = self._by_time.get(time_ns, [])
        return due if self._site.scenario.source else [CapacityStep(capacity_kva), *due]

    def meant_dead(self, time_ns: int) -> bool:
        return any(time_ns in outage for outage in self.meant_outages_ns)

    def switchings(self, time_ns: int) -> list[tuple[str, bool]]:
        """What is connected or disconnected then, each with whether it is closed."""
        due = self._by_time.get(time_ns, ())
        return [
            (each.name, isinstance(each, (Connect, Synchronise)))
            for each in due
            if isinstance(each, (Connect, Synchronise, Disconnect, Unload))
        ]

    def loses(self, event: Event, before_kva: float) -> bool:
        """Whether this event takes generation from an island that had this capacity."""
        return event.capacity_kva < before_kva or not all(
            closed for _, closed in self.switchings(event.time_ns)
        )
