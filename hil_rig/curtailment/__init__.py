"""Who stays on: the curtailment algorithms, on arrays, with no I/O.

Names are imported on first use, so that `registry` can be read without loading numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hil_rig.curtailment.bids import Bids
    from hil_rig.curtailment.bound import upper_bound
    from hil_rig.curtailment.curtailer import Curtailer, curtail, warm_up
    from hil_rig.curtailment.registry import ALGORITHMS, Options
    from hil_rig.curtailment.result import Result

__all__ = ["ALGORITHMS", "Bids", "Curtailer", "Options", "Result", "curtail", "upper_bound", "warm_up"]

_MODULES = {
    "ALGORITHMS": "registry",
    "Bids": "bids",
    "Curtailer": "curtailer",
    "Options": "registry",
    "Result": "result",
    "curtail": "curtailer",
    "upper_bound": "bound",
    "warm_up": "curtailer",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    return globals()[name]
