"""The charge of an inverter's battery, and its shutdown when that is gone."""

import math
from collections.abc import Sequence

import numpy as np

from hil_rig.protection.relay import Command, Measurements, Relay, ShutDown, Supervision

_NS_AN_HOUR = 3.6e12
# Less than this share of its rating is the solver's noise, and more than this it cannot give.
_IDLE_PU, _MOST_PU = 1e-4, 3.0
_LEAST_WAIT_NS = 5_000_000


class Battery(Relay):
    """`state` is the kWh that unit `unit` can still give, of `full_kwh`. It has no losses."""

    state: float

    def __init__(self, unit: int, kva: float, kwh: float, full_kwh: float) -> None:
        self.unit, self._kva, self.state, self.full_kwh = unit, kva, kwh, full_kwh
        # Whether it has had to take in more than it holds.
        self.overcharged = False

    def update(self, measured: Measurements) -> Sequence[Command]:
        kw = measured["p_pu"][:, self.unit] * measured.kva[self.unit]
        kwh = self.state - float(np.trapezoid(kw, measured.times_ns - measured.times_ns[0])) / _NS_AN_HOUR
        self.overcharged |= kwh > 1.01 * self.full_kwh
        self.state = max(kwh, 0.0)
        return [ShutDown(self.unit, "is empty")] if kwh <= 0 and kw[-1] > _IDLE_PU * self._kva else []

    def supervision(self, now_ns: int) -> Supervision:
        return Supervision(max(self.state / (_MOST_PU * self._kva) * _NS_AN_HOUR, _LEAST_WAIT_NS))

    def holds_ns(self, present: Measurements) -> float:
        kw = present["p_pu"].item(0, self.unit) * present.kva.item(self.unit)
        return self.state / kw * _NS_AN_HOUR + 1000 if kw > _IDLE_PU * self._kva else math.inf
