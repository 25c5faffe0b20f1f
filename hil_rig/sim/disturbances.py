"""What can happen to an island from outside."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

from hil_rig.scenario.events import Event
from hil_rig.scenario.sources import Switching
from hil_rig.sim.island import Disturbance, Island
from hil_rig.sim.site import Site


class Disconnect(NamedTuple):
    """A unit, or the grid, leaves."""

    name: str

    def apply(self, island: Island) -> None:
        island.switch(self.name, closed=False)


class Connect(NamedTuple):
    """A unit, or the grid, returns in synchronism."""

    name: str

    def apply(self, island: Island) -> None:
        island.switch(self.name, closed=True)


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
    "close": lambda event: Connect(event.name),
    "trip": lambda event: Disconnect(event.name),
}


class Timetable:
    """What a scenario has happen, and when: its `[[event]]` tables, and without units its steps of capacity."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._by_time: dict[int, list[Disturbance]] = defaultdict(list)
        for (key, disturbance), event in itertools.product(DISTURBANCES.items(), site.scenario.event):
            if getattr(event, key) is not None:
                self._by_time[round(event.time_s * 1e9)].append(disturbance(event))

    def __iter__(self) -> Iterator[tuple[int, float, int | None]]:
        """As a Schedule gives them. An island that starts with nobody on has a first event that serves them."""
        if not self._by_time:
            return iter(self._site.schedule)
        if not self._site.scenario.source:
            return self._site.schedule.among(self._by_time)
        # So has one whose controller watches, and may act before anything has happened.
        waits = self._site.scenario.start_on and not self._site.scenario.scan
        times_ns = sorted(self._by_time if waits else {0, *self._by_time})
        return zip(times_ns, itertools.repeat(0.0), [*times_ns[1:], None], strict=False)

    def at(self, time_ns: int, capacity_kva: float) -> list[Disturbance]:
        due = self._by_time.get(time_ns, [])
        return due if self._site.scenario.source else [CapacityStep(capacity_kva), *due]

    def switchings(self, time_ns: int) -> list[tuple[str, bool]]:
        """What is connected or disconnected then, each with whether it is closed."""
        due = self._by_time.get(time_ns, ())
        return [
            (each.name, isinstance(each, Connect)) for each in due if isinstance(each, (Connect, Disconnect))
        ]

    def loses(self, event: Event, before_kva: float) -> bool:
        """Whether this event takes generation from an island that had this capacity."""
        return event.capacity_kva < before_kva or not all(
            closed for _, closed in self.switchings(event.time_ns)
        )
