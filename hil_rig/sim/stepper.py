"""A scenario's island with its events and its points, for whoever steps it from outside."""

from typing import Any

from msgspec.structs import replace

from hil_rig.errors import InputError
from hil_rig.scenario.events import Event
from hil_rig.scenario.settings import RECORDED, Scenario
from hil_rig.sim.attending import order_delay_ns
from hil_rig.sim.dynamic.plant import DynamicPlant
from hil_rig.sim.island_plant import IslandPlant
from hil_rig.sim.plant import FeederPlant
from hil_rig.sim.points import Points


def watched_plant(scenario: Scenario) -> IslandPlant:
    """The plant for a controller that watches. It has no sequencer, and its time runs from 0."""
    if scenario.link or scenario.plant != "opendss":
        raise InputError(f"{scenario.name} is for another simulator, which cannot be stepped from here")
    scenario = replace(scenario, scan=scenario.scan or RECORDED, modbus=None)
    if scenario.dynamic:
        return DynamicPlant(scenario)
    plant = FeederPlant(scenario)
    # Before the first event, the island has at least what its load needs.
    model, start = plant.site.model, plant.site.start
    needed_kva = model.needed_kva(model.trial(start.p_kw, start.q_kvar))
    plant.island.set_capacity(max(next(iter(plant.timetable))[1], needed_kva))
    return plant


class Stepper:
    """It plays the same plant as a judged run does, and keeps nothing of the past. Moving it may raise Unsolved."""

    def __init__(self, scenario: Scenario) -> None:
        self.plant = plant = watched_plant(scenario)
        self.simulator, self.header = plant.simulator, plant.header
        self.points = Points(self.simulator)
        self.points.delay_ns = order_delay_ns(scenario)
        self.simulator.ride.recording = False
        self._timetable = iter(plant.timetable)
        # The events that have been read from the timetable, how many have come, and the latest as it was announced.
        self._events: list[Event] = []
        self._come = 0
        self._event = Event(0, 0.0, 0.0, self.simulator.bids)

    @property
    def now_ns(self) -> int:
        return self.simulator.now_ns

    @property
    def next_event_ns(self) -> int | None:
        if self._come == len(self._events) and (row := next(self._timetable, None)):
            time_ns, capacity_kva, until_ns = row
            self._events.append(
                Event(time_ns, capacity_kva, 0.0, self.plant.bidding.next(time_ns / 1e9), until_ns)
            )
        return self._events[self._come].time_ns if self._come < len(self._events) else None

    def advance(self, until_ns: int) -> list[tuple[int, str]]:
        """Run to that time; an event at the last instant comes in the next call. Returns what happened, and when."""
        plant, simulator, island = self.plant, self.simulator, self.simulator.island
        happened = []
        while (now_ns := simulator.now_ns) < until_ns:
            next_ns = self.next_event_ns
            if due := next_ns is not None and next_ns <= now_ns:
                self._event = plant.net_of_der(plant.announce(self._events[self._come]))
                self._come += 1
                next_ns = self.next_event_ns
                happened.append((now_ns, self._event.story))
            limit_ns = until_ns if next_ns is None else min(until_ns, next_ns)
            plant.play(
                replace(self._event, time_ns=now_ns, until_ns=limit_ns, follow_up=not due), island.has_news
            )
            if island.has_news() and (news := plant.follow_up(replace(self._event, until_ns=None))):
                self._event = news
                happened.append((news.time_ns, news.story))
            if (locked_out := island.locked_out()) is not None:  # Nor does an order close them.
                simulator.breakers.open_now(locked_out)
        simulator.ride.discard()
        return happened

    def save(self) -> Any:
        return self.simulator.save(), self.points.save(), self._come, self._event

    def restore(self, saved: Any) -> None:
        simulator, points, self._come, self._event = saved
        self.simulator.restore(simulator)
        self.points.restore(points)
