"""A run from start to end: the controller, the plant, the loop, and a record that is always closed."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from bridge.server import LOOPBACK
from hil_rig.controller.settings import ConnectionSettings, ControllerSettings
from hil_rig.controller.supervisor import Supervisor
from hil_rig.curtailment.registry import lookup
from hil_rig.curtailment.user_function import short
from hil_rig.errors import RigError
from hil_rig.experiment.noise import AT_START, ITERATIONS_AN_ECHO, NoiseFloor
from hil_rig.experiment.run_record import IN_FULL, Observer, RunOptions, close_record, open_record
from hil_rig.heap import freed_memory_kept
from hil_rig.record.schema import Row
from hil_rig.record.writer import refuse_used
from hil_rig.scenario.settings import Scenario
from hil_rig.tables import diagnostics

if TYPE_CHECKING:
    from hil_rig.judge.plant import Plant

__all__ = [
    "IN_FULL",
    "BuildPlant",
    "Observer",
    "RunOptions",
    "close_record",
    "launch",
    "open_record",
    "opendss_plant",
]

BuildPlant = Callable[[Scenario], "Plant"]
_MANY_CUSTOMERS = 100_000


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
