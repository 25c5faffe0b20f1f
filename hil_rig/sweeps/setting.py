"""Any setting of a scenario by its dotted name: what values it takes, and a scenario with it changed."""

import difflib
import re
from collections.abc import Mapping, Sequence
from os import PathLike
from types import NoneType
from typing import Any

import msgspec
import numpy as np
from msgspec import inspect

from hil_rig.errors import InputError
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.settings import Scenario
from hil_rig.scenario.sources import named

Value = bool | int | float | str | None

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?"
_TRUTHS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)
_SCENARIO = inspect.type_info(Scenario)
_LISTS = (inspect.VarTupleType, inspect.ListType)


class Setting:
    """A setting by name: `seed`, `trip.uv2.clearing_s`, `source.g1.kva`, `event.2.time_s`, `source.droop` (all)."""

    def __init__(self, name: str, scenario: Scenario) -> None:
        self._written = name.strip()
        # Each is a way through the scenario's tables and lists to one value.
        self._paths: list[tuple[str | int, ...]] = []
        self._kinds: list[inspect.Type] = []
        self._units = [unit.name.casefold() for unit in named(scenario.source)]
        words = [word.strip() for word in re.sub(r"\[(.*?)\]", r".\1", self._written).split(".")]
        self._walk(_SCENARIO, msgspec.to_builtins(scenario), words, ())
        self.name = self._written if len(words) > 1 else str(self._paths[0][0])

    @property
    def is_number(self) -> bool:
        return self._takes(inspect.IntType, inspect.FloatType)

    @property
    def is_whole(self) -> bool:
        return self.is_number and not self._takes(inspect.FloatType)

    def overlaps(self, other: "Setting") -> bool:
        return bool(set(self._paths) & set(other._paths))

    def value_of(self, given: Any) -> Value:
        """From the command line's text, or a caller's own value."""
        given = given.item() if isinstance(given, np.generic) else given
        if given is None or isinstance(given, bool):
            return given
        if not isinstance(given, (str, int, float, PathLike)):
            raise self._refusal(f"give numbers, words or paths, not a {type(given).__name__}")
        text = str(given).strip()
        if self._takes(inspect.BoolType):
            return _TRUTHS.get(text.lower(), text)
        if self.is_number and re.fullmatch(NUMBER, text):
            number = int(text) if text.isdecimal() else float(text)
            return int(number) if number % 1 == 0 else number
        return None if text.lower() == "none" and self._takes(inspect.NoneType) else text

    def put(self, tables: dict[str, Any], value: Value) -> set[str]:
        """Returns the names of the settings that it changed."""
        for *way, last in self._paths:
            table: Any = tables
            for step in way:
                if isinstance(step, str) and table.get(step) is None:
                    table[step] = {}
                if isinstance(table[step], tuple):
                    table[step] = list(table[step])
                table = table[step]
            table[last] = value
            if way[:1] == ["source"]:  # The figure is now given, even where it equals its default.
                unit = tables["source"][way[1]]
                unit["confirmed"] = [*unit["confirmed"], ".".join(map(str, [*way[2:], last]))]
        return {str(path[0]) for path in self._paths}

    def _takes(self, *kinds: type) -> bool:
        return any(isinstance(kind, kinds) for kind in self._kinds)

    def _walk(self, kind: inspect.Type, held: Any, words: Sequence[str], path: tuple[str | int, ...]) -> None:
        options = _options(kind)
        structs = [each for each in options if isinstance(each, inspect.StructType)]
        listed = next((each.item_type for each in options if isinstance(each, _LISTS)), None)
        mapped = next((each.value_type for each in options if isinstance(each, inspect.DictType)), None)
        if listed and any(isinstance(each, inspect.StructType) for each in _options(listed)):
            self._walk_list(listed, held or (), words, path)
        elif not words and (structs or mapped):
            example = structs[0].fields[0].name if structs else "NAME"
            raise self._refusal(f"it is a table; name one of its settings, as in {self._written}.{example}")
        elif not words:
            self._paths.append(path)
            self._kinds += options
        elif mapped:
            key = next((key for key in held or () if key.casefold() == words[0].casefold()), words[0].lower())
            self._walk(mapped, (held or {}).get(key), words[1:], (*path, key))
        elif structs:
            fields, key = _fields(structs, held), words[0].lower().replace("-", "_")
            if key not in fields:
                close = [name for name in fields if name.startswith(key)] or difflib.get_close_matches(
                    key, fields
                )
                raise self._refusal(
                    "no such setting" + (f"; did you mean {close[0]}?" if close and key else "")
                )
            self._walk(fields[key], (held or {}).get(key), words[1:], (*path, key))
        else:
            raise self._refusal(f"{path[-1]} has no settings within it")

    def _walk_list(
        self, kind: inspect.Type, held: Sequence[Any], words: Sequence[str], path: tuple[str | int, ...]
    ) -> None:
        if not held:
            raise self._refusal(f"the scenario has no [[{path[-1]}]]")
        names = self._units if path == ("source",) else []
        indices: Sequence[int] = range(len(held))
        if len(words) > 1 and (which := words[0].casefold()) != "*":
            numbers = [str(index + 1) for index in indices]
            if which not in (*names, *numbers):
                known = ", ".join(names or numbers)
                raise self._refusal(f'no [[{path[-1]}]] is "{words[0]}" (they are {known}, counted from 1)')
            indices = [names.index(which) if which in names else numbers.index(which)]
        words = words[1:] if len(words) > 1 else words
        # Of several, those that have the setting: an inverter has no inertia.
        structs = [each for each in _options(kind) if isinstance(each, inspect.StructType)]
        key = words[0].lower().replace("-", "_") if words else ""
        for index in [index for index in indices if key in _fields(structs, held[index])] or indices:
            self._walk(kind, held[index], words, (*path, index))

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"{self._written}: {cause}")


def changed(scenario: Scenario, values: Mapping[Setting, Value]) -> Scenario:
    """The scenario with these values, checked as a file's are. Raises InputError."""
    tables = msgspec.to_builtins(scenario)
    names = {name for setting, value in values.items() for name in setting.put(tables, value)}
    overrides = {name: tables[name] for name in names}
    if "capacity_kva" in overrides:
        # `run --capacity` does away with the events. Here that would quietly take the losses out of the test.
        if scenario.capacity_profile:
            raise InputError("capacity_kva: it would have no effect beside capacity_profile")
        overrides.setdefault("events", scenario.events)
    # Only a plain value is an override, which may do away with others.
    direct = {name: overrides.pop(name) for name in names if isinstance(tables[name], (dict, list, NoneType))}
    return load_scenario(msgspec.structs.replace(scenario, **direct), **overrides)


def _options(kind: inspect.Type) -> list[inspect.Type]:
    if isinstance(kind, inspect.Metadata):
        return _options(kind.type)
    return (
        [each for part in kind.types for each in _options(part)]
        if isinstance(kind, inspect.UnionType)
        else [kind]
    )


def _fields(structs: Sequence[inspect.StructType], held: Any) -> dict[str, inspect.Type]:
    """Of that one of `structs` which `held` is."""
    struct = next(each for each in structs if each.tag_field is None or held[each.tag_field] == each.tag)
    fields = {field.encode_name: field.type for field in struct.fields}
    return fields | ({struct.tag_field: inspect.StrType()} if struct.tag_field else {})
