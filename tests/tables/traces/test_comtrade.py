"""The records here are put together by hand from the format's layout, and not by our writer."""

import struct

import comtrade
import numpy as np
import pytest

import hil_rig
from hil_rig.compliance import rules_for
from hil_rig.compliance.traces import judge_trace
from hil_rig.errors import InputError
from hil_rig.record.reader import Record
from hil_rig.report.waveforms import write_waves
from hil_rig.tables.traces import read_trace
from tests.compliance.made_waves import between, wave
from tests.support import hil_rig as command

TIME_S = np.arange(1440) / 1800
CODES = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}


def record(
    form="ASCII",
    year=1999,
    time_s=TIME_S,
    rates="1\n1800,1440",
    rms=None,
    hz=60,
    unit="kV,0.001",
    ratio="1,1,P",
):
    """A sag to 0.3 pu of 11 kV from 0.25 s to 0.5 s; a current, a neutral voltage and a breaker beside it."""
    rms = between(time_s, 0.25, 0.5, 0.3, 1) if rms is None else rms
    counts = np.rint(11_000 * wave(time_s, rms, hz)).clip(-20_000, 20_000).astype(int)
    tail = "" if year == 1991 else f",{ratio}"
    analog = [f"U{p},{p},Bay 2,{unit}" for p in "ABC"] + ["Feeder,A,Bay 2,A,1", f"U4,N,Bay 2,{unit}"]
    lines = [
        "Süd,Relay" + ("" if year == 1991 else f",{year}"),
        "6,5A,1D",
        *(f"{n},{each},0,0,-20000,20000{tail}" for n, each in enumerate(analog, 1)),
        "1,52A,0" if year == 1991 else "1,52A,,,0",
        *(str(hz), rates, "12/25/2024,08:00:00.000000", "12/25/2024,08:00:00.250000", form),
        *{1991: [], 1999: ["1"], 2013: ["1", "0,0", "0,0"]}[year],
    ]
    rows = [
        (n + 1, round(t * 1e6), *v, 3 * v[0] // 2, 0, 1)
        for n, (t, v) in enumerate(zip(time_s, counts, strict=True))
    ]
    if form == "ASCII":
        data = "".join(", ".join(map(str, row)) + "\r\n" for row in rows).encode()
    else:
        data = b"".join(struct.pack(f"<II5{CODES[form]}H", *row) for row in rows)
    return "\n".join(lines) + "\n", data


@pytest.fixture
def judge(tmp_path):
    def judge(cfg, data, name="e.cfg", encoding="cp1252"):
        (tmp_path / "e.cfg").write_text(cfg, encoding, newline="\r\n")
        (tmp_path / "E.DAT").write_bytes(data)
        return judge_trace(read_trace(tmp_path / name, base_kv=11), rules_for("II"))

    return judge


def assert_the_sag(result):
    assert (result.channels, result.element) == (["UA", "UB", "UC"], "UV2")
    assert (result.trip_time_s, result.v_max_pu) == pytest.approx((0.41, 1), abs=0.005)


@pytest.mark.parametrize(
    ("form", "year"),
    [
        ("ASCII", 1991),
        ("BINARY", 1991),
        ("ASCII", 1999),
        ("BINARY", 1999),
        *((f, 2013) for f in ("ASCII", *CODES)),
    ],
)
def test_each_revision_and_format_gives_the_trip(judge, tmp_path, form, year):
    cfg, data = record(form, year)
    assert_the_sag(judge(cfg, data))
    mark = f"--- file type: DAT {form}{'' if form == 'ASCII' else f': {len(data)}'} ---\r\n"
    text = f"--- file type: CFG ---\r\n{cfg}--- file type: HDR ---\r\nA note\r\n{mark}"
    (tmp_path / "e.cff").write_bytes(text.encode("utf-8-sig") + data)
    assert_the_sag(judge(cfg, b"", "e.cff"))


def test_other_ways_to_say_the_same(judge):
    assert_the_sag(judge(*record(), name="E.DAT", encoding="utf-16"))
    assert_the_sag(judge(*record(rates="0\n0,1440")))
    assert_the_sag(judge(*record(unit="V,0.01", ratio="11000,110,S")))
    two_rates = np.append(TIME_S[:540], TIME_S[539] + np.arange(1, 401) / 900)
    assert_the_sag(judge(*record(time_s=two_rates, rates="2\n1800,540\n900,940")))


def test_a_fifty_hertz_record_is_judged_as_one(judge):
    result = judge(*record(hz=50, rms=1))
    assert (result.verdict, result.nominal_hz, result.untested) == ("pass", 50, {})


@pytest.mark.parametrize("missing", [b"99999", b""])
def test_missing_values_are_a_gap(judge, missing):
    cfg, data = record(year=2013, rms=1)
    rows = [row.split(b",") for row in data.splitlines()]
    for row in rows[400:800]:
        row[1:4] = b"", b" " + missing, missing
    assert "gap" in judge(cfg, b"\n".join(map(b",".join, rows))).inconclusive["trip"]


def test_a_swell_that_the_recorder_clipped_does_not_pass(judge):
    cfg, data = record(rms=between(TIME_S, 0.25, 0.35, 1.6, 1))
    assert "clipped" in judge(cfg, data).inconclusive["trip"]


@pytest.mark.parametrize(
    ("form", "edit", "damage", "cause"),
    [
        ("ASCII", None, lambda d: d[: d.index(b"\n301,") + 1], "300 samples, where .* 1,440; it is cut off"),
        ("ASCII", None, lambda d: d[:-12], "1,439 samples and part of another"),
        ("ASCII", None, lambda d: b"", "0 samples"),
        ("ASCII", None, lambda d: d.replace(b"\n7, 3333,", b"\n7,"), "row 7: 5 values"),
        (
            "ASCII",
            None,
            lambda d: d.replace(b"\n7, 3333, ", b"\n7, 3333, x"),
            r'row 7: "x\d+" is not a number',
        ),
        ("BINARY", None, lambda d: d[:6010], "300 samples and part of another.*cut off"),
        ("BINARY", None, lambda d: d[:2000] + bytes(len(d) - 2000), "sample 101 is numbered 0"),
        ("BINARY", ("1800,1440", "1800,400"), None, "1,440 samples, where the configuration states 400"),
        ("ASCII", ("1800,1440", "1800,99999999999"), None, "cut off"),
        ("ASCII", ("1800,1440", "3600,1440"), None, "stamped 0.799.* sampling rate"),
        ("ASCII", ("1800,1440", "0,1440"), None, "rate is not above zero"),
        ("ASCII", ("1800,1440", "fast"), None, 'line 11: "fast"'),
        ("BINARY", ("BINARY", "ASCII"), None, "binary data, where"),
        ("ASCII", ("ASCII", "BINARY"), None, "of another record"),
        ("ASCII", ("ASCII", "BCD"), None, 'format "BCD"'),
        ("ASCII", ("6,5A", "7,5A"), None, "are not 7 in all"),
        ("ASCII", ("6,5A", "7,6A"), None, "counts 7 channels, and 6 are listed"),
        ("ASCII", ("kV,0.001", "kV,0"), None, "multiplier of 0"),
        ("ASCII", ("1,1,P", "1,0,S"), None, "no transformer ratio"),
    ],
)
def test_a_cut_off_or_inconsistent_record_is_refused_with_its_cause(judge, form, edit, damage, cause):
    cfg, data = record(form)
    with pytest.raises(InputError, match=cause) as refusal:
        judge(cfg.replace(*edit) if edit else cfg, damage(data) if damage else data)
    assert "\n" not in str(refusal.value)


def test_a_configuration_cut_off_anywhere_is_refused(judge, tmp_path):
    cfg, data = record()
    for length in range(cfg.index("ASCII") + 5):
        with pytest.raises(InputError, match=r"e\.cfg"):
            judge(cfg[:length], data)
    (tmp_path / "alone.cfg").write_text(cfg, "utf-8")
    with pytest.raises(InputError, match=r"alone\.dat: no such file"):
        read_trace(tmp_path / "alone.cfg")


def test_an_exported_run_reads_back_in_the_library_and_trips_as_the_run_did(tmp_path):
    run = hil_rig.run("islanding", out=tmp_path / "run", delay_ms=200, deadline_ms=5000)
    done = command("export", tmp_path / "run", "--comtrade", tmp_path / "o.1", "--base-kv", 7.2)
    assert done.returncode == 0, done.stderr
    back = comtrade.load(str(tmp_path / "o.1.cfg"))
    assert (back.analog_channel_ids, back.frequency, back.time[64]) == (
        ["VA", "VB", "VC"],
        60,
        pytest.approx(1 / 60),
    )
    assert np.sqrt(np.mean(np.square(back.analog[0][:64]))) == pytest.approx(
        7200 * run.iterations.sag_pu[0], rel=1e-3
    )
    result = judge_trace(read_trace(tmp_path / "o.1.cfg", base_kv=7.2), rules_for("II"))
    assert (result.element, result.trip_time_s) == ("UV2", pytest.approx(0.16, abs=0.005))

    with Record(tmp_path / "run") as stored:
        cfg, _ = write_waves(stored, tmp_path / "late", None, 0.5, 0.75)
        with pytest.raises(InputError, match="--from and --to"):
            write_waves(stored, tmp_path / "none", None, 1e6, None)
    late = comtrade.load(str(cfg))
    assert late.total_samples == 960 and max(late.analog[0]) == pytest.approx(120 * np.sqrt(2 / 3), rel=0.1)


def test_a_dynamic_runs_exports_have_its_nadir(tmp_path):
    run = hil_rig.run("diesel-island", out=tmp_path / "run", deadline_ms=5000, assume_latency_ms=20)
    with Record(tmp_path / "run") as stored:
        cfg, _ = write_waves(stored, tmp_path / "waves", 1, None, None)
    (table := tmp_path / "trace.csv").write_text(
        command("export", tmp_path / "run", "--table", "trace").stdout
    )
    for trace in (read_trace(cfg, base_kv=1), read_trace(table)):
        result = judge_trace(trace, rules_for("II"))
        assert result.verdict == "pass"
        assert result.frequency_hz["min"] == pytest.approx(run.iterations.nadir_hz.min(), abs=0.1)
        assert result.frequency_hz["min"] < 59.5
