import json

import numpy as np
import pytest

from hil_rig.compliance import rules_for
from hil_rig.compliance.traces import judge_trace
from hil_rig.errors import InputError
from hil_rig.tables.traces import read_trace
from tests.support import hil_rig, shared


def sampled(values, step_s=0.01, start_s=0.0, header="time_s,v_pu"):
    return header + "\n" + "".join(f"{start_s + i * step_s:.6f},{v}\n" for i, v in enumerate(values))


SAG = [1.0] * 10 + [0.4] * 20 + [1.0] * 10
WAVE = np.sin(2 * np.pi * 60 * np.arange(500) / 1000)


@pytest.fixture
def judge(tmp_path):
    def judge(text, channels=(), base_kv=None, **options):
        (tmp_path / "trace.csv").write_text(text, encoding="utf-8")
        return judge_trace(read_trace(tmp_path / "trace.csv", channels, base_kv), rules_for("II"), **options)

    return judge


@pytest.mark.parametrize("start_s", [0, -0.05, 100, 1_700_000_000.13])
def test_the_trip_time_is_on_the_traces_own_axis(judge, start_s):
    result = judge(sampled([1.0] * 10 + [0.4] * 16 + [1.0], start_s=start_s))
    assert (result.verdict, result.element) == ("fail", "UV2")
    assert result.trip_time_s == pytest.approx(start_s + 0.26, abs=1e-6)
    assert result.left_continuous_at_s == pytest.approx(start_s + 0.1, abs=1e-6)


def test_the_last_sample_of_an_even_trace_holds_for_one_step(judge):
    assert judge(sampled([1.0] * 10 + [0.4] * 16)).trip_time_s == 0.26
    short = judge(sampled([1.0] * 10 + [0.4] * 15))
    assert (short.verdict, short.tripped) == ("inconclusive", False)
    assert "ends outside continuous operation" in short.warnings[0]


@pytest.mark.parametrize(
    ("rows", "trip_time_s"),
    [
        ("0,1 5,0.4 5.2,1 60,1", 5.16),
        ("0,1 5,0.4 5.1,1 60,1", None),
        ("0,1 1,1 1,0.4 1.2,0.4 1.2,1 3,1", 1.16),
        ("0,1 0.1,0.4 0.2,1 0.3,0.4 0.4,1 0.5,0.4 0.6,1 0.7,0.6 20,0.6", 10.7),
        ("0,1 9,0.6 18,0.6", None),
    ],
)
def test_rows_only_at_the_changes_are_no_gap(judge, rows, trip_time_s):
    result = judge("time_s,v\n" + rows.replace(" ", "\n"))
    assert (result.trip_time_s, result.step_s) == (trip_time_s, None)


def test_a_gap_holds_only_when_asked(judge):
    text = sampled([1.0] * 9 + [0.4]) + "0.5,1\n0.51,1\n"
    result = judge(text)
    assert (result.verdict, result.tripped) == ("inconclusive", False)
    assert "a gap from 0.09 s to 0.5 s" in result.inconclusive["trip"]
    assert judge(text, hold_gaps=True).trip_time_s == 0.25


def test_rounded_times_are_no_gap(judge):
    assert not judge("time_s,v\n" + "".join(f"{i / 720:.3f},1\n" for i in range(300))).warnings


def test_from_skips_the_start_up_and_its_faults(judge):
    text = sampled(["NaN", -3, *[0.1] * 28, *[1.0] * 10])
    assert judge(text, from_s=0.3).left_continuous_operation is False
    assert judge(text, from_s=0.145).verdict == "pass"
    assert judge(text, from_s=0.135).trip_time_s == 0.295
    with pytest.raises(InputError, match="leaves nothing"):
        judge(text, from_s=1)


def test_a_pass_says_whether_the_voltage_left_continuous_operation(judge):
    result = judge(sampled([1.0] * 10 + [0.75] * 400 + [1.0]))
    assert (result.verdict, result.region) == ("pass", "mandatory operation")
    assert result.left_continuous_operation and result.ride_through_passed


def test_a_coarse_step_is_named(judge):
    assert "coarse step" in judge(sampled([1.0] * 20, step_s=0.1)).warnings[0]
    assert "too coarse" in judge(sampled([1.0] * 3, step_s=1)).warnings[0]
    assert not judge(sampled([1.0] * 20, step_s=0.02)).warnings


@pytest.mark.parametrize(
    ("heading", "one_pu", "base_kv"),
    [("v", 7.2, 7.2), ("V (kV)", 7.2, 7.2), ("Va [V]", 7200, 7.2), ("v (%)", 100, None), ("v_pu", 1, 7.2)],
)
def test_units_come_to_pu_and_a_threshold_stays_exact(judge, heading, one_pu, base_kv):
    values = [f"{one_pu * v:.6g}" for v in (1, 0.88, 1.1, 1)]
    result = judge(sampled(values, header=f"time_s,{heading}"), base_kv=base_kv)
    assert (result.v_min_pu, result.v_max_pu, result.left_continuous_operation) == (0.88, 1.1, False)


def test_columns_that_are_no_voltage_are_named_and_left_out(judge):
    text = "Recorder 7\nTime,12:00\n\nRemarks;Time (ms);Va (pu);f (Hz)\nok;0;1,0;60\n;100;0,4;60\n;300;1;60\n"
    result = judge(text)
    assert (result.channels, result.trip_time_s) == (["Va (pu)"], 0.26)
    assert result.warnings[0].endswith("not voltages: Remarks") and result.frequency_channels == ["f (Hz)"]
    assert judge(text, ["va"]).channels == ["Va (pu)"]


@pytest.mark.parametrize(
    ("text", "channels", "cause"),
    [
        (sampled([1, 1, "NaN", 1]), [], "row 4: v_pu is NaN"),
        (sampled([1, 1, "", 1]), [], "row 4: v_pu is NaN or empty"),
        (sampled([1, 1, "inf", 1]), [], 'row 4: v_pu "inf" is not a number'),
        (sampled(["True", "True"]), [], "is not a number"),
        ("time_s,va,vb\n0,1,#DIV/0!\n1,1,#DIV/0!\n", [], 'row 2: vb "#DIV/0!"'),
        ("time_s,va,\n0,1,0.2\n1,1,0.2\n", [], "row 2: 3 cells under 2 headings"),
        ("time_s,,vb\n0,0.2,1\n1,0.2,1\n", [], "column 2 has numbers and no heading"),
        ("time_s,v\n0,1\n\n2,1\n1,1\n", [], "row 5: time runs backwards"),
        ("time_s,v\n0,1\nNaN,NaN\n1,1\n", [], 'row 3: time_s "NaN"'),
        ("time_s,v\n0,1\n0,0.2\n0,0.2\n0,1\n1,1\n", [], "save time with more digits"),
        ("time_s,v\n0,1\n1e300,1\n", [], "over a century"),
        (sampled([7200] * 9), [], "volts"),
        (sampled([0] * 9 + [120]), [], "volts"),
        (sampled([2.4] * 9), [], "volts or kV"),
        (sampled([1.0] * 9, header="time_s,V (kV)"), [], "labelled kV"),
        (sampled(WAVE[::5], 0.005), [], "instantaneous waveform"),
        (sampled(WAVE[:20], 0.001), [], "instantaneous waveform"),
        (sampled(WAVE * 170, 0.001), [], "volts or kV"),
        (sampled(WAVE + 1.1, 0.001), [], "instantaneous waveform"),
        (sampled(abs(WAVE), 0.001), [], "instantaneous waveform"),
        ("time_s,v\n", [], "no samples"),
        ("time_s,v\n0,1\n", [], "lasts no time"),
        ("time_s\n0\n1\n", [], "no voltage column"),
        ("0,1\n1,1\n", [], "no header row"),
        ("time_s,va,vb\n0,1,1\n", ["vc"], 'no channel "vc"; the candidates: va, vb'),
        ("time_s,v,v\n0,1,1\n", ["v"], "ambiguous.*#2 v, #3 v"),
        ("time_s,P (MW)\n0,1\n1,1\n", ["P"], "not a voltage"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_bad_trace_is_refused_with_its_cause(judge, text, channels, cause):
    with pytest.raises(InputError, match=cause):
        judge(text, channels)


def test_the_command_fails_passes_and_refuses(tmp_path):
    path = tmp_path / "sag.csv"
    path.write_text(sampled(SAG))
    failed = hil_rig("check-voltage", path, "--json")
    assert failed.returncode == 1
    expected = {"verdict": "fail", "tripped": True, "trip_time_s": 0.26, "element": "UV2"}
    assert expected.items() <= json.loads(failed.stdout).items()

    passed = hil_rig("check-voltage", path, "--trip", "uv2=/0.3")
    assert passed.returncode == 0
    assert "PASS" in passed.stdout and "Left continuous operation at 0.1 s" in passed.stdout

    refused = hil_rig("check-voltage", path, "--trip", "UV2=low", "--json")
    assert (refused.returncode, refused.stdout, refused.stderr.count("\n")) == (2, "", 1)


def test_a_channel_of_real_pscad_output_is_judged():
    inf = shared("pscad/3IBR.inf")
    time_s, v_pu = np.loadtxt(inf.with_name("3IBR_01.out"), skiprows=1, usecols=(0, 3), unpack=True)
    done = hil_rig("check-voltage", inf, "--channel", "VIBR2", "--json")
    result = json.loads(done.stdout)
    # It starts from zero, and is over 0.45 pu well within 0.16 s.
    assert (done.returncode, result["verdict"], result["left_continuous_operation"]) == (0, "pass", True)
    assert (result["v_min_pu"], result["v_max_pu"]) == pytest.approx((v_pu.min(), v_pu.max()))

    settled = judge_trace(read_trace(inf.with_name("3IBR_01.out"), ["p3:vibr2"]), rules_for("II"), from_s=0.2)
    assert (settled.left_continuous_operation, settled.step_s) == (False, time_s[1])


@pytest.mark.parametrize(
    ("channels", "cause"),
    [
        ([], "choose the voltages with --channel"),
        (["VIBR9"], "the candidates: VIBR2, VIBR3"),
        (["Vrms_bus"], r"ambiguous.*PGB\(220\) Type3_WTG_Avg:Vrms_bus"),
        (["V30"], r"3IBR_02\.out: no such file"),
        (["Erc_1"], "instantaneous waveform"),
    ],
)
def test_other_channels_of_it_are_refused(channels, cause):
    with pytest.raises(InputError, match=cause):
        judge_trace(read_trace(shared("pscad/3IBR.inf"), channels), rules_for("II"))


@pytest.mark.parametrize("title", ["", "Site 4\n\n", '"Site\n4"\n'])
def test_a_large_file_gives_the_trip_and_the_faulty_row_that_a_small_one_would(judge, title):
    # The sag spans sample 6 x 65,536, where the timers pass from one block to the next.
    text = title + sampled([1.0] * 393_200 + SAG + SAG, step_s=0.01)
    assert judge(text).trip_time_s == 3932.26
    row = 300_002 + len(title.replace("Site\n", "").splitlines())
    with pytest.raises(InputError, match=f"row {row}: 3 cells under 2 headings"):
        judge(text.replace("\n3000.000000,1.0\n", "\n3000.000000,0,4\n"))


def a_row_a_phase(step_s, others):
    rows = ((i * step_s, v) for i in range(100) for v in (0.4 if 10 <= i < 60 else 1.0, *others))
    return "time_s,v_pu\n" + "".join(f"{time_s:.2f},{v}\n" for time_s, v in rows)


@pytest.mark.parametrize("others", [(1.0,), (1.0, 1.0)])
def test_a_row_for_each_phase_hides_no_sag(judge, others):
    assert judge(a_row_a_phase(0.01, others)).trip_time_s == 0.26
    with pytest.raises(InputError, match="each phase in a column of its own"):
        judge(a_row_a_phase(0.02, others))


def test_phase_v_is_no_unit(judge):
    result = judge(sampled(["7.2,7.2,7.2"] * 30, header="time_s,Phase U,Phase V,Phase W"), base_kv=7.2)
    assert (result.verdict, result.v_min_pu) == ("pass", 1.0)
