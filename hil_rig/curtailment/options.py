"""What an algorithm is told beside the bids and the capacity."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Flags, Indices, Served
from hil_rig.errors import InputError


class Rank(IntEnum):
    """What a greedy algorithm sorts by."""

    RATIO = 0  # u/|S|, falling
    UTILITY = 1  # u, falling
    DEMAND = 2  # |S|, rising


@dataclass(frozen=True, slots=True)
class Context:
    """What a user's function may ask to be told.

    The first five have an entry for each bid. A bus that is not known is "", and then so are all.
    """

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
    # Where the bids are breakers: the one that feeds each, or -1.
    parent: Indices | None = None


@dataclass(frozen=True, slots=True)
class Options:
    # For one decision of `exact` or `opf`.
    time_limit_s: float = 10.0
    # The utility that one switching, on or off, costs.
    switching_penalty: float = 0.0
    # The feeder, for the algorithms that need one.
    network: Any = None
    # `Curtailer` sets these for each decision: the limit on the real power, and what a user's function asked for.
    capacity_kw: float = math.inf
    context: Context | None = None

    def __post_init__(self) -> None:
        if not 0 < self.time_limit_s < math.inf:
            raise InputError(f"time_limit_s: {self.time_limit_s} is not a finite time above 0")
        if not self.capacity_kw >= 0:
            raise InputError(f"capacity_kw: {self.capacity_kw} is not a number of 0 or more")
        if not 0 <= self.switching_penalty <= 1e99:
            raise InputError(f"switching_penalty: {self.switching_penalty} is not between 0 and 1e99")
