"""The model's own PV, storage and generators: what each gives at a time of day, and what a battery has left."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from dss_models.engine import FIXED, GENERATORS, HOLDS_VOLTAGE, Element, Engine

# For each unit, the properties that set its output; None for one that is off.
DerOutput = tuple[tuple[tuple[str, float], ...] | None, ...]

_SHAPES = ("daily", "yearly", "duty")
# Full power at this voltage takes a quarter more than the rated current.
LEAST_VMIN_PU = 0.8
_FOLLOWS_SHAPE = 4
_ORDINARY, _CURRENT_LIMITED = 1, 7
_CURVE_STEP_S = 60.0
_LEAST_KWH = 1e-6
_OUT_OF_REACH = 1e6


class _Shape:
    """A LoadShape, read as OpenDSS does: the nearest point if it is even, a straight line if not, and round again."""

    def __init__(self, shape: Element) -> None:
        self._values = np.array(shape.numbers("mult"))
        if shape.integer("useactual") and self._values.any():  # The unit has taken the peak as its own kW.
            self._values /= np.abs(self._values).max()
        self._times_s = 3600 * np.array(shape.numbers("hour"))
        self._even = shape.number("interval") > 0
        self._step_s = 3600 * shape.number("interval") if self._even else _CURVE_STEP_S

    def at(self, time_s: float) -> float:
        step = self._step(time_s)
        if self._even:
            return float(self._values[(step - 1) % len(self._values)])
        return float(np.interp(step * self._step_s % (self._times_s[-1] or 1.0), self._times_s, self._values))

    def least(self, time_s: float, until_s: float) -> float:
        if (steps := self._step(until_s) - self._step(time_s)) > 10_000:
            return float(self._values.min())
        return min(self.at(time_s + step * self._step_s) for step in range(steps + 1))

    def next_s(self, time_s: float) -> float:
        return (self._step(time_s) + 0.5) * self._step_s

    def _step(self, time_s: float) -> int:
        return math.floor(time_s / self._step_s + 0.5 + 1e-9)


class _Unit:
    def __init__(self, element: Element, mode: str) -> None:
        self.kind = element.kind
        fixed = self.kind == "generator" and element.integer("status") == FIXED
        shapes = [element.linked(key) for key in (mode, *_SHAPES) if key]
        shape = next((shape for shape in shapes if shape and shape.integer("npts") and not fixed), None)
        self.shape = _Shape(shape) if shape else None
        self._key = "irradiance" if self.kind == "pvsystem" else "kw"
        self._own = element.number(self._key)
        self._peak_kw = self._own
        if self.kind == "pvsystem":
            self._peak_kw = min(self._own * element.number("pmpp"), element.number("kva"))

    def kw(self, multiplier: float) -> float:
        return self._peak_kw * multiplier

    def setting(self, multiplier: float) -> tuple[tuple[str, float], ...]:
        return ((self._key, self._own * multiplier),) if self.shape else ()


class _Battery(_Unit):
    def __init__(self, element: Element, mode: str, dispatched: bool) -> None:
        super().__init__(element, mode)
        self._dispatched, self._follows = dispatched, element.integer("dispmode") == _FOLLOWS_SHAPE
        if not element.integer("state"):
            self._own = 0.0
        number = element.number
        self._rated_kw, self.start_kwh, self._full_kwh = (
            number("kwrated"),
            number("kwhstored"),
            number("kwhrated"),
        )
        self._empty_kwh = self._full_kwh * number("%reserve") / 100
        self._idling_kw = self._rated_kw * number("%idlingkw") / 100
        self._efficiency = max(number("%effcharge"), 1) / 100, max(number("%effdischarge"), 1) / 100
        self._triggers = number("chargetrigger"), number("dischargetrigger")
        self._triggered_kw = (
            -self._rated_kw * number("%charge") / 100,
            self._rated_kw * number("%discharge") / 100,
        )

    def kw(self, multiplier: float) -> float:
        """What it is asked to give."""
        if self._dispatched:
            return self._rated_kw
        if self.shape and self._follows:
            return multiplier * self._rated_kw
        if not (self.shape and any(self._triggers)):
            return self._own
        if self._triggers[1] and multiplier > self._triggers[1]:
            return self._triggered_kw[1]
        return self._triggered_kw[0] if self._triggers[0] and multiplier < self._triggers[0] else 0.0

    def setting_with(self, multiplier: float, kwh: float) -> tuple[tuple[str, float], ...]:
        """OpenDSS is told only whether it is empty, full or neither, so that a solution serves for long."""
        empty, full = kwh <= self._empty_kwh + _LEAST_KWH, kwh >= self._full_kwh - _LEAST_KWH
        level_kwh = (
            self._empty_kwh if empty else self._full_kwh if full else (self._empty_kwh + self._full_kwh) / 2
        )
        if self._dispatched:
            return (("kwhstored", level_kwh), ("kw", 0.0)) if empty or full else (("kwhstored", level_kwh),)
        kw = self.kw(multiplier)
        return ("kwhstored", level_kwh), ("kw", 0.0 if (empty if kw > 0 else full) else kw)

    def drain_kw(self, kw: float) -> float:
        if kw > 0:
            return (kw + self._idling_kw) / self._efficiency[1]
        return min(kw + self._idling_kw, 0.0) * self._efficiency[0]

    def lasts_s(self, kwh: float, kw: float) -> float:
        drain_kw = self.drain_kw(kw)
        left_kwh = kwh - (self._empty_kwh if drain_kw > 0 else self._full_kwh)
        return (
            3600 * left_kwh / drain_kw if left_kwh * drain_kw > 0 and abs(left_kwh) > _LEAST_KWH else math.inf
        )


class DerSchedule:
    """What each of the model's DER gives at a time, in seconds after midnight. `kwh` has one value a battery.

    `mode` names the kind of shape that the model asks for. Failing that, a unit follows whichever it has.
    """

    def __init__(self, engine: Engine, mode: str, dispatched: bool) -> None:
        elements, nodes = engine.elements(*GENERATORS), engine.node_names()
        self.names = [element.full_name for element in elements]
        self.buses = [element.bus(nodes) for element in elements]
        self._units = [
            _Battery(element, mode, dispatched) if element.kind == "storage" else _Unit(element, mode)
            for element in elements
        ]
        self._batteries = [unit for unit in self._units if isinstance(unit, _Battery)]
        self.start_kwh = tuple(battery.start_kwh for battery in self._batteries)
        self.as_modelled: DerOutput = ((),) * len(elements)

    def __len__(self) -> int:
        return len(self._units)

    def supply(
        self, time_s: float, kwh: Sequence[float], off: Collection[int] = (), until_s: float | None = None
    ) -> DerOutput:
        """With `until_s`, the least that each can be counted on for, until then."""
        settings, left, until_s = [], iter(kwh), time_s if until_s is None else until_s
        for number, unit in enumerate(self._units):
            multiplier = unit.shape.least(time_s, until_s) if unit.shape else 1.0
            if isinstance(unit, _Battery):
                asked_kw = max(unit.kw(unit.shape.at(time_s) if unit.shape else 1.0), 0.0)
                used_kwh = unit.drain_kw(asked_kw) * (until_s - time_s) / 3600
                setting = unit.setting_with(multiplier, next(left) - used_kwh)
            else:
                setting = unit.setting(multiplier)
            settings.append(None if number in off else setting)
        return tuple(settings)

    @property
    def most_kw(self) -> float:
        """Roughly, all that they can give."""
        return sum(max(unit.kw(1.0), 0.0) for unit in self._units)

    def steady_s(self, time_s: float, kwh: Sequence[float], storage_kw: Sequence[float]) -> float:
        """How long until a shape moves on, or a battery is empty or full."""
        shapes = [unit.shape.next_s(time_s) - time_s for unit in self._units if unit.shape]
        return min([math.inf, *shapes, *map(_Battery.lasts_s, self._batteries, kwh, storage_kw)])

    def drained(
        self, kwh: tuple[float, ...], storage_kw: Sequence[float], seconds: float
    ) -> tuple[float, ...]:
        if not storage_kw:  # The island is dark.
            return kwh
        flows = zip(self._batteries, kwh, storage_kw, strict=True)
        return tuple(left - battery.drain_kw(kw) * seconds / 3600 for battery, left, kw in flows)


class Outputs:
    """The DER of one engine, set to a `DerOutput`."""

    def __init__(self, engine: Engine) -> None:
        self._elements = engine.elements(*GENERATORS)
        self.present: DerOutput = ((),) * len(self._elements)
        self._batteries = [number for number, unit in enumerate(self._elements) if unit.kind == "storage"]
        # Those that are off, each with its rated kV.
        self.idle_generators: dict[str, float] = {}

    def set(self, output: DerOutput) -> None:
        for element, wanted, present in zip(self._elements, output, self.present, strict=True):
            if (wanted is None) != (present is None):
                self._connect(element, present is None)
            if wanted and wanted != present:
                element.edit(**dict(wanted))
        self.present = output

    def _connect(self, element: Element, connected: bool) -> None:
        if element.kind != "generator":
            element.switch(closed=connected)
        elif connected:
            element.edit(kv=self.idle_generators.pop(element.name))
        else:
            # A generator goes on giving power through an open terminal, and disabling it can renumber the nodes.
            # Far under its rated voltage it is an impedance, here of no consequence.
            self.idle_generators[element.name] = kv = element.number("kv")
            element.edit(kv=_OUT_OF_REACH * kv)

    def storage_kw(self) -> list[float]:
        """As dispatched, which in a sag is more than a battery gives."""
        return [
            0.0 if self.present[number] is None else self._elements[number].number("kw")
            for number in self._batteries
        ]

    def delivered_kw(self) -> list[float]:
        """What each battery gives in the present solution; 0 for one that is idle."""
        batteries = zip(
            (self._elements[number] for number in self._batteries), self.storage_kw(), strict=True
        )
        return [
            -battery.drawn_kva().real if kw and battery.integer("state") else 0.0 for battery, kw in batteries
        ]


def without_current_limit(engine: Engine) -> list[Element]:
    """The units that keep their full power down to a voltage at which no real one could."""
    return [
        unit
        for unit in engine.elements(*GENERATORS)
        if unit.number("vminpu") < LEAST_VMIN_PU
        and not (
            unit.integer("model") == _CURRENT_LIMITED
            if unit.kind == "generator"
            else unit.integer("limitcurrent")
        )
    ]


class VoltageHolders:
    """The Generators of model 3. They ignore `vminpu`, so for a sag they become ordinary ones at their last kvar."""

    def __init__(self, engine: Engine) -> None:
        self._units = [
            unit for unit in engine.elements("generator") if unit.integer("model") == HOLDS_VOLTAGE
        ]
        # Setting kvar overwrites its limits, so they come after it.
        self._own = [
            {key: unit.number(key) for key in ("kvar", "maxkvar", "minkvar")} for unit in self._units
        ]
        self._kvar = [own["kvar"] for own in self._own]
        multiplier = engine.dss.Solution.GenMult() or 1.0
        self._multipliers = [1.0 if unit.integer("status") == FIXED else multiplier for unit in self._units]
        self.acting = bool(self._units)
        self._off: set[str] = set()

    def __bool__(self) -> bool:
        return bool(self._units)

    def note_output(self) -> None:
        self._kvar = [
            -unit.drawn_kva().imag / by for unit, by in zip(self._units, self._multipliers, strict=True)
        ]

    def act(self, acting: bool, off: Collection[str] = ()) -> bool:
        """Returns whether that changed anything, so that the matrix must be built again. Those `off` hold nothing."""
        if not self._units or (acting == self.acting and set(off) == self._off):
            return False
        for unit, own, kvar in zip(self._units, self._own, self._kvar, strict=True):
            if acting and unit.name not in off:
                unit.edit(model=HOLDS_VOLTAGE, **own)
            else:
                unit.edit(model=_ORDINARY, kvar=kvar)
        self.acting, self._off = acting, set(off)
        return True
