"""The reserve of each event: the scenario's own figure, or whichever automatic one suits the feeder and controller."""

import math
from collections.abc import Callable

import numpy as np

from bridge import BidSet
from dss_models import LoadedFeeder, State
from dss_models.diagnostics import Diagnostic, warning
from dss_models.elements.der import DerOutput
from dss_models.topology.connectivity import Names
from hil_rig.curtailment.registry import ALGORITHMS
from hil_rig.record.schema import Header
from hil_rig.scenario.bidding import Bidding
from hil_rig.scenario.load import demand_kw
from hil_rig.sim.reserve import AutoReserve
from hil_rig.sim.switching import SiteSwitching
from hil_rig.sim.trial_reserve import Survives, TrialReserve

# Of a capacity, the bids, the least that the model's own units give until the next event, and a test of a decision.
ReserveRule = Callable[[float, BidSet, DerOutput, Survives | None], float]

_REMEMBERED_TABLES = 64
# Less than this can be the solver's noise.
_LEAST_SURPLUS_KW = 0.1


def automatic_reserve(
    model: LoadedFeeder, bidding: Bidding, header: Header, span_kva: tuple[float, float], *, sags: bool,
    algorithm: str | None, absorb_kw: float, ladder: bool = False, warns: bool = True,
    switching: SiteSwitching | None = None,
) -> ReserveRule:  # fmt: skip
    """For capacities within `span_kva`, and with `ladder` all below it too.

    `algorithm` is the controller's, if its decisions can be foreseen. With `warns`, the header is told if the least
    capacity is too little whoever is shed.
    """
    nothing = np.zeros(len(model.points))
    everyone_off = switching.opened(np.zeros(len(bidding.customers))) if switching else frozenset()
    idle = model.trial(nothing, nothing, opened=everyone_off)
    if warns and span_kva[1] < math.inf:
        header.report(*_hopeless(model, idle, span_kva[0]))
    # A negative load or an induction generator is no unit, and shows only as power that flows back.
    surplus_kw = -idle.source_kw if -idle.source_kw > _LEAST_SURPLUS_KW else 0.0
    span_kva = (0.0, span_kva[1]) if ladder else span_kva
    known = ALGORITHMS.get(algorithm or "")
    if (
        known
        and (model.der or surplus_kw or everyone_off or not model.balanced)
        and (known.needs_network or not known.extra)
    ):
        assert algorithm is not None
        return TrialReserve(
            model, "gra" if known.needs_network else algorithm, sags, absorb_kw, surplus_kw, switching
        ).reserve_kva
    if not model.balanced:
        why = (
            "the automatic reserve allows for a controller that puts all it serves on one phase; "
            "give --reserve KVA to offer it more"
        )
        header.report(warning("reserve-for-one-phase", why))
    tables: dict[tuple[DerOutput, Names, object], AutoReserve] = {}

    def reserve_kva(capacity_kva: float, bids: BidSet, supply: DerOutput, _: Survives | None) -> float:
        # A breaker's bid is net of the generation behind it, and the network carries the whole of its load.
        netted_kw = demand_kw(bids) - float(bids.p_kw.sum()) if bids.parts else 0.0
        supply = switching.beside_breakers(supply) if switching else supply
        usual = bids if bidding.shapes else bidding.first
        if (key := (supply, model.switched, usual.parts or usual)) not in tables:
            if len(tables) > _REMEMBERED_TABLES:
                tables.clear()
            tables[key] = AutoReserve(
                model,
                usual,
                span_kva[0],
                span_kva[1] + (model.der.most_kw if everyone_off else 0.0),
                bidding.redrawn,
                sags=sags,
                any_phase=not model.balanced,
                supply=supply,
                surplus_kw=surplus_kw,
            )
        if netted_kw > 0:
            return max(tables[key](capacity_kva), tables[key](capacity_kva + netted_kw))
        return tables[key](capacity_kva)

    return reserve_kva


def _hopeless(model: LoadedFeeder, idle: State, capacity_kva: float) -> list[Diagnostic]:
    """Customers can take up a surplus of kW or of kvar, so only what the source gives is sure to stay."""
    least_kva = math.hypot(max(idle.source_kw, 0.0), max(idle.source_kvar, 0.0))
    if not least_kva > capacity_kva + model.tolerance_kva(capacity_kva):
        return []
    why = (
        f"no reserve is enough at a capacity of {capacity_kva:,.0f} kVA: the feeder draws about "
        f"{least_kva:,.0f} kVA or more, whoever is shed"
    )
    return [warning("no-reserve-enough", why)]
