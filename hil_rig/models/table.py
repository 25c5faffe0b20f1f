"""The units as compiled code reads them: a record for each, a row of states, and the addresses of its models.

Each model is compiled by itself, into one C function that runs any of its four equations. So the integrator is
compiled once and for all, and knows no model.
"""

import ctypes
import functools
import math
import re
from collections.abc import Iterator, Sequence
from types import FunctionType, SimpleNamespace
from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core.errors import NumbaError
from numba.extending import intrinsic, register_jitable
from numpy.typing import NDArray

from hil_rig.arrays import Floats, compiled
from hil_rig.compiling import c_function, fingerprint, is_own_function, reads
from hil_rig.errors import InputError
from hil_rig.models.block import RATINGS, SIGNALS, DynamicModel, Fields, Need, is_built_in
from hil_rig.models.units import Unit

Rows = NDArray[np.void]
Phasors = NDArray[np.complex128]

# Not plain integers, for each of which numba would compile `run` again.
INITIALISE, OUTPUTS, DERIVATIVES, LIMIT = map(np.int64, range(4))
# The states that every unit has. Those of its blocks follow.
POWER_TARGET, VOLTAGE_SET, POWER_SET, ANGLE, _FIRST_OWN = range(5)

_FLAGS = ("is_grid", "is_load", "stores_energy", "isochronous")
_SETTINGS = ("reset_s", "loading_s", "current_limit")
# A device, its governor, its exciter, and room for one more.
_MOST_BLOCKS = 4
_ROW = np.dtype(
    (
        np.record,
        [
            *((name, np.int64) for name in ("on", *_FLAGS, "blocks")),
            *((name, np.int64, _MOST_BLOCKS) for name in ("code_at", "parameters_at", "first_state")),
            *((name, float) for name in _SETTINGS),
            *RATINGS.items(),
            *SIGNALS.items(),
            # The turn from the unit's own angle to the network's, and the EMF so turned.
            ("rotor", complex),
            ("e", complex),
            # How many times its impedance a unit shows, to keep within its current limit.
            ("factor", float),
            # What a synchroniser adds to the speed at which it gives its set point.
            ("speed_bias", float),
        ],
    )
)
_HELPERS: set[FunctionType] = set()
_INTERPRETED: list[tuple[Any, Any]] = []


class UnitTable:
    """`rows` and `states` of some units, all off line. The rows are good for as long as this lives."""

    def __init__(self, units: Sequence[Unit], nominal_hz: float) -> None:
        self.units, self.rows = units, np.zeros(len(units), _ROW)
        width = _FIRST_OWN + max(sum(len(model.states) for model, _ in unit.blocks) for unit in units)
        self.states, self.drift_weights = np.zeros((len(units), width)), np.ones((len(units), width))
        self._parameters: list[Floats] = []
        for k, unit in enumerate(units):
            row, first = self.rows[k], _FIRST_OWN
            for name in (*_FLAGS, *_SETTINGS, "kva", "droop", "voltage_droop"):
                row[name] = getattr(unit, name)
            row["p_max"], row["z"], row["factor"] = unit.limit_kw / unit.kva, unit.impedance_pu, 1.0
            row["nominal_rad_s"], row["blocks"] = 2 * math.pi * nominal_hz, len(unit.blocks)
            for b, (model, p) in enumerate(unit.blocks):
                self._parameters.append(values := np.array([*vars(p).values()], float))
                row["code_at"][b], row["parameters_at"][b] = (
                    _code(cast(Any, model)).address,
                    values.ctypes.data,
                )
                row["first_state"][b] = first
                for name, weight in model.drift_weights.items():
                    self.drift_weights[k, first + model.states.index(name)] = weight
                first += len(model.states)

    def near_limit(self, k: int) -> bool:
        row = self.rows[k]
        return bool(row["factor"] > 1) or any(model.near_limit(row, p, x) for model, p, x in self._blocks(k))

    def overload(self, k: int, worst_phase_pu: float) -> tuple[str, str] | None:
        """The setting that keeps a unit from holding the states that it was just given, and why."""
        unit, row = self.units[k], self.rows[k]
        if unit.is_grid:
            return None
        power_kva = complex(row["p_pu"], row["q_pu"]) * unit.kva
        if not unit.stores_energy and (row["torque"] < -1e-4 or row["field"] < 0):
            taken = f"{-power_kva.real:,.0f} kW" if row["field"] >= 0 else f"{-power_kva.imag:,.0f} kvar"
            return "kva", f"would have to absorb {taken}, which it cannot; start_on has the customers take it"
        for setting, needed, limit, what in (
            Need("kw", power_kva.real, unit.limit_kw, "kW"),
            Need("kva", abs(power_kva), unit.kva, "kVA"),
            *(need for model, p, x in self._blocks(k) for need in model.needs(row, p, x)),
            Need("current_limit_pu", worst_phase_pu, unit.current_limit, "pu of current in one phase"),
        ):
            if needed > limit * (1 + 1e-6):
                return setting, f"would need {needed:,.5g} {what}, and has {limit:,.5g}"
        for model, p, x in self._blocks(k):
            limited = SimpleNamespace(**vars(x))
            model.limit(row, p, limited)
            for state in model.states:
                if abs(getattr(limited, state) - getattr(x, state)) > 1e-3:
                    return (
                        model.role,
                        f"would need {getattr(x, state):.4g} for its {state}, which is past the limit",
                    )
        return None

    def _blocks(self, k: int) -> Iterator[tuple[type[DynamicModel], Fields, Fields]]:
        """Each model with its parameters and a copy of its states, for the functions that are not compiled."""
        values = iter(self.states[k, _FIRST_OWN:].tolist())
        for model, p in self.units[k].blocks:
            yield model, p, SimpleNamespace(**{name: next(values) for name in model.states})


def _record(names: Sequence[str]) -> np.dtype[np.void]:
    return np.dtype((np.record, [(name, float) for name in names]))


def _with_helpers(function: FunctionType) -> None:
    """Let compiled code call the plain functions that this one calls."""
    for helper in filter(is_own_function, reads(function)):
        if helper not in _HELPERS:
            _HELPERS.add(helper)
            register_jitable(inline="always")(helper)
            _with_helpers(helper)


@functools.cache
def _code(model: Any) -> Any:
    """A DynamicModel's equations, as something with an `address`."""
    equations: list[Any] = [model.initialise, model.outputs, model.derivatives, model.limit]
    layouts = _ROW, _record(list(model.parameters)), _record(model.states), _record(model.states)
    for equation in equations:
        _with_helpers(equation)
    initialise, outputs, derivatives, limit = map(numba.njit(inline="always"), equations)

    def code(stage: int, unit: Fields, p: Fields, x: Fields, dx: Fields) -> int:
        if stage == OUTPUTS:
            outputs(unit, p, x)
        elif stage == DERIVATIVES:
            derivatives(unit, p, x, dx)
        elif stage == LIMIT:
            limit(unit, p, x)
        else:
            initialise(unit, p, x)
        return 1

    if numba.config.DISABLE_JIT:
        _INTERPRETED.append((code, layouts))
        return SimpleNamespace(address=len(_INTERPRETED) - 1)
    # The name is that of the cache's file and of the machine code's symbol, so no two models may share it.
    code.__qualname__ = f"code_{fingerprint((code, layouts))[:16]}"
    try:
        signature = numba.int64(numba.int64, *map(numba.from_dtype, layouts))
        return c_function(code, signature, cache=is_built_in(model))
    except KeyError as error:
        cause = f"{error} is none of its states or parameters, and none of the unit's signals"
    except NumbaError as error:
        lines = re.sub(r"\x1b\[\d+m", "", str(error)).splitlines()
        cause = next((line for line in lines if line.strip() and not line.startswith("Failed in")), "")
        place = re.search(r'File "(.*)", (line \d+)', "\n".join(lines))
        cause = f"{place[1]}, {place[2]}: {cause.strip()}" if place else cause.strip()
    raise InputError(f'{model.role} "{model.name}" cannot be compiled: {cause}')


def _native_call(
    typing: Any, code_at: Any, stage: Any, unit: Any, parameters_at: Any, states: Any, slopes: Any, first: Any
) -> Any:
    """Call the C function at an address, with the states and the slopes from their flat index `first` on."""
    whole = numba.int64
    signature = whole(whole, whole, unit, whole, states, slopes, whole)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        def start_of(place: int) -> Any:
            array = context.make_array(signature.args[place])(context, builder, values[place])
            return builder.gep(array.data, [values[6]])

        parameters = builder.inttoptr(values[3], values[2].type)
        arguments = [values[1], values[2], parameters, start_of(4), start_of(5)]
        kind = ir.FunctionType(ir.IntType(64), [argument.type for argument in arguments])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), arguments)

    return signature, generate


def _interpreted_call(
    code_at: int,
    stage: np.int64,
    unit: Fields,
    parameters_at: int,
    states: Floats,
    slopes: Floats,
    first: int,
) -> int:
    """The same under NUMBA_DISABLE_JIT, where a debugger can step into a model."""
    code, layouts = _INTERPRETED[code_at]
    addresses = int(parameters_at), states.ctypes.data + 8 * int(first), slopes.ctypes.data + 8 * int(first)
    records = (
        np.ndarray((), layout, (ctypes.c_char * layout.itemsize).from_address(address))[()]
        for layout, address in zip(layouts[1:], addresses, strict=True)
    )
    return int(code(stage, unit, *records))


_call = _interpreted_call if numba.config.DISABLE_JIT else intrinsic(_native_call)


@compiled
def run(stage: np.int64, units: Rows, k: int, states: Floats, slopes: Floats) -> None:
    """One of the equations of each block of unit `k`. A model that raises an error leaves the states not finite."""
    unit = units[k]
    for b in range(unit.blocks):
        first = k * states.shape[1] + unit.first_state[b]
        if not _call(unit.code_at[b], stage, unit, unit.parameters_at[b], states, slopes, first):
            states[k, ANGLE] = math.nan


@compiled
def initialise(units: Rows, states: Floats, k: int, v: complex, i: complex, speed: float) -> None:
    """Give unit `k` the states and the set points that hold this terminal voltage and current."""
    unit, power = units[k], v * i.conjugate()
    unit.v, unit.i, unit.speed = v, i, speed
    unit.v_pu, unit.p_pu, unit.q_pu = abs(v), power.real, power.imag
    unit.torque, unit.voltage_set = power.real, abs(v) + unit.voltage_droop * power.imag
    states[k, ANGLE] = 0.0  # And added to, in case `run` marks an error there.
    run(INITIALISE, units, k, states, states)
    states[k, ANGLE] += unit.angle
    states[k, VOLTAGE_SET] = unit.voltage_set
    states[k, POWER_SET] = states[k, POWER_TARGET] = unit.torque + (speed - 1) / unit.droop
