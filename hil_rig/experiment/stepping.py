"""`hil_rig.Simulator`: a scenario's island, for a program that steps it and is its controller."""

from os import PathLike
from typing import Any

from hil_rig.errors import InputError
from hil_rig.experiment.inputs import as_files
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.settings import Scenario
from hil_rig.sim.disturbances import Timetable
from hil_rig.sim.dynamic.assembly import dynamic_island
from hil_rig.sim.island import Island
from hil_rig.sim.points import Points
from hil_rig.sim.quasi_static import QuasiStatic
from hil_rig.sim.simulator import IslandSimulator
from hil_rig.sim.site import Site


class Simulator:
    """A scenario's island, with its events and relays. Keywords override the scenario's settings, as in `run`.

    Bad input raises InputError, and a state with no solution RunError.
    """

    def __init__(self, scenario: str | PathLike[str] | Scenario = "demo", **settings: Any) -> None:
        with as_files(settings) as files:
            island = _island(load_scenario(scenario, **files))
            self._timetable = Timetable(island.site)
            self._events = iter(self._timetable)
        self._simulator = IslandSimulator(island)
        self._points = Points(self._simulator)
        self._next = next(self._events, None)
        if self._next and isinstance(island, QuasiStatic):
            # Before the first event, the island has at least what its load needs.
            site = island.site
            needed_kva = site.model.needed_kva(site.model.trial(site.start.p_kw, site.start.q_kvar))
            island.set_capacity(max(self._next[1], needed_kva))

    @property
    def time_s(self) -> float:
        return self._simulator.now_ns / 1e9

    def step(self, seconds: float) -> dict[str, float]:
        """Run on for this long, and return every point. An event at the last instant comes in the next step."""
        if not (isinstance(seconds, (int, float)) and 0 <= seconds < 1e9):
            raise InputError(f"step: {seconds!r} is not a number of seconds from 0 up")
        simulator, island = self._simulator, self._simulator.island
        until_ns = simulator.now_ns + round(seconds * 1e9)
        while simulator.now_ns < until_ns:
            if self._next and self._next[0] <= simulator.now_ns:
                time_ns, capacity_kva, _ = self._next
                simulator.bids = island.site.bidding.next(time_ns / 1e9)
                for disturbance in self._timetable.at(time_ns, capacity_kva):
                    simulator.apply(disturbance, time_ns)
                self._next = next(self._events, None)
            simulator.advance(min(until_ns, self._next[0]) if self._next else until_ns, island.has_news)
            island.clear_news()
            if (locked_out := island.locked_out()) is not None:  # Nor does an order close them.
                simulator.breakers.open_now(locked_out)
        simulator.ride.discard()
        return self._points.read()

    def write(self, point: str, value: float) -> None:
        """Give a command now. A breaker then takes the scenario's `breaker_ms`."""
        self._points.write(point, value)


def _island(scenario: Scenario) -> Island:
    if scenario.link or scenario.plant != "opendss":
        raise InputError(f"{scenario.name} is for another simulator, which cannot be stepped from here")
    # Whoever steps it is the sequencer too.
    return dynamic_island(scenario, staged=False) if scenario.dynamic else QuasiStatic(Site(scenario))
