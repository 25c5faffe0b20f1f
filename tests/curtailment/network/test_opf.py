import itertools

import numpy as np
import pytest

from dss_models import Feeder
from tests.curtailment.network.cases import TOWN_BUSES, Case, feeder, generated, scattered, table, town


def brute_force(rig, capacity_kva):
    """The best (critical utility, utility) over every set that the plant passes."""
    bids = rig.bids
    critical = np.zeros(len(bids), bool) if bids.critical is None else bids.critical
    sets = np.array(list(itertools.product([False, True], repeat=len(bids))))
    worths = [(bids.utility[on & critical].sum(), bids.utility[on].sum()) for on in sets]
    ranked = sorted(range(len(sets)), key=worths.__getitem__, reverse=True)
    return next(sets[index] for index in ranked if rig.passes(sets[index], capacity_kva))


def test_it_equals_brute_force_on_the_weak_feeder_and_so_beats_gra_pf():
    gains = 0
    for seed in range(6):
        customers = scattered(seed, ["b2", "b4", "b9", "b12"], 10, 1200)
        rig = Case(feeder("rbts-bus4"), customers, 0.88 if seed % 2 else 0.96)
        result = rig.decide(3500, "opf")
        assert np.array_equal(result.served, brute_force(rig, 3500))
        assert (result.status, result.gap, result.note, result.tight) == ("optimal", 0.0, "", True)
        gains += result.utility > rig.decide(3500).utility
    assert gains


@pytest.mark.parametrize("seed", range(4))
def test_it_equals_brute_force_with_a_transformer_shunts_and_critical_loads(tmp_path, seed):
    customers = scattered(seed, TOWN_BUSES, 9, 1000)
    critical = np.arange(9) < 2 * seed
    rig = Case(Feeder(town(tmp_path)), type(customers)(**vars(customers) | {"critical": critical}), 0.96)
    result = rig.decide(2600, "opf")
    assert np.array_equal(result.served, brute_force(rig, 2600))
    assert result.status == "optimal"


def test_a_relaxation_that_burns_power_to_hold_a_voltage_down_is_reported_and_not_believed():
    # By hand, 900 kvar fed in at b12 lifts it by 900 x 5.78 / 11² / 1000 = 0.043 pu.
    customers = table(("b12", 0, -900, 100), ("b4", 100, 0, 10), ("b2", 100, 0, 5))
    rig = Case(feeder("rbts-bus4"), customers, 0.88, 1.035)
    result = rig.decide(8000, "opf")
    assert result.served.tolist() == brute_force(rig, 8000).tolist() == [False, True, True]
    assert result.tight is False
    assert result.excess == pytest.approx(0.005, abs=0.003)
    assert result.note.startswith("the relaxation was not tight")
    assert result.status == "optimal"


def test_a_proof_on_a_program_that_opendss_contradicts_is_not_called_optimal(tmp_path):
    rig = Case(Feeder(town(tmp_path, "Edit Load.pump model=5")), scattered(0, TOWN_BUSES, 8, 1000))
    result = rig.decide(2600, "opf")
    assert result.status == "unproven"
    assert "OpenDSS disagrees" in result.note
    assert rig.passes(result.served, 2600)


def test_when_time_runs_out_the_answer_is_feasible_unproven_and_no_worse_than_gra_pf():
    rig = Case(feeder("rbts-bus4"), generated(feeder("rbts-bus4"), 1500, "CR"), 0.95)
    result = rig.decide(2000, "opf", time_limit_s=1e-4)
    assert result.status == "unproven"
    assert 0 < result.gap < 1
    assert "time limit" in result.note
    assert result.utility >= rig.decide(2000).utility
    assert rig.passes(result.served, 2000)


def test_no_customers_no_capacity_and_no_feasible_set(tmp_path):
    assert Case(feeder("canadian-4bus"), table()).decide(10, "opf").status == "optimal"
    result = Case(feeder("canadian-4bus"), table(("b1", 5, 0, 1))).decide(0, "opf")
    assert (result.status, result.utility) == ("optimal", 0)
    result = Case(Feeder(town(tmp_path)), table(("b", 5, 0, 1))).decide(10, "opf")
    assert result.status == "infeasible"
    assert "kVA of 10" in result.note
