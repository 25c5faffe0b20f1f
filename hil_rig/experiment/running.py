"""A whole experiment: the loop, then the summary and the report."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hil_rig.errors import InputError, RunError
from hil_rig.experiment.inputs import as_files
from hil_rig.experiment.launcher import BuildPlant, Observer, launch, opendss_plant
from hil_rig.record.reader import Record
from hil_rig.record.summary import Summary, summarise
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.settings import Scenario

if TYPE_CHECKING:
    from hil_rig.report.notebook import Run


class Outcome(NamedTuple):
    summary: Summary
    report: Path | None
    # The Ctrl-C or error that cut the run short, or that kept its report from being written.
    ending: BaseException | None


def conduct_run(
    scenario: Scenario,
    out: Path | None,
    build_plant: BuildPlant | None = None,
    observer: Observer | None = None,
    junit: Path | None = None,
) -> Outcome:
    if junit:
        from hil_rig.report.junit import discard_junit

        discard_junit(junit)
    if scenario.link and build_plant is None:
        command = "udp" if scenario.link.udp else "pscad"
        raise InputError(
            f"{scenario.name} has a [link] to another simulator: start it with hil-rig {command}"
        )
    if junit and junit.is_dir():
        raise InputError(f"--junit: {junit} is a folder; name a file")
    folder, ending = launch(scenario, out, build_plant or opendss_plant, observer)
    return conclude(folder, ending, junit)


def conclude(folder: Path, ending: BaseException | None = None, junit: Path | None = None) -> Outcome:
    """Summarise a record and write its report."""
    from hil_rig.report.junit import write_junit
    from hil_rig.report.run_page import write_report

    try:
        record = Record(folder)
    except InputError:
        if ending is None:
            raise
        raise ending from None  # The disk that broke the run is the cause worth naming.
    with record:
        summary = summarise(record)
        if summary.status == "running" and ending is not None:  # The record could not even be told.
            summary.status, summary.cause = "broken", str(ending)
        report = None
        try:
            report = write_report(record, summary)
            if junit:
                write_junit(summary, junit)
        except RunError as error:
            ending = ending or error
    return Outcome(summary, report, ending)


def run(
    scenario: str | PathLike[str] | Scenario = "demo",
    *,
    out: str | PathLike[str] | None = None,
    **settings: Any,
) -> "Run":
    """Do what `hil-rig run` does, and return the run. Keywords override the scenario's settings.

    `customers` and `capacity_profile` may be DataFrames, `algorithm` a function, and `feeder` OpenDSSDirect.py.
    A failed verdict is a result: look at `.verdict`. Bad input raises InputError, and a broken run RunError.
    """
    with as_files(settings) as files:
        outcome = conduct_run(load_scenario(scenario, **files), None if out is None else Path(out))
    if outcome.ending:
        outcome.ending.add_note(f"The record so far is in {outcome.summary.out}")
        raise outcome.ending
    from hil_rig.report.notebook import Run  # It loads pandas.

    return Run(outcome.summary.out)
