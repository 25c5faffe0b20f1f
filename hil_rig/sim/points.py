"""The points of an island: what a real controller could measure and command, each by its name."""

import difflib
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from hil_rig.arrays import Floats
from hil_rig.compliance.rules import ROCOF_WINDOW_S
from hil_rig.errors import InputError
from hil_rig.protection.battery import Battery
from hil_rig.protection.relay import Command, Measurements, Relay
from hil_rig.scenario.sources import GRID
from hil_rig.sim.disturbances import Connect, Disconnect, SetPoint
from hil_rig.sim.dynamic.island import Dynamic
from hil_rig.sim.island import Island, Metering
from hil_rig.sim.simulator import IslandSimulator

_ROCOF_WINDOW_NS = round(ROCOF_WINDOW_S * 1e9)
_CYCLE_PARTS = (np.arange(16) + 0.5) / 16
_UNITS = {"kw": "kW", "kvar": "kvar", "available_kw": "kW"}

PointKind = Literal["measured", "state", "command", "set point"]


class PointInfo(NamedTuple):
    """One point. A state or a command is 0 or 1, and has no unit."""

    name: str
    kind: PointKind
    unit: str = ""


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
        cycle_ns = now_ns - self._cycle_ns * _CYCLE_PARTS
        hz, before_hz = np.interp([cycle_ns, cycle_ns - _ROCOF_WINDOW_NS], *self.state).mean(axis=1).tolist()
        return hz, (hz - before_hz) / ROCOF_WINDOW_S


class OrderedSwitching(NamedTuple):
    """A unit's breaker, moved by the controller. The island has other units from then on, which is news."""

    name: str
    closed: bool

    def apply(self, island: Island) -> None:
        assert isinstance(island, Dynamic)
        before = island.machines.on
        (Connect(self.name) if self.closed else Disconnect(self.name)).apply(island)
        if island.machines.on != before:
            island.shut_down.append(f"the controller {'closes' if self.closed else 'opens'} {self.name}")


class Points:
    """Reads and writes a simulator's points. A command reads back its last value, and only a change is an order.

    `info` lists them: the measured ones, the states, the commands, and the set points, each kind as `of_kind` has it.
    An order takes `delay_ns` to reach its breaker or unit.
    """

    def __init__(self, simulator: IslandSimulator) -> None:
        self._simulator, island = simulator, simulator.island
        self.delay_ns = 0
        self._meter: FrequencyMeter | None = None
        batteries: dict[str, Battery | None] = {}
        prefix = {name: GRID if name == GRID else f"unit.{name}" for name in island.units}
        breakers = [f"breaker.{name}" for name in island.site.bidding.customers.ids]
        # The units that take commands, and those that take set points.
        self._switched, self._dispatched = list[str](), list[str]()
        start = simulator.breakers.closed.tolist()
        if isinstance(island, Dynamic):
            self._meter = FrequencyMeter(island.machines.nominal_hz, float(island.present().island_f_pu[0]))
            island.relays.append(self._meter)
            integrator, units = island.machines.integrator, island.machines.fleet.units
            known = {relay.unit: relay for relay in island.relays if isinstance(relay, Battery)}
            batteries = {unit.name: known.get(k) for k, unit in enumerate(units) if unit.stores_energy}
            self._switched, self._dispatched = list(prefix), [name for name in prefix if name != GRID]
            start += [
                *integrator.online,
                *(integrator.set_point_kw[k] for k, name in enumerate(prefix) if name != GRID),
            ]
        self._batteries = list(batteries.values())
        self.info = [
            PointInfo("frequency_hz", "measured", "Hz"),
            PointInfo("rocof_hz_s", "measured", "Hz/s"),
            *(PointInfo(f"unit.{name}.soc", "measured", "pu") for name in batteries),
            *(
                PointInfo(f"{each}.{part}", "measured", unit)
                for each in prefix.values()
                for part, unit in _UNITS.items()
                if (each, part) != (GRID, "available_kw")
            ),
            *(PointInfo(f"bus.{bus.name}.v_pu", "measured", "pu") for bus in island.buses),
            *(
                PointInfo(f"{each}.{part}", "measured", _UNITS[part])
                for part in ("kw", "kvar")
                for each in breakers
            ),
            *(PointInfo(f"{each}.online", "state") for each in prefix.values()),
            *(PointInfo(f"{each}.closed", "state") for each in breakers),
            *(PointInfo(f"{each}.command", "command") for each in breakers),
            *(PointInfo(f"{prefix[name]}.command", "command") for name in self._switched),
            *(PointInfo(f"{prefix[name]}.kw_set", "set point", "kW") for name in self._dispatched),
        ]
        self.index = {point.name: place for place, point in enumerate(self.info)}
        self._breaker_count, self._first_writable = len(breakers), len(self.info) - len(start)
        self._metered = slice(2 + len(batteries), self._first_writable - len(breakers))
        self._values = np.zeros(len(self.info))
        self._values[self._first_writable :] = start
        # The state of rest that the metered values are of.
        self._metered_at: tuple[object, ...] | None = None
        # When the units' breakers that have been ordered will move.
        self.unit_switchings_ns: tuple[int, ...] = ()

    def of_kind(self, kind: PointKind) -> range:
        """The places of these points in `info` and in `values`."""
        places = [place for place, point in enumerate(self.info) if point.kind == kind]
        return range(places[0], places[-1] + 1) if places else range(0)

    def values(self) -> Floats:
        """Every point's value now, in an array that the next call fills again. At rest, nothing is solved."""
        simulator, values = self._simulator, self._values
        rest = simulator.island.state_of_rest(simulator.now_ns)
        if rest is None or rest != self._metered_at:
            self._fill(simulator.island.metering(simulator.now_ns))
            self._metered_at = rest
        if self._meter:
            values[:2] = self._meter.read(simulator.now_ns)
        for place, battery in enumerate(
            self._batteries, 2
        ):  # One whose energy is not known has no end to it.
            values[place] = min(battery.state / battery.full_kwh, 1.0) if battery else 1.0
        values[self._metered.stop : self._first_writable] = simulator.breakers.closed > 0
        return values

    def _fill(self, metering: Metering) -> None:
        island, outputs = self._simulator.island, {output.name: output for output in metering.outputs}
        powers: list[float] = []
        for name in island.units:
            output = outputs.get(name)
            figures = (output.kw, output.kvar, output.limit_kw) if output else (0.0, 0.0, 0.0)
            powers += figures[:2] if name == GRID else figures
        low, high = np.nan_to_num([metering.state.bus_v_min_pu, metering.state.bus_v_max_pu])
        v_pu, online = np.where(1 - low > high - 1, low, high), [name in outputs for name in island.units]
        self._values[self._metered] = np.concatenate([powers, v_pu, *_drawn(metering), online])
        if not self._meter:
            self._values[0] = island.site.model.nominal_hz if outputs else 0.0

    def read(self) -> "PointValues":
        return PointValues(self, self.values().copy(), self._simulator.now_ns / 1e9)

    def breaker_of(self, point: str) -> int | None:
        """The row of the load breaker that this point commands, if it does."""
        row = self.index[point] - self._first_writable
        return row if 0 <= row < self._breaker_count else None

    def is_on_line(self, point: str) -> bool:
        """Whether this is the command of a unit that is on line."""
        island, unit = self._simulator.island, self.index[point] - self._first_writable - self._breaker_count
        return isinstance(island, Dynamic) and 0 <= unit < len(self._switched) and island.machines.on[unit]

    def check(self, point: str, value: float) -> int:
        """The place of a point that can be given this value. Otherwise InputError."""
        place = self.index.get(point, -1) if isinstance(point, str) else -1
        if place < self._first_writable:
            kinds = dict.fromkeys(
                "breaker.NAME.command" if name.startswith("breaker.") else name
                for name, _, _ in self.info[self._first_writable :]
            )
            raise InputError(f'"{point}" is no point that can be written: there are {", ".join(kinds)}')
        is_command = self.info[place].kind == "command"
        is_number = isinstance(value, (int, float, np.number, np.bool_)) and math.isfinite(value)
        if not is_number or (is_command and value not in (0, 1)):
            wanted = "1 to close or 0 to open" if is_command else "a number of kW"
            raise InputError(f"{point}: it takes {wanted}, not {value!r}")
        return place

    def write(self, point: str, value: float) -> bool:
        """Give a command now. Returns whether it is a change, and so an order."""
        place, simulator = self.check(point, value), self._simulator
        if value == self._values[place]:
            return False
        self._values[place] = value
        row, told_ns = place - self._first_writable, simulator.now_ns + self.delay_ns
        if row < self._breaker_count:
            simulator.breakers.operate(told_ns, row, bool(value))
        elif (unit := row - self._breaker_count) < len(self._switched):
            moves_ns = told_ns + round(1e6 * simulator.island.site.scenario.breaker_ms)
            simulator.apply(OrderedSwitching(self._switched[unit], bool(value)), moves_ns)
            self.unit_switchings_ns = (
                *(ns for ns in self.unit_switchings_ns if ns >= simulator.now_ns),
                moves_ns,
            )
        else:
            simulator.apply(SetPoint(self._dispatched[unit - len(self._switched)], float(value)), told_ns)
        return True

    def save(self) -> Any:
        return self._values[self._first_writable :].copy(), self.unit_switchings_ns

    def restore(self, saved: Any) -> None:
        self._values[self._first_writable :], self.unit_switchings_ns = saved
        self._metered_at = None


class PointValues(Mapping[str, float]):
    """Every point's value at `time_s`, by its name. `array` has them in the order of `Points.info`."""

    def __init__(self, points: Points, array: Floats, time_s: float) -> None:
        self._info, self._index = points.info, points.index
        self.array, self.time_s = array, time_s
        # The names that were asked for, and are no points.
        self.missed: list[str] = []

    def __getitem__(self, name: str) -> float:
        if (place := self._index.get(name)) is None:
            self.missed.append(name)
            raise KeyError(name)
        value: float = self.array.item(place)
        return value if self._info[place].unit else int(value)

    def nearest(self, name: str) -> str:
        """A hint for a message about a name that is no point."""
        return "".join(f"; did you mean {each}?" for each in difflib.get_close_matches(name, self._index, 1))

    def __iter__(self) -> Iterator[str]:
        return iter(self._index)

    def __len__(self) -> int:
        return len(self._index)


def _drawn(metering: Metering) -> list[Floats]:
    """The kW and kvar through each breaker. In a sag, the loads at one connection point draw alike of their demand."""
    load, bids, drawn = metering.load, metering.load.bids, list[Any]()
    rows = bids.parts or bids
    for demand, asked, given in (
        (rows.p_kw, load.p_kw, metering.point_kva.real), (rows.q_kvar, load.q_kvar, metering.point_kva.imag)
    ):  # fmt: skip
        share = np.divide(given, asked, out=np.ones(len(asked)), where=asked != 0)
        each = demand * share[rows.point]
        drawn.append(each if bids.parts is None else np.bincount(bids.parts.bid, each, len(load.served)))
    if bids.parts is not None and metering.outputs:  # Less the generation behind each.
        drawn[0] = drawn[0] + bids.p_kw - np.bincount(bids.parts.bid, bids.parts.p_kw, len(load.served))
    return [_with_those_fed(each * load.served, bids.parent) for each in drawn]


def _with_those_fed(own: Floats, parent: Any) -> Floats:
    """What flows through each breaker, from what its own loads draw."""
    total, above = own, parent
    while above is not None and (fed := above >= 0).any():
        total = total + np.bincount(above[fed], own[fed], len(own))
        above = np.where(fed, parent[above], -1)
    return total
