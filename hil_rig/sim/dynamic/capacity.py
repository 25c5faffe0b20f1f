"""What is withheld from the controller on a dynamic island: the network's share, and room to recover."""

import numpy as np
from msgspec.structs import replace

from bridge import BidSet
from dss_models import LoadedFeeder
from dss_models.elements.der import DerOutput
from dss_models.topology.connectivity import Names
from hil_rig.record.schema import Header
from hil_rig.scenario.bidding import Bidding
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import load_of
from hil_rig.scenario.settings import Scenario
from hil_rig.sim.offer import automatic_reserve
from hil_rig.sim.switching import SiteSwitching

# Customers who crowd together lose more in the lines than the same load spread evenly.
_CROWDING = 1.5


class AvailableCapacity:
    """The units' capacity, less the reserves.

    A unit that is loaded to its kW has nothing with which to bring the frequency back, hence the headroom.
    The network's share is worked out with the model's own source in the units' place.
    """

    def __init__(
        self, scenario: Scenario, model: LoadedFeeder, bidding: Bidding, header: Header, span_kva: tuple[float, float],
        network_aware: bool, switching: SiteSwitching,
    ) -> None:  # fmt: skip
        self._model, self._network_aware, self._switching = model, network_aware, switching
        self._stated_kva, self._headroom = scenario.reserve_kva, scenario.headroom
        self._latest: tuple[tuple[float, float, DerOutput, Names], BidSet, float, float] | None = None
        if self._stated_kva == "auto":
            # The span reaches down to a blackout, for which of course no reserve is enough.
            self._automatic = automatic_reserve(
                model, bidding, header, span_kva, sags=False, absorb_kw=scenario.absorb_kw or 0.0, warns=False,
                algorithm=None if scenario.switching_penalty or scenario.modbus else header.controller,
                switching=switching,
            )  # fmt: skip

    def __call__(self, event: Event, supply: DerOutput) -> Event:
        if not isinstance(self._stated_kva, str):
            return replace(event, reserve_kva=self._stated_kva)
        if not event.capacity_kva:
            return event
        key = event.capacity_kva, event.capacity_kw, supply, self._model.switched
        if not (self._latest and self._latest[0] == key and self._latest[1] is event.bids):
            self._latest = key, event.bids, *self._reserves(event, supply)
        reserve_kva, reserve_kw = self._latest[2:]
        if self._network_aware:  # It takes no reserve, and works the network's share out itself.
            kept_kw = self._headroom * event.capacity_kw
            event, reserve_kw = replace(event, capacity_kw=event.capacity_kw - kept_kw), reserve_kw - kept_kw
        return replace(event, reserve_kva=reserve_kva, reserve_kw=reserve_kw)

    def _reserves(self, event: Event, supply: DerOutput) -> tuple[float, float]:
        usable_kva, usable_kw = (
            (1 - self._headroom) * event.capacity_kva,
            (1 - self._headroom) * event.capacity_kw,
        )
        bids = self._switching.offered(event)
        allowed_kva = usable_kva - self._automatic(usable_kva, bids, supply, None)
        everyone = load_of(bids, np.ones(len(bids.p_kw), np.bool_))
        supply = self._switching.beside_breakers(supply)

        def network_kw(share: float) -> float:
            state = self._model.trial(share * everyone.p_kw, share * everyone.q_kvar, supply=supply)
            return state.source_kw - share * everyone.drawn_kw

        idle_kw = network_kw(0.0)
        share = min(
            allowed_kva / max(everyone.total_kva, 1e-9), (usable_kw - idle_kw) / max(everyone.total_kw, 1e-9)
        )
        lost_kw = network_kw(min(max(share, 0.0), 1.0)) - idle_kw
        if lost_kw != lost_kw:  # It has no solution.
            return event.capacity_kva - allowed_kva, event.capacity_kva - allowed_kva
        extra_kw = idle_kw + max(lost_kw, 0.0) * (1.0 if share >= 1 else _CROWDING)
        return event.capacity_kva - allowed_kva, event.capacity_kw - usable_kw + extra_kw
