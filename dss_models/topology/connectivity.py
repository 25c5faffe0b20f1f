"""Which parts of a model are energised once some of its elements are opened or closed.

Elements are named as "line.tie", and nodes as "bus.1". Each phase is followed on its own, so that a fuse in one
phase cuts off only that phase's lateral.
"""

import functools
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from dss_models.engine import GENERATORS, MACHINES, SOURCES, TRANSFORMERS, Element, Engine, bus_of
from dss_models.topology.network import LiveBus
from dss_models.topology.wiring import BRANCHES

Names = frozenset[str]
# A terminal and one of its conductors, each counted from 1.
Pole = tuple[int, int]

_REMEMBERED = 256


@dataclass(frozen=True)
class Outage:
    """The elements that stand otherwise than in the base case, and what is then without supply."""

    switched: Names = frozenset()
    # Phases, and the neutrals that reach no live bus.
    dead_nodes: Names = frozenset()
    dead_buses: Names = field(default=frozenset(), compare=False)
    # The elements that are open or have no live phase.
    out: Names = field(default=frozenset(), compare=False)
    # The dead phases of loads and machines that have a live one too.
    single_phased: Names = field(default=frozenset(), compare=False)
    # For each element that differs from the base case, all its poles that are open.
    open_poles: Mapping[str, frozenset[Pole]] = field(default_factory=dict, compare=False)

    def __bool__(self) -> bool:
        return bool(self.switched or self.dead_nodes)


INTACT = Outage()


class Behind(NamedTuple):
    """What loses its supply when one element opens. `loads` are without their class, and the rest with it."""

    buses: Names
    nodes: Names
    loads: Names
    der: Names
    # Every line and transformer there, and so any switch.
    branches: Names


class _Wired(NamedTuple):
    kind: str
    # For each pole that is not on ground, its node.
    nodes: dict[Pole, str]
    poles: frozenset[Pole]
    open_poles: frozenset[Pole]
    # Whether it carries no phase in the base case.
    is_open: bool


def _wired(element: Element, names: list[str]) -> _Wired:
    terminals = element.terminals()
    every = {(end, n): node for end, nodes in enumerate(terminals, 1) for n, node in enumerate(nodes, 1)}
    ends = range(1, len(terminals) + 1)
    opened = frozenset(pole for pole in every if element.is_open(*pole))
    is_open = all(any((end, phase + 1) in opened for end in ends) for phase in range(element.phases))
    nodes = {pole: names[node] for pole, node in every.items() if node}
    return _Wired(element.kind, nodes, frozenset(every), opened, is_open)


class Connectivity:
    """The elements of `engine`, whose live buses are `buses`. `origins` are the buses that have a source on line."""

    def __init__(self, engine: Engine, buses: Mapping[str, LiveBus]) -> None:
        names, elements = engine.node_names(), engine.elements(*BRANCHES, "load", *MACHINES, *SOURCES)
        self._elements = {element.full_name: _wired(element, names) for element in elements}
        for control in engine.elements(
            "capcontrol"
        ):  # A bank that its control has opened is still in service.
            if (bank := control.linked("capacitor")) and (wired := self._elements.get(bank.full_name)):
                self._elements[bank.full_name] = wired._replace(open_poles=frozenset(), is_open=False)
        self._buses = {name: [f"{name}.{node}" for node in bus.phases] for name, bus in buses.items()}
        self._phases = {node for nodes in self._buses.values() for node in nodes}
        self._neutrals = {f"{name}.{node}" for name, bus in buses.items() for node in bus.neutrals}
        self._at: dict[str, list[tuple[str, Pole]]] = defaultdict(list)
        for name, wired in self._elements.items():
            for pole, node in wired.nodes.items():
                self._at[node].append((name, pole))
        self.source_buses = frozenset(source.bus(names) for source in engine.elements("vsource"))
        operated = {
            target.full_name
            for control in engine.elements("swtcontrol", "relay", "recloser", "fuse")
            if (target := control.linked("switchedobj"))
        }
        # The lines with switch=yes, and those that a switch control, relay, recloser or fuse opens.
        self.switches = [
            line.full_name
            for line in engine.elements("line")
            if line.integer("switch") or line.full_name in operated
        ]
        self.outage = functools.lru_cache(_REMEMBERED)(self._outage)

    def __contains__(self, name: str) -> bool:
        return name in self._elements

    def names(self, *kinds: str) -> list[str]:
        return [name for name, wired in self._elements.items() if wired.kind in kinds]

    def is_open(self, name: str, switched: Collection[str] = ()) -> bool:
        return self._elements[name].is_open != (name in switched)

    def opening(self, names: Names, switched: Names = frozenset()) -> Names:
        """What stands otherwise than in the base case once these are open too."""
        return switched ^ {name for name in names if not self.is_open(name, switched)}

    def ends(self, name: str) -> list[str]:
        """The buses of an element, in the order of its terminals."""
        return list(dict.fromkeys(map(bus_of, self._elements[name].nodes.values())))

    def behind(self, name: str, origins: Iterable[str] | None = None) -> Behind:
        """It has no `nodes` if the element is in a loop, has a source on each side, or is open already."""
        origins = self.source_buses if origins is None else frozenset(origins)
        before = self.outage(frozenset(), origins)
        after = before if self.is_open(name) else self.outage(frozenset([name]), origins)
        out = after.out - before.out
        return Behind(
            after.dead_buses - before.dead_buses,
            after.dead_nodes - before.dead_nodes,
            frozenset(each.removeprefix("load.") for each in out if each.startswith("load.")),
            frozenset(each for each in out if self._elements[each].kind in GENERATORS),
            frozenset(each for each in out - {name} if len(self.ends(each)) > 1),
        )

    def energised(self, switched: Names, origins: Iterable[str]) -> set[str]:
        """The phases that these buses reach."""
        return self._reach([node for bus in origins for node in self._buses[bus]], self._phases, switched)

    def _open_poles(self, name: str, switched: Names) -> frozenset[Pole]:
        """An element that is lost is opened at every end."""
        wired = self._elements[name]
        if name not in switched:
            return wired.open_poles
        return frozenset() if wired.is_open else wired.poles

    def _reach(self, start: list[str], among: set[str], switched: Names) -> set[str]:
        reached, waiting = set(start), list(start)
        while waiting:
            for name, pole in self._at[waiting.pop()]:
                wired, opened = self._elements[name], self._open_poles(name, switched)
                if wired.kind not in BRANCHES or pole in opened:
                    continue
                coupled = wired.kind in TRANSFORMERS and among is self._phases
                for other, node in wired.nodes.items():
                    joined = coupled or (other[1] == pole[1] and wired.kind not in TRANSFORMERS)
                    if joined and node in among and node not in reached and other not in opened:
                        reached.add(node)
                        waiting.append(node)
        return reached

    def _outage(self, switched: Names, origins: Names) -> Outage:
        live = self.energised(switched, origins)
        dead = self._phases - live
        if not (switched or dead):
            return INTACT
        dead_buses = {bus for bus in map(bus_of, dead) if live.isdisjoint(self._buses[bus])}
        held = [node for node in self._neutrals if bus_of(node) not in dead_buses]
        isolated = dead | (self._neutrals - self._reach(held, self._neutrals, switched))
        out, single_phased, open_poles = set(), set[str](), {}
        for name in {*switched, *(name for node in isolated for name, _ in self._at[node])}:
            wired, opened = self._elements[name], self._open_poles(name, switched)
            phases = {
                node for pole, node in wired.nodes.items() if node in self._phases and pole not in opened
            }
            if phases.isdisjoint(live):
                out.add(name)
            elif wired.kind not in BRANCHES:
                single_phased |= phases & dead
                continue
            # Left closed, a part with no source has no path to ground, and the matrix is singular.
            open_poles[name] = opened | {pole for pole, node in wired.nodes.items() if node in isolated}
        return Outage(
            switched, frozenset(isolated), frozenset(dead_buses), frozenset(out), frozenset(single_phased),
            open_poles,
        )  # fmt: skip
