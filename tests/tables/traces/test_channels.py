import numpy as np
import pytest

from hil_rig.errors import InputError
from hil_rig.tables.trace_writers import write_out
from hil_rig.tables.traces import read_trace


@pytest.fixture
def read(tmp_path):
    def read(headings, *channels):
        ones = ",1" * len(headings.split(","))
        (tmp_path / "t.csv").write_text(f"time_s,{headings}\n0{ones}\n1{ones}\n")
        return read_trace(tmp_path / "t.csv", channels)

    return read


@pytest.mark.parametrize(
    "heading",
    [
        "Ia (pu)",
        "IA",
        "i_b",
        "I1",
        "I_U",
        "Irms",
        "IaRMS",
        "Iabc:1",
        "Iinv_pu",
        "Current (pu)",
        "PhaseCurrent",
        "Current V",
        "Ia (A)",
        "P (pu)",
        "Pgen",
        "q_pu",
        "S (VA)",
        "Active Power",
        "P_kW",
        "Igen2",
        "Te",
        "speed",
        "V angle",
        "Vn",
        "3V0",
        "Vdc",
        "Vref",
        "ROCOF (Hz/s)",
        "df/dt",
        "Ixyz",
    ],
)
def test_a_current_or_a_power_is_left_out_and_named(read, heading):
    trace = read(f"Vxyz,{heading}")
    assert (trace.names, trace.frequencies) == (["Vxyz"], [])
    assert heading in trace.diagnostics[0].text
    with pytest.raises(InputError, match="not a voltage"):
        read(f"Vxyz,{heading}", heading)


@pytest.mark.parametrize(
    "headings",
    [
        "R,S,T",
        "U,V,W",
        "A,B,C",
        "L1,L2,L3",
        "Va,PCC,POI,PV1,Island,Inverter 1,IBR2,Phase B,F1,Bus 7,Substation",
        "Voltage (A),Ea,UL1,Power house voltage,Va_pu,V (pu),Fault bus",
    ],
)
def test_what_may_be_a_voltage_is_judged(read, headings):
    assert read(headings).names == headings.split(",")


def test_a_voltage_with_a_misleading_name_is_chosen_by_number(read):
    with pytest.raises(InputError, match=r"no voltage column.*P1, P2"):
        read("P1,P2")
    assert read("P1,P2", "#2", "#3").names == ["P1", "P2"]


def test_a_frequency_in_a_part_that_was_not_kept_does_not_stop_the_voltage(tmp_path):
    names = [*(f"V{n}" for n in range(10)), "Freq"]
    inf, _, second = write_out(tmp_path / "run", names, [""] * 11, [0, 1], np.ones((2, 11)))
    assert read_trace(inf, ["V2"]).frequencies
    second.unlink()
    assert not read_trace(inf, ["V2"]).frequencies


def test_the_phases_of_a_pscad_meter_go_by_one_name(tmp_path):
    names = [f"{meter}:{phase}" for meter in ("Vs", "Is", "Vload") for phase in (1, 2, 3)]
    inf, _ = write_out(tmp_path / "two", names, [""] * 9, [0, 1], np.ones((2, 9)))
    assert read_trace(inf, ["vload"]).names == names[6:]
    assert "Vs:2, Vs:3" in read_trace(inf, ["Vs:1"]).diagnostics[0].text
    with pytest.raises(InputError, match="choose the voltages"):
        read_trace(inf)
    inf, _ = write_out(tmp_path / "one", names[:6], [""] * 6, [0, 1], np.ones((2, 6)))
    assert read_trace(inf).names == names[:3]
