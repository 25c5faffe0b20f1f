"""The budget is the largest delay, given to every decision, at which nothing trips. Breakers take 50 ms."""

import math

import pytest
from pytest import approx

from hil_rig.drivers.budget.search import BudgetEdge, Budgets
from hil_rig.experiment.launcher import launch

TWENTY = "id,bus,p_kw,q_kvar,utility\n" + "".join(f"c{n},houses,50,0,{99 - n}\n" for n in range(20))


def test_a_second_loss_close_behind_shortens_the_budget_of_both(town):
    # 1,000 kW on 700 kVA is 0.61 pu. From 70 ms later, on 400 kVA, it is 0.35 pu, which UV2 allows for 160 ms.
    result = town({0: 1100, 2: 700, 2.07: 400})
    assert result.iterations.budget_ms.tolist() == approx([math.inf, 70 + 160 - 50, 70 + 160 - 50])
    assert result.summary["budget_element"] == "UV2"


@pytest.mark.parametrize(("breaker_ms", "trips"), [(20, False), (240, True)])
def test_the_run_trips_on_one_side_of_its_budget_and_the_budget_moves_with_the_breakers(
    town, breaker_ms, trips
):
    summary = town({0: 1100, 2: 700, 2.07: 400}, breaker_ms=breaker_ms).summary
    assert summary["budget_ms"] == approx(230 - breaker_ms)
    assert bool(summary["failed"]["trip"]) == trips == (summary["margin_ms"] < 0)


def test_a_ramp_of_harmless_steps_has_a_budget(town):
    # 1,000 kW are under 0.45 pu on 510 kVA, from 1.4 s. The 900 kW of the first decision are too on the 410 kVA
    # of 1.5 s, and so are the 800 kW of the second. So UV2 runs from 1.5 s at the latest, until the third
    # decision, of 1.2 s and for 700 kW, has landed.
    profile = {0: 1010} | {1 + step / 10: 910 - 100 * step for step in range(6)}
    result = town(profile, customers=TWENTY)
    assert result.verdict == "pass"
    assert result.summary["budget_ms"] == approx(1660 - 1200 - 50)
    either_side = [town(profile, customers=TWENTY, assume_latency_ms=ms).verdict for ms in (409, 411)]
    assert either_side == ["pass", "fail"]


def test_a_finely_sampled_ramp_has_the_budget_of_a_plain_count(town):
    capacities = [max(1010 - 10 * step, 300) for step in range(120)]

    def trips(lag):  # In steps of 20 ms, of which UV2 allows eight.
        low = "".join(
            "01"[
                1.2
                * kva
                * 0.85**2
                / (min((capacities[step - lag] - 5) // 50, 20) * 50 if step >= lag else 1000)
                < 0.45
            ]
            for step, kva in enumerate(capacities)
        )
        return "1" * 8 in low

    first = next(lag for lag in range(120) if trips(lag))
    summary = town({step / 50: kva for step, kva in enumerate(capacities)}, customers=TWENTY).summary
    assert 20 * (first - 1) <= summary["budget_ms"] + 50 <= 20 * first


def test_a_loss_that_is_over_before_any_timer_expires_has_no_limit(town):
    assert town({0: 1100, 1: 300, 1.1: 1200}).summary["budget_ms"] == "inf"


def test_load_that_comes_back_late_meets_the_next_loss(town):
    result = town({0: 1100, 3: 300}, start_on=False)
    assert result.summary["budget_ms"] == approx(110)


def test_the_budget_does_not_depend_on_the_delay_that_was_measured(town):
    budgets = [town({0: 1100, 2: 700, 2.07: 400}, delay_ms=ms).summary["budget_ms"] for ms in (0, 250)]
    assert budgets == approx([180, 180])


def test_a_search_that_is_interrupted_leaves_no_budget(town, monkeypatch):
    def interrupted(self):
        yield BudgetEdge(range(1), 5 * 10**9, "UV1")
        raise KeyboardInterrupt

    def launch_and_keep(*arguments):
        folder, ending = launch(*arguments)
        assert isinstance(ending, KeyboardInterrupt)
        return folder, None

    monkeypatch.setattr(Budgets, "__iter__", interrupted)
    monkeypatch.setattr("tests.conftest.launch", launch_and_keep)
    result = town({0: 1100, 1: 400})
    assert (result.verdict, result.summary["budget_ms"]) == ("incomplete", None)
    assert result.iterations.budget_ms.isna().all()
