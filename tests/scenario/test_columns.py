"""Which column is read as what: by its heading, or as the user says."""

import json

import openpyxl
import pytest

from hil_rig.errors import InputError
from hil_rig.scenario.customer_table import read_customers
from hil_rig.scenario.files import load_scenario
from hil_rig.tables import diagnostics
from hil_rig.tables.headings import TableOptions
from tests.support import hil_rig


def texts(said, severity):
    return [each.text for each in said if each.severity == severity]


@pytest.fixture
def read(table):
    def read(heading, cells, **columns):
        rows = "".join(
            f"{name},b1,{kw},0,1,{cell}\n" for name, kw, cell in zip("abc", (7, 5, 4), cells, strict=True)
        )
        with diagnostics.collected() as said:
            path = table(f"id,bus,p_kw,q_kvar,utility,{heading}\n{rows}")
            critical = read_customers(path, layout=TableOptions(columns=columns)).critical
        return None if critical is None else critical.tolist(), said

    return read


@pytest.mark.parametrize("heading", ["Essential", "VITAL LOAD?", "Must run (Y/N)", "life_safety"])
@pytest.mark.parametrize(
    "cells", [("N", "Y", "N"), ("", "x", ""), ("0", "1", "0"), ("FALSE", "TRUE", "FALSE")]
)
def test_another_word_for_critical_is_read_as_critical(read, heading, cells):
    critical, said = read(heading, cells)
    assert critical == [False, True, False]
    assert f'"{heading}" as critical' in texts(said, "note")[0]


@pytest.mark.parametrize(
    "heading", ["Non-essential", "Sheddable", "Emergency", "Esential", "Priority", "Kritisch"]
)
def test_a_yes_or_no_that_may_rank_the_loads_is_refused_until_the_user_says_how(read, heading):
    with pytest.raises(InputError, match=f'column "{heading}" .*--column critical="{heading}"'):
        read(heading, "NYN")
    assert read(heading, "NYN", critical=heading)[0] == [False, True, False]
    assert read(heading, "NYN", sheddable=heading)[0] == [True, False, True]
    assert read(heading, "NYN", critical="")[0] is None


def test_a_slip_of_the_finger_does_not_hide_the_critical_column(read):
    with pytest.raises(InputError, match='row 4: Essential "B" is not yes or no'):
        read("Essential", "NYB")


@pytest.mark.parametrize(
    ("heading", "cells"),
    [("UPS", "NYN"), ("Flag", "010"), ("Class", ("Office", "Essential", "Home")), ("Importance", "312")],
)
def test_any_other_column_that_might_rank_the_loads_is_warned_of(read, heading, cells):
    critical, said = read(heading, cells)
    assert critical is None
    assert f'column "{heading}" is not read' in texts(said, "warning")[0]


@pytest.mark.parametrize(
    ("heading", "cells"), [("Phases", "131"), ("Count", "111"), ("Notes", ("new", "", "old"))]
)
def test_a_harmless_column_is_only_listed(read, heading, cells):
    _, said = read(heading, cells)
    assert texts(said, "warning") == []
    assert texts(said, "note")[0].endswith(f"read id, bus, p_kw, q_kvar, utility; not read: {heading}")


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"critical": "Nowhere"}, 'no column is headed "Nowhere"'),
        ({"s_kva": "Size"}, '"Size" would not be used as s_kva'),
        ({"p_kw": "Size", "q_kvar": "Size"}, "two meanings"),
    ],
)
def test_a_mapping_that_cannot_be_followed_is_refused(read, columns, cause):
    with pytest.raises(InputError, match=cause):
        read("Size", "123", **columns)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"customers": "a.csv", "columns": {"kilowatts": "x"}}, 'columns: "kilowatts" is not one of id, '),
        ({"customers": "a.csv", "columns": {"time_s": "x"}}, 'columns: "time_s" is not one of'),
        ({"customers": "a.csv", "columns": ["Tag"]}, "NAME=HEADING"),
        ({"customers": "a.csv", "encoding": "polish"}, 'encoding: "polish" is not'),
        ({"customers": "a.csv", "profile_sheet": "x"}, "profile_sheet: it would have no effect"),
        ({"encoding": "cp1250"}, "encoding: it would have no effect"),
    ],
)
def test_a_setting_for_a_table_is_never_ignored(settings, cause):
    with pytest.raises(InputError, match=cause):
        load_scenario(**settings)


def test_a_run_reads_the_sheets_and_columns_that_its_scenario_names(tmp_path, table, run):
    book = openpyxl.Workbook()
    for name, rows in {
        "2024": [("Odbiór", "Szyna", "Moc (MW)", "PF", "Ranga"), ("old", "b1", 0.1, 1, 1)],
        "2025": [("Odbiór", "Szyna", "Moc (MW)", "PF", "Ranga"), ("Młyn", "b1", 0.2, 1, 1)],
        "Plan": [("Czas", "Moc dostępna"), (0, 300), (2, 250)],
    }.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "site.xlsx")
    scenario = table(
        'customers = "site.xlsx"\ncapacity_profile = "site.xlsx"\n[columns]\nid = "odbiór"\nbus = "Szyna"\n'
        'p_kw = "Moc"\npriority = "Ranga"\ntime_min = "Czas"\ncapacity_kva = "Moc dostępna"\n',
        "site.toml",
    )
    with pytest.raises(InputError, match="both hold such a table; choose with --sheet"):
        run(scenario)
    with pytest.raises(InputError, match=r'no sheet "2026" \(its sheets: Sheet, 2024, 2025, Plan'):
        run(scenario, sheet="2026")
    result = run(scenario, sheet=2025, profile_sheet="plan")
    assert result.customers[["id", "p_kw"]].to_numpy().tolist() == [["Młyn", 200]]
    assert result.iterations[["time_s", "capacity_kva"]].to_numpy().tolist() == [[0, 300], [120, 250]]
    assert "Moc (MW)&#34; as p_kw" in (result.folder / "report.html").read_text("utf-8")


def test_solve_takes_an_encoding_and_columns_and_says_what_it_read(tmp_path):
    (tmp_path / "c.csv").write_bytes("Ad;Yük;pf;utility;UPS\nSoğuk;5;1;1;Y\nOkul;50;1;1;N\n".encode("cp1254"))
    options = ("--encoding", "cp1254", "--column", "id=Ad", "--column", "p_kw=Yük", "--json")
    result = hil_rig("solve", "c.csv", "--capacity", 10, *options, cwd=tmp_path)
    assert json.loads(result.stdout)["served"] == ["Soğuk"]
    assert '"Ad" as id' in result.stderr
    assert 'warning: c.csv: column "UPS" is not read' in result.stderr
