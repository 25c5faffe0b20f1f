"""A co-simulation FMU, of FMI 2 or 3, as a scanning controller. Needs the fmu extra."""

import contextlib
import ctypes
import difflib
import re
import tempfile
from collections import defaultdict, deque
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from hil_rig.errors import InputError, RunError
from hil_rig.lazy import require
from hil_rig.sim.points import PointInfo, PointValues

_REALS = ("Real", "Float32", "Float64")
_WHOLE = ("Boolean", "Integer", *(f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)))
_FMI_WARNING = 1
# The last complaint of any instance: FMPy has one logger for all FMI 2 units in a process.
_complaints: deque[str] = deque(maxlen=1)


class _Variables(NamedTuple):
    """The inputs, or the outputs, of one FMI type: their value references, and their points' places."""

    type: str
    references: list[int]
    places: list[int]


class FmuController:
    """A new instance, with its own copy of the binary, so that not even a C global is left from another.

    The inputs of one scan are held through a step, whose outputs are given at the next scan: FMI dates them so.
    An output that starts at 0 may just be unset, so it is no command until it has changed.
    """

    def __init__(self, path: Path, points: Sequence[PointInfo], scan_s: float) -> None:
        require("fmpy", "fmu", "an FMU")
        model = _read_model(path, scan_s)
        self._inputs, self._outputs = (_match(model, side, points) for side in ("input", "output"))
        if not self._outputs:
            raise InputError("it has no outputs: name each as the point that it commands")
        self._names, self._scan_s = [point.name for point in points], scan_s
        self._is_fmi2 = model.fmiVersion == "2.0"
        self._start_s: float | None = None
        self._steps, self._broken = 0, False
        self._given: dict[str, float] = {}
        self._folder = tempfile.TemporaryDirectory(prefix="hil-rig-", ignore_cleanup_errors=True)
        try:
            self._fmu = _instantiate(path, model, Path(self._folder.name))
        except BaseException:
            self._folder.cleanup()
            raise

    def __call__(self, points: PointValues) -> dict[str, float]:
        _complaints.clear()
        try:
            if self._start_s is None:
                self._start_s = points.time_s
                self._initialise(points)
                self._given = {name: 0.0 for name, value in self._read().items() if not value}
                return {}
            while self._steps < round((points.time_s - self._start_s) / self._scan_s):
                self._step()
            changes = {name: value for name, value in self._read().items() if value != self._given.get(name)}
            self._write(points)
        except Exception as error:  # FMPy raises the base class.
            self._broken = True
            stage = "step" if points.time_s != self._start_s else "initialisation"
            raise RunError(f"its {stage} failed at {points.time_s:g} s: {_cause(error)}") from error
        self._given |= changes
        return changes

    def close(self) -> None:
        try:
            # After a fatal error, FMI allows no call at all.
            if not self._broken:
                self._broken = True
                if self._start_s is not None:
                    self._fmu.terminate()
                self._fmu.freeInstance()
        finally:
            self._folder.cleanup()

    def _initialise(self, points: PointValues) -> None:
        if self._is_fmi2:
            self._fmu.setupExperiment(startTime=0.0)
        self._fmu.enterInitializationMode()
        self._write(points)
        self._fmu.exitInitializationMode()

    def _step(self) -> None:
        result = self._fmu.doStep(self._steps * self._scan_s, self._scan_s)
        self._steps += 1
        if not self._is_fmi2 and result[1]:
            raise RunError("it asked to end the simulation")

    def _write(self, points: PointValues) -> None:
        for kind, references, places in self._inputs:
            values = points.array[places]
            getattr(self._fmu, f"set{kind}")(
                references, (values if kind in _REALS else values.astype(int)).tolist()
            )

    def _read(self) -> dict[str, float]:
        return {
            self._names[place]: float(value)
            for kind, references, places in self._outputs
            for place, value in zip(places, getattr(self._fmu, f"get{kind}")(references), strict=True)
        }


def _read_model(path: Path, scan_s: float) -> Any:
    import fmpy

    if not path.is_file():
        raise InputError("there is no such file")
    try:
        # Exporters break the schema in small ways, and their units still run.
        model = fmpy.read_model_description(path, validate=False)
    except Exception as error:
        raise InputError(f"it cannot be read as an FMU: {_one_line(error)}") from error
    if model.fmiVersion == "1.0":
        raise InputError("it is of FMI 1.0: export it as FMI 2 or 3")
    if model.coSimulation is None:
        kind = "model exchange" if model.modelExchange else "scheduled execution"
        raise InputError(f"it is for {kind} only: export it for co-simulation")
    if step_s := float(model.coSimulation.fixedInternalStepSize or 0):
        steps = scan_s / step_s
        if abs(steps - round(steps)) > 1e-6 * steps:
            raise InputError(f"its fixed step is {step_s * 1e3:g} ms: make scan_ms a multiple of that")
    return model


def _match(model: Any, causality: str, points: Sequence[PointInfo]) -> list[_Variables]:
    """A variable has its point's name, or that with an underscore for each character that C does not allow."""
    exact = {point.name: [place] for place, point in enumerate(points)}
    plain: dict[str, list[int]] = defaultdict(list)
    for place, point in enumerate(points):
        plain[re.sub(r"\W", "_", point.name, flags=re.ASCII)].append(place)
    groups: dict[str, _Variables] = {}
    commanded: dict[int, str] = {}
    for variable in model.modelVariables:
        if variable.causality != causality:
            continue
        its = f'its {causality} "{variable.name}"'
        if not (places := exact.get(variable.name) or plain.get(variable.name)):
            near = difflib.get_close_matches(variable.name, exact if "." in variable.name else plain, 1)
            hint = f'the nearest is "{near[0]}"' if near else "hil-rig live SCENARIO --describe lists them"
            raise InputError(f"{its} matches no point: {hint}")
        point = points[places[0]]
        if len(places) > 1:
            raise InputError(f"{its} could be {point.name} or {points[places[1]].name}: rename one of them")
        if variable.dimensions or variable.type not in (_REALS if point.unit else _REALS + _WHOLE):
            wanted = "real number" if point.unit else "Boolean or number"
            found = "an array" if variable.dimensions else f"of type {variable.type}"
            raise InputError(f"{its} is {found}: make it one {wanted}")
        if causality == "output":
            if point.kind not in ("command", "set point"):
                raise InputError(f"{its} is {point.name}, which can only be read: make it an input")
            if (other := commanded.setdefault(places[0], variable.name)) != variable.name:
                raise InputError(f'{its} commands the same point as "{other}"')
        group = groups.setdefault(variable.type, _Variables(variable.type, [], []))
        group.references.append(variable.valueReference)
        group.places.append(places[0])
    return list(groups.values())


def _instantiate(path: Path, model: Any, folder: Path) -> Any:
    import fmpy
    from fmpy.fmi2 import FMU2Slave
    from fmpy.fmi3 import FMU3Slave

    is_fmi2, name = model.fmiVersion == "2.0", model.coSimulation.modelIdentifier
    platform = fmpy.platform if is_fmi2 else fmpy.platform_tuple
    _complaints.clear()
    try:
        fmpy.extract(path, folder)
        built = sorted(each.parent.name for each in folder.glob("binaries/*/*") if each.stem == name)
        if platform not in built:
            others = f"only for {', '.join(dict.fromkeys(built))}" if built else "nor for any other"
            raise InputError(
                f"it has no binary for this platform, {platform}, {others}: export it for this one"
            )
        # FMPy stays in the binary's folder if it cannot load it.
        with contextlib.chdir(Path.cwd()):
            kind = FMU2Slave if is_fmi2 else FMU3Slave
            fmu = kind(guid=model.guid, modelIdentifier=name, unzipDirectory=str(folder))
        if is_fmi2:  # With logging off, a unit need not say why it fails.
            fmu.instantiate(callbacks=_fmi2_callbacks(), loggingOn=True)
        else:
            fmu.instantiate(logMessage=_log, loggingOn=True)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"it cannot be loaded: {_cause(error)}") from error
    return fmu


@cache
def _fmi2_callbacks() -> Any:
    """Made once, and never freed: FMPy's C code keeps a pointer to the last logger that it was given."""
    from fmpy import calloc, fmi2, free

    callbacks = fmi2.fmi2CallbackFunctions()
    callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(lambda unit, _, *entry: _log(unit, *entry))
    callbacks.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(calloc)
    callbacks.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(free)
    with contextlib.suppress(OSError):  # It fills in printf's arguments, and is not built for every platform.
        from fmpy.logging import addLoggerProxy

        addLoggerProxy(ctypes.byref(callbacks))
    return callbacks


def _log(unit: object, status: int, category: bytes | None, message: bytes | None) -> None:
    if status > _FMI_WARNING and message:
        _complaints.append(message.decode(errors="replace"))


def _cause(error: Exception) -> str:
    return _one_line(_complaints.pop() if _complaints else error)


def _one_line(text: object) -> str:
    return " ".join(str(text).split())
