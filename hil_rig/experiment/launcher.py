"""A run from start to end: the controller, the plant, the loop, and a record that is always closed."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import msgspec
import numpy as np

from bridge.server import LOOPBACK
from dss_models.diagnostics import warning
from hil_rig.controller.settings import ConnectionSettings, ControllerSettings
from hil_rig.controller.supervisor import Supervisor
from hil_rig.curtailment.registry import lookup
from hil_rig.curtailment.user_function import short
from hil_rig.errors import RigError, RunError
from hil_rig.experiment.inputs import gather
from hil_rig.experiment.inputs.objects import by_own_name, is_temporary
from hil_rig.experiment.noise import AT_START, ITERATIONS_AN_ECHO, NoiseFloor
from hil_rig.heap import freed_memory_kept
from hil_rig.record.reader import Record
from hil_rig.record.schema import Header, Row, Status
from hil_rig.record.writer import Writer, claim_folder, refuse_used
from hil_rig.scenario.settings import Scenario
from hil_rig.tables import diagnostics

if TYPE_CHECKING:
    from hil_rig.judge.judge import Judge
    from hil_rig.judge.plant import Plant

BuildPlant = Callable[[Scenario], "Plant"]
_MANY_CUSTOMERS = 100_000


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


def opendss_plant(scenario: Scenario) -> "Plant":
    if scenario.plant == "dpsim":
        from hil_rig.external.dpsim.plant import DpsimPlant

        return DpsimPlant(scenario)
    if scenario.dynamic:
        from hil_rig.sim.dynamic.plant import DynamicPlant

        return DynamicPlant(scenario)
    from hil_rig.sim.plant import FeederPlant

    return FeederPlant(scenario)


def launch(
    scenario: Scenario,
    out: Path | None,
    build_plant: BuildPlant = opendss_plant,
    observer: Observer | None = None,
    options: RunOptions = IN_FULL,
) -> tuple[Path, BaseException | None]:
    """Returns the run's folder, and the Ctrl-C or RunError that cut it short, if one did.

    Whatever goes wrong before the first iteration is raised, and leaves no folder.
    """
    if scenario.scan:
        from hil_rig.experiment.watching import run_scan

        return run_scan(scenario, out, options, observer)
    refuse_used(out)
    observer = observer or Observer()
    supervise = Supervisor
    if options.in_process:
        from hil_rig.controller.in_process import InProcess

        assert scenario.assume_latency_ms is not None and not scenario.controller
        supervise = InProcess
    with supervise(
        scenario.part(ConnectionSettings), scenario.part(ControllerSettings, endpoint=LOOPBACK)
    ) as controller:
        # Only now numba and OpenDSS: the controller loads its own on the other core meanwhile.
        from hil_rig.drivers.request_reply import Loop, LoopSettings

        with diagnostics.collected() as of_files:
            plant = build_plant(scenario)
        plant.kept = options.kept
        plant.header.report(*of_files, first=True)
        try:
            controller.connect(plant.bidding.first)
            plant.header.controller = controller.name if scenario.controller else short(scenario.algorithm)
            if timed := scenario.assume_latency_ms is None:
                plant.header.transport = controller.client.transport
            judge = open_record(scenario, plant, out, options)
        except BaseException:
            with suppress(RigError):
                plant.close(broken=True)
            raise

        ending: BaseException | None = None
        noise = NoiseFloor() if timed and options.kept else None

        def progress(rows: list[Row]) -> None:
            # Not where the next event comes by the wall clock, and would wait for it.
            if noise and not (scenario.rate_hz or plant.live):
                noise.sample(len(rows) // ITERATIONS_AN_ECHO)
            observer.progress(rows)

        try:
            if noise:
                noise.sample(AT_START)
            loop = Loop(scenario.part(LoopSettings), plant, controller, judge)
            observer.begin(plant.header)
            # Only where it pays, since this process may be the user's own.
            with freed_memory_kept(len(plant.bidding.customers) > _MANY_CUSTOMERS):
                loop.run(progress)
        except BaseException as error:
            ending = error
        plant.header.noise_floor = noise.close() if noise else {}
        plant.header.counters.update(controller.counters)
        another = None if scenario.controller else partial(_another_controller, scenario, options)
        ending = close_record(plant, judge.writer, ending, options, another)
    if ending is not None and not isinstance(ending, (KeyboardInterrupt, RigError)):
        raise ending
    return judge.writer.path.parent, ending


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


def _another_controller(scenario: Scenario, options: RunOptions) -> Supervisor:
    """One like the run's, for the what-ifs, over a link that is neither timed nor impaired."""
    from hil_rig.controller.in_process import InProcess

    algorithm = lookup(scenario.algorithm)
    # Only a process of its own can be given up on, if it never answers.
    apart = (algorithm.users_own or algorithm.extra) and not options.in_process
    return (Supervisor if apart else InProcess)(
        scenario.part(ConnectionSettings, assume_latency_ms=0.0),
        scenario.part(ControllerSettings, endpoint=LOOPBACK),
    )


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
