"""Generators that hold their voltage (model 3).

OpenDSS has them give full power however low the voltage, at any current, and so they would prop up a sag.
For a sag they become ordinary generators at their last kvar, which are impedances below their `vminpu`.
"""

from dss_models.engine import Engine

_ORDINARY, _HOLDS_VOLTAGE = 1, 3


class VoltageHolders:
    def __init__(self, engine: Engine) -> None:
        self._units = [
            unit for unit in engine.elements("generator") if unit.integer("model") == _HOLDS_VOLTAGE
        ]
        # Setting kvar overwrites its limits, so they come after it.
        self._own = [
            {key: unit.number(key) for key in ("kvar", "maxkvar", "minkvar")} for unit in self._units
        ]
        self._kvar = [own["kvar"] for own in self._own]
        self.acting = bool(self._units)

    def __bool__(self) -> bool:
        return bool(self._units)

    def note_output(self) -> None:
        self._kvar = [-unit.drawn_kva().imag for unit in self._units]

    def act(self, acting: bool) -> bool:
        """Returns whether that changed anything, so that the matrix must be built again."""
        if acting == self.acting or not self._units:
            return False
        for unit, own, kvar in zip(self._units, self._own, self._kvar, strict=True):
            if acting:
                unit.edit(model=_HOLDS_VOLTAGE, **own)
            else:
                unit.edit(model=_ORDINARY, kvar=kvar)
        self.acting = acting
        return True
