"""A trace in a CSV file or a workbook."""

import re
from collections.abc import Sequence
from pathlib import Path

from hil_rig.errors import InputError
from hil_rig.tables.cells import parse
from hil_rig.tables.header import Column, TableHeader, find_header
from hil_rig.tables.headings import TIME, TableOptions, key
from hil_rig.tables.table import DataTable
from hil_rig.tables.traces.channels import TO_KV, TO_PU, ChannelValues, TraceChannel

_UNIT = re.compile(r"[(\[]([^)\]]*)[)\]]$|[\s_/]((?:hz|rad)[_/]s|[^\s_/]+)$", re.IGNORECASE)
_VOLTAGE_LIKE = re.compile(r"^[uv]|^.{0,3}$|volt|phase|rms|pu$|[0-9]|^freq")
_COMMENTS = re.compile("note|remark|comment|event")


class TraceTable:
    def __init__(self, path: Path, encoding: str | None) -> None:
        self._header = header = find_header(path, (TIME,), "time_s, v_pu", layout=TableOptions(encoding))
        self._time = header.need(TIME)
        self.channels = [
            TraceChannel(place + 1, heading, unit=_unit_in(heading))
            for place, heading in enumerate(header.headings)
            if heading and place != self._time.place
        ]
        self._table: DataTable | None = None

    def without_comments(self, chosen: Sequence[TraceChannel]) -> list[TraceChannel]:
        table = self._table = self._load(chosen)
        _refuse_unnamed_voltage(self._header, self._time.place)
        return [channel for channel in chosen if not _holds_comments(table, channel)]

    def read(self, chosen: Sequence[TraceChannel]) -> ChannelValues:
        table = self._load(chosen) if self._table is None else self._table
        columns = []
        for channel in chosen:
            unit = key(channel.unit)
            # A cell may repeat its column's unit; and 95% is 0.95 pu.
            suffixes = {unit: 1.0} if unit in (*TO_KV, "%", "hz") else TO_PU if unit == "pu" else None
            try:
                columns.append(table.numbers(Column(channel.number - 1), suffixes, allow_missing=True))
            except InputError as error:
                guessed = len(chosen) > 1 and self._table is not None
                raise InputError(f"{error}{'; --channel chooses the voltages' if guessed else ''}") from None
        return ChannelValues(
            table.numbers(self._time, TIME.units), columns, lambda sample, _: table.where(sample)
        )

    def _load(self, chosen: Sequence[TraceChannel]) -> DataTable:
        return DataTable(
            self._header, [self._time.place, *(channel.number - 1 for channel in chosen)], exact=False
        )


def _unit_in(heading: str) -> str:
    if heading.lower().startswith("v_pu_"):
        return "pu"
    unit = None if key(heading).endswith("phasev") else _UNIT.search(heading)
    return (unit[1] or unit[2] or "") if unit else ""


def _holds_comments(table: DataTable, channel: TraceChannel) -> bool:
    # A phase whose meter wrote nothing but errors must be refused, so its heading has a say.
    place = channel.number - 1
    if _VOLTAGE_LIKE.search(key(channel.name)):
        return False
    return table.is_prose(place) or bool(_COMMENTS.match(key(channel.name)) and table.empty(place).all())


def _refuse_unnamed_voltage(header: TableHeader, time_place: int) -> None:
    """To leave out a phase for want of a heading could turn a trip into a pass."""
    for row in header.sheet.head[header.rows_before_data :]:
        for place, (heading, cell) in enumerate(zip(header.headings, row, strict=False)):
            if place > time_place and not heading and parse(cell):
                raise header.error(
                    f"column {place + 1} has numbers and no heading; name it, or give --channel"
                )
