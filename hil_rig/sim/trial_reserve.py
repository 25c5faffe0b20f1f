"""`reserve_kva = "auto"` for an algorithm of ours: try its decisions on a copy of the feeder, off the clock.

On an unbalanced feeder, or one with generation of its own, what fits depends on who is chosen. A reserve that
is safe for any choice would leave most of the capacity unused.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bridge import BidSet
from dss_models import LoadedFeeder, State
from dss_models.elements.der import DerOutput
from dss_models.topology.connectivity import Names
from hil_rig.curtailment import Bids, Curtailer
from hil_rig.scenario.load import Load, load_of
from hil_rig.sim.switching import SiteSwitching

_MOST_TRIES, _MOST_CLIMBS = 10, 3
_NEAR_ENOUGH = 0.01
_RUNGS = 100
# Regulators that take their time can come to rest a step from where a trial puts them.
_CONTROLS_MARGIN = 0.005


# Whether the island, as it stands now, would come through the event with this load.
Survives = Callable[[Load], bool]


class _Try(NamedTuple):
    # By how much it misses: over the capacity, or back into the source.
    miss_kva: float
    amount_kva: float
    load: Load
    state: State


class TrialReserve:
    """A reserve by trial. An island that `sags` must also climb back. `surplus_kw` flow back with nobody on."""

    def __init__(
        self,
        plant: LoadedFeeder,
        algorithm: str,
        sags: bool,
        absorb_kw: float,
        surplus_kw: float,
        switching: SiteSwitching | None = None,
    ) -> None:
        self._plant, self._sags, self._absorb_kw = plant, sags, absorb_kw
        self._switching = switching
        self._own_kw = max(plant.der.most_kw, surplus_kw)
        self._curtailer = Curtailer(algorithm)
        self._bids: BidSet | None = None
        self._known: dict[object, _Try] = {}
        self._hopeless: set[object] = set()
        # The most current on the way out of a sag, against that at nominal voltage.
        self._climb = 1 / plant.knee_pu if sags else 1.0

    def reserve_kva(
        self, capacity_kva: float, bids: BidSet, supply: DerOutput, survives: Survives | None = None
    ) -> float:
        """Negative where the feeder's own generation lets the customers draw more than the capacity."""
        if bids is not self._bids:
            self._bids, self._known, self._hopeless = bids, {}, set()
            checked = Bids(
                bids.p_kw,
                bids.q_kvar,
                bids.utility,
                critical=bids.critical,
                priority=bids.priority,
                parent=bids.parent,
            )
            self._curtailer.bid(checked, True)
        key = capacity_kva, supply, self._plant.positions, self._plant.switched
        if key not in self._known:
            if len(self._known) > 1000:
                self._known, self._hopeless = {}, set()
            self._known[key] = self._choose(capacity_kva, bids, supply)
        best = self._known[key]
        if survives is None or key in self._hopeless:
            return capacity_kva - best.amount_kva
        if best.miss_kva or not best.load.served.any() or not survives(best.load):
            if other := self._any_that_works(capacity_kva, bids, supply, survives):
                best = self._known[key] = other
            else:
                self._hopeless.add(key)
        return capacity_kva - best.amount_kva

    def _any_that_works(
        self, capacity_kva: float, bids: BidSet, supply: DerOutput, survives: Survives
    ) -> _Try | None:
        """With few customers, a slightly different amount picks quite other ones, so no search can close in."""
        plant, tried = self._plant, set()
        most_kva = min(float(np.hypot(bids.p_kw, bids.q_kvar).sum()), 2 * (capacity_kva + self._own_kw))
        for amount_kva in np.linspace(most_kva, 0, _RUNGS, endpoint=False).tolist():
            served = self._curtailer.decide(amount_kva).served
            if not served.any() or served.tobytes() in tried:
                continue
            tried.add(served.tobytes())
            load = load_of(bids, served)
            state = plant.trial(load.p_kw, load.q_kvar, supply=supply, opened=self._opened(load))
            fits = plant.needed_kva(state) <= self._fitting_kva(capacity_kva)
            if fits and -state.source_kw <= self._absorb_kw and survives(load):
                return _Try(0.0, amount_kva, load, state)
        return None

    def _opened(self, load: Load) -> Names:
        return self._switching.opened(load.served) if self._switching else frozenset()

    def _fitting_kva(self, capacity_kva: float) -> float:
        regulated = self._plant.controls and self._plant.has_controls
        return capacity_kva * (1 - _CONTROLS_MARGIN) if regulated else capacity_kva

    def _choose(self, capacity_kva: float, bids: BidSet, supply: DerOutput) -> _Try:
        plant, fitting_kva = self._plant, self._fitting_kva(capacity_kva)
        for _ in range(_MOST_CLIMBS):
            best = self._search(fitting_kva, capacity_kva, bids, supply)
            if not (self._sags and 0 < best.state.worst_amps < math.inf):
                break
            amps = plant.climbing_amps(best.load.p_kw, best.load.q_kvar, supply, self._opened(best.load))
            assumed, self._climb = self._climb, min(amps / best.state.worst_amps, 10.0)
            if plant.needed_kva(best.state, amps) <= fitting_kva and assumed < self._climb * (
                1 + 3 * _NEAR_ENOUGH
            ):
                break
        return best

    def _search(self, fitting_kva: float, capacity_kva: float, bids: BidSet, supply: DerOutput) -> _Try:
        """The largest amount whose decision fits, or else the one that comes nearest."""
        plant = self._plant
        most_kva = float(np.hypot(bids.p_kw, bids.q_kvar).sum())
        low_kva, high_kva, amount_kva = 0.0, most_kva, capacity_kva + 2 * self._own_kw
        tries = []
        for _ in range(_MOST_TRIES):
            load = load_of(bids, self._curtailer.decide(amount_kva).served)
            state = plant.trial(load.p_kw, load.q_kvar, supply=supply, opened=self._opened(load))
            needed_kva = plant.needed_kva(state, state.worst_amps * self._climb)
            everyone = bool(load.served.all())
            # A feeder that needs no shedding is not shed for a margin's sake.
            limit_kva = capacity_kva + plant.tolerance_kva(capacity_kva) / 2 if everyone else fitting_kva
            miss_kva = max(needed_kva - limit_kva, -state.source_kw - self._absorb_kw, 0.0)
            tries.append(_Try(miss_kva, amount_kva, load, state))
            if needed_kva > limit_kva and not state.source_kw < 0:
                high_kva = min(amount_kva, load.total_kva)
            elif everyone or (not miss_kva and needed_kva > (1 - _NEAR_ENOUGH) * fitting_kva):
                break
            else:
                low_kva = amount_kva
            if high_kva - low_kva <= _NEAR_ENOUGH / 4 * high_kva:
                break
            offset_kva = max(load.total_kva - needed_kva, 0.0)
            amount_kva = (
                0.997 * load.total_kva * (fitting_kva + offset_kva) / max(needed_kva + offset_kva, 1e-9)
            )
            if not low_kva < amount_kva < high_kva:
                amount_kva = (low_kva + high_kva) / 2
        return min(tries, key=lambda each: (each.miss_kva, -each.load.total_kva))
