"""Takes an island through the steps of its shapes.

A step between points that are a minute or more apart stands for a slow change. The island then goes from one steady
state to the next, with no transient and with its regulators keeping up. A step between closer points is a real one.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol

from bridge import BidSet
from hil_rig.scenario.load import Load
from hil_rig.sim.breakers import Breakers
from hil_rig.sim.der import Blend
from hil_rig.sim.island import Island

SLOW_NS = 60 * 10**9
# As shares of the time between two points: how long a slow step waits for the decision that it has called for, or
# takes as a ramp; and how long it waits for an island that is still moving.
_GRACE, _PATIENCE = 0.01, 0.1
_LONGEST_SPACING_NS, _POLL_NS = 3600 * 10**9, 500_000_000
_RAMP_PARTS = 10


class Reviewer(Protocol):
    """Looks at each instant, before any step at it, and wants to look again by `due_ns`."""

    due_ns: float
    excess_kva: float

    def look(self, now_ns: int) -> None: ...


class _Progress(NamedTuple):
    """The island has the shapes' values of `taken_ns`, and has gone `part` of the way through the step at `due_ns`."""

    taken_ns: int
    due_ns: float
    spacing_ns: float
    part: int = 0
    # Where the controller is being asked at this step: by how much the step outgrows the supply.
    excess_kva: float | None = None


class ShapeSteps:
    """`set_bids` gives the simulator the loads' new demands, and returns the load that its breakers then have on."""

    def __init__(self, island: Island, breakers: Breakers, set_bids: Callable[[BidSet | None], Load]) -> None:
        self._island, self._breakers, self._set_bids = island, breakers, set_bids
        self._bidding, self._shapes = island.site.bidding, island.site.bidding.shapes
        # With none, the controller learns of a step only from its meters, and so each is spread into a ramp.
        self.review: Reviewer | None = None
        # From here on, the shapes stand still.
        self.end_ns = math.inf
        self.state = self._after(0)

    @property
    def bids(self) -> BidSet | None:
        """The demands that the island has, if loads follow shapes."""
        taken_ns, due_ns, _, part, _ = self.state
        if not self._shapes:
            return None
        return self._bidding.between(taken_ns / 1e9, due_ns / 1e9, part / _RAMP_PARTS)

    def advance(self, now_ns: int, until_ns: int) -> int:
        """As `Island.advance`."""
        island = self._island
        limit_ns = int(min(until_ns, self._take_if_due(now_ns)))
        if self.review and now_ns < self.review.due_ns < limit_ns:
            limit_ns = int(self.review.due_ns)
        with self.holding(now_ns):
            now_ns = island.advance(now_ns, limit_ns)
        if now_ns < self.end_ns:
            excess_kva = 0.0
            if self.review and not island.has_news():
                self.review.look(now_ns)
                excess_kva = max(self.review.excess_kva, 0.0)
            if not island.has_news():
                self._take_if_due(now_ns)
            elif now_ns >= self.state.due_ns and self.state.excess_kva is None:
                self.state = self.state._replace(excess_kva=excess_kva)
        return now_ns

    @contextmanager
    def holding(self, now_ns: int, ahead_ns: int = 0) -> Iterator[None]:
        """The DER and the other loads keep the values that the island has, or those of `ahead_ns` if that is later."""
        taken_ns, due_ns, _, part, _ = self.state
        self.restore(self.state)
        if not part and (ahead_ns or now_ns >= due_ns):
            self._island.der.blend = Blend(max(taken_ns, ahead_ns))
        try:
            yield
        finally:
            self.restore(self.state)

    def restore(self, state: _Progress) -> None:
        """On a ramp, the DER stay part of the way for whoever reads them."""
        self.state = taken_ns, due_ns, _, part, _ = state
        self._island.der.blend = Blend(taken_ns, int(due_ns), part / _RAMP_PARTS) if part else None

    def _take_if_due(self, now_ns: int) -> float:
        """Returns when to look again."""
        island, (_, due_ns, spacing_ns, part, excess_kva) = self._island, self.state
        asked = excess_kva is not None
        if now_ns < due_ns:
            return due_ns
        if due_ns >= self.end_ns:
            return math.inf
        spacing_ns = min(spacing_ns, _LONGEST_SPACING_NS)
        grace_ns = round(_GRACE * spacing_ns)
        if spacing_ns < SLOW_NS:
            self.state = self._after(now_ns)
            island.set_load(self._set_bids(self.bids))
        elif self._shapes and not self.review:
            if now_ns < (part_ns := due_ns + part * grace_ns // _RAMP_PARTS):
                return part_ns
            self.state = self.state._replace(part=part + 1) if part + 1 < _RAMP_PARTS else self._after(now_ns)
            self._drift(now_ns, island.at_rest)
        elif asked and now_ns < (landing_ns := min(self._breakers.last_ns, due_ns + grace_ns)):
            return landing_ns
        elif not island.at_rest and now_ns < due_ns + _PATIENCE * spacing_ns:
            if excess_kva:
                island.spread_shedding(self._bidding.next(now_ns / 1e9), excess_kva, now_ns)
            return now_ns + _POLL_NS
        else:
            self.state = self._after(now_ns)
            self._drift(now_ns, island.at_rest and not asked)
        if island.settled:
            island.settled.reached = False
        return self._take_if_due(now_ns)

    def _drift(self, now_ns: int, controls: bool) -> None:
        # Just before now, since a dispatch order that comes with the step is a real one.
        with self.holding(now_ns, now_ns):
            self._island.drift(self._set_bids(self.bids), now_ns - 1000, controls)

    def _after(self, now_ns: int) -> _Progress:
        changes = [self._island.der.next_step(now_ns)]
        if self._shapes:
            changes.append(self._shapes.next_change(now_ns / 1e9))
        due_ns, spacing_ns = min(
            (math.inf if time_s == math.inf else max(round(time_s * 1e9), now_ns + 1), spacing_s * 1e9)
            for time_s, spacing_s in changes
        )
        return _Progress(now_ns, due_ns, spacing_ns + 1000)
