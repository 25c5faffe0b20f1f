"""Expected values are those from which each wave was made."""

import numpy as np
import pytest

from hil_rig.compliance.waves.detect import WaveWatch
from hil_rig.compliance.waves.meter import Meter
from tests.compliance.made_waves import DIRT, DIRTY_RMS, between, wave


def measured(time_s, v_pu, **options):
    return Meter(v_pu.shape[1], **options).feed(time_s, v_pu)


def lasted_s(readings, flags):
    """The longest unbroken stretch, as a trip timer would count it."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return max((readings.time_s[stop] - readings.time_s[start] for start, stop in edges), default=0)


@pytest.mark.parametrize("rate_hz", [960, 1000, 3840, 20_000])
@pytest.mark.parametrize("ramp_hz_s", [0, -3, 2])
@pytest.mark.parametrize("phases", [1, 3])
def test_a_dirty_wave_on_a_ramp_is_measured_to_the_stated_accuracy(rate_hz, ramp_hz_s, phases):
    time_s = np.arange(2 * rate_hz) / rate_hz
    meter = Meter(phases)
    got = meter.feed(time_s, wave(time_s, 0.9, 60 + ramp_hz_s * time_s, phases, **DIRT))
    late = got.time_s > 0.25
    assert abs(got.rms_pu - 0.9 * DIRTY_RMS).max() < 0.005
    true_hz = 60 + ramp_hz_s * (got.time_s - meter.frequency_delay_s)
    assert abs(got.frequency_hz - true_hz)[late].max() < 0.05
    assert abs(got.rocof_hz_s - ramp_hz_s)[late].max() < 0.6


def test_blocks_of_any_size_and_single_samples_read_alike():
    time_s = np.arange(1500) / 4000
    v_pu = wave(time_s, between(time_s, 0.2, 0.3, 0.5, 1), 58, **DIRT)
    whole = np.column_stack(measured(time_s, v_pu))
    meter = Meter(3)
    cuts = np.sort(np.random.default_rng(1).integers(0, 1500, 200))
    blocks = map(meter.feed, np.split(time_s, cuts), np.split(v_pu, cuts))
    np.testing.assert_array_equal(np.vstack([np.column_stack(each) for each in blocks]), whole)
    singles = map(Meter(3).feed, time_s[:, None], v_pu[:, None])
    np.testing.assert_array_equal(np.vstack([np.column_stack(each) for each in singles]), whole)


def test_an_excursion_never_reads_shorter_than_it_was():
    rng = np.random.default_rng(2)
    for _ in range(200):
        rate_hz, phases = rng.choice([480, 960, 1000, 5000]), rng.choice([1, 3])
        time_s = np.arange(0, 0.8, 1 / rate_hz)
        start_s, length_s = rng.uniform(0.2, 0.3), rng.uniform(0.1, 0.2)
        level, hz = rng.choice([0, 0.3, 0.445, 1.205, 1.5]), rng.uniform(57, 62)
        got = measured(
            time_s, wave(time_s, between(time_s, start_s, start_s + length_s, level, 1), hz, phases)
        )
        flags = got.low_pu.min(axis=1) < 0.45 if level < 1 else got.high_pu.max(axis=1) > 1.2
        assert length_s <= lasted_s(got, flags) < length_s + 0.035

        base_hz, hz = rng.choice([60, 56.8]), rng.choice([45, 55, 56.45, 62.05, 65])
        got = measured(
            time_s, wave(time_s, 1, between(time_s, start_s, start_s + length_s, hz, base_hz), phases)
        )
        flags = got.f_low_hz < 56.5 if hz < 60 else got.f_high_hz > 62
        assert length_s <= lasted_s(got, flags) < length_s + 0.11


@pytest.mark.parametrize("jump_deg", [-60, 20, 180])
def test_a_jump_of_phase_in_a_sag_is_no_change_of_frequency(jump_deg):
    time_s = np.arange(2000) / 2000
    shift = between(time_s, 0.403, 0.7, np.radians(jump_deg), 0)
    got = measured(time_s, wave(time_s, between(time_s, 0.403, 0.7, 0.5, 1), 56, shift=shift))
    late = got.time_s > 0.2
    assert abs(np.array([got.f_low_hz, got.f_high_hz])[:, late] - 56).max() < 0.15


def test_a_dead_line_has_no_voltage_and_no_frequency_whatever_its_charge():
    time_s = np.arange(1000) / 1000
    v_pu = wave(time_s, 1, 58)
    v_pu[500:] = v_pu[500]
    got = measured(time_s, v_pu)
    assert got.high_pu[-1].max() < 1e-3
    assert np.isnan(got.frequency_hz[-1])
    assert got.f_low_hz[-1] == pytest.approx(58, abs=0.1)


def test_one_dead_phase_leaves_the_frequency_to_the_others():
    time_s = np.arange(1000) / 1000
    got = measured(time_s, wave(time_s, 1, 55) * [1, 0, 1])
    assert (got.frequency_hz[-1], *got.rms_pu[-1]) == pytest.approx((55, 1, 0, 1), abs=0.005)


def test_uneven_steps_and_fifty_hertz_are_measured():
    time_s = 1000 + np.cumsum(np.random.default_rng(3).uniform(1e-5, 5e-4, 4000))
    got = measured(time_s, wave(time_s, 1, 50), nominal_hz=50)
    assert abs(got.rms_pu - 1).max() < 0.002
    assert np.nanmax(abs(got.frequency_hz - 50)) < 0.01


def test_nothing_is_read_across_a_gap():
    time_s = np.arange(1000) / 1000
    v_pu = wave(time_s)
    v_pu[400:450, 1] = np.nan
    meter = Meter(3)
    got = meter.feed(time_s, v_pu)
    assert meter.longest_gap_s == (0.399, 0.45)
    assert not ((got.time_s > 0.399) & (got.time_s < 0.45 + 1 / 60)).any()
    assert abs(got.rms_pu - 1).max() < 0.002
    assert not len(measured(time_s[::5], v_pu[::5]).time_s)


def test_an_absurd_sample_spoils_only_its_own_window():
    time_s = np.arange(1000) / 1000
    v_pu = wave(time_s)
    v_pu[300] = 1e30, -np.inf, 0
    assert measured(time_s, v_pu).rms_pu[-1] == pytest.approx(1, abs=0.002)


@pytest.mark.parametrize(
    ("shape", "is_wave"),
    [(lambda v: v, True), (abs, True), (lambda v: v + 1.5, True), (lambda v: 1 + v / 50, False)],
)
def test_a_wave_in_a_stream_of_rms_is_noticed(shape, is_wave):
    time_s = np.arange(2000) / 2000
    rms = between(time_s, 0.1, 0.2, 0.0, 1)
    second = np.where(time_s > 0.5, shape(wave(time_s)[:, 0]), rms)
    seen = set(map(WaveWatch().step, time_s, zip(rms, second, strict=True)))
    assert seen == ({None, 1} if is_wave else {None})
