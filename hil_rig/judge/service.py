"""The check on what was shed. A blackout keeps every other limit."""

import math
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from dss_models.diagnostics import inconclusive, warning
from dss_models.errors import listed
from hil_rig.arrays import Served
from hil_rig.curtailment.tree import along_path
from hil_rig.judge.priorities import Carries, Tiers
from hil_rig.record.schema import Header
from hil_rig.scenario.events import CutOff, Event
from hil_rig.scenario.load import Load, demand_kw
from hil_rig.scenario.service import Service, as_share

_NAMED = 5


def _cut_off(cut_off: CutOff) -> str:
    if cut_off.everyone:
        return "every load is cut off from the sources"
    return f"critical loads are cut off: {listed(cut_off.critical, _NAMED)}" if cut_off.critical else ""


class ServiceCheck:
    """The check `service`. What it cannot vouch for is reported to `header`."""

    def __init__(self, limits: Service, ids: Sequence[str], header: Header) -> None:
        self._ids, self._header = ids, header
        self._min_served, self._min_utility = as_share(limits.min_served), as_share(limits.min_utility)
        self._max_switchings = math.inf if limits.max_switchings is None else limits.max_switchings
        self._switchings = np.zeros(0 if limits.max_switchings is None else len(ids), np.int64)
        self._tiers: Tiers | None = None

    def failure(
        self, event: Event, load: Load, before: Served, decided: bool, carries: Carries | None = None
    ) -> str:
        """Why this iteration fails, or "". Without a valid decision, a dark island is the fallback's doing.

        `carries` is for a controller that knows the network, and so may shed a load for its voltages or ratings.
        """
        causes = (
            self._critical_off(event, load),
            event.cut_off and _cut_off(event.cut_off),
            decided and self._nobody(event, load),
            decided and load.bids.priority is not None and self._out_of_order(event, load, carries),
            self._min_served and self._too_little_load(event, load),
            self._min_utility and self._too_little_utility(event, load),
            self._max_switchings < math.inf and self._switched_too_often(load.served != before),
        )
        return "; ".join([cause for cause in causes if isinstance(cause, str) and cause])

    def outage_failure(self, event: Event, load: Load, before: Served) -> str:
        """The same while the bus is meant to be dead. Nobody can be served then, and critical loads are only named."""
        if (critical := load.bids.critical) is not None and critical.any():
            dark = f"critical loads were dark from {event.time_ns / 1e9:g} s, in the scenario's own outage"
            self._header.report(warning("critical-dark", f"{dark}: {self._named(np.flatnonzero(critical))}"))
        return self._switched_too_often(load.served != before) if self._max_switchings < math.inf else ""

    def table_failure(self, event: Event, before: Served, between: Served, after: Served) -> str:
        """An armed table is soon replaced by the decision, but a critical load that it drops has been off."""
        if self._max_switchings < math.inf and (cause := self._switched_too_often(before != between)):
            return cause
        critical = event.bids.critical
        if critical is None or not len(rows := np.flatnonzero(critical & (between < before) & (after >= 1))):
            return ""
        names = self._named(rows)
        return f"the armed table shed critical customers until the decision came: {names}"

    def orders_failure(self, event: Event, opened: Served, after: Served, further: NDArray[np.intp]) -> str:
        """Of a controller that watches: what it `opened` on the way, and its switchings beyond the net changes."""
        if self._max_switchings < math.inf and (cause := self._switched_too_often(further)):
            return cause
        critical = event.bids.critical
        if critical is None or not len(rows := np.flatnonzero(critical & (opened > 0) & (after >= 1))):
            return ""
        return f"critical customers were opened, and closed again: {self._named(rows)}"

    def _critical_off(self, event: Event, load: Load) -> str:
        critical = load.bids.critical
        if critical is not None and event.cut_off:
            critical = critical & ~event.cut_off.bids
        if critical is None or not len(rows := np.flatnonzero(critical & (load.served < 1))):
            return ""
        return f"critical customers are off: {self._named(rows)}"

    def _nobody(self, event: Event, load: Load) -> str:
        if load.total_kw or load.total_kvar:
            return ""
        bids = load.bids
        demanding = (bids.p_kw != 0) | (bids.q_kvar != 0)
        if bids.parent is not None:  # A breaker comes with those that feed it.
            bids = replace(
                bids, p_kw=along_path(bids.parent, bids.p_kw), q_kvar=along_path(bids.parent, bids.q_kvar)
            )
        kva = np.hypot(bids.p_kw, bids.q_kvar)
        wanting = np.flatnonzero(
            demanding & ((bids.utility > 0) | (not bids.utility.any())) & event.may_be_on
        )
        if not len(wanting) or load.served[demanding].any():
            return ""
        within_kw = wanting[bids.p_kw[wanting] <= event.allowed_kw]
        wanting = within_kw if len(within_kw) else wanting
        row = wanting[kva[wanting].argmin()]
        smallest = f'"{self._ids[row]}" ({kva[row]:,.6g} kVA)'
        if kva[row] <= event.allowed_kva and len(within_kw):
            return f"nobody is served, though {smallest} fits"
        # The other half is far more than any feeder loses.
        if kva[row] <= event.capacity_kva / 2 and bids.p_kw[row] <= event.capacity_kw / 2:
            self._header.report(
                inconclusive(
                    "no-room",
                    "service",
                    f"nobody was served at {event.time_ns / 1e9:g} s: the reserve of {event.reserve_kva:,.6g} kVA "
                    f"leaves no room even for {smallest}",
                )
            )
        return ""

    def _named(self, rows: NDArray[np.intp]) -> str:
        return listed([self._ids[row] for row in rows[:_NAMED]], _NAMED, len(rows))

    def _out_of_order(self, event: Event, load: Load, carries: Carries | None) -> str:
        tiers = self._tiers = self._tiers or Tiers(load.bids)
        if not len(rows := tiers.passed_over(event, load)):
            return ""
        row = int(rows[0]) if carries is None else tiers.carried(event, load, rows, carries)
        if row is None:
            self._header.report(
                inconclusive(
                    "order-unknown",
                    "service",
                    f'"{self._ids[rows[0]]}" was off at {event.time_ns / 1e9:g} s while a lower priority was served, '
                    "and this plant cannot try whether the network would have carried it",
                )
            )
        if row is None or row < 0:
            return ""
        assert load.bids.priority is not None
        lower = np.flatnonzero((tiers.served_as(load) > tiers.of_row[row]) & (load.served > 0))
        return (
            f'"{self._ids[row]}" (priority {load.bids.priority[row]}) is off and would fit, while lower priorities '
            f"are served: {self._named(lower)}"
        )

    def _too_little_load(self, event: Event, load: Load) -> str:
        if event.cut_off and event.cut_off.islands:
            return ""
        asked_kw = demand_kw(load.bids) + event.part_cut_off_kw
        if load.drawn_kw >= self._min_served * asked_kw * (1 - 1e-9):
            return ""
        return f"{load.drawn_kw / asked_kw:.1%} of the demand is served, and min_served is {self._min_served:.1%}"

    def _too_little_utility(self, event: Event, load: Load) -> str:
        from hil_rig.curtailment import Bids, upper_bound

        bids = Bids(load.bids.p_kw, load.bids.q_kvar, load.bids.utility, critical=load.bids.critical)
        allowed_kva, allowed_kw = max(event.allowed_kva, load.total_kva), max(event.allowed_kw, load.total_kw)
        bound = upper_bound(bids, allowed_kva, load.served, capacity_kw=allowed_kw)
        if load.utility >= self._min_utility * bound * (1 - 1e-6):
            return ""
        share = load.utility / bound
        return f"the utility is {share:.1%} of its upper bound, and min_utility is {self._min_utility:.1%}"

    def _switched_too_often(self, switched: Served | NDArray[np.intp]) -> str:
        self._switchings += switched
        if not len(rows := np.flatnonzero((switched > 0) & (self._switchings > self._max_switchings))):
            return ""
        names = self._named(rows)
        return f"switched more often than max_switchings, {self._max_switchings}: {names}"
