"""Each study for real at a tiny size, against outside values, and its report in a browser."""

import json
import shutil

import numpy as np
import pytest
from scipy import stats

from hil_rig.studies.catalogue import settings_for
from hil_rig.studies.instances import bids_of
from hil_rig.studies.measure import network
from hil_rig.studies.schema import StudyTask
from tests.curtailment import reference
from tests.report.browser import PHONE, chromium, opened, table, traces
from tests.studies.folders import journal, results, study
from tests.support import hil_rig

CABLE_OHM = 0.5 * (0.1529 + 0.1406j)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def fits_its_width(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_ratios_are_those_of_plain_python_and_brute_force(local_ratios):
    decided = results(local_ratios)
    assert decided["proven"].all()
    assert (decided["ratio_low"] == decided["ratio_high"]).all()
    assert decided.query("algorithm == 'gda'")["ratio_low"].min() < 0.9
    for (case, customers, repeat), rows in decided.groupby(["case", "customers", "repeat"]):
        bids = bids_of(3, StudyTask(case, customers, repeat))
        ours = rows.set_index("algorithm")
        for name in ("gra", "gua", "gda"):
            served = getattr(reference, f"plain_{name}")(*bids, 2000)
            assert ours.loc[name, "utility"] == pytest.approx(bids[2] @ served)
        if customers == 14:
            optimum = reference.brute_force(*bids, 2000)
            assert ours["ratio_low"].tolist() == pytest.approx((ours["utility"] / optimum).tolist())
    assert decided.query("algorithm == 'exact'")["utility"].is_unique


def test_the_ratios_report_shows_the_csvs_figures_beside_the_papers(browser, local_ratios):
    gda = results(local_ratios).query("algorithm == 'gda' and case == 'CM'")
    with opened(browser, local_ratios / "report.html") as page:
        shown = {(name, case): rest for name, case, *rest in table(page, "Worst ratio to the optimum")}
        sizes, means = traces(page, "Ratio, CM: correlated, mixed")["gda"]
        bars = page.locator(".plot").nth(2).evaluate("plot => plot.data[2].error_y.array")
    ours, papers, unproven = shown["gda", "CM"]
    assert (float(ours), papers, unproven) == (pytest.approx(gda["ratio_low"].min(), abs=1e-4), "0.002", "0")
    samples = gda.query("customers == 40")["ratio_low"]
    low, high = stats.t.interval(0.95, 2, samples.mean(), stats.sem(samples))
    assert sizes == [14, 40]
    assert (means[1] - bars[1], means[1] + bars[1]) == pytest.approx((low, high))


def test_timing_runs_on_one_process_whatever_is_asked(browser, tmp_path):
    ended = hil_rig("study", "timing", "--sizes", "600", "--repeats", 3, "--workers", 2, "--out", tmp_path)
    assert ended.returncode == 0
    assert "one task at a time" in ended.stderr
    # A second process would have had to load the kernels as well.
    first, *later = (json.loads(line)["cpu_s"] for line in journal(tmp_path))
    assert max(later) < first / 2
    mean_ms = results(tmp_path).query("algorithm == 'gra'")["decide_ms"].mean()
    with opened(browser, tmp_path / "report.html", PHONE) as page:
        drawn = traces(page, "Ours and the paper's")
        assert fits_its_width(page)
    assert drawn["gra"] == ([600], [pytest.approx(mean_ms)])
    assert drawn["paper's exact"] == ([600], [5000])


def test_dynamic_decides_each_event_at_its_own_capacity(browser, tmp_path):
    study("dynamic", "--sizes", 14, "--repeats", 1, "--time-limit-s", 200, out=tmp_path)
    events = results(tmp_path).query("case == 'UM' and algorithm == 'exact'").sort_values("time_s")
    bids = bids_of(1, StudyTask("UM", 14))
    optima = [reference.brute_force(*bids, capacity_kva) for capacity_kva in events["capacity_kva"]]
    assert events["utility"].tolist() == pytest.approx(optima)
    assert len(set(optima)) > 1
    with opened(browser, tmp_path / "report.html", PHONE) as page:
        time_s, utility = traces(page, "Utility, UM: uncorrelated, mixed")["exact"]
        assert fits_its_width(page)
    assert time_s == [*events["time_s"], 10_000]
    assert utility[:-1] == pytest.approx(optima)


def test_feeder_shows_the_source_and_bus_4_and_never_hides_a_failed_verdict(browser, tmp_path):
    ended = hil_rig("study", "feeder", "--repeats", 3, "--out", tmp_path / "real")
    rounds = results(tmp_path / "real")
    # A busy machine may miss a deadline.
    assert ended.returncode == rounds["failed"].notna().any(), ended.stderr
    assert rounds["source_kva"].between(3900, 4000).all()
    # CR loads the four buses about evenly, so the sections carry 4, 3, 2 and 1 times the last one's load.
    even = rounds.query("case == 'CR'")
    assert even["bus4_kw"].tolist() == pytest.approx((even["source_kw"] / 4).tolist(), rel=0.1)
    drop_pu = (
        2.5 * (even["source_kw"] * CABLE_OHM.real + even["source_kvar"] * CABLE_OHM.imag) / 12.47**2 / 1000
    )
    assert (1 - even["v_min_pu"]).tolist() == pytest.approx(drop_pu.tolist(), rel=0.05)

    folder = shutil.copytree(tmp_path / "real", tmp_path / "failed")
    done = [json.loads(line) for line in journal(folder)]
    done[0]["rows"][0]["failed"], done[0]["host"] = "capacity", "<script>alert(1)</script>"
    (folder / "tasks.jsonl").write_text("".join(json.dumps(task) + "\n" for task in done))
    assert hil_rig("study", "feeder", "--repeats", 3, "--out", folder).returncode == 1
    with opened(browser, folder / "report.html", PHONE) as page:
        assert "The capacity check failed in 1 round." in page.locator(".banner.fail").inner_text()
        assert "<script>alert(1)</script>" in page.inner_text("main")
        assert traces(page, "Bus 4 voltage, CR")["voltage"] == ([1, 2, 3], even["v_min_pu"].tolist())
        assert fits_its_width(page)


def test_network_reports_each_algorithm_beside_the_papers_times(browser, tmp_path):
    figures = study("network", "--sizes", 40, "--repeats", 1, "--time-limit-s", 200, out=tmp_path)
    decided = results(tmp_path)
    assert figures["unproven"] == 0
    assert 3700 < decided["source_kva"].max() <= 4000  # Industry fills the source to within one large load.
    assert decided.groupby("algorithm")["reserve_kva"].max().tolist() == pytest.approx(
        [33.188, 0, 0], abs=1e-3
    )
    with opened(browser, tmp_path / "report.html", PHONE) as page:
        shown = table(page, "Utility and time")
        assert fits_its_width(page)
    assert [(cells[0], cells[-1]) for cells in shown] == [
        ("gra", "10"),
        ("gra-pf", "20,000"),
        ("opf", "60,000"),
    ]
    worst = decided.groupby("algorithm")["ratio_low"].min().tolist()
    assert [float(cells[1]) for cells in shown] == pytest.approx(worst, abs=1e-4)


def test_network_finds_that_gra_without_a_reserve_overloads_the_source(monkeypatch):
    monkeypatch.setattr("hil_rig.studies.paper.RESERVE_KVA", 0.0)
    task = StudyTask("UR", 2000)
    gra, gra_pf, opf = network(settings_for("network", time_limit_s=1e-6), task)
    assert (gra.failed, gra_pf.failed, opf.failed) == ("capacity", "", "")
    assert gra.source_kva > 4000 >= gra_pf.source_kva
    # Stopped before it had a bound of its own, the solver gets that for divisible loads.
    assert opf.status == "unproven"
    assert gra.utility <= opf.bound < 1.001 * gra.utility < np.sum(bids_of(1, task)[2])
