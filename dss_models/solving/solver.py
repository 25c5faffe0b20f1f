"""One copy of the model in an engine of its own, with a load of ours at each connection point."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from dss_models.elements.controls import Controls, Positions
from dss_models.elements.der import LEAST_VMIN_PU, DerOutput, Outputs, VoltageHolders, without_current_limit
from dss_models.elements.ratings import Ratings
from dss_models.engine import (
    CONTROLS_OFF,
    GENERATORS,
    METERS,
    PROTECTION,
    Element,
    LoadBatch,
    Phasors,
    Sources,
)
from dss_models.feeder import MAX_ITERATIONS, Feeder
from dss_models.reading.syntax import quoted
from dss_models.solving.isolation import Isolation
from dss_models.state import Gauge, State
from dss_models.topology.connectivity import INTACT, Outage
from dss_models.topology.network import LiveBus
from dss_models.topology.points import Point

TOLERANCE_PU = 1e-6

_CONTINUOUS_CONTROLS = (
    "invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "upfccontrol", "espvlcontrol",
)  # fmt: skip
_ADMITTANCE = 2
_STORAGE_ROUNDS = 10
_STARTING_ITERATIONS = 5
_OURS = "hil_rig_point"


class Solver:
    """A copy of the feeder that can be solved for any customers' load.

    With `switching`, regulators and capacitors may act; otherwise they stay where `set_state` puts them.
    With `own_models`, customers that replace a load follow their voltage as the model states for it.
    """

    def __init__(
        self,
        feeder: Feeder,
        points: Sequence[Point],
        buses: Sequence[LiveBus],
        knee_pu: float,
        *,
        switching: bool,
        own_models: bool = True,
    ) -> None:
        self.feeder, self._knee_pu = feeder, knee_pu
        self._own_models = own_models and not feeder.bundled
        self.engine = engine = feeder.solved_engine()
        self._take_over_controls(switching)
        for unit in without_current_limit(engine):
            unit.edit(vminpu=LEAST_VMIN_PU)
        self.outputs = Outputs(engine)
        self._points, self._output, self.outage = points, self.outputs.present, INTACT
        # Whether every customer is of constant power down to `knee_pu`, and an impedance below it.
        self._uniform = True
        self._loads = LoadBatch(self._connect(points, knee_pu))
        self.source = engine.elements("vsource")[0]
        self.sources = Sources(engine, self.source)
        self.nominal_pu = self.source_pu = self.source.number("pu")
        # Whether our loads are all that can make the network nonlinear, and all in the same way.
        nonlinear = engine.elements("load", "indmach012", "vccs", "upfc", "vsconverter", *GENERATORS)
        self.only_customers = len(nonlinear) == len(points) and self._uniform
        self.lowest_knee_pu = min([knee_pu, *(load.number("vminpu") for load in engine.elements("load"))])

        engine.command("set algorithm=normal miniterations=2")
        engine.dss.Solution.MaxIterations(MAX_ITERATIONS)
        self._holders = holders = VoltageHolders(engine)
        # Whether a held solve depends on the solve before it, which must then be of that load at nominal voltage.
        self.holds_over = self.has_continuous_controls or bool(holders)
        # Such a generator nears its kvar in small steps, which look like convergence.
        engine.dss.Solution.Convergence(TOLERANCE_PU / (10 if holders else 1))
        # The tolerance is a share of each bus's base.
        for name, stated_v in feeder.network.stated_base_v.items():
            base_v = bus.base_v if (bus := feeder.network.buses.get(name)) else stated_v or 1000.0
            if base_v != stated_v:
                engine.command(f"setkvbase bus={quoted(name)} kvln={base_v / 1000!r}")
        self.nothing = bytes(8 * len(points))
        self._matrix_kva = 0.0
        self._rebuild(self.nothing, self.nothing)
        self.gauge = self._whole_gauge = Gauge(buses, engine.node_names(), len(feeder.network.sites))

    def _take_over_controls(self, switching: bool) -> None:
        engine = self.engine
        enabled = engine.dss.Solution.ControlMode() != CONTROLS_OFF
        self.controls = Controls(engine, enabled, switching)
        for control in engine.elements(*PROTECTION, *METERS, "swtcontrol"):
            control.disable()
        self.has_controls = bool(self.controls)
        self._switching = switching and self.has_controls
        self.has_continuous_controls = enabled and bool(engine.elements(*_CONTINUOUS_CONTROLS))
        self.dispatches = enabled and bool(engine.elements("storagecontroller"))
        self._acting = self._switching or self.has_continuous_controls

    def _connect(self, points: Sequence[Point], knee_pu: float) -> list[Element]:
        engine, network = self.engine, self.feeder.network
        replaced = {point.replaces for point in points}
        admittance = engine.dss.Solution.LoadModel() == _ADMITTANCE
        usual = {"model": 1, "vminpu": knee_pu, "vlowpu": 0, "vmaxpu": 1.2}
        stated: dict[str, dict[str, object]] = {}
        for load in engine.elements("load"):
            if self.feeder.bundled or load.name in replaced:
                if self._own_models:
                    stated[load.name] = _stated_model(load, admittance)
                load.disable()
            elif admittance:
                load.edit(model=2)
        engine.command("set loadmodel=powerflow")
        # With status=fixed, this keeps the model's load multiplier and growth off our loads.
        engine.create("growthshape", _OURS, npts=1, year=[1], mult=[1])
        loads = []
        for index, (wired, name) in enumerate(points):
            coil_v = network.buses[wired.bus].nominal_v(*wired.coils()[0])
            model = {"kv": coil_v / wired.volts_per_kv, **usual, **stated.get(name, {})}
            refitted = model["model"] == 1 or f"load.{name}" in network.misrated
            if name in stated and (wired != network.loads[name] or refitted):
                model["kv"] = coil_v / wired.volts_per_kv
            self._uniform &= all(model[key] == value for key, value in usual.items())
            load = engine.create(
                "load", f"{_OURS}_{index}", phases=wired.phases, conn="delta" if wired.delta else "wye",
                bus1=wired.spec, kw=0, kvar=0, status="fixed", growth=_OURS, **model,
            )  # fmt: skip
            loads.append(load)
        # A control that watches a replaced load would see nothing.
        ours = {point.replaces: f"load.{load.name}" for point, load in zip(points, loads, strict=True)}
        for control in engine.elements("capcontrol", "storagecontroller", "gendispatcher", "espvlcontrol"):
            if (watched := control.linked("element")) and watched.kind == "load" and watched.name in ours:
                control.edit(element=ours[watched.name])
        return loads

    @functools.cached_property
    def ratings(self) -> Ratings:
        return Ratings(self.engine, self.feeder.limits)

    @property
    def positions(self) -> Positions:
        return self.controls.positions

    @functools.cached_property
    def _isolation(self) -> Isolation:
        return Isolation(self.engine, self._points)

    def set_state(
        self, positions: Positions, output: DerOutput | None = None, outage: Outage | None = None
    ) -> None:
        """Put the regulators and capacitors there, have the DER give `output`, and switch the elements of `outage`.

        DER and customers that are cut off give and draw nothing, whatever they are asked for.
        """
        self.controls.move_to(positions)
        switches = outage is not None and outage is not self.outage and outage != self.outage
        if outage is not None and switches:
            self.outage = outage
            self._isolation.apply(outage)
            self.controls.take_out(outage.out)
            self.gauge = self._whole_gauge.without(outage.dead_nodes - outage.single_phased)
        if output is not None:
            self._output = output
        output = self._output if self.outage is INTACT else self._isolation.output(self._output)
        if output != self.outputs.present:
            self.outputs.set(output)
            self._holders.apply()
        if switches:  # The last voltages would live on in the part that is now dead.
            self._holders.act(self._holders.acting, self.outputs.idle_generators)
            self._rebuild(self.nothing, self.nothing)

    def feed(self, source_pu: float) -> None:
        """Set the voltage behind the source's impedance."""
        if source_pu != self.source_pu:
            self.source.set_phasor(source_pu)
            # The last solution, scaled, is a good place to start from.
            np.frombuffer(self.engine.voltages(self.gauge.node_count))[:] *= source_pu / self.source_pu
            self.source_pu = source_pu

    def solve(self, p_kw: bytes, q_kvar: bytes, *, hold: bool = False) -> State:
        """With `hold`, no control of any kind acts."""
        # A generator would keep NaN in its own state, where no rebuild reaches.
        if not self.only_customers and not all(np.isfinite(np.frombuffer(x)).all() for x in (p_kw, q_kvar)):
            return State.unsolved(self.gauge, "a load is not a finite number")
        if self.outage is not INTACT:
            p_kw, q_kvar = self._isolation.supplied(p_kw), self._isolation.supplied(q_kvar)
        changed = self._holders.act(not hold, self.outputs.idle_generators)
        if changed or (self._matrix_kva and _size_kva(p_kw, q_kvar) < self._matrix_kva / 2):
            self._rebuild(self.nothing, self.nothing)
        self._loads.set_power(p_kw, q_kvar)
        state = self._attempt(self._acting and not hold)
        if state.solved:
            return state
        # The matrix holds the loads' admittance as it was when it was built, and one far off diverges.
        # A held solve is a sag, in which the loads are the impedances that they have at their knee.
        self._rebuild(p_kw, q_kvar, self._knee_pu**-2 if hold else 1.0)
        self._loads.set_power(p_kw, q_kvar)
        state = self._attempt(self._acting and not hold)
        if not state.solved:
            self._rebuild(self.nothing, self.nothing)
        return state

    def point_kva(self) -> Phasors:
        """What each connection point draws in the latest solution."""
        return np.array([load.drawn_kva() for load in self._loads.elements], np.complex128)

    def _attempt(self, controls: bool) -> State:
        engine = self.engine
        cause = engine.solve(controls)
        if controls and self.dispatches and not cause:
            cause = self._settle_dispatch()
        if not cause:
            kw, kvar, amps = self.sources.read()
            if math.isfinite(kw + kvar):
                if self._holders.acting:
                    self._holders.note_output()
                if self._switching and (self.dispatches or engine.dss.Solution.ControlIterations() > 1):
                    self.controls.read_positions()
                state = State(self.gauge, engine.voltages(self.gauge.node_count)[:], kw, kvar, amps)
                if self.outputs.stores:
                    state.storage_kw = self.outputs.delivered_kw()
                return state
        if controls:  # Whatever they did, they did it on voltages that were no solution.
            engine.dss.CtrlQueue.ClearQueue()
            engine.command("reset controls")
            wanted = self.positions
            self.controls.read_positions()
            self.set_state(wanted)
        return State.unsolved(self.gauge, cause or "the solution is not finite")

    def _settle_dispatch(self) -> str:
        """A battery that its controller has just started delivers nothing until the next solve."""
        for _ in range(_STORAGE_ROUNDS):
            before_kw = self.sources.read()[0]
            cause = self.engine.solve(controls=True)
            if cause or math.isclose(self.sources.read()[0], before_kw, rel_tol=1e-5, abs_tol=1e-3):
                return cause
        return "the storage controls did not settle"

    def _rebuild(self, p_kw: bytes, q_kvar: bytes, scale: float = 1.0) -> None:
        self._loads.set_power(*((np.frombuffer(power) * scale).tobytes() for power in (p_kw, q_kvar)))
        engine = self.engine
        engine.rebuild()
        if self._holders.acting:
            # The first solve then works out every admittance again and leaves the matrix as it is, so the
            # difference, which can be a whole load, would be missing from every later solution.
            engine.dss.Solution.MaxIterations(_STARTING_ITERATIONS)
            engine.solve(controls=False)
            engine.dss.Solution.MaxIterations(MAX_ITERATIONS)
            engine.build_matrix()
        self._matrix_kva = _size_kva(p_kw, q_kvar)


def _stated_model(load: Element, admittance: bool) -> dict[str, object]:
    """How the model says that this load's power follows its voltage. OpenDSS's own defaults hide an overload."""
    stated: dict[str, object] = {
        key: load.number(key)
        for key in ("vminpu", "vlowpu", "vmaxpu", "cvrwatts", "cvrvars")
        if load.order(key)
    }
    if load.order("zipv"):
        stated["zipv"] = load.numbers("zipv")
    return {**stated, "model": 2 if admittance else load.integer("model"), "kv": load.number("kv")}


def _size_kva(p_kw: bytes, q_kvar: bytes) -> float:
    return float(np.hypot(np.frombuffer(p_kw), np.frombuffer(q_kvar)).sum())
