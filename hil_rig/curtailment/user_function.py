"""A user's own `function(p_kw, q_kvar, utility, capacity_kva[, context]) -> served` as an algorithm."""

import inspect
import sys
import traceback
from collections.abc import Callable
from importlib import import_module, invalidate_caches
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from hil_rig.arrays import Served
from hil_rig.errors import InputError, RunError, SettingError

if TYPE_CHECKING:
    from hil_rig.curtailment.bids import Bids
    from hil_rig.curtailment.options import Options
    from hil_rig.curtailment.result import Result

# Sums in another order differ by rounding, which is no overload.
ROUNDING = 1e-9


def split_file(name: str) -> tuple[Path, str] | None:
    """The file and the function, if `name` has the form `policies/mine.py:decide`."""
    file, _, function = name.rpartition(":")
    return (Path(file), function) if file.endswith(".py") else None


def module_of(file: Path) -> tuple[Path, str]:
    """The folder from which Python would import the file, and its module's name from there."""
    root, parts = file.absolute().parent, [] if file.stem == "__init__" else [file.stem]
    while (root / "__init__.py").is_file():
        root, parts = root.parent, [root.name, *parts]
    return root, ".".join(parts)


def short(name: str) -> str:
    """An algorithm's name with no path in it."""
    return f"{module_of(found[0])[1]}:{found[1]}" if (found := split_file(name)) else name


def import_file(file: Path) -> ModuleType:
    """As for a script, the modules beside it come first."""
    root, name = module_of(file)
    if sys.path[:1] != [str(root)]:
        sys.path.insert(0, str(root))
    module = import_module(name)
    if not (other := getattr(module, "__file__", None)) or not file.samefile(other):
        raise ImportError(f"{name} is already the name of another module; rename the file")
    return module


def locate(name: str) -> tuple[str, str]:
    """The two halves of `module:function`, once the module is known to exist. Runs none of its code."""
    if named := split_file(name):
        if not named[0].is_file():
            raise SettingError("algorithm", f'"{name}": no such file')
        return module_of(named[0])[1], named[1]
    module, _, function = name.partition(":")
    if not all(part.isidentifier() for part in (*module.split("."), function)):
        raise SettingError(
            "algorithm", f'"{name}": write module:function or FILE.py:function, as in policy:decide'
        )
    # Last, so that a stray file in the working directory cannot replace a library.
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    invalidate_caches()
    package = module.partition(".")[0]
    if package not in sys.modules and find_spec(package) is None:
        raise SettingError("algorithm", f'"{name}": no module "{package}" is installed or in {Path.cwd()}')
    return module, function


def load(name: str) -> "UserFunction":
    module_name, function_name = locate(name)
    try:
        named = split_file(name)
        module = import_file(named[0]) if named else import_module(module_name)
    except (Exception, SystemExit) as error:
        raise InputError(f'algorithm "{name}": importing it raised {one_line(error)}') from error
    function = getattr(module, function_name, None)
    if not callable(function):
        where = getattr(module, "__file__", None) or module_name
        raise InputError(f'algorithm "{name}": {where} has no function "{function_name}"')
    return UserFunction(short(name), function)


class UserFunction:
    """A function, an object that can be called, or a class of such objects."""

    def __init__(self, name: str, given: Callable[..., Any]) -> None:
        self._name, self._given = name, given
        self._function: Any = given
        if inspect.isclass(given) and "__call__" in dir(given):
            try:
                self._function = given()
            except (Exception, SystemExit) as error:
                raise InputError(f'algorithm "{name}": making one raised {one_line(error)}') from error
        self._context_parameter = _context_parameter(self._function)
        self.wants_context = self._context_parameter is not None

    def for_another_client(self) -> "UserFunction":
        """A class gives each client an object, and so a state, of its own."""
        return self if self._function is self._given else UserFunction(self._name, self._given)

    def __call__(self, bids: "Bids", capacity_kva: float, options: "Options") -> "Result":
        from hil_rig.curtailment.result import Result

        name, columns, asked = self._name, bids.columns.view(), self._context_parameter
        columns.flags.writeable = False
        try:
            if asked is None:
                answer = self._function(*columns, capacity_kva)
            elif asked.kind is asked.POSITIONAL_ONLY:
                answer = self._function(*columns, capacity_kva, options.context)
            else:
                answer = self._function(*columns, capacity_kva, **{asked.name: options.context})
        except (Exception, SystemExit) as error:
            raise RunError(f'algorithm "{name}" raised {one_line(error)}') from error
        result = Result(bids, capacity_kva, _as_served(name, answer, len(bids)))
        if not ((result.served >= 0) & (result.served <= 1)).all():
            result.status, result.note = "infeasible", f"{name} returned a share that is not from 0 to 1"
        for unit, drawn, limit in (
            ("kVA", result.served_kva, capacity_kva),
            ("kW", result.p_kw, options.capacity_kw),
        ):
            if drawn > limit * (1 + ROUNDING) and not result.note:
                result.status = "infeasible"
                result.note = f"{name} served {drawn:.6g} {unit} of the {limit:.6g} it was given"
        return result


def _context_parameter(function: Callable[..., Any]) -> inspect.Parameter | None:
    """One after the usual four that is named `context`, or else a fifth that has no default."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # Compiled code need not tell.
        return None
    for position, each in enumerate(parameters):
        extra = position >= 4 or each.kind is each.KEYWORD_ONLY
        asks = each.name == "context" or (position == 4 and each.default is each.empty)
        if extra and asks and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            return each
    return None


def _as_served(name: str, answer: object, count: int) -> Served:
    """A copy: booleans where every value is 0 or 1, else fractions."""
    wanted = f'algorithm "{name}" must return {count} booleans or fractions, one a bid'
    try:
        served = np.array(answer)
    except (TypeError, ValueError) as error:
        raise RunError(f"{wanted}, not a ragged {type(answer).__name__}") from error
    if served.dtype.kind not in "biuf":
        raise RunError(f"{wanted}, not this {type(answer).__name__}")
    if served.shape != (count,):
        raise RunError(f"{wanted}, not an array of shape {served.shape}")
    whole = ((served == 0) | (served == 1)).all()
    return served.astype(np.bool_ if whole else np.float64, copy=False)


def one_line(error: BaseException) -> str:
    text = f"{type(error).__name__}: {' '.join(str(error).split())}"
    if isinstance(error, SyntaxError):  # Its text has the place, and its traceback does not.
        return text
    frame = traceback.extract_tb(error.__traceback__)[-1]
    if frame.filename == __file__ or frame.filename.startswith("<"):
        return text
    return f"{text} ({Path(frame.filename).name}, line {frame.lineno})"
