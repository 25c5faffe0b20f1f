"""For how long and how often each bid and each customer was curtailed, from one pass over the decisions."""

from collections.abc import Iterator
from itertools import chain, islice, pairwise

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Flags, Floats, Served
from hil_rig.record.reader import Record
from hil_rig.record.schema import SUPPLIED

_CHUNK_CELLS = 1_000_000


class Spells:
    """For each column: the time and the iterations for which it was set, and how often it became so."""

    def __init__(self, count: int) -> None:
        self.time_s = np.zeros(count)
        self.iterations = np.zeros(count, np.int64)
        self.times = np.zeros(count, np.int64)
        self._last: Flags = np.zeros(count, np.bool_)

    def add(self, flags: Flags, lasting_s: Floats, iterations: Floats) -> None:
        """`flags` has a row for each state in turn."""
        time_s, count = np.array([lasting_s, iterations]) @ flags.astype(np.float64)
        self.time_s += time_s
        self.iterations += count.astype(np.int64)
        self.times += flags[0] > self._last
        self.times += (flags[1:] > flags[:-1]).sum(axis=0, dtype=np.int32)
        self._last = flags[-1]


class Tally:
    """A bid is curtailed while it is not served in full, and a customer while any of its bids is.

    A decision lasts until the next event. The last counts as an iteration but no time, unless it is a blackout.
    """

    def __init__(self, record: Record) -> None:
        customers, count = record.customers, record.customer_count
        self.names = customers.ids
        # For each bid, its customer's place among `names`.
        self.owner: NDArray[np.intp] = np.arange(count)
        if customers.customer is not None:
            places: dict[str, int] = {}
            self.owner = np.array([places.setdefault(name, len(places)) for name in customers.customer])
            self.names = list(places)
        self.several = len(self.names) < count
        self.bids = Spells(count)
        self.curtailed = Spells(len(self.names)) if self.several else self.bids
        # Kept only where a customer can be partly on.
        self.off: Spells | None = None
        if self.several or record.one("SELECT 1 FROM iterations WHERE length(served) = ?", [8 * count]):
            self.off = Spells(len(self.names))

        order = np.argsort(self.owner, kind="stable")
        starts = np.flatnonzero(np.diff(self.owner[order], prepend=-1))
        self.span_s = 0.0
        for served, lasting_s, iterations in _states(record):
            self.span_s += float(lasting_s.sum())
            short = ~served if served.dtype.kind == "b" else served < 1
            self.bids.add(short, lasting_s, iterations)
            if self.several:
                self.curtailed.add(np.logical_or.reduceat(short[:, order], starts, 1), lasting_s, iterations)
            if self.off:
                off = (
                    np.logical_and.reduceat(served[:, order] == 0, starts, 1) if self.several else served == 0
                )
                self.off.add(off, lasting_s, iterations)


def _states(record: Record) -> Iterator[tuple[Served, Floats, Floats]]:
    """A chunk at a time: who was on in each state, and for how many seconds and iterations it lasted."""
    last, last_s, black = record.one(
        "SELECT iteration, time_s, black FROM iterations ORDER BY iteration DESC LIMIT 1"
    )
    if black:
        last_s += record.durations_s()[-1]
    changes = record.query(
        f"SELECT iteration, time_s, {SUPPLIED} FROM iterations WHERE switchings OR iteration = 1 OR black "
        "OR iteration IN (SELECT iteration + 1 FROM iterations WHERE black) ORDER BY iteration"
    )
    states = pairwise(chain(changes, [(last + 1, last_s, b"")]))
    rows = min(max(_CHUNK_CELLS // record.customer_count, 1), 4096)
    while chunk := list(islice(states, rows)):
        iterations, lasting_s = np.array([(end[0] - now[0], end[1] - now[1]) for now, end in chunk], float).T
        yield np.array([record.served(now[2]) for now, _ in chunk]), lasting_s, iterations
