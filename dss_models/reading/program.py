"""The commands that a script comes to, and giving them to an engine.

Data files are held in memory, and lie in a temporary folder only while an engine reads them.
"""

import itertools
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from dss_models.engine import Engine, EngineError, confined
from dss_models.errors import ModelError
from dss_models.reading import legacy_fixes
from dss_models.reading.syntax import quoted

_DUPLICATE_ELEMENT = 266
_BUILDS_MATRIX = ("solve", "calcvoltagebases", "buildy", "allocateloads")
_BLAMED = re.compile(
    r'\b(line|reactor|transformer|autotrans|capacitor|vsource)(?: "|\.)([^\s"]*[^\s".:,])', re.I
)
_COORDINATES = ("buscoords", "latlongcoords")

# What bears on the output that is asked of the DER.
_OF_DER = re.compile(
    r"clear\b|set (defaultbasefrequency|loadmult|genmult|year|%growth|price\w+|defaultdaily|defaultyearly)="
    r"|(new|edit|batchedit) .(generator|pvsystem|storage|[a-z]+shape|xycurve|spectrum|dynamicexp)\."
)
_DER_CIRCUIT = "new circuit.der bus1=der basekv=115 r1=0 x1=1e-7 r0=0 x0=1e-7"


class Program:
    """Commands, each with its origin: a file and a line. `warn` takes a code, a message and its origin."""

    def __init__(self, warn: Callable[[str, str, str], None]) -> None:
        self._warn = warn
        self.commands: list[tuple[str, str]] = []
        self.data: dict[str, bytes] = {}
        # The origin of each element's New, by class and name.
        self.defined: dict[tuple[str, str], str] = {}
        # Whether the first run must look for elements of zero impedance; and those that it found, with their origins.
        self.may_have_ideal = False
        self.ideal: dict[str, str] = {}

    def run(self, solving: bool = True) -> Engine:
        """A new engine that holds the model. Unless `solving`, its own Solve commands are skipped."""
        engine = Engine()
        with confined(), tempfile.TemporaryDirectory(prefix="hil-rig-") as folder:
            for name, data in self.data.items():
                Path(folder, name).write_bytes(data)
            engine.dss.Basic.DataPath(os.fsencode(folder))
            if self.may_have_ideal:
                self.commands, self.may_have_ideal = list(self._with_fixes(engine)), False
            else:
                for (origin, command), (_, following) in itertools.pairwise([*self.commands, ("", "")]):
                    if solving or command != "solve" or following.startswith(("reduce", "remove")):
                        self._give(engine, origin, command)
        return engine

    def of_der(self) -> "Program":
        """Only the generators, PV and storage with their shapes, and a stiff source at the bus "der"."""
        part = Program(lambda *_: None)
        part.data = self.data
        for origin, command in self.commands:
            if command[:13].lower().startswith("circuit.", 5):
                part.commands.append((origin, _DER_CIRCUIT))
            elif _OF_DER.match(command):
                part.commands.append((origin, command))
        return part

    def _with_fixes(self, engine: Engine) -> Iterator[tuple[str, str]]:
        """Give every command, and before each solve those that fix what has no impedance. Yields all that it gave."""
        edited = False
        for origin, command in [*self.commands, ("", "")]:
            solves = not command or command.startswith(_BUILDS_MATRIX)
            if solves and edited and engine.dss.Basic.NumCircuits():
                for element, settings in list(legacy_fixes.ideal_branches(engine)):
                    name = element.full_name
                    defined = self.defined.get((element.kind, element.name), origin)
                    self.ideal[name] = defined
                    self._give(engine, defined, edit := f"edit {quoted(name)} {settings}")
                    yield defined, edit
            edited = not solves
            self._give(engine, origin, command)
            yield origin, command

    def _give(self, engine: Engine, origin: str, command: str) -> None:
        try:
            engine.command(command)
        except EngineError as error:
            if error.number == _DUPLICATE_ELEMENT:
                # OpenDSS on Windows warns, and takes the second definition as an edit.
                self._warn("defined-again", f"{command.split()[1]} is defined again", origin)
                engine.command(command.replace("new", "edit", 1))
            elif command.startswith(_COORDINATES):
                self._warn("no-coordinates", str(error), origin)
            elif command.startswith(_BUILDS_MATRIX) and (cause := self.traced(str(error))):
                raise ModelError(cause) from None
            elif command != "solve":  # The base case's own solve decides whether there is a solution.
                raise ModelError(f"{origin}: {error}") from None

    def traced(self, error: str) -> str:
        """If a solve stumbled on one element's impedance, the line that defines it and the cause. Otherwise ""."""
        for kind, name in _BLAMED.findall(error.lower()) if "inver" in error.lower() else ():
            if origin := self.defined.get((kind, name)):
                return (
                    f"{origin}: the impedance of {kind}.{name} is zero on some phase or winding, or not valid"
                )
        return ""
