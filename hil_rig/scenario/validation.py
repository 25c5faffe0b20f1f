"""Why a scenario is refused: settings that cannot be used together, and msgspec's errors in a user's words."""

import difflib
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import get_args

import msgspec

from hil_rig.curtailment import user_function
from hil_rig.curtailment.registry import lookup
from hil_rig.errors import InputError, SettingError
from hil_rig.scenario.bidding import seconds_after_midnight
from hil_rig.scenario.columns import TABLE_SETTINGS, check_table_setting
from hil_rig.scenario.service import PERCENTAGE
from hil_rig.scenario.settings import OUR_SCANS, RECORDED, CheckName, Scenario, SiteLimits, TripSetting
from hil_rig.scenario.sources import KINDS, Switching, WrongSetting, check_sources, check_unit, typical_unit

# The settings of a controller that is asked, and of the link to it.
NOT_WITH_A_SCAN = (
    "algorithm", "controller", "pre_arm", "switching_penalty", "rate_hz", "jitter_ms", "loss", "assume_latency_ms",
)  # fmt: skip


def check_together(scenario: Scenario) -> None:
    """Raises WrongSetting."""
    settings = msgspec.structs.asdict(scenario)
    checks: tuple[tuple[str, Callable[[], object]], ...] = (
        ("trip", lambda: scenario.rules),
        ("link.nominal_hz", lambda: scenario.link and scenario.check_frequencies(scenario.link.nominal_hz)),
        ("start_time", lambda: seconds_after_midnight(scenario.start_time)),
        ("algorithm", lambda: scenario.controller or lookup(scenario.algorithm)),
        *((name, partial(check_table_setting, name, settings)) for name in TABLE_SETTINGS),
    )
    for field, check in checks:
        try:
            check()
        except InputError as error:
            raise WrongSetting(
                field, error.args[1] if isinstance(error, SettingError) else str(error)
            ) from None
    capacity = scenario.capacity_kva
    table = isinstance(scenario.customers, str)
    if isinstance(capacity, str) and not PERCENTAGE.fullmatch(capacity.strip()):
        raise WrongSetting("capacity_kva", f'"{capacity}" is neither kVA nor a percentage such as "60%"')
    if scenario.v_min_pu >= scenario.v_max_pu:
        raise WrongSetting("v_min_pu", f"{scenario.v_min_pu:g} is not below v_max_pu, {scenario.v_max_pu:g}")
    if both := set(scenario.require) & set(scenario.waive):
        raise WrongSetting("waive", f"{min(both)} is also required: leave it out of one of them")
    if scenario.limits:
        _check_limits(scenario.limits)
    if table and scenario.case:
        raise WrongSetting("case", "it is for generated customers, and these come from a table")
    if scenario.capacity_profile and scenario.events != "constant":
        raise WrongSetting("events", "the capacity_profile gives the events: leave one of them out")
    _check_dynamics(scenario)
    if scenario.scan is not None:
        _check_scan(scenario, scenario.scan)
    _check_shapes(scenario)
    if scenario.modbus and scenario.link:
        raise WrongSetting("modbus", "with [link], the switches are the simulator's: leave one of them out")
    if scenario.modbus and not scenario.controller and lookup(scenario.algorithm).divisible:
        raise WrongSetting("algorithm", f"{scenario.algorithm} serves fractions, and a coil is on or off")


def _check_scan(scenario: Scenario, scan: str) -> None:
    if scan == RECORDED:
        return
    _refuse_if_set(
        scenario, NOT_WITH_A_SCAN, "it is for a controller that is asked, and scan names one that watches"
    )
    _refuse_if_set(
        scenario, ("modbus", "link", "plant"), "a scan runs only on our own simulator, in simulated time"
    )
    if scan.lower().endswith(".fmu"):
        if not Path(scan).is_file():
            raise WrongSetting("scan", f'"{scan}": no such file')
    elif ":" in scan:
        try:
            user_function.locate(scan)
        except SettingError as error:
            raise WrongSetting("scan", error.args[1]) from None
    elif scan not in OUR_SCANS:
        raise WrongSetting("scan", f'"{scan}" is not {", ".join(OUR_SCANS)}, FILE.py:function or FILE.fmu')


def _check_limits(limits: SiteLimits) -> None:
    if limits == SiteLimits():
        raise WrongSetting("limits", f"it is empty: give any of {', '.join(limits.__struct_fields__)}")
    for unit, least, most in (("hz", limits.min_hz, limits.max_hz), ("pu", limits.min_pu, limits.max_pu)):
        if least and most and least >= most:
            raise WrongSetting(f"limits.min_{unit}", f"{least:g} is not below max_{unit}, {most:g}")


def _check_shapes(scenario: Scenario) -> None:
    if not scenario.load_shapes:
        return
    if scenario.link or scenario.plant != "opendss":
        raise WrongSetting("load_shapes", "it is for our own plants, and this run is on another simulator")
    if scenario.rebid and not isinstance(scenario.customers, str):
        raise WrongSetting("load_shapes", "rebid draws other demands at each event: leave one of them out")


def _check_dynamics(scenario: Scenario) -> None:
    check_sources(scenario.source, scenario.event)
    if scenario.source:
        cause = "the [[source]] tables give the units, and [[event]] their losses: leave it out"
        _refuse_if_set(scenario, ("source_kind", "capacity_kva", "capacity_profile", "events"), cause)
    if scenario.source_figures:
        _check_source_figures(scenario)
    if scenario.event and scenario.source:
        _refuse_if_set(scenario, ("iterations", "interval_s"), "each [[event]] is an iteration: leave it out")
    for index, event in enumerate(scenario.event):
        if scenario.duration_s is not None and event.time_s >= scenario.duration_s:
            raise WrongSetting(
                f"event[{index}].time_s", f"it is not within duration_s, {scenario.duration_s:g}"
            )
    if scenario.ufls and not scenario.dynamic:
        raise WrongSetting("ufls", "relays need a frequency: add [[source]] tables, or give --source diesel")
    if scenario.protection and not scenario.dynamic:
        raise WrongSetting(
            "protection", "its relays are on units: add [[source]] tables, or give --source diesel"
        )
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
    if scenario.link:
        ours = "source", "event", "source_kind", "assume_latency_ms", "pre_arm", "plant", "absorb_kw"
        _refuse_if_set(scenario, ours, "it is for our own plants, and [link] names another simulator")


def _check_source_figures(scenario: Scenario) -> None:
    if not scenario.source_kind:
        raise WrongSetting("source_figures", "they are for a source_kind: a [[source]] takes its own")
    known = typical_unit(scenario.source_kind, {}).figures()
    for name, value in scenario.source_figures.items():
        if name not in known:
            raise WrongSetting(f"source_figures.{name}", _no_such(name, [*known]))
        least, most = known[name][0].allowed
        if not least <= value <= most:
            raise WrongSetting(f"source_figures.{name}", f"expected a number from {least:g} to {most:g}")
    check_unit(scenario.units[0], "source_figures")


def _refuse_if_set(scenario: Scenario, names: Sequence[str], cause: str) -> None:
    for name in names:
        if getattr(scenario, name) != getattr(Scenario(), name):
            raise WrongSetting(name, cause)


def explain(error: msgspec.ValidationError) -> tuple[str, str]:
    """The setting at fault, and the cause. msgspec gives both only as text."""
    cause, _, place = str(error).partition(" - at `$.")
    field = place.rstrip("`")
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", cause, re.DOTALL):
        name = unknown[1]
        if field != "limits" and name in SiteLimits.__struct_fields__:
            return f"{field}.{name}".lstrip("."), "it belongs under [limits]"
        if field == "limits":
            above = (
                ", and other settings belong above the first [table]"
                if name in Scenario.__struct_fields__
                else ""
            )
            return (
                f"limits.{name}",
                f"no such limit: [limits] has {', '.join(SiteLimits.__struct_fields__)}{above}",
            )
        if field and name in Scenario.__struct_fields__:
            return f"{field}.{name}", "it belongs above the first [table]"
        if field.startswith(("source[", "event[")):
            kinds = KINDS.values() if field.startswith("source") else [Switching]
            theirs = sorted({own for kind in kinds for own in kind.__struct_fields__})
            if name in theirs:
                return f"{field}.{name}", "it is a setting of the other kind of unit"
            return f"{field}.{name}", _no_such(name, theirs)
        if field:
            hint = f" (it has {', '.join(TripSetting.__struct_fields__)})" if field.startswith("trip") else ""
            return f"{field}.{name}", f"no such setting{hint}"
        return name, _no_such(name, Scenario.__struct_fields__)
    if missing := re.fullmatch(r"Object missing required field `(.*)`", cause):
        return f"{field}.{missing[1]}", "it is missing"
    if field.startswith("source[") and field.endswith(".kind"):
        return field, f"it must be {' or '.join(KINDS)}"
    if cause.startswith("Invalid enum value") and field.startswith(("require[", "waive[")):
        known = get_args(CheckName)
        return field.partition("[")[0], f"{cause.split()[-1]} is not a check (they are {', '.join(known)})"
    if cause.startswith("Invalid enum value") and field in Scenario.__annotations__:
        words = re.findall(r"'([^']+)'", str(Scenario.__annotations__[field]))
        return field, f"{cause.removeprefix('Invalid enum value ')} is not one of {', '.join(words)}"
    for code, word in (
        ("float", "a number"),
        ("int", "a whole number"),
        ("str", "text"),
        ("bool", "true or false"),
    ):
        cause = re.sub(rf"\b{code}\b", word, cause)
    cause = cause.replace("`", "").replace(" | null", "").replace(" |", " or")
    return field, cause[0].lower() + cause[1:]


def _no_such(name: str, known: Sequence[str]) -> str:
    close = [other for other in known if other.startswith(name)] or difflib.get_close_matches(name, known)
    return f"no such setting; did you mean {close[0]}?" if close else "no such setting"


def line_of(field: str, text: str) -> str:
    name = re.escape(re.sub(r"\[.*?\]", "", field).rpartition(".")[2]).replace("_", "[-_]")
    found = list(re.finditer(rf"^[ \t\[]*{name}[ \t]*[=\].]", text, re.IGNORECASE | re.MULTILINE))
    return f", line {text.count(chr(10), 0, found[0].start()) + 1}" if len(found) == 1 else ""
