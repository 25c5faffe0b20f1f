"""One context of OpenDSSDirect.py, and the objects of its model.

`Engine.dss` is the public API. Calls on `lib`, the C interface under it, are for the iteration's solve, where each
gives its cost in microseconds against the public call's, and for what the API lacks: batches, and objects by handle.
"""

import cmath
import functools
import json
import math
import threading
import weakref
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import opendssdirect
from dss_python_backend import ffi, lib
from numpy.typing import NDArray

from dss_models.errors import ModelError

Floats = NDArray[np.float64]
Phasors = NDArray[np.complex128]
Indices = NDArray[np.intp]

ROOT_3 = math.sqrt(3)
# A third of a turn, from one phase to the next.
TURN = cmath.rect(1, 2 * math.pi / 3)

# OpenDSS's classes, by what they do.
SOURCES = ("vsource", "isource")
GENERATORS = ("generator", "pvsystem", "storage")
# All that can give power without being a source. Their buses are sites.
MACHINES = (*GENERATORS, "indmach012", "vccs", "vsconverter")
TRANSFORMERS = ("transformer", "autotrans")
PROTECTION = ("relay", "recloser", "fuse")
METERS = ("monitor", "energymeter", "sensor")
# Its numbers for conn=delta, status=fixed, a Generator's model=3, and controlmode=off.
DELTA, FIXED, HOLDS_VOLTAGE, CONTROLS_OFF = 1, 1, 3, -1

_AVOID_FULL_RECALC = 2
_DOUBLES = ffi.typeof("double[]")
_WHOLE_MATRIX = 2
_TOO_MANY_CONTROL_ITERATIONS = 485


class EngineError(ModelError):
    """An error that OpenDSS itself reports."""

    def __init__(self, message: str, number: int = 0) -> None:
        super().__init__(" ".join(message.split())[:300])
        self.number = number


def bus_of(node: str) -> str:
    return node.partition(".")[0]


def _text(pointer: Any) -> str:
    return str(ffi.string(pointer).decode(errors="replace")) if pointer else ""


def property_text(handle: Any, number: int) -> str:
    if not (pointer := lib.Obj_GetAsString(handle, number)):
        return ""
    text = _text(pointer)
    lib.DSS_Dispose_String(pointer)
    return text.strip()


def _setting(value: object) -> bytes:
    # An array in brackets would be read as one inline calculation.
    return (" ".join(map(str, value)) if isinstance(value, list) else str(value)).encode()


@functools.cache
def properties() -> dict[str, dict[str, int]]:
    """For each class, in lower case, its properties' numbers in the order that OpenDSS gives them."""
    engine = Engine()  # The public API lists properties only of an object that exists.
    schema = json.loads(ffi.string(lib.DSS_ExtractSchema(engine.context, 0)))
    return {
        kind["name"].lower(): {entry["name"].lower(): entry["index"] for entry in kind["properties"]}
        for kind in schema["classes"]
    }


@functools.cache
def _class_number(kind: str) -> int:
    return list(properties()).index(kind) + 1


@functools.cache
def vocabulary() -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of the commands, and of the options of Set, in the order that settles abbreviations."""
    words = opendssdirect.Executive
    return (
        tuple(words.Command(number + 1).lower() for number in range(words.NumCommands())),
        tuple(words.Option(number + 1).lower() for number in range(words.NumOptions())),
    )


_switching = threading.RLock()


@contextmanager
def confined() -> Iterator[None]:
    """Keeps OpenDSS from changing folder or showing anything. The switches are the whole process's, so they go back."""
    basic = opendssdirect.Basic
    with _switching:
        switches = (basic.AllowChangeDir, basic.AllowEditor, basic.AllowDOScmd, basic.AllowForms)
        were_on = [switch for switch in switches if switch()]
        for switch in were_on:
            switch(False)
        try:
            yield
        finally:
            for switch in were_on:
                switch(True)


class EngineArray:
    """An array that the engine fills, and reuses from call to call."""

    def __init__(self, ctype: str) -> None:
        self.data, self.count = ffi.new(f"{ctype}**"), ffi.new("int32_t[4]")

    def values(self) -> list[Any]:
        return list(ffi.unpack(self.data[0], self.count[0])) if self.count[0] else []

    def phasors(self) -> Phasors:
        """A view, good until the next call."""
        return np.frombuffer(ffi.buffer(self.data[0], self.count[0] // 2 * 16), np.complex128)


# OpenDSSDirect.py never frees a context, so each is used again, with its arrays.
_spare: deque[tuple[Any, EngineArray, EngineArray]] = deque()


class Engine:
    """A context of its own for one copy of a model. `dss` is good only while the Engine is kept."""

    def __init__(self) -> None:
        with confined():
            kept = (
                _spare.pop()
                if _spare
                else (opendssdirect.NewContext(), EngineArray("double"), EngineArray("int32_t"))
            )
        # Its next user clears it. The collector runs in any thread, and OpenDSS can crash in a strange one.
        weakref.finalize(self, _spare.append, kept)
        self.dss, self.doubles, self.integers = kept
        self.context, self._error = self.dss.dss_lib._ctx, self.dss.dss_lib.Error_Get_NumberPtr()
        self._error[0], self._vector = 0, ffi.new("double**")
        self.command("clear")
        self.command("set defaultbasefrequency=60")  # The one option of a script that survives Clear.

    def check(self) -> None:
        if number := self._error[0]:
            self._error[0] = 0
            raise EngineError(self.dss.Error.Description(), number)

    def command(self, text: str) -> None:
        try:
            self.dss.Text.Command(text)
        except opendssdirect.DSSException as error:
            raise EngineError(error.args[1], error.args[0]) from None
        self.check()  # A user's script can turn the exceptions off, for every context.

    def option(self, name: str) -> str:
        """The value of an option of Set, in lower case."""
        self.command(f"get {name}")
        return str(self.dss.Text.Result()).lower()

    def elements(self, *kinds: str, enabled: bool = True) -> list["Element"]:
        """The enabled circuit elements of these classes, or with `enabled` off, all their objects."""
        found = []
        for kind in kinds:
            number, switch = _class_number(kind), properties()[kind].get("enabled")
            count = lib.Obj_GetCount(self.context, number)
            handles = ffi.unpack(lib.Obj_GetListPointer(self.context, number), count) if count else []
            found += [
                Element(self, kind, each) for each in handles if not enabled or lib.Obj_GetInt32(each, switch)
            ]
        return found

    def create(self, kind: str, name: str, **settings: object) -> "Element":
        """A new object. Nothing here goes through the command parser."""
        handle = lib.Obj_New(self.context, _class_number(kind), name.encode(), True, True)
        self.check()
        for key, value in settings.items():
            lib.Obj_SetAsString(handle, properties()[kind][key], _setting(value), 0)
        lib.Obj_EndEdit(handle, len(settings))
        self.check()
        return Element(self, kind, handle)

    def node_names(self) -> list[str]:
        """Each node as "bus.node", in the order of `voltages`. The first is ground, and has no name."""
        return ["", *map(str.lower, self.dss.Circuit.YNodeOrder())]

    def voltages(self, count: int) -> Any:
        """The engine's own memory for `count` node voltages. A rebuilt matrix can move it."""
        lib.ctx_YMatrix_getVpointer(self.context, self._vector)  # 0.3 against 0.8
        return ffi.buffer(self._vector[0], 16 * count)

    def phasors(self) -> Phasors:
        return np.frombuffer(self.voltages(self.dss.Circuit.NumNodes() + 1)[:], np.complex128)

    def solve(self, controls: bool) -> str:
        """Solve a snapshot. Returns why there is no solution, or ""."""
        context = self.context  # 5.7 against 7.1, on two buses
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
        with suppress(opendssdirect.DSSException):  # The next solve meets the same error, and reports it.
            self.dss.YMatrix.BuildYMatrixD(_WHOLE_MATRIX, True)
        self._error[0] = 0
        self.command("")

    def rebuild(self) -> None:
        """Build the admittance matrix again, and forget the last voltages, since NaN would persist."""
        self.build_matrix()
        np.frombuffer(self.voltages(self.dss.Circuit.NumNodes() + 1), np.complex128)[:] = 0
        self.dss.YMatrix.SolutionInitialized(False)

    def response(self, injected_a: Phasors) -> Phasors:
        """The node voltages that these currents alone give in the matrix as it was last factored."""
        volts = np.zeros(self.dss.Circuit.NumNodes() + 1, np.complex128)
        np.frombuffer(ffi.buffer(self.dss.YMatrix.IVector(), volts.nbytes), np.complex128)[:] = injected_a
        self.dss.YMatrix.SolveSystem(volts)
        return volts


_variable_numbers: dict[str, dict[str, int]] = {}


class Element:
    """One object of a model. Properties go by their lower-case OpenDSS names.

    The public API reads them as text from one active object: 5.5 microseconds each, against 0.24 by handle.
    """

    __slots__ = ("_numbers", "engine", "handle", "kind")

    def __init__(self, engine: Engine, kind: str, handle: Any) -> None:
        self.engine, self.kind, self.handle = engine, kind, handle
        self._numbers = properties()[kind]

    @property
    def name(self) -> str:
        return _text(lib.Obj_GetName(self.handle)).lower()

    @property
    def full_name(self) -> str:
        """As "storage.bess"."""
        return f"{self.kind}.{self.name}"

    @property
    def phases(self) -> int:
        return int(lib.Alt_CE_Get_NumPhases(self.handle))

    @property
    def conductors(self) -> int:
        """Of each terminal."""
        return int(lib.Alt_CE_Get_NumConductors(self.handle))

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

    def text(self, key: str) -> str:
        """In lower case."""
        return property_text(self.handle, self._numbers[key]).lower()

    def texts(self, key: str) -> list[str]:
        return self.text(key).strip("[]").replace(",", " ").split()

    def variable(self, name: str) -> float:
        """A state variable, such as a PVSystem's "PanelkW"."""
        return float(lib.Alt_PCE_Get_VariableValue(self.handle, self._variables()[name]))

    def _variables(self) -> dict[str, int]:
        if self.kind not in _variable_numbers:
            _variable_numbers[self.kind] = {
                name: n for n, name in enumerate(self.active().AllVariableNames(), 1)
            }
        return _variable_numbers[self.kind]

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

    def stated(self, key: str) -> float | None:
        """A number that the model gives, or None where it is OpenDSS's default."""
        return self.number(key) if self.order(key) else None

    def edit(self, **settings: object) -> None:
        lib.Obj_BeginEdit(self.handle)
        for key, value in settings.items():
            lib.Obj_SetAsString(self.handle, self._numbers[key], _setting(value), 0)
        lib.Obj_EndEdit(self.handle, len(settings))
        self.engine.check()

    def active(self) -> Any:
        """The public API's `CktElement`, which now stands for this element."""
        lib.Obj_Circuit_Set_ActiveCktElement(self.handle)
        return self.engine.dss.CktElement

    def disable(self) -> None:
        self.active().Enabled(False)  # Not an edit, which would make a relay or a fuse set its switch again.

    def terminals(self) -> list[list[int]]:
        """For each terminal, its conductors' indices in `Engine.node_names`."""
        nodes, width = list(self.active().NodeRef()), self.conductors
        return [nodes[start : start + width] for start in range(0, len(nodes), width)]

    def bus(self, node_names: list[str]) -> str:
        """That of its first terminal."""
        return bus_of(node_names[max(self.terminals()[0])])

    def is_open(self, terminal: int, conductor: int = 0) -> bool:
        """Both count from 1. Conductor 0 stands for any."""
        return bool(lib.Alt_CE_IsOpen(self.handle, terminal, conductor))

    def set_phasor(self, pu: float, angle_deg: float | None = None) -> None:
        """Of a Vsource. Unlike an edit, this does not rebuild the admittance matrix."""
        context = self.engine.context
        lib.Obj_Activate(self.handle, True)
        lib.ctx_Vsources_Set_pu(context, pu)
        if angle_deg is not None:
            lib.ctx_Vsources_Set_AngleDeg(context, angle_deg)

    def switch(self, closed: bool, terminal: int = 1, conductor: int = 0) -> None:
        """Conductor 0 stands for every phase."""
        (self.active().Close if closed else self.active().Open)(terminal, conductor)

    def drawn_kva(self) -> complex:
        """Into all its conductors, in the present solution."""
        result = self.engine.doubles
        lib.Alt_CE_Get_Powers(result.data, result.count, self.handle)
        return complex(result.phasors().sum())

    def admittance(self) -> Phasors:
        """The primitive admittance matrix in siemens, over the conductors of every terminal."""
        flat = np.ravel(self.active().YPrim(), "F").view(np.complex128)
        return flat.reshape(round(len(flat) ** 0.5), -1).T


class Sources:
    """The reading of what the sources give, in as few calls as can be."""

    def __init__(self, engine: Engine, main: Element) -> None:
        self._engine, self._main, self._width = engine, main, 2 * main.phases
        # The circuit's total leaves out a second terminal, where a source between two phases has half its power.
        sources = engine.elements("vsource", "isource")
        self._unearthed = sources if any(any(source.terminals()[1]) for source in sources) else []

    def read(self) -> tuple[float, float, list[float]]:
        """kW and kvar from all sources, and the main one's phase currents as real, imaginary, real, ..."""
        data, count = self._engine.doubles.data, self._engine.doubles.count
        if self._unearthed:
            kva = -sum((source.drawn_kva() for source in self._unearthed), 0j)
            kw, kvar = kva.real, kva.imag
        else:
            lib.ctx_Circuit_Get_TotalPower(self._engine.context, data, count)  # 0.5 against 1.1
            power = data[0]
            kw, kvar = -power[0], -power[1]
        lib.Alt_CE_Get_Currents(data, count, self._main.handle)  # 0.8 against 3.1
        return kw, kvar, ffi.unpack(data[0], self._width)


class Batch:
    """Elements that are set or read in one call."""

    def __init__(self, elements: Sequence[Element]) -> None:
        self.elements = elements
        self._handles = ffi.new("void*[]", [element.handle for element in elements])
        self._count = len(elements)

    def currents(self) -> Phasors:
        """Amperes into each conductor of each terminal of each element."""
        if not self._count:
            return np.zeros(0, np.complex128)
        result = self.elements[0].engine.doubles
        lib.Alt_CEBatch_Get_Currents(result.data, result.count, self._handles, self._count)
        return result.phasors().copy()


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
        for number, values in ((self._kw, p_kw), (self._kvar, q_kvar)):
            lib.Batch_Float64Array(
                handles, count, number, 0, ffi.from_buffer(_DOUBLES, values), _AVOID_FULL_RECALC
            )
