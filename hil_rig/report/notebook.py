"""A run that shows its verdict and its main chart when it is the value of a notebook's cell."""

from html import escape
from itertools import chain
from os import PathLike

from hil_rig.record import tables
from hil_rig.record.reader import Record
from hil_rig.record.schema import REPORT_FILE
from hil_rig.record.summary import Summary, summarise
from hil_rig.report.charts import Chart
from hil_rig.report.sections import overview
from hil_rig.report.sections.power import power
from hil_rig.report.sections.ride_through import ride_through
from hil_rig.report.sections.voltage import voltage
from hil_rig.report.series import History
from hil_rig.report.svg import as_svg, can_draw

_COLOURS = {"pass": "#17703f", "fail": "#b3261e"}


class Run(tables.Run):
    """A recorded run. Each table is read when it is first asked for."""

    def _repr_html_(self) -> str:
        with Record(self._path) as record:
            summary = summarise(record)
            banner = overview.banner(summary, record.header.planned_iterations)
            chart = _main_chart(record, summary) if summary.iterations else None
            notes = record.header.notes
        lines = [*banner.lines, *(f"Warning: {warning}" for warning in summary.warnings), *notes]
        colour = _COLOURS.get(banner.tone, "#8a5a00")
        return (
            f'<div style="padding:8px 14px;border-left:5px solid {colour};background:#fff;color:#1b2430">'
            f'<p><b style="font-size:1.4em;color:{colour}">{escape(banner.word)}</b> {escape(banner.headline)}</p>'
            + "".join(f"<div>{escape(line)}</div>" for line in lines if line)
            + (as_svg(chart) if chart else "")
            + f"<div>The whole report: {escape(str(self.folder / REPORT_FILE))}</div></div>"
        )


def load_run(run: str | PathLike[str]) -> Run:
    """Open a run's folder. Its `iterations`, `decisions`, `customers` and `buses` are pandas tables."""
    return Run(run)


def _main_chart(record: Record, summary: Summary) -> Chart | None:
    """The sag against the trip curve if there was one; else the power over time; else the voltages."""
    history = History(record)
    blocks = chain(
        ride_through(record, summary, history)[:1],
        (block for section in (power, voltage) for block in section(record, summary, history)),
    )
    return next((block for block in blocks if isinstance(block, Chart) and can_draw(block)), None)
