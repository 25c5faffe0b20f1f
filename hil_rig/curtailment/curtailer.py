"""The ways in: `curtail` for one decision, `Curtailer` for a series of events."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hil_rig.arrays import Flags, compiled
from hil_rig.curtailment.bids import LARGEST, Bids, as_column, as_flags, as_kva, as_kw
from hil_rig.curtailment.nesting import decide_on_breakers, warm_nesting
from hil_rig.curtailment.options import Context, Options
from hil_rig.curtailment.registry import Algorithm, Decide, lookup
from hil_rig.curtailment.result import Result
from hil_rig.curtailment.tree import fed, with_feeders
from hil_rig.curtailment.user_function import UserFunction
from hil_rig.errors import InputError

# The kVA, their reserve, the kW, and their reserve.
Case = tuple[float, float, float, float]

DEFAULTS = Options()
_loaded: dict[str, tuple[Algorithm, Decide]] = {}


class Curtailer:
    """One client's bids, and the algorithm that decides on them."""

    def __init__(self, algorithm: str | Callable[..., Any] = "gra", options: Options = DEFAULTS) -> None:
        if isinstance(algorithm, str):
            self._load(algorithm, options)
        elif callable(algorithm):
            self._name = getattr(algorithm, "__name__", type(algorithm).__name__)
            self._entry = Algorithm(self._name, None, users_own=True)
            self._decide: Decide = UserFunction(self._name, algorithm)
        else:
            raise InputError(f"algorithm: {algorithm!r:.40} is neither a name nor a function")
        self.wants_context = isinstance(self._decide, UserFunction) and self._decide.wants_context
        self._options = options
        self.bids: Bids | None = None
        self._events = 0

    def _load(self, algorithm: str, options: Options) -> None:
        entry, decide = _loaded.get(algorithm) or (lookup(algorithm), None)
        if entry.needs_network and options.network is None:
            raise InputError(f'algorithm "{algorithm}" needs a network: give a feeder')
        self._entry, self._decide = _loaded[algorithm] = entry, decide or entry.load()
        if isinstance(decide, UserFunction):
            self._decide = decide.for_another_client()
        self._name = algorithm

    def bid(self, bids: Bids, standing: bool) -> None:
        """Replace the bids. `standing` ones are sorted now; others only if a second event meets them."""
        if self._entry.needs_network and bids.point is None:
            raise InputError(f'algorithm "{self._name}" needs each bid\'s connection point')
        self.bids, self._events = bids, 0
        rank = self._entry.rank
        if bids.parent is not None and standing:
            warm_nesting()
        if rank is not None and standing:
            bids.sort(rank)
        elif rank is not None and bids.critical is not None and bids.level is None:
            # The others are decided on top of these, whose sum must round as it does for standing bids.
            bids.tiers[0].bids.sort(rank)

    def decide(
        self,
        capacity_kva: float,
        reserve_kva: float = 0.0,
        present: ArrayLike | None = None,
        *,
        capacity_kw: float | None = None,
        reserve_kw: float | None = None,
        time_s: float = 0.0,
        arming: bool = False,
    ) -> Result:
        """Who stays on. `present` is who is on now; without it there is no switching penalty.

        Without `reserve_kw`, all of `reserve_kva` is taken to be kW. `time_s` and `arming` go into a context.
        """
        bids, entry, options = self.bids, self._entry, self._options
        if bids is None:
            raise InputError("there are no bids to decide on: send bids first")
        capacity_kva, reserve_kva = as_kva("capacity_kva", capacity_kva), as_kva("reserve_kva", reserve_kva)
        if reserve_kva and not entry.needs_network:
            capacity_kva = max(0.0, capacity_kva - reserve_kva)
        limit_kw = options.capacity_kw
        if capacity_kw is not None:
            held_kw = reserve_kva if reserve_kw is None else as_kva("reserve_kw", reserve_kw)
            limit_kw = min(
                limit_kw, max(0.0, as_kw("capacity_kw", capacity_kw) - held_kw * (not entry.needs_network))
            )
            options = replace(options, capacity_kw=limit_kw)
        if self.wants_context:
            options = replace(options, context=_context(bids, present, time_s, limit_kw, arming))
        elif limit_kw < capacity_kva and not entry.knows_kw:
            capacity_kva = limit_kw
        if present is not None and options.switching_penalty:
            result = self._decide_with_penalty(bids, capacity_kva, present, options)
        else:
            self._events += 1
            if self._events == 2 and entry.rank is not None:
                bids.sort(entry.rank)
            decide = self._decide if bids.parent is None else self._decide_on_breakers
            result = decide(bids, capacity_kva, options)
        result.capacity_kw = limit_kw
        return result

    def tables(self, cases: Sequence[Case], present: ArrayLike, time_s: float = 0.0) -> NDArray[np.uint32]:
        """For each bid, a bit for each of up to 32 cases: whether it would stay on. A table only sheds.

        A user's function sees every bid, as ever, and those of its choice who are not on stay off.
        """
        if (bids := self.bids) is None:
            raise InputError("there are no bids to decide on: send bids first")
        on = np.asarray(fed(bids.parent, as_flags("present", present, len(bids))), np.bool_)
        rows, curtailer = np.flatnonzero(on).astype(np.int32), copy(self)
        curtailer._options = replace(
            self._options, switching_penalty=0.0, time_limit_s=self._options.time_limit_s / max(len(cases), 1)
        )
        whole = self._entry.users_own or len(rows) == len(bids)
        if not whole:
            curtailer.bids = bids.among(rows, self._entry.rank)
        assert curtailer.bids is not None
        if self._entry.rank is not None:
            curtailer.bids.sort(self._entry.rank)
        bits = np.zeros(len(curtailer.bids), np.uint32)
        plain = self._entry.knows_kw and not self._entry.needs_network
        decide = self._decide if bids.parent is None else self._decide_on_breakers
        among, options = curtailer.bids, curtailer._options
        for bit, (kva, reserve_kva, kw, reserve_kw) in enumerate(cases):
            binds = kw < kva or kw - reserve_kw < kva - reserve_kva
            if binds or not plain:
                served = curtailer.decide(
                    kva, reserve_kva, on if whole else None,
                    capacity_kw=kw if binds else None, reserve_kw=reserve_kw, time_s=time_s, arming=True,
                ).served  # fmt: skip
            else:  # Checking the arguments 32 times would take a fifth of the time.
                served = decide(among, max(0.0, kva - reserve_kva), options).served
            _set_bit(bits, served if served.dtype.kind == "b" else served >= 1, bit)
        stays = np.zeros(len(bids), np.uint32)
        stays[rows] = bits[rows] if whole else bits
        return stays

    def _decide_on_breakers(self, bids: Bids, capacity_kva: float, options: Options) -> Result:
        return decide_on_breakers(self._entry, self._decide, bids, capacity_kva, options)

    def _decide_with_penalty(
        self, bids: Bids, capacity_kva: float, present: ArrayLike, options: Options
    ) -> Result:
        """Serving a customer saves a switching if it is on, and costs one if it is off."""
        penalty = options.switching_penalty
        worth = bids.utility + np.where(as_flags("present", present, len(bids)), penalty, -penalty)
        # A greedy algorithm serves whoever fits, so those not worth a switching are kept from it.
        offered = (worth >= 0) | (self._entry.users_own or not self._entry.sheds)
        if bids.critical is not None:
            offered |= bids.critical
        if bids.level is not None:
            offered |= bids.level < bids.level.max()
        if bids.parent is not None:
            offered = with_feeders(bids.parent, offered | (bids.p_kw <= 0))
        rows = np.flatnonzero(offered).astype(np.int32)
        offer = Bids(
            bids.p_kw[rows],
            bids.q_kvar[rows],
            np.minimum(np.maximum(worth[rows], 0.0), LARGEST),
            critical=None if bids.critical is None else bids.critical[rows],
            point=None if bids.point is None else bids.point[rows],
            priority=None if bids.priority is None else bids.priority[rows],
            **bids.wiring_among(rows),
        )
        decide = self._decide if bids.parent is None else self._decide_on_breakers
        choice = decide(offer, capacity_kva, options)
        served = np.zeros(len(bids), choice.served.dtype)
        served[rows] = choice.served
        totals = choice.p_kw, choice.q_kvar, float((bids.utility * served).sum())
        return Result(bids, capacity_kva, served, choice.status, choice.gap, choice.note, totals)


@compiled
def _set_bit(bits: NDArray[np.uint32], served: Flags, bit: int) -> None:
    for row in range(len(bits)):
        bits[row] |= np.uint32(served[row]) << np.uint32(bit)


def _context(
    bids: Bids, present: ArrayLike | None, time_s: float, capacity_kw: float, arming: bool
) -> Context:
    """Copies, so that a function cannot change what a later decision is made on."""
    count = len(bids)
    on = np.zeros(count) if present is None else as_column("present", present, count).astype(np.float64)
    has_points = bids.point is not None and len(bids.points) > bids.point.max(initial=0)
    return Context(
        tuple(bids.ids) or tuple(f"c{row + 1}" for row in range(count)),
        np.ones(count, np.int64) if bids.priority is None else bids.priority.copy(),
        np.zeros(count, np.bool_) if bids.critical is None else bids.critical.copy(),
        tuple(map(bids.points.__getitem__, bids.point.tolist()))
        if has_points and bids.point is not None
        else ("",) * count,
        on == 1 if ((on == 0) | (on == 1)).all() else on,
        time_s,
        capacity_kw,
        arming,
        None if bids.parent is None else bids.parent.copy(),
    )


def curtail(
    p_kw: ArrayLike,
    q_kvar: ArrayLike,
    utility: ArrayLike,
    capacity_kva: float,
    algorithm: str | Callable[..., Any] = "gra",
    *,
    capacity_kw: float | None = None,
    critical: ArrayLike | None = None,
    priority: ArrayLike | None = None,
    present: ArrayLike | None = None,
    point: ArrayLike | None = None,
    parent: ArrayLike | None = None,
    options: Options = DEFAULTS,
) -> Result:
    """Choose the customers who stay on, for the most utility with |Σ (p + jq)| and Σ p within the capacities.

    `critical` marks loads to serve first, and `priority` gives strict tiers, 1 first. `present` is who is on
    now, for `options.switching_penalty`. `point` is each load's connection point in `options.network`.
    With `parent` the loads are breakers, and each is fed only while the one at that index, or -1 for none, is on.
    """
    curtailer = Curtailer(algorithm, options)
    curtailer.bid(
        Bids(p_kw, q_kvar, utility, critical=critical, point=point, priority=priority, parent=parent), False
    )
    return curtailer.decide(capacity_kva, 0.0, present, capacity_kw=capacity_kw)


def warm_up(algorithm: str = "gra", options: Options = DEFAULTS) -> None:
    """Compile or load every kernel that this algorithm can reach, so that none compiles on the clock."""
    curtailer = Curtailer(algorithm, replace(options, switching_penalty=0.0))
    users_own = curtailer._entry.users_own
    for standing, critical, priority, capacity_kw in (
        (False, None, None, math.inf),
        (True, None, None, 5.2),
        (False, [1, 1, 0], None, math.inf),
        (True, None, [1.0, 1.0, 2.0], math.inf),
    ):
        # At 6 kVA the second customer alone beats the greedy set, and the last two beat that: every path runs.
        columns = [1.0, 5.0, 0.5], [0.5, 2.0, 0.0], [2.0, 5.0, 1.0]
        bids = Bids(*columns, critical=critical, point=[0, 0, 0], priority=priority)
        # A user's function may keep state, so it is never shown made-up bids.
        if not users_own:
            curtailer.bid(bids, standing)
            curtailer.decide(6.0, capacity_kw=capacity_kw)
    _set_bit(np.zeros(3, np.uint32), np.ones(3, np.bool_), 0)
    if not users_own:
        curtailer.bid(Bids(*columns, point=[0, 0, 0]), True)
        curtailer.tables([], [1, 1, 0])
    if curtailer._entry.divisible:  # `elastic` falls back on GRA.
        warm_up("gra")
