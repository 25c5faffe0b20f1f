from datetime import datetime, time, timedelta

import openpyxl
import pytest

from hil_rig.errors import InputError
from hil_rig.scenario.capacity_profile import read_capacity_profile
from hil_rig.tables.headings import TableOptions


@pytest.mark.parametrize(
    "text",
    [
        "time_s,capacity_kva\n0,4000\n90,2500.5\n1200,0\n",
        "time_s,capacity_kva\ns,kVA\n0,4000\n90,2500.5\n1200,0\nTotal,6500.5\n",
        "Outage plan\n\nCapacity (MVA);Time (min)\n4;0\n2,5005;1,5\n\n0;20\n",
        "Time\tCapacity\ns\tkVA\n0\t4,000\n90\t2,500.5\n1,200\t0\n",
        "time [s]   capacity [kVA]\n0  4000\n90   2500.5\n1200 0\n",
    ],
)
def test_each_spelling_gives_the_same_profile(tmp_path, text):
    (tmp_path / "p.csv").write_text(text)
    time_s, capacity_kva = read_capacity_profile(tmp_path / "p.csv")
    assert (time_s.tolist(), capacity_kva.tolist()) == ([0, 90, 1200], [4000, 2500.5, 0])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time_s,capacity_kva\n", "no rows"),
        ("time_s,capacity_kva\n0,1\n1,-1\n", 'row 3: capacity_kva "-1" is negative'),
        ("time_s,capacity_kva\n-1,1\n", 'row 2: time_s "-1" is negative'),
        ("time_s,capacity_kva\n0,1\n2,1\n2,3\n", 'row 4: time_s "2" is not later'),
        ("time_s,capacity_kva\n0,60%\n", "not a number"),
        ("time_s,capacity_kva\n0,4,000\n", "row 2: 3 cells under 2 headings"),
        ("time_s;capacity_kva\n0;4.000\n", "ambiguous"),
        ("time_s,capacity (hp)\n0,1\n", "head it capacity_kva"),
        ("Time,kVA\n10:00,1\n09:30,1\n", 'row 3: Time "09:30" is not later'),
        ("Time,kVA\n10:00,1\n10:75,1\n", "row 3: .* is not a date"),
        ("Time,kVA\n10:00,1\n11,1\n", "row 3: .* is not a date"),
        ("time_s,kVA\n00:00,1\n01:30,1\n", "may be hours or minutes"),
        ("Time,kVA\n01/02/2025 10:00,1\n02/02/2025 10:00,1\n", "row 3: .* the day or the month first"),
        ("Time,kVA\n13/02/2025 10:00,1\n02/14/2025 10:00,1\n", "row 3: .* in another order"),
        ("Time,kVA\n2025-02-28 10:00,1\n2025-02-30 10:00,1\n", "row 3: .* is not a date"),
        ("Time,kVA\n2025-02-28 10:00,1\n11:00,1\n", "row 3: .* having a date"),
        ("Time,kVA\n2025-02-28T10:00Z,1\n2025-02-28T12:00,1\n", "row 3: .* time zone"),
        ("Time,kVA\n2025-10-26 02:30,1\n2025-10-26 02:00,1\n", "row 3: .* is not later"),
        ("Time,kVA\n45720.25,1\n45720.5,1\n", "seconds or one of Excel's dates"),
        ("Time (weeks),kVA\n0,1\n", "head it time_s"),
    ],
)
def test_a_bad_profile_is_refused_with_its_place(tmp_path, text, cause):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_capacity_profile(tmp_path / "p.csv")


HOUR = 3600
EVENING = [22 * HOUR, 23.5 * HOUR, 25 * HOUR]
TIMES = [
    ("Time", ["22:00", "23:30", "01:00"], EVENING),
    ("Time (hh:mm)", ["22:00", "23:30", "25:00"], EVENING),
    ("Time of day", ["10 PM", "11:30:00 p.m.", "1:00am"], EVENING),
    ("timestamp", ["2025-12-31T22:00:00", "2025-12-31T23:30:00.000", "2026-01-01T01:00:00"], EVENING),
    ("Date/Time (UTC)", ["2025-03-04 22:00Z", "2025-03-04 23:30Z", "2025-03-05 01:00Z"], EVENING),
    ("Date", ["04.03.2025 22:00", "04.03.2025 23:30", "05.03.2025 01:00"], EVENING),
    ("Time", ["3/31/25 10:00 PM", "3/31/25 11:30 PM", "4/1/25 1:00 AM"], EVENING),
    ("Time", ["31/03/2025 22:00", "31/03/2025 23:30", "01/04/2025 01:00"], EVENING),
    ("Time (mm/dd/yyyy)", ["03/04/2025 22:00", "03/04/2025 23:30", "03/05/2025 01:00"], EVENING),
    ("Time", ["4-Mar-25 22:00", "Tue, March 4th, 2025 23:30", "5 Mar 2025 01:00"], EVENING),
    ("Date;Time", ["2025-03-04;22:00", ";23:30", "2025-03-05;01:00"], EVENING),
    ("Day;Hour", ["1;22", "1;23,5", "2;1"], EVENING),
    ("timestamp", ["45720,9166666667", "45720,9791666667", "45721,0416666667"], EVENING),
    ("Date time", ["45720,916667", "45720,979167", "45721,041667"], EVENING),
    ("Date", ["45720,916667", "45720,979167", "45721,041667"], EVENING),
    # The clocks go back at 03:00.
    ("Time", ["2025-10-26T02:30+02:00", "2025-10-26T02:00+01:00", "2025-10-26T03:00+01:00"], [9000, 10800, 14400]),
    ("Time", ["03/04/2025 00:00", "03/04/2025 00:10", "03/04/2025 01:00"], [0, 600, 3600]),
    ("Date", ["2024-02-28", "2024-02-29", "2024-03-01"], [0, 24 * HOUR, 48 * HOUR]),
    ("Time (mm:ss)", ["00:00", "01:30", "20:00,5"], [0, 90, 1200.5]),
    ("Hour", ["0", "1", "2,5"], [0, HOUR, 2.5 * HOUR]),
    ("Minutes", ["0", "1", "90"], [0, 60, 1.5 * HOUR]),
    ("Date;time_s", ["2025-03-04;0", "2025-03-04;60", "2025-03-05;90000"], [0, 60, 90000]),
]  # fmt: skip


@pytest.mark.parametrize(("heading", "cells", "expected_s"), TIMES)
def test_times_as_loggers_and_people_write_them(table, heading, cells, expected_s):
    rows = "".join(f"{cell};{kva}\n" for cell, kva in zip(cells, (30, 10, 20), strict=True))
    time_s, capacity_kva = read_capacity_profile(table(f"{heading};Capacity (kVA)\n{rows}"))
    assert (time_s.tolist(), capacity_kva.tolist()) == (expected_s, [30, 10, 20])


@pytest.mark.parametrize(
    ("cells", "shown_as"),
    [
        ([datetime(2025, 3, 4, 22), datetime(2025, 3, 5), datetime(2025, 3, 5, 1)], "dd/mm/yyyy hh:mm"),
        ([time(22), time(0), time(1)], "h:mm"),
        ([timedelta(hours=hours) for hours in (22, 24, 25)], "[h]:mm"),
        ([hours / 24 for hours in (22, 24, 25)], "h:mm"),
    ],
)
def test_a_workbooks_own_times(tmp_path, cells, shown_as):
    book = openpyxl.Workbook()
    book.active.append(["Time", "kVA"])
    for row, cell in enumerate(cells, start=2):
        book.active.append([cell, 100])
        book.active.cell(row, 1).number_format = shown_as
    book.save(tmp_path / "p.xlsx")
    assert read_capacity_profile(tmp_path / "p.xlsx")[0].tolist() == [22 * HOUR, 24 * HOUR, 25 * HOUR]


def test_excels_times_that_lost_their_format_are_pointed_out(table):
    with pytest.warns(UserWarning, match="is read as seconds"):
        read_capacity_profile(table("Time,kVA\n0,1\n0.25,2\n0.75,3\n"))


@pytest.mark.parametrize("text", ["Hour,Capacity (kW)\n0,1500\n", "Hour,Available MW\n0,1.5\n"])
def test_real_power_is_taken_as_no_more_kva_and_that_is_said(table, text):
    with pytest.warns(UserWarning, match="real power"):
        assert read_capacity_profile(table(text))[1].tolist() == [1500]


def test_clock_times_and_timed_utilities_agree_on_the_time_of_day(run, table):
    customers = table("id,bus,p_kw,q_kvar,utility,utility@18:00\nshop,b1,100,0,9,1\nhome,b1,100,0,1,9\n")
    profile = table("Time,kVA\n06:00,500\n12:00,150\n18:30,160\n", "profile.csv")
    result = run(customers=customers, capacity_profile=profile, start_time="17:00")
    assert result.iterations[["time_s", "capacity_kva"]].to_numpy().tolist() == [[0, 150], [5400, 160]]
    assert result.decisions.query("served == 1")["id"].tolist() == ["shop", "home"]


def test_a_limit_in_kw_beside_the_kva_is_kept_too(table):
    path = table("time_s,capacity_kva,Available (MW)\n0,1000,0.8\n60,500,0.6\n")
    with pytest.warns(UserWarning, match="the lesser"):
        assert read_capacity_profile(path)[1].tolist() == [800, 500]
    assert read_capacity_profile(path, TableOptions(columns={"capacity_kw": ""}))[1].tolist() == [1000, 500]
    # What a unit happened to give is no limit.
    assert read_capacity_profile(table("time_s,capacity_kva,Output (kW)\n0,1000,300\n"))[1].tolist() == [1000]
