"""The sweep's page, in a browser."""

import pandas as pd
import pytest

from tests.report.browser import PHONE, chromium, figure, opened, table, traces

pytestmark = pytest.mark.usefixtures("sample_ms")
MARKUP = "<img src=x onerror=alert(1)><a href='//x'>&amp;</script>"


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


def test_a_grid_shows_its_worst_case_its_budgets_its_map_and_its_rates(sweep, browser):
    vary = {"delay_ms": [0, 300], "category": ["II", "III"], "seed": [1, 2]}
    swept = sweep(vary=vary, jitter_ms=1)
    with opened(browser, swept.attrs["report"]) as page:
        assert page.locator(".word").inner_text().strip() == "Fail"
        assert (
            page.locator(".notice h3")
            .first.inner_text()
            .startswith("The worst case: delay_ms = 300, category = II")
        )
        command = page.locator("pre").first
        assert command.inner_text() == "hil-rig run worst/scenario.toml"
        assert command.bounding_box()["y"] < page.viewport_size["height"]

        budgets = traces(page, "Budget against the size of the loss")
        assert budgets["fail"] == ([500, 500], pytest.approx([110, 110], abs=1e-3))
        assert (
            "slowest measured round trip: 10.000 ms"
            in figure(page, "Budget against the size of the loss").text_content()
        )
        drawn = traces(page, "Map of verdicts")
        assert (drawn["fail"], len(drawn["pass"][0])) == ((["300"], ["II"]), 3)
        # With no failure in two runs, 1 - 0.05 ** (1 / 2).
        assert [row[-1] for row in table(page, "Failure rate")] == ["100%", "77.7%", "77.7%", "77.7%"]
        assert [row[0] for row in table(page, "The worst first")] == ["fail"] * 2 + ["pass"] * 6
        assert page.pdf(format="A4").startswith(b"%PDF")


def test_a_search_fits_a_phone_and_users_text_stays_text(sweep, browser):
    swept = sweep(find={"delay_ms": (0, 200)}, vary={"name": [MARKUP, "=1+1"]}, name=MARKUP)
    assert pd.read_csv(swept.attrs["results"])["name"][1] == "'=1+1"
    with opened(browser, swept.attrs["report"], PHONE) as page:
        assert page.locator("h1").inner_text() == MARKUP
        assert MARKUP in [row[1] for row in table(page, "The worst first")]
        assert page.locator("img, .plot a[href], .plot a[*|href]").count() == 0
        assert traces(page, "Map of verdicts")["last value that passes"][0] == pytest.approx(
            [100, 100], abs=0.1
        )
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE[0]
