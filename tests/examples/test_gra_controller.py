"""The controller in C shares no code with ours, so each is the other's second opinion."""

import json

import numpy as np
import pytest

from bridge import Client
from hil_rig import curtail, load_run
from tests.conformance.controllers import built_in_c, serving
from tests.support import hil_rig


@pytest.fixture(scope="module")
def endpoint(tmp_path_factory):
    with serving(built_in_c(tmp_path_factory.mktemp("c"))) as endpoint:
        yield endpoint


def test_it_passes_every_check(endpoint):
    done = hil_rig("check-controller", endpoint, "--json")
    assert [check for check in json.loads(done.stdout)["checks"] if check["verdict"] != "pass"] == []
    assert done.returncode == 0


def test_it_decides_as_ours_does_on_demo(endpoint, tmp_path):
    runs = {"c": ["--controller", endpoint], "ours": []}
    for name, options in runs.items():
        done = hil_rig("run", "demo", *options, "--deadline-ms", 500, "--out", tmp_path / name, "--json")
        assert json.loads(done.stdout)["iterations"] == 200

    done = hil_rig("replay", tmp_path / "ours", *runs["c"], "--out", tmp_path / "replay", "--json")
    replay = json.loads(done.stdout)
    assert (done.returncode, replay["compared"], replay["differing"]) == (0, 200, 0)
    assert replay["replay"]["controller"] == "gra in C"

    in_c, in_ours = (load_run(tmp_path / name).iterations["utility"].tolist() for name in runs)
    assert in_c == in_ours and len(set(in_c)) > 10


def test_it_decides_as_ours_does_on_ties_exact_fits_leading_loads_and_critical_loads(endpoint):
    random = np.random.default_rng(1)
    with Client(endpoint, timeout_s=30) as client:
        for _ in range(1500):
            count = random.integers(0, 14)
            critical = random.random(count) < random.choice([0, 0.3, 0.9])
            # Small whole numbers tie and fit exactly. Tenths round, which only critical loads may do otherwise.
            unit = 1.0 if critical.any() else random.choice([1.0, 0.1])
            p_kw, q_kvar, utility = (random.integers(low, 9, count) * unit for low in (-2, -8, 0))
            capacity_kva = random.integers(0, 25) * unit
            client.bid(p_kw, q_kvar, utility, critical=critical)
            theirs = client.decide(capacity_kva)
            expected = curtail(p_kw, q_kvar, utility, capacity_kva, critical=critical)
            assert theirs.served.tolist() == expected.served.tolist()
            assert theirs.utility == pytest.approx(expected.utility)
