"""Ratings that a model itself states, and how near a solution comes to them."""

import contextlib
import math
import re

import numpy as np

from dss_models.engine import Batch, Element, Engine, Floats, Phasors
from dss_models.files import fold
from dss_models.syntax import Parameter, bare

_DEFAULT_AMPS = 400.0
_DELTA = 1
_RATINGS = {"normamps", "emergamps", "kva", "kvas", "normhkva"}
# A line's own normamps, which OpenDSS dropped for that of a line code or a geometry given later.
_OVERRIDDEN = "overridden"
_DEFAULT_NORMAL_SHARE = 1.1
_RATED_KINDS = {"line", "linecode", "transformer", "autotrans", "xfmrcode", "reactor"}


class Stated:
    """The ratings that a script gives each object. The engine cannot tell them from its own defaults."""

    def __init__(self) -> None:
        self._objects: dict[tuple[str, str], dict[str, str]] = {}

    def of(self, kind: str, name: str) -> dict[str, str]:
        return self._objects.get((kind, fold(name)), {})

    def note(self, kind: str, name: str, given: list[Parameter], *, pattern: bool) -> list[Parameter]:
        """Take in one edit. Returns the ratings to set again, which a line code's defaults would hide."""
        if kind not in _RATED_KINDS:
            return []
        names = [] if pattern else [fold(name)]
        if pattern:
            with contextlib.suppress(re.error):
                names = [known for of, known in self._objects if of == kind and re.search(name, known, re.I)]
        hidden: dict[str, str] = {}
        for each in names:
            ratings = self._objects.setdefault((kind, each), {})
            for key, value in given:
                if key in _RATINGS:
                    ratings[key] = value
                    hidden.pop(key, None)
                    if key == "normamps":
                        ratings.pop(_OVERRIDDEN, None)
                elif key in ("like", "linecode", "xfmrcode"):
                    inherited = self.of(kind if key == "like" else key, bare(value))
                    if key == "linecode" and not pattern:
                        hidden = {
                            own: text
                            for own, text in ratings.items()
                            if text and own in _RATINGS - set(inherited)
                        }
                    _note_overridden(ratings)
                    ratings.update({own: text * (own == _OVERRIDDEN) for own, text in inherited.items()})
                elif key in ("geometry", "wires", "cncables", "tscables"):
                    _note_overridden(ratings)
                    ratings["normamps"] = ""  # Conductors have no default ampacity.
        return list(hidden.items())


def _note_overridden(ratings: dict[str, str]) -> None:
    if ratings.get("normamps"):
        ratings[_OVERRIDDEN] = ratings["normamps"]


def _line_amps(line: Element, stated: dict[str, str]) -> list[float]:
    amps = line.number("normamps")
    if amps <= 0 or (amps == _DEFAULT_AMPS and "normamps" not in stated):
        amps = line.number("emergamps") if "emergamps" in stated else 0.0
    one_end = [amps] * len(line.terminals()[0])
    # OpenDSS rates every conductor as the first wire.
    if not stated.get("normamps") and (line.linked("geometry") or line.linked("spacing")):
        strung = (line.linked("geometry") or line).all_linked("wires")
        wires = [wire.number("normamps") for wire in strung][: len(one_end)]
        if len(wires) == len(one_end) and (wires[0] == amps or amps <= 0):
            one_end = [own if own > 0 else amps for own in wires]
    return [min(each if each > 0 else math.inf, _as_written(stated, _OVERRIDDEN)) for each in one_end] * 2


def _reactor_amps(reactor: Element, stated: dict[str, str]) -> list[float]:
    return [_as_written(stated, "normamps") for terminal in reactor.terminals() for _ in terminal]


def _as_written(stated: dict[str, str], key: str) -> float:
    """Infinite unless it is a plain number over 0."""
    with contextlib.suppress(ValueError):
        if (value := float(bare(stated.get(key, "")))) > 0:
            return value
    return math.inf


def _transformer_amps(transformer: Element, stated: dict[str, str]) -> list[float]:
    kvas, phases = transformer.numbers("kvas"), transformer.phases
    # OpenDSS's normal rating of 110% is a default too.
    scale = transformer.number("normhkva") / kvas[0] if "normhkva" in stated else 1.0
    resized = transformer.order("normhkva") < max(transformer.order("kva"), transformer.order("kvas"))
    if resized and math.isclose(scale, _DEFAULT_NORMAL_SHARE):
        scale = min(1.0, _as_written(stated, "normhkva") / kvas[0])
    amps = []
    for terminal, kva, kv in zip(transformer.terminals(), kvas, transformer.numbers("kvs"), strict=True):
        rated = scale * kva / (kv if phases == 1 else phases * kv / math.sqrt(3))
        known = rated > 0 and stated.keys() & {"kva", "kvas", "normhkva"}
        amps += [rated if known and conductor < phases else math.inf for conductor in range(len(terminal))]
    return amps


def _partners(element: Element) -> list[int]:
    """For each conductor of a three-phase delta winding, the next phase's; for any other, its own."""
    terminals = element.terminals()
    partners = list(range(sum(map(len, terminals))))
    if element.kind == "transformer" and element.phases == 3:
        for winding, connection in enumerate(element.integers("conns")):
            if connection == _DELTA:
                first = winding * len(terminals[0])
                partners[first : first + 3] = first + 1, first + 2, first
    return partners


_RULES = {
    "line": _line_amps,
    "transformer": _transformer_amps,
    "autotrans": _transformer_amps,
    "reactor": _reactor_amps,
}


class Ratings:
    """Each conductor of a line against its ampacity, and each phase of each winding against its own kVA.

    A delta winding's coil carries a third of the difference of two line currents, and is rated for 1/√3 of one.
    """

    def __init__(self, engine: Engine, stated: Stated) -> None:
        rated = []
        limits_a: list[float] = []
        partners: list[int] = []
        # Each conductor of each rated element, by its number there.
        self.conductors: list[tuple[Element, int]] = []
        self._names: list[str] = []
        for element in engine.elements(*_RULES):
            amps = _RULES[element.kind](element, stated.of(element.kind, element.name))
            if min(amps) < math.inf:
                rated.append(element)
                partners += [len(limits_a) + partner for partner in _partners(element)]
                limits_a += amps
                self.conductors += [(element, number) for number in range(len(amps))]
                self._names += [f"{element.kind}.{element.name}"] * len(amps)
        self._batch = Batch(rated)
        self.per_amp: Floats = 1 / np.array(limits_a)
        self._in_delta = np.flatnonzero(np.array(partners) != np.arange(len(partners)))
        self._partners = np.array(partners, np.intp)[self._in_delta]

    def loadings(self) -> Phasors:
        """Each conductor's current in the engine's present solution, as a share of its rating."""
        amps = self._batch.currents()
        if len(self._in_delta):
            amps[self._in_delta] = (amps[self._in_delta] - amps[self._partners]) / math.sqrt(3)
        shares: Phasors = amps * self.per_amp
        return shares

    def weights(self, place: int) -> Phasors:
        """One of `loadings`, as a weight for the voltage of each of its element's conductors."""
        element, own = self.conductors[place]
        rows, partner = element.admittance(), _partners(element)[own]
        row = rows[own] if partner == own else (rows[own] - rows[partner]) / math.sqrt(3)
        weights: Phasors = row * self.per_amp[place]
        return weights

    def worst(self) -> tuple[float, str] | None:
        """The highest loading in the engine's present solution, and its branch."""
        if not self._names:
            return None
        loading = np.abs(self.loadings())
        worst = loading.argmax()
        return loading.item(worst), self._names[worst]
