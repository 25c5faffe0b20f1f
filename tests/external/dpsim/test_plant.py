"""DPsim in the loop, against our own plant, against ANDES's figures and against plain OpenDSS."""

import json
from importlib.util import find_spec

import pytest

from hil_rig.errors import InputError
from hil_rig.scenario.settings import Scenario
from tests.report.reading import drawn
from tests.support import hil_rig, lacking, shared


@pytest.fixture
def emt(run):
    if not find_spec("dpsimpy"):
        lacking("the emt extra")
    return lambda scenario="diesel-island", **given: run(
        scenario, **{"plant": "dpsim", "duration_s": 2} | given
    )


def test_diesel_island_passes_and_lies_over_our_own_plant(emt, run, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    theirs, ours = emt(assume_latency_ms=100), run("diesel-island", assume_latency_ms=100)
    assert (theirs.verdict, capfd.readouterr().err, (tmp_path / "logs").exists()) == ("pass", "", False)
    (one,), (other,) = theirs.iterations.itertuples(), ours.iterations.itertuples()
    assert (one.time_s, one.served_kw) == (other.time_s, other.served_kw)
    assert one.nadir_hz == pytest.approx(other.nadir_hz, abs=0.3)
    assert one.rocof_hz_s == pytest.approx(other.rocof_hz_s, rel=0.1)
    assert one.sag_pu == pytest.approx(other.sag_pu, abs=0.015)
    assert one.source_kw == pytest.approx(other.source_kw, rel=0.002)

    assert hil_rig("compare", ours.folder, theirs.folder, "--out", "both.html").returncode == 0
    lowest_hz = [min(hz for _, hz in trace) for trace in drawn(tmp_path / "both.html", "Frequency").values()]
    assert lowest_hz == pytest.approx([other.nadir_hz, one.nadir_hz], abs=0.01)


def test_detection_adds_to_the_delay_and_the_sites_limits_are_judged(emt, run):
    limits = {"min_hz": run("diesel-island", assume_latency_ms=100).summary["frequency_hz"]["min"] - 0.4}
    prompt, late = (emt(assume_latency_ms=100, detect_ms=ms, limits=limits) for ms in (0, 150))
    assert (prompt.iterations.limits[0], late.iterations.limits[0]) == ("pass", "fail")


@pytest.mark.parametrize(("share", "element"), [(0.85, ""), (1.15, "UF2")])
def test_the_longest_safe_delay_is_within_15_percent_of_our_own_plants(emt, run, share, element):
    budget_ms = run("diesel-island", assume_latency_ms=0).iterations.budget_ms[0]
    slow = emt(assume_latency_ms=share * budget_ms)
    assert (slow.verdict, slow.iterations.trip_element[0]) == ("fail" if element else "pass", element)


def test_the_nadir_is_that_of_andes(emt):
    case = shared("dynamics/diesel-loss-35")
    nadir_hz = emt(case / "scenario.toml", assume_latency_ms=0).iterations.nadir_hz[0]
    assert nadir_hz == pytest.approx(json.loads((case / "expected.json").read_text())["nadir_hz"], abs=0.1)


MODEL = """
New Circuit.mine bus1=gen basekv=4.16 r1=0 x1=0.00001 r0=0 x0=0.00001
New Transformer.up buses=[gen hv] conns=[wye delta] kvs=[4.16 12.47] kvas=[3000 3000]
~ xhl=5 %loadloss=1 %imag=1 %noloadloss=0.3
New Line.cable bus1=hv bus2=far r1=0.3 x1=0.2 r0=0.9 x0=0.6 c1=300 c0=300 length=4 units=km
New Capacitor.bank bus1=far kv=12.47 kvar=300 conn=delta
New Transformer.down buses=[far lv] conns=[delta wye] kvs=[12.47 0.48] kvas=[1500 1500] xhl=6 taps=[1 1.025]
New Load.pump bus1=lv kv=0.48 kw=700 kvar=300 model=1
New Load.heater bus1=far conn=delta kv=12.47 kw=400 kvar=50 model=2
{more}
Set VoltageBases=[4.16 12.47 0.48]
CalcVoltageBases
"""


def island(table, more=""):
    units = [{"kind": "diesel", "bus": "gen", "kva": kva, "isochronous": True} for kva in (2000, 400)]
    return {
        "feeder": table(MODEL.format(more=more), "mine.dss"),
        "customers": table("id,bus,p_kw,q_kvar,utility\nmill,pump,700,300,5\n"),
        "source": units,
        "event": [{"time_s": 0, "trip": "g2"}],
        "start_on": True,
        "scenario": Scenario(),
    }


def test_transformers_lines_capacitors_and_loads_settle_where_opendss_does(emt, table):
    import opendssdirect

    dss = opendssdirect.NewContext()
    dss.Text.Commands(MODEL.format(more="") + "Solve")
    dss.Circuit.SetActiveBus("lv")
    low_pu, (kw, kvar) = dss.Bus.puVmagAngle()[0], dss.Circuit.TotalPower()

    done = emt(**island(table))
    assert done.verdict == "pass"
    assert done.buses.set_index("name").v_min_pu["lv"] == pytest.approx(low_pu, abs=0.002)
    assert (done.iterations.source_kw[0], done.iterations.source_kvar[0]) == pytest.approx(
        (-kw, -kvar), abs=2
    )


@pytest.mark.parametrize(
    ("more", "settings", "cause"),
    [
        ("New Reactor.choke bus1=far kv=12.47 kvar=50", {}, "reactor.choke cannot be converted"),
        ("New PVSystem.roof bus1=lv kv=0.48 pmpp=50 kva=50", {}, "pvsystem.roof cannot be converted"),
        ("New Load.lamp bus1=lv.1 phases=1 kv=0.277 kw=1", {}, "load.lamp does not have three phases"),
        ("New Load.motor bus1=lv kv=0.48 kw=9 model=3", {}, "load.motor has model=3"),
        ("New RegControl.tap transformer=down winding=2 vreg=120 ptratio=2.31", {}, "regcontrol.tap cannot"),
        ("", {"start_on": False}, "needs start_on"),
        ("", {"event": [{"time_s": 1, "close": "g2"}]}, "not the loss of a diesel set"),
        ("", {"source": [{"kind": "inverter", "bus": "gen", "kva": 999}] * 2}, "g1 is an inverter"),
        ("", {"pre_arm": True}, "pre_arm is for our own plant"),
        ("", {"ufls": [{"below_hz": 59, "share": 0.2}]}, "ufls is for our own plant"),
    ],
)
def test_what_cannot_be_converted_is_refused_by_name(emt, table, more, settings, cause):
    with pytest.raises(InputError, match=cause):
        emt(**island(table, more) | settings)
