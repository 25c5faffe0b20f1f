"""`[limits]`: the site's own limits on frequency and voltage, which hold at every instant."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Floats
from hil_rig.compliance.rules import ROCOF_WINDOW_S
from hil_rig.protection.relay import Command, Measurements, Relay, Supervision

_WINDOW_NS = round(ROCOF_WINDOW_S * 1e9)
_UNITS = {"min_hz": "Hz", "max_hz": "Hz", "min_pu": "pu", "max_pu": "pu", "rocof_hz_s": "Hz/s"}


class Breach(NamedTuple):
    """When a limit was first broken, and the worst value since."""

    time_ns: int
    value: float


class LimitsMonitor(Relay):
    """Notes which limits are broken, and commands nothing. `limits` has None for those that are not set."""

    def __init__(self, limits: Mapping[str, float | None], nominal_hz: float) -> None:
        self._limits = {name: limit for name, limit in limits.items() if limit is not None}
        self._nominal_hz, self._measured = nominal_hz, set[str]()
        # When the bus is meant to be dead.
        self.meant_outages_ns: Sequence[range] = ()
        # Since the last `take`, by the limit's name.
        self.breaches: dict[str, Breach] = {}
        # The latest frequencies and their times, for the rate of change.
        self.state: tuple[NDArray[np.int64], Floats] | None = None

    def update(self, measured: Measurements) -> Sequence[Command]:
        f_hz = np.where(measured.kva > 0, measured["f_pu"] * self._nominal_hz, np.nan)
        if not measured.kva.any() and any(
            int(measured.times_ns[0]) in each for each in self.meant_outages_ns
        ):
            self.see(measured.times_ns, None, None, f_hz)
        else:
            low_pu, high_pu = measured["bus_v_min_pu"].min(axis=1), measured["bus_v_max_pu"].max(axis=1)
            self.see(measured.times_ns, low_pu, high_pu, f_hz)
        return ()

    def supervision(self, now_ns: int) -> Supervision:
        limit, nominal_hz = self._limits.get, self._nominal_hz
        normal = {
            "f_pu": (limit("min_hz", -math.inf) / nominal_hz, limit("max_hz", math.inf) / nominal_hz),
            "bus_v_min_pu": (limit("min_pu", -math.inf), math.inf),
            "bus_v_max_pu": (-math.inf, limit("max_pu", math.inf)),
        }
        return Supervision(normal=normal)

    def see(
        self,
        times_ns: NDArray[np.int64],
        v_min_pu: Floats | None,
        v_max_pu: Floats | None,
        f_hz: Floats | None,
    ) -> None:
        """A value for each time. `f_hz` has a column for each place, with NaN where there is no frequency."""
        quantities = {"min_pu": v_min_pu, "max_pu": v_max_pu}
        if f_hz is not None:
            quantities |= {"min_hz": np.fmin.reduce(f_hz, axis=1), "max_hz": np.fmax.reduce(f_hz, axis=1)}
            if "rocof_hz_s" in self._limits:
                quantities["rocof_hz_s"] = np.fmax.reduce(np.abs(self._rocof_hz_s(times_ns, f_hz)), axis=1)
        for name, limit in self._limits.items():
            if (values := quantities.get(name)) is None:
                continue
            self._measured.add(name)
            sign = -1 if name.startswith("min") else 1
            if len(beyond := np.flatnonzero(sign * values > sign * limit)):
                worst = float((sign * values[beyond]).max())
                first = self.breaches.get(name, Breach(int(times_ns[beyond[0]]), sign * worst))
                self.breaches[name] = first._replace(value=sign * max(worst, sign * first.value))

    def take(self) -> str:
        """What was broken since the last call, or ""."""
        breaches, self.breaches = self.breaches, {}
        return "; ".join(
            f"{value:.4g} {_UNITS[name]} is past {name}, {self._limits[name]:g}, from {time_ns / 1e9:.3f} s"
            for name, (time_ns, value) in breaches.items()
        )

    def unmeasured(self) -> list[str]:
        """The limits whose quantity it has never been given."""
        return [name for name in self._limits if name not in self._measured]

    def _rocof_hz_s(self, times_ns: NDArray[np.int64], f_hz: Floats) -> Floats:
        """The mean over the window that ends at each time. Before the first sample, nothing moved."""
        all_ns, all_hz = times_ns, f_hz
        if self.state:
            all_ns, all_hz = np.append(self.state[0], times_ns), np.vstack((self.state[1], f_hz))
        first = max(int(np.searchsorted(all_ns, all_ns[-1] - _WINDOW_NS)) - 1, 0)
        self.state = all_ns[first:], all_hz[first:]
        before_hz = np.array([np.interp(times_ns - _WINDOW_NS, all_ns, place) for place in all_hz.T]).T
        rocof_hz_s: Floats = (f_hz - before_hz) / ROCOF_WINDOW_S
        return rocof_hz_s
