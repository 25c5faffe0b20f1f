"""The loop for a controller that watches: from its orders, whether scanned or recorded, to a judged record."""

from collections.abc import Callable

import numpy as np
from msgspec.structs import replace

from dss_models.diagnostics import inconclusive
from hil_rig.judge.answer import infeasibility
from hil_rig.judge.judge import Judge
from hil_rig.judge.plant import Observation
from hil_rig.judge.reaction import ReactionJudge, WatchedIteration
from hil_rig.record.schema import Row
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load, load_of
from hil_rig.sim.attending import Attendant
from hil_rig.sim.island_plant import IslandPlant

# A state that the next event ends sooner than this is not the controller's last word, and is not judged as settled.
_TIME_TO_REACT_NS = 10**9


class WatchedLoop:
    """The `attendant` has begun with its source of orders."""

    def __init__(self, plant: IslandPlant, attendant: Attendant, judge: Judge) -> None:
        self._plant, self._attendant, self._judge = plant, attendant, judge
        scenario = plant.site.scenario
        customers = plant.bidding.customers
        breaker_ms = np.broadcast_to(customers.breaker_times_ms(scenario.breaker_ms), len(customers)).tolist()
        self._reaction = ReactionJudge(scenario, judge, breaker_ms, plant.simulator.horizon_ns)
        # Those of the latest scripted event, and when the last state that was judged as settled ended.
        self._iterations: list[WatchedIteration] = []
        self._settled_ns = 0

    def run(self, watcher: Callable[[list[Row]], None], until_ns: int | None = None) -> None:
        """With `until_ns`, the run is one that was cut short then."""
        try:
            for event in self._plant.events():
                if until_ns is not None and event.time_ns >= until_ns:
                    return
                if until_ns is not None:
                    event = replace(event, until_ns=min(event.until_ns or until_ns, until_ns))
                if not event.follow_up:
                    self._write(watcher)
                self._iterate(event)
            if self._attendant.busy and not self._iterations[-1].row.failed:
                why = "the controller was still switching when the run ended"
                self._plant.header.report(inconclusive("still-switching", "trip", why))
        finally:
            self._write(watcher)
            self._reaction.close()
            # Those of an iteration that was cut short.
            unjudged = [each.order for each in self._attendant.given]
            self._judge.writer.add_orders(None, unjudged, [None] * len(unjudged))

    def _iterate(self, event: Event) -> None:
        plant, attendant, simulator = self._plant, self._attendant, self._plant.simulator
        before = self._judge.served
        seen = plant.observe_watched(event)
        load = load_of(event.bids, attendant.ordered().served)
        settled = not simulator.island.has_news()
        too_soon = event.until_ns is not None and event.until_ns < self._settled_ns + _TIME_TO_REACT_NS
        if (
            settled
            and too_soon
            and not (seen.black or seen.solved is False)
            and self._is_unfinished(event, load)
        ):
            settled, seen = False, _unsettled(seen)
        if settled:
            self._settled_ns = simulator.now_ns
        row = self._judge.record_watched(event, load, seen, settled)
        switchings = () if event.follow_up else plant.timetable.switchings(event.time_ns)
        orders, attendant.given = attendant.given, []
        self._iterations.append(WatchedIteration(event, switchings, before, load, row, orders))

    def _is_unfinished(self, event: Event, load: Load) -> bool:
        """Whether the controller has yet to shed what is too much, or to put anyone on."""
        return bool(infeasibility(event, load)) or not load.served.any()

    def _write(self, watcher: Callable[[list[Row]], None]) -> None:
        iterations, self._iterations = self._iterations, []
        if iterations:
            self._reaction.judge(iterations, self._attendant.source.first_read_ns)
            watcher(self._judge.writer.pending)
            self._judge.writer.flush()


def _unsettled(seen: Observation) -> Observation:
    """Without the figures of a settled state."""
    blank = Observation()
    for name in (
        "source_kw", "source_kvar", "absorbed_kw", "outputs", "v_min_pu", "v_max_pu", "bus_v_min_pu", "bus_v_max_pu",
        "frequency_hz", "loading",
    ):  # fmt: skip
        setattr(seen, name, getattr(blank, name))
    return seen
