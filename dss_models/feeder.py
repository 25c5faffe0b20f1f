"""A model as its author wrote it: read, and solved once."""

import copy
import functools
import logging
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from opendssdirect import DSSException

from dss_models import audit, coverage
from dss_models.diagnostics import Diagnostic
from dss_models.elements.ratings import Ratings, forming_limit, limits_of
from dss_models.engine import (
    CONTROLS_OFF,
    DELTA,
    GENERATORS,
    ROOT_3,
    SOURCES,
    Element,
    Engine,
    EngineError,
    bus_of,
)
from dss_models.errors import ModelError, PointError, listed
from dss_models.reading import files
from dss_models.reading.files import BUNDLED, master_path
from dss_models.reading.script import Script
from dss_models.reading.syntax import quoted
from dss_models.state import Gauge, State
from dss_models.topology.connectivity import Connectivity
from dss_models.topology.disabling import disable_elements
from dss_models.topology.islands import (
    ElectricalIsland,
    ModelUnit,
    find_islands,
    grid_forming,
    stand_in,
    stand_in_name,
    units_named,
)
from dss_models.topology.network import Topology
from dss_models.topology.points import ServedLoad, point_of, resolve
from dss_models.topology.ties import prepare_ties, ties_to_prepare
from dss_models.topology.wiring import Wiring

MAX_ITERATIONS = 200
_CONTROL_ITERATIONS = 100
_REUSE_FACTORS = 3
# The lowest usual base, so that the tolerance is loose nowhere.
_PROVISIONAL_KV = 0.12
_log = logging.getLogger(__name__)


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
    engine.rebuild()
    return {load.name: _power_in_matrix(load) for load in loads}


def _power_in_matrix(load: Element) -> complex:
    """A load's admittance holds whatever its status, its growth shape and the load multiplier make of it."""
    delta, phases = load.integer("conn") == DELTA, load.phases
    kv = load.number("kv") / (ROOT_3 if not delta and phases in (2, 3) else 1)
    return complex(-load.admittance()[0, 1 if delta else -1].conjugate() * kv**2 * 1000 * phases)


def _solve(engine: Engine) -> str:
    """Returns why there is no solution, or ""."""
    solution = engine.dss.Solution
    solution.MaxIterations(max(MAX_ITERATIONS, solution.MaxIterations()))
    solution.MaxControlIterations(max(_CONTROL_ITERATIONS, solution.MaxControlIterations()))
    solution.Convergence(min(1e-4, solution.Convergence()))
    if solution.ControlMode() != CONTROLS_OFF:
        engine.command("set controlmode=static")
    # A tap that moves then changes only its own entries of the matrix, which halves a solve of IEEE 8500.
    engine.dss.YMatrix.SolverOptions(_REUSE_FACTORS)
    if not engine.elements("vsource"):
        engine.build_matrix()
        return "it has no enabled Vsource"
    if not (cause := engine.solve(controls=True)) or "inver" in cause.lower():
        return cause
    engine.rebuild()
    return engine.solve(controls=True)


def _without_base(engine: Engine) -> set[str]:
    circuit, bus = engine.dss.Circuit, engine.dss.Bus
    return {
        bus.Name()
        for index in range(circuit.NumBuses())
        if circuit.SetActiveBusi(index) >= 0 and not bus.kVBase()
    }


class Feeder:
    """A bundled feeder by name, or a model by the path of its master file. Raises ModelError.

    `taken` names generators, PV or storage that the caller runs itself, and that are left out of the model.
    `ties` names branches that the caller will close. One that joins two parts of the model is closed here, so that
    the buses behind it are known, and any other is enabled.
    """

    def __init__(
        self, name_or_master_path: str | os.PathLike[str], taken: Sequence[str] = (), ties: Sequence[str] = ()
    ) -> None:
        given = os.fspath(name_or_master_path)
        self.bundled = given.lower() in BUNDLED
        master = master_path(given.lower()) if self.bundled else _master(given)
        self.name = given.lower() if self.bundled else master.name
        _log.info("reading %s", self.name)
        self.script = Script(master)
        self.digest = self.script.digest
        self._unbased: set[str] = set()
        # The other islands, and their branches, where this stands for one island of the model.
        self._others: list[ElectricalIsland] = []
        self._outside: set[str] = set()
        self._parts: dict[int, Feeder] = {}
        self._ties: dict[str, bool] = {}
        try:
            self._open(taken)
            if ties and (found := ties_to_prepare(self.script.program.run(), self._wiring, ties)):
                self._join(found, taken)
        except (EngineError, DSSException) as error:
            raise ModelError(f"{master}: {error}") from None

    def _join(self, ties: dict[str, bool], taken: Sequence[str]) -> None:
        """Open the model again with these ties. A unit that formed an island could then no longer hold it up."""
        forming = {island.forming_unit for island in self.islands if island.loads} - {"", *self.taken}
        self._ties, self._unbased = ties, set()
        self._open(taken)
        if joined := sorted(forming - {island.forming_unit for island in self.islands}):
            raise ModelError(
                f"{self.name}: {joined[0]} forms an island that closing {listed(list(ties))} would join to another "
                f'source; run it as a [[source]] with element = "{joined[0]}"'
            )

    def _open(self, taken: Sequence[str]) -> None:
        _log.info("solving %s", self.name)
        engine, master = self.script.program.run(), self.script.master
        prepare_ties(engine, self._ties)
        if not engine.dss.Basic.NumCircuits():
            raise ModelError(f"{master}: the model has no circuit; give the file that holds New Circuit")
        if not engine.elements("load"):
            raise ModelError(f"{master}: the model has no loads")
        if engine.option("cktmodel") != "multiphase":
            raise ModelError(f"{master}: positive-sequence models are not supported; give the multiphase one")
        self.taken = units_named(engine, taken, self.name)
        forming = [unit.full_name for unit in grid_forming(engine)]
        for unit in grid_forming(engine):
            unit.edit(controlmode="gfl")
        # Before the wiring is read, since a switch control or a relay acts only in a solve.
        cause = _solve(engine)
        if traced := self.script.program.traced(cause):
            raise ModelError(traced)
        self._wiring = wiring = Wiring(engine)
        self.islands, self.units = find_islands(engine, wiring, forming, self.taken)
        if not any(island.loads and island.sources for island in self.islands):
            able = [name for island in self.islands if island.loads for name in island.could_form]
            raise ModelError(
                f"{master}: the model has no solution: it has no loads that are served, since no enabled Vsource, "
                "Generator with kW or grid-forming unit with energy reaches one"
                + (f"; set controlmode=gfm on {listed(able, 3)}" if able else "")
            )
        if cause:  # Without a base, OpenDSS tests a node's relative change, which never settles near 0 V.
            self._unbased = _without_base(engine)
        if cause or any(island.forming_unit or island.spare for island in self.islands):
            self._describe(engine := self.solved_engine(), Wiring(engine))
        else:
            self._describe(self._checked(engine, cause), wiring)

    @property
    def forming_unit(self) -> ModelUnit | None:
        """The generator or inverter that a Vsource stands for, where this is one island that has one."""
        fed = [island for island in self.islands if island.sources]
        return self.units.get(fed[0].forming_unit) if len(fed) == 1 else None

    former = forming_unit  # Its name in 0.2.0.

    @functools.cached_property
    def connectivity(self) -> Connectivity:
        """Its switches, and what lies behind each element."""
        return Connectivity(self.solved_engine(), self.network.buses)

    @property
    def doubts(self) -> dict[str, str]:
        """For each check that no run on this model can vouch for, the first reason among `diagnostics`."""
        reasons: dict[str, str] = {}
        for each in self.diagnostics:
            if each.severity == "inconclusive":
                reasons.setdefault(each.check, each.text)
        return reasons

    def around(self, points: Sequence[str]) -> "Feeder":
        """Only the island that feeds these connection points. Raises PointError if there are several."""
        fed = [island for island in self.islands if island.sources]
        if len(fed) == 1 and fed[0].holds_voltage:
            return self
        numbers = {bus: number for number, island in enumerate(fed) for bus in island.buses}
        island_of = [numbers.get(wired.bus) for wired, _ in resolve(self.network, self.name, points)]
        used = [number for number in dict.fromkeys(island_of) if number is not None]
        if len(used) > 1:
            raise PointError(
                f"the customers are in {len(used)} islands of {self.name}, and a run has one capacity: "
                f"{'; '.join(str(fed[number]) for number in used[:6])}. Give a customer table for one island",
                island_of.index(used[1]),
            )
        number = used[0] if used else next(n for n, island in enumerate(fed) if island.loads)
        if not (island := fed[number]).holds_voltage:
            raise PointError(
                f"only current sources feed the customers, so nothing holds their voltage: {island}"
            )
        if number not in self._parts:
            part = copy.copy(self)
            vars(part).pop("connectivity", None)
            part._others = [other for other in fed if other is not island]
            part.islands = [other for other in self.islands if other is island or not other.sources]
            part._outside = self._wiring.beyond({bus for each in part.islands for bus in each.buses})
            part._describe(engine := part.solved_engine(), Wiring(engine))
            self._parts[number] = part
        return self._parts[number]

    def solved_engine(self) -> Engine:
        """A new engine that holds the model at its base case, with a Vsource for each unit that forms an island."""
        _log.info("making a working copy of %s", self.name)
        forming = [island.forming_unit for island in self.islands if island.forming_unit]
        # On a Generator alone, the script's own solves diverge, and would leave machines and controls astray.
        engine = self.script.program.run(solving=not any(name.startswith("generator.") for name in forming))
        prepare_ties(engine, self._ties)
        gone = {*forming, *self._outside, *(name for island in self.islands for name in island.spare)}
        far = {bus for other in self._others for bus in other.buses}
        gone.update(f"load.{name}" for other in self._others for name in other.loads)
        gone.update(name for name, unit in self.units.items() if unit.bus in far)
        if gone or self._unbased:
            engine.build_matrix()
            for unit in engine.elements(*GENERATORS):
                if unit.full_name in forming:
                    stand_in(engine, unit)
            # A relay that made the islands may now have no current to open on. And a line's end that is closed
            # onto nothing would make the matrix singular.
            for line in engine.elements("line"):
                opened, ends = self._wiring.opened.get(line.name, ((), ()))
                for terminal, conductor in opened:
                    for end in {terminal, *(number for number, bus in enumerate(ends, 1) if bus in far)}:
                        line.active().Open(end, conductor)
            disable_elements(engine, gone)
            engine.build_matrix()
            for name in self._unbased.intersection(engine.dss.Circuit.AllBusNames()):
                engine.command(f"setkvbase bus={quoted(name)} kvln={_PROVISIONAL_KV}")
            engine.rebuild()
        return self._checked(engine, _solve(engine))

    def _checked(self, engine: Engine, cause: str) -> Engine:
        solved_hz = engine.dss.Solution.Frequency()
        for source in engine.elements("vsource"):
            if not cause and not math.isclose(source_hz := source.number("frequency"), solved_hz):
                cause = (
                    f"its source runs at {source_hz:g} Hz and its circuit at {solved_hz:g} Hz; "
                    "put Set DefaultBaseFrequency before New Circuit"
                )
        if not cause and not (np.isfinite(volts := engine.phasors()).all() and volts.any()):
            cause = "its voltages are all zero or not finite"
        if cause:
            raise ModelError(f"{self.script.master}: the model has no solution: {cause}")
        return engine

    def _describe(self, engine: Engine, wiring: Wiring) -> None:
        names, volts = wiring.names, engine.phasors()
        _log.info("surveying the %d nodes of %s", len(names) - 1, self.name)
        # Such as the utility, behind the open switch that made the island.
        idle = [island for island in self.islands if island.sources and not island.loads and not self._others]
        idle_buses = {bus for island in idle for bus in island.buses}
        source_kva = -sum(
            source.drawn_kva() for source in engine.elements(*SOURCES) if source.bus(names) not in idle_buses
        )
        losses_kw = float(np.ravel(engine.dss.Circuit.Losses())[0].real) / 1000
        self._find_limits(engine)
        loading = Ratings(engine, self.limits).worst()
        # Before the topology is read, which spoils the engine.
        of_script, of_elements = list(audit.of_script(self.script, engine)), list(audit.of_elements(engine))
        roles = {island.forming_unit: "forming" for island in self.islands if island.loads}
        roles |= dict.fromkeys(self.taken, "taken")
        outside = idle_buses | {bus for island in self.islands if not island.sources for bus in island.buses}
        gaps = list(coverage.unrepresented(self.script, engine, roles, outside))
        # What a run has to add once the island has left continuous operation, by the `during` of coverage.toml.
        self.diagnostics_during = {
            upset: [each for during, each in gaps if upset in during] for upset in ("sag", "dynamics")
        }
        motors = [
            each.drawn_kva() for each in engine.elements("indmach012") if each.bus(names) not in outside
        ]
        self.motors_kva = sum((kva for kva in motors if kva.real > 0), 0j)
        in_bus_order = engine.dss.Circuit.AllNodeNames()
        powers = _scaled_powers(engine)
        loaded = dict(zip(names, volts.tolist(), strict=True))
        self.network = network = Topology(engine, wiring, loaded, self._unbased)

        unserved = {name: cause for name in network.loads if (cause := network.why_unserved(name))}
        self.loads = tuple(
            ServedLoad(
                name,
                wired.spec.removesuffix(".0"),
                powers[name].real,
                powers[name].imag,
                point_of(network, name),
            )
            for name, wired in network.loads.items()
            if name not in unserved
        )
        if not self.loads and not self._others:
            name, cause = next(iter(unserved.items()))
            for island in self.islands:
                if (
                    name in island.loads
                    and (unit := self.units.get(island.forming_unit))
                    and unit.phases == 1
                ):
                    cause += f"; only {unit.name} forms its island, and it is on one phase"
            raise ModelError(
                f'{self.script.master}: the model has no loads that are served ("{name}": {cause})'
            )

        sites = [site for site in network.sites if site not in idle_buses]
        judged = list(dict.fromkeys([*sites, *(network.loads[load.name].bus for load in self.loads)]))
        gauge = Gauge([network.buses[name] for name in judged], names, len(sites))
        state = State(gauge, volts.tobytes(), source_kva.real, source_kva.imag, [])
        self.diagnostics: list[Diagnostic] = [
            *of_script,
            *audit.of_network(network, unserved),
            *audit.of_misrated(
                network, [name for name in network.misrated if name.removeprefix("load.") not in unserved]
            ),
            *audit.of_left_out(idle + self._others),
            *(each for island in self.islands for each in audit.of_island(island, self.units, self.taken)),
            *of_elements,
            *(each for during, each in gaps if not during or ("sag" in during and not each.check)),
            *audit.of_base_case(state, judged, loading),
        ]
        warnings = [each.text for each in self.diagnostics if each.severity == "warning"]
        bases_v = network.stated_base_v | {name: bus.base_v for name, bus in network.buses.items()}
        voltages_pu = {node: abs(loaded[node]) / (bases_v[bus_of(node)] or math.inf) for node in in_bus_order}
        self.base_case = BaseCase(
            len(network.loads), len(in_bus_order), state.source_kw, state.source_kvar, losses_kw,
            state.v_min_pu, state.v_max_pu, warnings, voltages_pu,
        )  # fmt: skip

    def _find_limits(self, engine: Engine) -> None:
        stated = self.script.stated
        self.limits = limits_of(engine, stated)
        forming = {
            stand_in_name(island.forming_unit): self.units[island.forming_unit]
            for island in self.islands
            if island.forming_unit
        }
        for source in engine.elements("vsource"):
            unit = forming.get(source.name)
            if unit and unit.kva and unit.name not in self.taken:
                kind, _, name = unit.name.partition(".")
                # A Generator that states no kVA has OpenDSS's 120% of its kW.
                if kind != "generator" or stated.of(kind, name).keys() & {"kva", "mva"}:
                    self.limits["vsource", source.name] = unit.name, forming_limit(source, unit.kva)
