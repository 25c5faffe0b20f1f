"""A run's shed tables, for playing it again with other delays."""

import functools
import math
from bisect import bisect_left, bisect_right

from hil_rig.judge.answer import Shed
from hil_rig.record.reader import Record


class RecordedTables:
    """Which of a run's tables would have been armed, had every round trip taken some other time.

    Tables are asked for when a decision comes, so they take two round trips, and the time to make them.
    """

    def __init__(self, record: Record) -> None:
        self._record = record
        sent = record.query(
            "SELECT after, 1e9 * time_s + 1e6 * (switch_ms + build_ms) "
            "FROM shed_tables LEFT JOIN iterations ON iteration = after ORDER BY after"
        )
        self._sent = [(after, -math.inf if made_ns is None else made_ns) for after, made_ns in sent]
        due = "SELECT iteration, time_s, capacity_kva, capacity_kw, table_ms FROM iterations WHERE table_due"
        self._due = {iteration: figures for iteration, *figures in record.query(due)}
        self._tables = functools.lru_cache(max(2, 2**21 // (record.customer_count + 1000)))(
            record.shed_tables
        )

    def at(self, iteration: int, delay_ns: int) -> Shed | None:
        if iteration not in self._due:
            return None
        time_s, capacity_kva, capacity_kw, table_ms = self._due[iteration]
        earlier = bisect_left(self._sent, (iteration,))
        asked_by_ns = time_s * 1e9 - 2 * max(delay_ns, 0)
        if not (count := bisect_right(self._sent, asked_by_ns, hi=earlier, key=lambda each: each[1])):
            return None
        tables = self._tables(self._sent[count - 1][0])
        stays = tables.pick(capacity_kva, math.inf if capacity_kw is None else capacity_kw)
        return Shed(stays, round((table_ms or 0.0) * 1e6))
