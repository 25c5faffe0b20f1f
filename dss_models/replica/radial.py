"""The single-phase equivalent of a balanced radial model, from the admittances that OpenDSS itself uses.

An element is balanced if balanced voltages on its buses drive balanced currents through it. So a line
counts by its matrix and not by how it was written, and an untransposed one is refused.
"""

import cmath
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dss_models.engine import GENERATORS, TRANSFORMERS, TURN, Batch, Element, Phasors, bus_of
from dss_models.errors import ModelError
from dss_models.feeder import Feeder
from dss_models.replica.feed import Feed
from dss_models.solving.solver import Solver
from dss_models.state import State
from dss_models.topology.points import Point

# A bus, and the branch that feeds it from `parent`. The first bus is the source's, and its branch is the
# source's impedance, behind which the voltage is 1. Powers are in kVA, and currents in kVA at a voltage of 1.
BUS = np.dtype(
    [
        ("parent", np.int64),
        ("z", np.complex128),
        # The branch's own shunts, at the parent's end and at this one.
        ("y_up", np.complex128),
        ("y_down", np.complex128),
        # Every shunt at the bus, those of its branches included.
        ("y", np.complex128),
        # What is drawn here besides the customers, taken as constant.
        ("other_kva", np.complex128),
        # The loading for a unit of current at each end. 0 where no rating is stated.
        ("loading_up", np.float64),
        ("loading_down", np.float64),
        # The applicable voltage, in per unit, when the voltage here is 1.
        ("pu", np.float64),
        ("judged", np.bool_),
    ],
    align=True,
)
_IMBALANCE = 1e-7
_OPEN_SIEMENS = 1e-9
_CONSTANT_IMPEDANCE = 2


class NotRadial(ModelError):
    """Why a model has no single-phase equivalent that is a tree."""


class RadialEquivalent(NamedTuple):
    """A parent comes before its children."""

    buses: NDArray[Any]
    bus_of_point: NDArray[np.int32]


class _Branch(NamedTuple):
    name: str
    # By bus: the admittance seen there with the other end shorted, and the reciprocal of the rating.
    own: dict[str, complex]
    per_amp: dict[str, float]
    mutual: complex


class _BalancedView:
    def __init__(self, feeder: Feeder, solver: Solver, state: State) -> None:
        self.live = feeder.network.buses
        self.volts = state.node_volts
        names = solver.engine.node_names()
        self.bus_of_node = [bus_of(name) for name in names]
        # Each node's voltage in a balanced set of magnitude 1.
        self.pattern = np.zeros(len(names), np.complex128)
        for bus in self.live.values():
            first = next(iter(bus.phases.values()))
            turns = {
                node: round(cmath.phase(v / first) * 1.5 / math.pi) % 3 for node, v in bus.phases.items()
            }
            if sorted(turns.values()) != [0, 1, 2]:
                raise NotRadial(f'it is unbalanced: bus "{bus.name}" does not have three phases')
            for node, turn in turns.items():
                self.pattern[solver.gauge.index(bus.name, node)] = first / abs(first) * TURN**turn

    def sides(self, element: Element) -> tuple[list[int], dict[str, Phasors]]:
        """The element's nodes, and for each live bus that it touches, its conductors' balanced voltages."""
        nodes = [node for terminal in element.terminals() for node in terminal]
        buses = np.array([self.bus_of_node[node] for node in nodes])
        touched = [bus for bus in dict.fromkeys(buses.tolist()) if bus in self.live]
        return nodes, {bus: self.pattern[nodes] * (buses == bus) for bus in touched}

    def balanced(self, element: Element, amps: Phasors, floor_a: float) -> dict[str, complex]:
        """The current that the element takes from each phase of each bus, if all three are alike."""
        nodes, sides = self.sides(element)
        by_node = dict.fromkeys(nodes, 0j)
        for node, value in zip(nodes, amps.tolist(), strict=True):
            by_node[node] += value
        taken = {bus: complex(np.vdot(side, amps)) / 3 for bus, side in sides.items()}
        for node, value in by_node.items():
            bus = self.bus_of_node[node]
            if bus in taken and abs(value - taken[bus] * self.pattern[node]) > _IMBALANCE * floor_a:
                raise NotRadial(f"it is unbalanced: the phases of {element.full_name} differ")
        return taken

    def siemens(self, element: Element) -> dict[str, dict[str, complex]]:
        matrix = element.admittance()
        scale = float(np.abs(matrix).max())
        sides = self.sides(element)[1]
        return {bus: self.balanced(element, np.einsum("ij,j", matrix, v), scale) for bus, v in sides.items()}

    def kva(self, element: Element) -> tuple[complex, float]:
        """What a load or a generator draws now, and its bus's voltage."""
        nodes, sides = self.sides(element)
        if element.phases != 3:
            raise NotRadial(f"it is unbalanced: {element.full_name} is not on three phases")
        volts, side = self.volts[nodes], next(iter(sides.values()))
        drawn_va = np.vdot(Batch([element]).currents(), volts)
        return complex(drawn_va) / 1000, float(abs(np.vdot(side, volts))) / 3


def extract(
    feed: Feed, idle: State, points: Sequence[Point], judged: set[str],
    per_amp: dict[tuple[str, str], list[float]],
) -> RadialEquivalent:  # fmt: skip
    """`idle` is the solver's present solution, with every customer off. Raises NotRadial.

    Of several generating units it holds only the leader, as a stiff source.
    """
    solver = feed.solver
    engine, feeder = solver.engine, solver.feeder
    if feeder.network.source_count > 1 and not feed.leader:
        raise NotRadial("it has several sources")
    if special := engine.elements("upfc", "vsconverter", "vccs", "gicline", "gictransformer"):
        raise NotRadial(f"{special[0].full_name} is neither a branch nor a load")
    if not idle.solved:
        raise NotRadial(f"with every customer off, {idle.cause}")
    view = _BalancedView(feeder, solver, idle)
    for wired, replaces in points:
        if wired.phases != 3:
            where = f"load.{replaces}" if replaces else f'the point "{wired.spec}"'
            raise NotRadial(f"it is unbalanced: {where} is not on three phases")

    shunts, branches = _passive(
        view, engine.elements("line", "reactor", "capacitor", "fault", *TRANSFORMERS), per_amp
    )
    buses, indices, bases_v = _grow(view, feed.leader or solver.source, bool(feed.leader), branches)
    for name, index in indices.items():
        buses["y"][index] += shunts[name] * 3 * bases_v[index] ** 2 / 1000
        buses["pu"][index] = bases_v[index] / view.live[name].base_v
        buses["judged"][index] = name in judged
    for element in engine.elements("load", "indmach012", *GENERATORS):
        if fed := [indices[name] for name in view.sides(element)[1] if name in indices]:
            kva, bus_v = view.kva(element)
            if element.kind == "load" and element.integer("model") == _CONSTANT_IMPEDANCE:
                buses["y"][fed[0]] += kva.conjugate() * (bases_v[fed[0]] / bus_v) ** 2
            else:
                buses["other_kva"][fed[0]] += kva
    return RadialEquivalent(buses, np.array([indices[wired.bus] for wired, _ in points], np.int32))


def _passive(
    view: _BalancedView, elements: list[Element], per_amp: dict[tuple[str, str], list[float]]
) -> tuple[dict[str, complex], dict[str, list[_Branch]]]:
    """By bus: the siemens to ground, and the closed branches."""
    shunts = dict.fromkeys(view.live, 0j)
    branches: dict[str, list[_Branch]] = {name: [] for name in view.live}
    for element in elements:
        name, siemens = element.full_name, view.siemens(element)
        ends = list(siemens)
        if len(ends) > 2:
            raise NotRadial(f"{name} joins more than two buses")
        if len(ends) < 2 or abs(siemens[ends[0]][ends[1]]) < _OPEN_SIEMENS:
            for bus in ends:
                shunts[bus] += siemens[bus][bus]
            continue
        # The geometric mean leaves out a phase shift, which changes no magnitude in a tree.
        forward, back = siemens[ends[0]][ends[1]], siemens[ends[1]][ends[0]]
        ratings = np.array(per_amp.get((element.kind, element.name), 0.0))
        rated = {bus: float((ratings * (side != 0)).max()) for bus, side in view.sides(element)[1].items()}
        own = {bus: siemens[bus][bus] for bus in ends}
        branch = _Branch(name, own, rated, -forward * cmath.sqrt(back / forward))
        for bus in ends:
            branches[bus].append(branch)
    return shunts, branches


def _grow(
    view: _BalancedView, source: Element, stiff: bool, branches: dict[str, list[_Branch]]
) -> tuple[NDArray[Any], dict[str, int], list[float]]:
    """The tree's branches, each bus's index in it, and the volts to neutral that count as 1 there."""
    siemens = view.siemens(source)
    if len(siemens) != 1 or source.phases != 3:
        raise NotRadial("its source is not three phases to ground")
    (root,) = siemens
    kva, terminal_v = view.kva(source)
    source_ohm = 0 if stiff else 1 / siemens[root][root]
    bases_v = [abs(terminal_v - source_ohm * (kva * 1000 / 3 / terminal_v).conjugate())]
    buses = np.zeros(len(view.live), BUS)
    buses["parent"][0], buses["z"][0] = -1, source_ohm * 1000 / (3 * bases_v[0] ** 2)
    indices = {root: 0}
    queue: list[tuple[str, _Branch | None]] = [(root, None)]
    for up, feeding in queue:
        for branch in branches[up]:
            if branch is feeding:
                continue
            down = next(bus for bus in branch.own if bus != up)
            if down in indices:
                raise NotRadial(f"it is meshed: {branch.name} closes a loop")
            # On bases in this ratio, a transformer at any tap is a series impedance and two small shunts.
            up_v = bases_v[indices[up]]
            down_v = up_v * math.sqrt(abs(branch.own[up] / branch.own[down]))
            series = branch.mutual * 3 * up_v * down_v / 1000
            indices[down] = len(indices)
            bus = buses[indices[down]]
            bus["parent"], bus["z"] = indices[up], 1 / series
            for end, name, base_v in (("up", up, up_v), ("down", down, down_v)):
                bus[f"y_{end}"] = branch.own[name] * 3 * base_v**2 / 1000 - series
                bus[f"loading_{end}"] = branch.per_amp[name] * 1000 / (3 * base_v)
                buses["y"][indices[name]] += bus[f"y_{end}"]
            bases_v.append(down_v)
            queue.append((down, branch))
    if len(indices) < len(view.live):
        raise NotRadial("some of its buses are fed through no closed branch")
    return buses, indices, bases_v
