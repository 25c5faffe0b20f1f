import numpy as np
import pytest

from dss_models import Feeder
from hil_rig.curtailment import Options, curtail
from hil_rig.errors import InputError
from tests.curtailment.network.cases import TOWN_BUSES, Case, feeder, generated, scattered, table, town

both_paths = pytest.mark.parametrize("swept", [True, False], ids=["sweep", "screen"])


def is_the_literal_set(rig, served, capacity_kva):
    """The two part only over the last customer or two to fit, within solver tolerance of a voltage limit."""
    literal, utility = rig.literal.decide(rig.bids, capacity_kva), rig.bids.utility
    at_the_limit = rig.literal.band[0] - rig.literal.figures(*rig.literal.load(rig.bids, literal))[1] < 5e-6
    apart = np.count_nonzero(served != literal)
    return apart <= 3 * at_the_limit and utility[served].sum() >= 0.999 * utility[literal].sum()


def rows_served(name, customers, capacity_kva, swept, *band):
    result = Case(feeder(name), customers, *band, swept=swept).decide(capacity_kva)
    assert (result.status, result.note) == ("heuristic", "")
    return np.flatnonzero(result.served).tolist()


@pytest.mark.parametrize("case", ["UR", "CR", "UM", "CM"])
@pytest.mark.parametrize(
    ("name", "capacity_kva", "v_min_pu"),
    [("canadian-4bus", 2000, 0.88), ("rbts-bus4", 4000, 0.95), ("rbts-bus4", 9000, 0.80)],
)
def test_the_sweep_serves_the_literal_methods_set(name, capacity_kva, v_min_pu, case):
    rig = Case(feeder(name), generated(feeder(name), 1500, case), v_min_pu)
    assert rig.network.swept is not None
    served = rig.decide(capacity_kva).served
    assert is_the_literal_set(rig, served, capacity_kva)
    assert rig.passes(served, capacity_kva)


@both_paths
@pytest.mark.parametrize(("capacity_kva", "v_min_pu"), [(2000, 0.88), (9000, 0.88), (9000, 0.98)])
def test_transformers_shunts_and_other_loads_count(tmp_path, capacity_kva, v_min_pu, swept):
    rig = Case(Feeder(town(tmp_path)), scattered(3, TOWN_BUSES, 600, 20), v_min_pu, swept=swept)
    assert (rig.network.swept is not None) == swept
    result, literal = rig.decide(capacity_kva), rig.literal.decide(rig.bids, capacity_kva)
    assert rig.passes(result.served, capacity_kva)
    assert not literal.all()
    if swept:
        assert is_the_literal_set(rig, result.served, capacity_kva)
    assert result.utility >= 0.999 * rig.bids.utility[literal].sum()


def test_a_load_that_leaves_constant_power_past_the_checked_range_still_gets_a_true_answer(tmp_path):
    model = Feeder(town(tmp_path, "New Load.mill bus1=d kv=11 kw=500 kvar=100 vminpu=0.97"))
    rig = Case(model, scattered(3, ["d"], 300, 20), 0.88)
    assert rig.network.swept is not None
    result = rig.decide(9000)
    assert rig.passes(result.served, 9000)
    assert result.utility >= 0.999 * rig.bids.utility[rig.literal.decide(rig.bids, 9000)].sum()


@both_paths
def test_losses_count_against_the_capacity(swept):
    # By hand: 1 MW at b4 is 46.3 A, which loses 3 x 46.3² x 0.306 = 1.97 kW.
    customers = table(("b4", 1000, 0, 1))
    assert rows_served("canadian-4bus", customers, 1001.9, swept) == []
    assert rows_served("canadian-4bus", customers, 1002.1, swept) == [0]


@both_paths
def test_a_customer_past_a_rating_is_skipped_and_the_rest_go_on(swept):
    # The branch to b2 is rated 1 MVA.
    customers = table(("b2", 600, 0, 600), ("b2", 600, 0, 500), ("b4", 600, 0, 400), ("b2", 300, 0, 100))
    assert rows_served("rbts-bus4", customers, 8000, swept) == [0, 2, 3]


@both_paths
def test_the_best_single_customer_is_the_best_that_the_network_can_carry(swept):
    customers = table(("b4", 10, 0, 20), ("b2", 1100, 0, 1000), ("b4", 1195, 0, 900))
    assert rows_served("rbts-bus4", customers, 1210, swept) == [2]


@both_paths
def test_critical_loads_come_first(swept):
    rows = ("b1", 60, 0, 600), ("b2", 50, 0, 0), ("b3", 30, 0, 30), ("b4", 45, 0, 2)
    assert rows_served("canadian-4bus", table(*rows, critical=[0, 1, 0, 0]), 100, swept) == [1, 2]
    assert rows_served("canadian-4bus", table(*rows, critical=[0, 1, 1, 1]), 100, swept) == [2, 3]


@both_paths
def test_critical_loads_that_fit_only_together_are_all_served(swept):
    customers = table(("b1", 10, 200, 1), ("b1", 10, -200, 1), ("b2", 90, 0, 99), critical=[1, 1, 0])
    assert rows_served("canadian-4bus", customers, 100, swept) == [0, 1]


@both_paths
def test_no_customers_no_capacity_and_an_impossible_demand(swept):
    assert rows_served("canadian-4bus", table(), 100, swept) == []
    assert rows_served("canadian-4bus", table(("b1", 1, 0, 1), ("b2", 0, 0, 1)), 0, swept) == [1]
    customers = table(("b12", 1e6, 0, 1e9), ("b12", 1e90, 0, 1e99), ("b2", 5, 0, 1))
    assert rows_served("rbts-bus4", customers, 1e100, swept) == [2]


@both_paths
def test_a_feeder_that_is_infeasible_when_empty_is_loaded_until_it_is_not(tmp_path, swept):
    model = Feeder(town(tmp_path, "New Capacitor.large bus1=b kv=11 kvar=1200"))
    lagging = [("b", 10, 30, 1)] * 80
    # The first in the order would add to the capacitors' kvar. Its turn comes once the set is feasible.
    rig = Case(model, table(("b", 0, -20, 50), *lagging), swept=swept)
    assert not rig.passes(np.zeros(81, bool), 1200)
    result = rig.decide(1200)
    assert result.status == "heuristic"
    assert result.served[0]
    assert rig.passes(result.served, 1200)

    result = rig.decide(100)
    assert result.status == "infeasible"
    assert "kVA of 100" in result.note


def test_a_transformer_filled_early_does_not_shut_out_the_rest_of_the_feeder(tmp_path):
    extra = "New Transformer.pole phases=1 buses=[d.1 house.1] kvs=[6.35 0.24] kvas=[25 25] xhl=2"
    customers = table(("house", 24.9, 0, 30), *[("d", 10, 5, 10)] * 150)
    rig = Case(Feeder(town(tmp_path, extra)), customers)
    literal = rig.literal.decide(rig.bids, 9000)
    assert literal[0]
    assert literal.sum() < 120
    result = rig.decide(9000)
    assert np.flatnonzero(~result.served).tolist() == [0]
    assert rig.passes(result.served, 9000)


@pytest.mark.parametrize(("name", "controls", "count"), [("ieee13", True, 400), ("ieee123", False, 1000)])
def test_unbalanced_feeders_reach_the_literal_utility_in_a_few_solves(name, controls, count, monkeypatch):
    rig = Case(feeder(name), generated(feeder(name), count), controls=controls)
    solves, solve = [], rig.network.flow.solve
    monkeypatch.setattr(rig.network.flow, "solve", lambda *load: solves.append(1) or solve(*load))
    result = rig.decide(0.7 * rig.full_kva)
    assert len(solves) <= 20
    assert rig.passes(result.served, 0.7 * rig.full_kva)
    assert result.utility >= 0.999 * rig.bids.utility[rig.literal.decide(rig.bids, 0.7 * rig.full_kva)].sum()


@pytest.mark.parametrize("name", ["ieee34", "ieee37", "european_lv", "epri_ckt5", "explicit_neutral"])
def test_the_status_is_the_plants_verdict_on_public_feeders(name):
    rig = Case(feeder(name), generated(feeder(name), None))
    result = rig.decide(0.7 * rig.full_kva)
    assert rig.passes(result.served, 0.7 * rig.full_kva) and result.status == "heuristic"
    if len(rig.bids) < 100:
        assert (
            result.utility >= 0.99 * rig.bids.utility[rig.literal.decide(rig.bids, 0.7 * rig.full_kva)].sum()
        )
    else:
        assert result.utility > 0.5 * rig.bids.utility.sum()


def test_a_point_that_the_network_lacks_is_refused():
    network = Case(feeder("canadian-4bus"), table(("b1", 1, 0, 1))).network
    with pytest.raises(InputError, match="point 7, and the network has 1"):
        curtail([1], [0], [1], 10, "gra-pf", point=[7], options=Options(network=network))
