"""95% confidence intervals of a mean, from Student's t."""

import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

CONFIDENCE = 0.95


def half_width(samples: ArrayLike) -> float:
    """The interval is the mean plus or minus this. NaN for fewer than two samples, or a missing one."""
    values = np.asarray(samples, float)
    if len(values) < 2:
        return math.nan
    return t_value(len(values) - 1) * float(values.std(ddof=1)) / math.sqrt(len(values))


@cache
def t_value(freedom: int) -> float:
    low, high = 0.0, math.pi / 2
    for _ in range(55):
        angle = (low + high) / 2
        low, high = (angle, high) if _within(angle, freedom) < CONFIDENCE else (low, angle)
    return math.sqrt(freedom) * math.tan(low)


def _within(angle: float, freedom: int) -> float:
    """The chance that |T| is below sqrt(freedom) tan(angle). For whole degrees of freedom it is a finite series."""
    odd, cosine = freedom % 2, math.cos(angle)
    total, term = 0.0, cosine if odd else 1.0
    for power in range(odd, freedom - 1, 2):
        total += term
        term *= cosine * cosine * (power + 1) / (power + 2)
    total *= math.sin(angle)
    return (angle + total) * 2 / math.pi if odd else total
