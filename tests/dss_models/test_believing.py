"""Bases and ratings as the model states them, and models as other tools wrote them."""

import math

import pytest
from pytest import approx

from dss_models import Feeder, LoadedFeeder, ModelError
from tests.dss_models.models import BASES, HEAD, LINE, LOAD, SIMPLE, plain, source_power, two_bus_pu, write

WIRE = "new wiredata.w rac=0.1 runits=km gmrac=1 gmrunits=cm diam=2 radunits=cm {}\n"
POLE = (
    "new linegeometry.g nconds=3 nphases=3 units=m cond=1 wire=w x=0 h=9 cond=2 wire=w x=1 h=9 cond=3 wire=w"
    " x=2 h=9 {}\nnew line.feed bus1=src bus2=a {} geometry=g length=1 units=m\n"
)
CODED = "new linecode.c r1=0.001 x1=0.001 {}\nnew line.feed bus1=src bus2=a {}\n"
BANK = "new transformer.feed buses=[src a] kvs=[12.47 12.47] xhl=0.001 %loadloss=0.001 {}\n"
CODE = "new xfmrcode.x kvas=[900 900] xhl=0.001 %loadloss=0.001 {}\nnew transformer.feed xfmrcode=x buses=[src a]\n"
SEASON = "new xycurve.s npts=2 xarray=[0 8760] yarray=[{}]\nset seasonrating=yes seasonsignal=S\n"
THREE = "seasons=3 ratings=[90 50 20]"
KVA_PER_A = 12.47 * math.sqrt(3)


@pytest.mark.parametrize(
    ("branch", "rated_a"),
    [
        (CODED.format("normamps=300", "linecode=c emergamps=40"), 40),
        (CODED.format("normamps=300 emergamps=450", "emergamps=(80 2 /) linecode=c"), 40),
        (CODED.format("normamps=300 emergamps=40", "linecode=c"), 40),
        (CODED.format("normamps=30 emergamps=40", "linecode=c"), 30),
        (CODED.format("normamps=300", "emergamps=40 linecode=c emergamps=70"), 70),
        (WIRE.format("") + POLE.format("", "emergamps=40"), 40),
        (WIRE.format("normamps=300") + POLE.format("", "emergamps=40"), 40),
        (WIRE.format("normamps=300") + POLE.format("emergamps=40", ""), 40),
        (WIRE.format("normamps=300 emergamps=40") + POLE.format("", ""), 40),
        ("new reactor.feed bus1=src bus2=a x=0.001 emergamps=40\n", 40),
        (BANK.format("kvas=[900 900] emerghkva=500"), 500 / KVA_PER_A),
        (BANK.format("emerghkva=500 kvas=[900 900]"), 500 / KVA_PER_A),
        (BANK.format("emerghkva=1400"), 1400 / KVA_PER_A),
        (BANK.format("kvas=[900 900] emerghkva=1400"), 900 / KVA_PER_A),
        (BANK.format("kvas=[900 900] emergamps=10"), 10),
        (CODE.format("emerghkva=500"), 500 / KVA_PER_A),
        (CODED.format("", f"linecode=c normamps=70 {THREE}"), 70),
        (CODED.format("", f"linecode=c normamps=70 {THREE}") + SEASON.format("0 0"), 90),
        (CODED.format("", f"linecode=c normamps=70 {THREE}") + SEASON.format("0 1"), 50),
        (CODED.format("", f"linecode=c normamps=70 {THREE}") + SEASON.format("3 3"), 70),
        (CODED.format("", f"linecode=c normamps=70 {THREE}") + "set seasonrating=true\n", 20),
        (CODED.format("normamps=70", f"{THREE} linecode=c") + SEASON.format("1 1"), 50),
        (CODED.format(THREE, "linecode=c") + SEASON.format("2 2"), 20),
        (WIRE.format(f"normamps=300 {THREE}") + POLE.format("", "") + SEASON.format("1 1"), 50),
        (WIRE.format("normamps=300") + POLE.format(THREE, "") + SEASON.format("1 1"), 50),
        (BANK.format(f"kvas=[900 900] {THREE}") + SEASON.format("1 1"), 50 / KVA_PER_A),
        (CODE.format(THREE) + SEASON.format("1 1"), 50 / KVA_PER_A),
    ],
)
def test_the_lowest_rating_that_applies_holds(tmp_path, branch, rated_a):
    plant = LoadedFeeder(Feeder(write(tmp_path, HEAD + branch + LOAD + BASES)), ["shop"])
    plant.settle([1200], [1600])
    assert plant.loading()[0] == approx(2000 / KVA_PER_A / rated_a, rel=1e-3)


@pytest.mark.parametrize(
    ("base_kv", "loads_kv", "judged_kv", "doubted"),
    [
        (12, [12.47], 12.47, False),
        (13.2, [12.47], 12.47, False),
        (11.4, [12.47], 12.47, False),
        (12, [12], 12, False),
        (12, [12.47, 12.47, 12], 12.47, True),
        (11.4, [11.8], 11.4, True),
        (12, [11.5], 12, False),
        (12, [13], 12.47, True),
        (12.47, [12], 12.47, False),
    ],
)
def test_a_near_base_gives_way_unless_the_loads_bear_it_out(tmp_path, base_kv, loads_kv, judged_kv, doubted):
    loads = "".join(f"new load.l{n} bus1=a kv={kv} kw=1\n" for n, kv in enumerate(loads_kv))
    feeder = Feeder(write(tmp_path, f"{HEAD}{LINE}{loads}set voltagebases=[{base_kv}]\ncalcv"))
    case = feeder.base_case
    assert (case.v_min_pu, case.v_max_pu) == approx((12.47 / judged_kv,) * 2, abs=1e-3)
    assert any(f"(not {base_kv} kV)" in line for line in case.warnings) == (judged_kv != base_kv)
    assert list(feeder.doubts) == ["voltage"] * doubted


def test_a_winding_rated_above_its_supply_gives_a_low_voltage_and_no_new_base(tmp_path):
    text = "new transformer.t buses=[a x] kvs=[13.2 0.48]\nnew load.motor bus1=x kv=0.46 kw=1\n"
    feeder = Feeder(write(tmp_path, HEAD + LINE + text + BASES))
    assert feeder.base_case.v_min_pu == approx(12.47 / 13.2, abs=1e-3) and not feeder.doubts


def test_an_induction_machine_makes_its_bus_a_site(tmp_path):
    text = "new line.spur bus1=a bus2=weir\nnew indmach012.m bus1=weir kv=12.47 kw=-30 kva=40\n"
    assert LoadedFeeder(Feeder(write(tmp_path, HEAD + LINE + LOAD + text + BASES)), ["shop"]).sites == (
        "src",
        "weir",
    )


def test_earthed_neutrals_need_no_voltage_bases(tmp_path):
    text = "new circuit.t basekv=20\n" + "".join(
        f"new transformer.t{n} buses=[sourcebus b{n}.1.2.3.4] conns=[delta wye] kvs=[20 0.4] kvas=[630 630]\n"
        f"new reactor.rod{n} phases=1 bus1=b{n}.4 r={n} x=0\nnew load.l{n} bus1=b{n}.1.2.3.4 kv=0.4 kw={40 * n}\n"
        for n in range(1, 9)
    )
    feeder = Feeder(write(tmp_path, text))
    expected = source_power(plain(text, "set voltagebases=[20 0.4]\ncalcv"))
    assert (feeder.base_case.source_kw, feeder.base_case.source_kvar) == approx(expected, rel=1e-4)
    assert "no voltage base" in feeder.base_case.warnings[0]
    assert LoadedFeeder(feeder, ["l1"]).settle([40], [20]).source_kw == approx(expected[0], rel=1e-4)


@pytest.mark.parametrize("ending", [BASES + "solve", ""], ids=["solved", "unsolved"])
@pytest.mark.parametrize(
    "switch",
    [
        "new line.s bus1=src bus2=b switch=yes r1=0 x1=0.0 r0=0 x0=0e0",
        "new line.s bus1=src bus2=b switch=yes r1=0 x1=0",
        "new line.s bus1=src bus2=b rmatrix=[0|0 0|0 0 0] xmatrix=[0|0 0|0 0 0]",
        "new linecode.z r1=0 x1=0 r0=0 x0=0\nnew line.s bus1=src bus2=b linecode=z length=2 units=ft",
        "new line.s bus1=src bus2=b length=0",
        "new line.s bus1=src bus2=b switch=yes r1=1e-12 r0=1e-12 x1=0 x0=0",
        "new reactor.s bus1=src bus2=b r=0 x=1e-15",
        "new reactor.s bus1=src bus2=b r=0 x=0",
    ],
)
def test_zero_impedance_is_an_ideal_switch(tmp_path, switch, ending):
    feeder = Feeder(write(tmp_path, f"{HEAD}{switch}\n{LINE.replace('src', 'b')}{LOAD}{ending}"))
    assert "one micro-ohm" in feeder.base_case.warnings[0]
    assert LoadedFeeder(feeder, ["shop"]).settle([900], [300]).v_min_pu == approx(
        two_bus_pu(900, 300), abs=1e-5
    )


@pytest.mark.parametrize("ending", [BASES, ""])
def test_an_impedance_with_no_one_meaning_is_refused_at_its_own_line(tmp_path, ending):
    branch = "line.s bus1=a bus2=b rmatrix=[1|0 0|0 0 1] xmatrix=[1|0 0|0 0 1]"
    with pytest.raises(ModelError, match=r"line 3: the impedance of line.s is zero"):
        Feeder(write(tmp_path, f"{HEAD}{LINE}new {branch}\n{LOAD}{ending}"))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("pvsystem.p {} pctPmpp=50 kvar=-90 kvarLimit=30", "pvsystem.p {} %pmpp=50 kvar=-90 kvarmax=30"),
        ("PVSystem2.p {}\n~ pctP=50 kvar=90 kvarl=30", "pvsystem.p {} %pmpp=50 kvar=90 kvarmax=30"),
        (
            "pvsystem.p {}\nnew xycurve.c npts=2 xarray=[0.9 1.1] yarray=[1 0]\n"
            "new invcontrol.i pvsystemlist=[p] mode=voltvar vvc_curve1=c VV_RefReactivePower=VARMAX_VARS",
            "pvsystem.p {}\nnew xycurve.c npts=2 xarray=[0.9 1.1] yarray=[1 0]\n"
            "new invcontrol.i mode=voltvar vvc_curve1=c refreactivepower=varmax",
        ),
    ],
)
def test_names_from_before_version_9_mean_todays(tmp_path, old, new):
    unit = "bus1=a kv=12.47 kva=400 pmpp=300"
    old, new = (f"{HEAD}{LINE}{LOAD}new {each.format(unit)}\n{BASES}" for each in (old, new))
    case = Feeder(write(tmp_path, old)).base_case
    assert (case.source_kw, case.source_kvar) == approx(source_power(plain(new)), abs=0.1)
    assert "today" in case.warnings[0]


def test_a_machine_from_a_library_gives_its_stated_power_and_leaves_a_doubt(tmp_path):
    unit = SIMPLE + "new generator.g bus1=a kv=12.47 kw=200 pf=1 "
    feeder = Feeder(write(tmp_path, unit + "usermodel=Maker.dll model=6"))
    assert feeder.base_case.source_kw == approx(source_power(plain(unit))[0], abs=0.01)
    assert "Maker.dll" in feeder.base_case.warnings[0] and "generator.g" in feeder.doubts["voltage"]
    for harmless in ("shaftmodel=Maker.dll", "model=6 enabled=no", "model=6\n~ model=1"):
        assert not Feeder(write(tmp_path, unit + harmless)).doubts
    bank = "new capacitor.c bus1=a kv=12.47 kvar=300\nnew capcontrol.k capacitor=c element=line.feed usermodel=k.dll"
    assert "capcontrol.k" in Feeder(write(tmp_path, SIMPLE + bank)).doubts["voltage"]


@pytest.mark.parametrize(
    ("text", "mode"),
    [("", ""), ("set mode=Y", "yearly"), ("solve mode=dutycycle", "duty"), ("set mode=daily\nset mode=snap", "daily"),
     ("set mode=direct", "")],
)  # fmt: skip
def test_the_mode_that_was_asked_for_is_kept(tmp_path, text, mode):
    assert Feeder(write(tmp_path, SIMPLE + text)).script.mode == mode
