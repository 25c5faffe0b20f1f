"""The report as a document to sign, in a real browser."""

import hashlib
import re
from pathlib import Path

import numpy as np
import pytest

import hil_rig
from hil_rig.report.sections.diagram import laid_out
from tests.report.browser import PHONE, chromium, figure, opened, table, traces
from tests.town import HEAD, settings

HOSTILE = "<img src=x onerror=alert(1)>"
MODEL = """
new line.north bus1=town bus2=hill r1=0.1 x1=0.1 r0=0.1 x0=0.1
new line.south bus1=town bus2=quay r1=0.1 x1=0.1 r0=0.1 x0=0.1
new line.unused bus1=quay bus2=pier r1=0.1 x1=0.1 r0=0.1 x0=0.1
new load.town bus1=town kv=11 kw=100
new load.hill bus1=hill kv=11 kw=100
new load.quay bus1=quay kv=11 kw=100
"""
CUSTOMERS = """id,bus,p_kw,q_kvar,utility
clinic,town,200,0,9
school,hill,200,0,8
<b>,hill,200,0,2
cranes,quay,300,0,1
"""


@pytest.fixture(scope="module")
def signed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("signed")

    def write(text, name="customers.csv"):
        (folder / name).write_text(text, encoding="utf-8")
        return str(folder / name)

    given = settings(write, {0: 1000, 600: 450, 2400: 1000}, MODEL, CUSTOMERS, HEAD)
    names = {"project": HOSTILE, "device_under_test": "PLC 7", "prepared_by": "=1+1"}
    return hil_rig.run(out=folder / "run", delay_ms=20, deadline_ms=5000, category="III", **given, **names)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def test_the_page_says_what_was_tested_who_was_off_and_what_is_signed(signed, browser):
    with opened(browser, signed.folder / "report.html") as page:
        first = page.locator(".banner").inner_text() + page.locator(".lead").inner_text()
        for words in (
            "Untested: data, frequency, limits and rating",
            HOSTILE,
            "PLC 7",
            "1.2 times",
            "0.85 pu",
            "20 ms were added",
        ):
            assert words in first
        loss = table(page, "Each event")[1]
        assert (loss[1:3], loss[5:7], loss[-1]) == (["600.000", "1,000 to 450 kVA"], ["2", "500.0"], "pass")
        assert "Energy not served\n250 kWh" in page.inner_text("main")  # 500 kW for half an hour.

        drawn = traces(page, "Who is off")
        assert [drawn[name][0] for name in ("source", "all on", "some off", "all off")] == [
            [0],
            [1],
            [2],
            [2],
        ]
        labels = figure(page, "Who is off").locator(".textpoint").all_text_contents()
        assert labels == ["mill", "town", "hilloff: <b>", "quayoff: cranes"]

        digests = {row[0]: row[2] for row in table(page, "Inputs")}
        for name, setting in (("customers", "customers"), ("capacity profile", "capacity_profile")):
            assert digests[name] == hashlib.sha256(Path(signed.settings[setting]).read_bytes()).hexdigest()
        assert table(page, "Signatures") == [["Prepared by", "=1+1", "", ""], ["Approved by", "", "", ""]]

        page.emulate_media(media="print")
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        # 186 mm is A4 less its margins, and Letter is wider.
        assert page.evaluate("document.body.getBoundingClientRect().width") <= 186 / 25.4 * 96
        page.wait_for_function("() => document.body.scrollWidth <= document.body.clientWidth")
        for paper in ("A4", "Letter"):
            assert 2 <= len(re.findall(rb"/Type /Page\b", page.pdf(format=paper))) <= 8
    with opened(browser, signed.folder / "report.html", PHONE) as page:
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE[0]


@pytest.mark.parametrize("seed", range(5))
def test_no_two_buses_of_a_laid_out_feeder_meet_and_no_branch_runs_back(seed):
    rng = np.random.default_rng(seed)
    parents = [0, *(int(rng.integers(max(bus - 6, 0), bus)) for bus in range(1, 300))]
    x, y = laid_out(parents)
    assert len(set(zip(x, y, strict=True))) == 300
    assert (x[1:] > x[parents[1:]]).all()
