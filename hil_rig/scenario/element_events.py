"""The `[[event]]` tables that open and close elements of the model, and which island the sources then feed."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dss_models import Feeder
from dss_models.engine import GENERATORS, bus_of
from dss_models.errors import listed
from dss_models.solving.isolation import is_cut_off
from dss_models.topology.connectivity import INTACT, Names, Outage
from dss_models.topology.points import Point
from dss_models.topology.wiring import BRANCHES
from hil_rig.arrays import Flags
from hil_rig.errors import InputError
from hil_rig.scenario.fleet import stated_fleet
from hil_rig.scenario.sources import GRID, Source, Switching, named, starts_on

_KINDS = (*BRANCHES, "load", *GENERATORS)


class Feeding(NamedTuple):
    """The network with some elements switched, and the one island of it that a run follows."""

    switched: Names = frozenset()
    # The buses of that island which have a source, and the running sources that are not in it, by their numbers.
    origins: Names = frozenset()
    stranded: frozenset[int] = frozenset()
    # Where several islands have a running source and load: each in words, and the buses of all but that one.
    islands: tuple[str, ...] = ()
    elsewhere: Names = frozenset()


def of_elements(sources: Sequence[Source], events: Sequence[Switching]) -> dict[int, Switching]:
    """The events that open or close something other than a unit or the grid, by their numbers from 1."""
    units = {GRID, *(unit.name.casefold() for unit in named(sources))}
    return {
        n: each for n, each in enumerate(events, 1) if (each.trip or each.close) and each.name not in units
    }


def ties(sources: Sequence[Source], events: Sequence[Switching]) -> list[str]:
    """The elements that start open, since their first event closes them."""
    names = dict.fromkeys(event.name for event in of_elements(sources, events).values())
    return [name for name in names if not starts_on(name, events)]


class ElementEvents:
    """Raises InputError. The DER are left to whoever runs them, and are in no `switched` of these.

    The sources are the `[[source]]` tables and the grid, or else the model's Vsource. With `every_vsource` they are
    all its Vsources, which hold their islands up without being followed.
    """

    def __init__(
        self, feeder: Feeder, points: Sequence[Point], sources: Sequence[Source], events: Sequence[Switching],
        every_vsource: bool,
    ) -> None:  # fmt: skip
        self._feeder, self._points, self._units, self._events = feeder, points, sources, events
        self._every_vsource = every_vsource
        self._own: list[Switching] = []
        self._of_der: list[Switching] = []
        self.numbers: dict[Switching, int] = {}
        for number, event in of_elements(sources, events).items():
            self._check(number, event)
            self.numbers[event] = number
            (self._of_der if event.name.partition(".")[0] in GENERATORS else self._own).append(event)
        self.names = frozenset(event.name for event in self._own)
        self.feeding = functools.lru_cache(256)(self._feeding)
        self.for_vsource = functools.lru_cache(256)(self._for_vsource)
        for event in self._own:
            self._check_effect(event)

    def _check(self, number: int, event: Switching) -> None:
        feeder, name, kind = self._feeder, event.name, event.name.partition(".")[0]
        given = f'event {number}: "{" ".join((event.trip or event.close or "").split())}"'
        der = [each for each, unit in feeder.units.items() if unit.kind]
        forming = [island.forming_unit for island in feeder.islands]
        if name in feeder.taken:
            unit = [unit for unit in named(self._units) if unit.element][feeder.taken.index(name)]
            raise InputError(f'{given} is run as a [[source]]: name that, "{unit.name}"')
        if name in forming or kind == "vsource":
            raise InputError(
                f'{given} is the source: give [[source]] tables, and name one of them or "{GRID}"'
            )
        if kind not in _KINDS:
            units = [unit.name for unit in named(self._units)]
            kinds = "Line, Transformer, Reactor, Capacitor, Load, Generator, PVSystem or Storage"
            raise InputError(
                f"{given} is no {kinds}" + (f", and not one of {listed(units)}" if units else "")
            )
        known = der if kind in GENERATORS else feeder.connectivity.names(kind)
        if name not in known:
            shown = [*(unit.name for unit in named(self._units) if kind in GENERATORS), *known]
            raise InputError(f"{given} is not in {feeder.name} (it has {listed(shown) or f'no {kind}'})")
        if kind not in GENERATORS and feeder.connectivity.is_open(name):
            if starts_on(name, self._events):
                raise InputError(f"{given} is open in {feeder.name}, so its first event must close it")
            if len(feeder.connectivity.ends(name)) < 2:
                raise InputError(f"{given} is open in {feeder.name}: close it there, and it starts open here")

    def _check_effect(self, event: Switching) -> None:
        """Switching the line to a grid that is not on line would pass for islanding or its end, and be nothing."""
        if self._units and GRID not in self.source_names:
            behind = self._feeder.connectivity.behind(event.name, self.source_buses)
            lost = self._feeder.connectivity.outage(frozenset([event.name]), frozenset(self.source_buses))
            used = behind.loads or behind.der or self.cut_off(lost).any()
            if self._feeder.network.sites[0] in behind.buses and not used:
                cure = f'write trip = "{GRID}"' if event.trip else f'add one with close = "{GRID}"'
                raise InputError(
                    f'event {self.numbers[event]}: "{event.trip or event.close}" leads only to the grid, '
                    f"which is not on line unless an event names it: {cure}"
                )

    @functools.cached_property
    def _sources(self) -> list[tuple[str, str]]:
        """Each one's name and bus."""
        if self._units:
            fleet = stated_fleet(self._feeder, self._units, self._events, 1.0)
            return list(zip(fleet.names, (bus.name for bus in fleet.buses), strict=True))
        buses = (
            self._feeder.connectivity.source_buses if self._every_vsource else self._feeder.network.sites[:1]
        )
        return [(f"the source at {bus}", bus) for bus in sorted(buses)]

    @property
    def source_names(self) -> list[str]:
        return [name for name, _ in self._sources]

    @property
    def source_buses(self) -> list[str]:
        return [bus for _, bus in self._sources]

    @property
    def start(self) -> Feeding:
        return self.feeding_at(-1)

    def feeding_at(self, time_ns: int) -> Feeding:
        """Once the events of this time have come, if no source has tripped by itself."""
        off = _open_at([event for event in self._events if event.trip or event.close], time_ns)
        running = frozenset(k for k, name in enumerate(self.source_names) if name.casefold() not in off)
        return self.feeding(self.switched_at(time_ns), running)

    def switched_at(self, time_ns: int) -> Names:
        """The elements that stand otherwise than in the base case, once the events of this time have come."""
        opened = _open_at(self._own, time_ns)
        return frozenset(
            each for each in self.names if self._feeder.connectivity.is_open(each) != (each in opened)
        )

    def der_off_at(self, time_ns: int) -> Names:
        return _open_at(self._of_der, time_ns)

    def switch(self, switched: Names, name: str, closed: bool) -> Names:
        if name not in self.names:
            return switched
        return switched ^ {name} if self._feeder.connectivity.is_open(name, switched) == closed else switched

    def outage(self, feeding: Feeding, opened: Names = frozenset()) -> Outage:
        """With the elements in `opened` open as well."""
        if not (feeding.switched or opened):
            return INTACT
        connectivity = self._feeder.connectivity
        return connectivity.outage(connectivity.opening(opened, feeding.switched), feeding.origins)

    def cut_off(self, outage: Outage) -> Flags:
        """For each connection point."""
        return np.array([is_cut_off(point, outage) for point in self._points], np.bool_)

    def _feeding(self, switched: Names, running: frozenset[int]) -> Feeding:
        """The island that is followed has a running source and the most connection points."""
        buses, feeder = self.source_buses, self._feeder
        if not switched:
            return Feeding(switched, frozenset(buses))
        others = [] if feeder.bundled else [feeder.network.loads[load.name].bus for load in feeder.loads]
        parts: list[set[str]] = []
        for k in sorted(running) or range(len(buses)):
            if not any(buses[k] in part for part in parts):
                parts.append(set(map(bus_of, feeder.connectivity.energised(switched, [buses[k]]))))

        def size(part: set[str]) -> tuple[int, int]:
            return sum(point.connection.bus in part for point in self._points), sum(
                bus in part for bus in others
            )

        def is_loaded(part: set[str]) -> bool:
            """What the grid feeds besides the customers is not the site's concern."""
            alone = [self.source_names[k] for k in running if buses[k] in part] == [GRID]
            return bool(size(part)[0]) if alone else any(size(part))

        def in_words(part: set[str]) -> str:
            loaded = dict.fromkeys([*(point.connection.bus for point in self._points), *others])
            units = [self.source_names[k] for k in sorted(running) if buses[k] in part]
            return f"{listed(units, 3)} with the load at {listed([bus for bus in loaded if bus in part], 3)}"

        main, *rest = sorted(filter(is_loaded, parts), key=size, reverse=True) or [set()]
        islands = tuple(map(in_words, (main, *rest))) if rest and running else ()
        if self._every_vsource:
            return Feeding(switched, frozenset(buses), islands=islands)
        stranded = frozenset(k for k in running if buses[k] not in main)
        return Feeding(
            switched,
            frozenset(main.intersection(buses)),
            stranded,
            islands,
            frozenset().union(*rest) if running else frozenset(),
        )

    def _for_vsource(self, feeding: Feeding) -> Names:
        """What to switch, so that the model's own Vsource feeds this island in the units' place, and no other load."""
        connectivity, root = self._feeder.connectivity, self._feeder.network.sites[0]

        def reaches(switched: Names) -> bool:
            return feeding.origins <= set(map(bus_of, connectivity.energised(switched, [root])))

        if not feeding.switched or self._every_vsource or reaches(feeding.switched):
            return feeding.switched
        switched: Names = frozenset()
        for name in sorted(feeding.switched, key=lambda name: (not connectivity.is_open(name), name)):
            if reaches(switched | {name}):
                switched |= {name}
        dead = self.outage(feeding).out
        return connectivity.opening(
            frozenset(each for each in dead if len(connectivity.ends(each)) == 1), switched
        )


def _open_at(events: Sequence[Switching], time_ns: int) -> Names:
    is_open = {event.name: not starts_on(event.name, events) for event in events}
    for event in sorted(events, key=lambda event: event.time_s):
        if round(event.time_s * 1e9) <= time_ns:
            is_open[event.name] = event.trip is not None
    return frozenset(name for name in is_open if is_open[name])
