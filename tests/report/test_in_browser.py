"""The reports of real runs, opened in Chromium. `opened` fails on any request or console error."""

import json
import re
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from hil_rig.record.schema import Bus
from tests.report.browser import PHONE, figure, opened, table, traces
from tests.report.records import failing, make, people, reported, sag
from tests.support import hil_rig

SCRIPT, FORMULA = "<script>alert(1)</script>", "=1+1"
# A plant of someone else's, which sends no source power, and which is then stopped with Ctrl-C or not.
OUTSIDE = """
import sys
from bridge import Client
from hil_rig import Recorder
from hil_rig.controller.settings import ConnectionSettings, ControllerSettings
from hil_rig.controller.supervisor import Supervisor
from hil_rig.scenario.settings import Scenario
from bridge import BidSet
import numpy as np

bids = np.array([60.0, 50.0]), np.zeros(2), np.array([9.0, 1.0])
with Supervisor(Scenario().part(ConnectionSettings), ControllerSettings()) as controller:
    controller.connect(BidSet(*bids))
    client = controller.client
    client.bid(*bids)
    for out in ("outside", "stopped"):
        try:
            with Recorder(client, *bids, out=out, buses=["pcc"], deadline_ms=60_000) as recorder:
                for step in range(300):
                    if step % 100 == 0:
                        recorder.event(step / 100, 100.0, client.decide(100.0, step / 100))
                    recorder.sample(step / 100, [0.6 if 100 <= step < 110 else 0.97])
                if out == "stopped":
                    raise KeyboardInterrupt
        except KeyboardInterrupt:
            pass
"""


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    (folder / "customers.csv").write_text(
        f"id,bus,p_kw,q_kvar,utility\n{SCRIPT},b1,3000,100,1\n{FORMULA},b2,2900,100,1\nmill,b4,500,100,900\n"
    )
    passing = hil_rig(
        "run", "--customers", "customers.csv", "--capacity", 3000, "--iterations", 30, "--deadline-ms", 60_000,
        "--out", "passing", cwd=folder,
    )  # fmt: skip
    assert passing.returncode == 0, passing.stdout + passing.stderr
    late = hil_rig(
        "run", "islanding", "--delay-ms", 200, "--deadline-ms", 60_000, "--out", "late", cwd=folder
    )
    assert late.returncode == 1, late.stderr
    subprocess.run([sys.executable, "-c", OUTSIDE], cwd=folder, check=True, timeout=240)
    return folder


def column(run, name):
    with closing(sqlite3.connect(run / "run.sqlite")) as database:
        return [row[0] for row in database.execute(f"SELECT {name} FROM iterations ORDER BY iteration")]


def verdicts(page):
    rows = page.locator(".lead tbody tr").all()
    return dict([cell.strip() for cell in row.locator("td").all_inner_texts()[:2]] for row in rows)


def test_a_passing_run_shows_the_records_figures(browser, runs):
    run = runs / "passing"
    times_ms = sorted(column(run, "round_trip_ms"))
    with opened(browser, run / "report.html") as page:
        assert page.locator(".word").inner_text() == "PASS"
        others = {check: word for check, word in verdicts(page).items() if word != "pass"}
        assert others == {"trip": "untested", **dict.fromkeys(["frequency", "limits", "data"], "not checked")}
        conditions = page.locator(".lead .lines").bounding_box()
        assert conditions["y"] + conditions["height"] < page.viewport_size["height"]
        median, slowest = f"{times_ms[14]:,.3f}", f"{times_ms[-1]:,.3f}"
        assert table(page, "Percentiles (ms)")[0] == ["round trip", median, slowest, slowest, slowest]
        power = traces(page, "Capacity and source power")
        assert power["capacity, kVA"] == (column(run, "time_s"), column(run, "capacity_kva"))
        assert power["source P, kW"][1] == column(run, "source_kw")
        assert power["source Q, kvar"][1] == column(run, "source_kvar")
        assert traces(page, "Settled voltage over time")["lowest"][1] == column(run, "v_min_pu")
        assert min(traces(page, "Voltage along the feeder")["lowest"][1]) == min(column(run, "v_min_pu"))
        assert {SCRIPT, FORMULA} <= {row[0] for row in table(page, "Customers curtailed")}
        assert "no certification" in page.inner_text("main")

        buttons = figure(page, "Map").locator(".modebar-btn")
        assert [button.get_attribute("data-title").split()[0] for button in buttons.all()] == [
            "Zoom", "Pan", "Reset", "Download",
        ]  # fmt: skip
        with page.expect_download():
            for button in buttons.all():
                button.dispatch_event("click")
        assert page.locator("a:not([href^='#'])").count() == 0


def test_a_failing_run_shows_its_sag_crossing_the_trip_curve(browser, runs):
    (lasted_ms,), (low_pu,) = column(runs / "late", "sag_ms"), column(runs / "late", "sag_pu")
    with opened(browser, runs / "late" / "report.html") as page:
        assert page.locator(".word").inner_text() == "FAIL"
        assert "UV2 at b0, 160.0 ms after the event" in page.inner_text(".banner")
        assert verdicts(page)["trip"] == "FAIL"
        assert "Bring the round trip under 110 ms" in page.inner_text(".lead")
        time_s, v_pu = traces(page, "Worst events against IEEE 1547-2018 Category II")["iteration 1"]
        assert v_pu[0] == low_pu < 0.45
        assert time_s[1] == pytest.approx(lasted_ms / 1000)
        assert table(page, "Causes")[0][-1].startswith("trip: UV2")


def test_an_outside_plant_says_what_was_not_checked(browser, runs):
    with opened(browser, runs / "outside" / "report.html") as page:
        assert page.locator(".word").inner_text() == "PASS"
        assert "Untested: capacity, data, frequency, limits, rating and solve." in page.inner_text(".banner")
        assert verdicts(page)["capacity"] == "not checked"
        assert table(page, "Worst events")[0][:4] == ["2", "the worst", "0.600", "100.0"]
        assert page.inner_text("pre") == "hil-rig replay ."


def test_an_incomplete_run_never_reads_as_a_pass(browser, runs):
    with opened(browser, runs / "stopped" / "report.html") as page:
        assert page.locator(".word").inner_text() == "INCOMPLETE"
        assert "Ctrl-C" in page.inner_text(".banner")
        assert page.locator(".lead .pass, .banner.pass").count() == 0
        assert (
            table(page, "Percentiles (ms)")[0][-1] == f"{max(column(runs / 'stopped', 'round_trip_ms')):,.3f}"
        )


def test_a_comparison_shows_each_runs_figures(browser, runs):
    result = hil_rig("compare", "passing", "late", "stopped", "--json", cwd=runs)
    with opened(browser, runs / json.loads(result.stdout)["report"]) as page:
        assert "The customers differ: passing versus late versus stopped." in page.inner_text(".banner")
        assert table(page, "Verdicts")[0] == ["verdict", "pass", "FAIL", "incomplete"]
        figures = {name: values for name, *values in table(page, "Side by side")}
        lowest_pu = [min(column(runs / name, "v_min_pu")) for name in ("passing", "late", "stopped")]
        assert figures["lowest voltage (pu)"] == [f"{v_pu:.4f}" for v_pu in lowest_pu]
        assert traces(page, "Tail of the latency")["late"] == (column(runs / "late", "round_trip_ms"), [100])


def test_the_page_fits_a_phone_and_prints_from_one(browser, runs):
    widths = "plots => plots.map(plot => plot.querySelector('svg').width.baseVal.value)"
    with opened(browser, runs / "passing" / "report.html", PHONE) as page:
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE[0]
        on_screen = page.locator(".plot").evaluate_all(widths)
        plots = "[...document.querySelectorAll('.plot')]"
        page.evaluate(f"addEventListener('beforeprint', () => window.printed = ({widths})({plots}))")
        assert 3 <= len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) <= 9
        assert min(page.evaluate("printed")) > PHONE[0]
        page.wait_for_function(
            f"() => String(({widths})([...document.querySelectorAll('.plot')])) == String({on_screen})"
        )


def test_users_text_stays_text_in_labels_and_hover(browser, tmp_path):
    name = f'{SCRIPT}<a href="x">&lt;</a><!--%{{x}}'
    buses = [Bus(name, 0.4, 1.0, 0.0, 0.0), Bus(FORMULA, 0.4, 2.0, 1.0, 1.0)]
    row = failing("rating", name, branch=name, note=name, bus_pu=np.array([0.95, 0.99]), served=[False] * 2)
    customers = people(2, ids=[name, FORMULA], buses=(name,), bus_index=np.zeros(2, np.int32))
    run = make(
        tmp_path / "run", [row | sag(0.5, 60)], customers, buses=buses, header={"controller": name}, name=name
    )
    with opened(browser, reported(run)) as page:
        assert page.inner_text("h1") == name
        assert page.title() == f"FAIL: {name} · hil-rig"
        assert [row[:2] for row in table(page, "Customers curtailed")] == [[name, name], [FORMULA, name]]
        plot = figure(page, "Map").locator(".plot")
        assert plot.locator(".legendtext").all_text_contents() == [f"lowest: {name}, 0.9500 pu"]
        assert name in plot.locator(".textpoint").all_text_contents()
        plot.evaluate("plot => Plotly.Fx.hover(plot, [{curveNumber: 1, pointNumber: 1}])")
        assert plot.locator(".hovertext").text_content() == f"{name}: 0.9500 to 0.9500 pu"
        assert page.locator("a:not([href^='#'])").count() == 0


def test_the_browser_notices_a_page_that_misbehaves(browser, tmp_path):
    page = tmp_path / "bad.html"
    page.write_text('<img src="missing.png"><script>console.error("broken")</script>')
    with pytest.raises(AssertionError) as caught, opened(browser, page):
        pass
    assert "request: file:" in str(caught.value)
    assert "console: broken" in str(caught.value)
