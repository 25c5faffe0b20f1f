"""What a trace can and cannot show. Trip times are the excursion's start plus the standard's clearing time."""

import json
from itertools import product

import numpy as np
import pytest

from hil_rig.compliance import rules_for
from hil_rig.compliance.traces import judge_trace
from hil_rig.errors import InputError
from hil_rig.tables.traces import read_trace
from tests.compliance.made_waves import DIRT, DIRTY_RMS, between, wave
from tests.support import hil_rig, shared

TIME_S = np.arange(200) / 100
WAVE_S = np.arange(2000) / 2000
PHASES = "time_s,Va,Vb,Vc"


@pytest.fixture
def judge(tmp_path):
    def judge(header, *columns, category="II", read=None, fmt="%.9g", **options):
        path = tmp_path / "trace.csv"
        np.savetxt(path, np.column_stack(columns), fmt, ",", header=header, comments="")
        return judge_trace(read_trace(path, **read or {}), rules_for(category), **options)

    return judge


@pytest.fixture
def typed(judge):
    return lambda rows, **options: judge(
        "time_s,v", np.array([row.split(",") for row in rows.split()], float), **options
    )


@pytest.fixture
def waves(judge):
    def waves(v_pu, time_s=WAVE_S, **options):
        return judge(
            ",".join(PHASES.split(",")[: v_pu.shape[1] + 1]),
            time_s,
            v_pu * 7.2,
            read={"base_kv": 7.2},
            **options,
        )

    return waves


@pytest.mark.parametrize("noise", [0, 0.002, 0.03])
@pytest.mark.parametrize("rows", [12, 200])
@pytest.mark.parametrize("steps_s", [(0.01, 0.01), (0.002, 0.038)])
def test_a_gap_that_could_hide_a_trip_is_inconclusive(judge, steps_s, rows, noise):
    rng = np.random.default_rng(4)
    time_s, v_pu = np.cumsum(rng.uniform(*steps_s, rows)), 1 + rng.uniform(-noise, noise, rows)
    assert not judge("time_s,v", time_s, v_pu).inconclusive
    time_s[rows // 2 :] += 0.17
    result = judge("time_s,v", time_s, v_pu)
    assert result.verdict == "inconclusive" and "a gap from" in result.inconclusive["trip"]
    assert judge("time_s,v", time_s, v_pu, hold_gaps=True).verdict == "pass"


@pytest.mark.parametrize(
    ("sag_s", "verdict"), [(0, "pass"), (0.05, "pass"), (0.1, "inconclusive"), (0.2, "fail")]
)
def test_a_short_gap_counts_with_the_sag_beside_it(judge, sag_s, verdict):
    kept = (TIME_S < 0.925) | (TIME_S > 0.995)
    result = judge("time_s,v", TIME_S[kept], between(TIME_S, 1, 1 + sag_s - 1e-6, 0.3, 1)[kept])
    assert result.verdict == verdict
    assert "a gap from 0.92 s to 1 s" in result.warnings[0]


@pytest.mark.parametrize(
    "rows",
    [
        "0,1 1,1 2,1 3,1 4,1",
        "0,1.002 0.2,0.998 0.4,1.001",
        "0,1 1,0.97 2,0.95 3,0.99 4,0.96",
        "0,1.001 0.3,0.999 2,1 2.5,0.96 7,1",
        "0,1 0.1,1 0.2,1 0.3,1 0.4,0.3 0.5,1 0.6,1",
        " ".join(f"{n},{0.9 + n % 2 / 10}" for n in range(40)),
    ],
)
def test_coarse_samples_are_inconclusive(typed, rows):
    assert "coarse" in typed(rows).inconclusive["trip"]


@pytest.mark.parametrize(
    "rows",
    [
        "0,1 10,1",
        "0,1 1,0.8 2,1 3,1",
        "0,1 1,0.3 1.1,1",
        "0,1 1,1 2,0.3 2.1,1 3,1 4,1 5,1",
        "0,1 1,1 1,0.8 2,0.8 2,1 3,1 4,1",
        "0,1 0.999,1 1,0.4 1.1,0.4 1.101,1 5,1",
        "0,1 2,0.4 2.1,0.75 2.5,0.92 3,0.98 10,0.98",
    ],
)
def test_a_typed_list_holds_each_row_until_the_next(typed, rows):
    assert typed(rows).verdict == "pass"


@pytest.mark.parametrize(
    ("last", "category", "timer"),
    [(0.6, "II", "UV1"), (0.75, "II", None), (0.75, "III", "UV1"), (1.15, "I", "OV1"), (1.1, "I", None)],
)
def test_a_trace_that_ends_with_a_timer_running_is_inconclusive(typed, last, category, timer):
    for rows in (f"0,1 1,{last} 1.5,{last}", f"0,1 1,{last}"):
        expected = {"trip": f"the trace ends with the timer of {timer} running"} if timer else {}
        assert typed(rows, category=category).inconclusive == expected


def test_a_timer_runs_on_where_a_recorder_slows_down_but_not_across_a_long_gap(judge):
    slower = np.append(np.arange(500) / 100, 5 + np.arange(100) / 10)
    assert judge("time_s,v", slower, between(slower, 1, 14, 0.6, 1)).trip_time_s == 11
    broken = np.append(TIME_S, TIME_S + 12)
    assert judge("time_s,v", broken, between(broken, 1, 13, 0.6, 1)).verdict == "inconclusive"


def test_the_recorded_opender_cases_pass_and_fail_as_they_trip(judge):
    for case in json.loads(shared("trip_cases.json").read_text()):
        counts = [round(seconds / case["dt"]) for seconds, _ in case["segments"]]
        v_pu = np.repeat([np.broadcast_to(v, 3) for _, v in case["segments"]], counts, axis=0)
        result = judge(PHASES, np.arange(len(v_pu)) * case["dt"], v_pu, category=case["category"])
        assert result.verdict == ("fail" if case["trip_time_s"] else "pass"), case["id"]


def test_require_and_waive_move_a_check_but_no_failure(typed):
    assert list(typed("0,1 9,1").untested) == ["frequency"]
    assert typed("0,1 9,1", require=["frequency"]).verdict == "inconclusive"
    assert typed("0,1 9,1", require=["trip"]).verdict == "pass"
    assert typed("0,1 0.1,1", require=["trip"]).verdict == "inconclusive"
    waived = typed("0,1 1,0.6 2,0.6", waive=["trip"])
    assert waived.verdict == "pass" and waived.untested["trip"].startswith("waived")
    assert typed("0,1 1,0.3 2,1", waive=["trip"]).verdict == "fail"
    with pytest.raises(InputError, match="no check of a trace"):
        typed("0,1 9,1", waive=["rating"])


def test_may_trip_is_told_from_shall_trip(typed):
    result = typed("0,1 1,0.6 1.5,1 2,1")
    assert (result.verdict, result.ride_through_exceeded, result.ride_through_passed) == ("pass", True, True)
    assert any("may trip" in warning for warning in result.warnings)
    assert not typed("0,1 1,0.6 1.3,1 2,1").ride_through_exceeded


@pytest.mark.parametrize(
    ("heading", "scale"),
    [
        ("f (Hz)", 1),
        ("frequency_hz", 1),
        ("Freq_PLL", 1),
        ("f", 1),
        ("f (pu)", 1 / 60),
        ("freq", 1 / 60),
        ("w (rad/s)", 2 * np.pi),
    ],
)
def test_a_frequency_channel_trips(judge, heading, scale):
    result = judge(f"time_s,{heading},V", TIME_S, between(TIME_S, 0.5, 0.8, 56, 60) * scale, np.ones(200))
    assert (result.element, result.trip_time_s, result.channels, result.untested) == ("UF2", 0.66, ["V"], {})
    assert result.frequency_hz == pytest.approx({"min": 56, "max": 60})
    assert abs(result.rocof_hz_s) == pytest.approx(40)


@pytest.mark.parametrize(
    ("hz", "options", "outcome"),
    [
        (between(TIME_S, 0.5, 1, 56.5, 60), {}, "pass"),
        (between(TIME_S, 0.5, 1, 62.1, 60), {}, "OF2"),
        (between(TIME_S, 0.5, 1, 60.6, 60), {"category": "2003"}, "OF2"),
        (between(TIME_S, 0.5, 9, 58.8, 60), {}, "pass"),
        (between(TIME_S, 0.5, 9, 58.6, 60), {}, "frequency"),
        (between(TIME_S, 0.5, 9, 58, 60), {"waive": ["frequency"]}, "trip"),
        (between(TIME_S, 0.5, 0.55, np.nan, 60), {}, "pass"),
        (between(TIME_S, 0.5, 0.7, np.nan, 60), {}, "frequency"),
        (np.zeros(200), {}, "frequency"),
        (np.full(200, 50), {}, "frequency"),
        (np.full(200, 50), {"nominal_hz": 50}, "pass"),
        (np.full(200, 50), {"nominal_hz": 60}, "UF2"),
        (between(TIME_S, 0.5, 1, 46, 50), {"nominal_hz": 50}, "UF2"),
    ],
)
def test_a_frequency_passes_trips_or_leaves_a_check_open(judge, hz, options, outcome):
    result = judge("time_s,V,f (Hz)", TIME_S, np.ones(200), hz, **options)
    assert (result.element or "".join(result.inconclusive) or result.verdict) == outcome


def test_a_wandering_frequency_shows_that_rows_are_samples(judge):
    assert judge("t,V,f", [0, 1, 1.3, 4], np.ones(4), [60, 57, 59.5, 60]).verdict == "pass"
    assert judge("t,V,f", [0, 1, 1.3, 4], np.ones(4), [60, 59.99, 60.01, 60]).verdict == "inconclusive"


def test_a_fall_of_frequency_that_begins_in_a_short_gap_does_not_pass(waves):
    v_pu = wave(WAVE_S, 1, between(WAVE_S, 0.4, 0.562, 56.4, 60), phases=1)
    for gap_s, length_s in product(np.arange(0.36, 0.5, 0.005), (0.03, 0.07)):
        kept = (gap_s > WAVE_S) | (gap_s + length_s < WAVE_S)
        assert waves(v_pu[kept], WAVE_S[kept]).verdict != "pass"


def test_a_wave_too_broken_to_time_leaves_the_frequency_open(waves):
    kept = np.arange(2000) % 60 > 5
    assert list(waves(wave(WAVE_S, 1, 55)[kept], WAVE_S[kept]).inconclusive) == ["frequency"]


def test_a_meter_that_reads_zero_on_a_dead_line_is_no_under_frequency(judge):
    live = between(TIME_S, 0.5, 1, 0, 1)
    assert judge("time_s,V,f (Hz)", TIME_S, live, 60 * live, category="III").verdict == "pass"


def test_the_only_frequency_is_judged_with_chosen_voltages_and_one_of_several_when_named(judge):
    ones, low = np.ones(200), between(TIME_S, 0.5, 1, 55, 60)
    assert judge("t,V,f", TIME_S, ones, low, read={"channels": ["V"]}).tripped
    several = "t,V,f_a,f_b", TIME_S, ones, 60 * ones, low
    assert "f_b trips UF2" in judge(*several, read={"channels": ["V"]}).inconclusive["frequency"]
    assert "frequency" in judge(*several[:-1], 59 * ones, read={"channels": ["V"]}).untested
    assert judge(*several, read={"channels": ["V", "f_a"]}).verdict == "pass"
    assert judge(*several, read={"channels": ["V", "f_b"]}).tripped
    assert judge(*several).tripped
    assert judge("t,V,Wpu", TIME_S, ones, low / 60, read={"frequency": "Wpu"}).tripped


def test_each_units_voltage_of_an_exported_trace_is_judged(judge):
    ones = np.ones(200)
    header = "time_s,frequency_hz,v_pu_p1,v_pu_dc_link_kw"
    result = judge(header, TIME_S, 60 * ones, ones, between(TIME_S, 1, 1.5, 0.3, 1))
    assert (result.trip_time_s, len(result.channels)) == (1.16, 2)


@pytest.mark.parametrize("phases", [1, 3])
@pytest.mark.parametrize("level", [0, 0.3, 0.44, 1.22, 1.5])
def test_a_wave_is_never_passed_past_the_clearing_time_nor_failed_well_short_of_it(waves, level, phases):
    for start_s in (0.3, 0.3045):
        verdicts = [
            waves(wave(WAVE_S, between(WAVE_S, start_s, start_s + length_s, level, 1), phases=phases))
            for length_s in (0.125, 0.152, 0.16, 0.168)
        ]
        early, near, at, past = (each.verdict for each in verdicts)
        assert (early, past) == ("pass", "fail") and near != "fail" and at != "pass"
        assert verdicts[-1].trip_time_s == pytest.approx(start_s + 0.16, abs=0.005)


def test_a_dirty_wave_off_nominal_gives_its_rms_and_frequency(waves):
    result = waves(wave(WAVE_S, 0.95, 59, **DIRT))
    assert (result.verdict, result.untested, result.rms_window_s) == ("pass", {}, 1 / 60)
    assert (result.v_min_pu, result.v_max_pu) == pytest.approx((0.95 * DIRTY_RMS,) * 2, abs=0.005)
    assert result.frequency_hz == pytest.approx({"min": 59, "max": 59}, abs=0.05)


def test_a_falling_frequency_of_a_wave_trips_on_time(waves):
    result = waves(wave(WAVE_S, 1, 60 - 10 * np.maximum(WAVE_S - 0.25, 0)))
    assert (result.element, result.trip_time_s) == ("UF2", pytest.approx(0.25 + 0.35 + 0.16, abs=0.01))
    assert result.rocof_hz_s == pytest.approx(-10, rel=0.15)
    assert waves(wave(WAVE_S, 1, between(WAVE_S, 0.3, 0.462, 56.4, 60))).verdict != "pass"


@pytest.mark.parametrize(("falling", "rising"), [(1, 1), (12, 0.5), (12, 12), (3, 40)])
@pytest.mark.parametrize(("category", "edge_hz"), [("II", 56.5), ("II", 62), ("2003", 57), ("2003", 60.5)])
def test_a_rounded_off_nadir_hides_no_trip(waves, falling, rising, category, edge_hz):
    """The frequency is past the threshold from 0.5 s to 0.661 s, and its slopes are in Hz/s."""
    past_hz = np.minimum(falling * (WAVE_S - 0.5), rising * (0.661 - WAVE_S)).clip(-abs(edge_hz - 60))
    result = waves(wave(WAVE_S, 1, edge_hz + np.sign(edge_hz - 60) * past_hz, **DIRT), category=category)
    assert result.tripped or "whether it trips" in result.inconclusive["trip"]


@pytest.mark.parametrize(
    ("rms", "hz", "passes"),
    [(0.7, 56.499, False), (0.7, 62.001, False), (0.4499, 60, False), (1.2001, 60, False),
     (0.7, 56.6, True), (0.7, 61.9, True), (0.46, 60, True), (1.19, 60, True)],
)  # fmt: skip
def test_noise_does_not_reset_the_timer_of_a_wave_that_is_barely_past_a_threshold(waves, rms, hz, passes):
    time_s = np.arange(960) / 960
    for start_s in np.arange(0.3, 0.6, 0.03):
        level, f_hz = (between(time_s, start_s, start_s + 0.17, *pair) for pair in ((rms, 0.9), (hz, 60)))
        if hz != 60:
            level = between(time_s, 0.1, 0.9, rms, 0.9)
        assert (waves(wave(time_s, level / DIRTY_RMS, f_hz, 1, **DIRT), time_s).verdict == "pass") == passes


def test_a_fifty_hertz_wave_asks_for_its_nominal(waves):
    result = waves(wave(WAVE_S, 1, 50))
    assert "--nominal-hz 50" in result.inconclusive["frequency"]
    assert result.v_min_pu == pytest.approx(1, abs=0.002)
    assert waves(wave(WAVE_S, 1, 50), nominal_hz=50).verdict == "pass"


def test_a_fault_between_two_phases_trips_though_each_keeps_half_its_voltage(waves):
    v_pu = wave(WAVE_S)
    v_pu[600:1200, 1:] = -v_pu[600:1200, :1] / 2
    assert waves(v_pu).trip_time_s == pytest.approx(0.46, abs=0.005)
    assert waves(np.repeat(wave(WAVE_S, phases=1), 3, axis=1)).verdict == "pass"


@pytest.mark.parametrize("rise", [WAVE_S / 0.05, WAVE_S / 0.5, 1 - np.exp(-WAVE_S / 0.1)])
def test_a_start_up_ramp_is_left_out_and_named(waves, rise):
    result = waves(wave(WAVE_S, np.minimum(rise, 1)))
    assert (result.verdict, result.left_continuous_operation) == ("pass", False)
    assert "start-up ramp" in result.warnings[0] and result.v_min_pu > 0.95
    assert waves(wave(WAVE_S, np.minimum(rise, 1)), from_s=0).left_continuous_operation


@pytest.mark.parametrize(
    "rms",
    [
        between(WAVE_S, 0, 0.3, 0, 1),
        np.minimum(0.2 + WAVE_S, 1),
        np.where(WAVE_S < 0.4, np.minimum(WAVE_S / 0.05, 0.4), 1),
        np.minimum(WAVE_S / 0.05, 1) * between(WAVE_S, 0.06, 0.3, 0.3, 1),
    ],
)
def test_a_sag_at_the_start_is_no_ramp(waves, rms):
    assert waves(wave(WAVE_S, rms, phases=1)).element == "UV2"


@pytest.mark.parametrize("hz", [50, 60])
def test_what_follows_a_ramp_that_stops_short_is_judged(waves, hz):
    rms = np.where(WAVE_S < 0.4, 2 * WAVE_S, between(WAVE_S, 0.4, 0.7, 0.3, 1))
    result = waves(wave(WAVE_S, rms, hz))
    assert (result.element, result.trip_time_s) == ("UV2", pytest.approx(0.56, abs=0.005))


def test_what_a_wave_does_not_show_is_inconclusive(waves):
    v_pu, lost = wave(WAVE_S), (WAVE_S > 0.4) & (WAVE_S < 0.6)
    assert "gap" in waves(v_pu[~lost], WAVE_S[~lost]).inconclusive["trip"]
    for missing in (lost, WAVE_S < 0.2, WAVE_S > 0.8):
        assert "gap" in waves(np.where(missing[:, None], np.nan, v_pu)).inconclusive["trip"]
    assert "UV2 running" in waves(wave(WAVE_S, between(WAVE_S, 0.9, 9, 0.3, 1))).inconclusive["trip"]
    assert waves(np.delete(v_pu, range(500, 510), 0), np.delete(WAVE_S, range(500, 510))).verdict == "pass"


def test_a_wave_in_pu_has_a_crest_of_one_unless_told(judge):
    assert judge(PHASES, WAVE_S, wave(WAVE_S) / np.sqrt(2)).v_min_pu == pytest.approx(1, abs=0.002)
    with pytest.raises(InputError, match=r"--crest-pu 1\.414"):
        judge(PHASES, WAVE_S, wave(WAVE_S))
    assert judge(PHASES, WAVE_S, wave(WAVE_S), crest_pu=1.414).verdict == "pass"
    assert judge(PHASES, WAVE_S, wave(WAVE_S), crest_pu=1).element == "OV2"


def test_times_rounded_to_the_millisecond_do_not_bend_a_wave(waves):
    time_s = np.arange(960) / 960
    result = waves(wave(time_s), time_s, fmt="%.3f")
    assert (result.v_min_pu, result.v_max_pu) == pytest.approx((1, 1), abs=0.003)


def test_an_rms_channel_beside_a_wave_is_judged_too(judge):
    result = judge(
        "t,Va,Vrms", WAVE_S, wave(WAVE_S, phases=1) / np.sqrt(2), between(WAVE_S, 0.2, 0.5, 0.3, 1)
    )
    assert result.trip_time_s == 0.36


def test_the_command_gives_status_4_and_names_what_it_did_not_show(tmp_path):
    (path := tmp_path / "steps.csv").write_text("time_s,v\n0,1\n1,0.6\n2,0.6\n")
    done = hil_rig("check-voltage", path)
    assert done.returncode == 4
    assert done.stdout.startswith("INCONCLUSIVE (not shown: trip; untested: frequency)")
    done = hil_rig("check-voltage", path, "--waive", "trip", "--require", "frequency", "--json")
    assert (done.returncode, list(json.loads(done.stdout)["inconclusive"])) == (4, ["frequency"])


@pytest.mark.parametrize("hz", [50, 60])
@pytest.mark.parametrize("phases", [1, 3])
def test_finding_the_frequency_again_after_a_dead_line_or_a_lost_sample_costs_no_pass(waves, hz, phases):
    for at_s in (0.4, 0.403, 0.406):
        v_pu = wave(WAVE_S, between(WAVE_S, 0.3, at_s, 0, 1), hz, phases, **DIRT)
        kept = ~between(WAVE_S, at_s + 0.3, at_s + 0.304, True, False)
        assert waves(v_pu[kept], WAVE_S[kept], nominal_hz=hz).verdict == "pass"
