"""Ratings that a model itself states, and how near a solution comes to them."""

import contextlib
import math
import re

import numpy as np

from dss_models.engine import Batch, Element, Engine
from dss_models.files import fold
from dss_models.syntax import Parameter, bare

_DEFAULT_AMPS = 400.0
_RATINGS = {"normamps", "emergamps", "kva", "kvas", "normhkva"}
# A line's own normamps, which OpenDSS dropped for that of a line code or a geometry given later.
_OVERRIDDEN = "overridden"
_DEFAULT_NORMAL_SHARE = 1.1
_RATED_KINDS = {"line", "linecode", "transformer", "autotrans", "xfmrcode"}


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
                    ratings.update(dict.fromkeys(inherited, ""))
                elif key in ("geometry", "wires", "cncables", "tscables"):
                    _note_overridden(ratings)
                    ratings["normamps"] = ""  # Conductors have no default ampacity.
        return list(hidden.items())


def _note_overridden(ratings: dict[str, str]) -> None:
    if ratings.get("normamps"):
        ratings[_OVERRIDDEN] = ratings["normamps"]


def _line_amps(line: Element, stated: dict[str, str]) -> list[float]:
    amps = line.number("normamps")
    if amps == _DEFAULT_AMPS and "normamps" not in stated:
        amps = line.number("emergamps") if "emergamps" in stated else 0.0
    one_end = [amps] * len(line.terminals()[0])
    # OpenDSS rates every conductor as the first wire.
    if not stated.get("normamps") and (geometry := line.linked("geometry")):
        wires = [wire.number("normamps") for wire in geometry.all_linked("wires")][: len(one_end)]
        if len(wires) == len(one_end) and (wires[0] == amps or amps <= 0):
            one_end = [own if own > 0 else amps for own in wires]
    overridden = math.inf
    with contextlib.suppress(ValueError):
        overridden = float(bare(stated.get(_OVERRIDDEN, ""))) or math.inf
    return [min(each if each > 0 else math.inf, overridden) for each in one_end] * 2


def _transformer_amps(transformer: Element, stated: dict[str, str]) -> list[float]:
    kvas, phases = transformer.numbers("kvas"), transformer.phases
    # OpenDSS's normal rating of 110% is a default too.
    scale = transformer.number("normhkva") / kvas[0] if "normhkva" in stated else 1.0
    resized = transformer.order("normhkva") < max(transformer.order("kva"), transformer.order("kvas"))
    if resized and math.isclose(scale, _DEFAULT_NORMAL_SHARE):
        scale = 1.0
    amps = []
    for terminal, kva, kv in zip(transformer.terminals(), kvas, transformer.numbers("kvs"), strict=True):
        rated = scale * kva / (kv if phases == 1 else phases * kv / math.sqrt(3))
        known = rated > 0 and stated.keys() & {"kva", "kvas", "normhkva"}
        amps += [rated if known and conductor < phases else math.inf for conductor in range(len(terminal))]
    return amps


class Ratings:
    """Each conductor of a line against its ampacity, and each phase of each winding against its own kVA."""

    def __init__(self, engine: Engine, stated: Stated) -> None:
        rated, limits_a = [], []
        self._names: list[str] = []
        for element in engine.elements("line", "transformer", "autotrans"):
            rule = _line_amps if element.kind == "line" else _transformer_amps
            amps = rule(element, stated.of(element.kind, element.name))
            if min(amps) < math.inf:
                rated.append(element)
                limits_a += amps
                self._names += [f"{element.kind}.{element.name}"] * len(amps)
        self._batch = Batch(rated)
        self._per_amp = 1 / np.array(limits_a)

    def worst(self) -> tuple[float, str] | None:
        """The highest loading in the engine's present solution, and its branch."""
        if not self._names:
            return None
        loading = np.abs(self._batch.currents())
        loading *= self._per_amp
        worst = loading.argmax()
        return loading.item(worst), self._names[worst]
