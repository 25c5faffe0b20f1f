"""A sweep's cells: every combination of the varied settings, and the scenario of each."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from msgspec.structs import replace

from hil_rig.errors import InputError
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.settings import Scenario
from hil_rig.scenario.sources import GRID, Switching, named, starts_on
from hil_rig.sweeps.schema import LOST
from hil_rig.sweeps.search import TYPICAL_RUNS
from hil_rig.sweeps.setting import Setting, Value, changed
from hil_rig.sweeps.values import Span, Values, search_span

MOST_RUNS = 100_000
# When a unit is lost, where the scenario trips none itself; and how long the island has had to settle by then.
_FIRST_LOSS_S, _SETTLING_S = 1.0, 30.0


class SweepGrid:
    """The cells of a sweep. It refuses a name that is no setting, and more than `most_runs` runs."""

    def __init__(
        self, scenario: Scenario, vary: Iterable[tuple[str, Any]], find: tuple[str, str] | None = None,
        n_minus_1: bool = False, most_runs: int = MOST_RUNS,
    ) -> None:  # fmt: skip
        self.scenario = scenario
        given = [Values(Setting(name, scenario), values) for name, values in vary]
        self._settings = {values.setting.name: values.setting for values in given}
        self.find: tuple[Setting, Span] | None = None
        self.find_text = None
        if find:
            setting = Setting(find[0], scenario)
            self.find, self.find_text = (setting, search_span(setting, find[1])), (setting.name, find[1])
        _refuse_twice([values.setting for values in given] + ([self.find[0]] if self.find else []))
        if not (given or find or n_minus_1):
            raise InputError("there is nothing to sweep: give --vary, --find or --n-1")
        if n_minus_1 and not scenario.source:
            raise InputError(f"--n-1: {scenario.name} has no [[source]] tables, so it has no units to lose")

        self.axes: dict[str, list[Value]] = {}
        if n_minus_1:
            self.axes[LOST] = [unit.name for unit in named(scenario.source)]
        counts = {name: len(units) for name, units in self.axes.items()}
        counts |= {values.setting.name: values.count for values in given}
        _refuse_absurd(counts | ({"--find": TYPICAL_RUNS} if find else {}), most_runs)
        self.axes |= {values.setting.name: values.listed() for values in given}

    def __len__(self) -> int:
        return math.prod(map(len, self.axes.values()))

    def settings(self, index: int) -> dict[str, Value]:
        """A cell's value on each axis. The last axis changes fastest."""
        values = {}
        for name, axis in reversed(self.axes.items()):
            index, along = divmod(index, len(axis))
            values[name] = axis[along]
        return dict(reversed(values.items()))

    def cell(self, index: int, searched: Value = None) -> Scenario:
        """With `--find`, at the value `searched`, or else the range's first. Raises InputError."""
        return losing(self.before_loss(index, searched), self.settings(index).get(LOST))

    def before_loss(self, index: int, searched: Value = None) -> Scenario:
        values = {self._settings[name]: value for name, value in self.settings(index).items() if name != LOST}
        if self.find:
            setting, span = self.find
            values[setting] = span.value(span.first) if searched is None else searched
        return changed(self.scenario, values)


def losing(scenario: Scenario, name: Value) -> Scenario:
    """This unit's trip, in place of the units' own trips and returns. The grid's events and late starts stay."""
    if not isinstance(name, str):
        return scenario
    events = sorted(scenario.event, key=lambda event: event.time_s)
    first = {event.name: event for event in reversed(events)}
    kept = [event for event in events if event.name == GRID or (event.close and event is first[event.name])]
    trips_s = [event.time_s for event in events if event.trip and event.name != GRID]
    # An island that starts with nobody on serves them at 0 s, in stages.
    earlier_s = [event.time_s for event in kept] + [0.0] * (not scenario.start_on)
    time_s = trips_s[0] if trips_s else max(earlier_s) + _SETTLING_S if earlier_s else _FIRST_LOSS_S
    if not starts_on(name, events) and time_s <= first[name.casefold()].time_s:
        time_s = first[name.casefold()].time_s + _SETTLING_S
    duration_s = scenario.duration_s
    if duration_s is not None and duration_s <= time_s:
        duration_s = time_s + _SETTLING_S
    lost = Switching(time_s=time_s, trip=name)
    # Losing a unit that carried nothing would pass, and show nothing.
    require = [*scenario.require, *(["trip"] if "trip" not in scenario.waive else [])]
    return load_scenario(
        replace(scenario, event=(*kept, lost), duration_s=duration_s, iterations=None, interval_s=None),
        require=require,
    )


def _refuse_twice(settings: Sequence[Setting]) -> None:
    for index, setting in enumerate(settings):
        if any(setting.overlaps(earlier) for earlier in settings[:index]):
            raise InputError(f"{setting.name}: it is swept twice; give all its values at once")


def _refuse_absurd(counts: dict[str, int], most_runs: int) -> None:
    if (runs := math.prod(counts.values())) > most_runs:
        factors = " x ".join(f"{count:,} of {name}" for name, count in counts.items())
        raise InputError(
            f"the sweep would take {runs:,} runs ({factors}), and the limit is {most_runs:,}: "
            "take fewer values, let --find close in on one setting, or raise --max-runs"
        )
