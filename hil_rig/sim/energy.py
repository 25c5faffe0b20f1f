"""The energy of one iteration: what the customers got and went without, and what the sources gave."""

from hil_rig.arrays import Flags
from hil_rig.judge.plant import Energy
from hil_rig.scenario.load import Load, demand_kw

_NS_AN_HOUR = 3.6e12


class EnergyMeter:
    """It counts up to `end_ns`. A customer that is supplied counts for its demand, whatever its voltage."""

    def __init__(self, end_ns: float, dead: Flags | None, unbid_kw: float) -> None:
        """`dead` are the connection points that are cut off, and `unbid_kw` is their load that no bid holds."""
        self._end_ns, self._dead, self._unbid_kw = end_ns, dead, unbid_kw
        self.energy = Energy(0.0, 0.0, 0.0)

    def add(self, now_ns: int, duration_ns: int, load: Load, source_kw: float, black: bool) -> None:
        """`load` is what the closed breakers have on them for this long."""
        hours = max(min(duration_ns, self._end_ns - now_ns), 0) / _NS_AN_HOUR
        cut_off_kw = 0.0 if self._dead is None else float(load.p_kw[self._dead].sum())
        served_kw = 0.0 if black else load.drawn_kw - cut_off_kw
        served, unserved, source = self.energy
        self.energy = Energy(
            served + served_kw * hours,
            unserved + max(demand_kw(load.bids) + self._unbid_kw - served_kw, 0.0) * hours,
            source + source_kw * hours,
        )
