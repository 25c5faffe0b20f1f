"""Which cells may share one sample of round trips."""

import hashlib

import msgspec

from hil_rig.scenario.settings import Scenario, stated

# In place of a digest, for a cell that needs no sample.
ASSUMED, REAL, INVALID = "assumed", "real", "invalid"

# A setting that is not listed gets a sample for each of its values, which is slow and never wrong.
_NEVER_SEEN_BY_A_CONTROLLER = (
    "name", "deadline_ms", "category", "trip", "service", "require", "waive", "breaker_ms", "delay_ms",
    "jitter_ms", "loss", "timeout_s", "start_timeout_s", "fallback", "max_misses", "step_ms", "source", "report",
)  # fmt: skip
# These sort the bids and go through them once, so that their time depends on how many there are.
_SORTING = ("gra", "gua", "gda", "elastic", "none")
_FIGURES_OF_THE_LOAD = (
    "seed", "total_kva", "start_on", "controls", "overload", "knee_pu", "absorb_kw", "capacity_kva", "events",
    "capacity_profile", "iterations", "duration_s", "interval_s", "start_time", "reserve_kva", "v_min_pu",
    "v_max_pu", "event", "source_kind", "headroom", "pickup_s", "ufls",
)  # fmt: skip


def timing_of(scenario: Scenario) -> str:
    """A digest of the settings on which the controller's round trip may depend."""
    sorts = scenario.algorithm in _SORTING
    # Without the defaults, so that a stored digest still fits once a release has added a setting.
    settings = stated(scenario)
    for name in _NEVER_SEEN_BY_A_CONTROLLER + _FIGURES_OF_THE_LOAD * sorts:
        settings.pop(name, None)
    units = (
        scenario.dynamic if sorts else [(unit.kind, unit.bus, unit.kva, unit.kw) for unit in scenario.source]
    )
    return hashlib.sha256(msgspec.json.encode([settings, units], order="sorted")).hexdigest()[:16]
