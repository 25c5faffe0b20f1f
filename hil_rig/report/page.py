"""The frame of every report: one HTML file that needs no network and can reach none."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import jinja2
import msgspec
from markupsafe import Markup

from hil_rig.errors import InputError, RunError
from hil_rig.report.blocks import Banner, Block, Section
from hil_rig.report.charts import Chart
from hil_rig.report.files import write_whole
from hil_rig.version import __version__

_ASSETS = Path(__file__).with_name("assets")


def write_page(
    path: Path,
    *,
    kind: str,
    title: str,
    subtitle: Sequence[str] = (),
    banner: Banner | None = None,
    lead: Sequence[Block] = (),
    sections: Sequence[Section] = (),
    footer: str = "",
) -> Path:
    """`kind` is what the page is, such as "Run report". `banner` and `lead` make its first screen."""
    sections = [section for section in sections if section.blocks]
    blocks = [*lead, *(block for section in sections for block in section.blocks)]
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_ASSETS),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(kind=lambda block: type(block).__name__, chart_json=_chart_json)
    pieces = environment.get_template("page.html").generate(
        kind=kind,
        title=title,
        subtitle=subtitle,
        banner=banner,
        lead=lead,
        sections=sections,
        footer=footer,
        version=__version__,
        css=_verbatim(_ASSETS / "page.css"),
        scripts=[_verbatim(_plotly_js()), _verbatim(_ASSETS / "page.js")]
        if any(isinstance(block, Chart) for block in blocks)
        else [],
    )
    return write_whole(path, pieces)


def refuse_other_than_html(out: Path) -> None:
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out: {out} is not an .html file")


def _chart_json(chart: Chart) -> Markup:
    """With no "<" in it, nothing can end its script element. NaN and the infinities become null."""
    return Markup(msgspec.json.encode(chart.as_plotly()).decode().replace("<", "\\u003c"))


def _verbatim(path: Path) -> Markup:
    return Markup(path.read_text(encoding="utf-8"))


def _plotly_js() -> Path:
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise RunError("the report needs plotly, which is not installed: pip install plotly")
    return Path(spec.origin).with_name("package_data") / "plotly.min.js"
