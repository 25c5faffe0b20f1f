"""The model's own PV, storage and generators in one engine: setting their output, and reading it."""

import functools
from collections.abc import Collection

from dss_models.engine import FIXED, GENERATORS, HOLDS_VOLTAGE, Element, Engine

# The properties that set a unit's output, in order.
Setting = tuple[tuple[str, float | str], ...]
# For each unit, its setting; None for one that is off. Those of any loads that follow shapes come after, each
# beginning with ("load", its name).
DerOutput = tuple[Setting | None, ...]

# Full power at this voltage takes a quarter more than the rated current.
LEAST_VMIN_PU = 0.8
_ORDINARY, _CURRENT_LIMITED = 1, 7
_OUT_OF_REACH = 1e6


def has_store(unit: Element) -> bool:
    """Whether it runs on a battery or a fuel tank."""
    return unit.kind == "storage" or (unit.kind == "generator" and bool(unit.integer("usefuel")))


def multiplier_of(generator: Element) -> float:
    """What Set GenMult makes of its kW and kvar."""
    return 1.0 if generator.integer("status") == FIXED else generator.engine.dss.Solution.GenMult() or 1.0


def blended(one: DerOutput, other: DerOutput, share: float) -> DerOutput:
    """That share of the way from `one` to `other`. What is no number is `one`'s until the end."""

    def between(first: Setting | None, last: Setting | None) -> Setting | None:
        if not (first and last and len(first) == len(last)):
            return first
        return tuple(
            (key, a if isinstance(a, str) or isinstance(b, str) else a + share * (b - a))
            for (key, a), (_, b) in zip(first, last, strict=True)
        )

    return other if share == 1 else tuple(map(between, one, other))


class Outputs:
    """The DER of one engine, set to a `DerOutput`."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._elements = engine, engine.elements(*GENERATORS)
        self.present: DerOutput = ((),) * len(self._elements)
        self.stores = [number for number, unit in enumerate(self._elements) if has_store(unit)]
        # Those that are off, each with its rated kV.
        self.idle_generators: dict[str, float] = {}
        self._limited = {
            unit.name for unit in engine.elements("generator") if unit.integer("model") == _CURRENT_LIMITED
        }

    def set(self, output: DerOutput) -> None:
        count = len(self._elements)
        for setting in set(output[count:]).difference(self.present[count:]):
            assert setting is not None
            self._loads[str(setting[0][1])].edit(**dict(setting[1:]))
        for element, wanted, present in zip(
            self._elements, output[:count], self.present[:count], strict=True
        ):
            if (wanted is None) != (present is None):
                self._connect(element, present is None)
            if wanted and wanted != present:
                element.edit(**dict(wanted))
        self.present = output

    @functools.cached_property
    def _loads(self) -> dict[str, Element]:
        return {load.name: load for load in self._engine.elements("load", enabled=False)}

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
        if (
            element.kind == "generator" and element.name in self._limited
        ):  # Model 7 divides by a dead bus's 0 V.
            element.edit(model=_CURRENT_LIMITED if connected else _ORDINARY)

    def storage_kw(self) -> list[float]:
        """For each battery and fuel tank, as dispatched, which in a sag is more than its unit gives."""
        return [
            0.0 if self.present[number] is None else _dispatched_kw(self._elements[number])
            for number in self.stores
        ]

    def delivered_kw(self) -> list[float]:
        """The same with what each battery gives in the present solution. OpenDSS burns fuel as dispatched."""
        units = zip((self._elements[number] for number in self.stores), self.storage_kw(), strict=True)
        return [-unit.drawn_kva().real if kw and unit.kind == "storage" else kw for unit, kw in units]


def _dispatched_kw(unit: Element) -> float:
    if unit.kind == "generator":
        return unit.number("kw") * multiplier_of(unit)
    return unit.number("kw") if unit.integer("state") else 0.0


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
        self._multipliers = list(map(multiplier_of, self._units))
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
        self.acting, self._off = acting, set(off)
        self.apply()
        return True

    def apply(self) -> None:
        """Also after their kW has been set, which overwrites their kvar and its limits."""
        for unit, own, kvar in zip(self._units, self._own, self._kvar, strict=True):
            if self.acting and unit.name not in self._off:
                unit.edit(model=HOLDS_VOLTAGE, **own)
            else:
                unit.edit(model=_ORDINARY, kvar=kvar)
