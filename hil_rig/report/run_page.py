"""The report of one run."""

from pathlib import Path, PureWindowsPath

from hil_rig.record.reader import Record
from hil_rig.record.schema import REPORT_FILE
from hil_rig.record.summary import Summary
from hil_rig.report.blocks import Notice, Section, counted
from hil_rig.report.page import write_page
from hil_rig.report.sections import overview
from hil_rig.report.sections.curtailed import curtailed, tiers
from hil_rig.report.sections.diagram import diagram
from hil_rig.report.sections.events import events, failures
from hil_rig.report.sections.latency import latency, percentiles
from hil_rig.report.sections.motion import motion
from hil_rig.report.sections.orders import orders
from hil_rig.report.sections.power import power
from hil_rig.report.sections.provenance import repeat, signing
from hil_rig.report.sections.ride_through import ride_through
from hil_rig.report.sections.utility import utility
from hil_rig.report.sections.voltage import voltage
from hil_rig.report.series import History

# What can be read in a small part of the second that Ctrl-C may take.
_HURRIED_ITERATIONS, _HURRIED_CUSTOMERS, _HURRIED_DECISIONS = 10_000, 20_000, 5_000_000


def write_report(record: Record, summary: Summary, path: Path | None = None) -> Path:
    """The first report of an interrupted run keeps someone waiting, and so leaves out whatever is slow."""
    own = record.folder / REPORT_FILE
    hurried = summary.status == "interrupted" and path is None and not own.exists()
    sections, left_out = _sections(record, summary, hurried) if summary.iterations else ([], [])
    header, scenario = record.header, record.scenario
    lead = overview.lead(record, summary)
    if left_out:
        line = (
            f"Left out, to stop at once: {overview.listed(left_out)}. “hil-rig report RUN” writes it in full."
        )
        lead.append(Notice("This report is short", [line], "plain"))
    feeder = f" on {PureWindowsPath(scenario.feeder).name}" if header.feeder_digest else ""
    return write_page(
        path or own,
        kind="Run report",
        title=summary.name,
        subtitle=[
            summary.controller or "unnamed controller",
            header.plant + feeder,
            counted(summary.customers, "bid" if _several_bids(record) else record.switched),
            counted(summary.iterations, "iteration"),
            summary.rules,
            header.started[:16].replace("T", " "),
        ],
        banner=overview.banner(summary, header.planned_iterations),
        lead=lead,
        sections=[*sections, Section("Repeat the run", repeat(record)), Section("Sign-off", signing(record))],
    )


def _several_bids(record: Record) -> bool:
    return bool(record.one("SELECT 1 FROM customers WHERE rowid = 1 AND customer IS NOT NULL"))


def _sections(record: Record, summary: Summary, hurried: bool) -> tuple[list[Section], list[str]]:
    """The sections, and the names of what was left out."""
    iterations, customers = summary.iterations, summary.customers
    if hurried and iterations > _HURRIED_ITERATIONS:
        return [Section("Latency", [percentiles(summary)])], ["the charts", "the tables that go with them"]
    many = hurried and (customers > _HURRIED_CUSTOMERS or iterations * customers > _HURRIED_DECISIONS)
    history = History(record)
    worth = [] if record.by_priority else utility(record, summary, history, with_bound=not hurried)
    sections = [
        Section("Events", [*events(record, summary), *([] if many else diagram(record))]),
        Section("Frequency", motion(record)),
        Section("Orders", orders(record, summary))
        if summary.reaction_ms
        else Section("Latency", latency(record, summary, history)),
        Section("Ride-through", ride_through(record, summary, history)),
        Section("Power", power(record, summary, history)),
        Section("Voltage", voltage(record, summary, history)),
        Section("Curtailment", [] if many else [*curtailed(record, summary, history), *tiers(record)]),
        Section("Utility", worth),
        Section("Failed iterations", failures(record, summary, history)),
    ]
    left_out = {"who was curtailed": many, "the upper bound of the utility": hurried and bool(worth)}
    return sections, [name for name, omitted in left_out.items() if omitted]
