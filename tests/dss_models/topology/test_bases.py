"""Voltage bases, and the buses that are judged."""

import pytest
from pytest import approx

from dss_models import Feeder, LoadedFeeder
from tests.dss_models.models import BASES, HEAD, LINE, LOAD, plain, source_power, write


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
