"""What a record's rows and header add up to, and how that is worded."""

import math
from xml.etree import ElementTree

import pytest

import hil_rig
from hil_rig.cli.verdict import show_run
from hil_rig.record.reader import Record
from hil_rig.record.schema import CHECKS, Budget
from hil_rig.record.summary import summarise
from hil_rig.record.writer import Writer
from hil_rig.report.junit import write_junit
from hil_rig.scenario.settings import SiteLimits
from tests.report.records import EVERY_CHECK, failing, make, reported

LOSS = {"stressed": 1}
UNSETTLED = LOSS | {"checked": EVERY_CHECK - CHECKS["voltage"] - CHECKS["frequency"]}
DYNAMIC = {"plant_kind": "dynamic"}
GUESSED = DYNAMIC | {"assumed": ["g1.inertia_s", "g1.droop"], "matters_most": "g1.inertia_s"}
FRAGILE = GUESSED | {"cautious_budget_ms": 12.0, "untested": {"data": "it would trip"}}


def summary_of(folder):
    with Record(folder) as record:
        return summarise(record)


def shown(folder, capsys):
    """On the terminal, and on the page."""
    show_run(summary_of(folder), False, None)
    return " ".join(capsys.readouterr().out.split()), reported(folder).read_text(encoding="utf-8")


@pytest.fixture
def budgeted(tmp_path, monkeypatch):
    def budgeted(rows, budgets, **settings):
        finish = Writer.finish

        def with_budgets(writer, *ending):
            writer.flush()
            writer.set_budgets(budgets)
            finish(writer, *ending)

        monkeypatch.setattr(Writer, "finish", with_budgets)
        return make(tmp_path, rows, **settings)

    return budgeted


@pytest.mark.parametrize(
    ("header", "settings", "verdict", "failed"),
    [
        (DYNAMIC, {"require": ("data",)}, "pass", 0),
        (GUESSED | {"cautious_budget_ms": 80.0}, {"approved_by": "Ada"}, "pass", 0),
        (FRAGILE, {}, "pass", None),
        (FRAGILE, {"require": ("data",)}, "inconclusive", None),
        (FRAGILE, {"prepared_by": "Ada"}, "inconclusive", None),
        (FRAGILE, {"approved_by": "Ada"}, "inconclusive", None),
        (FRAGILE, {"approved_by": "Ada", "waive": ("data",)}, "pass", None),
        (GUESSED, {"approved_by": "Ada"}, "inconclusive", None),  # The cautious ends were never tried.
        ({"plant_kind": "outside"}, {"approved_by": "Ada", "plant": "dpsim"}, "inconclusive", None),
        ({"plant_kind": "quasi-static"}, {"require": ("data",)}, "inconclusive", None),
        ({"plant_kind": "quasi-static"}, {"approved_by": "Ada"}, "pass", None),
    ],
)
def test_data_passes_only_where_it_was_tried_and_a_signature_requires_it(
    tmp_path, header, settings, verdict, failed
):
    summary = summary_of(make(tmp_path, [LOSS], header=header, **settings))
    assert (summary.verdict, summary.failed["data"]) == (verdict, failed)
    assert ("data" in summary.untested | summary.inconclusive) == (failed is None)


def test_a_signed_record_of_an_older_format_keeps_its_pass(tmp_path, monkeypatch):
    with monkeypatch.context() as older:
        older.setattr("hil_rig.record.schema.FORMAT", 2)
        make(tmp_path, [LOSS], header=DYNAMIC, approved_by="Ada")
    summary = summary_of(tmp_path)
    assert (summary.verdict, summary.untested["data"]) == ("pass", "the record is from before this check")


@pytest.mark.parametrize(
    ("rows", "limits", "verdict", "tag"),
    [
        ([LOSS], SiteLimits(min_hz=58), "pass", "system-out"),
        ([LOSS | failing("limits", "57.2 Hz is below min_hz")], SiteLimits(min_hz=58), "fail", "failure"),
        ([LOSS | {"checked": 255}], SiteLimits(min_hz=58), "inconclusive", "error"),
        ([LOSS | {"checked": 255}, LOSS], SiteLimits(min_hz=58), "inconclusive", "error"),
        ([LOSS | {"checked": 255}], None, "pass", "skipped"),
    ],
)
def test_limits_that_are_given_must_be_checked_throughout(tmp_path, rows, limits, verdict, tag):
    summary = summary_of(make(tmp_path, rows, limits=limits))
    write_junit(summary, tmp_path / "junit.xml")
    (outcome,) = ElementTree.parse(tmp_path / "junit.xml").find(".//testcase[@name='limits']")
    assert (summary.verdict, outcome.tag) == (verdict, tag)


@pytest.mark.parametrize(
    ("rows", "verdict"),
    [
        ([UNSETTLED, UNSETTLED | {"relayed": 1}, {"relayed": 1}], "pass"),
        ([UNSETTLED, {"capacity_kva": 90.0}], "pass"),
        ([{}, UNSETTLED | {"capacity_kva": 60.0}, {}], "inconclusive"),  # The loss itself was never judged.
        ([{}, UNSETTLED], "inconclusive"),
    ],
)
def test_a_state_on_the_way_to_one_that_settled_leaves_nothing_untested(tmp_path, rows, verdict):
    assert summary_of(make(tmp_path, rows, require=("frequency", "voltage"))).verdict == verdict


def test_the_relay_study_tests_its_settled_state(run):
    result = run("shedding", algorithm="none", require="frequency")
    assert "not checked" in result.iterations.frequency.tolist()
    assert (result.verdict, {"capacity", "voltage"} & result.summary["untested"].keys()) == ("pass", set())


def test_the_clearing_budget_is_the_whole_chain(budgeted, capsys):
    row = LOSS | {"detect_ms": 20.0, "round_trip_ms": 4.0, "switch_ms": 3.0}
    folder = budgeted([LOSS, row], [(2, 2, 100.0, "UV2", b"")], detect_ms=20.0, breaker_ms=60.0)
    assert hil_rig.load_run(folder).iterations.clearing_budget_ms.tolist() == [math.inf, 183.0]
    for text in shown(folder, capsys):
        assert "detection 20 + round trip 4 + switching 3 + breaker 60 = 87.0 ms" in text
        assert "contacts part: 183.0 ms" in text
        assert "Detection is taken to be instant" not in text


def test_an_armed_table_needs_no_round_trip_but_has_a_clearing_budget(budgeted, capsys):
    folder = budgeted(
        [LOSS | {"table_ms": 0.5}], [Budget(1, 1, math.inf, "", clearing_ms=208.0)], pre_arm=True
    )
    for text in shown(folder, capsys):
        assert "no round trip can cause a trip" in text and "no delay can" not in text
        assert "detection 0 + table 0.5 + breaker 50 = 50.5 ms" in text
        assert "contacts part: 208.0 ms" in text
        assert "Detection is taken to be instant" in text


@pytest.mark.parametrize(("tightest", "words"), [(1, "at least 100.0"), (2, "100.0")])
def test_the_budget_is_a_lower_bound_where_the_tightest_is(budgeted, capsys, tightest, words):
    first_ms, second_ms = (100.0, 300.0) if tightest == 1 else (300.0, 100.0)
    folder = budgeted(
        [LOSS, LOSS], [Budget(1, 1, first_ms, "", lower_bound=True), Budget(2, 2, second_ms, "UF2")]
    )
    for text in shown(folder, capsys):
        assert f"tightest budget {words} ms" in text


@pytest.mark.parametrize(
    ("cautious_ms", "printed", "words"),
    [
        (12.0, 12.0, "budget is 12.0 ms"),
        (math.inf, "inf", "no round trip"),
        (-math.inf, "-inf", "even an instant controller"),
    ],
)
def test_assumed_figures_are_shown_with_what_they_are_worth(tmp_path, capsys, cautious_ms, printed, words):
    make(tmp_path, [LOSS | {"budget_ms": 150.0}], header=GUESSED | {"cautious_budget_ms": cautious_ms})
    summary = hil_rig.load_run(tmp_path).summary
    assert (summary["assumed"], summary["cautious_budget_ms"]) == (GUESSED["assumed"], printed)
    for text in shown(tmp_path, capsys):
        assert "g1.inertia_s, g1.droop" in text and "Ask the maker for g1.inertia_s" in text
        assert words in text.partition("at their cautious ends, ")[2][:60]


def test_a_budget_that_a_limit_ends_speaks_of_no_trip(budgeted, capsys):
    rows = [LOSS | failing("limits", "58.8 Hz is past min_hz")]
    for text in shown(
        budgeted(rows, [Budget(1, 1, -math.inf, "min_hz")], limits=SiteLimits(min_hz=59.9)), capsys
    ):
        assert "too slow for min_hz" in text and "it trips" not in text


@pytest.mark.parametrize("latency_ms", [0.001, 300])
def test_the_whole_loop_holds_an_assumed_round_trip(run, latency_ms):
    row = run("islanding", customers=20, assume_latency_ms=latency_ms).iterations.iloc[0]
    assert row.loop_ms == pytest.approx(latency_ms + row.solve_ms)
