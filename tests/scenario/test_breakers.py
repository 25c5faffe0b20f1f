"""A load list by breaker: as a table, and placed in the model."""

import csv
import re

import pytest

from dss_models import Feeder
from hil_rig.errors import InputError
from hil_rig.scenario.customer_table import read_customers
from hil_rig.scenario.model_breakers import in_model
from hil_rig.scenario.relays import Stage, shedding_stages
from hil_rig.scenario.starter import proposed_breakers, write_starter
from hil_rig.tables import diagnostics
from tests.campus import LOADS, MODEL, PV

HEAD = "id,breaker,bus,p_kw,pf,priority"
MORE = """
New Line.ring bus1=kitchen bus2=store switch=yes
New Line.twin bus1=kitchen bus2=store switch=yes
New Line.tie bus1=kitchen bus2=annex switch=yes
Open Line.tie 1
"""


@pytest.fixture(scope="module")
def feeder(tmp_path_factory):
    master = tmp_path_factory.mktemp("campus") / "Master.dss"
    master.write_text(MODEL.format(PV.format(bus="surgery", kw=30) + MORE))
    return Feeder(master)


@pytest.fixture
def wired(table, feeder):
    def wired(text):
        with diagnostics.collected() as found:
            customers = in_model(feeder, (), read_customers(table(text)))
        return customers, {each.code: each for each in found}

    return wired


def kw_by_point(customers):
    loads = customers.by_load
    return {point: loads.p_kw[loads.bus_index == at].sum() for at, point in enumerate(loads.buses)}


@pytest.mark.parametrize(
    "heading", ["breaker", "BREAKER", "Circuit Breaker", "CB", "Breaker ID", "CB Tag", "Breaker No."]
)
def test_rows_on_one_breaker_are_one_bid(table, heading):
    text = f"id,{heading},p_kw,q_kvar,priority,critical\na,Q1,10,1,3,no\nb,,20,2,2,no\nc,q1 ,30,3,1,yes\nd,-,5,0,4,no\n"
    customers = read_customers(table(text), need_bus=False)
    assert list(customers.ids) == ["Q1", "b", "d"]
    assert (customers.p_kw.tolist(), customers.q_kvar.tolist()) == ([40, 20, 5], [4, 2, 0])
    assert (customers.priority.tolist(), customers.critical.tolist()) == ([1, 2, 4], [True, False, False])
    assert [customers.load_name(row) for row in range(4)] == ["a (Q1)", "b", "c (Q1)", "d"]


def test_a_column_of_ratings_is_not_taken_for_names(table):
    rows = "p_kw,pf,priority\na,20A,1,1,1\nb,20 A,1,1,1\n"
    assert len(read_customers(table(f"id,Breaker (A),{rows}"), need_bus=False)) == 2
    with pytest.raises(InputError, match="seems to hold ratings"):
        read_customers(table(f"id,Breaker,{rows}"), need_bus=False)


def test_the_model_nests_the_breakers_and_gives_each_its_der(wired):
    customers, _ = wired(LOADS + "lamp,,surgery,1,1,3,no\n")
    assert [(each.name, each.parent, each.element, each.der) for each in customers.breakers] == [
        ("CB1", -1, "line.cb1", ()),
        ("CB4", 0, "line.cb4", ("pvsystem.roof",)),
        ("CB2", -1, "line.cb2", ()),
        ("CB3", -1, "line.cb3", ()),
        ("lamp", 1, "", ()),
    ]


@pytest.mark.parametrize(
    "text",
    [
        "id,bus,p_kw,pf,priority\nCB2,wards,600,1,1",
        "id,bus,p_kw,pf,priority\nLine.cb2,main,600,1,1",
        "Breaker,Load (kW),PF,Priority\nCB2,600,1,1",
        f"{HEAD}\nall wards,Line.CB2,wards,600,1,1",
    ],
)
def test_one_row_for_a_breaker_stands_for_the_loads_behind_it(wired, text):
    customers, found = wired(text)
    assert kw_by_point(customers) == {"east": 200, "west": 400}
    assert (
        "600 kW take the place of the model's own loads east, west (300 kW)"
        in found["rows-replace-loads"].text
    )
    assert found["rows-replace-loads"].severity == "warning"


def test_rows_replace_the_loads_at_their_bus_and_the_others_come_with_the_breaker(wired):
    customers, _ = wired(f"{HEAD}\nlights,cb2,wards,40,1,1\nsockets,cb2,wards,60,1,2")
    assert kw_by_point(customers) == {"wards": 100, "east": 0, "west": 200}
    assert customers.p_kw.tolist() == [300]


def test_a_row_that_adds_to_the_models_loads_says_so(wired):
    customers, found = wired("id,bus,p_kw,pf,priority\npanel,plant,150,1,1\ncb3,ovens,200,1,1")
    assert not customers.breakers
    assert re.search(
        r"row 2: .* beside the model's own loads chiller, pump \(150 kW\)", found["loads-counted-beside"].text
    )


@pytest.mark.parametrize(
    ("rows", "says"),
    [
        ("a,Line.cb9,wards,1,1,1,,", r'row 2: breaker "Line.cb9" is not in .*its switches: cb1, cb2'),
        ("a,cb9,,1,1,1,,", r'row 2: the row has no bus, and breaker "cb9" is not in'),
        ("a,ring,store,1,1,1,,", r'row 2: opening breaker "ring" would shed nothing: it is in a loop'),
        ("a,tie,annex,1,1,1,,", r'row 2: breaker "tie" is open'),
        (
            "a,q1,main,1,1,1,q2,\nb,q2,main,1,1,1,q1,",
            r'row 2: the breakers form a loop: "q1" is fed from "q2" is fed from',
        ),
        (
            "a,cb1,pump,1,1,1,cb4,\nb,cb4,theatres,1,1,1,,",
            r'row 2: breaker "cb1" is behind none .* fed from "cb4"',
        ),
        (
            "a,q1,main,1,1,1,q2,\nb,q1,main,1,1,1,q3,",
            r'row 3: breaker "q1" is fed from "q3" here, and from "q2"',
        ),
        (
            "a,q1,ovens,1,1,1,,\nb,q2,ovens,1,1,1,,",
            r'row 3: load "ovens" is on breaker "q2" here, and row 2 claims it',
        ),
        ("a,cb2,ovens,1,1,1,,", r'row 2: the row is on breaker "cb2", but .* "ovens" is behind none'),
        ("a,cb1,theatres,1,1,1,,\nb,cb4,surgery,1,1,1,,", r'row 2: .* "theatres" is behind "cb4"'),
        (
            "a,cb2,wards,300,1,1,,\nb,,west,200,1,1,,",
            r'row 2: the 300 kW of "a" take in the load that row 3 claims too',
        ),
        (
            "cb2,,wards,300,1,1,,\nLine.cb2,,wards,1,1,1,,",
            r'row 3: "Line.cb2" and "cb2" of row 2 would be one breaker',
        ),
        (
            "a,cb2,east,100,1,1,,\nb,cb2,west,200,1,1,,\nCB2,,wards,300,1,1,,",
            r'row 4: "CB2" is the sum of the other',
        ),
        (
            "a,cb2,,1,1,1,,\nb,cb2,,1,1,1,,",
            r'row 2: give the row its bus: breaker "cb2" feeds loads at annex, wards',
        ),
        (
            "a,cb2,east,1,1,1,,\nb,q1,west,1,1,1,,\nc,q1,ovens,1,1,1,,",
            r'row 4: breaker "q1" cannot feed both',
        ),
        ("a,q1,main,1,1,1,,30\nb,q1,main,1,1,1,,40", r'row 3: breaker "q1" takes 40 ms here, and 30 ms'),
        ("a,q1,main,1,1,1,,-3", r"row 2.* is not a time from 0"),
        ("a,q1,main,1,1,1,,slow", r"row 2.*slow"),
    ],
)
def test_bad_wiring_gets_one_line_that_names_the_row(wired, rows, says):
    with pytest.raises(InputError, match=says) as refusal:
        wired(f"{HEAD},Fed from,breaker_ms\n{rows}\n")
    assert "\n" not in str(refusal.value)


def test_a_stage_by_share_leaves_the_feeder_of_a_critical_load_and_the_breakers_of_other_stages(wired):
    customers, _ = wired(LOADS)
    stages = [Stage(below_hz=59, breakers=("cb3",)), Stage(below_hz=58, share="10%")]
    assert [
        [customers.ids[at] for at in relay.command().loads.nonzero()[0]]
        for relay in shedding_stages(stages, customers, 60, 0)
    ] == [["CB3"], ["CB2"]]
    with pytest.raises(InputError, match='ufls 1, breakers: "pump" is a load; name its breaker, "CB1"'):
        shedding_stages([Stage(below_hz=59, breakers=("pump",))], customers, 60, 0)
    with pytest.raises(ValueError, match="either share or breakers"):
        Stage(below_hz=59, share=0.1, breakers=("cb3",))


def test_init_proposes_the_nearest_switch_of_each_load(feeder, tmp_path):
    path = write_starter(
        tmp_path, feeder.script.master, feeder.loads, breakers=proposed_breakers(feeder, [])
    )[1]
    proposed = {row["id"]: row["breaker"] for row in csv.DictReader(path.read_text().splitlines())}
    assert proposed == {
        "chiller": "cb1",
        "pump": "cb1",
        "theatres": "cb4",
        "east": "cb2",
        "west": "cb2",
        "ovens": "cb3",
    }
    assert in_model(feeder, (), read_customers(path)).p_kw.tolist() == [150, 100, 300, 200]
