"""Settings that are each of the right type, and still cannot be used."""

from collections.abc import Callable
from functools import partial

import msgspec

from hil_rig.curtailment.registry import lookup
from hil_rig.errors import InputError
from hil_rig.scenario import table_settings
from hil_rig.scenario.bidding import seconds_after_midnight
from hil_rig.scenario.service import PERCENTAGE
from hil_rig.scenario.settings import Scenario
from hil_rig.scenario.sources import WrongSetting, check_sources


def check_together(scenario: Scenario) -> None:
    """Raises WrongSetting."""
    settings = msgspec.structs.asdict(scenario)
    checks: tuple[tuple[str, Callable[[], object]], ...] = (
        ("trip", lambda: scenario.rules),
        ("start_time", lambda: seconds_after_midnight(scenario.start_time)),
        ("algorithm", lambda: scenario.controller or lookup(scenario.algorithm)),
        *((name, partial(table_settings.check, name, settings)) for name in table_settings.NAMES),
    )
    for field, check in checks:
        try:
            check()
        except InputError as error:
            raise WrongSetting(field, str(error).removeprefix(f"{field} ")) from None
    capacity = scenario.capacity_kva
    table = isinstance(scenario.customers, str)
    if isinstance(capacity, str) and not PERCENTAGE.fullmatch(capacity.strip()):
        raise WrongSetting("capacity_kva", f'"{capacity}" is neither kVA nor a percentage such as "60%"')
    if scenario.v_min_pu >= scenario.v_max_pu:
        raise WrongSetting("v_min_pu", f"{scenario.v_min_pu:g} is not below v_max_pu, {scenario.v_max_pu:g}")
    if both := set(scenario.require) & set(scenario.waive):
        raise WrongSetting("waive", f"{min(both)} is also required: leave it out of one of them")
    if table and scenario.case:
        raise WrongSetting("case", "it is for generated customers, and these come from a table")
    if scenario.capacity_profile and scenario.events != "constant":
        raise WrongSetting("events", "the capacity_profile gives the events: leave one of them out")
    _check_dynamics(scenario)
    if scenario.modbus and scenario.link:
        raise WrongSetting("modbus", "with [link], the switches are the simulator's: leave one of them out")
    if scenario.modbus and not scenario.controller and lookup(scenario.algorithm).divisible:
        raise WrongSetting("algorithm", f"{scenario.algorithm} serves fractions, and a coil is on or off")


def _check_dynamics(scenario: Scenario) -> None:
    check_sources(scenario.source, scenario.event)
    usual = Scenario()
    for name in ("source_kind", "capacity_kva", "capacity_profile", "events") * bool(scenario.source):
        if getattr(scenario, name) != getattr(usual, name):
            raise WrongSetting(
                name, "the [[source]] tables give the units, and [[event]] their losses: leave it out"
            )
    for name in ("iterations", "interval_s") * bool(scenario.event):
        if getattr(scenario, name) is not None:
            raise WrongSetting(name, "each [[event]] is an iteration: leave it out")
    for place, event in enumerate(scenario.event):
        if scenario.duration_s is not None and event.time_s >= scenario.duration_s:
            raise WrongSetting(
                f"event[{place}].time_s", f"it is not within duration_s, {scenario.duration_s:g}"
            )
    if scenario.ufls and not scenario.dynamic:
        raise WrongSetting("ufls", "relays need a frequency: add [[source]] tables, or give --source diesel")
    if scenario.ufls and scenario.modbus:
        raise WrongSetting(
            "ufls", "simulated relays cannot open real switches: leave out one of ufls and modbus"
        )
    if scenario.pre_arm and scenario.algorithm == "none" and not scenario.controller:
        raise WrongSetting(
            "pre_arm", "the algorithm none sheds nobody, so it has no tables: leave one of them out"
        )
    if scenario.source and scenario.modbus and scenario.modbus.capacity:
        raise WrongSetting("modbus", "the [[source]] tables give the capacity: leave out its meter")
    ours = "source", "source_kind", "assume_latency_ms", "pre_arm", "plant", "absorb_kw"
    for name in ours * bool(scenario.link):
        if getattr(scenario, name) != getattr(usual, name):
            raise WrongSetting(name, "it is for our own plants, and [link] names another simulator")
