"""A report's tables and charts read from its HTML, for tests that need no browser."""

import html
import json
import re


def _figure(path, title):
    label = re.escape(html.escape(title, quote=False))
    found = re.search(f'<figure [^>]*aria-label="{label}">(.*?)</figure>', _main(path), re.S)
    assert found, f"no figure is called {title}"
    return found[1]


def _main(path):
    return path.read_text(encoding="utf-8").partition("</main>")[0].partition("<body>")[2]


def _words(markup):
    return " ".join(html.unescape(re.sub(r"<script.*?</script>|<[^>]*>", " ", markup, flags=re.S)).split())


def text(path):
    return _words(_main(path))


def rows(path, title):
    """Each row of a table, by its columns' names."""
    header, *body = (
        [_words(cell) for cell in re.findall(r"<t[dh]\b[^>]*>(.*?)</t[dh]>", row, re.S)]
        for row in re.findall("<tr>(.*?)</tr>", _figure(path, title), re.S)
    )
    return [dict(zip(header, row, strict=True)) for row in body]


def drawn(path, title):
    """Each of a chart's traces by its name, as a list of (x, y)."""
    chart = json.loads(re.search('application/json">(.*?)</script>', _figure(path, title), re.S)[1])
    traces = {}
    for trace in chart["data"]:
        traces.setdefault(trace.get("name"), []).extend(zip(trace["x"], trace["y"], strict=True))
    return traces
