"""Ratings as the model states them."""

import math

import pytest
from pytest import approx

from dss_models import Feeder, LoadedFeeder
from tests.dss_models.models import BASES, HEAD, LOAD, write
from tests.dss_models.test_loaded_feeder import plant_of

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
THICK_WIRE = "new wiredata.w rac=0.1 runits=km gmrac=0.01 radius=0.02 gmrunits=m radunits=m {}\n"
BARE_POLE = (
    "new linegeometry.g nconds=3 nphases=3 units=m cond=1 wire=w x=0 h=9 cond=2 wire=w x=1 h=9 cond=3 wire=w"
    " x=2 h=9\nnew line.feed bus1=src bus2=a geometry=g length=1 units=m\n"
)
DELTA_WYE = (
    "new transformer.feed buses=[src a] conns=[delta wye] kvs=[12.47 12.47] xhl=0.001 %loadloss=0.001 {}\n"
)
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
    ("branch", "rated_kva"),
    [
        (CODED.format("", "linecode=c"), None),
        (CODED.format("", "switch=yes"), None),
        (CODED.format("normamps=0", "linecode=c"), None),
        (CODED.format("normamps=400", "linecode=c"), 400 * KVA_PER_A),
        (CODED.format("emergamps=90", "linecode=c"), 90 * KVA_PER_A),
        (CODED.format("", "linecode=c norm=400"), 400 * KVA_PER_A),
        (CODED.format("", "normamps=50 linecode=c"), 50 * KVA_PER_A),
        (
            CODED.format("normamps=400", "linecode=d").replace("\n", "\nnew linecode.d like=C\n", 1),
            400 * KVA_PER_A,
        ),
        (CODED.format("", "linecode=c") + "batchedit line..* normamps=400\n", 400 * KVA_PER_A),
        (THICK_WIRE.format("") + BARE_POLE, None),
        (THICK_WIRE.format("normamps=400") + BARE_POLE, 400 * KVA_PER_A),
        (CODED.format("normamps=300", "normamps=50 linecode=c"), 50 * KVA_PER_A),
        (CODED.format("normamps=300", "normamps=50 linecode=c normamps=80"), 80 * KVA_PER_A),
        (
            THICK_WIRE.format("") + BARE_POLE.replace("geometry=g length", "normamps=50 geometry=g length"),
            50 * KVA_PER_A,
        ),
        (
            THICK_WIRE.format("normamps=500")
            + THICK_WIRE.format("normamps=50").replace(".w ", ".thin ")
            + BARE_POLE.replace("cond=2 wire=w", "cond=2 wire=thin"),
            50 * KVA_PER_A,
        ),
        (
            THICK_WIRE.format("normamps=500")
            + THICK_WIRE.format("normamps=50").replace(".w ", ".thin ")
            + "new linespacing.s nconds=3 nphases=3 units=m x=[0 1 2] h=[9 9 9]\n"
            + "new line.feed bus1=src bus2=a spacing=s wires=[w thin w] length=1 units=m\n",
            50 * KVA_PER_A,
        ),
        (THICK_WIRE.format("") + BARE_POLE + "edit line.feed emergamps=90\n", 90 * KVA_PER_A),
        (
            CODED.format("normamps=300", "like=first bus1=src bus2=a").replace(
                "\n", "\nnew line.first bus1=src bus2=stub normamps=50 linecode=c\n", 1
            ),
            50 * KVA_PER_A,
        ),
        ("new reactor.feed bus1=src bus2=a x=0.001\n", None),
        ("new reactor.feed bus1=src bus2=a x=0.001 normamps=50\n", 50 * KVA_PER_A),
        (DELTA_WYE.format("normhkva=400 kvas=[800 800]"), 400),
        (DELTA_WYE.format(""), None),
        (DELTA_WYE.format("kvas=[500 500] normhkva=550"), 550),
        (DELTA_WYE.format("kvas=[5000 5000] normhkva=5000") + "edit transformer.feed kvas=[800 800]\n", 800),
        (DELTA_WYE.format("kvas=[1000 1000]"), 1000),
        (DELTA_WYE.format("kvas=[500 500] normhkva=600"), 600),
        (
            "new xfmrcode.x kvas=[800 800] xhl=0.001 %loadloss=0.001\nnew transformer.feed xfmrcode=x buses=[src a]\n",
            800,
        ),
    ],
)
def test_only_stated_ratings_count(tmp_path, branch, rated_kva):
    plant = plant_of(tmp_path, HEAD + branch + LOAD + BASES)
    plant.settle([1200], [1600])
    if rated_kva is None:
        assert plant.loading() is None
    else:
        assert plant.loading()[0] == approx(2000 / rated_kva, rel=1e-3)
        assert any("stated rating" in line for line in plant.warnings) == (math.hypot(900, 300) > rated_kva)


def test_a_delta_winding_is_judged_by_its_coils(tmp_path):
    bank = DELTA_WYE.replace("wye", "delta").format("kvas=[300 300]")
    plant = plant_of(tmp_path, f"{HEAD}{bank}new load.shop phases=1 bus1=a.1.2 kv=12.47 kw=1\n{BASES}")
    plant.settle([168], [0])
    # The coil across the load takes two thirds of it, and is rated for 100 kVA.
    assert plant.loading()[0] == approx(1.12, rel=1e-3)


@pytest.mark.parametrize(
    ("device", "rated_a"),
    [
        ("fuse.p monitoredobj=line.feed ratedcurrent=65", 65),
        ("relay.p monitoredobj=line.feed monitoredterm=2 phasecurve=very_inv phasetrip=80 phaseinst=900", 80),
        ("relay.p monitoredobj=line.feed phasetrip=80 phaseinst=90", 90),
        ("recloser.p monitoredobj=line.feed phasetrip=70 groundtrip=50", 70),
    ],
)
def test_a_current_at_which_the_models_protection_picks_up_is_past_a_rating(tmp_path, device, rated_a):
    curve = "new tcc_curve.very_inv npts=2 c_array=[1.1 10] t_array=[90 1]\n"
    branch = CODED.format("normamps=300", "linecode=c")
    plant = plant_of(tmp_path, f"{HEAD}{branch}{LOAD}{curve}new {device}\n{BASES}")
    plant.settle([1200], [1600])
    assert plant.loading() == (approx(2000 / KVA_PER_A / rated_a, rel=1e-3), device.split()[0])


def test_a_series_capacitors_stated_rating_is_judged(tmp_path):
    plant = plant_of(tmp_path, f"{HEAD}new capacitor.c bus1=src bus2=a cuf=[1e6] normamps=50\n{LOAD}{BASES}")
    plant.settle([1200], [1600])
    assert plant.loading() == (approx(2000 / KVA_PER_A / 50, rel=1e-3), "capacitor.c")
