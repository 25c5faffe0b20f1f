"""The grid's breaker, and the controls that take an island across it: planned islanding and reconnection."""

import math
from collections.abc import Iterator
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from dss_models.diagnostics import Diagnostic, note
from hil_rig.compliance.rules import CONTINUOUS_MAX_PU, CONTINUOUS_MIN_PU
from hil_rig.judge.plant import GridTransition
from hil_rig.models.table import Phasors
from hil_rig.protection.synchronism import Mismatch, synchronism_limits
from hil_rig.sim.dynamic.machines import Machines

# How long a transition may take, and how much of that is left for the angle to come round.
TIMEOUT_S, _LAST_TURNS_S = 180, 30
# How far the controls stay from the ends of continuous operation.
_MARGIN_PU = 0.02
# How often the synchronism check, the synchroniser and the unloading look, and the voltages are trimmed.
_CHECK_NS, _SYNCHRONISE_SCAN_NS, _UNLOAD_SCAN_NS, _TRIM_NS = (
    100_000_000,
    250_000_000,
    500_000_000,
    1_000_000_000,
)
_LEAST_SCAN_NS = 5_000_000
# Of the units' kW and kVA: a flow that is near zero, and a move of a set point that is not worth making.
_NEAR_ZERO, _DEAD_BAND = 0.02, 0.002
# The synchroniser's time constant, and how fast and how far it moves the set points.
_RESPONSE_S, _RAMP_HZ_S, _RAMP_PU_S, _MOST_VOLTAGE_BIAS_PU = 1.0, 0.25, 0.01, 0.1
# Of the check's limits: the slip at which it approaches, and the angle and the voltage at which it closes.
_APPROACH, _AIMED_ANGLE, _AIMED_VOLTAGE = 0.5, 0.1, 0.2


class Task(Enum):
    UNLOAD = auto()
    SYNCHRONISE = auto()
    AWAIT_SYNCHRONISM = auto()


class Changeover(NamedTuple):
    """A transition under way. `leaving` are the units that hand over to the grid once it has closed."""

    task: Task
    begun_ns: int
    scanned_ns: int
    due_ns: float
    voltage_bias_pu: float = 0.0
    # How much of their shares of the kvar the units have taken, and what each is to give.
    kvar_share: float = 0.0
    kvar: tuple[float, ...] = ()
    leaving: frozenset[int] = frozenset()

    @property
    def next_scan_ns(self) -> float:
        """A check with nothing due still looks whenever the island moves."""
        return self.due_ns if self.due_ns < math.inf else self.scanned_ns + _CHECK_NS


class GridBreakerState(NamedTuple):
    progress: Changeover | None
    # What the voltage set points were last trimmed for; and when they next are, while power set points ramp.
    trimmed_for: object
    trim_ns: float = math.inf
    # What has happened since the last `take`.
    seen: GridTransition = GridTransition()


class GridBreaker:
    """The grid is the last of the units. Its controls keep the generators' voltages inside `band_pu`."""

    def __init__(self, machines: Machines, aggregate_kva: float, band_pu: tuple[float, float]) -> None:
        self._machines, self._integrator = machines, machines.integrator
        self._band_pu = (
            max(band_pu[0], CONTINUOUS_MIN_PU + _MARGIN_PU),
            min(band_pu[1], CONTINUOUS_MAX_PU - _MARGIN_PU),
        )
        self.unit = len(machines.fleet.units) - 1
        self.limits = synchronism_limits(aggregate_kva)
        self._grid_pu = machines.network.own_source_pu(self.unit)
        self.state = GridBreakerState(None, self._conditions())

    @property
    def closed(self) -> bool:
        return bool(self._integrator.online[self.unit])

    @property
    def task(self) -> Task | None:
        return self.state.progress.task if self.state.progress else None

    @property
    def busy(self) -> bool:
        """Whether something is bound to happen. A synchronism check may wait for ever."""
        return self.task in (Task.UNLOAD, Task.SYNCHRONISE)

    @property
    def due_ns(self) -> float:
        progress, scan_ns = self.state.progress, math.inf
        if progress and (progress.due_ns < math.inf or not self._integrator.steady):
            scan_ns = progress.next_scan_ns
        return min(scan_ns, self.state.trim_ns)

    def begin(self, task: Task, now_ns: int) -> None:
        """A task takes the place of any other, but a bare order does not stop the synchroniser."""
        closing = task is not Task.UNLOAD
        if task is self.task or (closing and self.task is Task.SYNCHRONISE):
            return
        self._countermand(now_ns)
        if closing and not len(self._integrator.on):
            self._integrator.connect(self.unit)
        elif closing != self.closed:
            self._set(Changeover(task, now_ns, now_ns, now_ns + _LEAST_SCAN_NS))

    def open(self, now_ns: int) -> None:
        self._countermand(now_ns)
        if self.closed:
            self._open()

    def hand_over(self, unit: int, leaves: bool) -> None:
        """Whether this unit is to leave when the synchroniser has closed the grid."""
        if progress := self.state.progress:
            self._set(
                progress._replace(leaving=progress.leaving | {unit} if leaves else progress.leaving - {unit})
            )

    def take(self) -> GridTransition:
        seen, self.state = self.state.seen, self.state._replace(seen=GridTransition())
        return seen

    def mismatch(self) -> Mismatch:
        slip_pu, v = self._integrator.across(self.unit)
        return Mismatch(
            slip_pu * self._machines.nominal_hz, abs(v) - self._grid_pu, float(np.angle(v, deg=True))
        )

    def trim(self, now_ns: int) -> None:
        """Beside the grid the units control their kvar, since to hold a voltage would be to fight it."""
        if not self.closed or len(self._integrator.on) < 2:
            self.state = self.state._replace(trimmed_for=None, trim_ns=math.inf)
            return
        integrator, state, conditions = self._integrator, self.state, self._conditions()
        if conditions != state.trimmed_for or now_ns >= state.trim_ns:
            kvar = state.progress.kvar if state.progress else ()
            integrator.trim_voltages(np.array(kvar) if kvar else np.zeros(self.unit + 1))
            trim_ns = now_ns + _TRIM_NS if integrator.ramping_s().any() else math.inf
            self.state = state._replace(trimmed_for=conditions, trim_ns=trim_ns)

    def set_points_moved(self) -> None:
        self.state = self.state._replace(trimmed_for=None)

    def scan(self, now_ns: int, regulating: bool) -> str:
        """Do what is due, maybe while a regulator is `regulating`. Returns what the controller must be told."""
        progress = self.state.progress
        if progress is None or now_ns < progress.next_scan_ns:
            return ""
        if progress.task is Task.UNLOAD:
            return self._unload(progress, now_ns, regulating)
        if not len(self._integrator.on):
            if progress.task is Task.SYNCHRONISE:
                self._fail("voltage", "the island went black while it was being synchronised")
            return self._close(progress, None)
        if progress.task is Task.SYNCHRONISE:
            return self._synchronise(progress, now_ns, regulating)
        if (mismatch := self.mismatch()).within(self.limits):
            return self._close(progress, mismatch)
        # At rest only the angle moves.
        turning = mismatch.slip_hz and mismatch._replace(angle_deg=0.0).within(self.limits)
        due_ns = now_ns + _CHECK_NS if turning else math.inf
        self._set(progress._replace(scanned_ns=now_ns, due_ns=due_ns))
        return ""

    def _unload(self, progress: Changeover, now_ns: int, regulating: bool) -> str:
        """Regulators that were boosting for the load's sake must tap down as it leaves them, and are given time."""
        integrator, flow_kva = self._integrator, self._flow_kva()
        units, taken_s = integrator.on[:-1], (now_ns - progress.begun_ns) / 1e9
        near_kw, near_kvar = (
            _NEAR_ZERO * rating[units].sum() for rating in (integrator.limit_kw, integrator.kva)
        )
        near_zero = len(units) and abs(flow_kva.real) <= near_kw and abs(flow_kva.imag) <= near_kvar
        if near_zero and not (regulating and taken_s < TIMEOUT_S):
            self._set(None)
            self._open()
            return "grid opens as planned"
        has_room = self._has_room(rising=True)
        if not len(units) or taken_s >= TIMEOUT_S:
            why = f"after {TIMEOUT_S} s it still carries" if len(units) else "no unit is on line to take its"
            held = (
                "" if has_room else f", and to take more would raise a generator past {self._band_pu[1]:g} pu"
            )
            self._fail("capacity", f"the grid was not opened: {why} {_flow(flow_kva)}{held}")
            self._abandon()
            return "grid stays closed"
        if has_room:
            loading_s = max(self._machines.fleet.units[k].loading_s for k in units)
            share = min(progress.kvar_share + (now_ns - progress.scanned_ns) / 1e9 / loading_s, 1.0)
            progress, shares_kva = progress._replace(kvar_share=share), self._shares_kva()
            wanted_kva = shares_kva.real + 1j * share * shares_kva.imag
        else:
            wanted_kva = integrator.set_point_kw + 1j * np.array(progress.kvar or 0.0)
        # Set points that are as good as right stay, so that an island that has to wait can rest.
        moves_kva = wanted_kva - integrator.target_kw - 1j * np.array(progress.kvar or 0.0)
        if (np.abs(moves_kva) > _DEAD_BAND * integrator.kva)[units].any():
            for k in units.tolist():
                integrator.set_point(k, float(wanted_kva[k].real))
            progress = progress._replace(kvar=tuple(wanted_kva.imag))
            self.state = self.state._replace(trim_ns=min(self.state.trim_ns, now_ns + _UNLOAD_SCAN_NS))
        self._set(progress._replace(scanned_ns=now_ns, due_ns=now_ns + _UNLOAD_SCAN_NS))
        return ""

    def _shares_kva(self) -> Phasors:
        """Of all that the units and the grid now give, in proportion to the units' kW and within their ratings."""
        integrator = self._integrator
        integrator.now()
        limit_kw, total_kva = integrator.limit_kw, integrator.power_kva[integrator.on].sum()
        wanted_kva = total_kva * limit_kw / limit_kw[integrator.on[:-1]].sum()
        p_kw = np.clip(wanted_kva.real, integrator.least_kw, limit_kw)
        room_kvar = np.sqrt(np.maximum(integrator.kva**2 - p_kw**2, 0.0))
        return np.array(p_kw + 1j * np.clip(wanted_kva.imag, -room_kvar, room_kvar))

    def _synchronise(self, progress: Changeover, now_ns: int, regulating: bool) -> str:
        """Match the voltage, hold a small slip the short way round, and close as the angle passes zero."""
        integrator, limits, mismatch = self._integrator, self.limits, self.mismatch()
        passed_s, nominal_hz = (now_ns - progress.scanned_ns) / 1e9, self._machines.nominal_hz
        rise_pu = self._voltage_step_pu(progress, mismatch, passed_s)
        taken_s = (now_ns - progress.begun_ns) / 1e9
        # The check's own limit must do, once neither the units nor the regulators will bring it nearer.
        improving = (rise_pu or regulating) and taken_s < TIMEOUT_S - _LAST_TURNS_S
        aimed_pu = _AIMED_VOLTAGE * limits.voltage_pu if improving else limits.voltage_pu
        if mismatch.within(Mismatch(limits.slip_hz, aimed_pu, _AIMED_ANGLE * limits.angle_deg)):
            return self._close(progress, mismatch)
        if taken_s >= TIMEOUT_S:
            self._fail_to_close(f"after {TIMEOUT_S} s of synchronising")
            self._abandon()
            return "grid stays open"

        # An isochronous unit follows a bias only as fast as its own reset.
        units = [self._machines.fleet.units[k] for k in integrator.on]
        response_s = max([_RESPONSE_S, *(2 * unit.reset_s for unit in units if unit.isochronous)])
        error_hz = -math.copysign(_APPROACH * limits.slip_hz, mismatch.angle_deg) - mismatch.slip_hz
        bias_pu = integrator.speed_bias_pu + _clip(error_hz / response_s, _RAMP_HZ_S) * passed_s / nominal_hz
        # More than any unit's whole droop could only wind up.
        most_pu = max(unit.droop for unit in units) + limits.slip_hz / nominal_hz
        integrator.bias_speed(_clip(bias_pu, most_pu))
        integrator.raise_voltages(rise_pu)

        to_zero_ns = -1e9 * mismatch.angle_deg / (360 * mismatch.slip_hz) if mismatch.slip_hz else math.inf
        passes_zero = _LEAST_SCAN_NS < to_zero_ns < _SYNCHRONISE_SCAN_NS
        due_ns = now_ns + (round(to_zero_ns) if passes_zero else _SYNCHRONISE_SCAN_NS)
        self._set(
            progress._replace(
                scanned_ns=now_ns, due_ns=due_ns, voltage_bias_pu=progress.voltage_bias_pu + rise_pu
            )
        )
        return ""

    def _voltage_step_pu(self, progress: Changeover, mismatch: Mismatch, passed_s: float) -> float:
        """0, if the units are at the end of their range."""
        step_pu = _clip(-mismatch.voltage_pu / (2 * _RESPONSE_S), _RAMP_PU_S) * passed_s
        in_range = abs(progress.voltage_bias_pu + step_pu) <= _MOST_VOLTAGE_BIAS_PU
        return step_pu if in_range and self._has_room(rising=step_pu > 0) else 0.0

    def _has_room(self, rising: bool) -> bool:
        """Whether the voltage may move that way, by the worst phase of any generator."""
        integrator = self._integrator
        sites = np.append(
            integrator.online & ~integrator.is_grid, np.ones(len(self._machines.local_buses), np.bool_)
        )
        v_pu = integrator.now()[integrator.columns["v_max_pu" if rising else "v_min_pu"]][: len(sites)][sites]
        return bool((v_pu < self._band_pu[1]).all() if rising else (v_pu[v_pu > 0] > self._band_pu[0]).all())

    def _close(self, progress: Changeover, mismatch: Mismatch | None) -> str:
        integrator = self._integrator
        self._set(None)
        if mismatch:
            self._note(mismatch=mismatch)
            integrator.end_speed_bias(float(integrator.speed_pu() - 1))
        else:
            integrator.end_speed_bias(0.0)
        integrator.connect(self.unit)
        leaving = [k for k in sorted(progress.leaving) if integrator.online[k]]
        for k in leaving:
            integrator.disconnect(k)
        closes = "grid closes in synchronism" if mismatch else "grid closes on a dead bus"
        return ", ".join([closes, *(f"{self._machines.fleet.names[k]} leaves" for k in leaving)])

    def _open(self) -> None:
        self._note(interrupted_kva=self._flow_kva())
        self._integrator.disconnect(self.unit)

    def _flow_kva(self) -> complex:
        self._integrator.now()
        return complex(self._integrator.power_kva[self.unit])

    def _countermand(self, now_ns: int) -> None:
        when = f"by {now_ns / 1e9:g} s, when it was ordered"
        if self.task is Task.SYNCHRONISE and len(self._integrator.on):
            self._fail_to_close(f"{when} open again,")
        elif self.task is Task.UNLOAD:
            self._fail(
                "capacity",
                f"the grid was not opened as planned {when} again: it carried {_flow(self._flow_kva())}",
            )
        self._abandon()

    def _fail_to_close(self, when: str) -> None:
        mismatch, limits = self.mismatch(), self.limits
        self._fail(
            "voltage" if abs(mismatch.voltage_pu) > limits.voltage_pu else "frequency",
            f"the grid was not closed: {when} the island is {mismatch.slip_hz:+.2f} Hz, {mismatch.voltage_pu:+.1%} and "
            f"{mismatch.angle_deg:+.0f} degrees from it, and the synchronism check allows {limits.slip_hz:g} Hz, "
            f"{limits.voltage_pu:.0%} and {limits.angle_deg:g} degrees",
        )

    def _fail(self, check: str, cause: str) -> None:
        self._note(failures=(*self.state.seen.failures, (check, cause)))

    def _note(self, **seen: Any) -> None:
        self.state = self.state._replace(seen=self.state.seen._replace(**seen))

    def _abandon(self) -> None:
        if (progress := self.state.progress) and progress.task is Task.SYNCHRONISE:
            self._integrator.end_speed_bias(0.0)
            self._integrator.raise_voltages(-progress.voltage_bias_pu)
        elif progress:
            self.set_points_moved()
        self._set(None)

    def _set(self, progress: Changeover | None) -> None:
        self.state = self.state._replace(progress=progress)

    def _conditions(self) -> object:
        machines = self._machines
        powers = machines.load.p_kw.tobytes(), machines.load.q_kvar.tobytes()
        return *powers, machines.positions, machines.supply, machines.on


def transition_notes(transition: GridTransition, event_ns: int) -> Iterator[Diagnostic]:
    after = f"after the event at {event_ns / 1e9:g} s"
    if (flow_kva := transition.interrupted_kva) is not None:
        yield note("grid-opened", f"{after} the grid's breaker interrupted {_flow(flow_kva)}")
    if transition.mismatch:
        slip_hz, voltage_pu, angle_deg = map(abs, transition.mismatch)
        apart = f"{slip_hz:.3f} Hz, {voltage_pu:.1%} and {angle_deg:.1f} degrees"
        yield note("grid-closed", f"{after} the grid closed, {apart} from the island")


def _clip(value: float, most: float) -> float:
    return min(max(value, -most), most)


def _flow(kva: complex) -> str:
    return f"{kva.real:,.0f} kW and {kva.imag:,.0f} kvar"
