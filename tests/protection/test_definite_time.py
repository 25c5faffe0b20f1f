"""Stages of load shedding and relays on units, against ramps whose crossings are known."""

from dataclasses import replace

import numpy as np
import pytest

from hil_rig.errors import InputError
from hil_rig.protection import Measurements
from hil_rig.scenario.customers import Customers
from hil_rig.scenario.relays import Protection, Stage, shedding_stages, unit_relays

TEN = Customers(list("abcdefghij"), np.full(10, 10.0), np.zeros(10), np.ones(10))


def measured(time_s, f_hz, v_pu=1.0):
    samples = np.column_stack(np.broadcast_arrays(f_hz / 60, v_pu, time_s))
    columns = {"f_pu": slice(0, 1), "v_min_pu": slice(1, 2), "v_max_pu": slice(1, 2)}
    return Measurements(
        np.round(1e9 * time_s).astype(np.int64), samples, columns, np.ones(1), np.ones(1, bool)
    )


def followed(stage, time_s, f_hz, chunk):
    [relay] = shedding_stages([stage], TEN, 60.0, 40.0)
    for at in range(0, len(time_s) - 1, chunk):
        relay.update(measured(time_s[at : at + chunk + 1], f_hz[at : at + chunk + 1]))
    return relay.state


@pytest.mark.parametrize("chunk", [1, 7, 1000])
def test_on_a_ramp_the_breakers_open_when_a_hand_calculation_says(chunk):
    # At 1.6 Hz/s, 59.3 Hz is passed after 0.4375 s. Then 0.2 s of delay, 30 ms to measure and 40 ms to open.
    time_s = np.arange(0, 1, 0.013)
    timer = followed(
        Stage(below_hz=59.3, share=0.1, delay_s=0.2, measure_ms=30), time_s, 60 - 1.6 * time_s, chunk
    )
    assert (timer.opens_ns / 1e9, timer.open) == (pytest.approx(0.7075, abs=1e-8), True)


@pytest.mark.parametrize("chunk", [1, 1000])
@pytest.mark.parametrize(("delay_s", "opens"), [(0.19, True), (0.21, False)])
def test_a_dip_shorter_than_the_delay_resets_the_timer(delay_s, opens, chunk):
    time_s = np.linspace(0, 1, 101)  # It is below 59 Hz from 0.4 s to 0.6 s.
    timer = followed(Stage(below_hz=59, share=0.1, delay_s=delay_s), time_s, 58.9 + abs(time_s - 0.5), chunk)
    assert (timer.open, timer.opens_ns < np.inf) == (opens, opens)


def test_the_first_stage_takes_the_lowest_priority_and_none_takes_a_critical_load():
    bids = replace(TEN, critical=np.arange(10) == 9, priority=np.array([3, 3, *[1] * 8]))
    relays = shedding_stages(
        [Stage(below_hz=58, share="15%"), Stage(below_hz=59, share=0.2)], bids, 60.0, 0.0
    )
    off = np.zeros(10, bool)
    for f_hz, rows in ((58.5, [0, 1]), (57.5, [0, 1, 7, 8])):
        for relay in relays:
            for command in relay.update(measured(np.array([0.0, 1.0]), np.full(2, f_hz))):
                off |= command.loads
        assert np.flatnonzero(off).tolist() == rows


@pytest.mark.parametrize(
    ("function", "setting", "ramp", "trips_s"),
    [
        ("81U", 59, -2, 0.5 + 0.2),
        ("81o", 61.5, 3, 0.5 + 0.2),
        ("27", 0.9, -0.4, 0.25 + 0.2),
        ("59", 1.06, 0.1, 0.6 + 0.2),
    ],
)
def test_a_unit_relay_trips_its_delay_after_a_ramp_crosses_its_setting(function, setting, ramp, trips_s):
    [relay] = unit_relays(
        [Protection(unit="G1", function=function, setting=setting, delay_s=0.2)], ["g1"], 60.0
    )
    time_s = np.arange(0, 1, 0.013)
    moving = (60 + ramp * time_s, 1.0) if function.startswith("81") else (60.0, 1 + ramp * time_s)
    [command] = relay.update(measured(time_s, *moving))
    assert command == (0, function.upper(), pytest.approx(trips_s * 1e9, abs=10))


@pytest.mark.parametrize(
    ("stages", "cause"), [([(60, 0.1)], "ufls 1, below_hz"), ([(59, 0.6), (58, 0.6)], "ufls 2, share")]
)
def test_stages_that_the_island_cannot_have_are_refused(stages, cause):
    with pytest.raises(InputError, match=cause):
        shedding_stages([Stage(below_hz=hz, share=share) for hz, share in stages], TEN, 60.0, 0.0)
