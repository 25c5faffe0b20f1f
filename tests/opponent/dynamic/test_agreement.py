"""The product against its opponent, the opponent against products that lie, and against known figures."""

import ast
import math
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from hil_rig.scenario.files import load_scenario
from tests.opponent.dynamic import product, settled
from tests.opponent.dynamic.__main__ import main
from tests.opponent.dynamic.comparison import Examination
from tests.opponent.dynamic.integration import Order, Playback
from tests.opponent.dynamic.site import Site

SAMPLE = 4


def two_sets(latency_ms, isochronous=True, **settings):
    """3,240 kW in 36 loads, on sets of 3,000 and 1,400 kVA. The smaller is lost, and 25 loads fit the other."""
    units = [
        {"name": name, "kind": "diesel", "bus": "b0", "kva": kva, "isochronous": isochronous}
        for name, kva in (("g1", 3000), ("g2", 1400))
    ]
    settings = {
        "source": units,
        "event": [{"time_s": 1, "trip": "g2"}],
        "start_on": True,
        "category": "II",
        "breaker_ms": 50,
        "assume_latency_ms": latency_ms,
        **settings,
    }
    customers = [{"id": f"c{n}", "bus": "b0", "p_kw": 90, "q_kvar": 43.6, "utility": 1} for n in range(36)]
    return Site(settings, customers)


def played(site, served=25):
    playback = Playback(site, [Order(1, np.arange(36) < served)])
    return playback.run(), playback.island


def test_on_drawn_islands_the_product_promises_no_more_than_it_keeps(capsys):
    assert main(["0", str(SAMPLE)]) == 0, capsys.readouterr().out
    counts = dict(each.rsplit(" ", 1) for each in capsys.readouterr().out.splitlines()[-2].split(", "))
    # A product that never passed would promise nothing.
    assert int(counts["pass"]) >= 2 and int(counts["fail"]) >= 1


@pytest.mark.parametrize(
    ("inertia_s", "latency_ms", "kind"), [(2, 400, "wrong pass"), (0.6, 250, "false alarm")]
)
def test_a_product_with_the_wrong_inertia_is_caught(inertia_s, latency_ms, kind):
    def run(site, budgets=False):
        site = deepcopy(site)
        site.units[0]["inertia_s"] = inertia_s
        return product.run(site)

    examination = Examination(two_sets(latency_ms), 0, run=run)
    examination.check_integration(examination.site, examination.claim)
    assert examination.found.keys() == {kind}


@pytest.mark.parametrize(
    ("budget_ms", "kind"),
    [(325, "refuted budget"), (305, "short budget"), (math.inf, "refuted infinite budget")],
)
def test_a_wrong_budget_is_caught(budget_ms, kind):
    def run(site, budgets=False):
        claim = product.run(site)
        return claim._replace(summary={**claim.summary, "budget_ms": budget_ms})

    examination = Examination(two_sets(5), 0, delays=1, run=run)
    examination.check_budget()
    assert examination.found.keys() == {kind}


def test_a_product_that_minds_how_an_island_is_written_down_is_caught():
    site = two_sets(100)
    examination = Examination(
        site, 0, run=lambda copy, budgets: product.run(copy if copy is site else two_sets(200))
    )
    examination.check_copy()
    assert examination.found.keys() == {"unlike copy"}


def test_a_breaker_that_is_half_on_is_caught_and_so_is_the_wrong_power():
    site = two_sets(5)
    for n, load in enumerate(site.customers):
        load["breaker"] = load["bus"] = f"cb{n // 6}"
    site.switches = [{"start": "b0", "end": f"cb{n}"} for n in range(6)]
    claim = product.run(site, budgets=True)
    assert settled.disagreements(site, claim) == {}
    claim.iterations[0]["source_kw"] += 10
    assert settled.disagreements(site, claim).keys() == {"other power"}
    claim.decisions.loc[claim.decisions["served"].idxmin(), "served"] = 1
    assert "half on" in settled.disagreements(site, claim)


def test_the_integration_has_the_budget_that_another_one_found():
    # 317 ms, by an integration of the same equations that was written apart from this one and from the product.
    assert played(two_sets(315))[0].failed == set()
    assert played(two_sets(319))[0].failed == {"trip"}


def test_the_integration_settles_on_the_droop_line():
    result, island = played(two_sets(5, isochronous=False), served=10)
    # The set point stays at 3,240 of 4,400 kVA, and 900 kW on 3,000 kVA is a torque of 0.3 over the speed.
    speed = (1.03682 + math.sqrt(1.03682**2 - 4 * 0.05 * 0.3)) / 2
    assert island.speeds[0] == approx(speed, abs=2e-4)
    # That is 61.3 Hz, at which OF1 takes 300 s.
    assert 301 < result.trip_s < 303


def test_the_integration_opens_relays_after_their_three_times():
    def opens_s(**stage):
        site = two_sets(5000, ufls=[{"below_hz": 59.9, "delay_s": 0, "share": 0.35, **stage}])
        return played(site)[0].relays_s

    # 1,031 kW too many on 2 x 1.07 x 3,000 kVA s is 9.6 Hz/s, so 0.1 Hz takes 10 ms.
    assert opens_s() == [approx(1.01 + 0.05 + 0.05, abs=0.002)]
    assert opens_s(delay_s=0.1, measure_ms=20, breaker_ms=30) == [approx(1.01 + 0.15, abs=0.002)]


def test_the_integration_shares_no_code_with_the_product():
    for name in "site", "drawing", "equations", "integration", "settled":
        tree = ast.parse(Path(__file__).with_name(f"{name}.py").read_text(encoding="utf-8"))
        imports = [
            ast.unparse(node) for node in ast.walk(tree) if isinstance(node, (ast.Import, ast.ImportFrom))
        ]
        assert not [
            line for line in imports if any(part in line for part in ("hil_rig", "dss_models", "product"))
        ]


def test_a_seed_is_written_as_a_scenario(tmp_path):
    assert main(["7", "--write", str(tmp_path)]) == 0
    assert len(load_scenario(tmp_path / "7" / "scenario.toml").source) >= 2
