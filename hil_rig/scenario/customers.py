"""The customers of a run, one entry a bid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Flags, Floats, Indices

MAX_CUSTOMERS = 5_000_000


@dataclass(frozen=True)
class Customers:
    """A load list, as columns of equal length. Each row is switched on its own."""

    ids: Sequence[str]
    p_kw: Floats
    q_kvar: Floats
    utility: Floats
    # The distinct texts of the bus column, and each row's place among them. Empty and None without one.
    buses: tuple[str, ...] = ()
    bus_index: Indices | None = None
    critical: Flags | None = None
    # Who a row belongs to, where one customer has several bids.
    customer: Sequence[str] | None = None
    # (seconds after midnight, the utilities from then on), rising; the last holds past midnight.
    utility_by_time: tuple[tuple[int, Floats], ...] = ()
    # The file, and each row's number in it as a spreadsheet shows it, for messages.
    source: str = ""
    rows: NDArray[np.int64] | None = None
    # Whole numbers: 1 is served first.
    priority: NDArray[np.integer] | None = None

    def __len__(self) -> int:
        return len(self.p_kw)
