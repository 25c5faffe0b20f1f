"""What a run does not represent is named, and is not passed."""

import tomllib
from pathlib import Path

import pytest
from pytest import approx

from dss_models import Feeder, LoadedFeeder, coverage
from dss_models.engine import properties, vocabulary
from dss_models.reading import script
from tests.dss_models.models import BASES, HEAD, LINE, LOAD, SIMPLE, write
from tests.dss_models.topology.test_islands import BARE, BATTERY, FORM, OPEN, SITE

ALL = {"capacity", "voltage", "rating", "trip"}
SHAPE = "new loadshape.s npts=2 mult=[1 0.5]\n"
PV = "new pvsystem.p bus1=a kv=12.47 kva=100 pmpp=90 "
STORE = "new storage.b bus1=a kv=12.47\nnew storagecontroller.c element=line.feed "
VOLT_VAR = (
    PV + "\nnew xycurve.c npts=2 xarray=[0.5 1.5] yarray=[0 0]\nnew invcontrol.i mode=voltvar vvc_curve1=c "
)
BANK = SHAPE + "new capacitor.c bus1=a kv=12.47 kvar=300\nnew capcontrol.k capacitor=c element=line.feed "
REGULATOR = "new transformer.r buses=[a r] kvs=[12.47 12.47]\nnew regcontrol.r transformer=r winding=2 "
CURVE = "new tcc_curve.low npts=1 c_array=[0.5] t_array=[0.1]\n"
RELAY = CURVE + "new line.spur bus1=a bus2=z\nnew relay.r monitoredobj=line.spur "
MOTOR = "new indmach012.pump bus1=a kv=12.47 kw=40 kva=50 conn=delta slipoption=variableslip\n"


def test_every_name_that_opendss_has_is_classified_once():
    commands, options = vocabulary()
    theirs = {
        kind: set(names) for kind, names in {**properties(), "set": options, "command": commands}.items()
    }
    read = tomllib.loads(Path(coverage.__file__).with_suffix(".toml").read_text())
    assert read["class"].keys() == theirs.keys()
    for kind, lists in read["class"].items():
        names = " ".join(lists.values()).split()
        gaps = {
            key
            for gap in coverage.table()[1]
            if kind in gap.classes.split()
            for key in gap.properties.split()
        }
        assert sorted([*names, *gaps & theirs[kind]]) == sorted(theirs[kind]), kind
    assert set(read["class"]["set"]["represented"].split()) >= script._BUILDING_OPTIONS


def test_a_property_or_a_class_that_is_not_classified_is_not_represented(tmp_path, monkeypatch):
    known, gaps = coverage.table()
    older = {kind: names - {"kvar"} for kind, names in known.items() if kind != "pvsystem"}
    monkeypatch.setattr(coverage, "table", lambda: (older, gaps))
    doubts = Feeder(write(tmp_path, SIMPLE + PV)).doubts
    assert doubts.keys() == ALL and "load kvar, pvsystem bus1" in doubts["trip"]


@pytest.mark.parametrize(
    ("text", "code", "checks"),
    [
        (SHAPE + "edit load.shop daily=s", "load-shapes", set()),
        (SHAPE + "edit vsource.source daily=s", "source-shapes", ALL),
        (SHAPE + MOTOR + "~ yearly=s", "source-shapes", ALL),
        (STORE + "modedischarge=time", "storage-schedule", ALL),
        (SHAPE + STORE + "modecharge=loadshape daily=s", "storage-schedule", ALL),
        (STORE + "resetlevel=0.5", "storage-history", ALL),
        (STORE + "modedischarge=peakshave modecharge=time resetlevel=0.8 seasontargets=[8000]", None, set()),
        (STORE + "modedischarge=support modecharge=peakshavelow kwtarget=1 kwtargetlow=0", None, set()),
        (STORE + "modedischarge=time enabled=no", None, set()),
        (BANK + "type=time on=8 off=20", "timed-capacitor", ALL),
        (BANK + "type=volt on=110 off=130", None, set()),
        (BANK + "type=pf on=0.5 off=-0.5", None, set()),
        (VOLT_VAR + "rateofchangemode=lpf lpftau=5", "inverter-control-memory", ALL),
        (VOLT_VAR + "voltage_curvex_ref=rated rateofchangemode=inactive hysteresis_offset=0", None, set()),
        (PV + "\nnew expcontrol.e slope=1", "inverter-control-memory", {"voltage"}),
        (PV + "\nnew expcontrol.e slope=1 vregtau=0", None, set()),
        (PV + "\n" + REGULATOR + "reversible=yes", "reversing-regulator", {"voltage"}),
        (REGULATOR + "reversible=yes inversetime=no", None, set()),
        ("new fault.f bus1=a.1 r=5000 ontime=0.2", "timed-fault", ALL),
        (RELAY + "type=voltage kvbase=12.47 undervoltcurve=low", "model-relay", {"trip"}),
        (RELAY + "type=voltage kvbase=12.47 undervoltcurve=low state=open", None, set()),
        (RELAY + "type=reversepower", "model-relay", {"trip"}),
        (RELAY + "groundcurve=low groundtrip=50", "ground-protection", {"rating"}),
        (PV + "safevoltage=85", "safe-voltage", set()),
        (PV + "kp=0.1 kvdc=20 %x=30 class=2 spectrum=default amplimit=5", None, set()),
        ("new gicline.g bus1=a bus2=far r=1", "unrepresented-class", ALL),
        ("set hour=19", "model-clock", set()),
        ("capacity", "unrun-command", ALL),
        (
            "new monitor.m element=line.feed\nedit line.feed faultrate=1\nset normvminpu=0.9 hour=0",
            None,
            set(),
        ),
    ],
)
def test_a_gap_is_named_and_leaves_its_checks_open(tmp_path, text, code, checks):
    feeder = Feeder(write(tmp_path, f"{HEAD}{LINE}{LOAD}{text}\n{BASES}"))
    codes = {each.code for each in feeder.diagnostics} & {gap.code for gap in coverage.table()[1]}
    assert codes - {"induction-machine"} == ({code} if code else set()) and feeder.doubts.keys() == checks


def test_what_lies_beyond_the_customers_island_is_no_gap(tmp_path):
    beyond = SHAPE + "edit vsource.source daily=s\n" + MOTOR.replace("bus1=a", "bus1=gate")
    feeder = Feeder(write(tmp_path, BARE + beyond + SITE + BATTERY + OPEN + BASES + FORM))
    assert [each.code for each in feeder.diagnostics] == ["idle-source", "forming-unit"]
    assert not feeder.motors_kva


@pytest.mark.parametrize(("taken", "checks"), [((), ["trip"]), (["bess"], [])])
def test_a_forming_units_amp_limit_needs_a_source_table(tmp_path, taken, checks):
    master = write(tmp_path, f"{BARE}{SITE}{BATTERY}~ amplimit=90\n{OPEN}{FORM}")
    assert list(Feeder(master, taken).doubts) == checks


@pytest.mark.parametrize(("kvar", "verdict"), [(250, "inconclusive"), (350, "pass")])
def test_a_forming_unit_has_only_so_many_kvar(tmp_path, run, kvar, verdict):
    # The shop takes 300 kvar, and its line 12.
    master = write(tmp_path, f"{BARE}{SITE}{BATTERY}~ kvarmax={kvar}\n{OPEN}{FORM}")
    assert run(feeder=master, capacity_kva=1500, iterations=1).summary["verdict"] == verdict


@pytest.mark.parametrize("units", [{}, {"source_kind": "inverter"}], ids=["quasi-static", "dynamic"])
@pytest.mark.parametrize(("left_kva", "sags"), [(2400, False), (400, True)])
def test_a_motor_is_load_and_leaves_trip_open_once_the_island_sags(
    tmp_path, run, table, units, left_kva, sags
):
    profile = table(f"time_s,capacity_kva\n0,2500\n1,{left_kva}\n")
    master = write(tmp_path, HEAD + LINE + LOAD + MOTOR + BASES)
    summary = run(
        feeder=master, capacity_profile=profile, start_on=True, assume_latency_ms=20, **units
    ).summary
    assert summary["other_load_kw"] == approx(40, abs=1)
    assert any("indmach012.pump" in line for line in summary["warnings"])
    assert ("indmach012.pump" in summary["inconclusive"].get("trip", "")) == sags


@pytest.mark.parametrize("dynamics", ["h=3", "shaftmodel=maker.dll"])
def test_a_generators_dynamics_matter_only_to_the_dynamic_plant(tmp_path, dynamics):
    feeder = Feeder(write(tmp_path, f"{SIMPLE}new generator.g bus1=a kv=12.47 kw=100 {dynamics}"))
    during = feeder.diagnostics_during
    assert not feeder.doubts and not during["sag"] and during["dynamics"][-1].check == "trip"


def test_a_fuse_on_a_load_is_not_judged_and_says_so(tmp_path):
    feeder = Feeder(write(tmp_path, SIMPLE + "new fuse.f monitoredobj=load.shop ratedcurrent=100"))
    assert list(feeder.doubts) == ["rating"] and "fuse.f" in feeder.doubts["rating"]


@pytest.mark.parametrize(("kv", "named"), [(21.6, True), (13.8, True), (7.2, True), (12, False), (13, False)])
@pytest.mark.parametrize("model", [1, 2, 5])
def test_a_load_whose_kv_does_not_fit_is_named_and_its_customers_draw_their_power(tmp_path, kv, named, model):
    loads = f"new load.shop bus1=src kv={kv} kw=900 model={model}\nnew load.other bus1=src kv=12.47 kw=10\n"
    feeder = Feeder(write(tmp_path, HEAD + loads + BASES))
    assert any(f"load.shop has {kv} kV on 12.47 kV" in line for line in feeder.base_case.warnings) == named
    replaced, kept = (LoadedFeeder(feeder, [point], own_models=True) for point in ("shop", "other"))
    assert not any(each.check for each in replaced.diagnostics)
    assert {each.check for each in kept.diagnostics if each.check} == (ALL if named else set())
    if named:
        assert replaced.settle([900], [0]).source_kw == approx(910, abs=0.1)


def test_a_unit_whose_kv_does_not_fit_is_inconclusive(tmp_path):
    model = LoadedFeeder(Feeder(write(tmp_path, SIMPLE + PV + "kv=7.2")), ["shop"])
    assert {each.check for each in model.diagnostics if "pvsystem.p has 7.2 kV" in each.text} == {"", *ALL}
