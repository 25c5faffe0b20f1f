"""The island's capacity over time, from a user's table."""

import re
from pathlib import Path

import numpy as np

from hil_rig.arrays import Floats
from hil_rig.scenario.columns import CAPACITY, CAPACITY_KW, DATE, LIMIT_KW, OF_PROFILES, WHEN
from hil_rig.tables import diagnostics, times
from hil_rig.tables.header import Column, TableHeader, find_header
from hil_rig.tables.headings import GUESSED, TableOptions, bare_key, key
from hil_rig.tables.table import DataTable
from hil_rig.tables.times import DAY_S, EXCEL_DAYS
from hil_rig.tables.totals import drop_labelled_foot


def read_capacity_profile(
    path: Path | str, layout: TableOptions = GUESSED, start_s: int = 0
) -> tuple[Floats, Floats]:
    """(time_s, capacity_kva), with at least one row and with time rising. Each row is one event.

    `start_s` is the time of day at which the run starts. Dates and clock times are counted from it.
    """
    header = find_header(path, OF_PROFILES, "time_s, capacity_kva", layout)
    time, date = time_columns(header)
    apparent, real = _capacity_columns(header)
    stamped = time and any(map(times.is_stamp, header.first_cells(time.place)))
    numeric = [column.place for column in (None if stamped else time, apparent, real) if column]
    table = DataTable(
        header, numeric, [column.place for column in (time if stamped else None, date) if column]
    )
    if not len(table):
        raise header.error("there are no rows beneath the header")

    for column in filter(None, (date, time)):
        drop_labelled_foot(table, column.place)
    time_s, read, by_clock = read_times(table, time, date, bool(stamped))
    place = next(iter(read))
    table.refuse(time_s < 0, place, "is negative")
    table.refuse(np.diff(time_s, prepend=-1.0) <= 0, place, "is not later than the row before")
    capacity_kva = np.full(len(table), np.inf)
    for field, given in ((CAPACITY, apparent), (CAPACITY_KW, real)):
        if given:
            values = table.numbers(given, field.units)
            table.refuse(values < 0, given.place, "is negative")
            capacity_kva, read[given.place] = np.minimum(capacity_kva, values), field.name
    header.note_columns(read)
    if real:
        advice = (
            "the lesser of the two columns counts, and --column capacity_kw= leaves this one out"
            if apparent
            else "give kVA to use the source's whole rating"
        )
        diagnostics.warn(
            "profile-in-kw",
            f'{table.source}: "{header.headings[real.place]}" is real power, and is taken as so many kVA, '
            f"which errs on the safe side; {advice}",
        )
    first = 0
    if by_clock and start_s:
        if start_s > time_s[-1]:
            raise table.error(-1, place, "is the last time, and is before start_time")
        # The capacity in force at the start is the first event.
        first = max(int(np.searchsorted(time_s, start_s, side="right")) - 1, 0)
        time_s = np.maximum(time_s - start_s, 0.0)
        if first:
            diagnostics.note("profile-start", f"{table.where(first)}: the run begins here, at start_time")
    # Copies, since pandas lends its arrays read-only.
    return time_s[first:].copy(), capacity_kva[first:].copy()


def _capacity_columns(header: TableHeader) -> tuple[Column | None, Column | None]:
    """The kVA and the kW. One of the two is there."""
    if header.is_stated(CAPACITY_KW) and (real := header.find(CAPACITY_KW)):
        return header.find(CAPACITY) if header.is_stated(CAPACITY) else None, real
    if apparent := header.find(CAPACITY):
        return apparent, header.find(LIMIT_KW)
    if real := header.find(CAPACITY_KW):
        return None, real
    return header.need(CAPACITY, ", nor capacity_kw"), None


def time_columns(header: TableHeader) -> tuple[Column | None, Column | None]:
    """The times, and the dates if they have a column of their own. One of the two is there."""
    time, date = header.find(WHEN), header.find(DATE)
    for place, heading in enumerate(header.headings):
        # A clock needs no unit, so its brackets may hold anything: Time (UTC).
        if not time and WHEN.resembles(heading) and any(map(times.is_stamp, header.first_cells(place))):
            time = Column(place)
    if date:
        cells = header.first_cells(date.place)
        excel = key(header.headings[date.place]) == "date" and all(
            re.fullmatch(r"\d{5}([.,]\d+)?", c) for c in cells
        )
        if not time and (excel or any(":" in cell for cell in cells)):
            return date, None
        if not header.is_stated(DATE) and not any(c.isdecimal() or times.is_stamp(c) for c in cells):
            date = None
    if not date or any(map(WHEN.resembles, header.headings)):
        time = time or header.need(WHEN)
    return time, date


def read_times(
    table: DataTable, time: Column | None, date: Column | None, stamped: bool
) -> tuple[Floats, dict[int, str], bool]:
    """Seconds, what each column was read as, and whether the seconds count from a midnight."""
    if not time:
        assert date
        return DAY_S * times.days_since_first(table, date.place), {date.place: "days"}, True
    heading = table.header.headings[time.place]
    if stamped:
        if any(
            "-" in cell[:5] or "/" in cell or cell.count(".") > 1
            for cell in table.header.first_cells(time.place)
        ):
            date = None  # The times have their own.
        time_s, meaning = times.seconds(table, time.place, has_dates_apart=bool(date)), "clock time"
    else:
        time_s, meaning = table.numbers(time, WHEN.units), WHEN.name
        if time.factor == 1 and not key(heading).endswith(("s", "sec", "second")):
            if _are_excel_dates(table, time, time_s):
                time_s, meaning = np.round((time_s - np.floor(time_s[0])) * DAY_S), "Excel dates"
            elif len(table) > 1 and time_s.max() <= 1:
                diagnostics.warn(
                    "profile-time-unit",
                    f'{table.source}: "{heading}" is read as seconds; if it holds Excel\'s times, '
                    "format its cells as times and save it again",
                )
        # Times that rise through the dates are elapsed ones, unless they are the hours of a day.
        hours_of_a_day = time.factor == 3600 and time_s.max() < DAY_S
        if date and (np.diff(time_s) > 0).all() and not (hours_of_a_day or table.header.is_stated(DATE)):
            date = None
    if not date:
        return time_s, {time.place: meaning}, meaning != WHEN.name
    return (
        time_s + DAY_S * times.days_since_first(table, date.place),
        {time.place: meaning, date.place: "date"},
        True,
    )


def _are_excel_dates(table: DataTable, time: Column, values: Floats) -> bool:
    """Whether numbers with no unit are dates that have lost their format, as 45730.4167 is 14 March 2025, 10:00."""
    if not ((values > EXCEL_DAYS[0]) & (values < EXCEL_DAYS[1])).all():
        return False
    if bare_key(table.header.headings[time.place]).startswith("date"):
        return True
    if np.ptp(values) > 366 or not (values % 1).any():
        return False
    seconds = values % 1 * DAY_S
    if np.allclose(seconds, seconds.round(), rtol=0, atol=0.05) and (values != values.round(4)).any():
        return True
    raise table.error(
        0, time.place, 'may be seconds or one of Excel\'s dates; head the column "Time (s)" or "Date"'
    )
