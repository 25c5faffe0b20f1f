"""The experiment: a controller and a plant in a timed, judged and recorded loop.

Names are imported on first use, so that the command line starts without numba, pandas or OpenDSS.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hil_rig.errors import InputError, RigError, RunError

if TYPE_CHECKING:
    from hil_rig.curtailment import Options, curtail
    from hil_rig.experiment import run
    from hil_rig.record.tables import Run, load_run
    from hil_rig.recorder import Recorder

__version__ = "0.1.0"
__all__ = ["InputError", "Options", "Recorder", "RigError", "Run", "RunError", "curtail", "load_run", "run"]

_MODULES = {
    "Options": "curtailment",
    "Recorder": "recorder",
    "Run": "record.tables",
    "curtail": "curtailment",
    "load_run": "record.tables",
    "run": "experiment",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
