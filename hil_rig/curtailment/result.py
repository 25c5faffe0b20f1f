"""One decision."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numpy as np

from hil_rig.arrays import Served
from hil_rig.curtailment.bids import Bids

Status = Literal["heuristic", "optimal", "unproven", "infeasible"]


class Result:
    """`served` is in the order of the bids: booleans, or fractions where loads are divisible.

    `gap` is the share of the solver's own bound that is not reached, where a solver ran.
    """

    # The limit on the real power that it was made for.
    capacity_kw = math.inf

    def __init__(
        self,
        bids: Bids,
        capacity_kva: float,
        served: Served,
        status: Status = "heuristic",
        gap: float | None = None,
        note: str = "",
        totals: tuple[float, float, float] | None = None,
    ) -> None:
        """`totals` is the served kW, kvar and utility, from an algorithm that has them already."""
        self._bids = bids
        self._capacity_kva = capacity_kva
        self.served = served
        self.status = status
        self.gap = gap
        self.note = note
        # einsum, since a matrix product would wake BLAS's threads.
        sums: Sequence[float] = totals or np.einsum("ck,k", bids.columns, served).tolist()
        self.p_kw, self.q_kvar, self.utility = sums

    @property
    def served_kva(self) -> float:
        return math.sqrt(self.p_kw * self.p_kw + self.q_kvar * self.q_kvar)

    @property
    def tight(self) -> bool | None:
        """Whether a relaxation's answer also holds under the exact power flow. None where there was none."""
        return None

    @property
    def critical_unserved(self) -> int:
        """How many critical loads are not served in full."""
        critical = self._bids.critical
        return 0 if critical is None else int(np.count_nonzero(critical & ~(self.served >= 1)))

    @cached_property
    def upper_bound(self) -> float:
        """No choice that fits has more utility. Worked out when first read."""
        from hil_rig.curtailment.relaxation import upper_bound

        if self.status == "infeasible":
            return upper_bound(self._bids, self._capacity_kva, capacity_kw=self.capacity_kw)
        # A network's capacitors and generators can let the loads draw more than the source gives.
        capacity_kva, capacity_kw = max(self._capacity_kva, self.served_kva), max(self.capacity_kw, self.p_kw)
        return upper_bound(self._bids, capacity_kva, self.served, capacity_kw=capacity_kw)

    def __repr__(self) -> str:
        return (
            f"Result(served={np.count_nonzero(self.served)} of {len(self.served)}, utility={self.utility:g}, "
            f"served_kva={self.served_kva:g}, status={self.status!r})"
        )
