"""An outage in one engine. Nothing is disabled, since that would renumber the nodes."""

from collections.abc import Sequence

import numpy as np

from dss_models.elements.der import DerOutput
from dss_models.engine import GENERATORS, Element, Engine
from dss_models.topology.connectivity import Outage, Pole
from dss_models.topology.points import Point
from dss_models.topology.wiring import BRANCHES

# What is turned off by setting these to nothing.
_SIZES = {"load": ("kw", "kvar"), "isource": ("amps",)}


def is_cut_off(point: Point, outage: Outage) -> bool:
    """Whether none of a connection point's phases is live, or the load that it replaces is lost."""
    wired = point.connection
    nodes = wired.nodes if wired.delta else wired.nodes[:-1]
    return f"load.{point.replaces}" in outage.switched or all(
        f"{wired.bus}.{node}" in outage.dead_nodes for node in nodes
    )


class Isolation:
    """Opens branches, and turns loads off. Whoever sets the DER and the customers turns those off."""

    def __init__(self, engine: Engine, points: Sequence[Point]) -> None:
        self._points = points
        self._elements = {each.full_name: each for each in engine.elements(*BRANCHES)}
        self._loads = {each.full_name: each for each in engine.elements(*_SIZES)}
        self._powers: dict[str, dict[str, float]] = {}
        self._der = [unit.full_name for unit in engine.elements(*GENERATORS)]
        # For each element that has been moved: its open poles in the base case, and now.
        self._moved: dict[str, tuple[frozenset[Pole], frozenset[Pole]]] = {}
        self._out: frozenset[str] = frozenset()
        self._supplied = np.ones(len(points))

    def apply(self, outage: Outage) -> None:
        for name in self._elements.keys() & {*self._moved, *outage.open_poles}:
            element = self._elements[name]
            base, present = self._moved.pop(name) if name in self._moved else (_open_poles(element),) * 2
            wanted = outage.open_poles.get(name, base)
            for pole in wanted ^ present:
                element.switch(pole not in wanted, *pole)
            if name in outage.open_poles:
                self._moved[name] = base, wanted
        # Through an open terminal a load goes on giving the current that corrects its admittance.
        for name in self._loads.keys() & (outage.out ^ self._out):
            load = self._loads[name]
            power = self._powers.setdefault(name, {key: load.number(key) for key in _SIZES[load.kind]})
            load.edit(**(dict.fromkeys(power, 0.0) if name in outage.out else power))
        self._out = outage.out
        self._supplied = np.array([not is_cut_off(point, outage) for point in self._points], np.float64)

    def output(self, output: DerOutput) -> DerOutput:
        units = zip(self._der, output, strict=False)
        # A load that is cut off is left out, so that it is set again when it returns.
        loads = (each for each in output[len(self._der) :] if each and f"load.{each[0][1]}" not in self._out)
        return *(None if name in self._out else each for name, each in units), *loads

    def supplied(self, power: bytes) -> bytes:
        return bytes((np.frombuffer(power) * self._supplied).tobytes())


def _open_poles(element: Element) -> frozenset[Pole]:
    ends, conductors = range(1, len(element.terminals()) + 1), range(1, element.conductors + 1)
    return frozenset((end, n) for end in ends for n in conductors if element.is_open(end, n))
