"""DPsim as a `Link`.

It sends its time, the capacity in kVA, the source's kW and kvar, the lowest and the highest speed of the sets on line
in pu, and three waves a bus in V.
"""

import math
from collections.abc import Mapping, Sequence
from time import perf_counter

import numpy as np

from bridge.links.link import BATCH_S, Band, LinkError, Samples
from dss_models.solving.balanced import Circuit, Demand
from hil_rig.arrays import Floats
from hil_rig.external.dpsim import controls
from hil_rig.external.dpsim.controls import EXCHANGE_NS
from hil_rig.external.dpsim.system import STEP_S, DieselSet, System
from hil_rig.models.table import UnitTable

_EXCHANGE_S = EXCHANGE_NS / 1e9
_STEPS = range(round(_EXCHANGE_S / STEP_S))
_MOST_ROWS = 512
# 0.03 Hz/s.
_STILL_PU_S = 5e-4


class DpsimLink:
    """It takes the kW and then the kvar of the loads in `served`, and shows the buses in `shown`.

    `table` is our own model, in its steady state. `trips` gives, for a time, the units that are lost.
    """

    def __init__(
        self, circuit: Circuit, machines: Sequence[DieselSet], table: UnitTable, *,
        served: Sequence[int], shown: Sequence[str], trips: Mapping[int, Sequence[int]], start_ns: int,
        nominal_hz: float,
    ) -> None:  # fmt: skip
        # A capacitance is a component of DPsim's. The rest of a shunt, such as a transformer's core, is a load.
        others = [
            Demand(bus, complex(siemens.real, max(-siemens.imag, 0.0)) * 1000, 1000.0, 2, 0.0, 0.0, math.inf)
            for bus, siemens in circuit.shunt_siemens.items()
            if max(siemens.real, -siemens.imag) > 1e-9
        ]
        circuit = circuit._replace(loads=[*circuit.loads, *others])
        buses = {name: place for place, name in enumerate(circuit.nodes)}
        self._loads = np.array(
            [
                (kva.real, kva.imag, *rest, abs(circuit.nodes[bus].solved_v))
                for bus, kva, *rest in circuit.loads
            ]
        )
        self._loads_at = np.array([buses[load.bus] for load in circuit.loads], np.intp)
        self._ohm = np.zeros((len(circuit.loads), 3, 3))
        controls.resistances(self._loads, self._ohm)
        self._system = system = System(circuit, machines, self._ohm, nominal_hz)

        # The copies point into the table, which must thus live as long.
        self._table, self._units, self._states = table, table.rows.copy(), table.states.copy()
        self._machines = np.zeros((len(machines), controls.GIVEN_KVAR + 1))
        self._machines[:, controls.BASE_V] = [circuit.nodes[machine.bus].base_v for machine in machines]
        self._machines[:, controls.START_TORQUE] = self._units["torque"]
        self._machines[:, controls.INERTIA_S] = [machine.unit.inertia_s for machine in machines]
        self._machines_at = np.array([buses[machine.bus] for machine in machines], np.intp)
        self._start_fields = np.array([field.get() for field in system.fields])
        self._slopes = np.zeros_like(table.states)
        times_s = [unit.reset_s for unit in table.units] + [
            getattr(p, name)
            for unit in table.units
            for model, p in unit.blocks[1:]
            for name, parameter in model.parameters.items()
            if parameter.unit == "s"
        ]
        self._parts = math.ceil(5 * _EXCHANGE_S / min(filter(None, times_s)))
        self._served, self._shown = list(served), [buses[name] for name in shown]
        self._trips = sorted(trips.items(), reverse=True)
        self._now_ns = start_ns

    @property
    def given_kva(self) -> list[complex]:
        """By each unit, now."""
        return [complex(*pair) for pair in self._machines[:, controls.GIVEN_KW :].tolist()]

    @property
    def moving(self) -> bool:
        machines, on = self._machines, self._units["on"] == 1
        torque = self._units["torque"] - machines[:, controls.AIR_GAP] / machines[:, controls.ROTOR_SPEED]
        return bool((abs(torque) / (2 * machines[:, controls.INERTIA_S]) > _STILL_PU_S)[on].any())

    def advance(self, outputs: Floats, until_ns: int, band: Band) -> Samples:
        self._loads[self._served, controls.KW], self._loads[self._served, controls.KVAR] = outputs.reshape(
            2, -1
        )
        controls.resistances(self._loads, self._ohm)
        # The capacity is all that a band can watch, and it changes only at a trip.
        until_ns = min(until_ns, self._trips[-1][0]) if self._trips else until_ns
        count = min(max(-((self._now_ns - until_ns) // EXCHANGE_NS), 1), _MOST_ROWS)
        volts, given = (
            np.empty((count, len(self._system.voltages), 3)),
            np.empty((count, *self._machines.shape)),
        )
        stop_s = perf_counter() + BATCH_S
        for row in range(count):
            volts[row] = self._exchange()
            given[row] = self._machines
            if perf_counter() > stop_s:
                count = row + 1
                break
        times_ns = self._now_ns + EXCHANGE_NS * np.arange(1, count + 1)
        self._now_ns = int(times_ns[-1])
        power = given[:count, :, controls.GIVEN_KW :].sum(axis=1)
        # With no set left, the rotors show nothing, and the voltage fails the run.
        speeds = given[:count, self._units["on"] >= self._units["on"].max(), controls.ROTOR_SPEED]
        capacity_kva = np.full(count, self._capacity_kva())
        while self._trips and self._trips[-1][0] <= self._now_ns:
            for k in self._trips.pop()[1]:
                self._system.breakers[k].open()
                self._units["on"][k] = 0
            capacity_kva[-1] = self._capacity_kva()
        waves = volts[:count, self._shown].reshape(count, -1)
        return Samples(
            times_ns,
            np.column_stack(
                [times_ns / 1e9, capacity_kva, power, speeds.min(axis=1), speeds.max(axis=1), waves]
            ),
        )

    def discarded(self) -> dict[str, int]:
        return {}

    def doubt(self) -> str:
        return "the island was still moving when the run ended" * self.moving

    def close(self, finished: bool) -> None:
        """DPsim holds nothing but memory."""

    def _capacity_kva(self) -> float:
        return float(self._units["kva"] @ self._units["on"])

    def _exchange(self) -> Floats:
        """Set the loads, take DPsim's steps, and act on what they give. Returns every bus's volts."""
        system, machines = self._system, self._machines
        for load, ohm in zip(system.loads, self._ohm, strict=True):
            load.set(ohm)
        try:
            for _ in _STEPS:
                system.step()
        except RuntimeError as error:
            raise LinkError(f"DPsim gave up after {self._now_ns / 1e9:g} s: {error}") from None
        measured = np.concatenate([each.get() for each in system.voltages + system.currents]).reshape(-1, 3)
        volts, amps = measured[: len(system.voltages)], measured[len(system.voltages) :]
        machines[:, controls.ROTOR_SPEED] = [speed.get() for speed in system.speeds]
        machines[:, controls.AIR_GAP] = [torque.get() for torque in system.torques]
        controls.follow(self._loads, self._loads_at, volts, _EXCHANGE_S, self._ohm)
        controls.govern(
            self._units, self._states, machines, self._machines_at, volts, amps, self._slopes, _EXCHANGE_S,
            self._parts,
        )  # fmt: skip
        for k, (speed, field) in enumerate(zip(system.speeds, system.fields, strict=True)):
            speed.set(machines.item(k, controls.ROTOR_SPEED))
            # DPsim 1.4.0 uses the mean of this and the first field voltage.
            field.set(2 * self._units["field"].item(k) - self._start_fields.item(k))
        return volts
