"""Each end of the wire against the other end as it was released."""

import json

import numpy as np
import pytest

from bridge import BidSet, Client
from tests import peers, release
from tests.curtailment.instances import any_mixture, mixture
from tests.curtailment.reference import passed_over


@pytest.fixture(scope="module")
def released():
    with release.controller() as endpoint:
        yield endpoint


@pytest.fixture(scope="module")
def ours():
    with peers.controller() as endpoint:
        yield endpoint


def test_the_release_is_what_runs():
    assert release.python("-c", "import bridge; print(bridge.__file__)").stdout.startswith(
        str(release.folder(release.FIRST))
    )


@pytest.mark.parametrize("as_json", [False, True])
def test_our_client_is_answered_by_the_released_controller(released, as_json):
    with Client(released, 30, json=as_json) as client:
        client.bid([6, 6, 4], [0, 0, 0], [12, 9, 1])
        assert client.decide(10).served.tolist() == [True, False, True]


def test_the_released_plant_runs_on_our_controller(ours, tmp_path):
    options = "--iterations", 3, "--deadline-ms", 5000, "--json", "--out", tmp_path / "out"
    done = release.hil_rig("run", "demo", "--controller", ours, *options)
    checked = release.hil_rig("check-controller", ours)
    assert json.loads(done.stdout)["verdict"] == "pass", done.stderr
    assert checked.returncode == 0, checked.stdout


@pytest.mark.parametrize("as_json", [False, True])
def test_a_limit_in_kw_reaches_ours_as_it_is_and_the_released_one_as_safe_kva(ours, released, as_json):
    # Each draws 3 kW and 5 kVA, and 6 kW are left. As kVA, that is room for one.
    for endpoint, served in ((ours, [1, 1, 0]), (released, [1, 0, 0])):
        with Client(endpoint, 30, json=as_json) as client:
            client.bid([3] * 3, [4] * 3, [3, 2, 1])
            assert client.decide(100, reserve_kva=2, capacity_kw=8).served.tolist() == served
            assert client.decide(100, reserve_kva=50, capacity_kw=7, reserve_kw=1).served.tolist() == served
            assert client.decide(12, reserve_kva=3, capacity_kw=100).served.tolist() == [1, 0, 0]


@pytest.mark.parametrize("as_json", [False, True])
@pytest.mark.parametrize("tiers", [2, 12, 200])
def test_both_keep_the_order_of_priorities_and_report_the_true_utility(ours, released, as_json, tiers):
    rng = np.random.default_rng(tiers)
    for endpoint in (ours, released):
        with Client(endpoint, 30, json=as_json) as client:
            for _ in range(3):
                p, q, u, kva = mixture(rng, 200, "even", "random", "lagging")
                u[rng.random(200) < 0.1] = 0
                priority = rng.integers(1, tiers + 1, 200)
                decision = client.decide(kva, bids=BidSet(p, q, u, priority=priority))

                def fits(shares, p=p, q=q, kva=kva):
                    return np.hypot(p @ shares, q @ shares) < kva

                assert decision.served.any()
                assert passed_over(decision.served, priority, fits) == []
                assert decision.utility == pytest.approx(u @ decision.served)


def test_with_one_tier_the_decisions_are_the_releases(ours, released):
    rng = np.random.default_rng(1)
    with Client(ours, 30) as new, Client(released, 30) as old:
        for _ in range(30):
            p, q, u, kva = any_mixture(rng, 50)
            critical = rng.random(50) < rng.choice([0, 0.3, 0.9])
            new.bid(p, q, u, critical=critical, priority=[3] * 50)
            old.bid(p, q, u, critical=critical)
            assert new.decide(kva).served.tolist() == old.decide(kva).served.tolist()
