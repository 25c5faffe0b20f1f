"""Who stays on: the curtailment algorithms, on arrays, with no I/O.

Names are imported on first use, so that `registry` can be read without loading numba.
"""

from typing import TYPE_CHECKING

from hil_rig.lazy import on_first_use

if TYPE_CHECKING:
    from hil_rig.curtailment.bids import Bids
    from hil_rig.curtailment.curtailer import Curtailer, curtail, warm_up
    from hil_rig.curtailment.options import Context, Options
    from hil_rig.curtailment.registry import ALGORITHMS
    from hil_rig.curtailment.relaxation import upper_bound
    from hil_rig.curtailment.result import Result

__all__ = [
    "ALGORITHMS",
    "Bids",
    "Context",
    "Curtailer",
    "Options",
    "Result",
    "curtail",
    "upper_bound",
    "warm_up",
]

__getattr__ = on_first_use(
    __name__,
    {
        "ALGORITHMS": "registry",
        "Bids": "bids",
        "Context": "options",
        "Curtailer": "curtailer",
        "Options": "options",
        "Result": "result",
        "curtail": "curtailer",
        "upper_bound": "relaxation",
        "warm_up": "curtailer",
    },
)
