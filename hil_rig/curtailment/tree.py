"""Breakers that feed one another. `parent` gives the place of the one that feeds each, or -1."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Flags, Indices, Served
from hil_rig.errors import InputError


def checked_parents(values: NDArray[Any]) -> Indices:
    wrong = ~((values >= -1) & (values < len(values)) & (values == np.floor(values)))
    if wrong.any():
        raise InputError(
            f"parent[{wrong.argmax()}]: {values[wrong.argmax()]} is neither -1 nor the index of a bid"
        )
    parent = values.astype(np.int32)
    ancestor = np.append(parent, -1)
    for _ in range(len(parent).bit_length()):
        ancestor = ancestor[ancestor]
    if (looped := ancestor >= 0).any():
        raise InputError(f"parent[{looped.argmax()}]: the breakers that feed this one form a loop")
    return parent


def fed(parent: Indices | None, closed: Served) -> Served:
    """Those that are closed, as are all that feed them. `closed` itself, if that is all of them."""
    if parent is None:
        return closed
    if closed.dtype.kind != "b":
        closed = closed >= 1
    while (cut_off := closed & ~closed[parent] & (parent >= 0)).any():
        closed = closed & ~cut_off
    return closed


def with_those_behind(parent: Indices | None, opened: Flags) -> Flags:
    """These breakers, and all that they feed."""
    return opened if parent is None else np.logical_not(fed(parent, ~opened))


def with_feeders(parent: Indices, wanted: Flags) -> Flags:
    """These breakers, and all that must be closed to feed them."""
    return np.asarray(least_behind(parent, (~wanted).astype(np.int8)) == 0, np.bool_)


def least_behind(parent: Indices, values: NDArray[Any]) -> NDArray[Any]:
    """For each breaker, the least of its own value and those of all that it feeds."""
    least, rows = values.copy(), np.flatnonzero(parent >= 0)
    while len(rows := rows[least[rows] < least[parent[rows]]]):
        np.minimum.at(least, parent[rows], least[rows])
        rows = np.flatnonzero(parent >= 0)
    return least


def along_path(parent: Indices, values: NDArray[Any]) -> NDArray[Any]:
    """For each breaker, the sum of its own value and those of all that feed it."""
    total, ancestor = np.append(values, 0), np.append(parent, -1)
    while (ancestor >= 0).any():
        total, ancestor = total + total[ancestor], ancestor[ancestor]
    return total[:-1]
