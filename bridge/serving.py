"""A whole controller from one function."""

import math
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np
from msgspec import Struct
from numpy.typing import ArrayLike

from bridge.messages import Arm, BidSet, Capacity, Column, EventRequest
from bridge.server import LOOPBACK, Server


class Question(Struct, frozen=True, eq=False):
    """One request for a decision: a column for each field of the bids, and the capacities less their reserves."""

    p_kw: Column
    q_kvar: Column
    utility: Column
    priority: Column
    critical: Column
    ids: tuple[str, ...]
    bus: tuple[str, ...]
    present: Column
    capacity_kva: float
    capacity_kw: float
    time_s: float
    # True when the answer goes into a table for a loss that has not happened, and so switches nothing now.
    arming: bool
    # Where the bids are breakers: the one that feeds each, or -1. One is fed only while that is on.
    parent: Column | None = None


class _Result(NamedTuple):
    served: Column
    utility: float
    status: str = "heuristic"
    gap: None = None
    note: str = ""


def serve(
    decide: Callable[[Question], ArrayLike],
    endpoint: str = LOOPBACK,
    *,
    keys: str | PathLike[str] | None = None,
    insecure: bool = False,
) -> NoReturn:
    """Print the endpoint, and answer plants until Ctrl-C. `decide` returns a boolean or a share for each bid."""
    with Server(
        lambda: _Asker(decide), endpoint, name=getattr(decide, "__name__", type(decide).__name__),
        wants_present=True, knows_priority=True, wants_ids=True, arms=True,
        keys=None if keys is None else Path(keys), insecure=insecure,
    ) as server:  # fmt: skip
        print(server.endpoint, flush=True)
        try:
            server.serve()
        except KeyboardInterrupt:
            raise SystemExit(130) from None


class _Asker:
    def __init__(self, decide: Callable[[Question], ArrayLike]) -> None:
        self._decide = decide

    def bid(self, bids: BidSet, standing: bool) -> None:
        count = len(bids.p_kw)
        p_kw, q_kvar = (
            _checked(name, getattr(bids, name), count, -1e100, 1e100) for name in ("p_kw", "q_kvar")
        )
        utility = _checked("utility", bids.utility, count, 0, 1e100)
        priority = _whole("priority", bids.priority, count, 1, 2**53)
        critical = _whole("critical", bids.critical, count, 0, 1) == 1
        points = bids.points if bids.point is not None and bids.points else ("",)
        bus = tuple(points[at] for at in _whole("point", bids.point, count, 0, len(points) - 1).tolist())
        ids = tuple(bids.ids) if len(bids.ids) == count else tuple(f"c{row + 1}" for row in range(count))
        self._parent = None if bids.parent is None else _whole("parent", bids.parent, count, -1, count - 1)
        self._bids = p_kw, q_kvar, utility, priority, critical, ids, bus

    def decide(self, event: EventRequest) -> _Result:
        served = self._ask(event, event.limits or Capacity(event.capacity_kva, event.reserve_kva))
        return _Result(served, float((served * self._bids[2]).sum()))

    def arm(self, request: Arm) -> Column:
        stays = np.zeros(len(request.present), np.uint32)
        for bit, case in enumerate(request.cases):
            stays |= ((self._ask(request, case) >= 1) & (request.present == 1)).astype(np.uint32) << bit
        return stays

    def _ask(self, request: EventRequest | Arm, limits: Capacity) -> Column:
        count = len(self._bids[0])
        present = np.zeros(count, np.bool_) if request.present is None else request.present != 0
        kva, kw = max(limits.kva - limits.reserve_kva, 0.0), max(limits.kw - limits.reserve_kw, 0.0)
        question = Question(
            *self._bids, present, kva, kw, request.time_s, isinstance(request, Arm), self._parent
        )
        try:
            served = np.array(self._decide(question), np.float64)
        except Exception as error:  # A ValueError of the function's would otherwise blame the request.
            raise RuntimeError(f"its function raised {type(error).__name__}: {error}") from error
        if served.shape != (count,) or not math.isfinite(served.sum()):
            raise RuntimeError(f"its function must return {count:,} booleans or shares, one a bid")
        return served


def _checked(name: str, column: Column, count: int, least: float, most: float) -> Column:
    """A copy that the function cannot change."""
    values = np.array(column, np.float64)
    if len(values) != count or not ((values >= least) & (values <= most)).all():
        raise ValueError(f"{name} must be {count:,} numbers from {least:g} to {most:g}")
    values.flags.writeable = False
    return values


def _whole(name: str, column: Column | None, count: int, least: int, most: int) -> Column:
    values = _checked(name, np.full(count, least) if column is None else column, count, least, most)
    if (values % 1).any():
        raise ValueError(f"{name} must be whole numbers")
    return values.astype(np.int64)
