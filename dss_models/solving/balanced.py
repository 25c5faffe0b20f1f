"""A solved three-phase model as plain circuit elements, for a simulator that knows nothing of OpenDSS.

Each element is its positive-sequence equivalent. Everything is referred through the transformers' turns ratios to
the side of one bus, which leaves each transformer as its leakage impedance and its magnetising branch.
"""

import cmath
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dss_models.engine import ROOT_3, Element, Phasors, bus_of
from dss_models.errors import ModelError
from dss_models.solving.solver import Solver

_CONVERTED = ("line", "transformer", "capacitor", "load")
_CONTROLS = ("regcontrol", "capcontrol")
# OpenDSS's load models, and the power of the voltage that each follows.
_EXPONENTS = {1: 0, 5: 1, 2: 2}
_MOST_UNBALANCE = 0.005


class Node(NamedTuple):
    """Line-to-line volts, referred."""

    base_v: float
    solved_v: complex


class Branch(NamedTuple):
    one: str
    other: str
    ohm: complex


class Demand(NamedTuple):
    """A load: `kva` at `rated_v`, following the voltage to this `exponent` between `v_min_pu` and `v_max_pu`."""

    bus: str
    kva: complex
    rated_v: float
    exponent: int
    v_low_pu: float
    v_min_pu: float
    v_max_pu: float


class Circuit(NamedTuple):
    nodes: dict[str, Node]
    branches: list[Branch]
    # To ground, at each bus.
    shunt_siemens: dict[str, complex]
    # The model's own loads, and then one for each of the customers' points.
    loads: list[Demand]


def balanced_circuit(solver: Solver, root: str, *, controls: bool) -> Circuit:
    """The solver's present solution, referred to the bus `root`. Raises ModelError for what has no such form."""
    _refuse_others(solver, controls)
    engine, buses = solver.engine, solver.feeder.network.buses
    names, volts = engine.node_names(), engine.phasors()
    # Each live phase's direction with nothing connected. That takes in the transformers' phase shifts.
    phases = {f"{bus.name}.{node}": v / abs(v) for bus in buses.values() for node, v in bus.phases.items()}
    directions = np.array([phases.get(name, 0j) for name in names])

    ports = []
    for element in engine.elements("line", "transformer", "capacitor"):
        if at := _buses(element, names, directions):
            ports.append((element, at, _positive_sequence(element, directions)[: len(at), : len(at)]))
    turns = _turns(root, [port for port in ports if len(port[1]) == 2])

    branches, shunts = [], defaultdict[str, complex](complex)
    for _, at, siemens in ports:
        if at[0] in turns:
            ratios = [turns[bus] for bus in at]
            referred = siemens * np.outer(np.conj(ratios), ratios)
            for bus, total in zip(at, referred.sum(axis=1).tolist(), strict=True):
                shunts[bus] += total
            if len(at) == 2:
                branches.append(Branch(at[0], at[1], complex(-1 / referred[0, 1])))

    nodes = {}
    for bus, ratio in turns.items():
        indices = [names.index(f"{bus}.{node}") for node in buses[bus].phases]
        aligned_v = volts[indices] / directions[indices]
        if np.abs(aligned_v - aligned_v.mean()).max() > _MOST_UNBALANCE * buses[bus].base_v:
            raise ModelError(f'the voltages of bus "{bus}" are unbalanced by over {_MOST_UNBALANCE:.1%}')
        nodes[bus] = Node(buses[bus].base_v * ROOT_3 / abs(ratio), complex(aligned_v.mean()) * ROOT_3 / ratio)
    loads = [
        _demand(load, at[0], abs(turns[at[0]]), nodes[at[0]])
        for load in engine.elements("load")
        if (at := _buses(load, names, directions)) and at[0] in turns
    ]
    return Circuit(nodes, branches, dict(shunts), loads)


def share_drawn(v_pu: float, exponent: float, v_low_pu: float, v_min_pu: float, v_max_pu: float) -> float:
    """A load's admittance over that at its rated voltage. As in OpenDSS, its current is linear below `v_min_pu`."""
    if v_pu >= v_min_pu:
        return float(min(v_pu, v_max_pu) ** (exponent - 2))
    if v_pu <= v_low_pu:
        return 1.0
    slope = (v_min_pu ** (exponent - 1) - v_low_pu) / (v_min_pu - v_low_pu)
    return float((v_low_pu + slope * (v_pu - v_low_pu)) / v_pu)


def _refuse_others(solver: Solver, controls: bool) -> None:
    engine = solver.engine
    if controls and (acting := engine.elements(*_CONTROLS, enabled=False)):
        raise ModelError(f"{_named(acting[0])} cannot be converted; controls = false holds it still")
    kinds = {name.partition(".")[0].lower() for name in engine.dss.Circuit.AllElementNames()}
    if others := engine.elements(*sorted(kinds - {*_CONVERTED, *_CONTROLS, "vsource"})):
        raise ModelError(f"{_named(others[0])} cannot be converted")


def _named(element: Element) -> str:
    if element.name.startswith("hil_rig_"):
        return f'the customers\' load on "{element.active().BusNames()[0]}"'
    return element.full_name


def _buses(element: Element, names: list[str], directions: Phasors) -> list[str]:
    """The bus of each terminal that has live phases; none, if the element is dead or open."""
    terminals = element.terminals()
    live = [nodes for nodes in terminals if directions[nodes].any()]
    opened = [
        [element.is_open(terminal, phase + 1) for phase in range(element.phases)]
        for terminal in range(1, len(terminals) + 1)
    ]
    if not live or any(map(all, opened)):
        return []
    if any(np.count_nonzero(directions[nodes]) != 3 for nodes in live) or any(map(any, opened)):
        raise ModelError(f"{_named(element)} does not have three phases")
    if len(live) != (2 if element.kind in ("line", "transformer") else 1):
        raise ModelError(f"{_named(element)} joins {len(live)} buses, and cannot be converted")
    return [bus_of(max(names[node] for node in nodes)) for nodes in live]


def _positive_sequence(element: Element, directions: Phasors) -> Phasors:
    """Its admittance matrix, with a row for each terminal."""
    terminals = element.terminals()
    basis = np.kron(np.eye(len(terminals)), np.ones(element.conductors)) * directions[np.ravel(terminals)]
    siemens: Phasors = basis.conj() @ element.admittance() @ basis.T / 3
    return siemens


def _turns(root: str, ports: list[tuple[Element, list[str], Phasors]]) -> dict[str, complex]:
    """For each bus that `root` reaches, its volts for each of the root's."""
    neighbours = defaultdict(list)
    for element, (one, other), siemens in ports:
        size = float(abs(siemens[0, 0] / siemens[0, 1])) if element.kind == "transformer" else 1.0
        # Even with nothing connected, charging current turns one bus's phases a little from the next one's.
        ratio = cmath.rect(size, cmath.phase(siemens[1, 0] / siemens[0, 1]) / 2)
        neighbours[one].append((element, other, ratio))
        neighbours[other].append((element, one, 1 / ratio))
    turns, reached = {root: 1 + 0j}, [root]
    for bus in reached:
        for element, other, ratio in neighbours[bus]:
            if other not in turns:
                turns[other] = turns[bus] * ratio
                reached.append(other)
            elif not cmath.isclose(turns[other], turns[bus] * ratio, rel_tol=1e-4):
                raise ModelError(f"{_named(element)} closes a loop of transformers with different ratios")
    return turns


def _demand(load: Element, bus: str, turns: float, node: Node) -> Demand:
    if (model := load.integer("model")) not in _EXPONENTS:
        raise ModelError(f"{_named(load)} has model={model}, and only 1, 2 and 5 can be converted")
    rated_v = 1000 * load.number("kv") / turns
    shape = _EXPONENTS[model], load.number("vlowpu"), load.number("vminpu"), load.number("vmaxpu")
    # From what it draws, which holds the model's multipliers.
    v_pu = abs(node.solved_v) / rated_v
    return Demand(bus, load.drawn_kva() / (v_pu**2 * share_drawn(v_pu, *shape)), rated_v, *shape)
