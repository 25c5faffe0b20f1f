"""A recorded run for Python: its tables, and its verdict and main chart as the value of a notebook's cell."""

from functools import cached_property
from html import escape
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from hil_rig.record.reader import Record
from hil_rig.record.schema import REPORT_FILE
from hil_rig.record.summary import Summary, summarise
from hil_rig.record.tables import customer_table, decision_pieces, iteration_pieces, trace_pieces
from hil_rig.record.wording import assumptions
from hil_rig.report.charts import Chart
from hil_rig.report.sections import overview
from hil_rig.report.sections.power import power
from hil_rig.report.sections.ride_through import ride_through
from hil_rig.report.sections.voltage import voltage
from hil_rig.report.series import History
from hil_rig.report.svg import as_svg, can_draw

_COLOURS = {"pass": "#17703f", "fail": "#b3261e"}


class Run:
    """A recorded run. Each table is read when it is first asked for."""

    def __init__(self, run: str | PathLike[str]) -> None:
        with Record(run) as record:
            self._path = record.path.absolute()
            self.folder: Path = record.folder
            self.summary: dict[str, Any] = summarise(record).as_json()
            self.settings: dict[str, Any] = record.header.settings
            self.versions: dict[str, str] = record.header.versions
            self.host: dict[str, str] = record.header.host

    def __repr__(self) -> str:
        return f"<Run {self.folder}: {self.verdict}, {self.summary['iterations']:,} iterations>"

    @property
    def verdict(self) -> str:
        """One of pass, fail, inconclusive and incomplete."""
        return str(self.summary["verdict"])

    @cached_property
    def iterations(self) -> pd.DataFrame:
        with Record(self._path) as record:
            return pd.concat(iteration_pieces(record), ignore_index=True)

    @cached_property
    def decisions(self) -> pd.DataFrame:
        """A row for each customer in each iteration, with its bid. For a long run, `hil-rig export` streams it."""
        with Record(self._path) as record:
            return pd.concat(decision_pieces(record), ignore_index=True)

    @cached_property
    def trace(self) -> pd.DataFrame:
        """Of a run with a frequency: `time_s`, `frequency_hz`, and a voltage for each unit."""
        with Record(self._path) as record:
            return pd.concat(trace_pieces(record), ignore_index=True)

    @cached_property
    def customers(self) -> pd.DataFrame:
        """With their first bids."""
        with Record(self._path) as record:
            first = record.customers.by_load
            return customer_table(record).assign(p_kw=first.p_kw, q_kvar=first.q_kvar, utility=first.utility)

    @cached_property
    def buses(self) -> pd.DataFrame:
        """The judged buses, with the extremes of their settled voltages."""
        names = ["name", "base_kv", "distance_km", "x", "y", "v_min_pu", "v_max_pu"]
        with Record(self._path) as record:
            table = pd.DataFrame(list(record.query(f"SELECT {', '.join(names)} FROM buses")), columns=names)
        return table.astype(dict.fromkeys(names[1:], float))

    def _repr_html_(self) -> str:
        with Record(self._path) as record:
            summary = summarise(record)
            banner = overview.banner(summary, record.header.planned_iterations)
            chart = _main_chart(record, summary) if summary.iterations else None
            notes = record.header.notes
        lines = [
            *banner.lines,
            *assumptions(summary),
            *(f"Warning: {warning}" for warning in summary.warnings),
            *notes,
        ]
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
