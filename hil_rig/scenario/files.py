"""Scenario files: finding, reading, overriding and writing them."""

import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from os import PathLike
from pathlib import Path
from typing import Any

import msgspec
import tomli_w

from dss_models import BUNDLED as BUNDLED_FEEDERS
from dss_models.reading.files import find
from hil_rig.curtailment import user_function
from hil_rig.errors import InputError
from hil_rig.scenario.columns import column_map, without_unused
from hil_rig.scenario.elements import completed, without_defaults
from hil_rig.scenario.settings import Scenario
from hil_rig.scenario.sources import KINDS, WrongSetting, counted_from_one, normalised
from hil_rig.scenario.validation import NOT_WITH_A_SCAN, check_together, explain, line_of
from hil_rig.tables.text import read_text

BUNDLED = {path.stem: path for path in sorted((Path(__file__).parent / "bundled").glob("*.toml"))}

_PATHS = ("feeder", "customers", "capacity_profile", "load_shapes", "keys")
_NUMBERS = {
    name for name, kind in Scenario.__annotations__.items() if re.search(r"\b(int|float)\b", str(kind))
}
# Text that TOML or a caller may give as a number or a time.
_TEXTS = ("category", "start_time", "sheet", "profile_sheet", "encoding")
_LOWER_CASE_WORDS = ("plant", "events", "fallback", "reserve_kva", "source_kind")
# The keys of this table are customers' ids.
_USERS_KEYS = "coils"
# A run stores every setting, and nobody else writes all of these.
_ONLY_IN_A_STORED_FILE = {"busy_poll_ms", "key_name", "max_misses", "start_timeout_s"}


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

    if settings.keys() >= _ONLY_IN_A_STORED_FILE and "source" in settings:
        settings["source"] = without_defaults(settings["source"])
    stated = dict(settings)
    for one, other in (
        ("algorithm", "controller"),
        ("algorithm", "scan"),
        ("capacity_kva", "capacity_profile"),
    ):
        if one in overrides and other in overrides:
            raise InputError(f"{one}: it would have no effect beside {other}; give one of the two")
    if "algorithm" in overrides:  # An outside controller has its own.
        settings.pop("controller", None)
    if "algorithm" in overrides or "controller" in overrides:
        settings.pop("scan", None)
    if "scan" in overrides:  # It takes the place of the scenario's controller, and of the link to that.
        for name in NOT_WITH_A_SCAN:
            settings.pop(name, None)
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
    settings = without_unused(stated, settings, overrides)
    if isinstance(settings.get("columns"), dict) and isinstance(overrides.get("columns"), dict):
        overrides["columns"] = settings["columns"] | overrides["columns"]
    # To ask for one more check must not drop the others.
    if isinstance(settings.get("require"), list) and isinstance(overrides.get("require"), list):
        overrides["require"] = sorted({*settings["require"], *overrides["require"]})

    try:
        settings |= overrides
        if "source" in settings:
            settings["source"] = completed(settings["source"], settings.get("feeder", Scenario().feeder))
        scenario = msgspec.convert(settings, Scenario)
        check_together(scenario)
    except msgspec.ValidationError as error:
        field, cause = explain(error)
    except WrongSetting as error:
        field, cause = error.args
    else:
        return scenario
    if path is None or re.split(r"[.\[]", field)[0] in overrides:
        raise InputError(f"{counted_from_one(field)}: {cause}")
    raise InputError(f"{path}{line_of(field, text)}, {counted_from_one(field)}: {cause}")


def as_toml(scenario: Scenario) -> str:
    """Every setting, defaults too, so that the file means the same to a release with other defaults."""
    settings = msgspec.to_builtins(msgspec.structs.asdict(scenario))
    for kind in ("source", "ufls", "protection"):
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
            settings[name] = column_map(value)
        if name in ("source", "event", "ufls", "protection"):
            value = settings[name] = normalised(value)
        if name == "limits" and isinstance(value, dict):
            settings[name] = normalised(value)[0]
        if name == "trip" and isinstance(value, dict):
            settings[name] = dict(zip(value, normalised(list(value.values())), strict=True))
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
        elif name == "load_shapes" and word.lower() in ("true", "false"):
            settings[name] = word.lower() == "true"
        elif name == "scan" and word.lower().endswith(".fmu"):
            settings[name] = str(_existing(folder, word).absolute())
        elif name in _LOWER_CASE_WORDS or (name in ("algorithm", "scan") and ":" not in word):
            settings[name] = word.lower().replace("_", "-")
        elif name in ("case", "category"):
            settings[name] = word.upper().replace("SPLIT", "split")
        elif name == "feeder" and word.lower() in BUNDLED_FEEDERS:
            settings[name] = word.lower()
        elif name in ("algorithm", "scan") and (named := user_function.split_file(word)):
            settings[name] = f"{_existing(folder, str(named[0])).absolute()}:{named[1]}"
        elif name in _PATHS:
            settings[name] = str(_existing(folder, word).absolute())
    return settings


def _existing(folder: Path, written: str) -> Path:
    """The file as Windows would find it. Where there is none, its reader says so."""
    exact = folder / Path(written).expanduser()
    with suppress(OSError, ValueError):
        return exact if exact.exists() else find(folder, written) or exact
    return exact
