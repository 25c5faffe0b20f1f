"""GRA as a scanning controller: the baseline for a vendor's device."""

import math
from collections.abc import Mapping

import numpy as np
from msgspec.structs import replace

from hil_rig.arrays import Flags, Floats
from hil_rig.curtailment import Bids, Curtailer
from hil_rig.curtailment.tree import fed
from hil_rig.scenario.sources import GRID
from hil_rig.sim.dynamic.pick_up import PickUp
from hil_rig.sim.dynamic.plant import DynamicPlant
from hil_rig.sim.island_plant import IslandPlant
from hil_rig.sim.points import Points, PointValues

# After a switching, the meters are not believed for this long. They are then looked at, and tables armed, as often.
_SETTLING_S = 1.0
# Shed load is thought of again once this share of the capacity has come free, and not within this time of a decision.
_FREED, _HOLD_OFF_S = 0.05, 30.0
_AMPLE_KVA = 1e12


class ScanningGra:
    """It knows the points, its load list, the units' nameplates, and the scenario's `headroom` and `pickup_s`.

    A decision takes it one scan. If it is `armed`, it has one ready for the loss of each unit, or for each step of a
    ladder of capacities, and sheds in the scan that sees the loss. It restores load in stages.
    """

    def __init__(self, plant: IslandPlant, points: Points, armed: bool) -> None:
        scenario, index, units = plant.site.scenario, points.index, plant.simulator.island.units
        self._bids, self._armed = plant.bidding.first, armed
        self._usable, self._stage_ns = 1 - scenario.headroom, round(scenario.pickup_s * 1e9)
        self._clearing_s = (points.delay_ns + plant.simulator.breakers.slowest_ns) / 1e9
        breakers = [f"breaker.{name}" for name in plant.bidding.customers.ids]
        self._commands = [f"{name}.command" for name in breakers]
        self._kw, self._kvar, self._closed = (
            np.array([index[f"{name}.{part}"] for name in breakers], np.intp)
            for part in ("kw", "kvar", "closed")
        )
        sources = [GRID if name == GRID else f"unit.{name}" for name in units]
        self._given_kw, self._given_kvar = (
            [index[f"{name}.{part}"] for name in sources] for part in ("kw", "kvar")
        )
        self._available = np.array(
            [index[f"{name}.online" if name == GRID else f"{name}.available_kw"] for name in sources]
        )
        # For each kW that a source has available: its kVA, and the step of load that it takes.
        self._is_grid = np.array([name == GRID for name in units])
        self._kva_per_kw, self._block_per_kw = np.ones(len(units)), np.full(len(units), _AMPLE_KVA)
        if isinstance(plant, DynamicPlant):
            for k, unit in enumerate(plant.fleet.units):
                if not self._is_grid[k]:
                    self._kva_per_kw[k], self._block_per_kw[k] = (
                        unit.kva / unit.limit_kw,
                        unit.block_kw / unit.limit_kw,
                    )

        # What each breaker's own loads drew when they were last on, and the losses and all else beside them.
        self._demand_kva = self._bids.p_kw + 1j * self._bids.q_kvar
        self._rest_kva = 0j
        self._available_kw: Floats | None = None
        # What it has commanded, those whom it wants on, and those whom somebody else has opened.
        self._commanded = np.zeros(len(breakers), np.bool_)
        self._wanted, self._tripped = self._commanded, self._commanded
        self._decided: Flags | None = None
        self._tables: list[tuple[Floats, Flags]] = []
        self._armed_for_kva = math.inf
        self._look_s = self._decided_s = self._moved_s = -math.inf
        self._stage_due_ns, self._spare_kw = 0, 0.0

    def __call__(self, points: PointValues) -> Mapping[str, float] | None:
        values, now_s = points.array, points.time_s
        available_kw = np.where(self._is_grid, _AMPLE_KVA, 1.0) * values[self._available]
        before_kw, self._available_kw = self._available_kw, available_kw
        commanded = self._commanded
        if before_kw is None:
            self._commanded = self._wanted = commanded = values[self._closed] > 0
            self._look(values, now_s, available_kw)
            if not commanded.all():
                self._decide(available_kw, now_s)
            return None
        if self._decided is not None:
            self._wanted, self._decided = self._decided, None
            self._stage_due_ns = max(self._stage_due_ns, self._after_shedding_ns(now_s))
        if (available_kw != before_kw).any():
            self._meet_change(values, before_kw, available_kw, now_s)
        elif now_s >= self._look_s and self._decided is None:
            self._look(values, now_s, available_kw)
        if self._wanted is not self._commanded:
            self._follow(values, now_s, available_kw)
        if self._commanded is commanded:
            return None
        if len(rows := np.flatnonzero(self._commanded != commanded).tolist()):
            self._moved_s = now_s + self._clearing_s
            self._look_s = self._moved_s + _SETTLING_S
        return {self._commands[row]: int(self._commanded[row]) for row in rows}

    def _meet_change(self, values: Floats, before_kw: Floats, available_kw: Floats, now_s: float) -> None:
        self._note_tripped(values, now_s)
        self._look_s = now_s + self._clearing_s + _SETTLING_S
        if available_kw.sum() > before_kw.sum():  # Relays let go when generation returns.
            self._commanded = self._commanded & ~self._tripped
            self._tripped = np.zeros_like(self._tripped)
            self._stage_due_ns = round(now_s * 1e9) + self._stage_ns  # A unit takes up its share first.
        else:
            fitting = [(kw.sum(), stays) for kw, stays in self._tables if (kw <= available_kw).all()]
            if fitting:
                self._wanted = self._commanded & max(fitting, key=lambda table: table[0])[1]
        self._tables, self._armed_for_kva = [], math.inf
        self._decide(available_kw, now_s)

    def _look(self, values: Floats, now_s: float, available_kw: Floats) -> None:
        """Read the meters, and decide again if the load has outgrown the units or has left room."""
        self._look_s = now_s + _SETTLING_S
        if not available_kw.any():
            return
        self._note_tripped(values, now_s)
        parent, on = self._bids.parent, fed(self._bids.parent, values[self._closed] > 0)
        own_kva = values[self._kw] + 1j * values[self._kvar]
        if parent is not None:
            np.subtract.at(own_kva, parent[parent >= 0], own_kva[parent >= 0])
        given_kva = complex(values[self._given_kw].sum(), values[self._given_kvar].sum())
        self._demand_kva, self._rest_kva = np.where(on, own_kva, self._demand_kva), given_kva - own_kva.sum()

        kw, kva = float(available_kw.sum()), float(available_kw @ self._kva_per_kw)
        spare_kw = min(kw - given_kva.real, kva - abs(given_kva))
        if self._wanted is self._commanded and math.isnan(self._spare_kw):
            self._spare_kw = spare_kw
        overloaded = now_s > 0 and max(given_kva.real / kw, abs(given_kva) / kva) > (1 + self._usable) / 2
        freed = spare_kw > self._spare_kw + _FREED * kw and now_s >= self._decided_s + _HOLD_OFF_S
        if overloaded or (freed and not (self._wanted | self._tripped).all()):
            self._decide(available_kw, now_s)
        elif self._armed and abs(given_kva - self._armed_for_kva) > 0.01 * abs(given_kva):
            self._armed_for_kva = given_kva  # type: ignore[assignment]
            self._tables = [(kw, self._choose(kw)) for kw in _losses(available_kw, abs(given_kva))]

    def _note_tripped(self, values: Floats, now_s: float) -> None:
        if now_s > self._moved_s:
            self._tripped = self._tripped | (self._commanded & (values[self._closed] == 0))

    def _decide(self, available_kw: Floats, now_s: float) -> None:
        self._decided, self._decided_s, self._spare_kw = self._choose(available_kw), now_s, math.nan

    def _choose(self, available_kw: Floats) -> Flags:
        bids, may_be_on = self._bids, ~self._tripped
        demand_kva = self._demand_kva * may_be_on
        curtailer = Curtailer("gra")
        curtailer.bid(
            Bids(
                demand_kva.real, demand_kva.imag, bids.utility * may_be_on, critical=bids.critical,
                priority=bids.priority, parent=bids.parent,
            ),
            False,
        )  # fmt: skip
        everyone_kva = demand_kva.sum()
        kw = self._usable * available_kw.sum() - self._rest_kva.real
        kva = self._usable * available_kw @ self._kva_per_kw - (
            abs(everyone_kva + self._rest_kva) - abs(everyone_kva)
        )
        if not available_kw.any():
            kw = kva = 0.0
        served = curtailer.decide(max(kva, 0.0), capacity_kw=max(kw, 0.0)).served
        # Those whom relays hold off keep their command.
        return np.where(may_be_on, served > 0, self._commanded)

    def _after_shedding_ns(self, now_s: float) -> int:
        sheds = (self._commanded & ~self._wanted).any() or now_s < self._moved_s + _SETTLING_S
        return round((now_s + self._clearing_s) * 1e9) + self._stage_ns if sheds else 0

    def _follow(self, values: Floats, now_s: float, available_kw: Floats) -> None:
        """Open at once, and close a stage when one is due."""
        now_ns, commanded, wanted = round(now_s * 1e9), self._commanded, self._wanted
        if (commanded & ~wanted).any():
            self._commanded = commanded & wanted
        elif (commanded == wanted).all():
            self._wanted = commanded
        elif now_ns >= self._stage_due_ns and self._decided is None:
            bids = replace(self._bids, p_kw=self._demand_kva.real, q_kvar=self._demand_kva.imag)
            stage = PickUp(commanded, wanted).staged(
                bids, now_ns, available_kw @ self._block_per_kw, self._stage_ns
            )
            self._commanded, self._stage_due_ns = stage.closed > 0, stage.ready_ns

    def close(self) -> None:
        """It holds nothing."""


def _losses(available_kw: Floats, load_kva: float) -> list[Floats]:
    """What would be left without each source; or of an only one, a ladder up to ample for the load."""
    if len(available_kw) == 1:
        return [np.minimum(available_kw, 1.2 * load_kva) * rung / 16 for rung in range(16)]
    return [available_kw * (np.arange(len(available_kw)) != lost) for lost in np.flatnonzero(available_kw)]
