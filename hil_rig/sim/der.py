"""The model's own PV, storage and generators over a run: they follow the clock, run out, cease and trip."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from dss_models import State
from dss_models.elements.der import DerOutput, DerSchedule
from hil_rig.compliance import Rules, TripTimers


class Units(NamedTuple):
    """What each battery holds, and the units that give nothing: for now, and for good."""

    kwh: tuple[float, ...]
    ceased: frozenset[int] = frozenset()
    tripped: frozenset[int] = frozenset()


class LocalGeneration:
    """Times are the run's, which starts `start_s` after midnight. Voltages have a value for each of `sites`.

    A unit ceases only at low voltage. Ceasing at a high one would help the run to pass, and cannot be counted on.
    """

    def __init__(self, local: DerSchedule, sites: Sequence[str], rules: Rules, start_s: float) -> None:
        self._local, self._start_s = local, start_s
        self._sites = {unit: sites.index(bus) for unit, bus in enumerate(local.buses) if bus in sites}
        self._ceases_below_pu = rules.ceases_below_pu
        self.start = Units(local.start_kwh)

    def __bool__(self) -> bool:
        return bool(self._local)

    def supply(self, units: Units, now_ns: int, until_ns: int | None = None) -> DerOutput:
        """With `until_ns`, the least until then."""
        until_s = None if until_ns is None else self._start_s + (until_ns - 1000) / 1e9
        now_s = self._start_s + now_ns / 1e9
        return self._local.supply(
            now_s, units.kwh, units.ceased | units.tripped, until_s and max(until_s, now_s)
        )

    def sites(self, units: Units) -> dict[int, int]:
        """The site of each unit that is still connected."""
        return {unit: site for unit, site in self._sites.items() if unit not in units.tripped}

    def ceasing(self, v_min_pu: Sequence[float]) -> frozenset[int]:
        return frozenset(unit for unit, site in self._sites.items() if v_min_pu[site] < self._ceases_below_pu)

    def first_to_cross(self, units: frozenset[int], share: float, reached: State) -> tuple[int, float]:
        """Which of these ceases or returns first as the source moves from `share`, and at about what share."""
        low, high = sorted((share, reached.share))

        def crossing(unit: int) -> float:
            v_pu = reached.sites_pu[0][self._sites[unit]]
            return min(max(reached.share * self._ceases_below_pu / v_pu, low), high) if v_pu else share

        first = min(units, key=lambda unit: abs(crossing(unit) - share))
        return first, crossing(first)

    def steady_ns(self, units: Units, now_ns: int, storage_kw: Sequence[float]) -> float:
        """How long until a shape moves on, or a battery is empty or full."""
        steady_s = self._local.steady_s(self._start_s + now_ns / 1e9, units.kwh, storage_kw)
        return max(math.ceil(steady_s * 1e9), 1000) if steady_s < math.inf else math.inf

    def trips_in_ns(
        self, units: Units, timers: TripTimers, v_min_pu: Sequence[float], v_max_pu: Sequence[float]
    ) -> dict[int, float]:
        """For each unit that is still connected, how long it can stay at these voltages."""
        return {
            unit: max(timers.left_ns(site, v_min_pu[site], v_max_pu[site]), 1)
            for unit, site in self._sites.items()
            if unit not in units.tripped
        }

    def after(self, units: Units, storage_kw: Sequence[float], duration_ns: int) -> Units:
        return units._replace(kwh=self._local.drained(units.kwh, storage_kw, duration_ns / 1e9))
