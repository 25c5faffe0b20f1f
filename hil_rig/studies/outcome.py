"""What a finished study comes to: its two tables, its report, and what the terminal says of it."""

from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from hil_rig.record.tables import as_csv
from hil_rig.report.blocks import Banner, Command, Facts, Notice, Section, Table, counted, number
from hil_rig.report.files import write_whole
from hil_rig.report.page import write_page
from hil_rig.studies import paper, schema
from hil_rig.studies.catalogue import STUDIES
from hil_rig.studies.pages.parts import StudyPage
from hil_rig.studies.results import decisions, unproven
from hil_rig.studies.schema import Done, Settings


class StudyOutcome(NamedTuple):
    headline: str
    table: Table
    warnings: list[str]
    # What `--json` prints.
    figures: dict[str, Any]
    report: Path
    failed: bool


def write_outcome(out: Path, settings: Settings, done: list[Done]) -> StudyOutcome:
    study, table = STUDIES[settings.study], decisions(done)
    found: StudyPage = import_module(f"hil_rig.studies.pages.{settings.study}").findings(table)
    hosts, releases = sorted({task.host for task in done}), sorted({task.release for task in done})
    warnings = []
    if open_count := unproven(table):
        warnings.append(
            f"the solver left {open_count:,} of {counted(len(done), 'instance')} unproven "
            f"(time limit {settings.time_limit_s:g} s): its figures there depend on the machine's speed"
        )
    if study.timed and len(hosts) > 1:
        warnings.append(f"the times come from {len(hosts)} machines, and may not compare")
    if len(releases) > 1:
        warnings.append(f"the tasks were done by different releases: {', '.join(releases)}")

    columns = [*found.columns, "host"]
    results = write_whole(out / schema.RESULTS_FILE, as_csv(iter([table[columns]])))
    summary = write_whole(out / schema.SUMMARY_FILE, as_csv(iter([found.means])))
    cpu_s = sum(task.cpu_s for task in done)
    facts = {
        "Tasks": number(len(done)),
        "CPU time in tasks": number(cpu_s, 1, "s"),
        "Machines": ", ".join(hosts),
        "Done by": f"hil-rig {', '.join(releases)}",
        "Every decision": schema.RESULTS_FILE,
        "Means and intervals": schema.SUMMARY_FILE,
    }
    sizes, sentences = settings.sizes, [f"{line[0].upper()}{line[1:]}." for line in warnings]
    report = write_page(
        out / schema.REPORT_FILE,
        kind="Study",
        title=study.title,
        subtitle=[
            f"cases {', '.join(study.cases)}" if len(study.cases) > 1 else f"case {study.cases[0]}",
            f"{sizes[0]:,} to {sizes[-1]:,} customers" if len(sizes) > 1 else counted(sizes[0], "customer"),
            counted(settings.repeats, "round" if "round" in columns else "repeat"),
            f"seed {settings.seed}",
        ],
        banner=Banner(
            "Fail" if found.failed else "Measured",
            "fail" if found.failed else "plain",
            found.headline,
            found.lines,
        ),
        lead=[found.table, Notice("Take note", sentences)] if warnings else [found.table],
        sections=[*found.sections, Section("To repeat it", [Command(settings.command), Facts("", facts)])],
        footer=f"The paper is {paper.CITATION}.",
    )
    figures = {
        "study": settings.study,
        "settings": settings,
        "tasks": len(done),
        "unproven": open_count,
        "cpu_s": round(cpu_s, 3),
        **found.figures,
        "means": found.means.to_dict("records"),
        "warnings": warnings,
        "out": str(out),
        "results": str(results),
        "summary": str(summary),
        "report": str(report),
    }
    return StudyOutcome(found.headline, found.table, warnings, figures, report, found.failed)
