"""A scenario's relays: `[[ufls]]`, stages of under-frequency load shedding, and `[[protection]]`, those on units."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from bridge import BidSet
from hil_rig.errors import InputError
from hil_rig.protection import FUNCTIONS
from hil_rig.protection.definite_time import LoadSheddingStage, UnitRelay
from hil_rig.scenario.service import as_share
from hil_rig.scenario.sources import GRID

_Ms = Annotated[float, Meta(ge=0, le=1e6)]


class Stage(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    below_hz: Annotated[float, Meta(gt=0, le=1000)]
    # Of all the customers' kW.
    share: float | str
    delay_s: Annotated[float, Meta(ge=0, le=600)] = 0.0
    # How long a relay takes to see a frequency: about three cycles.
    measure_ms: _Ms = 50.0
    # The scenario's, unless these breakers differ.
    breaker_ms: _Ms | None = None

    def __post_init__(self) -> None:
        try:
            if not as_share(self.share):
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
    stages: Sequence[Stage], bids: BidSet, nominal_hz: float, breaker_ms: float
) -> list[LoadSheddingStage]:
    """The stages, wired to customers once, from the first bids.

    The highest setting takes the lowest priority first, and within a priority the last rows. Each stage takes
    customers until it has its share. No critical customer is on a relay.
    """
    if not stages:
        return []
    rows = np.arange(len(bids.p_kw))[::-1]
    rows = rows[(bids.p_kw[rows] > 0) & (True if bids.critical is None else ~bids.critical[rows])]
    if bids.priority is not None:
        rows = rows[np.argsort(-bids.priority[rows], kind="stable")]
    reached_kw, demand_kw = np.cumsum(bids.p_kw[rows]), float(bids.p_kw.clip(0).sum())
    share, taken, wired = 0.0, 0, {}
    for number, stage in sorted(enumerate(stages, 1), key=lambda each: (-each[1].below_hz, each[1].delay_s)):
        if stage.below_hz >= nominal_hz:
            raise InputError(
                f"ufls {number}, below_hz: {stage.below_hz:g} is not below the island's {nominal_hz:g} Hz"
            )
        share += as_share(stage.share)
        end = max(int(np.searchsorted(reached_kw, share * demand_kw * (1 - 1e-9))), taken) + 1
        if end > len(rows):
            raise InputError(
                f"ufls {number}, share: with it the stages take {share:.0%} of the kW, and too few customers "
                "are left who are not critical"
            )
        loads = np.zeros(len(bids.p_kw), np.bool_)
        loads[rows[taken:end]], taken = True, end
        lag_ms = stage.measure_ms + (breaker_ms if stage.breaker_ms is None else stage.breaker_ms)
        wired[number] = LoadSheddingStage(
            stage.below_hz, nominal_hz, loads, round(1e9 * stage.delay_s), round(1e6 * lag_ms)
        )
    return [wired[number] for number in sorted(wired)]
