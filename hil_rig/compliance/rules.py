"""The voltage and frequency tables of IEEE 1547. docs/ieee1547.md says where each figure comes from."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property

from dss_models.diagnostics import Diagnostic, note, warning
from hil_rig.errors import InputError, SettingError

# element: (threshold in pu or Hz, clearing time in s)
TripSettings = Mapping[str, tuple[float | None, float | None]]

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


# Frequency has tables of the same form, in per unit of the standard's 60 Hz. A 50 Hz island takes the same shares.
NOMINAL_HZ = 60.0
FREQUENCY_2018 = (
    TripElement("OF2", Side.ABOVE, 62.0 / NOMINAL_HZ, clearing_s=0.16),
    TripElement("OF1", Side.ABOVE, 61.2 / NOMINAL_HZ, clearing_s=300.0),
    TripElement("UF1", Side.BELOW, 58.5 / NOMINAL_HZ, clearing_s=300.0),
    TripElement("UF2", Side.BELOW, 56.5 / NOMINAL_HZ, clearing_s=0.16),
)
# This edition leaves UF1 to the utility, but for units up to 30 kW, which clear in 0.16 s.
FREQUENCY_2003 = (
    TripElement("OF2", Side.ABOVE, 60.5 / NOMINAL_HZ, clearing_s=0.16),
    TripElement("UF1", Side.BELOW, 59.3 / NOMINAL_HZ, clearing_s=300.0),
    TripElement("UF2", Side.BELOW, 57.0 / NOMINAL_HZ, clearing_s=0.16),
)
SMALL_UNIT_KW = 30.0
# The rate of change of frequency is its mean over this time.
ROCOF_WINDOW_S = 0.1

# element: ((lowest, highest threshold in Hz), (shortest, longest clearing time in s))
_SETTABLE_FREQUENCY = {
    "OF2": ((61.8, 66.0), (0.16, 1000.0)),
    "OF1": ((61.0, 66.0), (180.0, 1000.0)),
    "UF1": ((50.0, 59.0), (180.0, 1000.0)),
    "UF2": ((50.0, 57.0), (0.16, 1000.0)),
}
_SETTABLE_2003 = {"UF1": ((57.0, 59.8), (0.16, 300.0))}


def _bands(*rows: tuple[str, float, float, float]) -> tuple[Region, ...]:
    return tuple(
        Region(name, low / NOMINAL_HZ, high / NOMINAL_HZ, time_s) for name, low, high, time_s in rows
    )


_FREQUENCY_REGIONS = _bands(
    ("no ride-through", 0.0, 57.0, 0.0),
    ("mandatory operation", 57.0, 58.8, 299.0),
    ("continuous operation", 58.8, 61.2, math.inf),
    ("mandatory operation", 61.2, 61.8, 299.0),
    ("no ride-through", 61.8, math.inf, 0.0),
)
_FREQUENCY_REGIONS_2003 = _bands(
    ("no ride-through", 0.0, 59.3, 0.0),
    ("continuous operation", 59.3, 60.5, math.inf),
    ("no ride-through", 60.5, math.inf, 0.0),
)


@dataclass(frozen=True)
class Rules:
    """One category's trip elements, and its regions from the lowest voltage up.

    `frequency` is the same for frequency, and is judged by timers of its own.
    """

    name: str
    elements: tuple[TripElement, ...]
    regions: tuple[Region, ...]
    frequency_elements: tuple[TripElement, ...] = ()
    frequency_regions: tuple[Region, ...] = ()
    # The rate of change that a generator must ride through. It is no shall-trip element.
    rocof_hz_s: float = math.inf

    @cached_property
    def frequency(self) -> "Rules":
        return Rules(self.name, self.frequency_elements, self.frequency_regions)

    @cached_property
    def continuous_pu(self) -> tuple[float, float]:
        region = self.region_at(1.0)
        return region.low_pu, region.high_pu

    @cached_property
    def quiet_pu(self) -> tuple[float, float]:
        """Where no timer runs. A frequency element can be set inside continuous operation."""
        low_pu, high_pu = self.continuous_pu
        thresholds_pu = [element.threshold_pu for element in self.elements]
        return (
            max([low_pu, *(pu for pu in thresholds_pu if pu < 1)]),
            min([high_pu, *(pu for pu in thresholds_pu if pu > 1)]),
        )

    @property
    def ceases_below_pu(self) -> float:
        """Where a generator stops giving current in a sag, without tripping."""
        ceasing = ("cease to energize", "momentary cessation")
        return max(
            (region.high_pu for region in self.regions if region.name in ceasing and region.high_pu < 1),
            default=0,
        )

    @property
    def longest_clearing_ns(self) -> int:
        return max(element.clearing_ns for element in self.elements)

    def band_hz(self, nominal_hz: float = NOMINAL_HZ) -> tuple[float, float]:
        """The frequencies of continuous operation."""
        low_pu, high_pu = self.frequency.continuous_pu
        return round(low_pu * nominal_hz, 9), round(high_pu * nominal_hz, 9)

    def for_small_units(self) -> "Rules":
        """The rules for a unit of SMALL_UNIT_KW or less, which only the 2003 edition sets apart."""
        if self.frequency_regions != _FREQUENCY_REGIONS_2003:
            return self
        over, adjustable, under = self.frequency_elements
        least_pu = max(adjustable.threshold_pu, FREQUENCY_2003[1].threshold_pu)
        return replace(self, frequency_elements=(over, TripElement("UF1", Side.BELOW, least_pu, 0.16), under))

    def region_at(self, v_pu: float) -> Region:
        for region in self.regions:
            if v_pu < region.high_pu or (v_pu == region.high_pu and v_pu > 1.0):
                return region
        raise InputError("a voltage is NaN, so IEEE 1547 cannot be judged")

    def region(self, v_min_pu: float, v_max_pu: float) -> str:
        """The name of the worse of the two voltages' regions: that with the shorter ride-through."""
        least_pu, most_pu = self.continuous_pu
        if v_min_pu >= least_pu and v_max_pu <= most_pu:
            return _CONTINUOUS.name
        low, high = self.region_at(v_min_pu), self.region_at(v_max_pu)
        return low.name if low.ride_through_at(v_min_pu) <= high.ride_through_at(v_max_pu) else high.name


def _category(
    name: str, elements: tuple[TripElement, ...], regions: tuple[Region, ...], rocof_hz_s: float
) -> Rules:
    return Rules(
        f"IEEE 1547-2018 Category {name}", elements, regions, FREQUENCY_2018, _FREQUENCY_REGIONS, rocof_hz_s
    )


_CATEGORIES = {
    "I": (_category("I", CATEGORY_I, _REGIONS_I, rocof_hz_s=0.5), _SETTABLE_I_II | _SETTABLE_FREQUENCY),
    "II": (_category("II", CATEGORY_II, _REGIONS_II, rocof_hz_s=2.0), _SETTABLE_I_II | _SETTABLE_FREQUENCY),
    "III": (
        _category("III", CATEGORY_III, _REGIONS_III, rocof_hz_s=3.0),
        _SETTABLE_III | _SETTABLE_FREQUENCY,
    ),
    "2003": (
        Rules("IEEE 1547-2003", EDITION_2003, _REGIONS_2003, FREQUENCY_2003, _FREQUENCY_REGIONS_2003),
        _SETTABLE_2003,
    ),
}


def is_frequency_element(name: str) -> bool:
    return name.strip().upper() in _SETTABLE_FREQUENCY


def rules_for(
    category: str, custom: TripSettings | None = None, nominal_hz: float | None = NOMINAL_HZ
) -> Rules:
    """The rules of "I", "II", "III" or "2003".

    `custom` maps an element's name to its (threshold, clearing_s), in pu or in Hz; None keeps the default.
    A threshold in the hertz of a 50 Hz system needs a `nominal_hz` of 50, or of None while that is not yet known.
    """
    try:
        rules, settable = _CATEGORIES[category.strip().upper()]
    except KeyError:
        raise InputError(f'category "{category}" is not one of {", ".join(_CATEGORIES)}') from None
    if not custom:
        return rules

    usual = rules.elements + rules.frequency_elements
    elements = {element.name: element for element in usual}
    seen = set()
    for given, (threshold, clearing_s) in custom.items():
        name = given.strip().upper()
        if name not in elements:
            raise SettingError("trip", f'element "{given}" is not one of {", ".join(elements)}')
        if name not in settable:
            raise InputError(
                f"{rules.name} has no settable ranges here but UF1's: use category I, II or III with settings"
            )
        if name in seen:
            raise SettingError("trip", f"element {name} is set twice")
        seen.add(name)
        thresholds, times_s = settable[name]
        if threshold is not None:
            if is_frequency_element(name):
                threshold = _frequency_pu(name, threshold, thresholds, nominal_hz, rules)
            else:
                _check_setting(f"{name} threshold", threshold, "pu", thresholds, rules)
            elements[name] = replace(elements[name], threshold_pu=threshold)
        if clearing_s is not None:
            _check_setting(f"{name} clearing time", clearing_s, "s", times_s, rules)
            elements[name] = replace(elements[name], clearing_s=clearing_s)
    changed = [element.name for element in usual if elements[element.name] != element]
    if not changed:
        return rules
    own = tuple(elements.values())
    return replace(
        rules,
        name=f"{rules.name}, with own {' and '.join(changed)}",
        elements=own[: len(rules.elements)],
        frequency_elements=own[len(rules.elements) :],
    )


def scaling_notes(custom: TripSettings, nominal_hz: float) -> list[Diagnostic]:
    """A diagnostic for each threshold that is a figure for 60 Hz, on a system of another frequency."""
    # Between 50 and 60 Hz, the same figure could also have been meant in real hertz.
    report = note if nominal_hz == 50 else warning
    return [
        report(
            "trip-setting-scaled",
            f"{name.strip().upper()}'s {hz:g} Hz is read as a setting for 60 Hz, "
            f"which is {hz * nominal_hz / NOMINAL_HZ:.4g} Hz on this {nominal_hz:g} Hz system",
        )
        for name, (hz, _) in custom.items()
        if hz and is_frequency_element(name) and nominal_hz != NOMINAL_HZ and not _is_for_50_hz(name, hz)
    ]


def _is_for_50_hz(name: str, hz: float) -> bool:
    """Whether a threshold is in a 50 Hz system's own hertz, and not a figure of the standard's 60 Hz table.

    No element's two ranges overlap. The table has nothing under 50 Hz, where a 50 Hz system has all of its
    under-frequency settings; and it has no over-frequency setting under 61 Hz, where such a system's end at 55.
    """
    return hz < (50.0 if name.strip().upper() in ("UF1", "UF2") else 60.0)


def _frequency_pu(
    name: str, hz: float, limits: tuple[float, float], nominal_hz: float | None, rules: Rules
) -> float:
    least, most = limits
    if least <= hz <= most:
        return hz / NOMINAL_HZ
    refusal = f"{name} threshold cannot be {hz:g} Hz: {rules.name} allows {least:g} to {most:g} Hz"
    low, high = least * 50 / NOMINAL_HZ, most * 50 / NOMINAL_HZ
    # The ends are allowed as they are printed, too.
    if not min(low, round(low, 2)) <= hz <= max(high, round(high, 2)):
        raise InputError(f"{refusal}, which on a 50 Hz system is {low:.4g} to {high:.4g} Hz")
    if nominal_hz not in (None, 50):
        raise InputError(
            f"{refusal}; {hz:g} is a setting for a 50 Hz system, and this one has {nominal_hz:g} Hz"
        )
    # By the same arithmetic as a recorded frequency, so that one which is on the threshold stays on it.
    return round(hz * NOMINAL_HZ / 50, 9) / NOMINAL_HZ


def _check_setting(what: str, value: float, unit: str, limits: tuple[float, float], rules: Rules) -> None:
    least, most = limits
    if not least <= value <= most:
        allowed = f"fixes it at {least:g}" if least == most else f"allows {least:g} to {most:g}"
        raise InputError(f"{what} cannot be {value:g} {unit}: {rules.name} {allowed} {unit}")
