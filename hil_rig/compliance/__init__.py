"""IEEE 1547 and ANSI C84.1 applied to voltages and frequencies. No I/O."""

from hil_rig.compliance.ansi import ansi_ranges
from hil_rig.compliance.rules import Region, Rules, Side, TripElement, rules_for
from hil_rig.compliance.timers import Trip, TripTimers

__all__ = ["Region", "Rules", "Side", "Trip", "TripElement", "TripTimers", "ansi_ranges", "rules_for"]
