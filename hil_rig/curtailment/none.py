"""`none`: no controller, so that relays act alone."""

import numpy as np

from hil_rig.curtailment.bids import Bids
from hil_rig.curtailment.options import Options
from hil_rig.curtailment.result import Result


def none(bids: Bids, capacity_kva: float, options: Options) -> Result:
    """Everyone, whatever the capacity."""
    return Result(bids, capacity_kva, np.ones(len(bids), np.bool_))
