"""DER whose bus has been dead. Ours give their power again at once, and real ones wait."""

import math
from collections.abc import Callable

from dss_models import LoadedFeeder
from dss_models.diagnostics import Diagnostic, inconclusive
from dss_models.elements.der import DerOutput
from dss_models.errors import listed
from dss_models.topology.connectivity import Names, Outage
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load

# IEEE 1547's default delay before a DER enters service again.
_ENTER_SERVICE_S = 300
# Less than this can be the solver's noise.
_LEAST_KW = 0.1


class ReturningDer:
    """Finds the decisions that fit only thanks to DER which would still be waiting."""

    def __init__(self, model: LoadedFeeder, start: Outage) -> None:
        self._model = model
        # When each that has lost its supply had it again.
        self._back_ns: dict[str, float] = {}
        self.lose(start)

    def lose(self, outage: Outage) -> None:
        self._back_ns.update(dict.fromkeys(outage.out.intersection(self._model.der.names), math.inf))

    def doubts(
        self, event: Event, load: Load, outage: Outage, opened: Names, output: Callable[[Event], DerOutput]
    ) -> list[Diagnostic]:
        """Once for each iteration, in which the network comes to this `outage`."""
        since_ns = event.time_ns - _ENTER_SERVICE_S * 10**9
        self._back_ns = {name: min(ns, event.time_ns) for name, ns in self._back_ns.items() if ns > since_ns}
        self.lose(outage)
        if not (waiting := sorted(self._back_ns.keys() - outage.out)):
            return []
        counted, without = (
            self._model.trial(load.p_kw, load.q_kvar, supply=output(event), opened=opened | off)
            for off in (frozenset[str](), frozenset(waiting))
        )
        kva = math.hypot(without.source_kw, without.source_kvar)
        fits = kva <= event.capacity_kva and without.source_kw <= event.capacity_kw
        if fits or without.source_kw - counted.source_kw < _LEAST_KW:
            return []
        why = (
            f"at {event.time_ns / 1e9:g} s the load fits only with {listed(waiting, 3)}, which had no supply "
            f"just before; by IEEE 1547's default, DER then wait {_ENTER_SERVICE_S} s, and without them the "
            f"source would give {without.source_kw:,.0f} kW ({kva:,.0f} kVA). A larger reserve_kva leaves room for that"
        )
        return [inconclusive("der-would-wait", "capacity", why)]
