import json

import numpy as np
import pytest

from hil_rig.errors import InputError
from hil_rig.record.reader import Record
from hil_rig.report.compare_page import comparison_path, write_comparison
from hil_rig.report.comparison import differences, labelled, utility_not_served
from hil_rig.report.tally import Tally
from hil_rig.scenario.settings import Scenario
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


@pytest.mark.parametrize("algorithm", ["gra", "none"])
def test_in_a_blackout_nobody_is_served_whatever_the_breakers_say(run, table, algorithm):
    """One of two sets is lost under 6,000 kW. `none` leaves every breaker closed."""
    loads = table("id,bus,p_kw,q_kvar,utility\n" + "".join(f"c{n},b1,1000,0,1\n" for n in range(6)))
    sets = [{"name": name, "kind": "diesel", "bus": "b1", "kva": 4400} for name in ("g1", "g2")]
    island = {"customers": loads, "source": sets, "event": [{"time_s": 1, "trip": "g2"}], "start_on": True}
    quick = run(Scenario(), **island, assume_latency_ms=5)
    black = run(Scenario(), **island, assume_latency_ms=2000, algorithm=algorithm)

    last = black.iterations.iloc[-1]
    assert (last.black, last.served_count, last.served_kw, last.utility, last.unserved_kw) == (
        1,
        0,
        0,
        0,
        6000,
    )
    assert not black.decisions.query("iteration == @last.iteration").served.any()
    # It lasts for the 10 s of UV1 at the least.
    assert black.summary["energy_not_served_kwh"] >= 6000 * 10 / 3600 - 1e-9
    with Record(quick.folder) as lit, Record(black.folder) as dark:
        assert utility_not_served(lit) == pytest.approx(1 - quick.iterations.served_count[0] / 6)
        assert utility_not_served(dark) > 0.8 > utility_not_served(lit)
        assert "events" not in differences(labelled([lit, dark]))
        assert (Tally(dark).bids.time_s >= 10).all()


def test_the_last_decision_of_a_run_has_the_weight_of_the_others(tmp_path):
    # Two customers, each worth 1, in three iterations a second apart.
    with Record(make(tmp_path, [{"utility": 2.0}, {"utility": 2.0}, {"utility": 0.5}])) as record:
        assert utility_not_served(record) == pytest.approx(1.5 / 6)
