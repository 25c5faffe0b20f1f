"""Names for the array types that the packages pass around, and numba's decorator with types kept."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.int32]
# Booleans, or float64 fractions from 0 to 1 where loads are divisible.
Served = NDArray[Any]

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile with numba on first call, and cache on disk wherever numba finds a writable folder."""
    from hil_rig.compiling import dispatcher

    return cast(Function, dispatcher(function))
