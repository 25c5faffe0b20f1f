"""The worst of the states in which the quasi-static island rests with one decision."""

import math

from dss_models import LoadedFeeder, State
from dss_models.loaded_feeder import Case
from hil_rig.judge.plant import Observation
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load


class Settled:
    """Starts from the model's latest `settle`. Sun, batteries and slow controls can bring others before the next event.

    Power and ratings are judged without the current limit, since a collapsed source delivers little.
    """

    def __init__(self, model: LoadedFeeder, event: Event, load: Load, state: State) -> None:
        self._model, self._served = model, load.served
        self._judged = model.positions, model.der_output
        self._latest: State | None = None
        self.seen = Observation(solved=True, tolerance_kva=model.tolerance_kva(event.capacity_kva))
        self._hold_power(state, model.loading())

    @property
    def reached(self) -> bool:
        """Whether the island has come to rest with this decision."""
        return self._latest is not None

    def watch(self, load: Load, case: Case, state: State, at_rest: bool) -> None:
        if load.served is not self._served:
            return
        if not at_rest:
            self.seen.v_frozen_max_pu = max(state.v_max_pu, self.seen.v_frozen_max_pu)
            return
        self.hold_voltages(state)
        if (case.positions, case.der_output) != self._judged:
            self._judged = case.positions, case.der_output
            self._hold_power(self._model.curve(case).nominal, self._model.loading(case))

    def hold_voltages(self, state: State) -> None:
        if state is not self._latest:
            self._latest = state
            self.seen.keep_voltages(state.bus_v_min_pu, state.bus_v_max_pu, state.v_min_pu, state.v_max_pu)

    def _hold_power(self, state: State, loading: tuple[float, str] | None) -> None:
        seen = self.seen
        if not state.solved:
            seen.solved, seen.cause = False, state.cause
            return
        if not math.hypot(state.source_kw, state.source_kvar) <= math.hypot(seen.source_kw, seen.source_kvar):
            seen.source_kw, seen.source_kvar = state.source_kw, state.source_kvar
        seen.absorbed_kw = max(seen.absorbed_kw, -state.source_kw)
        # In their sum, one source would hide another's overload, and what is driven into it.
        for kva in () if self._model.can_limit else self._model.each_source_kva():
            if abs(kva) > math.hypot(seen.source_kw, seen.source_kvar):
                seen.source_kw, seen.source_kvar = kva.real, kva.imag
            seen.absorbed_kw = max(seen.absorbed_kw, -kva.real)
        seen.loading = max(filter(None, [seen.loading, loading]), default=None)
