import json
import math

import numpy as np
import pytest

from hil_rig.compliance import Trip, TripTimers, rules_for
from hil_rig.compliance.traces import judge_trace
from hil_rig.errors import InputError
from hil_rig.tables.traces import read_trace
from tests.support import shared

MS = 1_000_000
CATEGORIES = ["I", "II", "III", "2003"]
LEVELS_PU = [0.0, 0.3, 0.44, 0.45, 0.5, 0.6, 0.65, 0.7, 0.8, 0.88, 1.0, 1.0, 1.1, 1.12, 1.15, 1.19, 1.2, 1.3]


def timers(category="II", sites=1):
    return TripTimers(rules_for(category), sites)


def first_trip_s(category, segments):
    relay, now_ns = timers(category), 0
    for seconds, v_pu in segments:
        if trip := relay.hold(round(seconds * 1e9), [np.min(v_pu)], [np.max(v_pu)]):
            return (now_ns + trip.after_ns) / 1e9
        now_ns += round(seconds * 1e9)
    return None


def test_every_recorded_opender_case_agrees_within_a_step(tmp_path):
    cases = json.loads(shared("trip_cases.json").read_text())
    assert cases
    for case in cases:
        rules, segments, dt = rules_for(case["category"]), case["segments"], case["dt"]
        expected = case["trip_time_s"] and pytest.approx(case["trip_time_s"], abs=dt * 1.001)
        assert first_trip_s(case["category"], segments) == expected, case["id"]
        regions = [rules.region(np.min(v_pu), np.max(v_pu)) for _, v_pu in segments]
        assert regions == [name.lower() for name in case["regions"]], case["id"]

        phases = np.array([np.broadcast_to(v_pu, 3) for _, v_pu in segments])
        lengths_s = [seconds for seconds, _ in segments]
        samples = np.repeat(phases, [round(seconds / dt) for seconds in lengths_s], axis=0)
        sampled = np.column_stack([np.arange(len(samples)) * dt, samples])
        changes = np.column_stack([np.cumsum([0, *lengths_s]), np.vstack([phases, phases[-1]])])
        for rows in (sampled, changes):
            np.savetxt(tmp_path / "trace.csv", rows, delimiter=",", header="time_s,va,vb,vc")
            assert judge_trace(read_trace(tmp_path / "trace.csv"), rules).trip_time_s == expected, case["id"]


def opender_trip_s(category, segments, step_s):
    from opender import DER, DERCommonFileFormat

    DER.t_s = step_s
    der = DER(DERCommonFileFormat(NP_ABNORMAL_OP_CAT=f"CAT_{category}"))
    steps = 0
    for seconds, v_pu in segments:
        for _ in range(round(seconds / step_s)):
            der.update_der_input(p_dc_pu=1.0, v_pu=list(v_pu), f=60.0)
            der.run()
            steps += 1
            if der.der_status == "Trip":
                return steps * step_s
    return None


@pytest.mark.parametrize("category", ["I", "II", "III"])
def test_random_traces_trip_when_opender_does(category):
    # OpenDER adds floats, which is exact for this step. It rounds at a threshold, so no level is on one.
    step_s = 1 / 16
    levels_pu = [0.2, 0.44, 0.47, 0.52, 0.69, 0.72, 0.87, 0.9, 1.0, 1.09, 1.11, 1.19, 1.22]
    rng = np.random.default_rng(1547)
    outcomes = []
    for _ in range(40):
        segments = [(2 * step_s, [1.0, 1.0, 1.0])]
        for _ in range(rng.integers(1, 6)):
            v_pu = np.where(rng.random(3) < 0.5, rng.choice(levels_pu), 1.0).tolist()
            segments.append((step_s * rng.choice([1, 2, 3, 15, 31, 32, 33, 170, 340]), v_pu))
        ours, theirs = first_trip_s(category, segments), opender_trip_s(category, segments, step_s)
        assert theirs == (ours and math.ceil(ours / step_s) * step_s), segments
        outcomes.append(theirs is None)
    assert 5 < sum(outcomes) < 35


def test_timers_carry_over_and_trip_on_reaching_their_time():
    relay = timers()
    assert relay.hold(100 * MS, [0.4], [0.4]) is None
    assert relay.hold(0, [1.0], [1.0]) is None
    assert relay.hold(60 * MS - 1, [0.4], [0.4]) is None
    assert relay.hold(1, [0.4], [0.4]) == Trip("UV2", 0, 1)
    assert relay.hold(5 * MS, [0.4], [0.4]) == Trip("UV2", 0, 0)
    assert relay.hold(1, [0.45], [0.45]) is None
    assert relay.hold(159 * MS, [0.4], [0.4]) is None


def test_each_site_has_its_own_timers():
    relay = timers(sites=2)
    assert relay.hold(100 * MS, [0.4, 1.0], [1.0, 1.0]) is None
    assert relay.hold(100 * MS, [1.0, 0.4], [1.0, 1.0]) is None
    assert relay.hold(200 * MS, [0.4, 0.4], [1.0, 1.0]) == Trip("UV2", 1, 60 * MS)


def test_only_the_2003_edition_counts_exactly_1_2_pu_as_ov2():
    assert timers("2003").hold(500 * MS, [1.0], [1.2]) == Trip("OV2", 0, 160 * MS)
    assert timers("II").hold(500 * MS, [1.0], [1.2]) is None


@pytest.mark.parametrize(("low", "high"), [([1.0, math.nan], [1.0, 1.0]), ([0.4, 1.0], [math.nan, 1.0])])
def test_nan_raises_and_moves_no_timer(low, high):
    relay, sag = timers(sites=2), [0.4, 0.4]
    relay.hold(100 * MS, sag, sag)
    for call in (
        lambda: relay.hold(MS, low, high),
        lambda: relay.hold_samples([MS], [low], [high]),
    ):
        with pytest.raises(InputError, match="NaN"):
            call()
    assert relay.hold(100 * MS, sag, sag) == Trip("UV2", 0, 60 * MS)


def test_ride_through_is_measured_from_the_start_of_the_excursion():
    relay = timers()
    relay.hold(320 * MS, [0.5], [0.5])
    assert not relay.ride_through_passed
    relay.hold(1, [0.5], [0.5])
    assert relay.ride_through_passed
    relay.hold(3000 * MS, [0.75], [0.75])  # 3.87 s are required here.
    assert not relay.ride_through_passed
    relay.hold(600 * MS, [0.75], [0.75])
    assert relay.ride_through_passed
    relay.hold(1, [1.0], [1.0])
    relay.hold(320 * MS, [0.5], [0.5])
    assert not relay.ride_through_passed


@pytest.mark.parametrize("category", CATEGORIES)
def test_batches_equal_one_hold_after_another(category):
    rng = np.random.default_rng(3)
    single, batched = timers(category, 2), timers(category, 2)
    for _ in range(400):
        count = rng.integers(0, 5)
        durations_ns = rng.choice([0, 1, 40, 80, 160, 320, 1000, 9000], count) * MS
        low, high = np.sort(rng.choice(LEVELS_PU, (2, count, 2)), axis=0)
        first, passed, now_ns = None, False, 0
        for duration_ns, v_min, v_max in zip(durations_ns.tolist(), low.tolist(), high.tolist(), strict=True):
            trip = single.hold(duration_ns, v_min, v_max)
            first = first or (trip and trip._replace(after_ns=trip.after_ns + now_ns))
            passed |= single.ride_through_passed
            now_ns += duration_ns
        assert batched.hold_samples(durations_ns, low, high) == first
        assert batched.ride_through_passed == passed


def test_the_time_left_counts_what_a_timer_has_run_and_comes_back_with_a_saved_state():
    relay = timers()
    assert (relay.left_ns(0, 0.43, 0.43), relay.left_ns(0, 0.75, 0.75)) == (160 * MS, math.inf)
    relay.hold(9950 * MS, [0.6], [0.6])
    saved = relay.save()
    relay.hold(MS, [1.0], [1.0])
    assert (relay.running, relay.left_ns(0, 0.6, 0.6)) == (False, 10_000 * MS)
    relay.restore(saved)
    assert (relay.running, relay.left_ns(0, 0.43, 0.43)) == (True, 50 * MS)
