"""The experiment: a controller and a plant in a timed, judged and recorded loop.

Names are imported on first use, so that the command line starts without numba, pandas or OpenDSS.
"""

import sys
from typing import TYPE_CHECKING

from hil_rig import models as models
from hil_rig.errors import InputError, RigError, RunError
from hil_rig.lazy import on_first_use
from hil_rig.moved import MovedModules
from hil_rig.version import __version__ as __version__

if TYPE_CHECKING:
    from hil_rig.curtailment import Options, curtail
    from hil_rig.experiment.recorder import Recorder
    from hil_rig.experiment.running import run
    from hil_rig.experiment.stepping import Simulator
    from hil_rig.report.notebook import Run, load_run
    from hil_rig.sweeps.api import sweep

_MODULES = {
    "Options": "curtailment",
    "Recorder": "experiment.recorder",
    "Run": "report.notebook",
    "Simulator": "experiment.stepping",
    "curtail": "curtailment",
    "load_run": "report.notebook",
    "run": "experiment",
    "sweep": "sweeps.api",
}
__all__ = [
    "InputError",
    "Options",
    "Recorder",
    "RigError",
    "Run",
    "RunError",
    "Simulator",
    "curtail",
    "load_run",
    "run",
    "sweep",
]
__getattr__ = on_first_use(__name__, _MODULES)
sys.meta_path.append(MovedModules())


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
