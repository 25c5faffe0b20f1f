"""A model as its author wrote it: read, solved once and surveyed."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from opendssdirect import DSSException

from dss_models import files
from dss_models.bundled import BUNDLED, master_path
from dss_models.engine import Element, Engine, EngineError, Sources
from dss_models.errors import ModelError
from dss_models.generators import LEAST_VMIN_PU, without_current_limit
from dss_models.network import ROOT_3, Network
from dss_models.points import listed, point_of
from dss_models.ratings import Ratings
from dss_models.script import Script
from dss_models.state import Gauge, State

MAX_ITERATIONS = 200
PROTECTION = ("relay", "recloser", "fuse")
_CONTROL_ITERATIONS = 100
_CONTROLS_OFF = -1
_GRID_FORMING = 1
_BAND_PU = (0.88, 1.10)


class Load(NamedTuple):
    """A load that the model serves, with its load multiplier and growth folded in."""

    name: str
    bus: str
    p_kw: float
    q_kvar: float
    point: str


@dataclass(frozen=True)
class BaseCase:
    """`voltages_pu` is every node to ground; `v_min_pu` and `v_max_pu` are the applicable voltages."""

    loads: int
    nodes: int
    source_kw: float
    source_kvar: float
    losses_kw: float
    v_min_pu: float
    v_max_pu: float
    warnings: list[str]
    voltages_pu: dict[str, float]


def _master(given: str) -> Path:
    path = files.find(Path(), given)
    if path is None:
        raise ModelError(f"{given}: no such file, and not a bundled feeder ({', '.join(BUNDLED)})")
    if not path.is_file():
        raise ModelError(f"{given}: not a file; give the model's master .dss file")
    return path


def _scaled_powers(engine: Engine) -> dict[str, complex]:
    loads = engine.elements("load")
    if engine.dss.Solution.LoadMult() == 1 and engine.dss.Solution.Year() == 0:
        return {load.name: complex(load.number("kw"), load.number("kvar")) for load in loads}
    return {load.name: _power_in_matrix(load) for load in loads}


def _power_in_matrix(load: Element) -> complex:
    """A load's admittance holds whatever its status, its growth shape and the load multiplier make of it."""
    delta, phases = load.integer("conn") == 1, load.phases
    kv = load.number("kv") / (ROOT_3 if not delta and phases in (2, 3) else 1)
    return complex(-load.admittance()[0, 1 if delta else -1].conjugate() * kv**2 * 1000 * phases)


class Feeder:
    """A bundled feeder by name, or a model by the path of its master file. Raises ModelError."""

    def __init__(self, name_or_master_path: str | os.PathLike[str]) -> None:
        given = os.fspath(name_or_master_path)
        self.bundled = given.lower() in BUNDLED
        master = master_path(given.lower()) if self.bundled else _master(given)
        self.name = given.lower() if self.bundled else master.name
        self.script = Script(master)
        self.digest = self.script.digest
        try:
            self._survey(self.solved_engine())
        except (EngineError, DSSException) as error:
            raise ModelError(f"{master}: {error}") from None

    def solved_engine(self) -> Engine:
        """A new engine that holds the model at its base case."""
        engine, master = self.script.run(), self.script.master
        if not engine.dss.Basic.NumCircuits():
            raise ModelError(f"{master}: the model has no circuit; give the file that holds New Circuit")
        if not engine.elements("load"):
            raise ModelError(f"{master}: the model has no loads")
        if not engine.elements("vsource"):
            raise ModelError(f"{master}: the model has no solution: it has no enabled Vsource")
        if engine.option("cktmodel") != "multiphase":
            raise ModelError(f"{master}: positive-sequence models are not supported; give the multiphase one")
        for inverter in engine.elements("pvsystem", "storage"):
            if inverter.integer("controlmode") == _GRID_FORMING:
                raise ModelError(
                    f"{master}: {inverter.kind}.{inverter.name} is grid-forming, which is not supported; "
                    "model the island's source as the Vsource"
                )
        solution = engine.dss.Solution
        solution.MaxIterations(max(MAX_ITERATIONS, solution.MaxIterations()))
        solution.MaxControlIterations(max(_CONTROL_ITERATIONS, solution.MaxControlIterations()))
        solution.Convergence(min(1e-4, solution.Convergence()))
        if engine.dss.Solution.ControlMode() != _CONTROLS_OFF:
            engine.command("set controlmode=static")
        if engine.solve(controls=True):
            engine.rebuild()
            if cause := engine.solve(controls=True):
                raise ModelError(f"{master}: the model has no solution: {cause}")
        solved_hz = engine.dss.Solution.Frequency()
        for source in engine.elements("vsource"):
            if not math.isclose(source_hz := source.number("frequency"), solved_hz):
                raise ModelError(
                    f"{master}: the model has no solution: its source runs at {source_hz:g} Hz and its "
                    f"circuit at {solved_hz:g} Hz; put Set DefaultBaseFrequency before New Circuit"
                )
        if not np.isfinite(volts := engine.phasors()).all() or not volts.any():
            raise ModelError(f"{master}: the model has no solution: its voltages are all zero or not finite")
        return engine

    def _survey(self, engine: Engine) -> None:
        names, volts = engine.node_names(), engine.phasors()
        source_kw, source_kvar, _ = Sources(engine, engine.elements("vsource")[0]).read()
        losses_kw = float(np.ravel(engine.dss.Circuit.Losses())[0].real) / 1000
        loading = Ratings(engine, self.script.stated).worst()
        protected = bool(engine.elements(*PROTECTION))
        unlimited = [f"{unit.kind}.{unit.name}" for unit in without_current_limit(engine)]
        in_bus_order = engine.dss.Circuit.AllNodeNames()
        engine.rebuild()
        powers = _scaled_powers(engine)
        self.network = network = Network(engine, dict(zip(names, volts.tolist(), strict=True)))

        faults = {name: network.fault_of(name) for name in network.loads}
        self.loads = tuple(
            Load(
                name,
                wired.spec.removesuffix(".0"),
                powers[name].real,
                powers[name].imag,
                point_of(network, name),
            )
            for name, wired in network.loads.items()
            if not faults[name]
        )
        if not self.loads:
            name, fault = next(iter(faults.items()))
            raise ModelError(
                f'{self.script.master}: the model has no loads that are served ("{name}": {fault})'
            )

        judged = list(dict.fromkeys([*network.sites, *(network.loads[load.name].bus for load in self.loads)]))
        gauge = Gauge([network.buses[name] for name in judged], names, len(network.sites))
        state = State(gauge, volts.tobytes(), source_kw, source_kvar, [])
        warnings = [*self.script.warnings, *_model_warnings(network, faults, protected)]
        if unlimited:
            warnings.append(
                f"vminpu is raised to {LEAST_VMIN_PU}, so that no unit gives many times its rated current in a "
                f"sag: {listed(unlimited, 3)}"
            )
        warnings += _limit_warnings(state, judged, loading)
        bases_v = network.stated_base_v | {name: bus.base_v for name, bus in network.buses.items()}
        magnitudes_v = dict(zip(names, np.abs(volts).tolist(), strict=True))
        voltages_pu = {
            node: magnitudes_v[node] / (bases_v[node.partition(".")[0]] or math.inf) for node in in_bus_order
        }
        self.base_case = BaseCase(
            len(faults), len(in_bus_order), source_kw, source_kvar, losses_kw,
            state.v_min_pu, state.v_max_pu, warnings, voltages_pu,
        )  # fmt: skip


def _model_warnings(network: Network, faults: dict[str, str], protected: bool) -> list[str]:
    warnings = []
    if unserved := [f'"{name}": {fault}' for name, fault in faults.items() if fault]:
        warnings.append(f"loads that are not served, and cannot be customers: {listed(unserved, 3)}")
    rebased = [bus for bus in network.buses.values() if bus.base_v != network.stated_base_v[bus.name]]
    for stated, word in (
        (False, "no voltage base"),
        (True, "a voltage base that their supply does not have"),
    ):
        buses = [bus for bus in rebased if bool(network.stated_base_v[bus.name]) == stated]
        if buses:
            shown = listed([f"{bus.name} at {bus.base_v * ROOT_3 / 1000:.4g} kV" for bus in buses], 3)
            warnings.append(f"buses with {word} take theirs from the source and transformer ratings: {shown}")
    if network.idle_sources:
        warnings.append(f"sources that reach no load are left out: {listed(network.idle_sources, 3)}")
    if network.source_count > 1:
        warnings.append(
            f"the model has {network.source_count} sources: the capacity is judged on their sum, "
            "and neither the sag nor the trip timers can be worked out"
        )
    if protected:
        warnings.append("relays, reclosers and fuses stay as they are in the base case, and never operate")
    return warnings


def _limit_warnings(state: State, buses: list[str], loading: tuple[float, str] | None) -> list[str]:
    warnings = []
    low, high = _BAND_PU
    for broken, value, at in (
        (state.v_min_pu < low, state.v_min_pu, state.bus_v_min_pu.argmin()),
        (state.v_max_pu > high, state.v_max_pu, state.bus_v_max_pu.argmax()),
    ):
        if broken:
            warnings.append(
                f"the base case is already outside {low:.2f} to {high:.2f} pu: "
                f'{value:.3f} pu at bus "{buses[at]}"'
            )
    if loading and loading[0] > 1:
        warnings.append(f"the base case already loads {loading[1]} to {loading[0]:.1%} of its stated rating")
    return warnings
