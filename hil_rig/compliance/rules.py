"""The voltage tables of IEEE 1547. docs/ieee1547.md says where each figure comes from."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum

from hil_rig.errors import InputError

# Continuous operation, both ends included. No element can be set to pick up inside it.
CONTINUOUS_MIN_PU = 0.88
CONTINUOUS_MAX_PU = 1.10


class Side(Enum):
    BELOW = "<"
    ABOVE = ">"
    AT_OR_ABOVE = ">="


@dataclass(frozen=True)
class TripElement:
    """A generator shall trip once its voltage has been on `side` of the threshold for the clearing time."""

    name: str
    side: Side
    threshold_pu: float
    clearing_s: float

    @property
    def clearing_ns(self) -> int:
        return round(self.clearing_s * 1e9)


@dataclass(frozen=True)
class Region:
    """A band of voltage. A boundary belongs to the band that is nearer to nominal.

    The minimum ride-through time is `ride_through_s` at `low_pu`, and rises from there by `slope_s_per_pu`.
    """

    name: str
    low_pu: float
    high_pu: float
    ride_through_s: float
    slope_s_per_pu: float = 0.0

    def ride_through_at(self, v_pu: float) -> float:
        """The minimum ride-through time in seconds, at a voltage in this band."""
        if not self.slope_s_per_pu:
            return self.ride_through_s
        return self.ride_through_s + self.slope_s_per_pu * (v_pu - self.low_pu)


CATEGORY_I = (
    TripElement("OV2", Side.ABOVE, threshold_pu=1.20, clearing_s=0.16),
    TripElement("OV1", Side.ABOVE, threshold_pu=1.10, clearing_s=2.0),
    TripElement("UV1", Side.BELOW, threshold_pu=0.70, clearing_s=2.0),
    TripElement("UV2", Side.BELOW, threshold_pu=0.45, clearing_s=0.16),
)
CATEGORY_II = (
    TripElement("OV2", Side.ABOVE, threshold_pu=1.20, clearing_s=0.16),
    TripElement("OV1", Side.ABOVE, threshold_pu=1.10, clearing_s=2.0),
    TripElement("UV1", Side.BELOW, threshold_pu=0.70, clearing_s=10.0),
    TripElement("UV2", Side.BELOW, threshold_pu=0.45, clearing_s=0.16),
)
CATEGORY_III = (
    TripElement("OV2", Side.ABOVE, threshold_pu=1.20, clearing_s=0.16),
    TripElement("OV1", Side.ABOVE, threshold_pu=1.10, clearing_s=13.0),
    TripElement("UV1", Side.BELOW, threshold_pu=0.88, clearing_s=21.0),
    TripElement("UV2", Side.BELOW, threshold_pu=0.50, clearing_s=2.0),
)
EDITION_2003 = (
    TripElement("OV2", Side.AT_OR_ABOVE, threshold_pu=1.20, clearing_s=0.16),
    TripElement("OV1", Side.ABOVE, threshold_pu=1.10, clearing_s=1.0),
    TripElement("UV1", Side.BELOW, threshold_pu=0.88, clearing_s=2.0),
    TripElement("UV2", Side.BELOW, threshold_pu=0.50, clearing_s=0.16),
)

# element: ((lowest, highest threshold in pu), (shortest, longest clearing time in s))
_SETTABLE_I_II = {
    "OV2": ((1.20, 1.20), (0.16, 0.16)),
    "OV1": ((1.10, 1.20), (1.0, 13.0)),
    "UV1": ((0.0, 0.88), (2.0, 21.0)),
    "UV2": ((0.0, 0.50), (0.16, 2.0)),
}
_SETTABLE_III = _SETTABLE_I_II | {
    "UV1": ((0.0, 0.88), (2.0, 50.0)),
    "UV2": ((0.0, 0.50), (0.16, 21.0)),
}

_CONTINUOUS = Region("continuous operation", CONTINUOUS_MIN_PU, CONTINUOUS_MAX_PU, math.inf)
_OVER_I_II = (
    Region("permissive operation", 1.10, 1.15, 1.0),
    Region("permissive operation", 1.15, 1.175, 0.5),
    Region("permissive operation", 1.175, 1.20, 0.2),
    Region("cease to energize", 1.20, math.inf, 0.0),
)
_REGIONS_I = (
    Region("cease to energize", 0.0, 0.50, 0.0),
    Region("permissive operation", 0.50, 0.70, 0.16),
    Region("mandatory operation", 0.70, 0.88, 0.7, slope_s_per_pu=4.0),
    _CONTINUOUS,
    *_OVER_I_II,
)
_REGIONS_II = (
    Region("cease to energize", 0.0, 0.30, 0.0),
    Region("permissive operation", 0.30, 0.45, 0.16),
    Region("permissive operation", 0.45, 0.65, 0.32),
    Region("mandatory operation", 0.65, 0.88, 3.0, slope_s_per_pu=8.7),
    _CONTINUOUS,
    *_OVER_I_II,
)
_REGIONS_III = (
    Region("momentary cessation", 0.0, 0.50, 1.0),
    Region("mandatory operation", 0.50, 0.70, 10.0),
    Region("mandatory operation", 0.70, 0.88, 20.0),
    _CONTINUOUS,
    Region("momentary cessation", 1.10, 1.20, 12.0),
    Region("cease to energize", 1.20, math.inf, 0.0),
)
# This edition asks for no ride-through: a generator may trip as soon as the voltage is abnormal.
_REGIONS_2003 = (
    Region("cease to energize", 0.0, 0.88, 0.0),
    _CONTINUOUS,
    Region("cease to energize", 1.10, math.inf, 0.0),
)


@dataclass(frozen=True)
class Rules:
    """One category's trip elements, and its regions from the lowest voltage up."""

    name: str
    elements: tuple[TripElement, ...]
    regions: tuple[Region, ...]

    @property
    def longest_clearing_ns(self) -> int:
        return max(element.clearing_ns for element in self.elements)

    def region_at(self, v_pu: float) -> Region:
        for region in self.regions:
            if v_pu < region.high_pu or (v_pu == region.high_pu and v_pu > 1.0):
                return region
        raise InputError("a voltage is NaN, so IEEE 1547 cannot be judged")

    def region(self, v_min_pu: float, v_max_pu: float) -> str:
        """The name of the worse of the two voltages' regions: that with the shorter ride-through."""
        if v_min_pu >= CONTINUOUS_MIN_PU and v_max_pu <= CONTINUOUS_MAX_PU:
            return _CONTINUOUS.name
        low, high = self.region_at(v_min_pu), self.region_at(v_max_pu)
        return low.name if low.ride_through_at(v_min_pu) <= high.ride_through_at(v_max_pu) else high.name


_CATEGORIES = {
    "I": (Rules("IEEE 1547-2018 Category I", CATEGORY_I, _REGIONS_I), _SETTABLE_I_II),
    "II": (Rules("IEEE 1547-2018 Category II", CATEGORY_II, _REGIONS_II), _SETTABLE_I_II),
    "III": (Rules("IEEE 1547-2018 Category III", CATEGORY_III, _REGIONS_III), _SETTABLE_III),
    "2003": (Rules("IEEE 1547-2003", EDITION_2003, _REGIONS_2003), None),
}


def rules_for(category: str, custom: Mapping[str, tuple[float | None, float | None]] | None = None) -> Rules:
    """The rules of "I", "II", "III" or "2003".

    `custom` maps an element's name to its (threshold_pu, clearing_s); None keeps the default.
    """
    try:
        rules, settable = _CATEGORIES[category.strip().upper()]
    except KeyError:
        raise InputError(f'category "{category}" is not one of {", ".join(_CATEGORIES)}') from None
    if not custom:
        return rules
    if settable is None:
        raise InputError(f"{rules.name} has no settable ranges here: use category I, II or III with settings")

    elements = {element.name: element for element in rules.elements}
    seen = set()
    for given, (threshold_pu, clearing_s) in custom.items():
        name = given.strip().upper()
        if name not in elements:
            raise InputError(f'trip element "{given}" is not one of {", ".join(elements)}')
        if name in seen:
            raise InputError(f"trip element {name} is set twice")
        seen.add(name)
        thresholds_pu, times_s = settable[name]
        if threshold_pu is not None:
            _check_setting(f"{name} threshold", threshold_pu, "pu", thresholds_pu, rules)
            elements[name] = replace(elements[name], threshold_pu=threshold_pu)
        if clearing_s is not None:
            _check_setting(f"{name} clearing time", clearing_s, "s", times_s, rules)
            elements[name] = replace(elements[name], clearing_s=clearing_s)
    changed = [element.name for element in rules.elements if elements[element.name] != element]
    if not changed:
        return rules
    return Rules(f"{rules.name}, with own {' and '.join(changed)}", tuple(elements.values()), rules.regions)


def _check_setting(what: str, value: float, unit: str, limits: tuple[float, float], rules: Rules) -> None:
    least, most = limits
    if not least <= value <= most:
        allowed = f"fixes it at {least:g}" if least == most else f"allows {least:g} to {most:g}"
        raise InputError(f"{what} cannot be {value:g} {unit}: {rules.name} {allowed} {unit}")
