"""The controller's copy of a network that is switched: by events, and by breakers with several loads or DER."""

from collections.abc import Callable, Sequence

import numpy as np

from dss_models import Feeder
from dss_models.engine import Floats, Indices, Phasors
from dss_models.replica.feed import Feed
from dss_models.replica.replica import Replica
from dss_models.replica.sensitivity import MeterReading
from dss_models.solving.solver import Solver
from dss_models.topology.connectivity import Names
from dss_models.topology.network import LiveBus
from hil_rig.controller.settings import ControllerSettings
from hil_rig.curtailment import Bids
from hil_rig.curtailment.tree import fed, with_feeders
from hil_rig.errors import InputError
from hil_rig.scenario.bidding import seconds_after_midnight
from hil_rig.scenario.element_events import ElementEvents, Feeding
from hil_rig.scenario.model_breakers import element_named


class SwitchedReplica(Replica):
    """It learns of each event with the request of that time. After `take_breakers`, a load has a value a breaker."""

    def __init__(
        self, feeder: Feeder, points: Sequence[str], settings: ControllerSettings, units: Sequence[LiveBus],
        feed: Callable[[Solver], Feed] | None,
    ) -> None:  # fmt: skip
        super().__init__(
            feeder, points, controls=settings.controls, overload=settings.overload, knee_pu=settings.knee_pu,
            units=units, feed=feed,
        )  # fmt: skip
        self.events = ElementEvents(self.feeder, self.points, settings.source, settings.event, feed is None)
        self._start_s = seconds_after_midnight(settings.start_time)
        self._feeding: Feeding | None = None
        self._lost_der: Names = frozenset()
        self._opened: Names = frozenset()
        self._breakers: Bids | None = None
        # The breakers' names, and the model's line that each is, or "".
        self._ids: Sequence[str] | None = None
        self._elements = np.zeros(0, object)
        if self.events.numbers:
            self._come_to(-1)

    def take_breakers(self, bids: Bids) -> bool:
        """Returns whether they need it, since one is a line of the model or has loads at several points."""
        parts, before, self._breakers = bids.parts, self._breakers, None
        if parts is None or bids.point is None:
            self._switch(frozenset())
            return False
        if parts.point.max(initial=-1) >= len(self.points):
            raise InputError(
                f"a load is at point {parts.point.max()}, and {len(self.points)} points are named"
            )
        if self._ids != bids.ids or len(self._elements) != len(bids):
            self._ids = bids.ids
            self._elements = np.array([self._element_of(bids, row) for row in range(len(bids))], object)
        if any(self._elements) or (parts.point != bids.point[parts.bid]).any():
            self._breakers = bids
        if (before is None) != (self._breakers is None):
            self._idle = None
            self._switch(frozenset())
        return self._breakers is not None

    def _element_of(self, bids: Bids, row: int) -> str:
        """The line of that name, if the breaker's loads are behind it."""
        assert bids.parts is not None
        name = element_named(bids.ids[row]) if len(bids.ids) else ""
        if (
            name.removeprefix("line.") not in self.feeder.network.lines
            or name not in self.feeder.connectivity
        ):
            return ""
        outage = self.events.outage(Feeding(origins=frozenset(self.events.source_buses)), frozenset([name]))
        return name if self.events.cut_off(outage)[bids.parts.point[bids.parts.bid == row]].all() else ""

    def _come_to(self, time_ns: int) -> None:
        feeding = self.events.feeding_at(time_ns)
        if feeding.origins:  # Otherwise nothing is live, and every bid is for nothing.
            self._feeding, self._lost_der = feeding, self.events.der_off_at(time_ns)
            self._switch(self._opened)
            self._feed.strand(feeding.stranded, at_start=time_ns < 0)

    def _switch(self, opened: Names) -> None:
        if opened or self._opened or self._feeding:
            self._opened, feeding = opened, self._feeding or self.events.start
            self._feed.set_outage(self.events.outage(feeding, opened | self._lost_der))

    def _by_point(self, p_kw: Floats, q_kvar: Floats) -> tuple[Floats, Floats]:
        """Open the lines of the breakers that are off. One with no load of its own is taken to be closed."""
        if (bids := self._breakers) is None:
            return p_kw, q_kvar
        assert bids.parts is not None and bids.parent is not None
        parts, bare = bids.parts, np.bincount(bids.parts.bid, minlength=len(bids)) == 0
        closed = fed(bids.parent, with_feeders(bids.parent, (p_kw != 0) | (q_kvar != 0)) | bare)
        self._switch(frozenset(self._elements[closed == 0]) - {""})
        p_kw, q_kvar = (
            np.bincount(parts.point, column * closed[parts.bid], len(self.points)).astype(np.float64)
            for column in (parts.p_kw, parts.q_kvar)
        )
        return p_kw, q_kvar

    def set_capacity(self, capacity_kva: float, time_s: float | None = None) -> None:
        if time_s is not None and self.events.numbers:
            self._come_to(round((time_s - self._start_s) * 1e9) + 1000)
        super().set_capacity(capacity_kva, time_s)

    def solve(self, p_kw: Floats, q_kvar: Floats) -> MeterReading:
        reading = super().solve(*self._by_point(p_kw, q_kvar))
        self._latest = self._latest._replace(load=p_kw.tobytes() + q_kvar.tobytes())
        return reading

    def present_kva(self, p_kw: Floats, q_kvar: Floats, cease_pu: float) -> tuple[float, float]:
        return super().present_kva(*self._by_point(p_kw, q_kvar), cease_pu)

    def climbing_kva(self, p_kw: Floats, q_kvar: Floats, cease_pu: float) -> float:
        return super().climbing_kva(*self._by_point(p_kw, q_kvar), cease_pu)

    def set_load(self, p_kw: Floats, q_kvar: Floats) -> None:
        kept = self._kept
        super().set_load(*self._by_point(p_kw, q_kvar))
        if self._kept is not kept:
            self._kept = self._kept._replace(load=p_kw.tobytes() + q_kvar.tobytes())

    def sensitivities(self, reading: MeterReading, watched: Indices) -> tuple[Phasors, Phasors]:
        """For a breaker, those that give the effect of all its loads, and of its DER as if at its own point."""
        per_kw, per_kvar = super().sensitivities(reading, watched)
        if (bids := self._breakers) is None:
            return per_kw, per_kvar
        assert bids.parts is not None
        # The solution says nothing of a dead point, but that its load would come from the source.
        dead = self.events.cut_off(self._solver.outage)
        per_kw[dead, 0], per_kvar[dead, 0] = 1, 1j
        parts, p_kw, q_kvar = bids.parts, bids.p_kw[:, None], bids.q_kvar[:, None]
        effects = per_kw[bids.point] * (p_kw - np.bincount(parts.bid, parts.p_kw, len(bids))[:, None])
        own = per_kw[parts.point] * parts.p_kw[:, None] + per_kvar[parts.point] * parts.q_kvar[:, None]
        np.add.at(effects, parts.bid, own)
        effects /= np.maximum(p_kw**2 + q_kvar**2, 1e-12)
        return effects * p_kw, effects * q_kvar
