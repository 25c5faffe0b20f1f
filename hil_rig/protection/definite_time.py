"""Definite-time relays, which operate once a quantity has been past their setting for their delay."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hil_rig.arrays import Flags, Floats
from hil_rig.protection.relay import (
    Command,
    Measurements,
    Range,
    Relay,
    ShedLoads,
    Supervision,
    TripGenerator,
)

# A relay that names no ranges and has no delay is looked at this often.
_EVERY_STEP_NS = 5_000_000


class Timer(NamedTuple):
    """When the contacts part if the relay stays picked up; whether they will even if it does not; whether they have."""

    opens_ns: float = math.inf
    operated: bool = False
    open: bool = False


class DefiniteTime(Relay):
    """The contacts part `lag_ns` after the delay has run out."""

    state: Timer = Timer()

    def __init__(self, delay_ns: int, lag_ns: int = 0) -> None:
        self._lag_ns, self._total_ns = lag_ns, delay_ns + lag_ns

    @abstractmethod
    def excess(self, measured: Measurements) -> Floats:
        """For each sample, how far the quantity is past the setting. The relay picks up above 0."""

    @abstractmethod
    def command(self) -> Command: ...

    def ranges(self) -> Mapping[str, Range]:
        """Ranges of the measurements within which it cannot pick up. Without any, the simulation is slower."""
        return {}

    def _excess(self, measured: Measurements) -> Floats:
        return self.excess(measured)

    def update(self, measured: Measurements) -> Sequence[Command]:
        (opens_ns, operated, was_open), times_ns = self.state, measured.times_ns
        if not operated:
            excess = self._excess(measured)
            picked_up = excess > 0
            if picked_up[0] != (opens_ns < math.inf):
                opens_ns = int(times_ns[0]) + self._total_ns if picked_up[0] else math.inf
            for k in np.flatnonzero(np.diff(picked_up)):
                part = excess[k] / (excess[k] - excess[k + 1])
                crossing_ns = int(times_ns[k]) + round(part * (times_ns[k + 1] - times_ns[k]))
                if crossing_ns >= opens_ns - self._lag_ns:
                    break
                opens_ns = crossing_ns + self._total_ns if picked_up[k + 1] else math.inf
        end_ns = int(times_ns[-1])
        self.state = Timer(opens_ns, end_ns >= opens_ns - self._lag_ns, end_ns >= opens_ns)
        return [self.command()] if self.state.open and not was_open else []

    def supervision(self, now_ns: int) -> Supervision:
        ranges = self.ranges()
        if self.state.open:
            return Supervision()
        if self.timing:
            return Supervision(self.state.opens_ns - now_ns)
        if not ranges:
            return Supervision(max(self._total_ns, _EVERY_STEP_NS), normal={"f_pu": (math.inf, -math.inf)})
        return Supervision(math.inf, ranges, self._total_ns, ranges)

    def holds_ns(self, present: Measurements) -> float:
        if self.timing:
            return self.state.opens_ns - int(present.times_ns[0])
        return self._total_ns if not self.state.open and self._excess(present)[0] > 0 else math.inf

    @property
    def timing(self) -> bool:
        return self.state.opens_ns < math.inf and not self.state.open


class UnitRelay(DefiniteTime):
    """A relay that trips one generating unit. A subclass gives `excess`, and reads column `unit` of a measurement."""

    def __init__(self, function: str, unit: int, setting: float, delay_s: float, nominal_hz: float) -> None:
        super().__init__(round(delay_s * 1e9))
        self.function, self.unit, self.setting, self.nominal_hz = function, unit, setting, nominal_hz
        low, high = self.settable()
        if not low < setting < high:
            raise ValueError(f"{function} takes {low:g} to {high:g}, not {setting:g}")

    def settable(self) -> Range:
        """The settings that make sense, ends excluded."""
        return -math.inf, math.inf

    def command(self) -> Command:
        return TripGenerator(self.unit, self.function, int(self.state.opens_ns))

    def _excess(self, measured: Measurements) -> Floats:
        return self.excess(measured) if measured.connected[self.unit] else np.zeros(len(measured.times_ns))

    def update(self, measured: Measurements) -> Sequence[Command]:
        commands = super().update(measured)
        if commands:  # It guards the unit again when that returns.
            self.state = Timer()
        return commands


class UnderFrequency(UnitRelay):
    """ANSI 81U. The setting is in hertz."""

    def settable(self) -> Range:
        return self.nominal_hz / 2, self.nominal_hz

    def excess(self, measured: Measurements) -> Floats:
        return self.setting / self.nominal_hz - measured["f_pu"][:, self.unit]

    def ranges(self) -> Mapping[str, Range]:
        return {"f_pu": (self.setting / self.nominal_hz, math.inf)}


class OverFrequency(UnitRelay):
    """ANSI 81O. The setting is in hertz."""

    def settable(self) -> Range:
        return self.nominal_hz, 1.5 * self.nominal_hz

    def excess(self, measured: Measurements) -> Floats:
        return measured["f_pu"][:, self.unit] - self.setting / self.nominal_hz

    def ranges(self) -> Mapping[str, Range]:
        return {"f_pu": (-math.inf, self.setting / self.nominal_hz)}


class UnderVoltage(UnitRelay):
    """ANSI 27, on the lowest phase. The setting is in per unit."""

    def settable(self) -> Range:
        return 0.0, 1.0

    def excess(self, measured: Measurements) -> Floats:
        return self.setting - measured["v_min_pu"][:, self.unit]

    def ranges(self) -> Mapping[str, Range]:
        return {"v_min_pu": (self.setting, math.inf)}


class OverVoltage(UnitRelay):
    """ANSI 59, on the highest phase. The setting is in per unit."""

    def settable(self) -> Range:
        return 1.0, 2.0

    def excess(self, measured: Measurements) -> Floats:
        return measured["v_max_pu"][:, self.unit] - self.setting

    def ranges(self) -> Mapping[str, Range]:
        return {"v_max_pu": (-math.inf, self.setting)}


class LoadSheddingStage(DefiniteTime):
    """A stage of under-frequency load shedding, which sees the island's frequency. A dead island sheds nothing."""

    def __init__(self, below_hz: float, nominal_hz: float, loads: Flags, delay_ns: int, lag_ns: int) -> None:
        super().__init__(delay_ns, lag_ns)
        self._below_hz, self._below_pu, self._loads = below_hz, below_hz / nominal_hz, loads

    def excess(self, measured: Measurements) -> Floats:
        return self._below_pu - (
            measured.island_f_pu if measured.kva.any() else np.ones(len(measured.times_ns))
        )

    def ranges(self) -> Mapping[str, Range]:
        return {"f_pu": (self._below_pu, math.inf)}

    def command(self) -> Command:
        count = np.count_nonzero(self._loads)
        return ShedLoads(self._loads, f"the {self._below_hz:g} Hz relays shed {count:,} loads")

    def reset(self) -> None:
        if self.state.open:
            self.state = Timer()
