"""The synchronism check (ANSI 25) across the grid's open breaker."""

import math
from typing import NamedTuple


class Mismatch(NamedTuple):
    """The island's frequency, voltage and angle less the grid's; or the limits on their sizes."""

    slip_hz: float
    voltage_pu: float
    angle_deg: float

    def within(self, limits: "Mismatch") -> bool:
        return all(abs(value) <= limit for value, limit in zip(self, limits, strict=True))


# IEEE 1547's synchronization limits, by the most aggregate kVA for which each row holds.
SYNCHRONISM_LIMITS = (
    (500.0, Mismatch(slip_hz=0.3, voltage_pu=0.10, angle_deg=20.0)),
    (1500.0, Mismatch(slip_hz=0.2, voltage_pu=0.05, angle_deg=15.0)),
    (math.inf, Mismatch(slip_hz=0.1, voltage_pu=0.03, angle_deg=10.0)),
)


def synchronism_limits(aggregate_kva: float) -> Mismatch:
    return next(limits for most_kva, limits in SYNCHRONISM_LIMITS if aggregate_kva <= most_kva)
