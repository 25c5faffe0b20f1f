"""Scanning controllers: ours, a user's Python code and an FMU, each made afresh for every run and rerun."""

import ctypes
import inspect
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout, suppress
from importlib import import_module
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, Protocol

from hil_rig.curtailment import user_function
from hil_rig.drivers.fmu import FmuController
from hil_rig.drivers.scanning_gra import ScanningGra
from hil_rig.errors import InputError, RigError, RunError
from hil_rig.scenario.settings import OUR_SCANS
from hil_rig.sim.island_plant import IslandPlant
from hil_rig.sim.points import Points, PointValues


class Scanner(Protocol):
    def __call__(self, points: PointValues) -> Mapping[str, float] | None:
        """One scan. Returns the commands, if there are any."""

    def close(self) -> None: ...


def name_of(scan: str) -> str:
    """With no path in it."""
    return (
        Path(scan).name
        if scan.lower().endswith(".fmu")
        else user_function.short(scan).removeprefix("given_scan:")
    )


def fresh_scanner(plant: IslandPlant, points: Points) -> Scanner:
    """The scenario's, knowing nothing of any earlier run. Raises InputError."""
    scenario = plant.site.scenario
    scan = scenario.scan
    assert scan is not None
    if scan in OUR_SCANS:
        return ScanningGra(plant, points, armed=scan == "gra-armed")

    def load() -> Any:
        if not scan.lower().endswith(".fmu"):
            return _fresh_function(scan)
        return FmuController(Path(scan), points.info, scenario.scan_ms / 1e3)

    try:
        return GuardedScanner(load, scenario.start_timeout_s, scenario.time_limit_s)
    except RigError as error:
        raise InputError(f'scan "{name_of(scan)}": {error}') from error


def _fresh_function(scan: str) -> Any:
    """Its module is run again, as are those of the user's that it imports, so that no global keeps its value."""
    module_name, name = user_function.locate(scan)
    named, known, path = user_function.split_file(scan), dict(sys.modules), list(sys.path)
    sys.modules.pop(module_name, None)
    writes, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        module = user_function.import_file(named[0]) if named else import_module(module_name)
    finally:
        sys.dont_write_bytecode = writes
        home = user_function.module_of(named[0])[0] if named else Path.cwd()
        for other in sys.modules.keys() - known.keys():
            file = Path(vars(sys.modules[other]).get("__file__") or "")
            if other == module_name or (file.is_relative_to(home) and not _is_library(other, file)):
                del sys.modules[other]
        if module_name in known:
            sys.modules[module_name] = known[module_name]
        sys.path[:] = [*path, *(entry for entry in sys.path if entry not in path)]
    function = getattr(module, name, None)
    if not callable(function):
        raise InputError(f'{Path(module.__file__ or module_name).name} has no function "{name}"')
    return function() if inspect.isclass(function) else function


def _is_library(module: str, file: Path) -> bool:
    package = module.partition(".")[0]
    installed = {"site-packages", "dist-packages"} & set(file.parts)
    return bool(installed) or package in ("hil_rig", "bridge", "dss_models", *sys.stdlib_module_names)


class GuardedScanner:
    """Somebody else's code, in a thread of its own so that it can be given up on. Whatever goes wrong is a RunError."""

    def __init__(self, load: Callable[[], Any], start_timeout_s: float, timeout_s: float) -> None:
        self._jobs: SimpleQueue[Callable[[], Any] | None] = SimpleQueue()
        self._results: SimpleQueue[tuple[Any, BaseException | None]] = SimpleQueue()
        self._timeout_s, self._waiting = timeout_s, False
        self._function: Any = None
        self._thread = threading.Thread(target=self._work, name="scan", daemon=True)
        self._thread.start()
        try:
            self._function = self._do(load, start_timeout_s, "start_timeout_s")
        except BaseException:
            self.close()
            raise

    def __call__(self, points: PointValues) -> Mapping[str, float] | None:
        return self._do(lambda: self._scan(points), self._timeout_s, "time_limit_s")  # type: ignore[no-any-return]

    def _scan(self, points: PointValues) -> Mapping[str, float] | None:
        try:
            commands = self._function(points)
        except KeyError as error:
            key = error.args[0] if error.args else None
            if isinstance(key, str) and key in points.missed:
                raise RunError(f'it read "{key}", which is no point{points.nearest(key)}') from error
            raise
        if not (commands is None or isinstance(commands, Mapping)):
            raise RunError(
                f"it must return a mapping of commands, or None, and not a {type(commands).__name__}"
            )
        return commands and dict(commands)

    def close(self) -> None:
        if (
            self._waiting
        ):  # This ends a loop in Python. A call that blocks outside it stays until the process ends.
            thread, ending = ctypes.c_ulong(self._thread.ident or 0), ctypes.py_object(SystemExit)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ending)
        elif callable(close := getattr(self._function, "close", None)):
            with suppress(RunError):
                self._do(close, self._timeout_s, "time_limit_s")
        self._jobs.put(None)

    def _do(self, job: Callable[[], Any], timeout_s: float, setting: str) -> Any:
        with redirect_stdout(sys.stderr):  # What it prints must not spoil --json.
            self._waiting = True
            self._jobs.put(job)
            try:
                result, error = self._results.get(timeout=timeout_s)
            except Empty:
                raise RunError(f"it did not return within {timeout_s:g} s, which is {setting}") from None
        self._waiting = False
        if isinstance(error, RigError):
            raise RunError(str(error)) from error
        if error:
            raise RunError(f"it raised {user_function.one_line(error)}") from error
        return result

    def _work(self) -> None:
        while job := self._jobs.get():
            try:
                self._results.put((job(), None))
            except BaseException as error:
                self._results.put((None, error))
