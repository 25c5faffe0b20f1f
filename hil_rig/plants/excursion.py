"""How long a simulator's samples have been outside their limits, across events.

Each event starts the settling time anew, so a stream of them would otherwise excuse any overload.
"""

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Flags


class Excursion:
    def __init__(self) -> None:
        self._lasted_ns = 0

    def end(self) -> None:
        self._lasted_ns = 0

    def overdue(self, durations_ns: NDArray[np.int64], outside: Flags, allowed_ns: int) -> Flags:
        """Which of these samples come when the excursion has already lasted longer than allowed."""
        if not len(outside):
            return outside
        ends_ns = np.cumsum(durations_ns)
        lasted_ns = ends_ns - np.maximum.accumulate(np.where(outside, -self._lasted_ns, ends_ns))
        self._lasted_ns = int(lasted_ns[-1])
        overdue: Flags = outside & (lasted_ns - durations_ns > allowed_ns)
        return overdue
