"""What a user's function may ask to be told, beside the bids and the capacity."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Flags, Served


@dataclass(frozen=True, slots=True)
class Context:
    """The first five have an entry for each bid. A bus that is not known is "", and then so are all."""

    ids: Sequence[str]
    priority: NDArray[np.int64]
    critical: Flags
    bus: Sequence[str]
    present: Served
    time_s: float
    # With the reserve taken off, as the kVA are. Infinite where there is no limit.
    capacity_kw: float
    # True when the answer goes into a table for a loss that has not happened, and so switches nothing now.
    arming: bool = False
