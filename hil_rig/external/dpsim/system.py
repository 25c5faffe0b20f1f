"""A circuit and its diesel sets as DPsim's three-phase components. Needs the emt extra."""

import math
import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import dpsimpy
import numpy as np
from dpsimpy.emt import SimNode, ph3

from dss_models.solving.balanced import Circuit
from hil_rig.arrays import Floats
from hil_rig.models.units import Unit

STEP_S = 1e-4
_QUIET = dpsimpy.LogLevel.off
_PHASES = np.eye(3)
_OPEN_OHM, _LEAST_OHM = 1e9, 1e-6
# The trapezoidal rule rings for ever after a current is cut. A resistor of this many L/step beside L stops it.
_DAMPING = 20.0


class DieselSet(NamedTuple):
    unit: Unit
    bus: str
    start_kva: complex


class System:
    """Started in the circuit's solved state. A load is a closed switch whose resistance matrix we set.

    The attributes are DPsim's handles, with `get` and `set`.
    """

    def __init__(
        self, circuit: Circuit, machines: Sequence[DieselSet], load_ohm: Floats, nominal_hz: float
    ) -> None:
        self._rad_s, self._nominal_hz = math.tau * nominal_hz, nominal_hz
        self._nodes: list[Any] = []
        self._components: list[Any] = []
        with _silenced():
            nodes = {name: self._node(node.solved_v) for name, node in circuit.nodes.items()}
            for one, other, ohm in circuit.branches:
                self._branch(nodes[one], nodes[other], ohm)
            for bus, siemens in circuit.shunt_siemens.items():
                if siemens.imag > 1 / _OPEN_OHM:
                    self._add(ph3.Capacitor, [nodes[bus], SimNode.gnd], _PHASES * siemens.imag / self._rad_s)
            loads = [
                self._add(ph3.Switch, [nodes[load.bus], SimNode.gnd], _PHASES * _OPEN_OHM, ohm, True)
                for load, ohm in zip(circuit.loads, load_ohm, strict=True)
            ]
            sets = [self._machine(one, nodes[one.bus], *circuit.nodes[one.bus]) for one in machines]
            self._simulation = simulation = dpsimpy.Simulation("island", _QUIET)
            simulation.set_system(dpsimpy.SystemTopology(nominal_hz, self._nodes, self._components))
            simulation.set_domain(dpsimpy.Domain.EMT)
            simulation.set_time_step(STEP_S)
            simulation.set_final_time(sys.float_info.max)
            simulation.do_system_matrix_recomputation(True)
            simulation.start()
        self.step = simulation.next
        self.breakers = [breaker for _, breaker in sets]
        self.voltages = [node.attr("v") for node in nodes.values()]
        self.loads = [load.attr("R_closed") for load in loads]
        self.currents, self.speeds, self.torques, self.fields = (
            [machine.attr(name) for machine, _ in sets] for name in ("i_intf", "w_r", "Te", "Ef")
        )

    def _node(self, solved_v: complex) -> Any:
        node = SimNode(f"n{len(self._nodes)}", dpsimpy.PhaseType.ABC)
        node.set_initial_voltage(solved_v)
        self._nodes.append(node)
        return node

    def _add(self, kind: Any, nodes: list[Any], *parameters: object) -> Any:
        component = kind(f"c{len(self._components)}", _QUIET)
        if parameters:
            component.set_parameters(*parameters)
        component.connect(nodes)
        self._components.append(component)
        return component

    def _branch(self, one: Any, other: Any, ohm: complex) -> None:
        if ohm.imag < _LEAST_OHM:
            self._add(ph3.Resistor, [one, other], _PHASES * max(ohm.real, _LEAST_OHM))
            return
        damping_ohm = _DAMPING * max(ohm.imag / self._rad_s / STEP_S, abs(ohm))
        # So that the two in parallel have the branch's impedance.
        ohm = 1 / (1 / ohm - 1 / damping_ohm)
        series = _PHASES * max(ohm.real, _LEAST_OHM), _PHASES * ohm.imag / self._rad_s
        self._add(ph3.PiLine, [one, other], *series, 0 * _PHASES, _PHASES / _OPEN_OHM)
        self._add(ph3.Resistor, [one, other], _PHASES * damping_ohm)

    def _machine(self, machine: DieselSet, bus: Any, base_v: float, solved_v: complex) -> tuple[Any, Any]:
        """DPsim's machine has no stator resistance, so its breaker has it."""
        unit = machine.unit
        stator_ohm = max(unit.ra * base_v**2 / (1000 * unit.kva), _LEAST_OHM)
        current = (1000 * machine.start_kva / solved_v).conjugate()
        inner_v = solved_v + stator_ohm * current
        inner, power = self._node(inner_v), inner_v * current.conjugate()
        generator = self._add(ph3.SynchronGenerator5OrderVBR, [inner])
        # The share of a change in the field's flux that the damper does not hold back, as in our own machine.
        lead_s = (
            unit.td_subtransient_s
            * (unit.x_subtransient - unit.x_leakage)
            / (unit.xd_transient - unit.x_leakage)
        )
        # The fifth order has one q-axis winding, and takes no notice of the transient one's values.
        generator.set_operational_parameters_per_unit(
            nom_power=1000 * unit.kva, nom_voltage=base_v, nom_frequency=self._nominal_hz, H=unit.inertia_s,
            Ld=unit.xd, Lq=unit.xq, L0=unit.x_subtransient, Ld_t=unit.xd_transient, Lq_t=unit.xq,
            Td0_t=unit.td_transient_s, Tq0_t=unit.tq_subtransient_s, Ld_s=unit.x_subtransient,
            Lq_s=unit.x_subtransient, Td0_s=unit.td_subtransient_s, Tq0_s=unit.tq_subtransient_s, Taa=lead_s,
        )  # fmt: skip
        generator.set_initial_values(power, power.real, inner_v)
        return generator, self._add(ph3.Switch, [inner, bus], _PHASES * _OPEN_OHM, _PHASES * stator_ohm, True)


@contextmanager
def _silenced() -> Iterator[None]:
    """Whatever the level, DPsim's start writes to the standard error and to logs/ in the working directory."""
    sys.stderr.flush()
    kept, before = os.dup(2), dpsimpy.Logger.get_log_dir()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, tempfile.TemporaryFile() as sink:
        dpsimpy.Logger.set_log_dir(folder)
        os.dup2(sink.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(kept, 2)
            os.close(kept)
            dpsimpy.Logger.set_log_dir(before)
