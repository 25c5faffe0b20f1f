"""The controller of a rerun: its recorded answer where it sees what it saw in the run, and else a new one."""

import math
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, ExitStack
from typing import NamedTuple

from bridge import BridgeError, ShedTables
from hil_rig.arrays import Served
from hil_rig.controller.supervisor import Supervisor
from hil_rig.drivers.arming import fetch_tables
from hil_rig.drivers.budget.rerun import Steps
from hil_rig.errors import RigError
from hil_rig.judge.answer import accept, as_asked, withdrawn
from hil_rig.record.reader import Record
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load
from hil_rig.sim.island_plant import IslandPlant

OpenController = Callable[[], Supervisor]

_REMEMBERED_STEPS = 1000


class Response(NamedTuple):
    """An event with its reserves, who is to be on, and the shed tables that follow the decision."""

    event: Event
    served: Served
    tables: ShedTables | None


class RecalledController(AbstractContextManager["RecalledController"]):
    """It starts a controller only when it must. Somebody else's is never asked, since it may act on a request."""

    def __init__(
        self, plant: IslandPlant, record: Record, steps: Steps, open_controller: OpenController | None
    ) -> None:
        self._plant, self._record, self._steps, self._open = plant, record, steps, open_controller
        self._started = ExitStack()
        self._controller: Supervisor | None = None
        self._known: dict[int, dict[Hashable, Response]] = {}
        # After a trip the run may have had fewer DER than a rerun has, and so other reserves.
        first_trip = record.one("SELECT min(iteration) FROM iterations WHERE cascade")[0]
        self._trusted_until = first_trip if first_trip and plant.site.model.der else math.inf
        self.first_tables = self._recorded_tables(0)
        self.build_ns = round(1e6 * (record.one("SELECT max(build_ms) FROM shed_tables")[0] or 0.0))

    def __exit__(self, *exception: object) -> None:
        self._started.close()

    def respond(self, plant: IslandPlant, step: int, event: Event, present: Served) -> Response | None:
        """To an event of this step, which `plant` has announced. None if the controller cannot be asked."""
        if step not in self._known:
            if len(self._known) > _REMEMBERED_STEPS:
                self._known.clear()
            self._known[step] = self._recorded(step)
        known, key = self._known[step], self._key(event, present)
        if key not in known and self._open:
            try:
                known[key] = self._ask(plant, plant.with_reserve(event), present)
            except (BridgeError, RigError):
                self._open = None
        return known.get(key)

    def _key(self, event: Event, present: Served) -> Hashable:
        """All that the controller sees, within a step. The reserves follow from it."""
        return (
            self._plant.conditions_by_clock(event),
            event.capacity_kva,
            event.capacity_kw,
            event.locked_out is not None and event.locked_out.tobytes(),
            self._plant.wants_present and present.tobytes(),
        )

    def _recorded(self, step: int) -> dict[Hashable, Response]:
        record, iterations, known = self._record, self._steps.iterations, dict[Hashable, Response]()
        end = iterations[step + 1] if step + 1 < len(iterations) else record.iteration_count + 1
        before = record.one("SELECT served FROM iterations WHERE iteration = ?", [iterations[step] - 1])
        present = record.served(before[0]) if before else self._steps.start
        for iteration, answered, blob in record.query(
            "SELECT iteration, answered, served FROM iterations "
            "WHERE iteration = ?1 OR (iteration > ?1 AND iteration < ?2 AND follow_up) ORDER BY iteration",
            [iterations[step], end],
        ):
            event, served = record.event(iteration), record.served(blob)
            if answered and iteration < self._trusted_until:
                key = self._key(event, present * event.may_be_on)
                known.setdefault(key, Response(event, served, self._recorded_tables(iteration)))
            present = served
        return known

    def _recorded_tables(self, iteration: int) -> ShedTables | None:
        after = self._record.one("SELECT max(after) FROM shed_tables WHERE after <= ?", [iteration])[0]
        return None if after is None else self._record.shed_tables(after)

    def _ask(self, plant: IslandPlant, event: Event, present: Served) -> Response:
        if self._controller is None:
            assert self._open is not None
            self._controller = self._started.enter_context(self._open())
            self._controller.connect(self._steps.event(0).bids)
            if (
                self._controller.network_aware
            ):  # It takes the first load that it hears of for the run's start.
                self._decide(self._controller, self._steps.event(0), self._steps.start)
        load, tables = self._decide(self._controller, event, present), None
        if self._steps.pre_armed and (losses := plant.contingencies(event, load, False)):
            tables = fetch_tables(self._controller.client, event, load, losses, plant.network_aware)
        return Response(event, load.served, tables)

    def _decide(self, controller: Supervisor, event: Event, present: Served) -> Load:
        kva, reserve_kva, kw, reserve_kw = as_asked(event, controller.network_aware)
        bids = event.bids if event.locked_out is None else withdrawn(event.bids, event.locked_out)
        decision = controller.client.decide(
            kva, event.time_ns / 1e9, reserve_kva=reserve_kva, bids=controller.prepare(bids, False),
            present=present if controller.wants_present else None, capacity_kw=kw, reserve_kw=reserve_kw,
        )  # fmt: skip
        held = present if self._record.scenario.fallback == "hold" else None
        return accept(event, decision, 0, held, controller.network_aware)[1]
