"""Validated bids, and what is worked out from them once and kept."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hil_rig.arrays import Flags, Floats, Indices, compiled
from hil_rig.curtailment.options import Rank
from hil_rig.curtailment.sorting import Keys, keep_order, sort_bids
from hil_rig.curtailment.stack import END, Stack, sort_tiers, stack_of
from hil_rig.curtailment.tree import checked_parents
from hil_rig.errors import InputError

FIELDS = ("p_kw", "q_kvar", "utility")
# The square of a sum of any number of these is still finite.
LARGEST = 1e100
# The wire's doubles hold every whole number up to this.
LAST_PRIORITY = 2**53


class Ranked(NamedTuple):
    """The rows in the order of service, and their columns in that order."""

    order: Indices
    columns: Floats


class BreakerLoads(NamedTuple):
    """The loads on the breakers, each at its own point. `bid` is the row of each one's breaker."""

    bid: Indices
    point: Indices
    p_kw: Floats
    q_kvar: Floats


class Tier(NamedTuple):
    """Some of the rows, as bids of their own, and their sums."""

    rows: Indices
    bids: "Bids"
    power: complex
    utility: float


class Bids:
    """Each customer's demand and utility. They are copied, so the caller may reuse its buffers.

    `critical` marks the loads to serve first, and `priority` orders the tiers within them and the others,
    1 first. `point` is each load's connection point in a network. A user's function may be told `ids`, and the
    names of the `points`. Bids with a `parent` are breakers: each is fed only while that one, or -1 for none, is on.
    Their `parts` have the fields of `BreakerLoads`.
    """

    critical: Flags | None = None
    point: Indices | None = None
    priority: Keys | None = None
    # Where priorities differ, a number for each row that rises from tier to tier.
    level: Keys | None = None
    tiered = False
    ids: Sequence[str] = ()
    points: Sequence[str] = ()
    parent: Indices | None = None
    parts: BreakerLoads | None = None

    def __init__(
        self,
        p_kw: ArrayLike,
        q_kvar: ArrayLike,
        utility: ArrayLike,
        *,
        critical: ArrayLike | None = None,
        point: ArrayLike | None = None,
        priority: ArrayLike | None = None,
        ids: Sequence[str] = (),
        points: Sequence[str] = (),
        parent: ArrayLike | None = None,
        parts: Any = None,
    ) -> None:
        p_kw = as_column("p_kw", p_kw, None)
        count = len(p_kw)
        # One block, so that a kernel unpacks one argument. numpy swaps bytes as it copies.
        self.columns = columns = np.empty((3, count))
        columns[0] = p_kw
        columns[1] = as_column("q_kvar", q_kvar, count)
        columns[2] = as_column("utility", utility, count)
        if not _valid(columns):
            raise _first_fault(columns)
        self.ranked: dict[int, Ranked] = {}
        if critical is not None:
            flags = as_flags("critical", critical, count)
            if flags.any():
                self.critical, self.tiered = flags, True
        if point is not None:
            self.point, self.points = _points(point, count), points
        if priority is not None:
            self.priority, differ = _priorities(priority, count)
            if differ:
                self.level, self.tiered, self._stacks = self.priority, True, dict[int, Stack]()
                if self.critical is not None:
                    self.level = self.priority + ~self.critical * self.priority.max()
        if parent is not None:
            self.parent = checked_parents(as_column("parent", parent, count))
        if parts is not None:
            self.parts = _parts(parts, count)
        if len(ids):
            if len(ids) != count:
                raise InputError(f"ids: {len(ids)} values, but p_kw has {count}")
            self.ids = ids

    def __len__(self) -> int:
        return self.columns.shape[1]

    @property
    def p_kw(self) -> Floats:
        return self.columns[0, :]

    @property
    def q_kvar(self) -> Floats:
        return self.columns[1, :]

    @property
    def utility(self) -> Floats:
        return self.columns[2, :]

    @cached_property
    def spread_deg(self) -> float:
        """The widest angle between two demands. Theorem 1 holds up to 90."""
        demands = (self.p_kw != 0) | (self.q_kvar != 0)
        angles = np.sort(np.degrees(np.arctan2(self.q_kvar[demands], self.p_kw[demands])))
        if not len(angles):
            return 0.0
        # For each demand, the last one up to half a turn ahead. Every pair is that close one way round.
        turns = np.concatenate((angles, angles + 360))
        farthest = turns[np.searchsorted(turns, angles + 180, side="right") - 1]
        # Rounded, so that a right angle does not read as just past 90.
        return round(float((farthest - angles).max()), 9)

    @cached_property
    def tier_rows(self) -> list[Indices]:
        """The rows of each tier, rising. Critical loads alone make two tiers, even if nobody is in the second."""
        if self.level is not None:
            stack = stack_of(self.columns, self.level)
            return np.split(stack.order, stack.tiers[:-1, END].astype(np.intp))
        parts = [np.ones(len(self), np.bool_)] if self.critical is None else [self.critical, ~self.critical]
        return [np.flatnonzero(flags).astype(np.int32) for flags in parts]

    @cached_property
    def tiers(self) -> list[Tier]:
        tiers = []
        for rows in self.tier_rows:
            bids = Bids(*self.columns[:, rows])
            # A running sum adds in row order, so that every machine rounds alike.
            p_kw, q_kvar, utility = (
                np.cumsum(bids.columns, axis=1)[:, -1].tolist() if len(rows) else (0, 0, 0)
            )
            tiers.append(Tier(rows, bids, complex(p_kw, q_kvar), utility))
        return tiers

    def among(self, rows: Indices, rank: int | None) -> "Bids":
        """Those rows, which must rise, as bids of their own. They keep this order if it has been worked out."""
        part = Bids(
            *self.columns.take(rows, axis=1),
            critical=None if self.critical is None else self.critical[rows],
            point=None if self.point is None else self.point[rows],
            priority=None if self.priority is None else self.priority[rows],
            **self.wiring_among(rows),
        )
        if rank in self.ranked and rank is not None:
            part.ranked[rank] = ranked = Ranked(np.empty(len(rows), np.int32), np.empty_like(part.columns))
            keep_order(*self.ranked[rank], rows, *ranked)
        return part

    def wiring_among(self, rows: Indices) -> dict[str, Any]:
        """The `parent` and `parts` of some of the rows. The parent of each must be among them."""
        if self.parent is None and self.parts is None:
            return {}
        place = np.full(len(self) + 1, -1, np.int32)
        place[rows] = np.arange(len(rows))
        parts = self.parts
        if parts is not None:
            kept = place[parts.bid] >= 0
            parts = BreakerLoads(
                place[parts.bid[kept]], parts.point[kept], parts.p_kw[kept], parts.q_kvar[kept]
            )
        return {"parent": None if self.parent is None else place[self.parent[rows]], "parts": parts}

    def stack(self, rank: int) -> Stack:
        assert self.level is not None
        if rank not in self._stacks:
            self._stacks[rank] = stack_of(self.columns, self.level)
        return self._stacks[rank]

    def sort(self, rank: int) -> None:
        """Sort now and keep the result, so that each later decision is one pass."""
        if self.level is not None:
            sort_tiers(*self.stack(rank), int(rank))
        elif self.critical is not None:
            for tier in self.tiers:
                tier.bids.sort(rank)
        elif rank not in self.ranked:
            ranked = Ranked(np.empty(len(self), np.int32), np.empty_like(self.columns))
            sort_bids(self.columns, int(rank), *ranked)
            self.ranked[rank] = ranked

    def order(self, rank: int = Rank.RATIO) -> Indices:
        """Every row in the order of service: tier by tier, ties to the earlier row."""
        self.sort(rank)
        if self.level is not None:
            return self.stack(rank).order
        if self.critical is not None:
            return np.concatenate([tier.rows[tier.bids.order(rank)] for tier in self.tiers])
        return self.ranked[rank].order


def as_kva(field: str, value: Any) -> float:
    try:
        if 0 <= value < math.inf:
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{field}: {value!s:.40} is not a finite number of 0 or more")


def as_kw(field: str, value: Any) -> float:
    """Infinity and None are no limit."""
    return (
        math.inf
        if value is None or (isinstance(value, float) and value == math.inf)
        else as_kva(field, value)
    )


def _priorities(values: ArrayLike, count: int) -> tuple[Keys, bool]:
    """A copy, and whether any two differ."""
    column = as_column("priority", values, count)
    if column.dtype.kind == "f":
        column = column.astype(np.float64, copy=False)
        priority = np.empty(count, np.int64)
        _as_whole(column if column.flags.c_contiguous and column.flags.writeable else column.copy(), priority)
    else:
        priority = column.astype(np.int64)
    least, most = _extremes(priority)
    if least < 1 or most > LAST_PRIORITY:
        index = ((priority < 1) | (priority > LAST_PRIORITY)).argmax()
        raise InputError(
            f"priority[{index}]: {column[index]} is not a whole number from 1 to {LAST_PRIORITY:,}"
        )
    return priority, least < most


@compiled
def _as_whole(values: Floats, whole: Keys) -> None:
    """0 for any value that is no priority."""
    for k in range(len(values)):
        good = (values[k] >= 1) & (values[k] <= LAST_PRIORITY) & (values[k] == np.floor(values[k]))
        whole[k] = np.int64(values[k] if good else 0.0)


@compiled
def _extremes(values: Keys) -> tuple[int, int]:
    least, most = LAST_PRIORITY, 1
    for k in range(len(values)):
        least, most = min(least, values[k]), max(most, values[k])
    return least, most


def as_flags(field: str, values: ArrayLike, count: int) -> Flags:
    column = as_column(field, values, count)
    flags = column.astype(np.bool_)
    if column.dtype.kind != "b" and (wrong := column != flags).any():
        index = wrong.argmax()
        raise InputError(f"{field}[{index}]: {column[index]} is neither true (1) nor false (0)")
    return flags


def _points(values: ArrayLike, count: int) -> Indices:
    column = as_column("point", values, count)
    whole = (column >= 0) & (column < 2.0**31)
    if column.dtype.kind == "f":
        whole &= column == np.floor(column)
    if not whole.all():
        index = whole.argmin()
        raise InputError(f"point[{index}]: {column[index]} is not the index of a connection point")
    return column.astype(np.int32)


def _parts(parts: Any, count: int) -> BreakerLoads:
    loads = Bids(parts.p_kw, parts.q_kvar, np.zeros(len(parts.p_kw)))
    bid = _points(parts.bid, len(loads))
    if bid.max(initial=-1) >= count:
        raise InputError(f"parts: a load is on bid {bid.max()}, and there are {count} bids")
    return BreakerLoads(bid, _points(parts.point, len(loads)), loads.p_kw, loads.q_kvar)


def as_column(field: str, values: Any, count: int | None) -> NDArray[Any]:
    try:
        column = np.asarray(values)
    except ValueError:  # Ragged
        column = np.asarray(values, dtype=object)
    if column.ndim != 1:
        raise InputError(f"{field}: give a flat list of numbers, one a customer")
    if column.dtype.kind not in "fiub":
        column = np.array([_number(field, index, value) for index, value in enumerate(values)])
    if count is not None and len(column) != count:
        raise InputError(f"{field}: {len(column)} values, but p_kw has {count}")
    return column


def _number(field: str, index: int, value: Any) -> float:
    """Python's other numbers: Decimal, Fraction, a long integer."""
    try:
        if not isinstance(value, str | bytes | complex | np.complexfloating):
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{field}[{index}]: {value!r:.40} is not a real number")


@compiled
def _valid(columns: Floats) -> bool:
    p, q, u = columns[0], columns[1], columns[2]
    good = 0
    for k in range(len(p)):  # No branch, so that it runs on vectors. NaN fails every comparison.
        good += (abs(p[k]) <= LARGEST) & (abs(q[k]) <= LARGEST) & (u[k] >= 0) & (u[k] <= LARGEST)
    return good == len(p)


def _first_fault(columns: Floats) -> InputError:
    good = np.abs(columns) <= LARGEST
    good[2] &= columns[2] >= 0
    index = int(good.all(axis=0).argmin())
    field = int(good[:, index].argmin())
    value = columns[field, index]
    if not np.isfinite(value):
        cause = "is not a finite number"
    elif abs(value) > LARGEST:
        cause = f"is too large (at most {LARGEST:g})"
    else:
        cause = "is negative"
    return InputError(f"{FIELDS[field]}[{index}]: {value:g} {cause}")
