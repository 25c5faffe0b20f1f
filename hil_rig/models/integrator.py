"""The integrator of an island's units.

They take their short steps in compiled code, against the network's Jacobian. Whenever their sources have moved a
little, the network is solved again. If that shows the Jacobian to have strayed, those steps are taken again, fewer.
"""

import cmath
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Flags, Floats
from hil_rig.models import heun, steady_state, terminals
from hil_rig.models.coupling import NEAR_PU, NOT_FINITE, Coupling, Diverged, PhasorNetwork
from hil_rig.models.table import ANGLE, POWER_SET, POWER_TARGET, VOLTAGE_SET, Phasors, UnitTable, initialise
from hil_rig.models.units import Unit

USUAL_STEP_MS = 5.0
# The Jacobian's worst error in any current or voltage, at the usual step. It shrinks as Heun's own error does.
_TOLERANCE_PU = 3e-4
_WIDEST_RADIUS_PU = 0.02
_RETRIES = 30
_STRIDE_STEPS, _MOST_STEPS = 100, 4000
# A step is at most this share of the time constant of the quickest mode.
_STEP_SHARE = 0.6
_SHORTEST_STEP_NS = 10_000
# In a steady state, no state drifts faster than this, in per unit or radians a second.
_STEADY_DRIFT = 2e-5
# In a calm they drift a hundred times faster, but with no limit near, that can only die away.
_CALM_DRIFT, _CALM_MARGINS_PU = 2e-3, np.array([[0.005], [-0.005]])
_DRIFT_WINDOW_NS = 250_000_000
_GROWING = 0.02
_RAMPED_PU = 1e-3


class Integrator:
    """The units' states, stepped in time against the network. Raises Diverged, and whatever the network raises.

    A sample is a row of `width` numbers, and `columns` says where each measurement is. For each unit, in per unit of
    its own kVA: `f_pu`, `p_pu`, `q_pu`, `i_pu` in its worst phase, `i2_pu` in the negative sequence, and `angle_rad`
    from the mean of those on line. For each site: `v_min_pu` and `v_max_pu`. A band is two such rows, the least and
    the most.

    Any loads come last in `units`. They are left out of all these arrays and columns, and have columns of their own:
    `load_p_pu` and so on.
    """

    def __init__(
        self, units: Sequence[Unit], nominal_hz: float, network: PhasorNetwork, step_ms: float
    ) -> None:
        self.table = table = UnitTable(units, nominal_hz)
        self.coupling = Coupling(network, table)
        self._units, self._states, self._network = table.rows, table.states, network
        self._count = count = sum(not unit.is_load for unit in units)
        self._on, self._kva = table.rows["on"][:count], table.rows["kva"][:count]
        self._longest_step_ns = round(step_ms * 1e6)
        self._tolerance_pu = max(_TOLERANCE_PU * min(step_ms / USUAL_STEP_MS, 1.0) ** 2, 3e-5)
        self._slopes, self._mark = np.zeros_like(table.states), np.zeros_like(table.states)
        self._times_ns = np.zeros(_MOST_STEPS + 1, np.int64)
        widths = {
            prefix + name: width
            for name in heun.UNIT_COLUMNS
            for prefix, width in (("", count), ("load_", len(units) - count))
        } | dict.fromkeys(heun.SITE_COLUMNS, len(network.bounds) - 1)
        self.columns, self.width = dict[str, slice](), 0
        for name, width in widths.items():
            self.columns[name], self.width = slice(self.width, self.width + width), self.width + width
        self._samples = np.zeros((_MOST_STEPS + 1, self.width))
        self._anything = np.array([[-math.inf], [math.inf]]).repeat(self.width, axis=1)
        # A step of 0 is yet to be chosen. The mark is the states of a little while ago.
        self.step_ns, self._radius_pu, self._since_mark_ns = 0, _WIDEST_RADIUS_PU / 4, -1
        self._solved = self.steady = False

    @property
    def on(self) -> NDArray[np.intp]:
        """The indices of the units on line."""
        return self._on.nonzero()[0]

    @property
    def online(self) -> Flags:
        online: Flags = self._on == 1
        return online

    @property
    def is_grid(self) -> Flags:
        is_grid: Flags = self._units["is_grid"][: self._count] == 1
        return is_grid

    @property
    def kva(self) -> Floats:
        return np.array(self._kva)

    @property
    def limit_kw(self) -> Floats:
        return np.array(self._units["p_max"][: self._count] * self._kva)

    @property
    def least_kw(self) -> Floats:
        """Only a battery can take power."""
        return np.where(self._units["stores_energy"][: self._count], -self.limit_kw, 0.0)

    @property
    def set_point_kw(self) -> Floats:
        """Where each unit's power set point is now, which may be on its ramp."""
        return self._states[: self._count, POWER_SET] * self.kva

    @property
    def target_kw(self) -> Floats:
        """Where each ramp ends."""
        return self._states[: self._count, POWER_TARGET] * self.kva

    @property
    def power_kva(self) -> Phasors:
        """What each unit gave at the latest sample."""
        units = self._units[: self._count]
        return np.array(units["v"] * units["i"].conjugate() * self._kva)

    @property
    def v_pu(self) -> Floats:
        """Each unit's positive-sequence voltage then."""
        return np.array(np.abs(self._units["v"][: self._count]))

    def set_point(self, k: int, kw: float) -> None:
        """Send a unit's power set point to `kw`, at its loading ramp. In an island, an isochronous unit ignores it."""
        self._states[k, POWER_TARGET] = kw / self._kva[k]
        self._unsettle()

    def ramping_s(self) -> Floats:
        """How long each unit on line has still to ramp to its power set point."""
        units, states = self._units[: self._count], self._states[: self._count]
        gap_pu = np.abs(states[:, POWER_TARGET] - states[:, POWER_SET])
        ramping = self.online & ~self.is_grid & (gap_pu > _RAMPED_PU)
        return np.where(ramping, gap_pu / units["p_max"] * units["loading_s"], 0.0)

    def speed_pu(self) -> float:
        """The mean of the units on line, by their ratings."""
        return float(np.average(self.now()[self.on], weights=self._kva[self.on]))

    @property
    def speed_bias_pu(self) -> float:
        return float(self._units["speed_bias"][0])

    def bias_speed(self, bias_pu: float) -> None:
        """Move every unit's speed reference alike. That moves the island's frequency, and nobody's share."""
        self._units["speed_bias"] = bias_pu
        self._unsettle()

    def end_speed_bias(self, slip_pu: float) -> None:
        """The power set points take its place, so that nothing jumps if the speed then falls by `slip_pu`.

        From there they ramp back to where they were.
        """
        on, states = self.on, self._states
        moved_pu = states[on, POWER_SET] + (self.speed_bias_pu - slip_pu) / self._units["droop"][on]
        states[on, POWER_SET] = np.clip(moved_pu, (self.least_kw / self._kva)[on], self._units["p_max"][on])
        self.bias_speed(0.0)

    def raise_voltages(self, rise_pu: float) -> None:
        """Regulators whose set points disagree would drive each other to their limits, so all move together."""
        self._states[: self._count, VOLTAGE_SET] += np.where(self.is_grid, 0.0, rise_pu)
        self._unsettle()

    def trim_voltages(self, kvar: Floats) -> None:
        """Beside the grid: take the voltage set points at which the units settle with this kvar.

        They stay as they are if there is no such state, as in a sag.
        """
        count, link, saved = self._count, self.coupling, self.save()
        own_kva, voltage_set = self.set_point_kw + 1j * kvar, self._states[:count, VOLTAGE_SET].copy()

        def shares_kva(table: UnitTable, v: Phasors, i: Phasors) -> Phasors:
            return np.append(own_kva, steady_state.shares_kva(table, v, i)[count:])

        link.sources *= cmath.rect(1.0, -cmath.phase(link.sources[:count][self.is_grid][0]))
        with suppress(Diverged):
            v, _ = steady_state.balance(self.table, link, shares_kva)
            for k in np.flatnonzero(~self.is_grid).tolist():
                at_pu = v[k] if self._on[k] else self._network.terminal_pu(k)
                initialise(
                    self._units, self._states, k, at_pu, (own_kva[k] / self._kva[k] / at_pu).conjugate(), 1.0
                )
                voltage_set[k] = self._states[k, VOLTAGE_SET]
        self.restore(saved)
        self._states[:count, VOLTAGE_SET] = voltage_set
        self.disturb()

    def across(self, k: int) -> tuple[float, complex]:
        """For the grid, off line: the island's speed less its own, and the island's voltage from its own angle."""
        slip_pu, link = self.speed_pu() - 1, self.coupling
        turn = terminals.emfs(self._units, self._states, link.reference)
        self._network.solve(link.moved)
        return slip_pu, self._network.terminal_pu(k) / (turn * cmath.rect(1.0, self._states[k, ANGLE]))

    def skip(self, duration_ns: int, speed_pu: float) -> None:
        """Time passes in a steady state at this speed, and so the island turns against a grid that is off line."""
        turned_rad = self._units["nominal_rad_s"][0] * (speed_pu - 1) * duration_ns * 1e-9
        self._states[: self._count, ANGLE][self.is_grid] -= math.remainder(turned_rad, math.tau)

    def save(self) -> tuple[Any, ...]:
        scalars = self.step_ns, self._radius_pu, self._since_mark_ns, self._solved, self.steady
        return scalars, [array.copy() for array in self._memory()]

    def restore(self, saved: tuple[Any, ...]) -> None:
        (self.step_ns, self._radius_pu, self._since_mark_ns, self._solved, self.steady), arrays = saved
        for array, kept in zip(self._memory(), arrays, strict=True):
            array[:] = kept
        for k in range(len(self._units)):
            self._connect(k)

    def _memory(self) -> tuple[NDArray[Any], ...]:
        return self._units.view(np.uint8), self._states, self._mark, *self.coupling.memory

    def start(self, on: Sequence[bool]) -> None:
        """Find the steady state with these units on line. Loads that `on` does not reach are on."""
        table, units, states = self.table, self._units, self._states
        units["on"] = [*on, *(True for _ in table.units[len(on) :])]
        for k in range(len(units)):
            self._connect(k)
        v, i = steady_state.balance(table, self.coupling)
        wanted_kva = steady_state.shares_kva(table, v, i)
        for k, unit in enumerate(table.units):
            if not units["on"][k]:  # It gets the set points that it would have had.
                v[k] = unit.start_pu if unit.is_grid else self._network.terminal_pu(k)
                if not v[k]:  # An open tie lies between it and the island.
                    v[k] = unit.start_pu
                i[k] = (wanted_kva[k] / unit.kva / v[k].item()).conjugate()
            initialise(units, states, k, v[k], i[k], 1.0)
        self.coupling.reference[:] = self.coupling.sources
        self.disturb()
        self.step_ns = 0

    def overload(self, k: int) -> tuple[str, str] | None:
        """Straight after `start`: the setting that keeps a unit from giving its share, and why."""
        link, count = self.coupling, len(self._units)
        worst_pu, _ = terminals.phase_currents(count, k, link.readings, link.jacobian, np.zeros(2 * count))
        return self.table.overload(k, worst_pu)

    def settle(self, within_ns: int) -> None:
        """Prove that the start is stable and steady, by its modes and by stepping it."""
        self.now()
        self.check_steady()
        self.disturb()
        while not self.steady:
            if within_ns <= 0:
                raise Diverged("they do not come to rest")
            within_ns -= int(self.advance(within_ns, self._anything, within_ns)[0][-1])

    def disturb(self) -> None:
        """The network has changed. Voltages jump, and states do not."""
        self._solved = False
        self._unsettle()

    def _unsettle(self) -> None:
        self.steady, self._since_mark_ns = False, -1

    def disconnect(self, k: int) -> None:
        self._units["on"][k], self._units["factor"][k], self.coupling.sources[k] = 0, 1.0, 0.0
        self._switched(k)

    def connect(self, k: int) -> None:
        """The unit closes in step and at no load, or onto a dead island at its `start_pu`.

        Its power ramps to its old set point. The grid closes at whatever angle it has.
        """
        unit, states = self.table.units[k], self._states
        v, speed = complex(unit.start_pu), 1.0
        if len(on := self.on):
            speed = self.speed_pu()
            self._align()
            v = cmath.rect(unit.start_pu, states[k, ANGLE]) if unit.is_grid else self._network.terminal_pu(k)
        power_target, voltage_set = states[k, POWER_TARGET], states[k, VOLTAGE_SET]
        initialise(self._units, states, k, v, 0j, speed)
        rise_pu = 0.0 if len(on) else states[k, VOLTAGE_SET] - voltage_set
        states[k, POWER_TARGET], states[k, VOLTAGE_SET] = power_target, voltage_set
        states[k, POWER_SET] -= self.speed_bias_pu / unit.droop
        if not unit.is_grid:
            self.raise_voltages(rise_pu)
        if len(on):  # It is in step, so within half a turn of the others.
            states[k, ANGLE] -= _whole_turns(states[k, ANGLE] - states[on, ANGLE].mean())
        self._units["on"][k] = 1
        self.coupling.sources[k] = self.coupling.reference[k] = v
        self._switched(k)

    def resize(self, k: int, kva: float) -> None:
        """The unit stands for many like machines, of which some leave, or more close in step and at no load."""
        units, states, share = self._units, self._states, float(self._kva[k]) / kva
        if share < 1 and self._on[k]:
            speed = float(self.now()[k])
            self._align()
            v, i = complex(units["v"][k]), complex(units["i"][k])
            before, after = np.zeros_like(states), np.zeros_like(states)
            initialise(units, before, k, v, i, speed)
            initialise(units, after, k, v, i * share, speed)
            states[k, ANGLE] -= _whole_turns(states[k, ANGLE] - before[k, ANGLE])
            # The newcomers are steady, so they thin out whatever the others had yet to settle.
            mixed = after[k] + share * (states[k] - before[k])
            first = POWER_SET if units["isochronous"][k] else ANGLE
            states[k, first:] = mixed[first:]
            self.coupling.sources[k] = self.coupling.reference[k] = v + units["z"][k] * i * share
        self._kva[k] = kva
        self._switched(k)

    def _connect(self, k: int) -> None:
        self._network.connect(k, bool(self._units["on"][k]), float(self._units["kva"][k]))

    def _switched(self, k: int) -> None:
        self._connect(k)
        self.disturb()
        self.step_ns = 0

    def _align(self) -> None:
        """Count the units' angles as the network does, and solve it."""
        coupling = self.coupling
        turn = terminals.emfs(self._units, self._states, coupling.reference)
        angles = self._states[:, ANGLE]
        angles += np.angle(turn)
        angles -= _whole_turns(angles[self.on[0]])
        coupling.solve()

    def now(self) -> Floats:
        """The present sample. Some unit must be on line."""
        coupling = self.coupling
        if not self._solved:
            coupling.solve()
            self._solved = True
        if not self.step_ns:
            quickest = np.abs(coupling.modes(limits=False)).max(initial=1.0)
            if not _STEP_SHARE / quickest * 1e9 >= _SHORTEST_STEP_NS:
                raise Diverged(f"a mode of {1e3 / quickest:.2g} ms is too quick for phasors to follow")
            self.step_ns = self._longest_step_ns // math.ceil(
                self._longest_step_ns * 1e-9 * quickest / _STEP_SHARE
            )
        coupling.estimate()
        heun.derivatives(self._units, self._states, self._slopes)
        row = np.empty(self.width)
        heun.sample(
            self._units, self._states, coupling.readings, coupling.jacobian, self._network.bounds, coupling.move,
            self._slopes, row,
        )  # fmt: skip
        return row

    def advance(
        self, duration_ns: int, band: Floats, timeout_ns: int, calm: Floats | None = None
    ) -> tuple[NDArray[np.int64], Floats]:
        """Returns the samples' times from now, and the samples.

        The first is the present one, and all are good until the next call. It stops early when steady or out of step,
        when its buffer is full, and `timeout_ns` after it leaves `band`. Within `calm`, a calm counts as steady.
        """
        times_ns, rows = self._times_ns, self._samples
        rows[0], last, now_ns, left = self.now(), 0, 0, False
        while True:
            if not left and heun.outside(rows[last], band):
                left, band = True, self._anything
                duration_ns = min(duration_ns, int(times_ns[max(last - 1, 0)]) + timeout_ns)
            if now_ns >= duration_ns or last == _MOST_STEPS or (last and (self.steady or self.out_of_step())):
                return times_ns[: last + 1], rows[: last + 1]
            room = slice(last + 1, last + 1 + _STRIDE_STEPS)
            last += self._stride(now_ns, duration_ns, band, times_ns[room], rows[room])
            drift = self._drift(int(times_ns[last]) - now_ns)
            if drift < _STEADY_DRIFT:
                self.check_steady(passing=True)
            elif calm is not None and drift < _CALM_DRIFT:
                self.steady = not (self._near_a_limit() or heun.outside(rows[last], calm + _CALM_MARGINS_PU))
            now_ns = int(times_ns[last])

    def _stride(
        self, now_ns: int, until_ns: int, band: Floats, times_ns: NDArray[np.int64], rows: Floats
    ) -> int:
        units, states, link = self._units, self._states, self.coupling
        before, factors = states.copy(), units["factor"].copy()
        for _ in range(_RETRIES):
            steps, found, distance_pu = heun.stride(
                units, states, link.reference, link.sources, link.readings, link.jacobian,
                self._network.bounds, link.system, link.move, self._slopes,
                self.step_ns, now_ns, until_ns, self._radius_pu, band, times_ns, rows,
            )  # fmt: skip
            if not math.isfinite(distance_pu):
                raise Diverged(NOT_FINITE)
            if not found and steps == 1:  # The voltage jumps.
                self._solved = False
                rows[0] = self.now()
                return steps
            if found and distance_pu < NEAR_PU:
                return steps
            error_pu = link.check(self._tolerance_pu if found else -1.0)
            fitting_pu = 0.8 * distance_pu * math.sqrt(self._tolerance_pu / max(error_pu, 1e-12))
            if found and error_pu <= self._tolerance_pu:
                if distance_pu >= self._radius_pu:
                    self._radius_pu = min(fitting_pu, 2 * self._radius_pu, _WIDEST_RADIUS_PU)
                return steps
            self._radius_pu = max(min(fitting_pu, self._radius_pu / 2), 2 * NEAR_PU)
            states[:], units["factor"] = before, factors
            rows = rows[: max(steps // 2, 1)]
        raise Diverged("the units and the network do not agree within a step")

    def _drift(self, passed_ns: int) -> float:
        """How fast the states have moved since the mark; infinite until that is long enough ago to tell."""
        drift = math.inf
        if self._since_mark_ns >= 0:
            self._since_mark_ns += passed_ns
            if self._since_mark_ns < _DRIFT_WINDOW_NS:
                return drift
            drift = heun.farthest(self._units, self._states, self._mark, self.table.drift_weights)
            drift /= self._since_mark_ns * 1e-9
        self._mark[:], self._since_mark_ns = self._states, 0
        return drift

    def _near_a_limit(self) -> bool:
        return any(map(self.table.near_limit, self._units["on"].nonzero()[0].tolist()))

    def check_steady(self, passing: bool = False) -> None:
        """Nothing moves any more. But a state that the least disturbance would upset is not one to skip over.

        An island that is only `passing` over the brink of a collapse goes on, to fall one way or the other.
        """
        self.coupling.solve()
        found = self.coupling.modes(limits=True)
        if len(found) and (worst := found[found.real.argmax()]).real > _GROWING:
            if passing and not worst.imag:
                return
            swing = (
                f"a swing of {abs(worst.imag) / (2 * math.pi):.2g} Hz" if worst.imag else "any disturbance"
            )
            raise Diverged(f"the units are unstable: {swing} doubles every {math.log(2) / worst.real:.2g} s")
        self._solved = self.steady = True

    def out_of_step(self) -> list[int]:
        """The unit that has slipped a pole against the others, if one has."""
        on = self.on
        angles = self._states[:, ANGLE][on].tolist()
        if len(on) < 2 or max(angles) - min(angles) < 1.25 * math.pi:
            return []
        away = np.abs(np.array(angles) - np.average(angles, weights=self._kva[on]))
        return [int(on[np.where(self.is_grid[on], -1.0, away).argmax()])]


def _whole_turns(angle_rad: float) -> float:
    return math.tau * round(angle_rad / math.tau)
