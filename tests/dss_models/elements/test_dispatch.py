"""PV, storage and generators over a day, against plain OpenDSS in its own time modes."""

import os
import random

import opendssdirect
import pytest
from pytest import approx

from dss_models import Feeder, LoadedFeeder
from tests.dss_models.models import BASES, CUSTOMER, HEAD, LINE, source_power, write

SITE = f"{HEAD}{LINE}new load.shop bus1=a kv=12.47 kw=900 kvar=300 {CUSTOMER}\n"
CURVES = """
new xycurve.heat npts=3 xarray=[0 25 75] yarray=[1.2 1 0.6]
new xycurve.inverter npts=4 xarray=[0.1 0.2 0.4 1] yarray=[0.8 0.88 0.93 0.97]
"""
# For each class, the settings that are drawn. One of each tuple is given half the time, in this order.
DRAWN = {
    "pvsystem kva=500 pmpp=520": [
        ("irradiance=0.8", "irradiance=1.1"), ("daily=s", "daily=s yearly=t duty=t dutystart=3"), ("daily=s",),
        ("tdaily=warm", "temperature=60"), ("p-tcurve=heat",), ("effcurve=inverter",), ("%pmpp=70",),
        ("pf=0.9", "pf=-0.95", "kvar=150"), ("wattpriority=yes", "pfpriority=yes"), ("kvarmax=100", "kvarmaxabs=60"),
        ("%cutin=5 %cutout=5", "%cutin=40 %cutout=10", "%cutin=0.1"), ("varfollowinverter=yes",),
        ("%pminnovars=20 %pminkvarmax=50",), ("model=2", "limitcurrent=yes", "balanced=yes"), ("conn=delta",),
    ],
    "storage kwrated=500 kva=520 kwhrated=2000": [
        ("kwhrated=900", "kwhrated=30000"), ("%stored=55", "%stored=20"), ("%stored=70",), ("%reserve=10",),
        ("%discharge=60",), ("%charge=35",), ("%effcharge=80 %effdischarge=85", "%idlingkw=3"), ("%kwrated=70",),
        ("state=discharging", "state=charging", "kw=210", "kw=-130"), ("daily=s", "daily=s yearly=t duty=t"),
        ("daily=s",), ("dispmode=follow", "dispmode=external", "dispmode=loadlevel", "dispmode=price"),
        ("dispmode=follow", "class=1"),
        ("dischargetrigger=0.62",), ("chargetrigger=0.33",), ("timechargetrig=-1", "timechargetrig=9"),
        ("pf=0.9", "kvar=250", "pf=-0.85"), ("wattpriority=yes", "pfpriority=yes"), ("effcurve=inverter",),
        ("model=2", "kvarmax=100", "conn=delta", "%cutin=10 %cutout=5"),
    ],
    "generator kw=400": [
        ("pf=0.9", "pf=-0.95", "kvar=50", "pf=1"), ("kva=600",), ("daily=s", "daily=s yearly=t duty=t dutystart=3"),
        ("daily=s", "daily=actual", "daily=actual kw=100"), ("model=2", "model=4", "model=5", "model=7"),
        ("dispmode=loadlevel dispvalue=0.62", "dispmode=price dispvalue=0.62", "dispmode=price dispvalue=1 forceon=y"),
        ("status=fixed", "conn=delta"), ("usefuel=yes fuelkwh=900 %fuel=90 %reserve=15", "fuelkwh=10"),
        ("model=3 vpu=1.05 maxkvar=80 minkvar=-80", "h=2 xdp=0.3", "class=2", "balanced=yes"),
    ],
}  # fmt: skip
OPTIONS = [
    ("set genmult=0.8",), ("set loadmult=1.1",), ("set defaultdaily=s",), ("set pricecurve=cost", "set pricesignal=1"),
    ("set mode=daily", "set mode=daily", "set mode=yearly", "set mode=duty"),
]  # fmt: skip
STEP_S, HOURS = 60, 4


def drawn_model(rng):
    def some(choices):
        return [rng.choice(each) for each in choices if rng.random() < 0.5]

    def values(low, high, count):
        return "[" + " ".join(f"{rng.uniform(low, high):.3f}" for _ in range(count)) + "]"

    kind, _, fixed = (key := rng.choice(list(DRAWN))).partition(" ")
    low = -0.8 if kind == "storage" else 0.0
    times = rng.choice(
        ["interval=1", "minterval=20", "interval=0 hour=[0 2 5 9 10 15 20 24] interpolation=edge"]
    )
    more = rng.choice(["", "", "useactual=yes", f"qmult={values(0, 1, 8)}", "action=normalize"])
    return "\n".join([
        SITE + CURVES,
        f"new loadshape.s npts=8 {times} mult={values(low, 0.95, 8)} {more}",
        f"new loadshape.t npts=5 interval=2 mult={values(low, 1, 5)}",
        f"new loadshape.actual npts=6 mult={values(0, 500, 6)} qmult={values(-90, 90, 6)} useactual=yes",
        f"new tshape.warm npts=6 interval=2 temp={values(0, 70, 6)}",
        f"new priceshape.cost npts=6 interval=1 price={values(0, 1, 6)}",
        f"new {kind}.unit bus1=a kv=12.47 {fixed} {' '.join(some(DRAWN[key]))}",
        BASES + "solve",
        *some(OPTIONS),
    ])  # fmt: skip


def plain_day(text, start_s):
    """The source's kW and kvar at each step, with the load held as the rig holds a customer."""
    dss = opendssdirect.NewContext()
    mode = "" if "set mode" in text else "set mode=daily"
    for line in f"{text}\n{mode}\nedit load.shop status=fixed\nset stepsize={STEP_S} number=1".splitlines():
        dss.Text.Command(line)
    dss.Text.Command("set tolerance=1e-8 maxiter=2000 sampleenergymeters=yes")  # Only the meters burn fuel.
    dss.Solution.Hour(start_s // 3600)
    dss.Solution.Seconds(start_s % 3600 - STEP_S / 2)  # It then solves in the middle of each step.
    for _ in range(HOURS * 3600 // STEP_S):
        dss.Solution.Solve()
        yield source_power(dss)
    dss.Text.Command("clear")


def our_day(model, start_s):
    """The same, or None from the first step that is inconclusive."""
    der, state, states = model.der, model.der.start(start_s), {}
    unsure = any(each.check for each in (*model.diagnostics, *der.diagnostics_at_start(start_s)))
    for time_s in range(start_s, start_s + HOURS * 3600, STEP_S):
        unsure = unsure or any(der.diagnostics_at(time_s, state))
        if (output := der.output(time_s, state)) not in states:
            states[output] = model.trial([900], [300], supply=output)
        yield None if unsure else (states[output].source_kw, states[output].source_kvar)
        state = der.after(time_s, state, states[output].storage_kw, STEP_S)


def disagreement(folder, seed):
    """(steps compared, the first that differs). OpenDSS keeps time in steps, so a change may be two steps out."""
    rng = random.Random(seed)
    text, start_s = (
        drawn_model(rng),
        rng.choice([0, 1, 2, 7, 9, 13, 19, 22]) * 3600 + rng.choice([0, 0, 1020]),
    )
    if "usefuel" in text:  # In OpenDSS, model 7 alone runs on with an empty tank. In the rig it stops.
        text = text.replace("model=7", "model=1")
    ours = list(our_day(LoadedFeeder(Feeder(write(folder, text)), ["shop"]), start_s))
    theirs = list(plain_day(text, start_s))
    tolerance = 1.5 if "model=3" in text else 0.5  # Its kvar converges slowly.
    for step, powers in enumerate(ours[:-2]):
        if powers and not any(
            powers == approx(near, abs=tolerance) for near in theirs[max(step - 2, 0) : step + 3]
        ):
            return step, f"seed {seed}, from {start_s} s, step {step}: {powers}, not {theirs[step]}\n{text}"
    return sum(map(bool, ours)), ""


def test_drawn_units_agree_with_plain_opendss_or_are_inconclusive(tmp_path):
    draws = int(os.environ.get("DISPATCH_DRAWS", 30))
    results = [disagreement(tmp_path, seed) for seed in range(draws)]
    assert [why for _, why in results if why] == []
    assert sum(steps for steps, _ in results) > 0.75 * draws * HOURS * 3600 / STEP_S


EVENING = "new loadshape.plan npts=24 mult=[" + "0.2 " * 16 + "0.9 " * 8 + "]\n"
BATTERY = EVENING + "new storage.b bus1=a kv=12.47 kwrated=500 kwhrated=20000 %stored=80 daily=plan "
SUN = EVENING + "new pvsystem.p bus1=a kv=12.47 kva=500 pmpp=500 daily=plan "
CONTROLLER = "\nnew storagecontroller.c element=line.feed kwtarget=2000 "


@pytest.fixture
def at_time(tmp_path, run, table, gra_endpoint):
    """Two events, ten minutes apart, with the shop on an ample source."""

    def at_time(units, start_time):
        return run(
            feeder=write(tmp_path, f"{SITE}{units}\n{BASES}"), start_time=start_time, start_on=True, reserve_kva=0,
            capacity_profile=table("time_s,capacity_kva\n0,2500\n600,2400\n"), controller=gra_endpoint,
        )  # fmt: skip

    return at_time


@pytest.mark.parametrize(
    ("units", "start_time", "given_kw"),
    [
        (BATTERY + "dispmode=follow", "10:00", 100),
        (BATTERY + "dischargetrigger=0.8", "02:00", -500),
        (BATTERY + "dischargetrigger=0.8", "01:55", -500),
        (BATTERY + "dischargetrigger=0.8", "19:00", 500),
        (BATTERY + "dischargetrigger=0.8 state=idling", "05:00", -5),
        (BATTERY + "dispmode=follow\nnew storage.x bus1=a kv=12.47" + CONTROLLER + "elementlist=[x]", "10:00", 100),
        (SUN.replace("npts=24", "useactual=yes npts=24"), "19:00", 450),
        # 40 kWh of fuel last eight minutes.
        ("new generator.g bus1=a kv=12.47 kw=300 pf=1 usefuel=yes fuelkwh=100 %fuel=60 %reserve=20", "10:00", 0),
    ],
)  # fmt: skip
def test_a_run_has_the_output_of_its_time_of_day(at_time, units, start_time, given_kw):
    result = at_time(units, start_time)
    assert result.summary["verdict"] == "pass"
    assert result.iterations["source_kw"].iloc[-1] == approx(
        900 - given_kw, abs=15
    )  # But for the line's losses.


@pytest.mark.parametrize(
    ("units", "start_time", "named"),
    [
        (BATTERY + "dischargetrigger=0.8", "05:00", "TimeChargeTrig"),
        (BATTERY + CONTROLLER, "01:55", "TimeChargeTrigger"),
        (BATTERY + CONTROLLER + "%ratecharge=100", "19:00", None),
        (BATTERY + CONTROLLER + "timechargetrigger=-1", "01:55", None),
        (SUN + "%cutin=30 %cutout=10", "10:00", "%CutIn"),
        (SUN + "%cutin=30 %cutout=10", "19:00", None),
    ],
)
def test_an_output_that_depends_on_an_unknown_past_is_inconclusive_only_then(
    at_time, units, start_time, named
):
    reasons = at_time(units, start_time).summary["inconclusive"]
    assert named in reasons["capacity"] if named else not reasons


def test_the_least_output_ahead_has_a_battery_that_starts_to_charge(tmp_path):
    der = LoadedFeeder(Feeder(write(tmp_path, f"{SITE}{BATTERY}dischargetrigger=0.8\n{BASES}")), ["shop"]).der
    asked_kw = [dict(der.output(3600, der.start(3600), until_s=until_s)[0])["kw"] for until_s in (7199, 7300)]
    assert asked_kw == [0, -500]


def test_a_share_of_the_load_is_taken_with_the_sun_of_the_start(tmp_path, run):
    master = write(tmp_path, f"{SITE}{SUN}pf=1\nedit load.shop kvar=0\n{BASES}")
    result = run(feeder=master, capacity_kva="110%", start_time="10:00", iterations=1)
    assert result.iterations["capacity_kva"].iloc[0] == approx(1.1 * 800, rel=0.01)
