"""Connection points: from a user's text to the nodes that its customers are wired to.

The text is only ever looked up. What reaches OpenDSS is the model's own name for the bus.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from dss_models.errors import PointError, listed
from dss_models.reading.files import fold
from dss_models.topology.network import LiveBus, LoadConnection, Topology


class Point(NamedTuple):
    connection: LoadConnection
    # The load of the model that the customers replace, or "".
    replaces: str


class ServedLoad(NamedTuple):
    """A load that the model serves, with its load multiplier and growth folded in."""

    name: str
    bus: str
    p_kw: float
    q_kvar: float
    point: str


def _is_ambiguous(network: Topology, name: str) -> bool:
    bus = name.partition(".")[0]
    return bus in network.stated_base_v and bus != network.loads[name].bus


def point_of(network: Topology, load: str) -> str:
    """The shortest text that can only mean this load."""
    plain = not _is_ambiguous(network, load) and not load.startswith(("load.", "bus."))
    return load if plain else f"load.{load}"


def resolve(network: Topology, feeder: str, texts: Sequence[str]) -> list[Point]:
    points = []
    for index, text in enumerate(texts):
        try:
            points.append(_point(network, feeder, text.strip()))
        except PointError as error:
            # A cell of a spreadsheet can hold a line break.
            raise PointError(" ".join(str(error).splitlines()), index) from None
    return points


def _point(network: Topology, feeder: str, text: str) -> Point:
    name = fold(text)
    prefix, _, rest = name.partition(".")
    if prefix == "load" and rest in network.loads:
        return _at_load(network, rest)
    if prefix == "bus" and rest.partition(".")[0] in network.stated_base_v:
        return _at_bus(network, feeder, rest)
    if name in network.loads:
        if _is_ambiguous(network, name):
            raise PointError(
                f'"{text}" is both a bus of {feeder} and a load on bus "{network.loads[name].bus}": '
                f'write "load.{name}" or "bus.{name}"'
            )
        return _at_load(network, name)
    if prefix in network.stated_base_v:
        return _at_bus(network, feeder, name)
    if prefix == "load" and rest:
        raise PointError(f'load "{text[5:]}" is not in {feeder} (its loads: {listed(list(network.loads))})')
    buses = list(dict.fromkeys(wired.bus for wired in network.loads.values() if wired.bus in network.buses))
    shown = text[4:] if prefix == "bus" and rest else text
    raise PointError(f'bus "{shown}" is not in {feeder} (its load buses: {listed(buses)})')


def _at_load(network: Topology, name: str) -> Point:
    if cause := network.why_unserved(name):
        raise PointError(f'load "{name}" cannot be served: {cause}')
    wired = network.loads[name]
    if network.star_floats(wired):
        # A star point that only the load holds has no voltage when the load is off.
        if wired.neutral_ohm.real < 0:
            wired = LoadConnection(wired.bus, wired.nodes[:-1], wired.phases, delta=True)
        else:
            wired = dataclasses.replace(wired, nodes=(*wired.nodes[:-1], 0))
    # A load has one rated voltage, so on unequal phases some would sit under the knee.
    bus = network.buses[wired.bus]
    if len({bus.nominal_v(*coil) for coil in wired.coils()}) > 1:
        wired = _connect(bus, tuple(dict.fromkeys(node for node in wired.nodes if node in bus.phases)))
    return Point(wired, name)


def _at_bus(network: Topology, feeder: str, text: str) -> Point:
    name, *words = text.split(".")
    bus = network.buses.get(name)
    if bus is None:
        raise PointError(f'bus "{name}" of {feeder} is dead: no source feeds it')
    live = ", ".join(map(str, bus.phases))
    nodes = {str(node): node for node in (0, *bus.neutrals, *bus.phases)}
    for word in words:
        if word not in nodes:
            raise PointError(f'bus "{name}" has no live phase "{word}" (its phases: {live})')
    phases = tuple(dict.fromkeys(nodes[word] for word in words if nodes[word] in bus.phases))
    if words and not phases:
        raise PointError(f'"{text}" names a neutral and no phase (the phases of bus "{name}": {live})')
    return Point(_connect(bus, phases or tuple(bus.phases)), "")


def _connect(bus: LiveBus, phases: tuple[int, ...]) -> LoadConnection:
    if len(phases) > 3:
        live = ", ".join(map(str, bus.phases))
        raise PointError(
            f'bus "{bus.name}" carries several circuits: name up to three of its phases ({live})'
        )
    # The legs of a high-leg delta differ, and a load on them is wired between phases.
    if bus.reference is not None and len({bus.nominal_v(phase, bus.reference) for phase in phases}) == 1:
        return LoadConnection(bus.name, (*phases, bus.reference), len(phases), delta=False)
    if len(phases) == 1:
        example = ".".join([bus.name, *map(str, list(bus.phases)[:2])])
        raise PointError(f'bus "{bus.name}" is ungrounded, so a load needs two phases, as in "{example}"')
    return LoadConnection(bus.name, phases, 3 if len(phases) == 3 else 1, delta=True)
