"""The losses of `--n-1`: each unit, in each stretch of the scenario in which the site is an island."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from dss_models.diagnostics import Diagnostic, warning
from dss_models.engine import GENERATORS
from hil_rig.errors import InputError
from hil_rig.scenario.feeder import open_feeder
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.settings import Scenario
from hil_rig.scenario.sources import GRID, Switching, starts_on

# When a unit is lost from a steady start, and how long the island is given to settle after an event.
_FIRST_LOSS_S, _SETTLING_S = 1.0, 30.0
# A unit that is alone for no longer than this, until another joins it, is only starting the island.
_START_UP_S = 60.0
# Where the island changes with the clock, a long stretch has further losses this far apart, up to so many.
_APART_S, _MOST_TIMES = 3600.0, 24
# Of each class of the model's DER, such as PVSystem, so many of the largest are lost.
_MOST_OF_A_CLASS = 10


class Loss(NamedTuple):
    unit: str
    time_s: float
    # The scenario's events from this time on are left out or put off, so that none comes to the island's aid.
    until_s: float


class LossChoice(NamedTuple):
    """One of a scenario's losses, by its number. A search may move their times, but must keep their `units`."""

    der: dict[str, float]
    units: tuple[str, ...]
    number: int

    def kva(self, scenario: Scenario) -> float:
        """The rating of the unit that is lost."""
        return (self.der | {unit.name: unit.kva for unit in scenario.units})[self.units[self.number]]


class _Stretch(NamedTuple):
    """A time with no event. `on` has the units on line, and the grid if it is."""

    start_s: float
    end_s: float
    on: tuple[str, ...]


def model_der(scenario: Scenario) -> dict[str, float]:
    """The kVA of each of the model's own generators, PV and storage that can feed the customers' island."""
    if not any(unit.kind for unit in open_feeder(scenario.feeder, scenario.taken).units.values()):
        return {}
    from hil_rig.sim.site import Site

    model = Site(scenario).model
    return {
        name: model.feeder.units[name].kva or 0.0 for name in model.der.names if name in model.feeder.units
    }


def with_loss(scenario: Scenario, choice: LossChoice | None) -> Scenario:
    if choice is None:
        return scenario
    listed = Contingencies(scenario, choice.der)
    if tuple(loss.unit for loss in listed.losses) != choice.units:
        raise InputError(
            "--n-1: the range of --find changes which losses there are; use --vary for that setting"
        )
    return listed.scenario_of(choice.number)


class Contingencies:
    """A scenario's `losses`, unit by unit, and a diagnostic for whatever they leave out. `der` is `model_der`'s."""

    def __init__(self, scenario: Scenario, der: dict[str, float]) -> None:
        self._scenario, self._der = scenario, der
        self._sources = {unit.name: unit for unit in scenario.units}
        self._units = [*self._sources, *der]
        self.diagnostics: list[Diagnostic] = []
        self._kept, self._own_trips_s = self._sorted_events()
        stretches = list(self._stretches())
        losses = [
            loss for pair in itertools.zip_longest(stretches, stretches[1:]) for loss in self._in(*pair)
        ]
        self.losses: list[Loss] = []
        for unit in self._largest():
            self.losses += (own := [loss for loss in losses if loss.unit == unit])
            if not own:
                self._leave_out("never-lost", f"{unit} is never lost, since no settled island has it on line")
        if not self.losses:
            raise InputError(
                f"--n-1: {scenario.name} has no unit on line in a settled island, so none to lose"
            )

    def scenario_of(self, number: int) -> Scenario:
        """The scenario with one of the `losses`."""
        scenario, loss = self._scenario, self.losses[number]
        end_s = max(loss.until_s, loss.time_s + _SETTLING_S)
        events = []
        for event in self._kept:
            if event.time_s < (
                loss.time_s if event.name == loss.unit.casefold() and event.trip else loss.until_s
            ):
                events.append(event)
            elif (
                event in self._late_starts
            ):  # Without it, the unit or the tie would be closed from the start.
                events.append(replace(event, time_s=end_s))
        last_s = max(loss.time_s, *(event.time_s for event in events), 0.0)
        duration_s = scenario.duration_s and min(scenario.duration_s, end_s)
        if duration_s is not None and duration_s <= last_s:
            duration_s = last_s + _SETTLING_S
        require = scenario.require
        # Losing a source that carried nothing would pass, and show nothing. PV may well give nothing at that hour.
        if loss.unit in self._sources and "trip" not in (*require, *scenario.waive):
            require = (*require, "trip")
        events.append(Switching(time_s=loss.time_s, trip=loss.unit, contingency=True))
        return load_scenario(
            replace(scenario, event=tuple(events), duration_s=duration_s, iterations=None, interval_s=None),
            require=require,
        )

    def _sorted_events(self) -> tuple[list[Switching], list[float]]:
        """The events that stay, and the times of the units' own trips. A late start stays, as does a changeover."""
        events = sorted(self._scenario.event, key=lambda event: event.time_s)
        units = {name.casefold() for name in self._units}
        own = [event for event in events if event.name in units and (event.trip or event.close)]
        first = {event.name: event for event in reversed(own)}
        starts = {event for event in first.values() if event.close}
        starts_s = {event.time_s for event in starts}
        first_of_any = {event.name: event for event in reversed(events) if event.trip or event.close}
        self._late_starts = {
            event for event in first_of_any.values() if event.close and event.name != GRID
        } | starts
        handing_over = {
            event.name: event for event in reversed(own) if event.trip and event.time_s in starts_s
        }
        dropped = [
            event for event in own if event not in starts and event is not handing_over.get(event.name)
        ]
        trips_s = [event.time_s for event in dropped if event.trip]
        if len(trips_s) > 1:
            times = ", ".join(f"{time_s:g}" for time_s in dict.fromkeys(trips_s))
            self._leave_out(
                "one-loss-a-run", f"each run has one loss, in place of the scenario's trips at {times} s"
            )
        return [event for event in events if event not in dropped], trips_s

    def _stretches(self) -> Iterator[_Stretch]:
        names = [*self._units, GRID] if any(event.name == GRID for event in self._kept) else self._units
        switchings = [event for event in self._kept if event.trip or event.close]
        closed = {name.casefold(): starts_on(name, switchings) for name in names}
        times_s = sorted({0.0, *(event.time_s for event in self._kept)})
        for start_s, end_s in itertools.pairwise([*times_s, math.inf]):
            closed |= {event.name: not event.trip for event in switchings if event.time_s == start_s}
            yield _Stretch(start_s, end_s, tuple(name for name in names if closed[name.casefold()]))

    def _in(self, stretch: _Stretch, following: _Stretch | None) -> list[Loss]:
        start_s, end_s, on = stretch
        own_s = next((time_s for time_s in self._own_trips_s if start_s <= time_s < end_s), None)
        if GRID in on:
            # The grid covers a loss, but the scenario may be asking about islanding with that unit out.
            if own_s is None or not any(event.name == GRID and event.time_s >= end_s for event in self._kept):
                return []
            return [Loss(unit, own_s, math.inf) for unit in on if unit != GRID]

        sources = [self._sources[name] for name in on if name in self._sources]
        if not sources:
            return []
        stages = 2 * sum(unit.limit_kw for unit in sources) / sum(unit.block_kw for unit in sources) + 1
        picked_up_s = start_s + stages * self._scenario.pickup_s
        had_grid = GRID in (event.name for event in self._kept if event.trip and 0 < event.time_s <= start_s)
        loaded = self._scenario.start_on or had_grid
        joined = following is not None and any(
            name in self._sources and name not in on for name in following.on
        )
        briefly_alone = len(sources) == 1 and end_s - start_s <= _START_UP_S
        if joined and own_s is None and (briefly_alone or (not loaded and end_s < picked_up_s)):
            self._leave_out(
                "start-up",
                f"no unit is lost from {start_s:g} to {end_s:g} s, while the island is still starting up",
            )
            return []

        if own_s is not None and (loaded or own_s >= picked_up_s):
            first_s = own_s
        elif self._scenario.start_on and not any(event.time_s <= start_s for event in self._kept):
            first_s = _FIRST_LOSS_S
        else:
            ramp_s = max(unit.loading_s for unit in sources)
            first_s = float(math.ceil(max(start_s + max(_SETTLING_S, ramp_s), picked_up_s + _SETTLING_S / 3)))
        return [Loss(unit, time_s, end_s) for time_s in self._times_s(first_s, end_s) for unit in on]

    def _times_s(self, first_s: float, end_s: float) -> list[float]:
        """Where loads or the sun move, or batteries run out, a long stretch is tried through to its end."""
        last_s = min(end_s, self._scenario.duration_s or math.inf) - _SETTLING_S
        changes = self._scenario.load_shapes or self._der or any(unit.kwh for unit in self._sources.values())
        if not changes or not first_s + _START_UP_S < last_s < math.inf:
            return [first_s]
        gaps = min(math.ceil((last_s - first_s) / _APART_S), _MOST_TIMES)
        return [first_s, *(float(round(first_s + (last_s - first_s) * k / gaps)) for k in range(1, gaps + 1))]

    def _largest(self) -> Sequence[str]:
        """The units to lose."""
        chosen = list(self._sources)
        for kind in GENERATORS:
            names = [name for name in self._der if name.partition(".")[0] == kind]
            names.sort(key=lambda name: -self._der[name])
            chosen += names[:_MOST_OF_A_CLASS]
            if rest := names[_MOST_OF_A_CLASS:]:
                self._leave_out(
                    "small-der",
                    f"only the {_MOST_OF_A_CLASS} largest of the model's {len(names):,} {kind} elements are lost; "
                    f"the next is {rest[0]}, of {self._der[rest[0]]:,.6g} kVA",
                )
        return chosen

    def _leave_out(self, code: str, text: str) -> None:
        self.diagnostics.append(warning(code, f"--n-1: {text}"))
