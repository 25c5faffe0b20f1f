"""Islands, and the units that form them."""

import math

import pytest
from pytest import approx

from dss_models import Feeder, LoadedFeeder, ModelError, PointError
from dss_models.replica.replica import Replica
from tests.dss_models.models import OHMS, plain, source_power, two_bus_pu, whole, write

TOWN = f"""
new circuit.t bus1=grid basekv=12.47
new line.street bus1=grid bus2=gate {OHMS} normamps=10
new energymeter.m line.street
new fuse.f line.street ratedcurrent=999
new load.town bus1=gate kv=12.47 kw=3000 pf=1
new pvsystem.barn bus1=gate kv=12.47 kva=500 pmpp=500
"""
BARE = "new circuit.t bus1=gate basekv=12.47\n"
SITE = f"""
new line.breaker bus1=gate bus2=src switch=yes
new line.feed bus1=src bus2=a {OHMS}
new load.shop bus1=a kv=12.47 kw=900 kvar=300
"""
DIESEL = "new vsource.diesel bus1=src basekv=12.47 r1=0 x1=1e-5 r0=0 x0=1e-5\n"
BATTERY = "new storage.bess bus1=src kv=12.47 conn=delta kva=2000 kwrated=1500 kwhrated=4000 %stored=70\n"
BASES = "set voltagebases=[12.47]\ncalcv\nsolve\n"
OPEN = "open line.breaker 1\n"
FORM = "edit storage.bess state=discharging controlmode=gfm\nsolve\n"
# By hand: the shop, and the loss in one ohm.
SHOP_KW = 900 + (900**2 + 300**2) / (12.47 * two_bus_pu(900, 300)) ** 2 / 1000


@pytest.mark.parametrize(
    "opening",
    [
        OPEN,
        "edit line.breaker c1=0 c0=0\nopen line.breaker 2\n",
        "open line.breaker 2\n",
        "disable line.breaker\n",
        "new swtcontrol.s switchedobj=line.breaker action=open delay=0\n",
        OPEN
        + "new line.neutral phases=1 bus1=gate.4 bus2=src.4\nnew reactor.rod phases=1 bus1=gate.4 r=5 x=1\n",
    ],
)
def test_an_island_beside_a_live_utility_is_judged_alone(tmp_path, opening):
    feeder = Feeder(write(tmp_path, TOWN + SITE + DIESEL + BASES + opening))
    assert [(each.sources, each.loads) for each in feeder.islands] == [
        (["vsource.source"], ["town"]),
        (["vsource.diesel"], ["shop"]),
    ]
    plant = LoadedFeeder(feeder, ["shop"])
    assert plant.settle([900], [300]).source_kw == approx(SHOP_KW, abs=0.01)
    assert (plant.sites, plant.other_load_kw, plant.loading()) == (("src",), 0, None)
    assert plant.limited([900], [0], 450, before=True).site_v_min_pu[0] == approx(0.6 * 0.85**2, abs=0.005)
    assert Replica(feeder, ["shop"]).feeder is plant.feeder
    town = LoadedFeeder(feeder, ["town"])
    assert town.settle([100], [0]).source_kw == approx(-400, abs=2) and town.loading()[1] == "line.street"


def test_customers_in_several_islands_are_refused_with_the_islands(tmp_path):
    feeder = Feeder(write(tmp_path, TOWN + SITE + DIESEL + BASES + OPEN))
    with pytest.raises(
        PointError, match=r'2 islands.*"town", on vsource.source;.*"shop", on vsource.diesel'
    ) as error:
        LoadedFeeder(feeder, ["town", "gate", "shop"])
    assert error.value.index == 2


def test_pv_beyond_the_open_breaker_does_not_help(tmp_path):
    text = BARE + "new pvsystem.barn bus1=gate kv=12.47 kva=500 pmpp=500" + SITE + DIESEL + BASES + OPEN
    feeder = Feeder(write(tmp_path, text))
    plant, p_kw, q_kvar = whole(feeder)
    assert (feeder.base_case.source_kw, plant.settle(p_kw, q_kvar).source_kw) == approx(
        (SHOP_KW,) * 2, abs=0.1
    )


@pytest.mark.parametrize(
    ("other", "capacity_kva", "verdict"),
    [
        # By hand: the diesel gives the shop's 900 kW, while 500 kW of PV go into the utility.
        (
            "new pvsystem.p bus1=gate kv=12.47 kva=500 pmpp=500\nedit line.breaker r1=1e12 r0=1e12",
            700,
            "fail",
        ),
        # 60 A at 12.47 kV are 1,296 kW, and 396 of those have nowhere to go but into the diesel.
        ("new isource.p bus1=a amps=60\nopen line.breaker 1", 2000, "inconclusive"),
    ],
    ids=["overload", "surplus"],
)
def test_one_source_does_not_hide_what_another_carries(tmp_path, run, other, capacity_kva, verdict):
    master = write(tmp_path, BARE + SITE + DIESEL + BASES + other)
    outcome = run(feeder=str(master), capacity_kva=capacity_kva, algorithm="none", iterations=1)
    assert outcome.summary["verdict"] == verdict
    assert (
        outcome.summary["failed"]["capacity"]
        or "into the source" in outcome.summary["inconclusive"]["capacity"]
    )


def test_one_closed_phase_makes_no_island(tmp_path):
    text = TOWN + SITE + DIESEL + BASES + "open line.breaker 1 1\nopen line.breaker 1 2"
    assert not LoadedFeeder(Feeder(write(tmp_path, text)), ["shop"]).can_limit


PV = "new pvsystem.bess bus1=src kv=12.47 conn=delta kva=2000 pmpp=1500 controlmode=gfm\n"
GENERATOR = "new generator.bess bus1=src kv=12.47 kw=100 kva=2000 "
CURVE = "new xycurve.c npts=2 xarray=[0.5 1.5] yarray=[0 0]\nnew invcontrol.i mode=voltvar vvc_curve1=c\n"


@pytest.mark.parametrize("beyond", [BARE, TOWN], ids=["alone", "town"])
@pytest.mark.parametrize(
    "island",
    [
        BATTERY + BASES + OPEN + FORM,
        BATTERY + CURVE + BASES + OPEN + FORM,
        BATTERY + "new storagecontroller.c element=line.feed kwtarget=100\n" + BASES + OPEN + FORM,
        BATTERY + BASES + "new swtcontrol.s switchedobj=line.breaker action=open delay=0\n" + FORM[:-6],
        PV + OPEN + BASES,
        GENERATOR + "\n" + BASES + OPEN + "solve",
        GENERATOR
        + "model=3\nnew generator.idle bus1=a kv=12.47 kw=0.001 pf=1 kva=3000\n"
        + BASES
        + OPEN
        + "solve",
    ],
    ids=["battery", "inverter control", "storage control", "switch control", "pv", "generator", "of two"],
)
def test_a_unit_that_forms_an_island_is_its_source(tmp_path, beyond, island):
    plant = LoadedFeeder(Feeder(write(tmp_path, beyond + SITE + island)), ["shop"])
    state = plant.settle([900], [300])
    assert plant.feeder.forming_unit.name.endswith(".bess") and not plant.feeder.doubts
    assert (state.source_kw, state.v_min_pu) == (
        approx(SHOP_KW, abs=0.1),
        approx(two_bus_pu(900, 300), abs=1e-3),
    )
    assert plant.loading() == (
        approx(math.hypot(SHOP_KW, 312) / 2000, rel=2e-3),
        plant.feeder.forming_unit.name,
    )
    assert plant.limited([900], [0], 450, before=True).site_v_min_pu[0] == approx(0.6 * 0.85**2, abs=0.005)


def test_a_grid_forming_battery_gives_the_voltages_of_plain_opendss(tmp_path):
    text = BARE + SITE + "new load.one phases=1 bus1=a.2 kv=7.2 kw=200\n" + BATTERY + BASES + OPEN + FORM
    dss, ours = plain(text), Feeder(write(tmp_path, text)).base_case.voltages_pu
    assert ours == approx(
        dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True)), abs=1e-4
    )


def test_a_solve_that_diverged_on_a_lone_generator_leaves_no_trace(tmp_path):
    motor = "new indmach012.m bus1=a kv=12.47 kw=50 kva=60\n"
    text = f"{BARE}{SITE}{GENERATOR}model=3\n{motor}{BASES}{OPEN}solve\nsolve"
    assert Feeder(write(tmp_path, text)).base_case.source_kw == approx(SHOP_KW + 50, abs=1.5)


def test_one_phase_can_be_formed_at_fifty_hertz(tmp_path):
    text = (
        "set defaultbasefrequency=50\nnew circuit.t basekv=0.4\nnew load.hut phases=1 bus1=hut.2 kv=0.23 kw=3 pf=1\n"
        "new generator.g phases=1 bus1=hut.2 kv=0.23 kw=5 model=3 vpu=1.02"
    )
    case = Feeder(write(tmp_path, text)).base_case
    assert (case.source_kw, case.v_min_pu) == approx((3, 1.02), abs=1e-3)


@pytest.mark.parametrize(
    ("units", "check"),
    [
        (f"{GENERATOR}\nnew generator.other bus1=a kv=12.47 kw=100\n{BASES}{OPEN}", "capacity"),
        ("new loadshape.sun npts=2 mult=[0 1]\n" + PV + "~ daily=sun\n" + OPEN + BASES, "capacity"),
        (PV + BATTERY + OPEN + BASES + FORM[:-6], "voltage"),
        (DIESEL + BATTERY + OPEN + BASES + FORM[:-6], "voltage"),
    ],
)
def test_a_guess_at_how_units_share_the_load_is_a_doubt(tmp_path, units, check):
    assert list(whole(Feeder(write(tmp_path, BARE + SITE + units)))[0].feeder.doubts) == [check]


@pytest.mark.parametrize(
    ("units", "cause"),
    [
        (BATTERY + BASES + OPEN, "gfm on storage.bess"),
        (BATTERY + "~ %stored=20\n" + OPEN + FORM, "energy"),
    ],
)
def test_an_island_that_nothing_forms_is_refused(tmp_path, units, cause):
    with pytest.raises(ModelError, match=f"no enabled Vsource.*{cause}"):
        Feeder(write(tmp_path, BARE + SITE + units))


def test_units_on_one_phase_each_are_refused_with_that_cause(tmp_path):
    units = "".join(f"new generator.g{n} phases=1 bus1=src.{n} kv=7.2 kw=400\n" for n in "123")
    with pytest.raises(ModelError, match=r"only generator.g1 forms its island, and it is on one phase"):
        Feeder(write(tmp_path, BARE + SITE + units + BASES + OPEN))


def test_a_unit_that_the_caller_takes_leaves_the_model(tmp_path):
    text = BARE + SITE + BATTERY + "new generator.g bus1=a kv=12.47 kw=400\n" + BASES
    assert source_power(plain(text))[0] < 600
    feeder = Feeder(write(tmp_path, text + OPEN), taken=["BESS", "Generator.G"])
    assert feeder.base_case.source_kw == approx(SHOP_KW, abs=0.1) and not feeder.doubts
    unit = feeder.units["storage.bess"]
    # Half of 4,000 kWh lies above the default reserve, and the default efficiency is 90%.
    assert (unit.bus, unit.kind, unit.kva, unit.kw, unit.kwh) == ("src", "inverter", 2000, 1500, approx(1800))
    with pytest.raises(ModelError, match=r'"gen" is no enabled .*generator.g, storage.bess'):
        Feeder(tmp_path / "master.dss", taken=["gen"])


@pytest.mark.parametrize(
    ("unit", "most_kw"),
    [(BATTERY + OPEN + FORM, 1500), (PV + "~ irradiance=0.5\n" + OPEN, 750)],
    ids=["battery", "pv"],
)
def test_an_inverter_that_forms_an_island_has_only_so_many_kw(tmp_path, unit, most_kw):
    former = Feeder(write(tmp_path, BARE + SITE + unit)).around(["shop"]).forming_unit
    assert not former.shortfall(most_kw, 1) and f"can give {most_kw:,}.0 kW" in former.shortfall(
        most_kw + 1, 1
    )


@pytest.mark.parametrize(("kwh", "verdict"), [(400, "pass"), (300, "inconclusive")])
def test_a_battery_that_forms_an_island_runs_out(tmp_path, run, table, kwh, verdict):
    # By hand: ten minutes of the shop take 151 kWh, and 45% of the battery can be drawn.
    master = write(tmp_path, f"{BARE}{SITE}{BATTERY}~ kwhrated={kwh} %stored=70\n{OPEN}{FORM}")
    summary = run(feeder=master, capacity_profile=table("time_s,capacity_kva\n0,1500\n600,1400\n")).summary
    assert summary["verdict"] == verdict
    assert ("holds 135.0 kWh" in summary["inconclusive"].get("capacity", "")) == (verdict != "pass")


def test_several_sources_have_a_code_and_a_guess_is_both_a_warning_and_inconclusive(tmp_path):
    feeder = Feeder(write(tmp_path, TOWN + SITE + DIESEL + BATTERY + BASES + FORM))
    assert [(each.code, each.severity, each.check) for each in feeder.diagnostics] == [
        ("spare-forming-unit", "warning", ""),
        ("spare-forming-unit", "inconclusive", "voltage"),
        ("several-sources", "warning", ""),
        ("model-protection", "warning", ""),
    ]


def test_a_units_machine_data_are_those_that_the_model_states_and_never_defaults(tmp_path):
    units = GENERATOR + "h=0.5 xdp=0.3\nnew generator.plain bus1=src\n" + BATTERY + "~ amplimit=111.1\n"
    found = Feeder(write(tmp_path, BARE + SITE + DIESEL + units + BASES)).units
    stated, plain_set = found["generator.bess"], found["generator.plain"]
    assert (stated.inertia_s, stated.xdp_pu, stated.xd_pu, plain_set.inertia_s) == (0.5, 0.3, None, None)
    # 2,000 kVA at 12.47 kV is 92.6 A.
    assert found["storage.bess"].current_limit_pu == approx(1.2, abs=1e-3)
