"""The settings and results that the paper states. Nothing is computed from its results."""

import math

CITATION = (
    "Karapetyan, Khonji, Chau, Elbassioni and Zeineldin, "
    '"Efficient Algorithm for Scalable Event-based Demand Response Management in Microgrids"'
)

CAPACITY_KVA = 2000.0
FEEDER = "canadian-4bus"
FEEDER_CAPACITY_KVA = 4000.0
# It withholds 24.4 kW and 22.496 kvar for losses.
RESERVE_KVA = math.hypot(24.4, 22.496)

# Table I: the worst ratio to the optimum, over this many instances a case.
INSTANCES = 450
WORST_RATIO = {
    "gra": {"CR": 0.999, "UR": 0.883, "CM": 0.921, "UM": 0.568},
    "gua": {"CR": 0.999, "UR": 0.934, "CM": 0.921, "UM": 0.403},
    "gda": {"CR": 0.541, "UR": 0.839, "CM": 0.002, "UM": 0.262},
}
# Theorem 1, for demands at most 36 degrees apart.
GUARANTEE = 0.475

# By algorithm and number of customers, as its text rounds them. Its solver is Gurobi.
TIMING_MS = {"gra": {600: 5.0, 1400: 10.0}, "exact": {600: 5_000.0}}
NETWORK_MS = {"gra": {1400: 10.0}, "gra-pf": {1400: 20_000.0}, "opf": {1400: 60_000.0}}
