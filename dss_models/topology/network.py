"""The buses of a solved model: their phases, neutrals and nominal voltages, and the loads on them.

Node numbers and voltage bases are only conventions, so neither is trusted. The model is solved with nothing
connected, its taps at 1 and its source at 1 pu, and each node is known by the voltage that it then has.
"""

import bisect
import itertools
import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace

from dss_models.engine import (
    DELTA,
    GENERATORS,
    MACHINES,
    METERS,
    ROOT_3,
    SOURCES,
    TRANSFORMERS,
    TURN,
    Element,
    Engine,
    bus_of,
)
from dss_models.errors import ModelError
from dss_models.topology.bases import SNAP, Level, near
from dss_models.topology.wiring import Wiring

# A converter can be all that feeds a bus.
_IDLE = [kind for kind in MACHINES if kind != "vsconverter"]
_DEAD_V = 5.0
# Winding ratings lie up to 11% from the system's (13.8 and 12.47 kV); the nearest wrong base, 240 V for
# 208 V, lies 13% away.
_BASE_TOLERANCE = 0.12
# An element's rated voltage over its bus's. Motors are rated up to a tenth under it; a rating over it hides load.
_FITTING_KV = 0.88, 1.05


@dataclass(frozen=True, slots=True)
class LiveBus:
    """A live bus. Nodes go by their numbers on the bus, and 0 is ground."""

    name: str
    # Phase to neutral.
    base_v: float
    # Each live phase's phasor with nothing connected, in per unit.
    phases: dict[int, complex]
    # Every neutral conductor, the one that voltages are measured from first.
    neutrals: tuple[int, ...]
    grounded: bool
    distance_km: float
    xy: tuple[float, float] | None

    @property
    def reference(self) -> int | None:
        """The node that a load on one phase returns to. A three-wire bus has none."""
        return self.neutrals[0] if self.neutrals else 0 if self.grounded else None

    def nominal_v(self, one: int, other: int) -> float:
        """The nominal voltage between two nodes."""
        if not (one and other) and self.reference is None:
            return self.base_v
        span = abs(self.phases.get(one, 0) - self.phases.get(other, 0))
        for exact in (1, ROOT_3, 2):
            if abs(span - exact) <= SNAP * exact:
                return self.base_v * exact
        return self.base_v * span

    def applicable(self) -> list[tuple[int, int]]:
        """The pairs of nodes whose voltages IEEE 1547 judges."""
        pairs = list(itertools.combinations(self.phases, 2))
        if self.reference is not None or not pairs:
            pairs += [(phase, self.reference or 0) for phase in self.phases]
        # Two circuits on one pole have the same phase twice.
        return [pair for pair in pairs if self.nominal_v(*pair) > self.base_v / 2]


@dataclass(frozen=True, slots=True)
class LoadConnection:
    """How a load is wired. In wye the last node is the return."""

    bus: str
    nodes: tuple[int, ...]
    phases: int
    delta: bool
    neutral_ohm: complex = -1

    @property
    def spec(self) -> str:
        return ".".join([self.bus, *map(str, self.nodes)])

    def coils(self) -> list[tuple[int, int]]:
        """The pair of nodes across each phase of the load."""
        nodes = self.nodes
        return [(nodes[i], nodes[(i + 1) % len(nodes) if self.delta else -1]) for i in range(self.phases)]

    @property
    def volts_per_kv(self) -> float:
        """The voltage across each phase for each kV of OpenDSS's rating."""
        return 1000 / ROOT_3 if not self.delta and self.phases in (2, 3) else 1000.0


def _connection(load: Element, names: list[str]) -> LoadConnection:
    nodes = [names[node] for node in load.terminals()[0]]
    numbers = tuple(int(name.partition(".")[2] or 0) for name in nodes)
    neutral_ohm = complex(load.number("rneut"), load.number("xneut")) if load.kind == "load" else -1
    return LoadConnection(
        bus_of(max(nodes)), numbers, load.phases, load.integer("conn") == DELTA, neutral_ohm
    )


def _unloaded_volts(engine: Engine) -> dict[str, complex]:
    names = engine.node_names()
    idle = engine.elements("load", "isource", *_IDLE, *METERS)
    for element in engine.elements("capacitor", "fault"):
        nodes = [names[node] for terminal in element.terminals() for node in terminal if node]
        # A Fault is also the usual way to model the resistor that grounds a neutral.
        if len({bus_of(node) for node in nodes}) == 1 and (
            element.kind == "capacitor" or nodes[0].endswith((".1", ".2", ".3"))
        ):
            idle.append(element)
    for element in idle:
        element.disable()
    for transformer in engine.elements(*TRANSFORMERS):
        if set(taps := transformer.numbers("taps")) != {1}:
            transformer.edit(taps=[1] * len(taps))
    for source in engine.elements("vsource"):
        source.edit(pu=1)
    # What lies behind one open phase has the nominal voltages of a whole supply.
    for line in engine.elements("line"):
        for terminal in (1, 2):
            if line.is_open(terminal) and not all(line.is_open(terminal, n + 1) for n in range(line.phases)):
                line.switch(closed=True, terminal=terminal)
    engine.rebuild()
    engine.command("_SolveDirect")
    return dict(zip(engine.node_names(), engine.phasors().tolist(), strict=True))


def _rated_volts(engine: Engine, names: list[str], zones: dict[str, int]) -> dict[int, set[float]]:
    """For each voltage level, what the rating of each source and winding could mean from phase to neutral."""
    rated: dict[int, set[float]] = defaultdict(set)
    for element in engine.elements("vsource", *TRANSFORMERS):
        kvs = [element.number("basekv")] if element.kind == "vsource" else element.numbers("kvs")
        for kv, nodes in zip(kvs, element.terminals(), strict=False):
            rated[zones.get(bus_of(names[max(nodes)]), 0)] |= {1000 * kv, 1000 * kv / ROOT_3}
    return rated


def _per_unit(phases: dict[int, complex], *, three_wire: bool) -> tuple[float, dict[int, complex]]:
    """The voltage from phase to neutral that these phasors stand for, and each in per unit of it."""
    if len(phases) == 1:
        ((node, value),) = phases.items()
        return abs(value), {node: value / abs(value)}
    spans = [abs(one - other) for one, other in itertools.combinations(phases.values(), 2)]
    sizes = [span / ROOT_3 for span in spans] if three_wire and spans else list(map(abs, phases.values()))
    unit_v = min(size for size in sizes if size > max(sizes) / 4)
    # A high leg is √3 times the others, two halves of one winding are 2 apart, and two circuits 0.
    regular = all(any(near(size, exact * unit_v, SNAP) for exact in (1, ROOT_3)) for size in sizes) and all(
        span < SNAP * unit_v or any(near(span, exact * unit_v, SNAP) for exact in (1, ROOT_3, 2))
        for span in spans
    )
    if regular or len(phases) > 3:
        return unit_v, {node: value / unit_v for node, value in phases.items()}
    # No healthy supply looks like this, so it must not become the measure of itself.
    return max(sizes), {node: TURN.conjugate() ** step for step, node in enumerate(phases)}


class Topology:
    """The live buses of a model, and how its loads are wired. The engine is of no use afterwards.

    `loaded` is each node's voltage in the base case. The buses in `unbased` were given a base only to solve it.
    """

    def __init__(
        self, engine: Engine, wiring: Wiring, loaded: dict[str, complex], unbased: Collection[str]
    ) -> None:
        names = wiring.names
        self.loads = {load.name: _connection(load, names) for load in engine.elements("load")}
        self._load_volts: dict[str, list[tuple[LoadConnection, float]]] = defaultdict(list)
        kvs = {load.name: load.number("kv") for load in engine.elements("load")}
        for name, wired in self.loads.items():
            self._load_volts[wired.bus].append((wired, kvs[name] * wired.volts_per_kv))
        rated = [(f"load.{name}", self.loads[name], kv) for name, kv in kvs.items()]
        for unit in engine.elements(*GENERATORS, "indmach012"):
            rated.append((unit.full_name, _connection(unit, names), unit.number("kv")))
        self._switched_off = {load.name for load in engine.elements("load") if load.is_open(1)}
        self._wiring = wiring
        sources = engine.elements(*SOURCES)
        self.source_count = len(sources)
        sites = [site.bus(names) for site in sources + engine.elements(*MACHINES)]
        source_coil = [names[terminal[0]] for terminal in sources[0].terminals()]
        self.stated_base_v: dict[str, float] = {}
        self.coordinates: dict[str, tuple[float, float]] = {}
        for index, name in enumerate(engine.dss.Circuit.AllBusNames()):
            engine.dss.Circuit.SetActiveBusi(index)
            self.stated_base_v[name] = 0.0 if name in unbased else 1000 * engine.dss.Bus.kVBase()
            if engine.dss.Bus.Coorddefined():
                self.coordinates[name] = (engine.dss.Bus.X(), engine.dss.Bus.Y())
        self.branches, self.lines = wiring.branches, wiring.lines
        self._distances_km = wiring.distances_km()
        self._zones = wiring.zones()
        self._zone_v = _rated_volts(engine, names, self._zones)
        self._rated_v = sorted(set().union(*self._zone_v.values()))
        self._levels: dict[tuple[int, float], tuple[Level, list[str]]] = {}
        has_isource = bool(engine.elements("isource"))
        unloaded = _unloaded_volts(engine)

        nodes = defaultdict(list)
        for name in names[1:]:
            if name in unloaded and (name in wiring.fed or name in wiring.returns):
                nodes[bus_of(name)].append(name)
        self.buses: dict[str, LiveBus] = {}
        for name, own in nodes.items():
            bus = self._bus(name, {node: unloaded[node] for node in own}, nominal=True)
            if bus is None and has_isource:  # An island on current sources has no voltage without its load.
                bus = self._bus(name, {node: loaded[node] for node in own}, nominal=False)
            if bus:
                self.buses[name] = bus
        # A bus of each voltage level whose base is a guess.
        self.unsure_bases = []
        for level, members in self._levels.values():
            base_v, unsure = level.base()
            if unsure:
                self.unsure_bases.append(members[0])
            if base_v != level.stated_v:
                self.buses.update((name, replace(self.buses[name], base_v=base_v)) for name in members)
        self.sites, self.machine_sites = (
            tuple(site for site in dict.fromkeys(each) if site in self.buses)
            for each in (sites, sites[len(sources) :])
        )
        # The nominal voltage across each phase of the first source.
        self.source_v = self._across_v(*source_coil)
        # For each load or unit whose kv does not fit its bus, as "load.name": that kv, and the one that would.
        self.misrated = {
            name: (kv, fitting_kv)
            for name, wired, kv in rated
            if (fitting_kv := self._fitting_kv(wired))
            and not _FITTING_KV[0] <= kv / fitting_kv <= _FITTING_KV[1]
        }

    def _fitting_kv(self, wired: LoadConnection) -> float:
        """0 where it is not across a live coil."""
        bus, coil = self.buses.get(wired.bus), wired.coils()[0]
        if bus is None or not (coil[0] in bus.phases or coil[1] in bus.phases):
            return 0.0
        return bus.nominal_v(*coil) / wired.volts_per_kv

    def _across_v(self, live: str, back: str) -> float:
        if (bus := self.buses.get(bus_of(live))) is None:
            return math.nan
        nodes = [int(node.partition(".")[2]) for node in (live, back) if bus_of(node) == bus.name]
        return bus.nominal_v(*nodes) if len(nodes) == 2 and set(nodes) <= set(bus.phases) else bus.base_v

    def _bus(self, name: str, volts: dict[str, complex], *, nominal: bool) -> LiveBus | None:
        wiring = self._wiring
        if not any(node in wiring.fed for node in volts):
            return None
        grounded = any(node in wiring.grounded for node in volts)
        # Where nothing is grounded, only differences mean anything.
        centre = 0 if grounded or len(volts) == 1 else sum(volts.values()) / len(volts)
        reach = max(abs(value - centre) for value in volts.values())
        if not reach > _DEAD_V:
            return None
        low = [node for node, value in volts.items() if abs(value - centre) < reach / 4]
        used = {wired.nodes[-1] for wired, _ in self._load_volts[name]}
        numbers = {node: int(node.partition(".")[2]) for node in volts}
        neutrals = [numbers[node] for node in low if node in wiring.returns]
        neutrals.sort(key=lambda number: number not in used)
        phases = {numbers[node]: value - centre for node, value in volts.items() if node not in low}
        if not nominal and not self.stated_base_v[name]:
            raise ModelError(f'bus "{name}" is fed by current sources alone and has no voltage base')
        unit_v, phases = _per_unit(dict(sorted(phases.items())), three_wire=not (grounded or neutrals))

        def based_on(base_v: float) -> LiveBus:
            distance_km = self._distances_km.get(name, 0.0)
            return LiveBus(
                name, base_v, phases, tuple(neutrals), grounded, distance_km, self.coordinates.get(name)
            )

        stated = based_on(self.stated_base_v[name])
        if nominal and near(unit_v, stated.base_v, _BASE_TOLERANCE):
            self._note_level(stated, unit_v)
            return stated
        # Where the loads bear the stated base out, it is the transformer that is wrong, and the voltage low.
        if stated.base_v and (not nominal or self._loads_agree(stated)):
            return stated
        at = bisect.bisect(self._rated_v, unit_v)
        rated_v = min(self._rated_v[max(at - 1, 0) : at + 1], key=lambda value: abs(value - unit_v))
        return based_on(rated_v if near(unit_v, rated_v, SNAP) else unit_v)

    def _note_level(self, bus: LiveBus, supply_v: float) -> None:
        key = self._zones[bus.name], bus.base_v
        if key not in self._levels:
            self._levels[key] = Level(bus.base_v, sorted(self._zone_v[key[0]])), []
        level, members = self._levels[key]
        members.append(bus.name)
        level.supply_v.append(supply_v)
        for wired, rated_v in self._load_volts[bus.name]:
            # A rating far from both, such as between phases for a load to ground, says nothing of either.
            if near(rated_v, coil_v := bus.nominal_v(*wired.coils()[0]), 1.5 * _BASE_TOLERANCE) and coil_v:
                level.loads_v.append(bus.base_v * rated_v / coil_v)

    def _loads_agree(self, bus: LiveBus) -> bool:
        loads = self._load_volts[bus.name]
        return bool(loads) and all(near(v, bus.nominal_v(*wired.coils()[0]), 0.05) for wired, v in loads)

    def why_unserved(self, load: str) -> str:
        """Why a load of the model is not served, or ""."""
        wired = self.loads[load]
        bus = self.buses.get(wired.bus)
        if load in self._switched_off:
            return "its terminal is open"
        if bus is None:
            return f'no source feeds its bus "{wired.bus}"'
        wanted = wired.nodes[:-1] if self.star_floats(wired) else wired.nodes
        for node in wanted:
            if node and node not in bus.phases and node not in bus.neutrals:
                return f'bus "{wired.bus}" has no live phase {node}'
        if not self.star_floats(wired) and any(
            bus.nominal_v(*coil) < bus.base_v / 2 for coil in wired.coils()
        ):
            return f"there is no voltage between its nodes ({wired.spec})"
        return ""

    def star_floats(self, wired: LoadConnection) -> bool:
        """Whether this is a wye whose star point is a node that the network does not reach."""
        bus, star = self.buses[wired.bus], wired.nodes[-1]
        if wired.delta or not star or star in bus.phases or star in bus.neutrals:
            return False
        return wired.phases == 3 or wired.neutral_ohm.real >= 0
