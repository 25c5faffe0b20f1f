"""Ratings that a model itself states, and how near a solution comes to them."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from dss_models.engine import DELTA, Batch, Element, Engine, Floats, Phasors
from dss_models.reading.explicit_ratings import OVERRIDDEN, ExplicitRatings

_DEFAULT_AMPS, _DEFAULT_EMERGENCY_AMPS = 400.0, 600.0
_DEFAULT_NORMAL_SHARE = 1.1


def seasons_of(engine: Engine, stated: ExplicitRatings) -> Sequence[int]:
    """The indices in `ratings` that the model can select. A run has no date, so each of them counts."""
    if not stated.seasonal:
        return ()
    for curve in engine.elements("xycurve", enabled=False):
        if curve.name == stated.signal and (values := curve.numbers("yarray")):
            return range(max(int(min(values)), 0), int(max(values)) + 1)
    return range(366)


def _least(*ratings: float) -> float:
    return min((rating for rating in ratings if rating > 0), default=math.inf)


class _Written:
    """One element's ratings as its script gives them, whatever OpenDSS made of them afterwards."""

    def __init__(self, element: Element, texts: dict[str, str], seasons: Sequence[int]) -> None:
        self.texts, self._element, self._seasons = texts, element, seasons

    def least(self, *keys: str) -> float:
        return _least(*(self._numbers(key, 1)[0] for key in keys if self.texts.get(key)))

    def _numbers(self, key: str, most: int) -> list[float]:
        parser = self._element.engine.dss.Parser
        parser.CmdString(self.texts[key])
        parser.NextParam()
        return [parser.DblValue()] if most == 1 else list(parser.Vector(most))

    def in_season(self, normal: float, rated: Element | None = None) -> float:
        """The lowest rating of the selected seasons, of the element or of a wire. `normal` fills any gap."""
        if not self._seasons:
            return normal
        # OpenDSS's default is a list of one.
        lists = [own] if len(own := (rated or self._element).numbers("ratings")) > 1 else []
        if rated is None:
            lists += [
                self._numbers(key, 366) for key in ("ratings", OVERRIDDEN + "ratings") if self.texts.get(key)
            ]
        chosen = (
            each[n] if n < len(each) and each[n] > 0 else normal for each in lists for n in self._seasons
        )
        return min(chosen, default=normal)


def _line_amps(line: Element, written: _Written) -> list[float]:
    stated = written.texts
    amps, emergency = line.number("normamps"), line.number("emergamps")
    if amps == _DEFAULT_AMPS and "normamps" not in stated:
        amps = 0.0
    if emergency == _DEFAULT_EMERGENCY_AMPS and "emergamps" not in stated:
        emergency = 0.0
    one_end = [_least(written.in_season(_least(amps)), emergency)] * line.conductors
    # OpenDSS rates every conductor as the first wire.
    if not stated.get("normamps") and (line.linked("geometry") or line.linked("spacing")):
        wires = (line.linked("geometry") or line).all_linked("wires")[: len(one_end)]
        if len(wires) == len(one_end):
            own = [
                _least(written.in_season(_least(wire.number("normamps")), wire), wire.number("emergamps"))
                for wire in wires
            ]
            if wires[0].number("normamps") == amps or amps <= 0:
                # What is lower than the first wire's rating is the line's or the geometry's, and holds for all.
                shared = one_end[0] if one_end[0] < own[0] else math.inf
                one_end = [min(each, shared) if each < math.inf else one_end[0] for each in own]
    lowest = written.least(OVERRIDDEN + "normamps", OVERRIDDEN + "emergamps", "emergamps")
    return [min(each, lowest) for each in one_end] * 2


def _reactor_amps(reactor: Element, written: _Written) -> list[float]:
    return [written.least("normamps", "emergamps") for terminal in reactor.terminals() for _ in terminal]


def _transformer_amps(transformer: Element, written: _Written) -> list[float]:
    stated, kvas, phases = written.texts, transformer.numbers("kvas"), transformer.phases
    kva_per_amp = [kv if phases == 1 else phases * kv / math.sqrt(3) for kv in transformer.numbers("kvs")]
    # Of the first winding. OpenDSS's normal rating of 110% is a default too.
    rated = kvas[0] if stated.keys() & {"kva", "kvas"} else math.inf
    if "normhkva" in stated:
        rated = transformer.number("normhkva")
        resized = transformer.order("normhkva") < max(transformer.order("kva"), transformer.order("kvas"))
        if resized and math.isclose(rated / kvas[0], _DEFAULT_NORMAL_SHARE):
            rated = min(kvas[0], written.least("normhkva"))
    rated = _least(
        written.in_season(rated) if transformer.kind == "transformer" else rated,
        transformer.number("emerghkva") if "emerghkva" in stated else 0.0,
        written.least("emerghkva"),
        written.least("normamps", "emergamps") * kva_per_amp[0],
    )
    return [
        _least(rated * kva / kvas[0] / per_amp) if conductor < phases else math.inf
        for kva, per_amp in zip(kvas, kva_per_amp, strict=True)
        for conductor in range(transformer.conductors)
    ]


def _partners(element: Element, count: int) -> list[int]:
    """For each conductor of a three-phase delta winding, the next phase's; for any other, its own."""
    partners = list(range(count))
    if element.kind == "transformer" and element.phases == 3:
        for winding, connection in enumerate(element.integers("conns")):
            if connection == DELTA:
                first = winding * element.conductors
                partners[first : first + 3] = first + 1, first + 2, first
    return partners


_RULES = {
    "line": _line_amps,
    "transformer": _transformer_amps,
    "autotrans": _transformer_amps,
    **dict.fromkeys(("reactor", "capacitor", "fault"), _reactor_amps),
}
# For each kind of overcurrent device, its phase pickups, each with the curves of which it needs one, if any.
_PICKUPS: dict[str, dict[str, tuple[str, ...]]] = {
    "fuse": {"ratedcurrent": ()},
    "relay": {"phasetrip": ("phasecurve",), "phaseinst": ()},
    "recloser": {"phasetrip": ("phasefast", "phasedelayed"), "phaseinst": ()},
}


# By class and name: the name to show, and the rated amperes of each conductor of each terminal.
Limits = dict[tuple[str, str], tuple[str, list[float]]]


def limits_of(engine: Engine, stated: ExplicitRatings) -> Limits:
    """Of every branch that has a rating."""
    limits, seasons = {}, seasons_of(engine, stated)
    for element in engine.elements(*_RULES):
        kind, name = element.kind, element.name
        amps = _RULES[kind](element, _Written(element, stated.of(kind, name), seasons))
        if min(amps) < math.inf:
            limits[kind, name] = f"{kind}.{name}", amps
    # The model's protection never operates in a run, so a current at which it would is past a rating.
    for device, branch, pickup_a in _pickups(engine):
        if branch.kind in _RULES:
            key, first = (branch.kind, branch.name), (device.integer("monitoredterm") - 1) * branch.conductors
            shown, amps = limits.get(key, ("", [math.inf] * branch.conductors * len(branch.terminals())))
            phases = slice(first, first + branch.phases)
            if pickup_a < min(amps[phases], default=0.0):
                shown = device.full_name
            amps[phases] = [min(each, pickup_a) for each in amps[phases]]
            limits[key] = shown, amps
    return limits


def _pickups(engine: Engine) -> Iterator[tuple[Element, Element, float]]:
    """Each overcurrent device that states a phase pickup, with the element that it watches and those amperes."""
    for device in engine.elements(*_PICKUPS):
        if device.kind == "relay" and device.text("type") != "current":
            continue
        armed = [
            key
            for key, curves in _PICKUPS[device.kind].items()
            if not curves or any(map(device.linked, curves))
        ]
        pickup_a, watched = (
            _least(*(device.stated(key) or 0.0 for key in armed)),
            device.linked("monitoredobj"),
        )
        if pickup_a < math.inf and watched and watched.integer("enabled"):
            yield device, watched, pickup_a


def unjudged_pickups(engine: Engine) -> list[str]:
    """The overcurrent devices that watch something other than a branch."""
    return [device.full_name for device, watched, _ in _pickups(engine) if watched.kind not in _RULES]


def forming_limit(source: Element, kva: float) -> list[float]:
    """The rated amperes of the Vsource that stands for a unit of this size."""
    phases = source.phases
    return [kva / source.number("basekv") / math.sqrt(phases)] * phases + [math.inf] * phases


class Ratings:
    """Each conductor of a line against its ampacity, and each phase of each winding against its own kVA.

    A delta winding's coil carries a third of the difference of two line currents, and is rated for 1/√3 of one.
    """

    def __init__(self, engine: Engine, limits: Limits) -> None:
        rated = []
        limits_a: list[float] = []
        partners: list[int] = []
        # Each conductor of each rated element, by its number there.
        self.conductors: list[tuple[Element, int]] = []
        self._names: list[str] = []
        for element in engine.elements(*_RULES, "vsource"):
            shown, amps = limits.get((element.kind, element.name), ("", []))
            if amps:
                rated.append(element)
                partners += [len(limits_a) + partner for partner in _partners(element, len(amps))]
                limits_a += amps
                self.conductors += [(element, number) for number in range(len(amps))]
                self._names += [shown] * len(amps)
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

    def weights(self, index: int) -> Phasors:
        """One of `loadings`, as a weight for the voltage of each of its element's conductors."""
        element, own = self.conductors[index]
        rows = element.admittance()
        partner = _partners(element, len(rows))[own]
        row = rows[own] if partner == own else (rows[own] - rows[partner]) / math.sqrt(3)
        weights: Phasors = row * self.per_amp[index]
        return weights

    def worst(self) -> tuple[float, str] | None:
        """The highest loading in the engine's present solution, and its branch."""
        if not self._names:
            return None
        loading = np.abs(self.loadings())
        worst = loading.argmax()
        return loading.item(worst), self._names[worst]
