"""Whole runs on scripted samples: what a simulator's samples prove, and what they leave open."""

import math
from dataclasses import dataclass

import numpy as np
import pytest

import hil_rig
from bridge.links.link import Samples
from hil_rig.errors import InputError, RunError
from hil_rig.experiment.launcher import launch
from hil_rig.external.gateway.plant import GatewayPlant
from tests.external.gateway.test_gateway import SOURCE, VOLTAGE, iterate, scenario

HZ = {"quantity": "frequency", "unit": "Hz"}
WAVES = [{"quantity": "voltage", "unit": "kV", "base": 7.2, "wave": True}] * 3


@dataclass
class Script:
    """A simulator, and its link, that hands over a few samples at a time."""

    settings: object
    duration_s: float
    samples: object
    name = "script"

    def open(self, signal_map):
        return self

    def advance(self, outputs, until_ns, band):
        rows = []
        for row in self.samples:
            rows.append(row)
            if round(row[0] * 1e9) >= until_ns or not band.low <= row[1] <= band.high or len(rows) == 37:
                break
        values = np.array(rows, dtype=float)
        return Samples(np.round(values[:, 0] * 1e9).astype(np.int64), values)

    def discarded(self):
        return {}

    def doubt(self):
        return ""

    def close(self, finished):
        pass


def play(trace, until_ms=1000, step_ms=1, lost=(), link=None, **settings):
    """`trace(ms)` gives the capacity and the other signals. Returns the last observation, and the doubts."""
    settings = scenario(link={"step_s": step_ms / 1000, **(link or {})}, **settings)
    samples = ((ms / 1000, *trace(ms)) for ms in range(0, until_ms + 1, step_ms) if ms not in lost)
    plant = GatewayPlant(settings, Script(settings.link, until_ms / 1000, samples))
    *_, (_, seen) = iterate(plant)
    plant.close(broken=False)
    return seen, plant.header.inconclusive


def whole_run(folder, endpoint, trace, until_ms=1000, step_ms=1, lost=(), link=None, **settings):
    """As `play`, with a controller and the judge."""
    link = {"step_s": step_ms / 1000, **(link or {})}
    settings = scenario(link=link, controller=endpoint, deadline_ms=5000, **settings)
    samples = ((ms / 1000, *trace(ms)) for ms in range(0, until_ms + 1, step_ms) if ms not in lost)
    script = Script(settings.link, until_ms / 1000, samples)
    assert launch(settings, folder, lambda given: GatewayPlant(given, script)) == (folder, None)
    return hil_rig.load_run(folder)


def test_a_capacity_that_drifts_down_within_the_deadband_is_no_reverse_power(tmp_path, gra_endpoint):
    def trace(ms):
        return 5000 - ms / 200, 1.0, 3000, 0

    run = whole_run(tmp_path, gra_endpoint, trace, signals=[VOLTAGE, *SOURCE], link={"deadband_kva": 10})
    assert (run.verdict, run.summary["inconclusive"]) == ("pass", {})


def far_dip(ms):
    """20 ms at 0.75 pu, at a bus with no generator, long before anything has settled."""
    return 5000, 1.0, 0.75 if 20 <= ms < 40 else 1.0, 60 - min(max(ms - 500, 0), 100) * 0.005


@pytest.mark.parametrize(
    ("limits", "lost", "verdict", "words"),
    [
        ({"min_pu": 0.75, "min_hz": 59.5, "rocof_hz_s": 5.1}, (), "pass", ""),
        ({"min_pu": 0.8}, (), "fail", "0.75 pu"),
        ({"min_hz": 59.6}, (), "fail", "59.5 Hz"),
        ({"rocof_hz_s": 4.9}, (), "fail", "5 Hz/s"),
        ({"min_pu": 0.8}, range(15, 45), "inconclusive", "nothing is known"),
    ],
)
def test_the_sites_limits_hold_at_every_sample_and_every_bus(
    tmp_path, gra_endpoint, limits, lost, verdict, words
):
    signals = [VOLTAGE, VOLTAGE | {"bus": "far", "generator": False}, HZ]
    run = whole_run(
        tmp_path, gra_endpoint, far_dip, lost=lost, signals=signals, limits=limits, waive="voltage"
    )
    assert (run.verdict, run.iterations.limits[0]) == (verdict, verdict)
    assert words in (run.summary["first_failure"] | run.summary["inconclusive"]).get("limits", "")


def test_a_limit_on_what_the_simulator_does_not_send_is_no_pass():
    assert "min_hz" in play(steady, limits={"min_pu": 0.9, "min_hz": 59})[1]["limits"]
    assert "limits" not in play(steady, lost=range(300, 400))[1]


@pytest.mark.parametrize(
    ("min_pu", "broken", "doubted"), [(0.9, False, False), (0.9495, False, True), (0.96, True, False)]
)
def test_a_wave_within_the_meters_error_of_a_limit_is_no_pass(min_pu, broken, doubted):
    def trace(ms):
        return 5000, *(0.95 * 7.2 * math.sqrt(2) * math.sin(math.tau * (0.06 * ms - n / 3)) for n in range(3))

    seen, doubts = play(trace, signals=WAVES, limits={"min_pu": min_pu})
    assert (bool(seen.beyond_limits), "limits" in doubts) == (broken, doubted)


def test_detection_delays_the_simulators_breakers(tmp_path, gra_endpoint, monkeypatch):
    advance, on_s = Script.advance, []

    def watched(script, outputs, until_ns, band):
        samples = advance(script, outputs, until_ns, band)
        if outputs.any():
            on_s.append(samples.values[0, 0])
        return samples

    monkeypatch.setattr(Script, "advance", watched)
    row = whole_run(tmp_path, gra_endpoint, steady, detect_ms=300).iterations.iloc[0]
    assert on_s[0] - row.time_s == pytest.approx((300 + row.round_trip_ms + 50) / 1000, abs=0.0021)


def steady(ms):
    return 5000, 1.0


@pytest.mark.parametrize(
    ("step_ms", "lost", "doubted"),
    [
        (1, range(600, 610), []),
        (1, range(600, 630), ["voltage"]),
        (1, range(600, 690), ["voltage", "trip"]),
        (20, [600], []),
        (50, [], []),
        (100, [], ["trip"]),
    ],
)
def test_only_a_gap_that_could_hide_something_is_doubted(step_ms, lost, doubted):
    assert list(play(steady, step_ms=step_ms, lost=lost)[1]) == doubted


@pytest.mark.parametrize(
    ("step_ms", "sag_ms", "doubted"), [(1, 159, False), (50, 100, False), (50, 150, True)]
)
def test_a_sag_may_have_begun_just_after_the_last_good_sample(step_ms, sag_ms, doubted):
    seen, doubts = play(lambda ms: (5000, 0.3 if 500 <= ms < 500 + sag_ms else 1.0), step_ms=step_ms)
    assert not seen.ride.element
    assert ("whether UV2 tripped" in doubts.get("trip", "")) == doubted


def test_a_simulator_without_a_generators_voltage_shows_nothing_of_trips():
    assert list(play(lambda _: (5000,), signals=[])[1]) == ["voltage", "trip"]
    assert list(play(steady, signals=[VOLTAGE | {"generator": False}])[1]) == ["trip"]


@pytest.mark.parametrize(("v_pu", "doubted"), [(1.0, ["voltage"]), (0.6, ["trip", "voltage"])])
def test_a_run_that_ends_before_a_loss_has_played_out_is_doubted(v_pu, doubted):
    _, doubts = play(lambda ms: (5000, 1.0) if ms < 990 else (1000, v_pu), v_min_pu=0.5)
    assert list(doubts) == doubted


def dip(low_hz, lasts_ms):
    return lambda ms: low_hz if 500 <= ms < 500 + lasts_ms else 59.5


@pytest.mark.parametrize(
    ("hz", "element", "settled_hz"),
    [
        (dip(52.9, 200), "UF2", 59.5),
        (dip(52.9, 150), "", 59.5),
        (dip(62.5, 200), "OF2", 59.5),
        (dip(57.5, 400), "", 59.5),
        (dip(57.5, 700), "", 57.5),
    ],
)
@pytest.mark.parametrize(("unit", "scale"), [("Hz", 1), ("pu", 1 / 60), ("rad/s", math.tau)])
def test_frequency_runs_its_own_timers_and_has_its_own_time_to_settle(hz, element, settled_hz, unit, scale):
    seen, doubts = play(
        lambda ms: (5000, 1.0, hz(ms) * scale),
        until_ms=1500,
        signals=[VOLTAGE, HZ | {"unit": unit}],
        link={"frequency_settle_s": 1.0},
    )
    assert (seen.ride.element, seen.frequency_hz[0]) == (element, settled_hz)
    assert element or not doubts


@pytest.mark.parametrize(("hz_s", "lowest_hz"), [(0.5, 58.8), (0.0, 57.5)])
def test_a_frequency_that_is_still_recovering_is_not_yet_settled(hz_s, lowest_hz):
    def trace(ms):
        return 5000, 1.0, 57.5 + hz_s * ms / 1000 if ms < 2900 else 60

    seen, _ = play(trace, until_ms=3000, step_ms=10, signals=[VOLTAGE, HZ], link={"frequency_settle_s": 1.0})
    assert seen.frequency_hz[0] == lowest_hz


def test_a_stream_of_events_does_not_hide_a_low_frequency():
    settings = scenario(signals=[VOLTAGE, HZ], link={"frequency_settle_s": 0.3})
    samples = ((ms / 1000, 5000 + ms // 50 % 2 * 9, 1.0, 58 if ms < 800 else 60) for ms in range(1001))
    plant = GatewayPlant(settings, Script(settings.link, 1.0, samples))
    assert (58, 58) in [seen.frequency_hz for _, seen in iterate(plant)]


def waves(rms_pu=lambda ms: 1.0, hz=lambda ms: 60.0, shape=lambda v: v):
    turns = np.cumsum([hz(ms) / 1000 for ms in range(2000)])

    def trace(ms):
        crest_kv = 7.2 * math.sqrt(2) * rms_pu(ms)
        return 5000, *(shape(crest_kv * math.sin(math.tau * (turns[ms] - phase / 3))) for phase in range(3))

    return trace


@pytest.mark.parametrize("nominal_hz", [50, 60])
def test_sound_waves_are_measured(nominal_hz):
    seen, doubts = play(waves(hz=lambda _: nominal_hz), signals=WAVES, link={"nominal_hz": nominal_hz})
    assert (seen.v_min_pu, seen.v_max_pu) == pytest.approx((1, 1), abs=0.005)
    assert seen.frequency_hz == pytest.approx((nominal_hz, nominal_hz), abs=0.05)
    assert (seen.ride.element, doubts) == ("", {})


@pytest.mark.parametrize(
    ("trace", "element"),
    [
        (waves(rms_pu=lambda ms: 0.44 if 500 <= ms < 662 else 1.0), "UV2"),
        (waves(rms_pu=lambda ms: 0.3 if 500 <= ms < 630 else 1.0), ""),
        (waves(hz=dip(56.3, 162)), "UF2"),
    ],
)
def test_the_window_of_the_measuring_shortens_no_excursion(trace, element):
    assert play(trace, signals=WAVES)[0].ride.element == element


@pytest.mark.parametrize(
    ("trace", "element"),
    [
        (waves(rms_pu=lambda ms: 0.453 if 500 <= ms < 700 else 1.0), "UV2"),
        (waves(rms_pu=lambda ms: 0.46 if 500 <= ms < 700 else 1.0), None),
        (waves(hz=dip(56.53, 250)), "UF2"),
        (waves(hz=dip(56.6, 250)), None),
    ],
)
def test_a_wave_within_the_meters_error_of_a_trip_is_doubted(trace, element):
    seen, doubts = play(trace, signals=WAVES)
    assert not seen.ride.element
    assert f"whether {element} tripped" in doubts["trip"] if element else not doubts


@pytest.mark.parametrize(
    ("capacity_kva", "source", "doubted"), [(5000, [], []), (3000, [], ["capacity"]), (3000, [2500, 0], [])]
)
def test_a_load_over_the_capacity_needs_the_sources_power_to_pass(capacity_kva, source, doubted):
    """4,000 kVA are on, as a controller that counts on the feeder's own generation may decide."""
    _, doubts = play(lambda _: (capacity_kva, 1.0, *source), signals=[VOLTAGE, *SOURCE[: len(source)]])
    assert list(doubts) == doubted


def test_the_rate_of_change_allows_for_the_delay_of_the_measuring():
    falling = waves(hz=lambda ms: 60 - min(max(ms - 500, 0), 300) * 0.005)
    seen, _ = play(lambda ms: (5000 if ms < 500 else 4000, *falling(ms)[1:]), signals=WAVES)
    assert seen.ride.rocof_hz_s == pytest.approx(-5, abs=0.6)


def test_a_fault_between_two_phases_trips_though_each_keeps_half_its_voltage_to_neutral():
    sound = waves()

    def trace(ms):
        capacity_kva, a, b, c = sound(ms)
        return (capacity_kva, a, -a / 2, -a / 2) if 500 <= ms < 700 else (capacity_kva, a, b, c)

    assert play(trace, signals=WAVES)[0].ride.element == "UV2"


def test_a_wave_needs_every_few_samples():
    _, doubts = play(waves(), signals=WAVES, lost=range(600, 605))
    assert [check for check, why in doubts.items() if "could not be measured" in why] == [
        "voltage",
        "trip",
        "frequency",
    ]
    with pytest.raises(InputError, match=r"step_s must be at most 0\.0023"):
        play(waves(), signals=WAVES, step_ms=4)


@pytest.mark.parametrize("shape", [lambda v: v, abs])
def test_a_wave_is_never_judged_as_rms(shape):
    with pytest.raises(RunError, match="is an instantaneous wave, not RMS"):
        play(waves(shape=shape), signals=[WAVES[0] | {"wave": False}] * 3)


def test_a_limit_that_no_link_would_judge_is_refused():
    with pytest.raises(InputError, match="absorb_kw: it is for our own plants"):
        scenario(absorb_kw=0)
