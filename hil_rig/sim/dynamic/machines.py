"""A fleet in its feeder: the units' integrator, the network under them, and the state in which they start."""

import math
from typing import Any, NamedTuple

from dss_models import LoadedFeeder, ModelError, State
from dss_models.elements.controls import Move, Positions
from dss_models.elements.der import DerOutput
from dss_models.loaded_feeder import judged_buses
from dss_models.solving.solver import Solver
from dss_models.topology.connectivity import Outage
from hil_rig.arrays import Floats
from hil_rig.errors import InputError
from hil_rig.judge.plant import Output
from hil_rig.models.coupling import Diverged
from hil_rig.models.table import Phasors
from hil_rig.scenario.element_events import Feeding
from hil_rig.scenario.fleet import Fleet, settle_controls
from hil_rig.scenario.load import Load
from hil_rig.sim.switching import SiteSwitching

_START_ROUNDS, _START_NS = 64, 60 * 10**9
_CONTINUOUS_ROUNDS = 5


class Snapshot(NamedTuple):
    """All that is judged of a settled state. A black island has no frequency."""

    state: State
    outputs: list[Output]
    frequency_hz: tuple[float, float] | None
    loading: tuple[float, str] | None
    # An engine cannot take power, and the frequency shows it. Whether a battery can is the user's to say.
    absorbed_kw: float = 0.0


def local_buses(model: LoadedFeeder) -> list[str]:
    """Where the model's own generators are."""
    return [name for name in dict.fromkeys(model.der.buses) if name in model.feeder.network.buses]


class Machines:
    """The sites are the units, and then the buses of the model's own generators. Raises InputError.

    With `watch_buses`, one last site spans all the judged buses.
    """

    def __init__(
        self, model: LoadedFeeder, fleet: Fleet, start: Load, supply: DerOutput, step_ms: float,
        watch_buses: bool = False, switching: SiteSwitching | None = None,
    ) -> None:  # fmt: skip
        self.fleet, feeder = fleet, model.feeder
        self.local_buses = local_buses(model)
        sites = [*fleet.buses, *(feeder.network.buses[name] for name in self.local_buses)]
        self.buses = judged_buses(feeder, model.points, fleet.own_buses)
        self._solver = Solver(feeder, model.points, self.buses, model.knee_pu, switching=model.controls)
        self.removed_sources = [source.name for source in self._solver.engine.elements("vsource")[1:]]
        self.network, self.integrator = fleet.connect(
            self._solver, sites, step_ms, self.buses if watch_buses else ()
        )
        self.nominal_hz = self.network.nominal_hz
        self.has_controls = model.controls and model.has_controls
        self.holds_controls = self._solver.holds_over
        self.current_sources = bool(self._solver.engine.elements("isource"))
        self.positions, self.supply, self.load = model.positions, supply, start
        self._solver.set_state(model.positions, supply)
        self.network.set_load(start.p_kw, start.q_kvar)
        self._switching, self.feeding = switching or None, switching.start if switching else Feeding()
        fleet.start_on = [on and k not in self.feeding.stranded for k, on in enumerate(fleet.start_on)]
        if self.feeding.switched:
            reaching = (bus.name in self.feeding.origins for bus in fleet.buses)
            fleet.balanced_on = [
                on and reaches for on, reaches in zip(fleet.balanced_on, reaching, strict=True)
            ]
        if not any(fleet.balanced_on):
            raise InputError(
                "event: no unit reaches any load at the start, where each element that is first closed is open"
            )
        self.feed(self.feeding)
        try:
            self._start()
        except (Diverged, ModelError) as error:
            kva = fleet.capacity(fleet.balanced_on)[0]
            load = f"{math.hypot(start.total_kw + model.other_load_kw, start.total_kvar + model.other_load_kvar):,.0f}"
            field = "source_kind" if fleet.fields == ["source_kind"] else "source"
            raise InputError(
                f"{field}: {kva:,.0f} kVA of units cannot start with {load} kVA of load: {error}"
            ) from None
        except InputError as error:
            if not (model.other_load_kw > 0 and start.total_kw):
                raise
            beside = f"the model's own loads draw {model.other_load_kw:,.0f} kW beside those in the list"
            raise InputError(f"{error} ({beside})") from None

    def _start(self) -> None:
        """Regulators, capacitors and the inverters' own controls start where this supply brings them to rest."""
        integrator, fleet = self.integrator, self.fleet

        def start() -> Phasors:
            integrator.start(fleet.balanced_on)
            return integrator.coupling.sources

        if self.holds_controls:
            for _ in range(_CONTINUOUS_ROUNDS):
                self.network.state(start(), hold=False)
        settle_controls(self.network, start, _START_ROUNDS if self.has_controls else 0)
        if self.holds_controls or self.has_controls:
            self.positions = self._solver.positions
        if not any(fleet.start_on):
            for k in integrator.on.tolist():
                integrator.set_point(k, min(integrator.set_point_kw[k], integrator.limit_kw[k]))
                integrator.disconnect(k)
            return
        for k in integrator.on.tolist():
            if overload := integrator.overload(k):
                setting, cause = overload
                raise fleet.refusal(k, setting, f"to carry the load at the start, {fleet.names[k]} {cause}")
        integrator.settle(_START_NS)

    @property
    def on(self) -> list[bool]:
        return [*map(bool, self.integrator.online)]

    @property
    def block_kw(self) -> float:
        """The largest step of load that the units on line take together."""
        kva = self.integrator.kva
        return math.fsum(
            self.fleet.units[k].block_kw * kva[k] / self.fleet.units[k].kva for k in self.integrator.on
        )

    def save(self) -> Any:
        return (
            self.integrator.save(),
            self.network.volts().copy(),
            self.positions,
            self.supply,
            self.load,
            self.feeding,
        )

    def restore(self, saved: Any) -> None:
        integrator, volts, positions, supply, load, self.feeding = saved
        self.place(positions, supply)
        self.set_load(load)
        self.feed(self.feeding)
        self.integrator.restore(integrator)
        self.network.volts()[:] = volts

    def set_load(self, load: Load) -> None:
        if load is not self.load:
            self.load = load
            if self.network.set_load(load.p_kw, load.q_kvar):
                self.integrator.disturb()
            self.feed(self.feeding)

    def feed(self, feeding: Feeding) -> None:
        """Switch the network's elements so, and open those of the breakers that are off."""
        self.feeding = feeding
        if self._switching and self.network.set_outage(self._switching.outage(feeding, self.load.served)):
            self.integrator.disturb()

    @property
    def outage(self) -> Outage:
        return self._solver.outage

    def place(self, positions: Positions, supply: DerOutput) -> None:
        if (positions, supply) != (self.positions, self.supply):
            self.positions, self.supply = positions, supply
            self._solver.set_state(positions, supply)
            self.integrator.disturb()

    def moves(self) -> dict[int, Move]:
        """What the regulators and capacitors want to do now."""
        self.network.solve(self.integrator.coupling.moved)
        return self._solver.controls.wanted()

    @property
    def storage_kw(self) -> list[float]:
        return self._solver.outputs.storage_kw()

    def snapshot(self, sample: Floats, rated: bool = True) -> Snapshot:
        integrator, on = self.integrator, self.integrator.on
        if not len(on):
            return Snapshot(State.dark(self._solver.gauge), [], None, None)
        state, given_kva = self.network.state(integrator.coupling.moved), integrator.power_kva.tolist()
        limit_kw, kva = integrator.limit_kw.tolist(), integrator.kva.tolist()
        phase_kva = (sample[integrator.columns["i_pu"]] * integrator.v_pu * integrator.kva).tolist()
        i2_pu = sample[integrator.columns["i2_pu"]].tolist()
        outputs = [
            Output(
                unit.name, unit.kind, given_kva[k].real, given_kva[k].imag, limit_kw[k], kva[k], phase_kva[k],
                i2_pu[k], unit.i2_limit,
            )
            for k, unit in enumerate(self.fleet.units)
            if k in on
        ]  # fmt: skip
        f_hz = sample[on] * self.nominal_hz
        absorbed_kw = math.fsum(max(-given_kva[k].real, 0.0) for k in on if self.fleet.units[k].stores_energy)
        frequency_hz = float(f_hz.min()), float(f_hz.max())
        return Snapshot(
            state, outputs, frequency_hz, self._solver.ratings.worst() if rated else None, absorbed_kw
        )
