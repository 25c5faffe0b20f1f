"""numba, with a cache on disk that no edit can get past.

numba builds the functions that one calls, and the constants that it reads, into its machine code, but looks only at
that function's own file to see whether the code is stale. Here the cache's key covers all that was built in.
"""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import Enum
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import config, njit
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc

_LIBRARIES = ("numpy", "numba", "llvmlite")
_OPTIONS = {"error_model": "numpy"}


class _Cache(FunctionCache):  # type: ignore[misc]
    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        return signature, codegen.magic_tuple(), fingerprint(self._py_func)


def _keep_on_disk(jitted: Any, function: Callable[..., Any]) -> None:
    with suppress(RuntimeError):  # A read-only install and no writable home: compile at every start.
        jitted._cache = _Cache(function)


def dispatcher(function: Callable[..., Any]) -> Any:
    """Compiles on its first call."""
    jitted = njit(**_OPTIONS)(function)
    if not config.DISABLE_JIT:
        _keep_on_disk(jitted, function)
    return jitted


def c_function(function: Callable[..., Any], signature: Any, *, cache: bool) -> Any:
    """Compiled now, for other compiled code to call at its `address`. It returns 0 if it raises an error."""
    jitted = CFunc(function, (signature.args, signature.return_type), {}, dict(_OPTIONS))
    if cache:
        _keep_on_disk(jitted, function)
    jitted.compile()
    return jitted


def fingerprint(value: object) -> str:
    """A digest of a constant, or of a function with all that it calls and reads."""
    return hashlib.sha256("\0".join(_described(value, set())).encode()).hexdigest()


def reads(function: FunctionType) -> list[Any]:
    """The values of the names that a function takes from outside itself, also through modules."""
    names = list(dict.fromkeys(_names(function.__code__)))
    values = [cell.cell_contents for cell in function.__closure__ or ()]
    scopes = [function.__globals__]
    for scope in scopes:
        for value in (scope[name] for name in names if name in scope):
            if not isinstance(value, ModuleType):
                values.append(value)
            elif not (_of_a_library(value.__name__) or any(vars(value) is seen for seen in scopes)):
                scopes.append(vars(value))
    return values


def is_own_function(value: object) -> bool:
    """Whether it is plain Python, and none of the functions that numba knows by itself."""
    return isinstance(value, FunctionType) and not _of_a_library(value.__module__)


def _of_a_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _described(value: Any, seen: set[object]) -> Iterator[str]:
    if isinstance(value, int | float | complex | str | bytes | None | Enum | np.generic | np.dtype):
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {value.tobytes().hex()}"
    elif isinstance(value, tuple | frozenset):
        for item in value if isinstance(value, tuple) else sorted(value, key=repr):
            yield from _described(item, seen)
    elif isinstance(value, CodeType):
        yield value.co_code.hex()
        yield from _described((value.co_names, value.co_consts), seen)
    elif isinstance(value, type):
        yield repr((getattr(value, "_fields", ()), getattr(value, "__members__", ())))
    elif callable(value) and is_own_function(function := inspect.unwrap(value)):
        yield function.__qualname__
        if function not in seen:
            seen.add(function)
            yield from _described((function.__code__, function.__defaults__, *reads(function)), seen)
