import numpy as np
import pytest

from dss_models import Feeder
from hil_rig.controller.network import network_for
from tests.curtailment.network.cases import TOWN_BUSES, Case, bids_of, feeder, generated, scattered, town

SHARES = (0.9, 0.5, 0.95, 0.6, 0.65, 0.8)


def plants_positions(rig):
    return rig.literal.plant._live.positions


def regulated(start_on=False):
    rig = Case(feeder("ieee123"), generated(feeder("ieee123"), 300))
    present = np.full(300, start_on)
    rig.settle(present)
    return rig, present


@pytest.mark.parametrize("start_on", [False, True])
def test_the_copys_taps_are_the_plants_after_each_decision_at_no_extra_solve(start_on, monkeypatch):
    rig, present = regulated(start_on)
    rig.follow(present)
    seen = set()
    for seed, share in enumerate(SHARES):
        present = rig.decide(share * rig.full_kva).served
        assert rig.passes(present, share * rig.full_kva)
        rig.settle(present)
        # The next event brings other bids, which the plant has not yet settled on.
        rig.bids = bids_of(generated(feeder("ieee123"), 300, seed=seed + 2))
        with monkeypatch.context() as patch:
            patch.setattr(rig.network.flow, "solve", None)
            rig.follow(present)
        assert rig.network.flow.candidates == (plants_positions(rig),)
        seen.add(plants_positions(rig))
    assert len(seen) > 3


def test_a_decision_that_the_plant_never_applied_moves_nothing():
    rig, present = regulated()
    rig.follow(present)
    rig.decide(0.9 * rig.full_kva)
    rig.follow(present)
    assert rig.network.flow.candidates == (plants_positions(rig),)


@pytest.mark.parametrize("applied", [False, True])
def test_a_fallback_is_followed_whether_or_not_the_decision_before_it_was_applied(applied):
    rig, nobody = regulated()
    rig.follow(nobody)
    present = rig.decide(0.4 * rig.full_kva).served
    rig.settle(present)
    rig.follow(present)
    decided = rig.decide(0.95 * rig.full_kva).served
    if applied:
        rig.settle(decided)
    rig.settle(nobody)
    rig.follow(nobody)
    assert plants_positions(rig) in rig.network.flow.candidates


@pytest.mark.parametrize("past", [(0.7,), (0.95, 0.6), (0.5, 0.9, 0.75)])
def test_a_restarted_controllers_decisions_pass_on_a_plant_whose_past_it_missed(past):
    rig, present = regulated()
    for step, share in enumerate((*past, 0.7, 0.72, 0.68, 0.7)):
        if step == len(past):
            rig.network = network_for(feeder("ieee123"), generated(feeder("ieee123"), 300))
        rig.follow(present)
        result = rig.decide(share * rig.full_kva)
        present = result.served
        assert result.status == "heuristic"
        assert rig.passes(present, share * rig.full_kva)
        rig.settle(present)


@pytest.mark.parametrize("name", ["ieee13", "ieee37", "explicit_neutral"])
def test_the_copy_reads_what_the_plant_reads(name):
    rig = Case(feeder(name), generated(feeder(name), 100))
    served = np.arange(100) % 3 > 0
    expected = rig.literal.figures(*rig.literal.load(rig.bids, served))
    assert rig.network.solve(rig.bids, served).figures[:4] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", ["ieee13", "ieee37", "rbts-bus4"])
def test_sensitivities_are_the_differences_between_two_solves_of_an_idle_feeder(name):
    flow = network_for(feeder(name), generated(feeder(name), 100), controls=False).flow
    nothing = np.zeros(len(flow.points))
    idle = flow.solve(nothing, nothing)
    per_kw, per_kvar = flow.sensitivities(idle, np.arange(len(flow.kinds)))
    step = np.eye(len(nothing))[2]
    moved = flow.solve(3 * step, 2 * step).values - idle.values
    predicted = 3 * per_kw[2] + 2 * per_kvar[2]
    assert predicted[0] == pytest.approx(moved[0], rel=0.01)
    for kind in set(flow.kinds[2:].tolist()):
        rows = flow.kinds == kind
        assert np.abs(predicted - moved)[rows].max() < 0.01 * np.abs(moved[rows]).max()


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ("Close Line.tie 1", "meshed"),
        ("New Line.twin bus1=a bus2=b linecode=cable length=3 units=km", "meshed"),
        ("New Load.farm bus1=c.2 phases=1 kv=6.35 kw=1", "unbalanced: load.farm"),
        ("New Capacitor.one bus1=c.2 phases=1 kv=6.35 kvar=5", "unbalanced: the phases of capacitor.one"),
        ("New Line.spur bus1=c.1 bus2=e.1 phases=1 r1=1 x1=1", 'unbalanced: bus "e"'),
        (
            "Edit Line.ab rmatrix=[.5|.2 .5|.2 .2 .5] xmatrix=[.6|.25 .6|.24 .25 .6]",
            "unbalanced: the phases of line.ab",
        ),
        ("New Vsource.second bus1=d basekv=11 angle=-13", "several sources"),
    ],
)
def test_only_a_strictly_balanced_radial_feeder_is_swept_and_the_others_are_still_solved(
    tmp_path, extra, cause
):
    rig = Case(Feeder(town(tmp_path, extra)), scattered(1, TOWN_BUSES, 200, 30))
    assert rig.network.swept is None
    assert cause in rig.network.not_radial
    result = rig.decide(2500)
    assert rig.passes(result.served, 2500)
    assert result.utility >= 0.995 * rig.bids.utility[rig.literal.decide(rig.bids, 2500)].sum() > 0


@pytest.mark.parametrize(
    "extra",
    ["Edit Load.pump model=5", "New RegControl.tap transformer=main winding=2 vreg=120 ptratio=52.9 band=2"],
)
def test_a_tree_that_opendss_would_not_bear_out_is_not_swept(tmp_path, extra):
    network = network_for(Feeder(town(tmp_path, extra)), scattered(1, TOWN_BUSES, 9, 30))
    assert (network.not_radial, network.swept) == ("", None)
