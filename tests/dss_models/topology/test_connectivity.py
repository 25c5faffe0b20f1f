"""Opening and closing a model's elements, against plain OpenDSS on a model that is written that way."""

import numpy as np
import pytest

from dss_models import Feeder, LoadedFeeder
from tests.dss_models.sites import HEAD, HOLDS, TAIL, drawn_sections, fed_sections, plain_kva, text_of


def loaded(tmp_path, text, customers):
    (tmp_path / "site.dss").write_text(text)
    feeder = Feeder(tmp_path / "site.dss")
    loads = [load for load in feeder.loads if load.name.startswith(customers)]
    model = LoadedFeeder(feeder, [load.point for load in loads], own_models=True)
    return model, np.array([load.p_kw for load in loads]), np.array([load.q_kvar for load in loads])


@pytest.mark.parametrize("seed", range(6))
def test_any_switches_open_give_the_power_of_the_site_without_what_is_behind_them(tmp_path, seed):
    sections, rng = drawn_sections(seed), np.random.default_rng(seed)
    model, p_kw, q_kvar = loaded(tmp_path, text_of(sections), "a")
    for share in (0.3, 0.5, 1.0, 0.2, 0.0, 0.3):
        opened = [n for n in range(1, 7) if rng.random() < share]
        state = model.settle(p_kw, q_kvar, frozenset(f"line.sw{n}" for n in opened))
        expected = plain_kva(text_of(sections, opened))
        assert complex(state.source_kw, state.source_kvar) == pytest.approx(expected, abs=0.01)
        live = {"b0", *(f"{side}{n}" for n in fed_sections(sections, opened) for side in "bv")}
        assert {bus.name for bus, v in zip(model.buses, state.bus_v_min_pu, strict=True) if v == v} == live
        assert 0.95 < state.v_min_pu <= state.v_max_pu < 1.02


@pytest.mark.parametrize("seed", range(3))
def test_behind_a_switch_lie_its_section_and_those_that_it_feeds(tmp_path, seed):
    sections = drawn_sections(seed)
    connectivity = loaded(tmp_path, text_of(sections), "a")[0].feeder.connectivity
    assert connectivity.switches == [f"line.sw{n}" for n in range(1, 7)]
    for n in range(1, 7):
        lost, behind = set(range(1, 7)) - {*fed_sections(sections, [n])}, connectivity.behind(f"line.sw{n}")
        assert behind.buses == {f"{side}{k}" for k in lost for side in "sbv"}
        assert behind.loads == {f"{side}{k}" for k in lost for side in "ac"}
        assert {name[-1] for name in behind.der} == {str(k) for k in lost if sections[k - 1].pv_kw}
        assert behind.branches & {*connectivity.switches} == {f"line.sw{k}" for k in lost - {n}}
    assert not connectivity.behind("line.sw6", ["b0", "b6"]).nodes


FIRST = f"""new line.one bus1=b0 bus2=b1 linecode=c length=2
new load.a1 bus1=b1 kv=12.47 kw=900 kvar=300 {HOLDS}
"""
FEED = "new line.two bus1=b0 bus2=b2 linecode=c length=1\n"
SECOND = f"new load.a2 bus1=b2 kv=12.47 kw=400 kvar=100 {HOLDS}\n"
TIE = "new line.tie bus1=b1 bus2=b2 linecode=c length=3\n"
BANK = """new capacitor.bank bus1=b1 kv=12.47 kvar=300
new capcontrol.bank capacitor=bank element=line.one terminal=2 type=voltage ptratio=60 on=125 off=130
"""
LATERAL = f"""new line.fuse phases=1 bus1=b1.2 bus2=b3.2 switch=yes
new load.a3 phases=1 bus1=b3.2 kv=7.2 kw=50 kvar=10 {HOLDS}
"""
OTHER = f"new load.other bus1=b1 conn=delta kv=12.47 kw=70 kvar=10 {HOLDS}\n"
REGULATED = """new transformer.reg buses=[b1 b4] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
new regcontrol.reg transformer=reg winding=2 vreg=123 band=8 ptratio=60
new load.a4 bus1=b4 kv=12.47 kw=200 kvar=50
new pvsystem.roof bus1=b4 kv=12.47 kva=100 pmpp=80 limitcurrent=yes
new xycurve.vv npts=4 xarray=[0.5 0.9 1.1 1.5] yarray=[1 0 0 -1]
new invcontrol.vv mode=voltvar vvc_curve1=vv
new storage.bess bus1=b4 kv=12.47 kwrated=50 kwhrated=100 kw=20
new generator.holds bus1=b4 kv=12.47 kw=20 kva=25 model=7
"""
FOUR_WIRE = f"""new transformer.lv buses=[b1 n1.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500] xhl=5
new line.lv phases=4 bus1=n1.1.2.3.4 bus2=n2.1.2.3.4 r1=0.01 x1=0.01 r0=0.01 x0=0.01 c1=0 c0=0
new reactor.earth phases=1 bus1=n1.4 r=1 x=0
new load.a5 phases=1 bus1=n2.1.4 kv=0.277 kw=20 kvar=5 {HOLDS}
"""


@pytest.mark.parametrize(
    ("whole", "switched", "left"),
    [
        (FEED + SECOND + TIE, ["line.two"], SECOND + TIE),
        (FEED + SECOND + TIE + "open line.tie 2\n", ["line.tie"], FEED + SECOND + TIE),
        (FEED + SECOND + TIE + "open line.tie 1\n", ["line.tie", "line.two"], SECOND + TIE),
        (FEED + SECOND, ["load.a2"], FEED),
        (BANK, ["capacitor.bank"], ""),
        (LATERAL, ["line.fuse"], ""),
        (OTHER, ["load.other"], ""),
        (REGULATED, ["transformer.reg"], ""),
        (FOUR_WIRE, ["transformer.lv"], ""),
    ],
    ids=["loop", "tie", "transfer", "customer", "bank", "lateral", "load", "controls", "four-wire"],
)
def test_each_kind_of_element_leaves_and_returns(tmp_path, whole, switched, left):
    model, p_kw, q_kvar = loaded(tmp_path, HEAD + FIRST + whole + TAIL, "a")
    allowed_kva = 1.5 if "invcontrol" in whole else 0.1  # It stops within its tolerance, and remembers.
    for model.switched, text in ((frozenset(switched), left), (frozenset(), whole)):
        state, expected = model.settle(p_kw, q_kvar), plain_kva(HEAD + FIRST + text + TAIL)
        assert complex(state.source_kw, state.source_kvar) == pytest.approx(expected, abs=allowed_kva)
        assert state.v_min_pu > 0.95
