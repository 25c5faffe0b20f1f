"""When a day's run asks the controller again: the load has outgrown the sources, or shed load would fit again."""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from dss_models import State
from hil_rig.arrays import Flags, Served
from hil_rig.judge.answer import infeasibility
from hil_rig.judge.priorities import Tiers
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load, load_of
from hil_rig.sim.simulator import IslandSimulator

Known = TypeVar("Known")

OUTGROWN, FITS_AGAIN, TABLES_STALE = (
    "the load outgrows the supply",
    "shed load would fit again",
    "the load has moved since the tables were armed",
)
_REMEMBERED = 256
# An excess of which no more is known than that there is one.
_UNKNOWN_KVA = 1e-9


class Reviewed(Protocol):
    """What a review needs of an IslandPlant."""

    simulator: IslandSimulator
    network_aware: bool

    def brought_up_to(self, event: Event, now_ns: int) -> Event: ...

    def conditions(self, event: Event) -> Hashable: ...

    def with_reserve(self, event: Event) -> Event: ...

    def trial(self, event: Event, load: Load) -> State: ...


class _Room(NamedTuple):
    """What is spare beside those who are on, and those of the others who would fit in it or before lower priorities."""

    kva: float
    fits: Flags


class Review:
    """It watches from one event to the next, and all that it knows of a run begins afresh with each.

    Load that outgrows the supply is told at once. Shed load must have fitted for `hold_off_s`, so that nothing hunts.
    """

    def __init__(self, plant: Reviewed) -> None:
        site = plant.simulator.island.site
        self._plant, self._scenario, self._model = plant, site.scenario, site.model
        self._hold_off_ns = round(self._scenario.hold_off_s * 1e9)
        bids = site.bidding.first
        self._tiers = None if bids.priority is None else Tiers(bids)
        self._outgrown: dict[Hashable, float] = {}
        self._rooms: dict[Hashable, _Room] = {}
        # When the controller is to be asked, if things stay as they are.
        self.due_ns = math.inf
        # By how much the load outgrew the supply at the latest look.
        self.excess_kva = 0.0

    def begin(self, event: Event, ordered: Served) -> None:
        """The breakers have been told to have `ordered` on."""
        self._event, self._ordered = event, ordered * event.may_be_on
        self._first = self._latest = self._plant.conditions(event)
        self._shedding = bool((ordered < event.may_be_on).any() and event.capacity_kva)
        if self._shedding:
            self._first_room = self._room(event)
        self.due_ns, self._reason = math.inf, ""

    def look(self, now_ns: int) -> None:
        """Whatever the controller should hear goes among the island's news."""
        self.excess_kva = 0.0
        if not self._event.capacity_kva:
            return
        island, event = self._plant.simulator.island, self._plant.brought_up_to(self._event, now_ns)
        if (conditions := self._plant.conditions(event)) != self._latest:
            self._latest = conditions
            self.excess_kva = self._recalled(self._outgrown, event, lambda: self._excess_kva(event))
            if self.excess_kva > 0:
                return island.reviews.append(OUTGROWN)
            if self._scenario.pre_arm:
                stale = conditions != self._first
                self.due_ns = self._event.time_ns + self._hold_off_ns if stale else math.inf
                self._reason = TABLES_STALE
            elif self._shedding and self._fits_again(event):
                self.due_ns, self._reason = min(self.due_ns, now_ns + self._hold_off_ns), FITS_AGAIN
            else:
                self.due_ns = math.inf
        if now_ns >= self.due_ns:
            self.due_ns = math.inf
            island.reviews.append(self._reason)

    def _recalled(self, known: dict[Hashable, Known], event: Event, work_out: Callable[[], Known]) -> Known:
        """The days come round again, and so do a budget's reruns."""
        key = self._plant.conditions(event), event.capacity_kva, self._ordered.tobytes()
        if key not in known:
            if len(known) >= _REMEMBERED:
                del known[next(iter(known))]
            known[key] = work_out()
        return known[key]

    def _excess_kva(self, event: Event) -> float:
        """By a power flow, since what fits can depend on who is on. Units keep their headroom."""
        plant, scenario, model = self._plant, self._scenario, self._model
        stated = scenario.reserve_kva != "auto"
        usable = 1 - scenario.headroom if scenario.dynamic and not stated else 1.0
        state = plant.trial(event, load_of(event.bids, self._ordered))
        if not state.solved:
            return _UNKNOWN_KVA
        excess_kva = max(
            model.needed_kva(state)
            - usable * event.capacity_kva
            - model.tolerance_kva(event.capacity_kva) / 2,
            state.source_kw - usable * event.capacity_kw,
        )
        if plant.network_aware:
            loading = model.loading()
            within = scenario.v_min_pu <= state.v_min_pu and state.v_max_pu <= scenario.v_max_pu
            if not within or (loading and loading[0] > 1):
                return max(excess_kva, _UNKNOWN_KVA)
        elif stated:
            offer = plant.with_reserve(event)
            if infeasibility(offer, load := load_of(offer.bids, self._ordered)):
                return max(load.total_kva - offer.allowed_kva, load.total_kw - offer.allowed_kw)
        return excess_kva

    def _room(self, event: Event) -> _Room:
        def work_out() -> _Room:
            offer, off = self._plant.with_reserve(event), 1.0 - self._ordered
            bids = offer.bids
            load = load_of(bids, self._ordered)
            p_kw, q_kvar = load.total_kw + off * bids.p_kw, load.total_kvar + off * bids.q_kvar
            fits = (np.hypot(p_kw, q_kvar) <= offer.allowed_kva) & (p_kw <= offer.allowed_kw)
            if self._tiers:
                fits[self._tiers.passed_over(offer, load)] = True
            wanting = (off > 0) & ((bids.p_kw != 0) | (bids.q_kvar != 0))
            spare_kva = min(offer.allowed_kva - load.total_kva, offer.allowed_kw - load.total_kw)
            return _Room(spare_kva, fits & wanting)

        room = self._recalled(self._rooms, event, work_out)
        return room._replace(fits=room.fits & event.may_be_on)

    def _fits_again(self, event: Event) -> bool:
        """One that the controller left off though it fitted counts only once the room has grown by its size."""
        room, first, bids = self._room(event), self._first_room, event.bids
        grown = room.kva - first.kva >= np.hypot(bids.p_kw, bids.q_kvar)
        return bool((room.fits & (~first.fits | grown)).any())
