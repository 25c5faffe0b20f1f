"""Where a run's decisions and its replay's differ."""

import numpy as np
from msgspec import Struct

from hil_rig.record.reader import Record

_LISTED = 10


class Difference(Struct):
    iteration: int
    # How many customers were decided otherwise, and the first few.
    customers: int
    ids: list[str]
    recorded_utility: float
    replayed_utility: float


class Comparison(Struct):
    """An iteration in which the run got no decision is not compared. One in which the replay got none differs."""

    identical: bool = False
    compared: int = 0
    not_compared: int = 0
    differing: int = 0
    feeder_changed: bool = False
    first_differences: list[Difference] = []


def compare_decisions(recorded: Record, replayed: Record) -> Comparison:
    sql = "SELECT iteration, answered, served, decided, utility FROM iterations ORDER BY iteration"
    result = Comparison(
        feeder_changed=replayed.header.feeder_digest not in (None, recorded.header.feeder_digest)
    )
    for (iteration, answered, served, decided, utility), (
        _,
        answered_again,
        served_again,
        _,
        utility_again,
    ) in zip(recorded.query(sql), replayed.query(sql), strict=False):
        if not answered:
            continue
        result.compared += 1
        rows = np.flatnonzero(recorded.served(decided or served) != replayed.served(served_again))
        if len(rows) or not answered_again:
            result.differing += 1
            if len(result.first_differences) < _LISTED:
                ids = [recorded.customers.ids[row] for row in rows[:_LISTED]]
                result.first_differences.append(Difference(iteration, len(rows), ids, utility, utility_again))
    result.not_compared = recorded.iteration_count - result.compared
    result.identical = result.compared > 0 and not result.differing and replayed.header.status == "complete"
    return result
