"""Where each point is among a Modbus server's coils and registers: by default, or from the user's table."""

import csv
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import msgspec

from hil_rig.devices.live import is_binary, is_writable
from hil_rig.errors import InputError

BIT_TABLES, TABLES = ("coil", "discrete"), ("coil", "discrete", "input", "holding")
# In numpy's words. A bit in a register is read as that register.
TYPES = {
    "bit": ">u2",
    "int16": ">i2",
    "uint16": ">u2",
    "int32": ">i4",
    "uint32": ">u4",
    "float32": ">f4",
    "float64": ">f8",
}
PULSES = {"pulse-open": 0.0, "pulse-close": 1.0}
ANY_UNIT, _LAST_ADDRESS = 0, 65535
_CHOICES = {
    "table": TABLES,
    "type": tuple(TYPES),
    "word_order": ("high-first", "low-first"),
    "mode": ("held", "inverted", *PULSES),
}
_LARGEST = {"address": _LAST_ADDRESS, "unit_id": 255, "bit": 15}


class MappedPoint(msgspec.Struct, frozen=True):
    """A row of the map. The point's value is the register's times `scale`."""

    name: str
    table: str
    address: int
    type: str
    scale: float = 1.0
    word_order: str = "high-first"
    unit_id: int = ANY_UNIT
    bit: int = 0
    mode: str = "held"

    @property
    def width(self) -> int:
        """In coils or registers."""
        return int(TYPES[self.type][-1]) // 2


COLUMNS = MappedPoint.__struct_fields__


def default_map(names: Sequence[str]) -> list[MappedPoint]:
    """Each table is filled from address 0, in the order of the points."""
    free, points = dict.fromkeys(TABLES, 0), []
    for name in names:
        table = _usual_table(name)
        points.append(point := MappedPoint(name, table, free[table], _usual_type(table)))
        free[table] += point.width
    if max(free.values()) > _LAST_ADDRESS + 1:
        raise InputError(
            f"the {len(names):,} points do not fit Modbus's addresses: choose among them with --modbus-map"
        )
    return points


def write_map(points: Sequence[MappedPoint], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        csv.writer(file).writerows([COLUMNS, *map(msgspec.structs.astuple, points)])


def read_map(path: Path, names: Sequence[str]) -> list[MappedPoint]:
    """Only the points that the table lists are served. One may be listed more than once."""
    from hil_rig.tables.header import find_header
    from hil_rig.tables.headings import Field, key
    from hil_rig.tables.table import DataTable

    fields = [Field(name, (key(name), *(["point"] if name == "name" else []))) for name in COLUMNS]
    header = find_header(path, fields, "name, table, address, type, scale")
    needed = ("name", "address")
    found = {field.name: (header.need if field.name in needed else header.find)(field) for field in fields}
    columns = {name: column for name, column in found.items() if column}
    for place, heading in enumerate(header.headings):
        # A column that is misspelt would leave its values at their defaults, with no sign of it.
        close = get_close_matches(heading.casefold(), [name for name in COLUMNS if name not in columns], 1)
        if close and place not in [column.place for column in columns.values()]:
            raise header.error(f'column "{heading}" is not known: head it {close[0]}')
    numeric = {name: column for name, column in columns.items() if name in (*_LARGEST, "scale")}
    textual = {name: column.place for name, column in columns.items() if name not in numeric}
    table = DataTable(header, [column.place for column in numeric.values()], list(textual.values()))
    if not len(table):
        raise InputError(f"{path}: the table lists no point")
    cells: dict[str, list[Any]] = {name: table.texts(place) for name, place in textual.items()}
    for name, column in numeric.items():
        cells[name] = table.numbers(column, allow_missing=name != "address").tolist()
    spelt = {name.casefold(): name for name in names}
    taken: dict[tuple[str, int], list[MappedPoint]] = {}
    points = []
    for row in range(len(table)):
        given = {name: cell for name, column in cells.items() if (cell := column[row]) == cell and cell != ""}
        try:
            points.append(point := _point(given, spelt))
            _claim(point, taken)
        except ValueError as error:
            raise InputError(f"{table.where(row)}: {error}") from None
    return points


def _usual_table(name: str) -> str:
    if is_binary(name):
        return "coil" if is_writable(name) else "discrete"
    return "holding" if is_writable(name) else "input"


def _usual_type(table: str, binary: bool = False) -> str:
    return "bit" if table in BIT_TABLES else "uint16" if binary else "float32"


def _point(given: dict[str, Any], spelt: dict[str, str]) -> MappedPoint:
    """From a row's cells that are filled. Raises ValueError."""
    written = given.get("name", "")
    if (name := spelt.get(written.casefold())) is None:
        close = get_close_matches(written, list(spelt.values()), 1)
        hint = f"is it {close[0]}?" if close else "--describe lists them"
        raise ValueError(f'"{written}" is no point of this scenario; {hint}')
    for column in given.keys() & _CHOICES:
        given[column] = given[column].casefold()
        if given[column] not in _CHOICES[column]:
            raise ValueError(f'{column} "{given[column]}" is not one of {", ".join(_CHOICES[column])}')
    for column in given.keys() & _LARGEST:
        if given[column] % 1 or not 0 <= given[column] <= _LARGEST[column]:
            raise ValueError(f"{column} {given[column]:g} is not a whole number from 0 to {_LARGEST[column]}")
        given[column] = int(given[column])
    table = given.setdefault("table", _usual_table(name))
    given.setdefault(
        "type", "bit" if "bit" in given and is_binary(name) else _usual_type(table, is_binary(name))
    )
    given["name"] = name
    point = MappedPoint(**given)
    if problem := _problem(point):
        raise ValueError(f"{name} {problem}")
    return point


def _problem(point: MappedPoint) -> str:
    binary, writable = is_binary(point.name), is_writable(point.name)
    if not binary and (point.table in BIT_TABLES or point.type == "bit"):
        return "is a number, so it needs whole registers: table input or holding"
    if point.table in BIT_TABLES and point.type != "bit":
        return f"is in the table {point.table}, whose type is bit"
    if point.bit and (point.table in BIT_TABLES or point.type != "bit"):
        return "has a bit number, which is only for type bit in a register"
    if writable and point.table not in ("coil", "holding"):
        return "is a command, so it needs a table that can be written: coil or holding"
    if point.scale == 0 or (binary and point.scale != 1):
        return f"cannot have a scale of {point.scale:g}"
    if (point.mode != "held" and not binary) or (point.mode in PULSES and not writable):
        return f"cannot have the mode {point.mode}"
    if point.address + point.width - 1 > _LAST_ADDRESS:
        return f"runs past the last address, {_LAST_ADDRESS}"
    return ""


def _claim(point: MappedPoint, taken: dict[tuple[str, int], list[MappedPoint]]) -> None:
    for address in range(point.address, point.address + point.width):
        for other in (others := taken.setdefault((point.table, address), [])):
            same_unit = point.unit_id == other.unit_id or ANY_UNIT in (point.unit_id, other.unit_id)
            other_bit = point.type == other.type == "bit" and point.bit != other.bit
            if same_unit and not other_bit:
                raise ValueError(f"{point.table} {address} is both {other.name} and {point.name}")
        others.append(point)
