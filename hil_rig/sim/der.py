"""The model's own PV, storage and generators (DER) over a run: they follow the clock, run out, cease and trip."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from dss_models import State
from dss_models.elements.der import DerOutput, blended
from dss_models.elements.dispatch import DerSchedule, DispatchState
from hil_rig.compliance import Rules, TripTimers
from hil_rig.scenario.load_shapes import LoadShapes

Numbers = frozenset[int]


class DerState(NamedTuple):
    """The energy and state of each, and the DER that give nothing: for now, and for good."""

    dispatch: DispatchState
    ceased: Numbers = frozenset()
    tripped: Numbers = frozenset()


class Blend(NamedTuple):
    """Whatever follows a shape stands as at `from_ns`, or that `share` of the way to how it stands at `to_ns`."""

    from_ns: int
    to_ns: int = 0
    share: float = 0.0


class Der:
    """The DER of one island. Times are the run's, which starts `start_s` after midnight. Voltages go by `sites`.

    One ceases only at low voltage. Ceasing at a high one would help the run to pass, and cannot be counted on.
    """

    def __init__(
        self,
        schedule: DerSchedule,
        sites: Sequence[str],
        rules: Rules,
        start_s: float,
        report: Callable[..., None],
        shapes: LoadShapes | None = None,
    ) -> None:
        """`report` takes diagnostics, as the run comes to times at which an output cannot be vouched for."""
        self._schedule, self._start_s, self._report = schedule, start_s, report
        self._sites = {unit: sites.index(bus) for unit, bus in enumerate(schedule.buses) if bus in sites}
        # The loads that are no customers follow their shapes as part of the output.
        self._loads = shapes.other_loads if shapes and shapes.other_names else None
        self.blend: Blend | None = None
        self.ceases_below_pu = rules.ceases_below_pu
        self.start = DerState(schedule.start(start_s))
        report(*schedule.diagnostics_at_start(start_s))

    def __bool__(self) -> bool:
        return bool(self._schedule or self._loads)

    def number(self, name: str) -> int | None:
        """That of an element such as "Generator.chp", if it is one of the DER."""
        return next(
            (n for n, known in enumerate(self._schedule.names) if known.casefold() == name.casefold()), None
        )

    def switched(self, state: DerState, name: str, closed: bool) -> DerState:
        """Once that element is connected or lost, if it is one of the DER."""
        if (number := self.number(name)) is None:
            return state
        return state._replace(tripped=state.tripped - {number} if closed else state.tripped | {number})

    def start_without(self, names: Iterable[str]) -> None:
        for name in names:
            self.start = self.switched(self.start, name, closed=False)

    def output(self, state: DerState, now_ns: int, until_ns: int | None = None) -> DerOutput:
        """With `until_ns`, the least until then."""
        output = self._output(state, now_ns, until_ns)
        if self.blend is None:
            return output
        from_ns, to_ns, share = self.blend
        held = self._output(state, from_ns)
        if share:
            held = blended(held, self._output(state, to_ns), share)
        shaped = itertools.chain(self._schedule.shaped, itertools.repeat(True))
        return tuple(
            then if follows else now for now, then, follows in zip(output, held, shaped, strict=False)
        )

    def next_step(self, now_ns: int) -> tuple[float, float]:
        """When a shape may next step, and how far apart its points are, in seconds."""
        time_s, spacing_s = self._schedule.next_step(self._start_s + now_ns / 1e9)
        return time_s - self._start_s, spacing_s

    def _output(self, state: DerState, now_ns: int, until_ns: int | None = None) -> DerOutput:
        until_s = None if until_ns is None else self._start_s + (until_ns - 1000) / 1e9
        now_s = self._start_s + now_ns / 1e9
        self._report(*self._schedule.diagnostics_at(now_s, state.dispatch))
        output = self._schedule.output(
            now_s, state.dispatch, state.ceased | state.tripped, until_s and max(until_s, now_s)
        )
        return output + self._loads(now_ns / 1e9) if self._loads else output

    def least_kw(self, state: DerState, now_ns: int, until_ns: int) -> list[float]:
        """What each can be counted on for until then, if it stays connected."""
        now_s, until_s = (self._start_s + ns / 1e9 for ns in (now_ns, max(until_ns - 1000, now_ns)))
        return self._schedule.least_kw(now_s, state.dispatch, until_s)

    def sites(self, state: DerState) -> dict[int, int]:
        """The site of each that is still connected."""
        return {unit: site for unit, site in self._sites.items() if unit not in state.tripped}

    def cease_and_return(
        self, state: DerState, solve: Callable[[DerState], Sequence[float]],
        first: Callable[[Numbers, Numbers], Numbers] = lambda changing, returned: changing,
    ) -> DerState:  # fmt: skip
        """Which have ceased once the voltages that `solve` gives agree with that.

        One that ceases deepens the sag. One that comes back, and would only cease again, stays off. Of those that
        are about to change, `first` picks the ones that do so before the next solve.
        """
        returned: Numbers = frozenset()
        while True:
            v_pu = solve(state)
            low = {unit for unit, site in self._sites.items() if v_pu[site] < self.ceases_below_pu}
            if not (changing := (state.ceased & returned | low) ^ state.ceased):
                return state
            changing = first(changing, returned)
            returned |= state.ceased & changing
            state = state._replace(ceased=state.ceased ^ changing)

    def first_to_cross(self, units: Numbers, share: float, reached: State) -> tuple[int, float]:
        """Which of these ceases or returns first as the source moves from `share`, and at about what share."""
        low, high = sorted((share, reached.share))

        def crossing(unit: int) -> float:
            v_pu = reached.sites_pu[0][self._sites[unit]]
            return min(max(reached.share * self.ceases_below_pu / v_pu, low), high) if v_pu else share

        first = min(units, key=lambda unit: abs(crossing(unit) - share))
        return first, crossing(first)

    def steady_ns(self, state: DerState, now_ns: int, storage_kw: Sequence[float]) -> float:
        """How long until a shape moves on, or a battery is empty or full."""
        steady_s = self._schedule.steady_s(self._start_s + now_ns / 1e9, state.dispatch, storage_kw)
        return max(math.ceil(steady_s * 1e9), 1000) if steady_s < math.inf else math.inf

    def trips_in_ns(
        self, state: DerState, timers: TripTimers, v_min_pu: Sequence[float], v_max_pu: Sequence[float]
    ) -> dict[int, float]:
        """For each that is still connected, how long it can stay at these voltages."""
        return {
            unit: max(timers.left_ns(site, v_min_pu[site], v_max_pu[site]), 1)
            for unit, site in self.sites(state).items()
        }

    def after(self, state: DerState, now_ns: int, storage_kw: Sequence[float], duration_ns: int) -> DerState:
        now_s = self._start_s + now_ns / 1e9
        return state._replace(
            dispatch=self._schedule.after(now_s, state.dispatch, storage_kw, duration_ns / 1e9)
        )
