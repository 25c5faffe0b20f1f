"""The settings that say how to read a scenario's tables: `encoding`, `sheet`, `profile_sheet` and `columns`."""

from collections.abc import Iterable, Mapping
from typing import Any

from hil_rig.errors import InputError
from hil_rig.scenario.columns import OF_CUSTOMERS, OF_PROFILES
from hil_rig.tables.headings import Field
from hil_rig.tables.text import check_encoding

NAMES = ("encoding", "sheet", "profile_sheet", "columns")


def column_map(pairs: Iterable[str]) -> dict[str, str]:
    """From a command's NAME=HEADING."""
    columns = {}
    for pair in pairs:
        name, equals, heading = str(pair).partition("=")
        if not equals:
            raise InputError(f'columns: write "{pair}" as NAME=HEADING, as in p_kw="Running load"')
        columns[name.strip().lower()] = heading.strip()
    return columns


def kept(
    stated: Mapping[str, Any], settings: Mapping[str, Any], overrides: Mapping[str, Any]
) -> dict[str, Any]:
    """`settings`, less those for a table that the scenario `stated` and that the `overrides` do away with."""
    overridden = {**settings, **overrides}
    before, after = _fields(stated), _fields(overridden)
    lost = {name for name in NAMES if _is_used(name, stated) and not _is_used(name, overridden)}
    result = {name: value for name, value in settings.items() if name not in lost}
    if isinstance(columns := result.get("columns"), dict):
        result["columns"] = {
            n: h for n, h in columns.items() if _is_among(n, after) or not _is_among(n, before)
        }
    return result


def check(name: str, settings: Mapping[str, Any]) -> None:
    if not (value := settings[name]):
        return
    if not _is_used(name, settings):
        raise InputError("it would have no effect, since no such table is read")
    if name == "encoding":
        check_encoding(value)
    for column in value if name == "columns" else ():
        if not _is_among(column, fields := _fields(settings)):
            raise InputError(f'"{column}" is not one of {", ".join(field.name for field in fields)}')


def _is_used(name: str, settings: Mapping[str, Any]) -> bool:
    customers, profile = isinstance(settings.get("customers"), str), bool(settings.get("capacity_profile"))
    return {"sheet": customers, "profile_sheet": profile}.get(name, customers or profile)


def _fields(settings: Mapping[str, Any]) -> tuple[Field, ...]:
    return (*OF_CUSTOMERS * _is_used("sheet", settings), *OF_PROFILES * _is_used("profile_sheet", settings))


def _is_among(name: str, fields: Iterable[Field]) -> bool:
    return any(field.called(name) for field in fields)
