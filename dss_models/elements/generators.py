"""Generators, PV and storage that OpenDSS would let give any current, so that they would prop up a sag."""

from collections.abc import Collection

from dss_models.engine.context import Element, Engine
from dss_models.topology.wiring import GENERATORS

# Full power at this voltage takes a quarter more than the rated current.
LEAST_VMIN_PU = 0.8
_ORDINARY, _HOLDS_VOLTAGE, _CURRENT_LIMITED = 1, 3, 7
_FIXED = 1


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
    """Those of model 3 ignore `vminpu`. For a sag they become ordinary generators, at their last kvar."""

    def __init__(self, engine: Engine) -> None:
        self._units = [
            unit for unit in engine.elements("generator") if unit.integer("model") == _HOLDS_VOLTAGE
        ]
        # Setting kvar overwrites its limits, so they come after it.
        self._own = [
            {key: unit.number(key) for key in ("kvar", "maxkvar", "minkvar")} for unit in self._units
        ]
        self._kvar = [own["kvar"] for own in self._own]
        multiplier = engine.dss.Solution.GenMult() or 1.0
        self._multipliers = [1.0 if unit.integer("status") == _FIXED else multiplier for unit in self._units]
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
                unit.edit(model=_HOLDS_VOLTAGE, **own)
            else:
                unit.edit(model=_ORDINARY, kvar=kvar)
        self.acting, self._off = acting, set(off)
        return True
