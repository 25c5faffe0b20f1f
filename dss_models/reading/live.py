"""A circuit that a user holds in OpenDSSDirect.py, written as a master file and left as it was.

OpenDSS's own Save forgets some of what was set through the API or by a solve, such as capacitor states and
taps. So the file is read back, every property is compared with the live circuit's, and the rest is added.
The live circuit is read by handle, which moves neither its active element nor any of its iterators.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import opendssdirect
from dss_python_backend import ffi, lib
from dss_python_backend.enums import DSSSaveFlags as Save

from dss_models.engine import properties, property_text
from dss_models.errors import ModelError
from dss_models.reading.script import Script
from dss_models.reading.syntax import quoted

_HOW = (
    Save.SingleFile | Save.ToString | Save.KeepOrder | Save.ExcludeDefault | Save.IncludeOptions
    | Save.IncludeDisabled | Save.IsOpen | Save.SetVoltageBases
)  # fmt: skip
# Results, orders, names of files, and one winding's view of what the plural property holds for all.
_NOT_COMPARED = re.compile(r"like|linecode|action|reset|wdgcurrents|tapnum|.*file|peakcurrent")
_OF_ONE_WINDING = re.compile(r"wdg|bus|conn|kva?|tap|%r|[rx]neut|m(ax|in)tap|numtaps|rdcohms")
_MATRICES, _SEQUENCE = ("rmatrix", "xmatrix", "cmatrix"), ("r1", "x1", "r0", "x0", "c1", "c0")
_IMPEDANCE = {*_MATRICES, *_SEQUENCE, "b1", "b0"}
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?")
# Save gives a line its code's ratings as its own. OpenDSS's defaults would then count as stated by the user.
_DEFAULT_RATINGS = re.compile(r" (?:Ratings=\[ 400\]|NormAmps=400|EmergAmps=600)(?= |$)")
_CODED_LINE = re.compile(r'^New "Line\..* (?:LineCode|Geometry|Spacing)=.*', re.MULTILINE)

_Settings = dict[tuple[str, str], dict[str, str]]


def save_live(circuit: Any, master: Path) -> None:
    """`circuit` is the module opendssdirect, or a context from its NewContext."""
    if not circuit.Basic.NumCircuits():
        raise ModelError("OpenDSSDirect.py holds no circuit yet")
    try:
        text = (
            "\n".join(circuit.Circuit.Save("", _HOW).splitlines()[1:]) + "\n"
        )  # The first line has the time.
    except opendssdirect.DSSException as error:
        raise ModelError(f"OpenDSS cannot save the live circuit: {error.args[-1]}") from None
    text = _CODED_LINE.sub(lambda line: _DEFAULT_RATINGS.sub("", line[0]), text)
    live = _settings(circuit.dss_lib._ctx)
    for last_try in (False, True):
        master.write_text(text, encoding="utf-8")
        engine = Script(master).program.run()
        if circuit.Solution.Converged():  # Some properties, such as an inverter's kvar, show the solution.
            engine.solve(controls=False)
        if not (lost := list(_differences(live, _settings(engine.context)))):
            return
        if not last_try:
            text += "".join(f"Edit {quoted(name)} {key}={value}\n" for name, key, value in lost)
    name, key, _ = lost[0]
    raise ModelError(
        f"OpenDSS does not save {key} of {name} as it is in the live circuit; give the model as a file"
    )


def _settings(context: Any) -> _Settings:
    found = {}
    for class_number, (kind, numbers) in enumerate(properties().items(), start=1):
        wanted = {key: number for key, number in numbers.items() if _is_compared(kind, key)}
        handles = lib.Obj_GetListPointer(context, class_number)
        for handle in (handles[index] for index in range(lib.Obj_GetCount(context, class_number))):
            values = {key: property_text(handle, number) for key, number in wanted.items()}
            # Matrices that follow from something else are out of date until the next solve.
            if kind == "line" and (
                values["geometry"] or values["spacing"] or _NUMBER.fullmatch(values["r1"].lower())
            ):
                values = {key: value for key, value in values.items() if key not in _MATRICES}
            found[kind, ffi.string(lib.Obj_GetName(handle)).decode(errors="replace").lower()] = values
    return found


def _is_compared(kind: str, key: str) -> bool:
    if kind in ("transformer", "autotrans", "xfmrcode") and _OF_ONE_WINDING.fullmatch(key):
        return False
    # A capacitor's matrix is uninitialised memory unless it was given.
    return (kind, key) != ("capacitor", "cmatrix") and not _NOT_COMPARED.fullmatch(key)


def _differences(live: _Settings, saved: _Settings) -> Iterator[tuple[str, str, str]]:
    for (kind, name), values in live.items():
        if (kind, name) not in saved:
            raise ModelError(
                f"OpenDSS does not save {kind}.{name} of the live circuit; give the model as a file"
            )
        lost = [key for key, value in values.items() if not _same(value, saved[kind, name].get(key, value))]
        if kind == "line" and _IMPEDANCE.intersection(lost):
            # To set a part of a line's impedance resets the rest, and its units.
            given = _MATRICES if "rmatrix" in values else _SEQUENCE
            lost = [*given, "length", "units", *(key for key in lost if key not in _IMPEDANCE)]
        for key in lost:
            yield (
                f"{kind}.{name}",
                key,
                values[key] if values[key].startswith(("[", "(")) else quoted(values[key]),
            )


def _same(one: str, other: str) -> bool:
    one, other = one.lower(), other.lower()
    if one == other:
        return True
    pairs = zip(_NUMBER.findall(one), _NUMBER.findall(other), strict=False)
    return _NUMBER.sub("0", one).split() == _NUMBER.sub("0", other).split() and all(
        math.isclose(float(a), float(b), rel_tol=1e-5, abs_tol=1e-6) for a, b in pairs
    )
