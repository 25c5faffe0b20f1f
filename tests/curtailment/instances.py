"""Seeded instances: `(p_kw, q_kvar, utility, capacity_kva)`."""

import numpy as np
import pytest

from hil_rig.curtailment import ALGORITHMS
from hil_rig.scenario.random_cases import draw_bids, draw_types

PAPER_CAPACITY_KVA = 2000.0

each_algorithm = pytest.mark.parametrize(
    "algorithm", [name for name, entry in ALGORITHMS.items() if not entry.needs_network]
)


def paper_case(rng, case, count):
    return *draw_bids(rng, case, draw_types(rng, case, count)), PAPER_CAPACITY_KVA


SIZES = {
    "even": lambda rng, n: rng.uniform(0.5, 5, n),
    "three classes": lambda rng, n: rng.uniform(0.5, 1, n) * rng.choice([4, 60, 400], n, p=[0.8, 0.17, 0.03]),
    "long tail": lambda rng, n: rng.lognormal(1, 1.5, n),
}
UTILITIES = {
    "random": lambda rng, kva: kva * rng.uniform(0, 2, len(kva)),
    "squared": lambda rng, kva: kva**2,
    "equal ratios": lambda rng, kva: kva.copy(),
    "equal": lambda rng, kva: np.ones(len(kva)),
}
ANGLES_DEG = {"unity": (0, 0), "lagging": (0, 36), "leading too": (-45, 45), "any": (-180, 180)}


def mixture(rng, count, sizes, utilities, angles):
    kva = SIZES[sizes](rng, count)
    angle = np.radians(rng.uniform(*ANGLES_DEG[angles], count))
    p, q = kva * np.cos(angle), kva * np.sin(angle)
    return p, q, UTILITIES[utilities](rng, kva), rng.uniform(0.05, 0.9) * np.hypot(p.sum(), q.sum())


def any_mixture(rng, count, angles=tuple(ANGLES_DEG)):
    return mixture(rng, count, rng.choice(list(SIZES)), rng.choice(list(UTILITIES)), rng.choice(angles))
