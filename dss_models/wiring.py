"""What is joined to what: which nodes are fed, grounded or neutral, and how far each bus lies."""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Iterator

from dss_models.engine import Element, Engine

# By OpenDSS's number for the unit. Without a unit, it takes a length for kilometres.
_KM = (1.0, 1.609344, 0.3048, 1.0, 1e-3, 0.3048e-3, 2.54e-5, 1e-5, 1e-6)
SOURCES = ("vsource", "isource")
GENERATORS = ("generator", "pvsystem", "storage")
TRANSFORMERS = ("transformer", "autotrans")


def bus_of(node: str) -> str:
    return node.partition(".")[0]


class _Groups:
    """Disjoint sets of nodes. Ground joins nothing, and only marks the set that touches it."""

    def __init__(self, count: int, pairs: Iterable[tuple[int, int]]) -> None:
        self._parent = list(range(count))
        earthed = []
        for one, other in pairs:
            if one and other:
                self._parent[self.root(one)] = self.root(other)
            else:
                earthed.append(one or other)
        self.earthed = {self.root(node) for node in earthed}

    def root(self, node: int) -> int:
        parent = self._parent
        while parent[node] != node:
            parent[node] = parent[parent[node]]
            node = parent[node]
        return node


def _conductors(element: Element, terminals: list[list[int]]) -> Iterator[tuple[int, int]]:
    if len(terminals) == 2:
        any_open = element.is_open(1) or element.is_open(2)
        for conductor, pair in enumerate(zip(terminals[0], terminals[1], strict=True), 1):
            if not (any_open and (element.is_open(1, conductor) or element.is_open(2, conductor))):
                yield pair


def _length_km(line: Element) -> float:
    unit = line.integer("units")
    if not unit and (code := line.linked("linecode")):
        unit = code.integer("units")
    return line.number("length") * _KM[unit]


class Wiring:
    """The sets hold nodes by name, as "bus.node"."""

    def __init__(self, engine: Engine) -> None:
        self._names = names = engine.node_names()
        self._wires: list[tuple[int, int]] = []
        self._coils: list[tuple[int, int]] = []
        self._couplings: list[tuple[int, int]] = []
        self._stars: list[int] = []
        self._origins: list[int] = []
        # (bus, bus, km) for every closed branch.
        self.branches: list[tuple[str, str, float]] = []
        for element in engine.elements("line", "reactor", "capacitor", "fault", "upfc"):
            self._add_branch(element)
        for element in engine.elements(*TRANSFORMERS):
            self._add_transformer(element)
        self.idle_sources = self._idle_sources(engine)
        for element in engine.elements(*SOURCES):
            if element.kind != "vsource" or element.name not in self.idle_sources:
                self._add_source(element)

        wires = _Groups(len(names), self._wires)
        circuits = _Groups(len(names), self._wires + self._coils)
        systems = _Groups(len(names), self._wires + self._coils + self._couplings)
        returns = wires.earthed | {wires.root(node) for node in self._stars}
        fed = {systems.root(node) for node in self._origins}
        nodes = list(enumerate(names))[1:]
        self.fed = {name for node, name in nodes if systems.root(node) in fed}
        self.grounded = {name for node, name in nodes if circuits.root(node) in circuits.earthed}
        # Wired to ground or to the star point of a winding, as a neutral is and a dead phase is not.
        self.returns = {name for node, name in nodes if wires.root(node) in returns}

    def _idle_sources(self, engine: Engine) -> list[str]:
        """The Vsources that are joined to no load and no generator, if there is one that is."""
        sources = engine.elements("vsource")
        if len(sources) < 2:
            return []
        systems = _Groups(len(self._names), self._wires + self._coils + self._couplings)

        def reach(element: Element) -> set[int]:
            return {systems.root(node) for node in element.terminals()[0] if node}

        used = set().union(*map(reach, engine.elements("load", "indmach012", *GENERATORS)))
        idle = [
            source.name
            for source in sources
            if not reach(source) & used or all(source.is_open(1, n + 1) for n in range(source.phases))
        ]
        return idle if len(idle) < len(sources) else []

    def _add_branch(self, element: Element) -> None:
        terminals = element.terminals()
        pairs = list(_conductors(element, terminals))
        ends = {bus_of(self._names[node]) for pair in pairs for node in pair if node}
        if len(ends) == 2:
            one, other = sorted(ends)
            self.branches.append((one, other, _length_km(element) if element.kind == "line" else 0.0))
        if len(ends) == 2 or element.kind != "capacitor":
            self._wires += pairs

    def _add_transformer(self, element: Element) -> None:
        phases, windings = element.phases, []
        connections = element.integers("conns")
        for number, terminal in enumerate(element.terminals(), 1):
            if all(element.is_open(number, phase + 1) for phase in range(phases)):
                continue
            wye = connections[number - 1] == 0
            # A delta of three phases leaves the last conductor unused.
            nodes = terminal[: phases + (wye or phases < 3)]
            self._coils += [(nodes[0], node) for node in nodes[1:]]
            if wye or phases == 1:
                self._stars.append(nodes[-1])
            if wye and nodes[-1] and element.kind == "transformer":
                element.edit(wdg=number)
                if element.number("rneut") >= 0:
                    self._wires.append((nodes[-1], 0))
            windings.append(max(nodes[:1]) or max(nodes))
        for node in windings[1:]:
            (self._coils if element.kind == "autotrans" else self._couplings).append((windings[0], node))
            self.branches.append((bus_of(self._names[windings[0]]), bus_of(self._names[node]), 0.0))

    def _add_source(self, element: Element) -> None:
        live, back = element.terminals()
        self._origins += live
        self._stars += back
        self._coils += zip(live, back, strict=True)

    def distances_km(self) -> dict[str, float]:
        """The shortest way along the lines from a source to each bus."""
        neighbours = defaultdict(list)
        for one, other, km in self.branches:
            neighbours[one].append((km, other))
            neighbours[other].append((km, one))
        distances: dict[str, float] = {}
        # The first source's reach is measured from it, and only an island from a source of its own.
        for origin in self._origins:
            queue = [(0.0, bus_of(self._names[origin]))]
            while queue:
                distance, bus = heapq.heappop(queue)
                if bus not in distances:
                    distances[bus] = distance
                    for km, other in neighbours[bus]:
                        heapq.heappush(queue, (distance + km, other))
        return distances
