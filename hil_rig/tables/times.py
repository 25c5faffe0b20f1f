"""Dates and times of day, as loggers write them and as people and spreadsheets do."""

import re
from contextlib import suppress
from datetime import date
from typing import NamedTuple

import numpy as np

from hil_rig.arrays import Floats
from hil_rig.tables.headings import key
from hil_rig.tables.table import DataTable

DAY_S = 86_400
_CLOCK = re.compile(
    r"(?:^|(?<=[\st]))(?P<first>\d+)(?:(?:[:h](?P<second>\d\d)(?::(?P<third>\d\d))?)(?P<part>[.,]\d+)?|(?= ?[ap]\.?m))"
    r" ?(?:(?P<half>[ap])\.?m\.?|uhr|h)? ?(?P<zone>z|(?:utc|gmt)?[+-]\d\d(?::?\d\d)?|utc|gmt)?$"
)
_DAYS = re.compile(r"(\d+) days?")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# Excel numbers its days from here, and shows 25:00 as 01:00 on the first day of 1900.
_EXCEL_ZERO, _EXCEL_CLOCK_ZERO = date(1899, 12, 30).toordinal(), date(1899, 12, 31).toordinal()
EXCEL_DAYS = (20_000, 80_000)


class _Stamp(NamedTuple):
    # The date as written, if any.
    day: str
    clock_s: float | None
    zone_s: int | None = None
    # Whether the clock has two parts, which could be minutes and seconds.
    brief: bool = False


def is_stamp(cell: str) -> bool:
    """Whether a cell is a date, a time of day, or both."""
    stamp = _split(cell)
    return bool(stamp and (_readings(stamp.day) if stamp.day else stamp.clock_s is not None))


def seconds(table: DataTable, place: int, has_dates_apart: bool = False) -> Floats:
    """A column of dates or clock times, as seconds after the midnight that begins its first day."""
    split = [_split(text) for text in table.texts(place)]
    bad = np.array([not stamp or not (stamp.day or stamp.clock_s is not None) for stamp in split])
    table.refuse(bad, place, "is not a date or time such as 2025-03-04 06:30 or 06:30")
    stamps = [stamp for stamp in split if stamp]
    zoned = np.array([stamp.zone_s is not None for stamp in stamps])
    table.refuse(zoned != zoned[0], place, "differs from the first row in having a time zone or not")
    time_s = np.array([(s.clock_s or 0.0) - (s.zone_s or 0) + (stamps[0].zone_s or 0) for s in stamps])
    if any(stamp.day for stamp in stamps):
        days = _days(table, place, [stamp.day for stamp in stamps])
        return np.asarray(time_s + DAY_S * (days - (days[0] if days[0] > EXCEL_DAYS[0] else 0)))

    heading = key(table.header.headings[place])
    brief = np.array([stamp.brief for stamp in stamps])
    if re.search(r"(?<!h)mmss$|minsec$|min(ute)?s?$", heading) and not re.search(r"(h|hours?)min", heading):
        return np.where(brief, np.round(time_s / 60, 9), time_s)
    if re.search(r"[\W_](s|secs?|seconds)\W*$", table.header.headings[place].lower()):
        table.refuse(
            brief, place, 'may be hours or minutes; head the column "Time (hh:mm)" or "Time (mm:ss)"'
        )
    if has_dates_apart:
        return time_s
    # 23:00 and then 01:00 is the next day. 10:00 and then 09:00 is a slip, and is left to be refused.
    midnights = (np.diff(time_s, prepend=time_s[0]) < -DAY_S / 2) & (np.roll(time_s, 1) <= DAY_S)
    return np.asarray(time_s + DAY_S * np.cumsum(midnights))


def days_since_first(table: DataTable, place: int) -> Floats:
    """A column of dates or day numbers. An empty cell, as beneath a merged one, repeats the one above."""
    texts = table.texts(place)
    table.refuse(np.array([not texts[0]]), place, "")
    for index in range(1, len(texts)):
        texts[index] = texts[index] or texts[index - 1]
    if all(text.isdecimal() and len(text) < 6 for text in texts):
        days = np.array(texts, dtype=float)
    else:
        stamps = map(_split, texts)
        days = _days(table, place, [s.day if s and s.day and not s.clock_s else "?" for s in stamps])
    return np.asarray(days - days[0])


def _split(cell: str) -> _Stamp | None:
    text = " ".join(cell.casefold().removeprefix("'").split())
    if not (clock := _CLOCK.search(text)):
        return _Stamp(text, None)
    hours, minutes, whole = (int(clock[name] or 0) for name in ("first", "second", "third"))
    if minutes > 59 or whole > 59 or hours > 10**6 or (clock["half"] and not 1 <= hours <= 12):
        return None
    if clock["half"]:
        hours = hours % 12 + (12 if clock["half"] == "p" else 0)
    part = float(clock["part"].replace(",", ".")) if clock["part"] else 0.0
    zone_s = None
    if clock["zone"]:
        digits = re.sub(r"\D", "", clock["zone"]).ljust(4, "0")
        zone_s = (int(digits[:2]) * 3600 + int(digits[2:]) * 60) * (-1 if "-" in clock["zone"] else 1)
    day = re.sub(r"(?<=\d)t$", "", text[: clock.start()]).strip(" ,")
    clock_s = 3600 * hours + 60 * minutes + whole + part * (1 if clock["third"] else 60)
    return _Stamp(day, clock_s, zone_s, not clock["third"] and not clock["half"])


def _days(table: DataTable, place: int, written: list[str]) -> Floats:
    """Day numbers, with day and month in the one order that the column allows."""
    readings = {text: _readings(text) for text in set(written)}
    table.refuse(
        np.array([not readings[text] for text in written]), place, "is not a date such as 2025-03-04"
    )
    heading = key(table.header.headings[place])
    stated = [order for order in ("dmy", "mdy", "ymd") if re.search("+".join(order), heading)]
    columns = [
        np.array([readings[text][order] for text in written], dtype=float)
        for order in stated or ("dmy", "mdy")
        if all(order in reading for reading in readings.values())
    ]
    if not columns:
        first = next(
            order for order in (*stated, "dmy", "mdy", "ymd") if stated or order in readings[written[0]]
        )
        table.refuse(
            np.array([first not in readings[text] for text in written]),
            place,
            "has its day and month in another order",
        )
    dated = columns[0] > EXCEL_DAYS[0]
    table.refuse(dated != dated[0], place, "differs from the first row in having a date or not")
    table.refuse(
        columns[0] - columns[0][0] != columns[-1] - columns[-1][0],
        place,
        'may have the day or the month first; write 2025-03-04, or put "(dd/mm/yyyy)" or "(mm/dd/yyyy)" in the heading',
    )
    return columns[0]


def _readings(text: str) -> dict[str, int]:
    """The day's number in each order of year, month and day that gives a date. With no date it is 0."""
    every = ("dmy", "mdy", "ymd")
    if not text or (elapsed := _DAYS.fullmatch(text)):
        return dict.fromkeys(every, int(elapsed[1]) if text and elapsed else 0)
    text = re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", _WEEKDAY.sub("", text))
    parts = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b|[年月日]", " ", text))
    if len(parts) != 3:
        return {}
    # The year first, or a month by name, leaves no doubt. Nobody writes the month first between points.
    sure = "ymd" if len(parts[0]) == 4 and parts[0].isdecimal() else "mdy" if parts[0].isalpha() else ""
    sure = sure or ("dmy" if parts[1].isalpha() or "." in text else "")
    found = {}
    for order in every:
        year, month, day = (parts[(sure or order).index(letter)] for letter in "ymd")
        with suppress(ValueError, OverflowError):
            number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
            ordinal = date(int(year) + (2000 if len(year) == 2 else 0), number, int(day)).toordinal()
            if ordinal >= _EXCEL_ZERO:
                found[order] = max(ordinal - _EXCEL_CLOCK_ZERO, 0) if int(year) in (1899, 1900) else ordinal
    return found
