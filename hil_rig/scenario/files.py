"""Scenario files: finding, reading, overriding, checking and writing them."""

import difflib
import re
import tomllib
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, get_args

import msgspec
import tomli_w

from dss_models import BUNDLED as BUNDLED_FEEDERS
from hil_rig.curtailment import function_file
from hil_rig.curtailment.registry import lookup
from hil_rig.errors import InputError
from hil_rig.scenario import table_settings
from hil_rig.scenario.bidding import seconds_after_midnight
from hil_rig.scenario.elements import completed
from hil_rig.scenario.service import PERCENTAGE
from hil_rig.scenario.settings import CheckName, Scenario, TripSetting
from hil_rig.scenario.sources import (
    KINDS,
    Switching,
    WrongSetting,
    check_sources,
    counted_from_one,
    normalised,
)
from hil_rig.tables.text import read_text

BUNDLED = {path.stem: path for path in sorted((Path(__file__).parent / "bundled").glob("*.toml"))}

_PATHS = ("feeder", "customers", "capacity_profile", "keys")
_NUMBERS = {
    name for name, kind in Scenario.__annotations__.items() if re.search(r"\b(int|float)\b", str(kind))
}
# Text that TOML or a caller may give as a number or a time.
_TEXTS = ("category", "start_time", "sheet", "profile_sheet", "encoding")
_LOWER_CASE_WORDS = ("plant", "events", "fallback", "reserve_kva", "source_kind")
# The keys of this table are customers' ids.
_USERS_KEYS = "coils"


def load_scenario(source: str | PathLike[str] | Scenario = "demo", /, **overrides: Any) -> Scenario:
    """A bundled scenario or a TOML file, with settings overridden. An override of None is no override."""
    # By name, `source` is the scenario itself, as it always was; or a kind of unit; or else the [[source]] tables.
    if isinstance(given := overrides.get("source"), str) and given.strip().lower() in KINDS:
        overrides["source_kind"] = overrides.pop("source")
    elif isinstance(given, (str, PathLike, Scenario)) and source == "demo":
        source = overrides.pop("source")
    overrides = _normalised({name: value for name, value in overrides.items() if value is not None}, Path())
    if isinstance(source, Scenario):
        path, text, settings = None, "", _normalised(msgspec.to_builtins(source), Path())
    else:
        path = _find(source)
        text = read_text(path)
        name = path.resolve().parent.name if path.stem == "scenario" else path.stem
        settings = {"name": name or path.stem} | _normalised(_parse(text, path), path.parent)

    stated = dict(settings)
    for one, other in (("algorithm", "controller"), ("capacity_kva", "capacity_profile")):
        if one in overrides and other in overrides:
            raise InputError(f"{one}: it would have no effect beside {other}; give one of the two")
    if "algorithm" in overrides:  # An outside controller has its own.
        settings.pop("controller", None)
    if "capacity_kva" in overrides:  # A capacity given on its own is a constant one.
        settings.pop("capacity_profile", None)
        settings.pop("events", None)
    if "capacity_profile" in overrides:
        for name in ("events", "iterations", "duration_s"):
            settings.pop(name, None)
    if "iterations" in overrides:
        settings.pop("duration_s", None)
    if isinstance(overrides.get("customers"), str):
        settings.pop("case", None)
    settings = table_settings.kept(stated, settings, overrides)
    if isinstance(settings.get("columns"), dict) and isinstance(overrides.get("columns"), dict):
        overrides["columns"] = settings["columns"] | overrides["columns"]

    try:
        settings |= overrides
        if "source" in settings:
            settings["source"] = completed(settings["source"], settings.get("feeder", Scenario().feeder))
        scenario = msgspec.convert(settings, Scenario)
        _check(scenario)
    except msgspec.ValidationError as error:
        field, cause = _explain(error)
    except WrongSetting as error:
        field, cause = error.args
    else:
        return scenario
    if path is None or re.split(r"[.\[]", field)[0] in overrides:
        raise InputError(f"{counted_from_one(field)}: {cause}")
    raise InputError(f"{path}{_line_of(field, text)}, {counted_from_one(field)}: {cause}")


def as_toml(scenario: Scenario) -> str:
    """Every setting, defaults too, so that the file means the same to a release with other defaults."""
    settings = msgspec.to_builtins(msgspec.structs.asdict(scenario))
    for kind in ("source", "ufls"):
        settings[kind] = [
            {name: value for name, value in each.items() if value is not None} for each in settings[kind]
        ]
    return tomli_w.dumps({name: value for name, value in settings.items() if value not in (None, {}, (), [])})


def _find(source: str | PathLike[str]) -> Path:
    path = Path(source)
    if path.is_file():
        return path
    if str(source).lower() in BUNDLED:
        return BUNDLED[str(source).lower()]
    if (path / "scenario.toml").is_file():
        return path / "scenario.toml"
    raise InputError(f"{source}: no such scenario file, and no bundled scenario ({', '.join(BUNDLED)})")


def _parse(text: str, path: Path) -> dict[str, Any]:
    if not text.strip():
        raise InputError(f"{path}: the file is empty; hil-rig init writes a scenario to start from")
    # Text pasted from a page or a mail has no-break spaces around its names.
    text = re.sub(r"(?m)^[\w.\- \t\xa0]*=[ \xa0]*", lambda start: start[0].replace("\xa0", " "), text)
    try:
        return _lower_keys(tomllib.loads(text), path)
    except tomllib.TOMLDecodeError as error:
        backslash = re.search("escape|hex value", str(error), re.IGNORECASE)
        hint = "; write a Windows path in 'single quotes'" if backslash else ""
        if not hint and re.search(r"(?m)^[^#\n\[{]*=\s*-?\d+,\d", text):
            hint = "; write a number with a decimal point, and no comma"
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from None


def _lower_keys(table: dict[str, Any], path: Path) -> dict[str, Any]:
    def lowered(value: Any) -> Any:
        if isinstance(value, list):
            return [lowered(item) for item in value]
        return _lower_keys(value, path) if isinstance(value, dict) else value

    result = {}
    for key, value in table.items():
        name = key.strip().lower().replace("-", "_")
        if name in result:
            raise InputError(f"{path}: {name} is set twice")
        result[name] = value if name == _USERS_KEYS else lowered(value)
    return result


def _normalised(given: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Words in our letter case, numbers as numbers, and paths made absolute from `folder`."""
    settings = dict(given)
    for name, value in given.items():
        if isinstance(value, PathLike) or (name in _TEXTS and value is not None):
            value = settings[name] = str(value)
        elif hasattr(value, "item"):  # A numpy scalar.
            settings[name] = value.item()
        if name == "columns" and isinstance(value, (list, tuple)):
            settings[name] = table_settings.column_map(value)
        if name in ("source", "event", "ufls"):
            value = settings[name] = normalised(value)
        if name in ("require", "waive") and isinstance(value, (str, list, tuple, set)):
            words = [value] if isinstance(value, str) else value
            settings[name] = sorted(
                {check for word in words for check in str(word).lower().replace(",", " ").split()}
            )
        if not isinstance(settings[name], str):
            continue
        word = value.strip()
        if name in _NUMBERS and re.fullmatch(r"[-+]?(\d[\d_]*\.?\d*|\.\d+)(e[-+]?\d+)?", word, re.I):
            number = float(word)
            settings[name] = int(Decimal(word)) if number.is_integer() else number
        elif name in _LOWER_CASE_WORDS or (name == "algorithm" and ":" not in word):
            settings[name] = word.lower().replace("_", "-")
        elif name in ("case", "category"):
            settings[name] = word.upper().replace("SPLIT", "split")
        elif name == "feeder" and word.lower() in BUNDLED_FEEDERS:
            settings[name] = word.lower()
        elif name == "algorithm" and (named := function_file.split(word)):
            settings[name] = f"{_existing(folder, str(named[0])).absolute()}:{named[1]}"
        elif name in _PATHS:
            settings[name] = str(_existing(folder, word).absolute())
    return settings


def _existing(folder: Path, written: str) -> Path:
    """The file as Windows would find it: with either slash, in any letter case."""
    exact = folder / Path(written).expanduser()
    try:
        if exact.exists():
            return exact
        found = folder
        for part in Path(written.replace("\\", "/")).parts:
            if (found / part).exists():
                found /= part
            else:
                (found,) = (entry for entry in found.iterdir() if entry.name.lower() == part.lower())
    except (OSError, ValueError):
        return exact  # Its reader says that it is missing.
    return found


def _check(scenario: Scenario) -> None:
    """What the types cannot say."""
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


def _explain(error: msgspec.ValidationError) -> tuple[str, str]:
    cause, _, place = str(error).partition(" - at `$.")
    field = place.rstrip("`")
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", cause, re.DOTALL):
        name = unknown[1]
        if field and name in Scenario.__struct_fields__:
            return f"{field}.{name}", "it belongs above the first [table]"
        if field.startswith(("source[", "event[")):
            kinds = KINDS.values() if field.startswith("source") else [Switching]
            theirs = sorted({own for kind in kinds for own in kind.__struct_fields__})
            if name in theirs:
                return f"{field}.{name}", "it is a setting of the other kind of unit"
            close = [own for own in theirs if own.startswith(name)] or difflib.get_close_matches(name, theirs)
            return (
                f"{field}.{name}",
                f"no such setting; did you mean {close[0]}?" if close else "no such setting",
            )
        if field:
            hint = f" (it has {', '.join(TripSetting.__struct_fields__)})" * field.startswith("trip")
            return f"{field}.{name}", f"no such setting{hint}"
        known = Scenario.__struct_fields__
        close = [other for other in known if other.startswith(name)] or difflib.get_close_matches(name, known)
        return name, f"no such setting; did you mean {close[0]}?" if close else "no such setting"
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


def _line_of(field: str, text: str) -> str:
    name = re.escape(re.sub(r"\[.*?\]", "", field).rpartition(".")[2]).replace("_", "[-_]")
    found = list(re.finditer(rf"^[ \t\[]*{name}[ \t]*[=\].]", text, re.IGNORECASE | re.MULTILINE))
    return f", line {text.count(chr(10), 0, found[0].start()) + 1}" if len(found) == 1 else ""
