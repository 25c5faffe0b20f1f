"""Intervals and ratios, against SciPy and hand calculation."""

import math

import pandas as pd
import pytest
from scipy import stats

from hil_rig.studies.catalogue import settings_for
from hil_rig.studies.instances import grid, histories
from hil_rig.studies.pages.parts import ratio_text
from hil_rig.studies.results import half_width, t_value
from hil_rig.studies.runner import run_study
from tests.studies.folders import finished, results, row


def outcome_of(folder, name, tasks, **more):
    finished(folder, name, tasks, **more)
    settings = settings_for(name, sizes="10", repeats=2, time_limit_s=1.0)
    return run_study(settings, folder, None, None, lambda done, total: None)


def task(repeat, **more):
    return {"case": "UM", "customers": 10, "repeat": repeat, **more}


def test_students_t_is_scipys():
    freedoms = [*range(1, 40), 449, 4999]
    assert [t_value(freedom) for freedom in freedoms] == pytest.approx(stats.t.ppf(0.975, freedoms), rel=1e-9)


def test_an_interval_needs_two_samples():
    # The standard deviation is 2, and a printed table gives t = 4.303 for two degrees of freedom.
    assert half_width([1, 3, 5]) == pytest.approx(4.303 * 2 / math.sqrt(3), rel=1e-4)
    assert math.isnan(half_width([1]))


def test_a_ratio_is_never_rounded_up_to_the_optimum():
    assert ratio_text(0.99999, 0.99999) == "0.9999"
    assert ratio_text(1 - 1e-15, 1) == "1.0000"


def test_a_ratio_to_an_unproven_optimum_has_two_ends(tmp_path):
    proven = [row("gra", 90), row("gua", 50), row("exact", 100, "optimal", bound=100)]
    # The solver was stopped at 88, below GUA's 100, with a bound of 125.
    stopped = [row("gra", 85), row("gua", 100), row("exact", 88, "unproven", bound=125)]
    outcome = outcome_of(tmp_path, "ratios", [(task(1), proven), (task(2), stopped)])
    assert outcome.figures["unproven"] == 1
    assert outcome.figures["worst_ratio"]["gra"] == {"UM": {"low": 0.68, "high": 0.85}}
    assert outcome.table.rows == [
        ["gra", "UM", "0.6800 to 0.8500", "0.568", "1"],
        ["gua", "UM", "0.5000", "0.403", "1"],
    ]
    assert "1 of 2 instances unproven" in outcome.warnings[0]
    assert results(tmp_path)["proven"].tolist() == [True] * 3 + [False] * 3
    gra = pd.read_csv(tmp_path / "summary.csv").iloc[0]
    assert (gra["ratio_low"], gra["ratio_low_ci95"]) == pytest.approx((0.79, 12.706 * 0.11), rel=1e-4)


def test_an_answer_that_does_not_fit_the_feeder_is_counted_and_is_no_optimum(tmp_path):
    fit = [row("gra", 80), row("gra-pf", 95), row("opf", 100, "optimal", bound=100)]
    misfit = [row("gra", 110, failed="capacity"), row("gra-pf", 90), row("opf", 100, "optimal", bound=100)]
    outcome = outcome_of(tmp_path, "network", [(task(1), fit), (task(2), misfit)])
    assert [cells[:3] for cells in outcome.table.rows] == [
        ["gra", "0.8000", "1 of 2"],
        ["gra-pf", "0.9000", "0 of 2"],
        ["opf", "1.0000", "0 of 2"],
    ]


def test_a_stopped_solvers_time_is_marked_as_too_low(tmp_path):
    rows = [row("gra", 9), row("gra-plus", 9), row("exact", 9, "unproven", bound=10, decide_ms=1000)]
    outcome = outcome_of(tmp_path, "timing", [(task(1), rows)], host="=1+1")
    assert outcome.table.rows[0][4] == "≥ 1,000"
    assert set(results(tmp_path)["host"]) == {"'=1+1"}


def test_a_history_weighs_each_event_by_how_long_it_lasts(tmp_path):
    def rows(gra, best):
        return [row("gra", gra), row("gra-plus", best), row("exact", best, "optimal", bound=best)]

    full = task(1, capacity_kva=2000, spans_s=[[0, 10], [40, 100]]), rows(90, 100)
    failed = task(1, capacity_kva=1000, spans_s=[[10, 40]]), rows(25, 50)
    gra = outcome_of(tmp_path, "dynamic", [full, failed]).figures["means"][0]
    assert gra["ratio_low"] == pytest.approx((70 * 90 + 30 * 25) / (70 * 100 + 30 * 50))
    assert gra["samples"] == 1


def test_full_is_the_papers_size():
    settings = settings_for("ratios", full=True)
    assert settings.sizes == (100, 200, 300, 400, 500, 600, 700, 800, 900, 1000, 1100, 1200, 1300, 1400, 1500)
    assert len(set(grid(settings))) == 4 * 450


def test_each_history_covers_the_papers_ten_thousand_seconds_once():
    tasks = [task for task in histories(settings_for("dynamic", repeats=2)) if task.case == "UR"]
    first, second = (sorted(s for t in tasks if t.repeat == repeat for s in t.spans_s) for repeat in (1, 2))
    assert first != second
    assert [start for start, _ in first] + [10_000] == [0] + [end for _, end in first]
    assert all(100 <= task.capacity_kva <= 2000 for task in tasks)
