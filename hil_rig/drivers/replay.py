"""A record as the source of events; and where the replay's decisions differ from it."""

from collections.abc import Iterator

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from dss_models.diagnostics import untested, warning
from hil_rig.arrays import Served
from hil_rig.errors import InputError
from hil_rig.judge.plant import Observation, Plant
from hil_rig.record.reader import Record
from hil_rig.record.schema import Header
from hil_rig.scenario.bidding import Bidding
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load
from hil_rig.scenario.settings import Scenario
from hil_rig.sim.plant import FeederPlant

_NEED_A_PLANT = ("capacity", "voltage", "rating", "trip", "solve", "frequency", "limits")
_LISTED = 10


def replay_plant(record: Record, scenario: Scenario) -> Plant:
    """Our feeder again if the run had it; for another simulator's run, the decisions alone."""
    if not record.iteration_count:
        raise InputError(f"{record.folder}: the run has no iteration to replay")
    modelled = record.header.plant_kind == "quasi-static"
    plant = _FeederReplay(record, scenario) if modelled else BlindReplay(record)
    plant.header.replay_of = str(record.folder.absolute())
    plant.header.planned_iterations = record.iteration_count
    if modelled and plant.header.feeder_digest != record.header.feeder_digest:
        plant.header.report(
            warning("feeder-changed", f"the feeder has changed since the run: {scenario.feeder}")
        )
    return plant


def _events(record: Record, present: Served) -> Iterator[Event]:
    for iteration, served in record.query("SELECT iteration, served FROM iterations ORDER BY iteration"):
        yield replace(record.event(iteration), present=present)
        present = record.served(served)


class _FeederReplay(FeederPlant):
    def __init__(self, record: Record, scenario: Scenario) -> None:
        # The record has the bids only at its events, and shapes move the loads between those too.
        super().__init__(
            scenario, None if scenario.load_shapes else Bidding(record.customers, scenario.rebid)
        )
        self._record, self._follows_up = record, False
        if scenario.load_shapes and list(self.bidding.customers.ids) != list(record.customers.ids):
            raise InputError(
                f"{record.folder}: its customers have changed since the run, so their shapes do not fit"
            )

    def events(self) -> Iterator[Event]:
        if self.bidding.shapes:
            self.begin_offers()
        self.run_up(first_ns=self._record.event(1).time_ns)
        for event in _events(self._record, self.site.start.served):
            yield self.announce(event)


class BlindReplay(Plant):
    def __init__(self, record: Record) -> None:
        self.bidding = Bidding(record.customers, record.scenario.rebid)
        self.header = Header(plant="none", plant_kind="none")
        self.header.report(
            *(untested("no-simulator", check, "a replay has no simulator") for check in _NEED_A_PLANT)
        )
        self._record = record

    def events(self) -> Iterator[Event]:
        return _events(self._record, np.full(self._record.customer_count, self._record.scenario.start_on))

    def observe(self, event: Event, load: Load, delay_ns: int | None, switch_ns: int) -> Observation:
        return Observation()


def without_surroundings(scenario: Scenario) -> Scenario:
    """A replay touches no hardware and no simulator, and is neither paced nor impaired."""
    return replace(
        scenario,
        modbus=None,
        link=None,
        plant="opendss",
        rate_hz=None,
        delay_ms=0.0,
        jitter_ms=0.0,
        loss=0.0,
        pre_arm=False,
    )


class Difference(Struct):
    iteration: int
    # How many customers were decided otherwise, and the first few.
    customers: int
    ids: list[str]
    recorded_utility: float
    replayed_utility: float


class Comparison(Struct):
    """An iteration in which the run got no decision is not compared. One in which the replay got none differs."""

    identical: bool = False
    compared: int = 0
    not_compared: int = 0
    differing: int = 0
    feeder_changed: bool = False
    first_differences: list[Difference] = []


def compare_decisions(recorded: Record, replayed: Record) -> Comparison:
    sql = "SELECT iteration, answered, served, decided, utility FROM iterations ORDER BY iteration"
    result = Comparison(
        feeder_changed=replayed.header.feeder_digest not in (None, recorded.header.feeder_digest)
    )
    for first, again in zip(recorded.query(sql), replayed.query(sql), strict=False):
        iteration, answered, served, decided, utility = first
        _, answered_again, served_again, _, utility_again = again
        if not answered:
            continue
        result.compared += 1
        rows = np.flatnonzero(recorded.served(decided or served) != replayed.served(served_again))
        if len(rows) or not answered_again:
            result.differing += 1
            if len(result.first_differences) < _LISTED:
                ids = [recorded.customers.ids[row] for row in rows[:_LISTED]]
                result.first_differences.append(Difference(iteration, len(rows), ids, utility, utility_again))
    result.not_compared = recorded.iteration_count - result.compared
    result.identical = result.compared > 0 and not result.differing and replayed.header.status == "complete"
    return result
