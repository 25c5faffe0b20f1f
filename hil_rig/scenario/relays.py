"""A scenario's relays: `[[ufls]]`, stages of under-frequency load shedding, and `[[protection]]`, those on units."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from dss_models.errors import listed
from hil_rig.arrays import Flags
from hil_rig.curtailment.tree import along_path, least_behind, with_feeders, with_those_behind
from hil_rig.errors import InputError
from hil_rig.protection import FUNCTIONS
from hil_rig.protection.definite_time import LoadSheddingStage, UnitRelay
from hil_rig.scenario.customers import Customers, breaker_key
from hil_rig.scenario.service import as_share
from hil_rig.scenario.sources import GRID

_Ms = Annotated[float, Meta(ge=0, le=1e6)]


class Stage(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    below_hz: Annotated[float, Meta(gt=0, le=1000)]
    # Of all the customers' kW; or else the breakers by name.
    share: float | str | None = None
    breakers: tuple[str, ...] = ()
    delay_s: Annotated[float, Meta(ge=0, le=600)] = 0.0
    # How long a relay takes to see a frequency: about three cycles.
    measure_ms: _Ms = 50.0
    # The scenario's, unless these breakers differ. A breaker's own time in the load list comes first.
    breaker_ms: _Ms | None = None

    def __post_init__(self) -> None:
        if (self.share is None) != bool(self.breakers):
            raise ValueError("give either share or breakers")
        try:
            if self.share is not None and not as_share(self.share):
                raise ValueError("a stage that sheds nothing has no effect")
        except ValueError as error:
            raise ValueError(f"share: {error}") from None


class Protection(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A relay on a unit. `function` is its ANSI number, and `setting` is in that function's own unit."""

    unit: str
    function: str
    setting: Annotated[float, Meta(ge=-1e9, le=1e9)]
    delay_s: Annotated[float, Meta(ge=0, le=1000)] = 0.0


def unit_relays(tables: Sequence[Protection], units: Sequence[str], nominal_hz: float) -> list[UnitRelay]:
    relays, names = [], [name.casefold() for name in units]
    for number, table in enumerate(tables, 1):
        function, unit = table.function.strip().upper(), table.unit.strip().casefold()
        if function not in FUNCTIONS:
            raise InputError(
                f'protection {number}, function: "{table.function}" is not one of {", ".join(FUNCTIONS)}'
            )
        if unit not in names or unit == GRID:
            known = ", ".join(name for name in units if name != GRID)
            raise InputError(f'protection {number}, unit: "{table.unit}" is not one of {known}')
        try:
            relays.append(
                FUNCTIONS[function](function, names.index(unit), table.setting, table.delay_s, nominal_hz)
            )
        except ValueError as error:
            raise InputError(f"protection {number}, setting: {error}") from None
    return relays


def shedding_stages(
    stages: Sequence[Stage], customers: Customers, nominal_hz: float, breaker_ms: float
) -> list[LoadSheddingStage]:
    """The stages, wired once. One whose breakers have unlike times is a stage for each time."""
    for number, stage in enumerate(stages, 1):
        if stage.below_hz >= nominal_hz:
            raise InputError(
                f"ufls {number}, below_hz: {stage.below_hz:g} is not below the island's {nominal_hz:g} Hz"
            )
    wired = {
        number: _named(number, stage.breakers, customers)
        for number, stage in enumerate(stages, 1)
        if stage.breakers
    }
    if len(wired) < len(stages):
        wired |= _by_share(stages, customers, list(wired.values()))
    relays = []
    for number, stage in enumerate(stages, 1):
        usual_ms = breaker_ms if stage.breaker_ms is None else stage.breaker_ms
        times_ms = np.broadcast_to(customers.breaker_times_ms(usual_ms), len(customers))
        for time_ms in np.unique(times_ms[wired[number]]).tolist():
            loads = with_those_behind(customers.parent, wired[number] & (times_ms == time_ms))
            lag_ns = round(1e6 * (stage.measure_ms + time_ms))
            relays.append(
                LoadSheddingStage(stage.below_hz, nominal_hz, loads, round(1e9 * stage.delay_s), lag_ns)
            )
    return relays


def _named(number: int, names: Sequence[str], customers: Customers) -> Flags:
    places = {breaker_key(name): place for place, name in enumerate(customers.ids)}
    places |= {name: place for place, name in enumerate(customers.ids)}
    wired, loads = np.zeros(len(customers), np.bool_), customers.by_load
    for name in names:
        if (place := places.get(name, places.get(breaker_key(name)))) is not None:
            wired[place] = True
        elif loads.breaker is not None and name in loads.ids:
            breaker = customers.ids[loads.breaker[loads.ids.index(name)]]
            raise InputError(f'ufls {number}, breakers: "{name}" is a load; name its breaker, "{breaker}"')
        else:
            raise InputError(f'ufls {number}, breakers: "{name}" is not one of {listed(list(customers.ids))}')
    return wired


def _by_share(stages: Sequence[Stage], customers: Customers, named: list[Flags]) -> dict[int, Flags]:
    """The highest setting takes the lowest priority first, and within a priority the last rows, until it has its share.

    None takes a critical load, or a breaker that feeds one, or one that another stage has `named`.
    """
    count, parent = len(customers), customers.parent
    critical = np.zeros(count, np.bool_) if customers.critical is None else customers.critical
    priority = np.ones(count, np.int32) if customers.priority is None else customers.priority
    depth = np.zeros(count, np.int32)
    if parent is not None:
        critical, priority = with_feeders(parent, critical), least_behind(parent, priority)
        depth = along_path(parent, depth + 1)
    taken_already = with_those_behind(parent, np.any([np.zeros(count, np.bool_), *named], axis=0))
    rows = np.flatnonzero((customers.p_kw > 0) & ~critical & ~taken_already)[::-1]
    rows = rows[np.lexsort((-depth[rows], -priority[rows]))]
    reached_kw, demand_kw = np.cumsum(customers.p_kw[rows]), float(customers.p_kw.clip(0).sum())
    share, taken, wired = 0.0, 0, {}
    for number, stage in sorted(enumerate(stages, 1), key=lambda each: (-each[1].below_hz, each[1].delay_s)):
        if stage.share is None:
            continue
        share += as_share(stage.share)
        end = max(int(np.searchsorted(reached_kw, share * demand_kw * (1 - 1e-9))), taken) + 1
        if end > len(rows):
            raise InputError(
                f"ufls {number}, share: with it the stages take {share:.0%} of the kW, and too few customers "
                "are left who are not critical"
            )
        wired[number] = np.zeros(count, np.bool_)
        wired[number][rows[taken:end]], taken = True, end
    return wired
