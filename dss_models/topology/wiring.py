"""What is joined to what: which nodes are fed, grounded or neutral, and how far each bus lies."""

import heapq
from collections import defaultdict
from collections.abc import Collection, Iterable

from dss_models.engine import MACHINES, SOURCES, TRANSFORMERS, Element, Engine, bus_of

# By OpenDSS's number for the unit. Without a unit, it takes a length for kilometres.
_KM = (1.0, 1.609344, 0.3048, 1.0, 1e-3, 0.3048e-3, 2.54e-5, 1e-5, 1e-6)
_WIRED = ("line", "reactor", "capacitor", "fault", "upfc")
BRANCHES = (*_WIRED, *TRANSFORMERS)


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


def _length_km(line: Element) -> float:
    unit = line.integer("units")
    if not unit and (code := line.linked("linecode")):
        unit = code.integer("units")
    return line.number("length") * _KM[unit]


class Wiring:
    """The connections of one engine's elements. The sets hold nodes by name, as "bus.node"."""

    def __init__(self, engine: Engine) -> None:
        self.names = names = engine.node_names()
        self._wires: list[tuple[int, int]] = []
        self._coils: list[tuple[int, int]] = []
        self._couplings: list[tuple[int, int]] = []
        self._stars: list[int] = []
        self._origins: list[int] = []
        self._nodes: dict[str, set[int]] = {}
        self._phases: list[int] = []
        self._windings: list[tuple[int, int]] = []
        # For each line that is open anywhere: each open (terminal, conductor), and its two buses.
        self.opened: dict[str, tuple[list[tuple[int, int]], list[str]]] = {}
        # (bus, bus, km) for every closed branch.
        self.branches: list[tuple[str, str, float]] = []
        self.lines: set[str] = set()
        for element in engine.elements(*_WIRED):
            self._add_branch(element)
        for element in engine.elements(*TRANSFORMERS):
            self._add_transformer(element)
        for element in engine.elements(*SOURCES):
            self._add_source(element)
        for element in engine.elements("load", *MACHINES):
            self._phases += element.terminals()[0][: element.phases]

        self._wired = wires = _Groups(len(names), self._wires)
        circuits = _Groups(len(names), self._wires + self._coils)
        systems = _Groups(len(names), self._wires + self._coils + self._couplings)
        returns = wires.earthed | {wires.root(node) for node in self._stars}
        fed = {systems.root(node) for node in self._origins}
        nodes = list(enumerate(names))[1:]
        self.fed = {name for node, name in nodes if systems.root(node) in fed}
        self.grounded = {name for node, name in nodes if circuits.root(node) in circuits.earthed}
        # Wired to ground or to the star point of a winding, as a neutral is and a dead phase is not.
        self.returns = {name for node, name in nodes if wires.root(node) in returns}

    def zones(self) -> dict[str, int]:
        """A number for each bus, shared by those of one voltage level: no transformer lies between them."""
        return self._joined([])

    def parts(self) -> dict[str, int]:
        """A number for each bus, shared by those of one island."""
        return self._joined(self._windings)

    def beyond(self, buses: Collection[str]) -> set[str]:
        """The branches that touch none of these buses, but for those that only earth or extend their neutrals."""
        root, names = self._wired.root, self.names
        inside = {node for node, name in enumerate(names) if node and bus_of(name) in buses}
        shared = {0, *map(root, inside)}
        return {
            name
            for name, nodes in self._nodes.items()
            if not nodes & inside and not set(map(root, nodes)) <= shared
        }

    def _joined(self, also: list[tuple[int, int]]) -> dict[str, int]:
        # A neutral that runs on past an open breaker joins nothing.
        root = self._wired.root
        live = {root(node) for node in self._phases if node}
        first: dict[str, int] = {}
        bus = [first.setdefault(bus_of(name), node) for node, name in enumerate(self.names)]
        pairs = [pair for pair in self._wires if root(pair[0]) in live] + also
        groups = _Groups(len(bus), ((bus[one], bus[other]) for one, other in pairs))
        return {name: groups.root(node) for name, node in first.items() if node}

    def _terminals(self, branch: Element) -> list[list[int]]:
        terminals = branch.terminals()
        self._nodes[branch.full_name] = set().union(*terminals)
        return terminals

    def _add_branch(self, element: Element) -> None:
        if element.kind == "line":
            self.lines.add(element.name)
        terminals = self._terminals(element)
        pairs = list(zip(*terminals, strict=True)) if len(terminals) == 2 else []
        if pairs and (element.is_open(1) or element.is_open(2)):
            opened = [
                (end, n + 1) for end in (1, 2) for n in range(len(pairs)) if element.is_open(end, n + 1)
            ]
            pairs = [pair for n, pair in enumerate(pairs, 1) if (1, n) not in opened and (2, n) not in opened]
            if element.kind == "line":
                self.opened[element.name] = opened, [bus_of(self.names[max(nodes)]) for nodes in terminals]
        ends = {bus_of(self.names[node]) for pair in pairs for node in pair if node}
        if len(ends) == 2:
            one, other = sorted(ends)
            self.branches.append((one, other, _length_km(element) if element.kind == "line" else 0.0))
        if len(ends) == 2 or element.kind != "capacitor":
            self._wires += pairs

    def _add_transformer(self, element: Element) -> None:
        phases, windings = element.phases, []
        connections = element.integers("conns")
        for number, terminal in enumerate(self._terminals(element), 1):
            if element.is_open(number) and all(element.is_open(number, n + 1) for n in range(phases)):
                continue
            wye = connections[number - 1] == 0
            # A delta of three phases leaves the last conductor unused.
            nodes = terminal[: phases + (wye or phases < 3)]
            self._phases += nodes[:phases]
            self._coils += [(nodes[0], node) for node in nodes[1:]]
            if wye or phases == 1:
                self._stars.append(nodes[-1])
            if wye and nodes[-1] and element.kind == "transformer":
                element.edit(wdg=number)
                if element.number("rneut") >= 0:
                    self._wires.append((nodes[-1], 0))
            windings.append(max(nodes[:1]) or max(nodes))
        for node in windings[1:]:
            self._windings.append((windings[0], node))
            (self._coils if element.kind == "autotrans" else self._couplings).append((windings[0], node))
            self.branches.append((bus_of(self.names[windings[0]]), bus_of(self.names[node]), 0.0))

    def _add_source(self, element: Element) -> None:
        live, back = element.terminals()
        self._origins += live
        self._phases += live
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
            queue = [(0.0, bus_of(self.names[origin]))]
            while queue:
                distance, bus = heapq.heappop(queue)
                if bus not in distances:
                    distances[bus] = distance
                    for km, other in neighbours[bus]:
                        heapq.heappush(queue, (distance + km, other))
        return distances
