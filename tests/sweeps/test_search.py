from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import beta

from hil_rig.sweeps.results import upper_bound
from hil_rig.sweeps.search import Search
from hil_rig.sweeps.wording import bound


def search(passes, first=0, last=1000, whole=False):
    return Search(lambda value: passes(float(value)), Decimal(first), Decimal(last), whole).edge()


@given(st.floats(0.01, 999.9), st.booleans(), st.booleans())
def test_an_edge_is_found_to_a_thousandth_from_its_passing_side(edge, rising, backwards):
    shape, found, beyond = search(
        lambda value: (value <= edge) == rising, *((1000, 0) if backwards else (0, 1000))
    )
    assert shape == ("passes up to" if rising else "passes down to")
    assert float(min(found, beyond)) <= edge < float(max(found, beyond))
    assert (found < beyond) == rising
    assert abs(found - beyond) <= max(found / 1000, Decimal("1e-4"))


@given(st.integers(2, 400), st.data())
def test_a_count_is_found_exactly(last, data):
    most = data.draw(st.integers(1, last - 1))
    assert search(lambda value: value <= most, 1, last, whole=True)[1:] == (most, most + 1)


@given(st.lists(st.floats(0, 1000), max_size=6), st.booleans())
def test_whatever_the_verdicts_the_value_found_passes_and_no_failure_was_seen_before_it(flips, start):
    tried = {}

    def passes(value):
        tried[value] = (sum(value > flip for flip in flips) % 2 == 0) == start
        return tried[value]

    shape, found, _ = search(passes)
    verdicts = [tried[value] for value in sorted(tried)]
    assert (shape == "not monotone") == (verdicts not in (sorted(verdicts), sorted(verdicts, reverse=True)))
    if found is not None:
        low, high = sorted([float(found), 0 if tried[0] else 1000])
        assert tried[float(found)] and all(tried[value] for value in tried if low <= value <= high)


def test_a_hole_is_reported_by_its_near_side():
    shape, found, _ = search(lambda value: not 200 < value < 300)
    assert (shape, found) == ("not monotone", 200)
    assert search(lambda value: 200 < value < 300) == ("not monotone", None, None)
    assert search(lambda value: False) == ("passes nowhere", None, None)


@pytest.mark.parametrize(("failures", "runs"), [(0, 2), (0, 300), (3, 300), (299, 300), (5000, 100_000)])
def test_the_bound_on_a_failure_rate_is_clopper_and_pearsons(failures, runs):
    assert upper_bound(failures, runs) == pytest.approx(
        beta.ppf(0.95, failures + 1, runs - failures), rel=1e-6
    )


def test_no_failure_in_300_runs_is_not_never():
    assert bound(upper_bound(0, 300)) == "0.994%"  # 1 - 0.05 ** (1 / 300) is 0.99361%.
    assert bound(upper_bound(4, 4)) == "100%"
