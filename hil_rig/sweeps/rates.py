"""How often a scenario fails over seeds, and how often it might."""

import math

import numpy as np

CONFIDENCE = 0.95


def upper_bound(failures: int, runs: int) -> float:
    """Clopper and Pearson's, one-sided: at any higher rate, so few failures would come less than 1 time in 20."""
    if failures >= runs:
        return 1.0
    counts = np.arange(failures + 1)
    log_ways = np.concatenate([[0.0], np.cumsum(np.log((runs - counts[:-1]) / counts[1:]))])
    low, high = 0.0, 1.0
    for _ in range(50):
        rate = (low + high) / 2
        so_few = np.exp(log_ways + counts * math.log(rate) + (runs - counts) * math.log1p(-rate)).sum()
        low, high = (rate, high) if so_few > 1 - CONFIDENCE else (low, rate)
    return high
