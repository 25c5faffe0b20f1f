"""Runs side by side: the utility that each left unserved, and who was shed in one and not in another."""

from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from hil_rig.record.reader import Record
from hil_rig.report.tally import Tally

# With more runs than this, each is set only against the first.
_MOST_PAIRED = 4


class ShedOnly(NamedTuple):
    """Those who were off after some decision of `run`, and after none of `not_in`. The most valuable come first."""

    run: str
    not_in: str
    ids: list[str]
    kw: float
    utility: float


def shed_only(runs: Sequence[tuple[str, Record]]) -> list[ShedOnly]:
    """Customers are matched by id, and one that either run lacks is left out."""
    played = [
        (label, record.customers, Tally(record).bids.iterations > 0) for label, record in runs if _ran(record)
    ]
    pairs = []
    for one, other in permutations(played, 2):
        if len(played) <= _MOST_PAIRED or played[0] is one or played[0] is other:
            (label, customers, shed), (other_label, others, other_shed) = one, other
            kept = {others.ids[row] for row in np.flatnonzero(~other_shed).tolist()}
            rows = np.array(
                [row for row in np.flatnonzero(shed).tolist() if customers.ids[row] in kept], np.intp
            )
            rows = rows[np.argsort(-customers.utility[rows], kind="stable")]
            sums = float(customers.p_kw[rows].sum()), float(customers.utility[rows].sum())
            pairs.append(ShedOnly(label, other_label, [customers.ids[row] for row in rows], *sums))
    return pairs


def utility_not_served(record: Record) -> float | None:
    """As a share of all that was bid. Each decision counts for as long as it held, as for the energy."""
    if not _ran(record):
        return None
    time_s, served, bids_id = record.columns("time_s", "utility", "bids_id")
    ids, place = np.unique(bids_id, return_inverse=True)
    bid = np.array([record.bids(int(each)).utility.sum() for each in ids])[place]
    lasting_s = np.diff(time_s, append=max(record.scenario.duration_s or 0.0, time_s[-1]))
    weights = lasting_s if lasting_s.any() else np.ones(len(time_s))
    return max(1 - float(served @ weights / (bid @ weights)), 0.0) if bid @ weights else None


def _ran(record: Record) -> bool:
    return bool(record.iteration_count and record.customer_count)
