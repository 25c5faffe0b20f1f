"""Where a current-limited source holds its voltage, under one load.

The current is not monotone in the voltage. Loads of constant power draw more as it falls, until they reach
their knee; impedances and capacitors draw less; generators cancel part of either. So there can be several
voltages that fit, and which one the island is at depends on where it came from.
"""

import functools
import math
from collections.abc import Callable

from dss_models.state import State

# The current found lies this close under the limit, as a share of it.
PRECISION = 2e-5
_SHORTEST_FALL, _SHORTEST_CLIMB = 0.02, 5e-4
_PEAK_PRECISION = 0.004
_MOST_SOLVES = 60
_REMEMBERED = 64


class Curve:
    """The worst phase's current against the source's voltage, which `solve` takes as a share of nominal.

    Below the share `knee` the current rises with the voltage. Above it, it changes by at most `steepest_a` for
    each unit of the share, but for a jump. If `plain`, it has no jump and no dip between the knee and nominal.
    """

    def __init__(
        self, solve: Callable[[float], State], nominal: State, knee: float, steepest_a: float, plain: bool
    ) -> None:
        self._solve, self.nominal = solve, nominal
        self._knee, self._steepest_a, self._plain = float(knee), float(steepest_a), plain
        self._states = {1.0: nominal}
        self._reached: dict[tuple[float, float], State] = {}

    def held(self) -> int:
        """How many states it keeps."""
        return len(self._states)

    def reach(self, limit_a: float, share: float = 1.0) -> State:
        """From `share`, the voltage falls until the current fits, or climbs until the current meets its limit."""
        if share == 1 and self.nominal.worst_amps <= limit_a:
            return self.nominal
        if (state := self._reached.get((limit_a, share))) is None:
            if len(self._states) > _REMEMBERED:
                self._states, self._reached = {1.0: self.nominal}, {}
            if share == 0 or self._amps(share) <= limit_a:
                past = self._first_past(limit_a, share, 1.0)
                state = self._close_in(limit_a, *past) if past else self.nominal
            else:
                state = self._fall(limit_a, share)
            self._reached[limit_a, share] = self._reached[limit_a, state.share] = state
        return state

    @functools.cached_property
    def peak_a(self) -> float:
        """The least limit that lets the voltage climb out of any sag, rounded up."""
        peak_a = max(self._amps(self._knee), self.nominal.worst_amps) * (1 + _PEAK_PRECISION)
        while peak_a < math.inf and (past := self._first_past(peak_a, self._knee, 1.0)):
            peak_a = self._amps(past[1]) * (1 + _PEAK_PRECISION)
        return peak_a

    def at(self, share: float) -> State:
        if (state := self._states.get(share)) is None:
            state = self._states[share] = self._solve(share)
            state.share = share
        return state

    def _amps(self, share: float) -> float:
        return self.at(share).worst_amps if share else 0.0

    def _first_past(self, limit_a: float, low: float, high: float) -> tuple[float, float] | None:
        """The first short range of shares, going up, at whose end the current is past the limit."""
        if high <= self._knee or high - low < _SHORTEST_CLIMB:
            return (low, high) if self._amps(high) > limit_a else None
        if low < self._knee:
            middle = self._knee
        elif self._most_a(low, high) <= limit_a:
            return None
        else:
            middle = (low + high) / 2
        return self._first_past(limit_a, low, middle) or self._first_past(limit_a, middle, high)

    def _most_a(self, low: float, high: float) -> float:
        ends_a, rise_a = (self._amps(low), self._amps(high)), self._steepest_a * (high - low)
        # Some of OpenDSS's load models jump at their knee, and then one end says nothing of the other side.
        return (sum(ends_a) + rise_a) / 2 if self._plain else max(ends_a) + rise_a

    def _fall(self, limit_a: float, high: float) -> State:
        """Down through the range of the knees, in steps too short to pass over a voltage that fits."""
        while not self._plain:
            share = high - max((self._amps(high) - limit_a) / self._steepest_a, _SHORTEST_FALL)
            if not share > self._knee:
                break
            if self._amps(share) <= limit_a:
                return self._close_in(limit_a, share, high)
            high = share
        return self._close_in(limit_a, 0.0, high)

    def _close_in(self, limit_a: float, low: float, high: float) -> State:
        """The current fits at the share `low`, and is past the limit at `high`."""
        # Python's floats, since numpy's warn when an unsolved state's infinite current makes a NaN.
        target_a, low, high = float(limit_a) * (1 - PRECISION / 2), float(low), float(high)
        last, last_a, high_a = low, self._amps(low), self._amps(high)
        if low or high <= self._knee:
            share = low + (high - low) * (target_a - last_a) / (high_a - last_a)
        else:  # Exact for loads of constant power above the knee and constant impedance below it.
            share = min(self._knee**2 * target_a / (high_a * high), self._knee)
        for _ in range(_MOST_SOLVES):
            if not low < share < high:  # Also where an unsolved state has made it NaN.
                share = (low + high) / 2
            if (amps := self._amps(share)) <= limit_a:
                low = share
                if amps >= limit_a * (1 - PRECISION):
                    return self.at(share)
            else:
                high = share
            if high - low < PRECISION:
                break
            slope = (amps - last_a) / (share - last)
            last, last_a = share, amps
            share = share + (target_a - amps) / slope if slope > 0 else high
        # The current jumps past the limit here, or there is no solution just above.
        return self.at(low if low and self.at(high).solved else high)
