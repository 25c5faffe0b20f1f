"""The report of one run."""

from html import escape
from pathlib import Path

from hil_rig.record.reader import Record
from hil_rig.record.schema import REPORT_FILE
from hil_rig.record.summary import Summary
from hil_rig.record.wording import findings
from hil_rig.report.files import write_whole


def write_report(record: Record, summary: Summary, path: Path | None = None) -> Path:
    lines = [f"<p>{escape(' '.join(found))}</p>" for found in findings(summary, record.scenario)]
    return write_whole(
        path or record.folder / REPORT_FILE, [f"<!doctype html><h1>{summary.verdict}</h1>", *lines]
    )
