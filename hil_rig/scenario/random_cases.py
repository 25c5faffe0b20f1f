"""The paper's random customers and capacity events."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from hil_rig.arrays import Flags, Floats

# Correlated or Uncorrelated utility; Residential or Mixed customers.
Case = Literal["CR", "CM", "UR", "UM"]
CASES: tuple[Case, ...] = ("CR", "UR", "CM", "UM")

RESIDENTIAL_KVA = (0.5, 5.0)
INDUSTRIAL_KVA = (300.0, 1000.0)
MAX_INDUSTRIAL_SHARE = 0.2
POWER_FACTOR = (0.8, 1.0)

EVENTS_PER_S = 0.005
FAILURE_SHARE = 0.65
FAILURE_DEPTH = (0.05, 0.35)
CAPACITY_FLOOR_KVA = 100.0


def draw_types(rng: np.random.Generator, case: Case, count: int) -> Flags:
    """Which customers are industrial. In a mixed case their number is uniform from one to a fifth of all."""
    industrial = np.zeros(count, dtype=np.bool_)
    most = int(MAX_INDUSTRIAL_SHARE * count)
    if case[1] == "M" and most:
        industrial[rng.choice(count, rng.integers(1, most, endpoint=True), replace=False)] = True
    return industrial


def draw_bids(rng: np.random.Generator, case: Case, industrial: Flags) -> tuple[Floats, Floats, Floats]:
    """One round of bidding: `p_kw`, `q_kvar` and `utility`."""
    least_kva = np.where(industrial, INDUSTRIAL_KVA[0], RESIDENTIAL_KVA[0])
    most_kva = np.where(industrial, INDUSTRIAL_KVA[1], RESIDENTIAL_KVA[1])
    kva = least_kva + (most_kva - least_kva) * rng.random(len(industrial))
    power_factor = rng.uniform(*POWER_FACTOR, len(industrial))
    utility = kva**2 if case[0] == "C" else most_kva * rng.random(len(industrial))
    return kva * power_factor, kva * np.sqrt(1.0 - power_factor**2), utility


def failures_and_resumptions(rng: np.random.Generator, full_kva: float) -> Iterator[tuple[float, float]]:
    """Endless `(time_s, capacity_kva)`, starting with the full capacity at time 0."""
    time_s, capacity_kva = 0.0, full_kva
    floor_kva = min(CAPACITY_FLOOR_KVA, full_kva)
    batch = 1024
    while True:
        gaps_s = rng.exponential(1.0 / EVENTS_PER_S, batch).tolist()
        failures = (rng.random(batch) < FAILURE_SHARE).tolist()
        depths = rng.uniform(*FAILURE_DEPTH, batch).tolist()
        for gap_s, failure, depth in zip(gaps_s, failures, depths, strict=True):
            yield time_s, capacity_kva
            time_s += gap_s
            capacity_kva = max(floor_kva, capacity_kva * (1.0 - depth)) if failure else full_kva
