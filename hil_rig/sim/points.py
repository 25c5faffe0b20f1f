"""The points of an island: what a real controller could measure and command, each by its name."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from hil_rig.arrays import Floats
from hil_rig.compliance.rules import ROCOF_WINDOW_S
from hil_rig.errors import InputError
from hil_rig.protection.battery import Battery
from hil_rig.protection.relay import Command, Measurements, Relay
from hil_rig.scenario.sources import GRID
from hil_rig.sim.disturbances import Connect, Disconnect, SetPoint
from hil_rig.sim.dynamic.island import Dynamic
from hil_rig.sim.island import Metering
from hil_rig.sim.simulator import IslandSimulator

_ROCOF_WINDOW_NS = round(ROCOF_WINDOW_S * 1e9)


class FrequencyMeter(Relay):
    """The island's frequency as the mean over a cycle, and its rate as the change of that over 100 ms."""

    def __init__(self, nominal_hz: float, start_pu: float) -> None:
        self._nominal_hz, self._cycle_ns = nominal_hz, 1e9 / nominal_hz
        # The latest samples' times and frequencies.
        self.state: tuple[Floats, Floats] = np.zeros(1), np.array([start_pu * nominal_hz])

    def update(self, measured: Measurements) -> Sequence[Command]:
        times_ns = np.append(self.state[0], measured.times_ns.astype(np.float64))
        first = max(int(np.searchsorted(times_ns, times_ns[-1] - _ROCOF_WINDOW_NS - self._cycle_ns)) - 1, 0)
        self.state = (
            times_ns[first:],
            np.append(self.state[1], measured.island_f_pu * self._nominal_hz)[first:],
        )
        return ()

    def read(self, now_ns: int) -> tuple[float, float]:
        cycle_ns = now_ns - self._cycle_ns * (np.arange(16) + 0.5) / 16
        hz, before_hz = np.interp([cycle_ns, cycle_ns - _ROCOF_WINDOW_NS], *self.state).mean(axis=1).tolist()
        return hz, (hz - before_hz) / ROCOF_WINDOW_S


class Points:
    """Reads and writes a simulator's points. A command reads back its last value, and only a change is an order."""

    def __init__(self, simulator: IslandSimulator) -> None:
        self._simulator, island = simulator, simulator.island
        self._breakers = [f"breaker.{name}" for name in island.site.bidding.customers.ids]
        self._units = {name: GRID if name == GRID else f"unit.{name}" for name in island.units}
        self._measured = [f"bus.{bus.name}.v_pu" for bus in island.buses]
        self._measured += [f"{name}.{part}" for part in ("kw", "kvar", "closed") for name in self._breakers]
        self._writers: dict[str, Callable[[float], None]] = {}
        self.commands: dict[str, float] = {}
        for row, (name, closed) in enumerate(zip(self._breakers, simulator.breakers.closed, strict=True)):
            self._add(f"{name}.command", int(closed), partial(self._switch_load, row))
        self._batteries: dict[str, Battery | None] = {}
        self._meter: FrequencyMeter | None = None
        if isinstance(island, Dynamic):
            self._meter = FrequencyMeter(island.machines.nominal_hz, float(island.present().island_f_pu[0]))
            island.relays.append(self._meter)
            integrator, units = island.machines.integrator, island.machines.fleet.units
            batteries = {relay.unit: relay for relay in island.relays if isinstance(relay, Battery)}
            self._batteries = {
                f"unit.{unit.name}.soc": batteries.get(k)
                for k, unit in enumerate(units)
                if unit.stores_energy
            }
            for k, (unit, name) in enumerate(self._units.items()):
                self._add(f"{name}.command", int(integrator.online[k]), partial(self._switch_unit, unit))
                if unit != GRID:
                    self._add(
                        f"{name}.kw_set", float(integrator.set_point_kw[k]), partial(self._dispatch, unit)
                    )

    def _add(self, point: str, value: float, writer: Callable[[float], None]) -> None:
        self.commands[point], self._writers[point] = value, writer

    def read(self) -> dict[str, float]:
        simulator = self._simulator
        metering = simulator.island.metering(simulator.now_ns)
        hz, rocof_hz_s = (
            self._meter.read(simulator.now_ns) if self._meter else (self._nominal_hz(metering), 0.0)
        )
        points = {"frequency_hz": hz, "rocof_hz_s": rocof_hz_s}
        outputs = {output.name: output for output in metering.outputs}
        for unit, name in self._units.items():
            output = outputs.get(unit)
            points[f"{name}.kw"], points[f"{name}.kvar"] = (output.kw, output.kvar) if output else (0.0, 0.0)
            points[f"{name}.online"] = int(output is not None)
            if unit != GRID:
                points[f"{name}.available_kw"] = output.limit_kw if output else 0.0
        for name, battery in self._batteries.items():  # One whose energy is not known has no end to it.
            points[name] = min(battery.state / battery.full_kwh, 1.0) if battery else 1.0
        low, high = metering.state.bus_v_min_pu, metering.state.bus_v_max_pu
        measured = np.concatenate([np.where(1 - low > high - 1, low, high), *_drawn(metering)]).tolist()
        closed = (metering.load.served > 0).astype(int).tolist()
        points.update(zip(self._measured, measured + closed, strict=True))
        return points | self.commands

    def _nominal_hz(self, metering: Metering) -> float:
        return self._simulator.island.site.model.nominal_hz if metering.outputs else 0.0

    def write(self, point: str, value: float) -> None:
        if point not in self._writers:
            kinds = dict.fromkeys(
                "breaker.NAME.command" if name.startswith("breaker.") else name for name in self._writers
            )
            raise InputError(f'"{point}" is no point that can be written: there are {", ".join(kinds)}')
        is_number = isinstance(value, (int, float, np.number, np.bool_)) and math.isfinite(value)
        if not is_number or (point.endswith(".command") and value not in (0, 1)):
            wanted = "1 to close or 0 to open" if point.endswith(".command") else "a number of kW"
            raise InputError(f"{point}: it takes {wanted}, not {value!r}")
        if value != self.commands[point]:
            self._writers[point](value)
            self.commands[point] = int(value) if point.endswith(".command") else float(value)

    def _switch_load(self, row: int, closed: float) -> None:
        self._simulator.breakers.operate(self._simulator.now_ns, row, bool(closed))

    def _switch_unit(self, name: str, closed: float) -> None:
        simulator = self._simulator
        simulator.apply(
            Connect(name) if closed else Disconnect(name), simulator.now_ns + simulator.breakers.breaker_ns
        )

    def _dispatch(self, name: str, kw: float) -> None:
        self._simulator.apply(SetPoint(name, float(kw)), self._simulator.now_ns)


def _drawn(metering: Metering) -> list[Floats]:
    """Each load's kW and kvar. In a sag, those at one connection point all draw the same share of their demand."""
    load, drawn = metering.load, []
    for demand, asked, given in (
        (load.bids.p_kw, load.p_kw, metering.point_kva.real), (load.bids.q_kvar, load.q_kvar, metering.point_kva.imag)
    ):  # fmt: skip
        share = np.divide(given, asked, out=np.ones(len(asked)), where=asked != 0)
        drawn.append(demand * load.served * share[load.bids.point])
    return drawn
