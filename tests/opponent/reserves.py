"""python -m tests.opponent.reserves KIND N: how often an algorithm passes, with `auto` reserve and a quick link.

It counts N drawn scenarios that can be passed: with some reserve (KIND `any`), or, on feeders with PV and
storage, with some set of customers (the other kinds).
"""

import argparse
import itertools
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from hil_rig import curtail
from tests.curtailment.network.test_limits import drawn_island
from tests.opponent.calculation import Run, faults, last_faults
from tests.opponent.case import Case, Customer, Load, Unit
from tests.opponent.comparison import UNSAFE, disagreements, product
from tests.opponent.drawing import draw, draw_with_generation
from tests.opponent.island import ROOT3, Island, NoSolutionError


def every_set(case):
    return itertools.product([True, False], repeat=len(case.customers))


def sets_of_gra(case):
    """What it decides with each of many reserves."""
    _, kw, kvar, utility = np.array(case.customers).T
    amounts_kva = np.linspace(1.001, 0.001, 400) * np.hypot(kw, kvar).sum()
    return dict.fromkeys(tuple(curtail(kw, kvar, utility, kva).served.tolist()) for kva in amounts_kva)


def passing_decisions(case, sets):
    """For each event in turn, the first set that serves somebody and fails nothing; None if that finds no pass."""
    island, decisions, sets = Island(case), [], list(filter(any, sets))
    delays_ms = [case.latency_ms] * len(case.events)

    def passes(served):
        try:
            # A short cut, for where the state after the decision is known without playing up to it.
            known = not decisions and not case.controls
            if known and faults(island, island.start._replace(served=served), 1.0, case.events[0][1]) - {
                "voltage"
            }:
                return False
            return not last_faults(island, [*decisions, served], delays_ms)
        except NoSolutionError:
            return False

    for _ in case.events:
        served = next(filter(passes, sets), None)
        if served is None:
            return None
        decisions.append(served)
    return None if Run(island, decisions, delays_ms).finish() else decisions


def with_a_quick_link(seed):
    return replace(draw(seed), latency_ms=2, reserve_kva="auto")


def as_for_gra_pf(seed, balanced=False):
    """An island of the kind on which gra-pf is tested, with the default settings."""
    with tempfile.TemporaryDirectory() as folder:
        rig, kva = drawn_island(Path(folder), np.random.default_rng(seed))
        *network, pv, battery, _, _ = Path(folder, "island.dss").read_text(encoding="utf-8").splitlines()
    case = Case(
        seed, dict.fromkeys(["plant", "mid", "end"], 12.47), network, events=[(0, kva)], start_on=False
    )
    for line in pv, battery:
        _, element, properties = line.split(maxsplit=2)
        case.units.append(Unit(element, properties.split()[0].removeprefix("bus1="), (1, 2, 3), properties))
    for n, (wired, _) in enumerate(rig.literal.plant.points):
        point, wiring = wired.bus, "phases=3 kv=12.47"
        if wired.phases == 1 and not balanced:
            point, wiring = f"{wired.bus}.{wired.coils()[0][0]}", f"phases=1 kv={12.47 / ROOT3}"
        case.loads.append(Load(f"load{n}", wired.bus, f"bus1={point} {wiring}", 0, 0, point=point))
    columns = rig.bids.point, *rig.bids.columns
    case.customers = list(map(Customer, *(column.tolist() for column in columns)))
    return case


KINDS = {
    "any": (with_a_quick_link, sets_of_gra),
    "generation": (as_for_gra_pf, every_set),
    "generation-balanced": (partial(as_for_gra_pf, balanced=True), every_set),
    "generation-and-loss": (draw_with_generation, every_set),
}


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.opponent.reserves", description=__doc__)
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--algorithm", default="gra")
    options = parser.parse_args()
    drawn, sets = KINDS[options.kind]

    passed = missed = hopeless = 0
    with product() as claim_of:
        for seed in itertools.count(options.first):
            case = replace(drawn(seed), algorithm=options.algorithm)
            claim = claim_of(case)
            if claim.verdict == "pass":
                passed += 1
                if unsafe := disagreements(case, claim).keys() & UNSAFE:
                    print(f"seed {case.seed}: {sorted(unsafe)}", flush=True)
            elif passing_decisions(case, sets(case)):
                missed += 1
                better = (
                    "GRA and some reserve"
                    if passing_decisions(case, sets_of_gra(case))
                    else "a set that GRA never picks"
                )
                print(
                    f"seed {case.seed}: fails {sorted(claim.failed)}, and would pass with {better}",
                    flush=True,
                )
            else:
                hopeless += 1
            if passed + missed == options.count:
                break
    print(f"passed {passed} of {options.count}; nothing would have passed {hopeless} more")


if __name__ == "__main__":
    main()
