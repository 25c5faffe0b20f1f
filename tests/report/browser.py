"""Reports in a real browser, which may reach nothing but the file itself."""

from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import sync_playwright

from tests.support import program

LAPTOP, PHONE = (1366, 768), (390, 844)
_QUIET = (
    "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync",
)  # fmt: skip


@contextmanager
def chromium():
    path = program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=_QUIET)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def opened(browser, path, size=LAPTOP):
    """The page with its charts drawn. Fails on any request, console error, dialog or new window."""
    url, faults = Path(path).resolve().as_uri(), []
    context = browser.new_context(viewport={"width": size[0], "height": size[1]}, offline=True)
    context.set_default_timeout(120_000)
    page = context.new_page()

    def requested(request):
        if request.url != url and not request.url.startswith(("data:", "blob:")):
            faults.append(f"request: {request.url}")

    def dialog_opened(dialog):
        faults.append(f"dialog: {dialog.message}")
        dialog.dismiss()

    context.on("request", requested)
    page.on("dialog", dialog_opened)
    page.on("popup", lambda popup: faults.append(f"window: {popup.url}"))
    page.on("pageerror", lambda error: faults.append(f"script: {error}"))
    page.on("console", lambda message: message.type == "error" and faults.append(f"console: {message.text}"))
    try:
        page.goto(url)
        if page.locator(".plot").count() and not faults:
            page.wait_for_selector("body[data-drawn]", state="attached")
        yield page
    finally:
        context.close()
    assert not faults, faults


def figure(page, title):
    """The chart, table or list of facts with this title."""
    return page.get_by_role("figure", name=title, exact=True)


def table(page, title):
    """The rows of a table, as lists of their cells' text."""
    return (
        figure(page, title)
        .locator("tbody")
        .evaluate("body => [...body.rows].map(row => [...row.cells].map(cell => cell.innerText.trim()))")
    )


def traces(page, title):
    """What a chart draws: each trace's (x, y) by its name."""
    drawn = figure(page, title).locator(".plot").evaluate("plot => plot.data.map(t => [t.name, t.x, t.y])")
    return {name: (x, y) for name, x, y in drawn}
