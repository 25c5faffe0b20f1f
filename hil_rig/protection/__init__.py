"""Relays: measurements in, breaker commands out. No I/O."""

from hil_rig.protection.definite_time import (
    OverFrequency,
    OverVoltage,
    UnderFrequency,
    UnderVoltage,
    UnitRelay,
)
from hil_rig.protection.relay import Measurements

__all__ = ["Measurements", "UnitRelay", "register"]

# What `function` can name in a [[protection]] table.
FUNCTIONS: dict[str, type[UnitRelay]] = {
    "27": UnderVoltage,
    "59": OverVoltage,
    "81O": OverFrequency,
    "81U": UnderFrequency,
}


def register(function: str, relay: type[UnitRelay]) -> None:
    """Let `[[protection]]` tables name this relay, in this process."""
    FUNCTIONS[function.upper()] = relay
