"""ANSI C84.1 service voltage ranges, which are advice beside the IEEE 1547 verdict."""

import numpy as np

from hil_rig.arrays import Floats

# 600 V, with room for a base that was rounded as 347 V to neutral.
_LOW_VOLTAGE_KV = 0.602


def ansi_ranges(v_min_pu: Floats, v_max_pu: Floats, base_kv: Floats) -> list[str | None]:
    """For each row of [rows, buses], the range that holds every bus: "A", "B" or "outside".

    `base_kv` is each bus's nominal voltage, line to line. A row with a NaN, or with no bus, gives None.
    """
    low, high = np.asarray(v_min_pu, dtype=float), np.asarray(v_max_pu, dtype=float)
    if not low.size:
        return [None] * len(low)
    low_voltage = np.asarray(base_kv) <= _LOW_VOLTAGE_KV
    in_a = ((low >= np.where(low_voltage, 0.95, 0.975)) & (high <= 1.05)).all(axis=1)
    in_b = ((low >= np.where(low_voltage, 0.917, 0.95)) & (high <= 1.058)).all(axis=1)
    missing = (np.isnan(low) | np.isnan(high)).any(axis=1)
    names = ("outside", "B", "A", None)
    return [names[code] for code in np.select([missing, in_a, in_b], [3, 2, 1], 0).tolist()]
