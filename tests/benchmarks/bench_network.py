"""`gra-pf` against the paper's literal method, at 1,500 customers.

The baseline has the plant's own fast path: one load a point, set in a batch, solved from the last voltages.
Both sides sort fresh bids on the clock.
"""

import time

import numpy as np

from hil_rig.controller.network import warm_networks
from hil_rig.controller.settings import ControllerSettings
from hil_rig.curtailment import Options
from tests.benchmarks.harness import Row, interleave
from tests.curtailment.network.cases import Case, bids_of, feeder, generated

CUSTOMERS = 1500
REPEATS = 5
FIRST_SEED = 500
LITERAL = "one OpenDSS solve a customer"


def rows():
    for name, capacity_kva, v_min_pu in (("canadian-4bus", 2000.0, 0.88), ("rbts-bus4", 4000.0, 0.95)):
        times, utilities, same = compare(name, capacity_kva, v_min_pu, controls=True, calls=5)
        yield Row(f"gra-pf on {name}", LITERAL, *times, reach=30, faster=True)
        everyone = [CUSTOMERS]
        yield Row(
            f"gra-pf on {name}, fewest alike",
            LITERAL,
            [min(same)],
            everyone,
            0.998,
            at_least=True,
            unit="customers",
        )
    base = feeder("ieee123").base_case
    for controls in (True, False):
        ours = f"gra-pf on IEEE 123, regulators {'acting' if controls else 'frozen'}"
        times, utilities, _ = compare(
            "ieee123", 0.7 * np.hypot(base.source_kw, base.source_kvar), 0.88, controls, 1
        )
        yield Row(ours, LITERAL, *times, reach=10, faster=True)
        mine, theirs = min(utilities, key=lambda pair: pair[0] / pair[1])
        yield Row(f"{ours}, worst utility", LITERAL, [mine], [theirs], 0.999, at_least=True, unit="")
    yield slowest_on_ieee8500()


def slowest_on_ieee8500():
    """From nobody on, through deep losses and returns, so that the regulators travel as far as they can."""
    model = feeder("ieee8500")
    rig, engine = Case(model, generated(model, None)), model.solved_engine()
    warm_networks(ControllerSettings(algorithm="gra-pf", feeder="canadian-4bus"), Options())
    bids, network, present = rig.bids, rig.network, np.zeros(len(rig.bids), bool)
    times_ms, bare_ms = [], []
    for step, share in enumerate((0.6, 0.6, 0.3, 0.9, 1.1, 0.5, 0.2, 1.0)):
        start = time.perf_counter()
        rig.follow(present)
        network.advance(60.0 * step, 0.0, network.load(bids, present), share * rig.full_kva)
        result = rig.decide(share * rig.full_kva)
        times_ms.append(1e3 * (time.perf_counter() - start))
        assert result.status == "heuristic", result.note
        present = result.served
        engine.command(f"set controlmode=off loadmult={1 - 0.02 * (step % 2)}")
        start = time.perf_counter()
        engine.command("solve")
        bare_ms.append(1e3 * (time.perf_counter() - start))
    return Row(
        "gra-pf on IEEE 8500, slowest decision",
        "a bare solve after 2% more load, controls off",
        [max(times_ms)],
        [np.median(bare_ms)],
        100,
    )


def compare(name, capacity_kva, v_min_pu, controls, calls):
    """Both sides' times, and for each set of bids their utilities and how many customers they treat alike."""
    rounds = [generated(feeder(name), CUSTOMERS, seed=FIRST_SEED + call) for call in range(REPEATS * calls)]
    rig = Case(feeder(name), rounds[0], v_min_pu, controls=controls)
    # The regulators start where a run's stand after its first decision.
    present = np.zeros(CUSTOMERS, bool)
    for _ in range(2):
        rig.settle(present)
        rig.follow(present)
        present = rig.decide(capacity_kva).served
    our_sets, their_sets = {}, {}

    def ours(call):
        rig.bids = bids_of(rounds[call])
        our_sets[call] = rig.decide(capacity_kva).served

    def theirs(call):
        their_sets[call] = rig.literal.decide(bids_of(rounds[call]), capacity_kva)

    times = interleave(ours, theirs, calls=calls, repeats=REPEATS)
    utilities, same = [], []
    for call, customers in enumerate(rounds):
        mine, literal = our_sets[call], their_sets[call]
        assert rig.literal.passes(bids_of(customers), mine, capacity_kva), f"{name}: an infeasible set"
        utilities.append((customers.utility[mine].sum(), customers.utility[literal].sum()))
        same.append(int((mine == literal).sum()))
    return times, utilities, same
