"""A run under a controller that watches: one that scans, or the orders that one was recorded to give."""

from contextlib import closing
from pathlib import Path

from msgspec.structs import replace

from hil_rig.drivers.budget.watched import FreshSource, watched_budgets
from hil_rig.drivers.orders import RecordedOrders, Recording, ScannedOrders
from hil_rig.drivers.scanners import fresh_scanner, name_of
from hil_rig.drivers.watching import WatchedLoop
from hil_rig.errors import InputError, RigError
from hil_rig.experiment.run_record import IN_FULL, Observer, RunOptions, close_record, open_record
from hil_rig.record.reader import Record
from hil_rig.record.writer import refuse_used
from hil_rig.scenario.settings import RECORDED, Scenario
from hil_rig.sim.attending import Attendant, OrderSource
from hil_rig.sim.island_plant import IslandPlant
from hil_rig.sim.stepper import watched_plant
from hil_rig.tables import diagnostics

Launched = tuple[Path, BaseException | None]


def run_scan(
    scenario: Scenario, out: Path | None, options: RunOptions = IN_FULL, observer: Observer | None = None
) -> Launched:
    """`launch`, for a scenario with a `scan`."""
    assert scenario.scan is not None
    if scenario.scan == RECORDED:
        raise InputError(
            "scan: this scenario is of a live run, whose orders are in its record: use hil-rig replay"
        )
    name = name_of(scenario.scan)

    def fresh(plant: IslandPlant, attendant: Attendant) -> OrderSource:
        return ScannedOrders(name, fresh_scanner(plant, attendant.points), scenario.scan_ms)

    return _run(scenario, out, Recording((), controller=name), fresh, options, observer or Observer())


def run_orders(
    scenario: Scenario, out: Path | None, recording: Recording, options: RunOptions = IN_FULL,
    observer: Observer | None = None,
) -> Launched:  # fmt: skip
    """`launch`, with the recorded orders in the controller's place."""
    scenario = replace(scenario, scan=RECORDED, modbus=None, pre_arm=False)
    return _run(scenario, out, recording, None, options, observer or Observer())


def _run(
    scenario: Scenario, out: Path | None, recording: Recording, fresh: FreshSource | None, options: RunOptions,
    observer: Observer,
) -> Launched:  # fmt: skip
    if not recording.make_room:
        refuse_used(out)
    with diagnostics.collected() as of_files:
        plant = watched_plant(scenario)
    header, plant.kept = plant.header, options.kept
    header.report(*of_files, first=True)
    header.report(*recording.diagnostics)
    header.controller, header.replay_of = recording.controller, recording.replay_of
    header.lateness_ms = dict(recording.lateness_ms)
    header.counters.update(recording.counters)
    attendant = Attendant(plant)
    for _, point, value in recording.orders:
        attendant.points.check(point, value)
    attendant.begin(RecordedOrders(recording.orders, recording.reads_ns))
    if fresh:
        attendant.source = fresh(plant, attendant)

    ending: BaseException | None = None
    with closing(attendant.source):
        if recording.make_room:
            recording.make_room()
        judge = open_record(scenario, plant, out, options)
        try:
            observer.begin(header)
            WatchedLoop(plant, attendant, judge).run(
                observer.progress, recording.until_ns if recording.ending else None
            )
        except BaseException as error:
            ending = error

    def examine() -> None:
        judge.writer.flush_last()
        if options.budgets and not (ending or recording.ending):
            with Record(judge.writer.path) as record:
                budgets = watched_budgets(plant, attendant, record, fresh, options.cautious)
            if budgets is not None:
                judge.writer.set_budgets(budgets)
        if recording.review:
            with Record(judge.writer.path) as record:
                record.header = header
                header.report(*recording.review(record))

    try:
        examine()
    except (RigError, KeyboardInterrupt) as error:
        ending = ending or error
    ending = close_record(plant, judge.writer, ending or recording.ending, options._replace(budgets=False))
    if ending is not None and not isinstance(ending, (KeyboardInterrupt, RigError)):
        raise ending
    return judge.writer.path.parent, ending
