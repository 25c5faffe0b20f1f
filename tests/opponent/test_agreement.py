"""The product against the second calculation, and the second calculation against hand-worked figures."""

import math
from dataclasses import replace

import pytest
from pytest import approx

from tests.opponent.calculation import Run, budget_ms, judge
from tests.opponent.case import Case, Customer, Load
from tests.opponent.comparison import CAUTIOUS, UNSAFE, disagreements, product
from tests.opponent.drawing import draw
from tests.opponent.island import Island

SAMPLE = 60
# These once showed the product to promise too much.
FOUND = [78, 112, 162, 182, 395, 660, 966, 1081, 1474]


@pytest.fixture(scope="module")
def claim_of():
    with product() as claim_of:
        yield claim_of


def town(events, **settings):
    """Four customers of 250 kW. A load of L on a capacity of C sags to 1.2 x C/L x 0.85² pu."""
    return Case(
        kv={"plant": 11},
        network=["New Circuit.town bus1=plant basekv=11 r1=0 x1=0.001 r0=0 x0=0.001"],
        loads=[Load("houses", "plant", "bus1=plant kv=11", 1000, 0)],
        customers=[Customer(0, 250, 0, 9 - n) for n in range(4)],
        events=events,
        reserve_kva=5,
        **settings,
    )


def first(*counts):
    return [tuple(n < count for n in range(4)) for count in counts]


def test_on_drawn_scenarios_the_product_promises_no_more_than_the_calculation(claim_of):
    verdicts, cautious = [], 0
    for seed in [*range(SAMPLE), *FOUND]:
        case = draw(seed)
        claim = claim_of(case)
        found = disagreements(case, claim)
        assert not found.keys() & UNSAFE, f"python -m tests.opponent 1 --first {seed}: {found}"
        verdicts.append(claim.verdict)
        cautious += bool(found.keys() & CAUTIOUS)
    # A product that never passed would promise nothing.
    assert min(verdicts.count("pass"), verdicts.count("fail")) > SAMPLE / 4
    assert cautious < SAMPLE / 8


def test_a_product_that_flatters_the_source_is_caught(claim_of):
    case = town([(0, 1100), (1000, 400)], latency_ms=200)
    found = disagreements(case, claim_of(replace(case, overload=2.0)))
    assert found.keys() == {"wrong pass", "longer budget", "shallower sag"}


def test_the_calculation_sees_a_second_loss_close_behind():
    island, decisions = Island(town([(0, 1100), (1000, 700), (1070, 400)])), first(4, 2, 1)
    # UV2 starts at the second loss, and ends when the first loss's decision lands.
    assert budget_ms(island, decisions) == 70 + 160 - 50 - 1
    assert judge(island, decisions, [100] * 3) == (set(), approx(1.2 * 0.4 * 0.85**2, abs=1e-4))


def test_the_calculation_sees_a_collapse_that_outlasts_the_shedding():
    # To pass the knee, 750 kW need 882 kVA of current.
    for capacity_kva, failed in (730, {"capacity", "voltage"}), (800, {"voltage"}), (805, set()):
        island = Island(town([(0, 1100), (1000, capacity_kva)], overload=1.1))
        assert judge(island, first(4, 3), [2, 2]).failed == failed


def test_with_no_sag_the_calculations_budget_is_infinite():
    assert budget_ms(Island(town([(0, 1100), (1000, 900)])), first(4, 3)) == math.inf


def test_counting_like_steps_together_changes_nothing():
    cases = [
        case for case in map(draw, range(200)) if case.controls and case.units and case.events[-1][0] < 9000
    ]
    assert len(cases) >= 3
    for case in cases[:3]:
        island, ends = Island(case), []
        decisions = [
            tuple(n % (event + 1) == 0 for n in range(len(case.customers)))
            for event in range(len(case.events))
        ]
        for leap in True, False:
            run = Run(island, decisions, [case.latency_ms] * len(decisions), leap)
            ends.append((run.finish(), run.now_ms, run.switches, run.scale, run.sag_pu))
        assert ends[0] == ends[1]
