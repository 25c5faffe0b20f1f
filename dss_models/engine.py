"""One OpenDSS engine and its objects, through the C interface.

The backend of opendssdirect is called directly: the wrapper imports pandas, returns lists, has no batch
calls and never frees an engine.
"""

import functools
import json
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from dss_python_backend import ffi, lib
from numpy.typing import NDArray

from dss_models.errors import ModelError

Floats = NDArray[np.float64]
Phasors = NDArray[np.complex128]
Indices = NDArray[np.intp]

_AVOID_FULL_RECALC = 2
_WHOLE_MATRIX = 2
_TOO_MANY_CONTROL_ITERATIONS = 485


class EngineError(ModelError):
    """OpenDSS's own complaint."""

    def __init__(self, message: str, number: int = 0) -> None:
        super().__init__(message)
        self.number = number


def _text(pointer: Any) -> str:
    return str(ffi.string(pointer).decode(errors="replace")) if pointer else ""


def _setting(value: object) -> bytes:
    # An array in brackets would be read as one inline calculation.
    return (" ".join(map(str, value)) if isinstance(value, list) else str(value)).encode()


@functools.cache
def properties() -> dict[str, dict[str, int]]:
    """For each class, in lower case, its properties' numbers in the order that OpenDSS gives them."""
    schema = json.loads(ffi.string(lib.DSS_ExtractSchema(lib.ctx_Get_Prime(), 0)))
    return {
        kind["name"].lower(): {entry["name"].lower(): entry["index"] for entry in kind["properties"]}
        for kind in schema["classes"]
    }


@functools.cache
def vocabulary() -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of the commands, and of the options of Set, in the order that settles abbreviations."""
    prime = lib.ctx_Get_Prime()
    commands = range(1, lib.ctx_DSS_Executive_Get_NumCommands(prime) + 1)
    options = range(1, lib.ctx_DSS_Executive_Get_NumOptions(prime) + 1)
    return (
        tuple(_text(lib.ctx_DSS_Executive_Get_Command(prime, number)).lower() for number in commands),
        tuple(_text(lib.ctx_DSS_Executive_Get_Option(prime, number)).lower() for number in options),
    )


_unused: deque[tuple[Callable[[Any], None], Any]] = deque()


def _free_after(owner: object, free: Callable[[Any], None], memory: Any) -> None:
    """The next new engine frees it. The collector runs in any thread, and OpenDSS can crash in a strange one."""
    weakref.finalize(owner, _unused.append, (free, memory))


def _free_unused() -> None:
    with suppress(IndexError):
        while True:
            free, memory = _unused.popleft()
            free(memory)


class Result:
    """An array that the engine fills, and reuses from call to call."""

    def __init__(self, ctype: str) -> None:
        dispose = lib.DSS_Dispose_PDouble if ctype == "double" else lib.DSS_Dispose_PInteger
        self.data = ffi.new(f"{ctype}**")
        _free_after(self, dispose, self.data)
        self.count = ffi.new("int32_t[4]")

    def values(self) -> list[Any]:
        return list(ffi.unpack(self.data[0], self.count[0])) if self.count[0] else []

    def phasors(self) -> Phasors:
        """A view, good until the next call."""
        return np.frombuffer(ffi.buffer(self.data[0], self.count[0] // 2 * 16), np.complex128)


class Engine:
    """An engine of its own for each copy of a model, since settings such as 50 Hz survive Clear."""

    def __init__(self) -> None:
        _free_unused()
        prime = lib.ctx_Get_Prime()
        # These hold for the whole process.
        lib.ctx_DSS_Set_AllowChangeDir(prime, False)
        lib.ctx_DSS_Set_AllowEditor(prime, False)
        lib.ctx_DSS_Set_AllowDOScmd(prime, False)
        lib.ctx_DSS_Set_AllowForms(prime, False)
        self.context = lib.ctx_New()
        _free_after(self, lib.ctx_Dispose, self.context)
        lib.ctx_DSS_Start(self.context, 0)
        self.doubles, self.integers = Result("double"), Result("int32_t")
        self._error = lib.ctx_Error_Get_NumberPtr(self.context)
        self._vector = ffi.new("double**")
        self._classes = {kind: number for number, kind in enumerate(properties(), 1)}

    def check(self) -> None:
        if number := self._error[0]:
            message = _text(lib.ctx_Error_Get_Description(self.context))
            self._error[0] = 0
            raise EngineError(" ".join(message.split())[:300], number)

    def command(self, text: str) -> None:
        lib.ctx_Text_Set_Command(self.context, text.encode())
        self.check()

    def call(self, function: str, *arguments: object) -> Any:
        """Any function of the classic interface, such as "Solution_Get_Year"."""
        result = getattr(lib, f"ctx_{function}")(self.context, *arguments)
        self.check()
        return result

    def option(self, name: str) -> str:
        """The value of an option of Set, in lower case."""
        self.command(f"get {name}")
        return _text(self.call("Text_Get_Result")).lower()

    def numbers(self, function: str) -> list[float]:
        self.call(function, self.doubles.data, self.doubles.count)
        return self.doubles.values()

    def names(self, function: str) -> list[str]:
        data, count = ffi.new("char***"), ffi.new("int32_t[4]")
        self.call(function, data, count)
        names = [_text(data[0][index]).lower() for index in range(count[0])]
        lib.DSS_Dispose_PPAnsiChar(data, count[1])
        return names

    def elements(self, *kinds: str) -> list["Element"]:
        """The enabled circuit elements of these classes."""
        found = []
        for kind in kinds:
            number = self._classes[kind]
            handles = lib.Obj_GetListPointer(self.context, number)
            found += [Element(self, kind, handles[i]) for i in range(lib.Obj_GetCount(self.context, number))]
        return [element for element in found if element.integer("enabled")]

    def create(self, kind: str, name: str, **settings: object) -> "Element":
        """A new object. Nothing here goes through the command parser."""
        handle = lib.Obj_New(self.context, self._classes[kind], name.encode(), True, True)
        self.check()
        for key, value in settings.items():
            lib.Obj_SetAsString(handle, properties()[kind][key], _setting(value), 0)
        lib.Obj_EndEdit(handle, len(settings))
        self.check()
        return Element(self, kind, handle)

    def node_names(self) -> list[str]:
        """Each node as "bus.node", in the order of `voltages`. The first is ground, and has no name."""
        return ["", *self.names("Circuit_Get_YNodeOrder")]

    def voltages(self, count: int) -> Any:
        """The engine's own memory for `count` node voltages. A rebuilt matrix can move it."""
        lib.ctx_YMatrix_getVpointer(self.context, self._vector)
        return ffi.buffer(self._vector[0], 16 * count)

    def phasors(self) -> Phasors:
        count = self.call("Circuit_Get_NumNodes") + 1
        return np.frombuffer(self.voltages(count)[:], np.complex128)

    def solve(self, controls: bool) -> str:
        """Solve a snapshot. Returns why there is no solution, or ""."""
        context = self.context
        if controls:
            lib.ctx_Solution_SolveSnap(context)
        else:
            lib.ctx_YMatrix_Set_LoadsNeedUpdating(context, True)
            lib.ctx_Solution_SolveNoControl(context)
        # The flag alone is not enough: it stays true after an error.
        if not self._error[0] and lib.ctx_Solution_Get_Converged(context):
            return ""
        cause = "the power flow did not converge"
        try:
            self.check()
        except EngineError as error:
            hunting = error.number == _TOO_MANY_CONTROL_ITERATIONS
            cause = "the regulators, capacitors or other controls did not settle" if hunting else str(error)
        # Only a command lifts the abort that an error leaves.
        self.command("")
        return cause

    def build_matrix(self) -> None:
        lib.ctx_YMatrix_BuildYMatrixD(self.context, _WHOLE_MATRIX, True)
        self._error[0] = 0  # The next solve meets the same fault, and reports it.
        self.command("")

    def rebuild(self) -> None:
        """Build the admittance matrix again, and forget the last voltages, since NaN would persist."""
        self.build_matrix()
        np.frombuffer(self.voltages(self.call("Circuit_Get_NumNodes") + 1), np.complex128)[:] = 0
        self.call("YMatrix_Set_SolutionInitialized", False)

    def response(self, injected_a: Phasors) -> Phasors:
        """The node voltages that these currents alone give in the matrix as it was last factored."""
        lib.ctx_YMatrix_getIpointer(self.context, self._vector)
        count = self.call("Circuit_Get_NumNodes") + 1
        np.frombuffer(ffi.buffer(self._vector[0], 16 * count), np.complex128)[:] = injected_a
        volts = np.zeros(count, np.complex128)
        self.call("YMatrix_SolveSystem", ffi.from_buffer("double[]", volts))
        return volts


class Element:
    """One object of a model. Properties go by their lower-case OpenDSS names."""

    __slots__ = ("_numbers", "engine", "handle", "kind")

    def __init__(self, engine: Engine, kind: str, handle: Any) -> None:
        self.engine, self.kind, self.handle = engine, kind, handle
        self._numbers = properties()[kind]

    @property
    def name(self) -> str:
        return _text(lib.Obj_GetName(self.handle)).lower()

    @property
    def phases(self) -> int:
        return int(lib.Alt_CE_Get_NumPhases(self.handle))

    def number(self, key: str) -> float:
        return float(lib.Obj_GetFloat64(self.handle, self._numbers[key]))

    def integer(self, key: str) -> int:
        return int(lib.Obj_GetInt32(self.handle, self._numbers[key]))

    def numbers(self, key: str) -> list[float]:
        result = self.engine.doubles
        lib.Obj_GetFloat64Array(result.data, result.count, self.handle, self._numbers[key])
        return result.values()

    def integers(self, key: str) -> list[int]:
        result = self.engine.integers
        lib.Obj_GetInt32Array(result.data, result.count, self.handle, self._numbers[key])
        return result.values()

    def linked(self, key: str) -> "Element | None":
        """The object that a property such as a line's "linecode" names."""
        handle = lib.Obj_GetObject(self.handle, self._numbers[key])
        return Element(self.engine, _text(lib.Obj_GetClassName(handle)).lower(), handle) if handle else None

    def all_linked(self, key: str) -> list["Element"]:
        """The objects that a property such as a geometry's "wires" names."""
        data, count = ffi.new("void***"), ffi.new("int32_t[4]")
        lib.Obj_GetObjectArray(data, count, self.handle, self._numbers[key])
        handles = [data[0][index] for index in range(count[0])]
        lib.DSS_Dispose_PPointer(data)
        return [
            Element(self.engine, _text(lib.Obj_GetClassName(each)).lower(), each) for each in handles if each
        ]

    def order(self, key: str) -> int:
        """0 for a property that was never set; otherwise higher for one that was set later."""
        return int(lib.Obj_GetPropSeqPtr(self.handle)[self._numbers[key]])

    def edit(self, **settings: object) -> None:
        lib.Obj_BeginEdit(self.handle)
        for key, value in settings.items():
            lib.Obj_SetAsString(self.handle, self._numbers[key], _setting(value), 0)
        lib.Obj_EndEdit(self.handle, len(settings))
        self.engine.check()

    def disable(self) -> None:
        # Not an edit, which would make a relay or a fuse set its switch again.
        lib.Obj_Circuit_Set_ActiveCktElement(self.handle)
        self.engine.call("CktElement_Set_Enabled", False)

    def terminals(self) -> list[list[int]]:
        """For each terminal, its conductors' places in `Engine.node_names`."""
        result = self.engine.integers
        lib.Alt_CE_Get_NodeRef(result.data, result.count, self.handle)
        self.engine.check()
        nodes, width = result.values(), lib.Alt_CE_Get_NumConductors(self.handle)
        return [nodes[start : start + width] for start in range(0, len(nodes), width)]

    def is_open(self, terminal: int, conductor: int = 0) -> bool:
        """Both count from 1. Conductor 0 stands for any."""
        return bool(lib.Alt_CE_IsOpen(self.handle, terminal, conductor))

    def switch(self, closed: bool, terminal: int = 1) -> None:
        (lib.Alt_CE_Close if closed else lib.Alt_CE_Open)(self.handle, terminal, 0)

    def drawn_kva(self) -> complex:
        """Into all its conductors, in the present solution."""
        result = self.engine.doubles
        lib.Alt_CE_Get_Powers(result.data, result.count, self.handle)
        return complex(result.phasors().sum())

    def admittance(self) -> Phasors:
        """The primitive admittance matrix in siemens, over the conductors of every terminal."""
        result = self.engine.doubles
        lib.Alt_CE_Get_YPrim(result.data, result.count, self.handle)
        flat = result.phasors().copy()
        return flat.reshape(round(len(flat) ** 0.5), -1).T


class Sources:
    """The reading of what the sources give, in as few calls as can be."""

    def __init__(self, engine: Engine, main: Element) -> None:
        self._engine, self._main, self._width = engine, main, 2 * main.phases
        self._result = Result("double")
        # The circuit's total leaves out a second terminal, where a source between two phases has half its power.
        sources = engine.elements("vsource", "isource")
        self._unearthed = sources if any(any(source.terminals()[1]) for source in sources) else []

    def read(self) -> tuple[float, float, list[float]]:
        """kW and kvar from all sources, and the main one's phase currents as real, imaginary, real, ..."""
        data, count = self._result.data, self._result.count
        if self._unearthed:
            kva = -sum((source.drawn_kva() for source in self._unearthed), 0j)
            kw, kvar = kva.real, kva.imag
        else:
            lib.ctx_Circuit_Get_TotalPower(self._engine.context, data, count)
            power = data[0]
            kw, kvar = -power[0], -power[1]
        lib.Alt_CE_Get_Currents(data, count, self._main.handle)
        return kw, kvar, ffi.unpack(data[0], self._width)

    def set_pu(self, source_pu: float) -> None:
        # Unlike an edit, this does not rebuild the admittance matrix.
        lib.Obj_Activate(self._main.handle, True)
        lib.ctx_Vsources_Set_pu(self._engine.context, source_pu)


class Batch:
    """Elements that are set or read in one call."""

    def __init__(self, elements: Sequence[Element]) -> None:
        self.elements = elements
        self._handles = ffi.new("void*[]", [element.handle for element in elements])
        self._count = len(elements)
        self._currents = Result("double")

    def currents(self) -> Phasors:
        """Amperes into each conductor of each terminal of each element: a view, good until the next call."""
        result = self._currents
        lib.Alt_CEBatch_Get_Currents(result.data, result.count, self._handles, self._count)
        return result.phasors()


class LoadBatch(Batch):
    def __init__(self, elements: Sequence[Element]) -> None:
        super().__init__(elements)
        # The edit is left open: closing it works each load out again, which the next solve does anyway.
        lib.Batch_BeginEdit(self._handles, self._count)
        self._kw, self._kvar = properties()["load"]["kw"], properties()["load"]["kvar"]

    def set_power(self, p_kw: bytes, q_kvar: bytes) -> None:
        """Each is the bytes of one float64 a load. The admittance matrix is left as it is."""
        handles, count = self._handles, self._count
        # The engine takes no length, and would read past the end.
        if not len(p_kw) == len(q_kvar) == 8 * count:
            raise ValueError(f"p_kw and q_kvar must each hold {count} float64 values, one a point")
        # kW first: setting it makes OpenDSS recompute kvar from the old power factor.
        lib.Batch_Float64Array(
            handles, count, self._kw, 0, ffi.from_buffer(_DOUBLES, p_kw), _AVOID_FULL_RECALC
        )
        lib.Batch_Float64Array(
            handles, count, self._kvar, 0, ffi.from_buffer(_DOUBLES, q_kvar), _AVOID_FULL_RECALC
        )


_DOUBLES = ffi.typeof("double[]")
