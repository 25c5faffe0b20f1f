"""A site whose load list names breakers, in runs: against hand sums and plain OpenDSS with the same switches open."""

from types import SimpleNamespace

import numpy as np
import opendssdirect
import pytest

import hil_rig
from bridge import codec, json_codec
from bridge.messages import BidsRequest
from hil_rig.drivers.replay import compare_decisions, replay_plant
from hil_rig.experiment.launcher import RunOptions, launch
from hil_rig.judge.answer import accept
from hil_rig.record.reader import Record
from hil_rig.record.summary import summarise
from hil_rig.report.run_page import write_report
from hil_rig.scenario.events import Event
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.settings import Scenario
from hil_rig.sim.breakers import UnlikeBreakers
from hil_rig.sim.site import Site
from tests.campus import LOADS, MODEL, PV, SETS
from tests.devices.boards import coils, switchboard

MS = 1_000_000


@pytest.fixture
def campus(table):
    def scenario(loads=LOADS, more="", **given):
        files = {"feeder": table(MODEL.format(more), "Master.dss"), "customers": table(loads)}
        usual = {"start_on": True, "assume_latency_ms": 20, "deadline_ms": 1000}
        return load_scenario(Scenario(), **files | usual | given)

    return scenario


def finished(scenario, out, budgets=False):
    folder, ending = launch(
        scenario, out, options=RunOptions(in_process=True, budgets=budgets, cautious=False)
    )
    assert ending is None
    return hil_rig.load_run(folder)


def off(run, iteration=-1):
    decisions = run.decisions[run.decisions.iteration == run.iterations.iteration.iloc[iteration]]
    assert (decisions.groupby("breaker").served.nunique() == 1).all()
    return set(decisions.breaker[decisions.served == 0])


def plain_kw(more, opened):
    engine = opendssdirect.NewContext()
    engine.Text.Commands(MODEL.format(more) + "".join(f"open line.{name} 1\n" for name in opened) + "solve")
    return -engine.Circuit.TotalPower()[0]


@pytest.mark.parametrize("algorithm", ["gra", "gra-pf", "elastic"])
def test_a_critical_load_keeps_its_feeder_and_the_powers_are_those_of_plain_opendss(
    campus, tmp_path, algorithm
):
    # The theatres need cb1's 150 kW too. Of 480 kVA that leaves room for the kitchen's 200, not the wards' 300.
    run = finished(
        campus(capacity_kva=480, iterations=1, start_on=False, algorithm=algorithm), tmp_path / "out"
    )
    assert off(run) == {"CB2"}
    assert run.summary["failed"]["service"] == run.summary["failed"]["capacity"] == 0
    assert run.iterations.source_kw[0] == pytest.approx(plain_kw("", ["cb2"]), rel=1e-4)
    assert (run.iterations.served_kw[0], run.iterations.unserved_kw[0]) == (450, 300)
    assert run.customers.set_index("id").breaker["pump"] == "CB1"


@pytest.mark.parametrize("algorithm", ["gra", "gra-pf"])
@pytest.mark.parametrize(
    ("capacity_kva", "opened"),
    [
        # The kitchen's breaker exports 50 kW, and only with those do the wards fit.
        (530, set()),
        (400, {"CB2"}),
    ],
)
def test_the_pv_behind_a_breaker_counts_once(campus, tmp_path, algorithm, capacity_kva, opened):
    more = PV.format(bus="kitchen", kw=250)
    scenario = campus(more=more, capacity_kva=capacity_kva, iterations=1, start_on=False, algorithm=algorithm)
    run = finished(scenario, tmp_path / "out")
    assert off(run) == opened
    assert run.summary["failed"]["service"] == run.summary["failed"]["capacity"] == 0
    assert run.iterations.source_kw[0] == pytest.approx(plain_kw(more, opened), rel=1e-4)
    assert run.iterations.unserved_kw[0] == 300 * len(opened)


@pytest.mark.parametrize("algorithm", ["gra", "gra-pf", "exact"])
def test_the_pv_behind_an_open_breaker_is_lost(campus, tmp_path, algorithm):
    # The wards draw 180 kW net. With them off their 120 kW of PV are gone, and the kitchen's 200 do not fit.
    more = PV.format(bus="wards", kw=120)
    scenario = campus(more=more, capacity_kva=400, iterations=1, start_on=False, algorithm=algorithm)
    run = finished(scenario, tmp_path / "out")
    assert off(run) == {"CB2", "CB3"}
    assert run.summary["failed"]["capacity"] == 0
    assert run.iterations.source_kw[0] == pytest.approx(plain_kw(more, ["cb2", "cb3"]), rel=1e-4)


@pytest.mark.parametrize("algorithm", ["gra", "gra-pf"])
def test_the_room_that_an_exporting_breaker_makes_goes_to_the_highest_priority(campus, tmp_path, algorithm):
    # The wards' 300 kW fit in 280 kVA only with the kitchen's surplus of 50, though the kitchen comes last.
    loads = "breaker,kw,pf,priority\ncb2,300,1,1\ncb1,250,1,2\ncb3,200,1,3\n"
    given = {"capacity_kva": 280, "iterations": 1, "start_on": False, "algorithm": algorithm}
    run = finished(campus(loads, PV.format(bus="kitchen", kw=250), **given), tmp_path / "out")
    assert off(run) == {"cb1"}


def test_the_page_speaks_of_breakers_and_a_replay_decides_alike(campus, tmp_path):
    scenario = campus(more=PV.format(bus="wards", kw=120), capacity_kva=500, iterations=2, start_on=False)
    run = finished(scenario, tmp_path / "out")
    with Record(run.folder) as record:
        page = write_report(record, summarise(record)).read_text(encoding="utf-8")
        again, _ = launch(
            scenario,
            tmp_path / "again",
            lambda given: replay_plant(record, given),
            options=RunOptions(in_process=True),
        )
        with Record(again) as replayed:
            assert compare_decisions(record, replayed).identical
    assert "Breakers curtailed" in page
    assert "ovens" in page
    assert "Mean utility" not in page


def test_a_breakers_own_time_counts_as_the_scenarios_would(campus, tmp_path):
    # Only cb3 is shed, so the others' times cannot matter.
    loss = {
        "source": SETS,
        "event": [{"time_s": 0.5, "trip": "g2"}],
        "duration_s": 3,
        "limits": {"min_hz": 58.0},
    }
    header, *rows = LOADS.splitlines()
    timed = "\n".join(
        [f"{header},Breaker time (ms)", *(f"{row},{120 if 'CB3' in row else 30}" for row in rows)]
    )
    own = finished(campus(timed, **loss), tmp_path / "own", budgets=True)
    same = finished(campus(breaker_ms=120, **loss), tmp_path / "same", budgets=True)
    assert off(own) == {"CB3"}
    assert own.summary["frequency_hz"]["min"] == pytest.approx(same.summary["frequency_hz"]["min"], abs=1e-3)
    assert own.summary["budget_ms"] == pytest.approx(same.summary["budget_ms"], abs=3)
    assert own.summary["clearing_budget_ms"] == pytest.approx(own.summary["budget_ms"] + 30)


def test_a_stage_opens_the_breakers_that_it_names_and_all_behind_them(campus, tmp_path):
    loss = {"source": SETS, "event": [{"time_s": 0.5, "trip": "g2"}], "duration_s": 2, "algorithm": "none"}
    run = finished(campus(ufls=[{"below_hz": 59.5, "breakers": ["Line.cb1"]}], **loss), tmp_path / "out")
    assert off(run) == {"CB1", "CB4"}


def test_points_are_the_breakers_and_each_takes_its_own_time(campus):
    loads = "id,breaker,bus,kw,pf,priority,breaker_ms\nchiller,CB1,chiller,100,1,3,80\ntheatres,CB4,theatres,100,1,1,\n"
    simulator = hil_rig.Simulator(campus(loads, capacity_kva=2000, assume_latency_ms=None))
    # The pump is in the model and not in the list, and is behind cb1 all the same.
    assert simulator.step(0.01)["breaker.CB1.kw"] == pytest.approx(250, rel=1e-3)
    simulator.write("breaker.CB1.command", 0)
    assert simulator.step(0.079)["breaker.CB1.closed"] == 1
    points = simulator.step(0.002)
    assert [points[f"breaker.{name}"] for name in ("CB1.closed", "CB4.closed", "CB4.kw")] == [0, 1, 0]


def test_unlike_breakers_land_each_at_its_time_and_can_be_restored():
    breakers, order = UnlikeBreakers(np.ones(3, bool), [10, 30, 10]), np.array([False, False, True])
    breakers.add(0, order)
    breakers.shed(5 * MS, np.array([True, True, False]))
    saved, seen = breakers.save(), []
    for _ in range(2):
        breakers.restore(saved)
        seen.append([(breakers.advance(ms * MS), breakers.closed.tolist()) for ms in (9, 10, 15, 30)])
    expected = [(10, [1, 1, 1]), (15, [0, 1, 1]), (30, [0, 1, 0]), (35, [0, 0, 0])]
    assert seen[0] == seen[1] == [(ms * MS, closed) for ms, closed in expected]


def test_an_armed_table_sheds_whole_breakers_and_keeps_the_feeder_of_a_critical_load(campus, tmp_path):
    loss = {"source": SETS, "event": [{"time_s": 0.5, "trip": "g2"}], "duration_s": 2}
    run = finished(campus(pre_arm=True, **loss), tmp_path / "out")
    with Record(run.folder) as record:
        stays = record.served(record.row(1).table_served)
        assert dict(zip(record.customers.ids, stays, strict=True)) == {"CB1": 1, "CB4": 1, "CB2": 1, "CB3": 0}
    assert run.summary["failed"]["service"] == 0


def test_an_outside_answer_is_judged_as_the_breakers_would_carry_it_out(campus):
    bids = Site(campus()).bidding.first
    for form in (codec, json_codec):
        sent = form.decode(form.encode(BidsRequest(1, 0, 1, bids))).bids
        assert (sent.parent.tolist(), sent.parts.bid.tolist()) == ([-1, 0, -1, -1], [0, 0, 1, 2, 2, 3])
    # It opens cb1 above the theatres, and asks for half of the wards.
    reply = SimpleNamespace(served=np.array([0.0, 1.0, 0.5, 1.0]))
    answer, load = accept(Event(0, 210.0, 0.0, bids), reply, 0, None, False)
    assert (answer.decision, load.served.tolist(), load.total_kw) == (reply, [False, False, False, True], 200)


def test_each_breaker_has_one_coil(campus, tmp_path):
    with switchboard() as board:
        modbus = {"devices": [{"address": board.address}], "timeout_s": 30}
        scenario = campus(
            capacity_kva=480, iterations=1, start_on=False, modbus=modbus, assume_latency_ms=None
        )
        assert launch(scenario, tmp_path / "out", options=RunOptions(budgets=False))[1] is None
        assert coils(board.address, 6) == [True, True, False, True, False, False]
