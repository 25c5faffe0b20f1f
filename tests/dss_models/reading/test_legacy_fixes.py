"""Models as other tools and older versions wrote them."""

import pytest
from pytest import approx

from dss_models import Feeder, LoadedFeeder, ModelError
from tests.dss_models.models import BASES, HEAD, LINE, LOAD, SIMPLE, plain, source_power, two_bus_pu, write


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


@pytest.mark.parametrize("kind", ["relay", "recloser", "fuse", "swtcontrol"])
@pytest.mark.parametrize(("action", "served"), [("closed", 2), ("close", 2), ("Opened", 1), ("open", 1)])
def test_a_switch_is_read_in_the_words_that_any_version_saved(tmp_path, kind, action, served):
    spur = "new line.spur bus1=a bus2=z\nnew load.far bus1=z kv=12.47 kw=1\n"
    switch = f"new {kind}.s {'switchedobj' if kind == 'swtcontrol' else 'monitoredobj'}=line.spur action={action}\n"
    assert len(Feeder(write(tmp_path, HEAD + LINE + LOAD + spur + switch + BASES)).loads) == served


def test_a_shape_saved_as_none_is_no_shape(tmp_path):
    feeder = Feeder(write(tmp_path, SIMPLE + "new pvsystem.p bus1=a kv=12.47 daily=none effcurve=None"))
    assert not feeder.units["pvsystem.p"].shaped
