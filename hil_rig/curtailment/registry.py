"""The table of algorithms. Importing it loads neither numba nor a solver.

An algorithm is one line in `ALGORITHMS` and one function:

    def name(bids: Bids, capacity_kva: float, options: Options) -> Result:
        ...
        return Result(bids, capacity_kva, served, status="heuristic", gap=None, note="")

- `capacity_kva` has had the reserve taken off, unless the algorithm `needs_network`: that one gets the
  full capacity, with `options.network` and `bids.point` both set.
- One that `knows_kw` keeps the real power within `options.capacity_kw`. Any other gets no more kVA than that.
- The switching penalty is already in `bids.utility`, so an algorithm need not know of it.
- It serves the tiers in turn, as `tiers.by_tiers` does. `bids.order()` is GRA's order, tier by tier.
- `warm_up` calls it on a few made-up bids, all at connection point 0, and those calls must reach every
  compiled kernel that it has.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from hil_rig.curtailment import user_function
from hil_rig.curtailment.options import Options, Rank
from hil_rig.errors import SettingError
from hil_rig.lazy import require

if TYPE_CHECKING:
    from hil_rig.curtailment.bids import Bids
    from hil_rig.curtailment.result import Result

Decide = Callable[["Bids", float, Options], "Result"]


@dataclass(frozen=True, slots=True)
class Algorithm:
    # "module:function"
    function: str
    # The order that standing bids are kept in.
    rank: Rank | None = Rank.RATIO
    needs_network: bool = False
    # Whether it serves fractions of a load.
    divisible: bool = False
    extra: str | None = None
    users_own: bool = False
    knows_kw: bool = False
    sheds: bool = True
    # Whether it keeps to `bids.parent` by itself. For any other, `nesting` sees to that.
    knows_breakers: bool = False

    def load(self) -> Decide:
        if self.users_own:
            return user_function.load(self.function)
        function: Decide = resolve_name(self.function)
        return function


_ours = partial(Algorithm, knows_kw=True)
ALGORITHMS = {
    "gra": _ours("hil_rig.curtailment.greedy:gra"),
    "gua": _ours("hil_rig.curtailment.greedy:gua", Rank.UTILITY),
    "gda": _ours("hil_rig.curtailment.greedy:gda", Rank.DEMAND),
    "gra-pf": _ours("hil_rig.curtailment.network.gra_pf:gra_pf", needs_network=True),
    "gra-plus": _ours("hil_rig.curtailment.gra_plus:gra_plus"),
    "elastic": _ours("hil_rig.curtailment.elastic:elastic", None, divisible=True),
    "exact": _ours("hil_rig.curtailment.exact:exact", extra="exact", knows_breakers=True),
    "opf": _ours("hil_rig.curtailment.network.opf:opf", needs_network=True, extra="exact"),
}

# It keeps to no capacity, so it is not in the table.
NONE = _ours("hil_rig.curtailment.greedy:none", None, sheds=False)

_MODULE_OF_EXTRA = {"exact": "pyscipopt"}


def lookup(name: str) -> Algorithm:
    """The table's entry, or one for a user's `module:function`. Imports neither."""
    algorithm = NONE if name == "none" else ALGORITHMS.get(name)
    if algorithm is None:
        if ":" not in name:
            raise SettingError(
                "algorithm",
                f'"{name}" is unknown (known: {", ".join(ALGORITHMS)}, none, or your own module:function)',
            )
        user_function.locate(name)
        return Algorithm(name, None, users_own=True)
    if algorithm.extra:
        require(_MODULE_OF_EXTRA[algorithm.extra], algorithm.extra, f'the algorithm "{name}"')
    return algorithm
