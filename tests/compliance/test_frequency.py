import numpy as np
import pytest

from hil_rig.compliance import TripTimers, rules_for
from hil_rig.errors import InputError
from hil_rig.scenario.files import load_scenario


def first_trip(rules, segments):
    timers, now_s = TripTimers(rules.frequency, 1), 0.0
    for seconds, hz in segments:
        if trip := timers.hold(round(seconds * 1e9), [hz / 60], [hz / 60]):
            return trip.element, pytest.approx(now_s + trip.after_ns / 1e9)
        now_s += seconds
    return None


def opender_trip_s(category, segments, step_s, **settings):
    from opender import DER, DERCommonFileFormat

    DER.t_s = step_s
    der = DER(DERCommonFileFormat(NP_ABNORMAL_OP_CAT=f"CAT_{category}", **settings))
    steps = 0
    for seconds, hz in segments:
        for _ in range(round(seconds / step_s)):
            der.update_der_input(p_dc_pu=1.0, v_pu=1.0, f=hz)
            der.run()
            steps += 1
            if der.der_status == "Trip":
                return steps * step_s
    return None


@pytest.mark.parametrize("category", ["I", "II", "III"])
def test_drawn_frequencies_trip_when_opender_does(category):
    rng, step_s, trips = np.random.default_rng(len(category)), 1 / 32, 0
    for _ in range(12):
        levels = rng.choice([56.0, 56.45, 56.55, 58.0, 60.0, 61.5, 61.95, 62.05], 4)
        segments = [(step_s, 60.0), *((step_s * int(rng.integers(1, 9)), float(hz)) for hz in levels)]
        ours, theirs = first_trip(rules_for(category), segments), opender_trip_s(category, segments, step_s)
        assert (ours and ours[1].expected) == (theirs and pytest.approx(theirs, abs=step_s)), segments
        trips += theirs is not None
    assert 0 < trips < 12


@pytest.mark.parametrize(
    ("hz", "custom", "settings"),
    [
        (58.45, {}, {}),
        (61.25, {}, {}),
        (58.55, {}, {}),
        (58.9, {"UF1": (59.0, 180)}, {"UF1_TRIP_F": 59.0, "UF1_TRIP_T": 180}),
        (61.1, {"of1": (61.0, 200)}, {"OF1_TRIP_F": 61.0, "OF1_TRIP_T": 200}),
    ],
)
def test_the_slow_elements_and_own_settings_trip_when_opender_does(hz, custom, settings):
    segments = [(4, 60.0), (320, hz)]
    ours, theirs = (
        first_trip(rules_for("II", custom), segments),
        opender_trip_s("II", segments, 4, **settings),
    )
    assert (ours and ours[1]) == theirs
    assert (theirs is None) == (hz == 58.55)


def test_a_frequency_on_the_threshold_does_not_trip():
    assert first_trip(rules_for("II"), [(1, 56.5), (1, 62.0), (299, 60), (400, 58.5)]) is None


def test_the_2003_edition_clears_small_units_sooner():
    rules = rules_for("2003")
    assert first_trip(rules, [(1, 60.6)]) == ("OF2", 0.16)
    assert first_trip(rules, [(1, 59.0), (1, 56.9)]) == ("UF2", 1.16)
    assert first_trip(rules.for_small_units(), [(1, 59.0)]) == ("UF1", 0.16)
    assert first_trip(rules_for("2003", {"UF1": (58.0, 2)}), [(1, 59.0), (3, 57.9)]) == ("UF1", 3.0)
    assert rules.band_hz() == (59.3, 60.5)
    assert rules_for("II").band_hz(50) == (49, 51)


def test_ride_through_ends_at_57_hz_though_nothing_trips():
    timers = TripTimers(rules_for("II").frequency, 1)
    for hz, outlasted in ((57.0, False), (56.9, True)):
        assert timers.hold_samples([10**9], [[hz / 60]], [[hz / 60]]) is None
        assert timers.ride_through_passed == outlasted


@pytest.mark.parametrize(
    ("trip", "says"),
    [
        ({"UF2": {"threshold_hz": 57.5}}, "UF2 threshold cannot be 57.5 Hz.* allows 50 to 57 Hz"),
        ({"UF2": {"threshold_pu": 0.9}}, "UF2 takes its threshold as threshold_hz"),
        ({"UV2": {"threshold_hz": 57}}, "UV2 takes its threshold as threshold_pu"),
    ],
)
def test_a_setting_outside_the_standard_is_refused(trip, says):
    with pytest.raises(InputError, match=says):
        load_scenario(trip=trip)
