"""What loads draw by the model's shapes, against plain OpenDSS; and by a user's table."""

import pandas as pd
import pytest
from pytest import approx

import hil_rig
from hil_rig.errors import InputError
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.settings import Scenario
from hil_rig.sim.site import Site
from tests.days import BASES, OFFICE, RANKED, STIFF, plain_kva

TIMES_S = [3600 * hours for hours in (0.2, 1, 1.7, 3, 4, 5.2, 5.9, 7, 9.4, 50)]
EVEN, UNEVEN = "npts=3 interval=2 mult=(.2 .6 1)", "npts=3 hour=(2 4 6) mult=(.2 .6 1)"
ACTUAL = "npts=3 interval=2 mult=(20 60 80) useactual=yes"


@pytest.fixture
def site(table):
    def site(model=OFFICE, **given):
        return Site(load_scenario(Scenario(), feeder=table(model + BASES, "site.dss"), **given))

    return site


def drawn_kva(site, time_s):
    bids = site.bidding.next(time_s)
    return bids.p_kw + 1j * bids.q_kvar


@pytest.mark.parametrize(
    ("shape", "load", "mode"),
    [
        (EVEN, "daily=s", "daily"),
        (EVEN + " qmult=(1 0 .5)", "yearly=s", "yearly"),
        (EVEN + " interpolation=edge", "duty=s", "duty"),
        (EVEN, "daily=s", "yearly"),
        (EVEN, "yearly=s", "daily"),
        (EVEN, "daily=s status=fixed", "daily"),
        ("npts=1 interval=1 mult=(.3)", "daily=s", "daily"),
        ("npts=4 minterval=15 mult=(.1 .9 .5 .7)", "daily=s", "daily"),
        (UNEVEN, "daily=s", "daily"),
        ("npts=3 hour=(0 4 6) mult=(.2 .6 1) qmult=(1 .5 0) interpolation=edge", "daily=s", "daily"),
        (ACTUAL, "daily=s", "daily"),
        (ACTUAL, "daily=s kw=100 kvar=20", "daily"),
        (ACTUAL + " qmult=(0 5 9)", "daily=s", "daily"),
    ],
)
def test_a_customer_draws_what_its_load_does_in_opendss(site, shape, load, mode):
    model = f"{STIFF}new loadshape.s {shape}\nnew load.a bus1=main kv=0.48 kw=100 pf=0.8 {load}\nset loadmult=1.2\n"
    ours = site(f"{model}set mode={mode}\n", load_shapes=True, start_time="00:07")
    # Straight lines are followed to within 1% of the peak.
    assert [drawn_kva(ours, time_s).sum() for time_s in TIMES_S] == approx(
        plain_kva(model, [time_s + 420 for time_s in TIMES_S], mode), abs=1.6 if shape == UNEVEN else 0.01
    )


@pytest.mark.parametrize(
    ("text", "at_hours", "kw"),
    [
        ("time,all\n00:00,0.5\n12:00,1\n", (0, 7, 19), [400, 800, 400]),
        ("Hour;Load (%)\n1;25\n12;50\n24;100\n", (0, 7, 18.5), [200, 400, 800]),
        ("time_s,Campus meter (MW)\n0,0.1\n3600,0.2\n", (0, 1, 99), [100, 200, 200]),
        ("Date,Time,kW\n2025-03-04,00:00,80\n2025-03-05,06:00,160\n", (0, 23, 24, 70), [80, 80, 160, 160]),
        ("time,Day,A,Remark\n00:00,0.1,1,quiet\n", (0,), [260]),
        ("time,Load.B (kW),b (kvar)\n00:00,50,10\n", (0, 6), [350 + 10j, 650 + 10j]),
    ],
)
def test_a_table_gives_the_loads_from_start_time(site, table, text, at_hours, kw):
    ours = site(customers=table(RANKED), load_shapes=table(text, "shapes.csv"), start_time="06:00")
    assert [drawn_kva(ours, 3600 * hours).sum() for hours in at_hours] == approx(kw)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,a,chiler\n00:00,1,1\n", 'row 1: column "chiler" is no load, breaker or shape'),
        ("time,all\n00:00,1\n01:00,85\n", 'row 3: all "85" is too large for a multiplier'),
        ("time,all\n00:00,1\n01:00,\n", "row 3: all"),
        ("time,all\n10:00,1\n09:00,1\n", "row 3: .* is not later than the row before"),
        ("time,all,a\n00:00,1,\n", "row 2: a is empty"),
        ("time,a,load.a\n00:00,1,1\n", "are for the same loads"),
        ("time,a (kVA)\n00:00,1\n", "is in kVA"),
        ("time\n00:00\n", "there is no column of loads"),
    ],
)
def test_a_table_that_cannot_be_followed_is_refused(site, table, text, message):
    with pytest.raises(InputError, match=message):
        site(customers=table(RANKED), load_shapes=table(text, "shapes.csv"))


def test_settings_beside_which_shapes_cannot_work_are_refused(site, table):
    late = table("time_s,capacity_kva\n10,500\n", "late.csv")
    for given, message in (
        ({"rebid": True}, "rebid draws other demands"),
        ({"plant": "dpsim", "source_kind": "diesel"}, "another simulator"),
        ({"capacity_profile": late}, "the first row is at 10 s"),
        (
            {"algorithm": "gra-pf", "customers": table("id,bus,p_kw,q_kvar,utility\nx,a,1,0,1\n")},
            "no customers",
        ),
    ):
        with pytest.raises(InputError, match=message):
            assert site(load_shapes=True, **given).schedule


def test_a_series_is_kept_in_the_runs_folder_and_the_run_replays(table, tmp_path):
    from hil_rig.drivers.replay import compare_decisions, replay_plant
    from hil_rig.experiment.launcher import RunOptions, launch
    from hil_rig.record.reader import Record

    shape = pd.Series([0.5, 1.0, 0.5], pd.to_timedelta([0, 1, 2], "h"))
    run = hil_rig.run(
        Scenario(), feeder=table(OFFICE + BASES, "site.dss"), customers=table(RANKED), load_shapes=shape,
        capacity_kva=650, duration_s=9000, assume_latency_ms=10, out=tmp_path / "run",
    )  # fmt: skip
    assert run.iterations.time_s.tolist() == [0, 3600, 7500]
    scenario = load_scenario(tmp_path / "run")
    assert scenario.load_shapes == str(tmp_path / "run/inputs/load_shapes.csv")
    with Record(tmp_path / "run") as record:
        options = RunOptions(in_process=True, budgets=False)
        folder, _ = launch(
            scenario, tmp_path / "again", lambda each: replay_plant(record, each), None, options
        )
        with Record(folder) as again:
            assert compare_decisions(record, again).identical
            assert again.columns("served_kwh") == approx(record.columns("served_kwh"))
