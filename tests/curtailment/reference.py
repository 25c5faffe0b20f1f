"""The paper's algorithms in plain Python, and brute force: what the compiled code is held to."""

import math

import numpy as np


def plain_greedy(p, q, u, capacity, key):
    """Go down the order of `key(size)`, a sort key on rows, and keep each customer who still fits."""
    size = [math.sqrt(pk * pk + qk * qk) for pk, qk in zip(p, q, strict=True)]
    eligible = [k for k, kva in enumerate(size) if kva <= capacity]
    served = [False] * len(size)
    total_p = total_q = total_u = 0.0
    for k in sorted(eligible, key=key(size)):
        next_p, next_q = total_p + p[k], total_q + q[k]
        if math.sqrt(next_p * next_p + next_q * next_q) <= capacity:
            served[k] = True
            total_p, total_q = next_p, next_q
            total_u += u[k]
    return served, total_u, eligible


def plain_gra(p, q, u, capacity):
    """GRA on lists of floats. Returns a list of booleans."""
    served, total_u, eligible = plain_greedy(
        p, q, u, capacity, lambda size: lambda k: -u[k] / size[k] if size[k] else -math.inf
    )
    best = max(eligible, key=u.__getitem__, default=None)
    if best is not None and u[best] > total_u:
        return [k == best for k in range(len(u))]
    return served


def plain_gua(p, q, u, capacity):
    return plain_greedy(p, q, u, capacity, lambda size: lambda k: -u[k])[0]


def plain_gda(p, q, u, capacity):
    return plain_greedy(p, q, u, capacity, lambda size: size.__getitem__)[0]


def every_set_that_fits(p, q, capacity):
    """One row of booleans a set."""
    sets = (np.arange(2 ** len(p))[:, None] >> np.arange(len(p)) & 1).astype(bool)
    return sets[np.hypot(sets @ p, sets @ q) <= capacity]


def brute_force(p, q, u, capacity):
    """The optimum's utility."""
    return (every_set_that_fits(p, q, capacity) @ u).max()


def passed_over(served, tiers, fits):
    """The rows that are off, though a lower tier is served, and that fit beside their own tier and those above."""
    rows = []
    for row, tier in enumerate(tiers):
        above = np.array([other <= tier for other in tiers])
        with_it = served * above * 1.0
        with_it[row] = 1
        if served[row] < 1 and served[~above].any() and fits(with_it):
            rows.append(row)
    return rows
