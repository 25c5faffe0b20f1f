"""The check on what was shed."""

import pytest

import hil_rig
from tests.peers import answer, scripted

WITH_CLINIC = "id,bus,p_kw,q_kvar,utility,critical\nclinic,houses,400,0,1,yes\nshop,houses,100,0,9,no\n"


def serving(*decisions):
    left = iter(decisions)
    return scripted(lambda event: [answer(event, next(left))])


def test_a_critical_customer_that_is_off_fails_by_name_even_where_it_cannot_fit(town):
    result = town({0: 600, 5: 350}, customers=WITH_CLINIC)
    assert result.iterations.service.tolist() == ["pass", "fail"]
    assert result.summary["first_failure"] == {"service": "iteration 2: critical customers are off: clinic"}


def test_a_blackout_fails_where_somebody_fits(town):
    with serving([0] * 4, [0] * 4) as endpoint:
        result = town({0: 600, 5: 200}, controller=endpoint, start_on=False)
    assert result.iterations.service.tolist() == ["fail", "pass"]
    assert 'nobody is served, though "c0" (250 kVA) fits' in result.iterations.cause[0]


def test_a_reserve_that_leaves_room_for_nobody_is_no_pass(town):
    result = town({0: 1100}, reserve_kva=1000)
    assert result.verdict == result.iterations.verdict[0] == result.iterations.service[0] == "inconclusive"
    assert "reserve of 1,000 kVA" in result.summary["inconclusive"]["service"]


def test_where_nobody_fits_the_check_is_untested(town):
    result = town({0: 100}, start_on=False)
    assert (result.verdict, "service" in result.summary["untested"]) == ("pass", True)


@pytest.mark.parametrize(
    ("limits", "verdicts"),
    [
        ({"min_served": "50%"}, "pass pass fail"),  # 100%, 50% and 25% of the kW.
        ({"min_served": 0.51}, "pass fail fail"),
        # The bound on 595 kVA is 9 + 8 + 0.38 x 7 = 19.66, of which 13 and 9 are served.
        ({"min_utility": "66%"}, "pass pass fail"),
        ({"min_utility": "67%"}, "pass fail fail"),
        ({"max_switchings": 1}, "pass pass fail"),  # c0 goes off, and on again.
        ({"max_switchings": 2}, "pass pass pass"),
    ],
)
def test_the_users_own_limits(town, limits, verdicts):
    with serving([1, 1, 1, 1], [0, 0, 1, 1], [1, 0, 0, 0]) as endpoint:
        result = town({0: 1100, 5: 600, 10: 600}, controller=endpoint, service=limits)
    assert result.iterations.service.tolist() == verdicts.split()


@pytest.mark.parametrize("share", [60, "most", "120%", -0.1])
def test_a_limit_that_is_no_share_is_refused_by_name(share):
    with pytest.raises(hil_rig.InputError, match=r"service: min_served: .* is not a share"):
        hil_rig.run(service={"min_served": share})
