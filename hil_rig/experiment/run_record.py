"""Opening and closing the record of a run, whichever driver makes it."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import msgspec
import numpy as np

from dss_models.diagnostics import warning
from hil_rig.controller.supervisor import Supervisor
from hil_rig.errors import RigError, RunError
from hil_rig.experiment.inputs import gather
from hil_rig.experiment.inputs.objects import by_own_name, is_temporary
from hil_rig.record.reader import Record
from hil_rig.record.schema import Header, Row, Status
from hil_rig.record.writer import Writer, claim_folder
from hil_rig.scenario.settings import Scenario

if TYPE_CHECKING:
    from hil_rig.judge.judge import Judge
    from hil_rig.judge.plant import Plant


class RunOptions(NamedTuple):
    """What one of many runs may go without."""

    # Whether the controller shares our process, as it may under `assume_latency_ms`.
    in_process: bool = False
    # Whether `assume_latency_ms` was measured beforehand, so that the deadline is judged by it.
    measured: bool = False
    budgets: bool = True
    # Whether the folder is to stay. Otherwise it gets no copy of the inputs.
    kept: bool = True
    # Whether the budget is found again with the assumed figures at their cautious ends.
    cautious: bool = True


IN_FULL = RunOptions()


class Observer:
    """Told how a run is going, off the clock. This one ignores it."""

    def begin(self, header: Header) -> None:
        """Everything is ready, and `header.warnings` are known."""

    def progress(self, rows: list[Row]) -> None:
        """These iterations are done."""


def open_record(
    scenario: Scenario, plant: "Plant", out: Path | None, options: RunOptions = IN_FULL
) -> "Judge":
    """Returns the judge, who writes it."""
    from hil_rig.judge.checks import Limits
    from hil_rig.judge.judge import Judge

    bids = plant.bidding.first
    if (bids.q_kvar < 0).any() or (bids.p_kw < 0).any():  # One quadrant spans no more than 90 degrees.
        from hil_rig.curtailment import Bids

        if (spread_deg := Bids(bids.p_kw, bids.q_kvar, bids.utility).spread_deg) > 90:
            why = f"the demands are up to {spread_deg:.1f} degrees apart: past 90, GRA's guarantee does not apply"
            plant.header.report(warning("wide-spread", why))
    folder = claim_folder(out, scenario.name)
    # Without a model or a link, scenario.toml would describe another plant.
    if options.kept and (plant.header.feeder_digest or scenario.link):
        scenario = _keep_inputs(scenario, folder, plant.header)
    plant.header.settings = msgspec.to_builtins(msgspec.structs.asdict(scenario))
    try:
        writer = Writer(folder, plant.header, plant.bidding.customers, plant.buses, plant.lines)
    except BaseException:
        for path in folder.glob("run.sqlite*"):
            path.unlink()
        raise
    limits = scenario.part(Limits, assume_latency_ms=None if options.measured else scenario.assume_latency_ms)
    return Judge(limits, plant, writer, np.full(len(bids.p_kw), scenario.start_on) & plant.supplied_at_start)


def _keep_inputs(scenario: Scenario, folder: Path, header: Header) -> Scenario:
    """Returns the scenario to record, in which an object is named by its copy."""
    try:
        gathered = gather(scenario, folder, feeder_digest=header.feeder_digest)
    except OSError:  # The record holds the settings too, and its writer says what is wrong with the disk.
        return scenario
    header.copies, header.digests = gathered.copies, gathered.digests
    header.warnings[:] = map(by_own_name, header.warnings)
    header.notes[:] = map(by_own_name, header.notes)
    header.report(*gathered.diagnostics)
    objects = [name for name in gathered.copies if is_temporary(getattr(scenario, name))]
    return msgspec.structs.replace(
        scenario, **{name: str(folder.absolute() / gathered.copies[name]) for name in objects}
    )


def close_record(
    plant: "Plant",
    writer: Writer,
    ending: BaseException | None,
    options: RunOptions = IN_FULL,
    open_controller: Callable[[], Supervisor] | None = None,
) -> BaseException | None:
    """Release the plant, then say in the record how the run ended. Returns the first thing that went wrong."""
    try:
        plant.close(broken=ending is not None)
    except (RigError, KeyboardInterrupt) as error:
        if ending is not None:
            plant.header.report(warning("close-failed", _cause(error)))
        ending = ending or error
    if options.budgets and not isinstance(ending, KeyboardInterrupt):
        try:
            _find_budgets(plant, writer, options, open_controller)
        except (RigError, KeyboardInterrupt) as error:
            ending = ending or error
    status: Status = (
        "interrupted" if isinstance(ending, KeyboardInterrupt) else "broken" if ending else "complete"
    )
    try:
        writer.finish(status, _cause(ending) if ending else "")
    except RunError as error:
        ending = ending or error
    return ending


def _find_budgets(
    plant: "Plant", writer: Writer, options: RunOptions, open_controller: Callable[[], Supervisor] | None
) -> None:
    from hil_rig.drivers.budget import find_budgets

    writer.flush_last()
    with Record(writer.path) as record:
        if (budgets := find_budgets(plant, record, open_controller, options.cautious)) is not None:
            writer.set_budgets(budgets)


def _cause(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "it was stopped with Ctrl-C or a signal"
    return str(error) if isinstance(error, RigError) else repr(error)
