import json

import numpy as np
import pytest

from hil_rig.errors import InputError
from hil_rig.record.reader import Record
from hil_rig.report.compare_page import comparison_path, write_comparison
from hil_rig.report.comparison import differences, labelled
from tests.report.reading import rows, text
from tests.report.records import failing, make, people
from tests.support import hil_rig


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (
            {
                "algorithm": "gua",
                "reserve_kva": 5.0,
                "rows": [{"served": [True, False]}, {"round_trip_ms": 2.0}],
            },
            [],
        ),
        ({"customers": people(2, ids=["c0", "other"])}, ["customers"]),
        ({"customers": people(2, utility=np.array([1.0, 2.0]))}, ["bids"]),
        ({"rows": [{}, {"capacity_kva": 99.0}]}, ["events"]),
        ({"rows": [{}, {}, {}]}, ["events"]),
        ({"header": {"feeder_digest": "ab12"}}, ["feeder"]),
        ({"breaker_ms": 80.0}, ["plant"]),
        ({"category": "III"}, ["rules"]),
        ({"v_min_pu": 0.95}, ["rules"]),
        ({"delay_ms": 5.0}, ["timing"]),
    ],
)
def test_just_the_input_that_differs_is_named(tmp_path, change, expected):
    make(tmp_path / "a", [{}, {}])
    make(tmp_path / "b", **{"rows": [{}, {}]} | change)
    with Record(tmp_path / "a") as one, Record(tmp_path / "b") as other:
        assert list(differences(labelled([one, other]))) == expected


def test_the_terminal_and_the_page_show_the_runs_side_by_side(tmp_path):
    make(tmp_path / "[bold]a", [{"round_trip_ms": 3.0}])
    make(tmp_path / "b", [failing("voltage", "sagging", v_min_pu=0.91)], v_min_pu=0.95)
    make(tmp_path / "c", [], status="running")
    (tmp_path / "comparison.html").write_text("mine")
    result = hil_rig("compare", "[bold]a", "b", "c", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    lines = [" ".join(line.split()) for line in result.stdout.splitlines()]
    assert lines[0] == "[bold]a b c"
    assert {"verdict pass FAIL incomplete", "voltage pass FAIL in 1 not checked"} <= set(lines)
    assert any(line.startswith("round trip max (ms) 3.000 1.000") for line in lines)
    assert "warning: the rules differ in v_min_pu: [bold]a and c versus b" in result.stderr
    assert (tmp_path / "comparison.html").read_text() == "mine"
    page = tmp_path / "comparison-2.html"
    assert "voltage, first in iteration 1: sagging" in text(page)
    assert rows(page, "Settings that differ") == [
        {"": "v_min_pu", "[bold]a": "0.88", "b": "0.95", "c": "0.88"}
    ]


def test_json_and_runs_of_the_same_name(tmp_path):
    runs = [make(tmp_path / day / "run", [{}]) for day in ("monday", "tuesday")]
    out = tmp_path / "new" / "both.html"
    value = json.loads(hil_rig("compare", *runs, "--json", "--out", out).stdout)
    assert [run["verdict"] for run in value["runs"]] == ["pass", "pass"]
    assert (value["differing_inputs"], value["report"]) == ([], str(out))
    assert list(rows(out, "Verdicts")[0]) == ["", f"1: {runs[0]}", f"2: {runs[1]}"]


@pytest.mark.parametrize("name", ["report.html", "REPORT.HTML", "../run/report.html", "run.sqlite"])
def test_a_runs_own_files_are_never_the_output(tmp_path, name):
    with pytest.raises(InputError, match="--out"):
        comparison_path(make(tmp_path / "run", []) / name)


@pytest.mark.parametrize(
    ("others", "words"), [([], "at least one more run"), (["absent"], "no run is there")]
)
def test_bad_input_gives_one_line_and_no_page(tmp_path, others, words):
    make(tmp_path / "a", [{}])
    result = hil_rig("compare", "a", *others, cwd=tmp_path)
    assert (result.returncode, len(result.stderr.splitlines())) == (2, 1)
    assert words in result.stderr
    assert not list(tmp_path.glob("*.html"))


def test_an_inconclusive_run_is_counted_and_gives_its_reason(tmp_path):
    make(tmp_path / "a", [{}])
    make(tmp_path / "b", [{}], header={"inconclusive": {"trip": "samples are missing"}})
    with Record(tmp_path / "a") as one, Record(tmp_path / "b") as other:
        page = text(write_comparison(labelled([one, other]), [], tmp_path / "both.html"))
    assert "Of 2 runs, 1 passed and 1 inconclusive." in page
    assert "trip, inconclusive: samples are missing" in page
