import csv
import random
import tracemalloc

import numpy as np
import openpyxl
import pytest

from hil_rig.errors import InputError
from hil_rig.scenario.customer_table import read_customers
from hil_rig.tables.cells import as_text

HEADER = "id,bus,p_kw,q_kvar,utility\n"
ROWS = "007,671.1,1234.5,-4.1,10\nCafé,b2,12.3,0.125,2.5\nNA,632,3,0,1500\n"
CLEAN = HEADER + ROWS
EXPECTED = [("007", "671.1", 1234.5, -4.1, 10), ("Café", "b2", 12.3, 0.125, 2.5), ("NA", "632", 3, 0, 1500)]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def as_rows(customers):
    buses = [customers.buses[index] for index in customers.bus_index]
    return list(zip(customers.ids, buses, customers.p_kw, customers.q_kvar, customers.utility, strict=True))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "c.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_customers(tmp_path / "c.csv", **options)

    return read


SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "cp1252": CLEAN.encode("cp1252"),
    "excel unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old mac": CLEAN.replace("\n", "\r"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "accent apart": CLEAN.replace("é", "e\u0301"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234,5", "1.234,5").replace("1500", "1.500"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("1500", '"1,500"'),
    "sep line": "sep=;\n" + GERMAN,
    "spaces": CLEAN.replace(",", " , "),
    "titles": "Customers, by bus\nUtility,Northern\n\n" + CLEAN,
    "empty rows": HEADER + "\n,,,,\n" + ROWS.replace("\n", "\n  \n") + ",,,,\n",
    "trailing separators": HEADER + ROWS.replace("\n", ",,\n"),
    "comments and notes": HEADER + "# north side\n" + ROWS + "\nSource: the 2019 survey\n",
    "total": CLEAN + "Total,,1249.8,-3.975,1512.5\n",
    "header again": CLEAN.replace("\nNA", f"\n{HEADER}NA"),
    "headings as words": "ID,Bus,P (kW),Reactive power [kVAr],Utility ($)\n" + ROWS,
    "row of units": "id,bus,P,Q,utility\n,,kW,kvar,$\n" + ROWS,
    "row of dashes": HEADER + ",,-,-,-\n" + ROWS,
    "other units": "id,bus,P (MW),Q (var),utility\n007,671.1,1.2345,-4100,10\nCafé,b2,0.0123,125,2.5\n"
    "NA,632,0.003,0,1500\n",
    "units in cells": CLEAN.replace("12.3", "12.3 kW").replace(",3,", ",3000 W,"),
    "zeros kept by formula": CLEAN.replace("007", '="007"'),
}


@pytest.mark.parametrize("kind", SAVED)
def test_a_table_saved_another_way_gives_the_clean_result(read, kind):
    assert as_rows(read(SAVED[kind])) == EXPECTED


def test_a_workbook_with_a_cover_sheet_and_numbers_for_names(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "c.xlsx"
    book.active.append(["Read me"])
    sheet = book.create_sheet("Loads")
    rows = [
        ["007", 671.1, 1234.5, -4.1, 10, True],
        [],
        ["Café", "b2", "12,3", 0.125, 2.5],
        [8, 632, 3, 0, 1500, 0],
    ]
    for row in [[], ["Feeder 7"], [*HEADER.strip().split(","), "critical"], *rows]:
        sheet.append([None, *row])
    book.save(path)
    customers = read_customers(path)
    assert as_rows(customers) == [*EXPECTED[:2], ("8", "632", 3, 0, 1500)]
    assert (customers.rows.tolist(), customers.critical.tolist()) == ([4, 6, 7], [True, False, False])

    sheet["D6"] = True
    book.save(path)
    with pytest.raises(InputError, match='sheet "Loads", row 6: p_kw "True" is not a number'):
        read_customers(path)
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InputError, match="both hold such a table"):
        read_customers(path)


@pytest.mark.parametrize(
    ("rows", "p_kw"),
    [
        ("a;1,234;0,5;1", 1.234),
        ("a;1.234;0.5;1", 1.234),
        ("a;1.234;1.000,5;1", 1234),
        ("a;1.234;0,5;1\nb;950;1;1", 1234),
        ("a,1.234,1,1", 1.234),
        ('a,"1,234",0.5,1\nb,950,1,1', 1234),
        ('a,"1,234","0,5",1', 1.234),
        ("a;1.234;1;1", None),
        ("a;1,234;1;1", None),
        ('a,"1,234",1,1', None),
        ("a;1,234;0,5;0.5", None),
        ('a,"1,234",1,1\nb,9.5,1,1', None),
        ('a,1.234,"0,5",1', None),
    ],
)
@pytest.mark.parametrize("rows_before", [0, 300])
def test_a_mark_before_three_digits_is_read_only_on_the_files_evidence(read, rows, p_kw, rows_before):
    mark = rows[1]
    # Empty rows push the evidence beyond the head, from which the decimal mark is first taken.
    text = mark.join(["id", "p_kw", "q_kvar", "utility"]) + "\n" * (1 + rows_before) + rows
    if p_kw is None:
        with pytest.raises(InputError, match=f"row {2 + rows_before}: p_kw .* is ambiguous.*write 1234 or"):
            read(text, need_bus=False)
    else:
        assert read(text, need_bus=False).p_kw[0] == p_kw


@pytest.mark.parametrize(
    "text",
    [
        "id,kVA,PF,utility\na,10,0.8,1\nb,10,-0.8,1\n",
        "id,S (MVA),Power factor,utility\na,0.01,0.8 lagging,1\nb,0.01,0.8 Lead,1\n",
        "id,p_kw,pf (%),lead/lag,utility\na,8,80,lag,1\nb,8,80,leading,1\n",
        "id,kW,cos φ,leading,utility\na,8,80%,,1\nb,8,80%,yes,1\n",
    ],
)
def test_a_power_factor_stands_in_for_q(read, text):
    customers = read(text, need_bus=False)
    assert (*customers.p_kw, *customers.q_kvar) == pytest.approx((8, 8, 6, -6))
    assert (customers.buses, customers.bus_index) == ((), None)


def test_several_bids_a_customer_need_no_ids(read):
    customers = read("customer,bus,p_kw,q_kvar,utility\nmill,b1,1,0,1\n007,b1,1,0,1\nmill,b1,2,0,1\n")
    assert (customers.ids, customers.customer) == (["mill/1", "007", "mill/2"], ["mill", "007", "mill"])


@pytest.mark.parametrize(
    ("columns", "cells", "utility", "by_time"),
    [
        ("utility@17:00,Utility @ 6:30 am", "5,2", 5, [(23400, 2), (61200, 5)]),
        ("utility,utility@5pm,utility@22:00", "1,5,", 1, [(0, 1), (61200, 5), (79200, 1)]),
    ],
)
def test_utilities_by_time_of_day(read, columns, cells, utility, by_time):
    customers = read(f"id,bus,p_kw,q_kvar,{columns}\na,b1,1,0,{cells}\n")
    assert customers.utility[0] == utility
    assert [(start_s, values[0]) for start_s, values in customers.utility_by_time] == by_time


def test_priorities_stand_in_for_utility_which_is_then_the_kw(read):
    customers = read("Name;Bus;MW;PF;Priority\nMill;b1;0,25;0,9;20\nClinic;b2;0,5;1;1,0\n")
    assert (customers.priority.tolist(), customers.utility.tolist()) == ([20, 1], [250, 500])


@pytest.mark.parametrize("cell", ["0", "1.5", "-1", "high", "", "1e10"])
def test_a_priority_is_a_whole_number_from_one(read, cell):
    with pytest.raises(InputError, match="row 3: priority"):
        read(f"id,bus,p_kw,q_kvar,priority\na,b,1,0,1\nb,b,1,0,{cell}\n")


@pytest.mark.parametrize(
    ("cells", "priority", "warning"),
    [(("High", "Low", "Low"), None, "is not read"), (("0.7", "1", "0.2"), None, "is not read"),
     (("2", "", "1"), [2, 3, 1], "row 3: .* served last")],
)  # fmt: skip
def test_a_table_with_utilities_opens_whatever_its_priorities_are(read, cells, priority, warning):
    rows = "".join(f"{row},{cell}\n" for row, cell in zip(ROWS.splitlines(), cells, strict=True))
    with pytest.warns(UserWarning, match=warning):
        customers = read(HEADER.strip() + ",priority\n" + rows)
    assert as_rows(customers) == EXPECTED
    assert (None if customers.priority is None else customers.priority.tolist()) == priority


@pytest.mark.parametrize("text", [HEADER, HEADER.strip(), GERMAN.partition("\n")[0] + "\n;;;;\n"])
def test_a_header_alone_is_zero_customers(read, text):
    assert as_rows(read(text)) == []


@pytest.mark.filterwarnings("ignore:.*named like a total")
def test_our_own_exports_read_back_to_the_last_bit(tmp_path):
    ids = ["=1+1", "'=1+1", "-5", "@a", "'t Hooft", '="007"', "a,b", "#1", "1e3", "Total"]
    values = np.random.default_rng(0).uniform(0, 9, (len(ids), 3)).tolist()
    rows = [(name, "b1", *numbers) for name, numbers in zip(ids, values, strict=True)]
    with (tmp_path / "c.csv").open("w", newline="") as file:
        file.write(HEADER)
        csv.writer(file).writerows((as_text(name), *rest) for name, *rest in rows)
    assert as_rows(read_customers(tmp_path / "c.csv")) == rows


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "the file is empty"),
        (ROWS, "no header row"),
        (b"PK\x03\x04 cut short", "not a workbook"),
        ("id,p_kw,q_kvar,utility\n", r"row 1: no column bus \(the columns: id, p_kw"),
        ("id,bus,p_kw,utility\n", "no column q_kvar, nor pf"),
        ("id,bus,kva,utility\n", "no column pf"),
        ("id,bus,P (hp),q_kvar,utility\n", "head it p_kw"),
        ("id,bus,p_kw,P (MW),q_kvar,utility\n", "both give p_kw"),
        ("id,bus,p_kw,q_kvar,utility,critcal\n", "head it critical"),
        ("id,bus,p_kw,q_kvar,utility@25:00\n", "no time of day"),
        ("Title\n\n" + HEADER + '\n"a\nb",b1,1,1,1\nc,b1,NaN,1,1\n', 'row 6: p_kw "NaN" is not a number'),
        (CLEAN + "d,b1,1,1e999,1\n", "row 5: q_kvar .* is not a number"),
        (CLEAN + f"d,b1,1,1,{10**400}\n", "row 5: utility"),
        (CLEAN + "d,b1,1,1,-2\n", 'row 5: utility "-2" is negative'),
        (CLEAN + "d,b1,-1,1,2\n", 'row 5: p_kw "-1" is negative'),
        (CLEAN + "d,b1,1,1\n", "row 5: utility is empty"),
        (CLEAN + "Town hall\n", "row 5: p_kw is empty"),
        (CLEAN + "d,,1,1,1\n", "row 5: bus is empty"),
        (CLEAN + ",b1,1,1,1\n", "row 5: id is empty"),
        (CLEAN + "007,b1,1,1,1\n", 'row 5: id "007" is a duplicate of row 2'),
        (CLEAN + "d,b1,1,5,1,1\n", "row 5: 6 cells under 5 headings"),
        (CLEAN + "\n" * 300 + "d,b1,1,5,1,1\n", "row 305: 6 cells under 5 headings"),
        (CLEAN + '"d,b1,1,1,1\n', "row 5: a quotation mark is never closed"),
        (CLEAN + '"d,b1,1,1,1\ne",b1,1,1,1\n', "row 5: id .*stray quotation mark"),
        (CLEAN + "Total,,7,7,7\n", "row 5: .* not the column's sum"),
        ("id,bus,kva,pf,utility\na,b,1,95,1\n", 'row 2: pf "95" is not a power factor'),
        ("id,bus,kva,pf,utility\na,b,1,-0.9 lagging,1\n", "both a sign and a word"),
        ("id,bus,kva,pf (%),utility\na,b,1,0.95,1\n", "is no percentage"),
        ("id,bus,kw,pf,utility\na,b,1,0,1\n", "kvar unknown"),
        (HEADER.strip() + ",critical\na,b,1,1,1,maybe\n", 'row 2: critical "maybe" is not yes or no'),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_bad_table_is_refused_with_its_place(read, text, cause):
    with pytest.raises(InputError, match=rf"(?s)c\.csv.*{cause}"):
        read(text)


@pytest.mark.parametrize(("encoding", "surplus"), [("utf-8-sig", 1), ("utf-16", 1000)])
def test_too_many_rows_are_refused_without_being_held(tmp_path, monkeypatch, encoding, surplus):
    monkeypatch.setattr("hil_rig.scenario.customer_table.MAX_CUSTOMERS", most := 100_000)
    (path := tmp_path / "c.csv").write_text(HEADER + f"{'é' * 200},b,1,1,1\n" * (most + surplus), encoding)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="over 100,000 rows"):
            read_customers(path)
        assert tracemalloc.get_traced_memory()[1] < path.stat().st_size / 4
    finally:
        tracemalloc.stop()


def test_a_large_table_at_the_limit_is_read_whole(read, monkeypatch):
    monkeypatch.setattr("hil_rig.scenario.customer_table.MAX_CUSTOMERS", most := 20_000)
    rows = "".join(f"{'é' * 120}{row},b,1,1,1\n" for row in range(most))
    customers = read(("Survey 2019\n" + HEADER + "# feeder 1\n" + rows + "\n,,,,\n").encode("utf-8-sig"))
    assert (len(customers), customers.ids[0], customers.rows[0]) == (most, "é" * 120 + "0", 4)


def test_a_damaged_file_is_read_or_refused_and_never_crashes(read):
    rng = random.Random(4)
    seeds = [text for text in SAVED.values() if isinstance(text, str)]
    refused = 0
    for _ in range(300):
        text = rng.choice(seeds)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice([*',;"\n\r\t .-e#', "", "9" * 30]) + text[at + rng.randint(0, 4) :]
        try:
            customers = read(text)
        except InputError:
            refused += 1
        else:
            assert np.isfinite([customers.p_kw, customers.q_kvar, customers.utility]).all()
    assert 30 < refused < 270
