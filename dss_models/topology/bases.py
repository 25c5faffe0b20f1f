"""Which holds on a voltage level, where its stated base and the ratings of its equipment differ."""

from dataclasses import dataclass, field

# 7.2 kV stands for 12.47/√3, and 0.23 for 0.4/√3.
_ROUNDING = 0.01
_BORNE_OUT = 0.02
# How far line charging and magnetising current can move an unloaded voltage.
SNAP = 0.06


def near(value: float, target: float, tolerance: float) -> bool:
    return abs(value - target) <= tolerance * target


@dataclass
class Level:
    """Buses with one stated base and no transformer between them. All is in volts from phase to neutral."""

    stated_v: float
    # The ratings of its sources and windings, the base that each load's rating implies, and each bus unloaded.
    rated_v: list[float]
    loads_v: list[float] = field(default_factory=list)
    supply_v: list[float] = field(default_factory=list)

    def base(self) -> tuple[float, bool]:
        """The base to judge on, and whether the model leaves that in doubt."""
        stated = self.stated_v
        if any(near(supply, stated, _ROUNDING) for supply in self.supply_v):
            return stated, False
        supply = min(self.supply_v)
        rated = min(self.rated_v, key=lambda value: abs(value - supply), default=stated)
        if near(rated, stated, _ROUNDING) or not near(supply, rated, SNAP):
            return stated, False
        for_rated = [v for v in self.loads_v if abs(v - rated) < abs(v - stated)]
        for_stated = len(self.loads_v) - len(for_rated)
        if for_rated and for_stated:
            return (rated if len(for_rated) > for_stated else stated), True
        if for_rated:
            return rated, not any(near(v, rated, _BORNE_OUT) for v in for_rated)
        if for_stated:  # A 433 V winding that feeds 400 V loads is a high supply, and no new base.
            low, high = sorted((stated, rated))
            return stated, all(low < v < high and not near(v, stated, _BORNE_OUT) for v in self.loads_v)
        return (stated if any(near(v, stated, _ROUNDING) for v in self.rated_v) else rated), False
