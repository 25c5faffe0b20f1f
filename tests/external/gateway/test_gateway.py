"""The gateway's timing and verdicts, on scripted traces through the vendor's library, with set delays."""

import math
from contextlib import contextmanager

import numpy as np
import pytest
from hil_rig.loop import gateway_links

from hil_rig.errors import InputError, RunError
from hil_rig.external.gateway.plant import GatewayPlant
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.load import load_of
from tests.external.gateway.pscad_peer import Pscad

MS = 1_000_000
TIME, CAPACITY = {"quantity": "time", "unit": "s"}, {"quantity": "capacity", "unit": "kVA"}
VOLTAGE = {"quantity": "voltage", "unit": "pu"}
SOURCE = [{"quantity": "source_p", "unit": "kW"}, {"quantity": "source_q", "unit": "kvar"}]
TOTALS = [{"quantity": "p", "unit": "kW"}, {"quantity": "q", "unit": "kvar"}]


def scenario(signals=(VOLTAGE,), outputs=TOTALS, link=None, **settings):
    channel = {"from_simulator": [TIME, CAPACITY, *signals], "to_simulator": outputs}
    settings = {"customers": 8, "total_kva": 4000, "reserve_kva": 0} | settings
    return load_scenario("pscad-plant", link={"channels": [channel], **(link or {})}, **settings)


@pytest.fixture
def play(cosim, tmp_path):
    """Opens a gateway on `trace(step in ms) -> capacity and the other signals`."""

    @contextmanager
    def opened(trace, steps=1000, peer=None, **settings):
        def model(time_s, _):
            return [time_s, *trace(round(time_s * 1000))]

        settings = scenario(**settings)
        with Pscad(tmp_path, model, {1: (1 + len(trace(1)), 2)}, steps, **(peer or {})) as pscad:
            plant = GatewayPlant(settings, gateway_links.Pscad.of(settings, pscad.cfg))
            try:
                yield plant, pscad
            finally:
                plant.close(broken=True)

    return opened


def iterate(plant, delay_ns=2 * MS, into=None):
    """Switches everyone on at the first event, off at the second, and so on."""
    results = [] if into is None else into
    for event in plant.events():
        load = load_of(event.bids, np.full(8, len(results) % 2 == 0))
        plant.settle(event, load)
        results.append((event, plant.observe(event, load, delay_ns, 0)))
    return results


def test_only_a_change_past_the_deadband_is_an_event_and_the_start_up_is_skipped(play):
    def trace(ms):
        return (-5, 0.0) if ms < 100 else (3000 if ms < 300 else 2991 if ms < 500 else 2989, 1.0)

    with play(trace, link={"skip_s": 0.1, "deadband_kva": 10}) as (plant, _):
        results = iterate(plant)
    assert [(event.time_ns, event.capacity_kva) for event, _ in results] == [
        (100 * MS, 3000),
        (500 * MS, 2989),
    ]
    assert [seen.ride.sag_pu for _, seen in results] == [1, 1]


@pytest.mark.parametrize(("delay_ns", "steps"), [(10 * MS, 60), (10 * MS + 1, 61)])
def test_decisions_land_in_order_after_the_delay_and_the_breakers(play, delay_ns, steps):
    with play(lambda ms: (3000 if ms < 21 else 2000, 1.0), steps=300) as (plant, pscad):
        iterate(plant, delay_ns)
    on = [step for step, (p_kw, _) in enumerate(pscad.received, 1) if p_kw]
    assert on == list(range(1 + steps + 1, 21 + steps + 1))
    assert math.hypot(*pscad.received[on[0]]) == pytest.approx(4000)


@pytest.mark.parametrize(("sag_ms", "element"), [(159, ""), (160, "UV2")])
def test_one_phase_trips_its_bus_at_the_clearing_time_across_events(play, sag_ms, element):
    def trace(ms):
        return 3000 if ms < 300 else 2000, 1.0, 1.0, 0.4 if 200 <= ms < 200 + sag_ms else 1.0

    signals = [VOLTAGE | {"bus": bus} for bus in ("gen", "far", "gen")]
    with play(trace, signals=signals) as (plant, _):
        (_, first), (_, second) = iterate(plant)
    assert (first.ride.element, second.ride.element) == ("", element)
    assert second.ride.cause == (element and "UV2 at gen, 60.0 ms after the event")
    assert first.bus_v_min_pu.tolist() == [0.4, 1.0]


def test_the_worst_settled_sample_is_judged_against_its_own_capacity(play):
    def trace(ms):
        if ms < 150:
            return 3000, 0.5, 9000, 0
        return {500: (3000, 0.8, 0, 0), 600: (2950, 1.2, 2400, 1790)}.get(ms, (3000, 1.0, 2400, 1800))

    with play(trace, signals=[VOLTAGE, *SOURCE], link={"deadband_kva": 100}) as (plant, _):
        ((event, seen),) = iterate(plant)
    assert (seen.v_min_pu, seen.v_max_pu, seen.source_kw, seen.source_kvar) == (0.8, 1.2, 2400, 1790)
    assert event.capacity_kva + seen.tolerance_kva == pytest.approx(2950, abs=0.1)


def test_a_run_that_ends_in_a_sag_is_judged_on_its_last_sample(play):
    with play(lambda ms: (3000, 1.0) if ms < 990 else (1000, 0.5)) as (plant, _):
        _, (_, seen) = iterate(plant)
    assert seen.v_min_pu == 0.5
    assert "before its last event had settled" in plant.header.warnings[0]


def test_a_settled_last_state_lasts_the_longest_clearing_time(play):
    with play(lambda _: (3000, 0.6), steps=300) as (plant, _):
        ((_, seen),) = iterate(plant)
    assert seen.ride.element == "UV1"


def test_a_stream_of_events_does_not_hide_a_low_voltage(play):
    with play(lambda ms: (3000 + ms // 40 % 2 * 50, 0.8 if ms < 1500 else 1.0), steps=2000) as (plant, _):
        voltages = [seen.v_min_pu for _, seen in iterate(plant)]
    assert set(voltages[4:37]) == {0.8}  # From 2 + 50 + 100 ms on.
    assert np.isnan(voltages[:3]).all()
    assert "49 of the iterations ended before they had settled" in plant.header.warnings[-1]


@pytest.mark.parametrize(("lasts_ms", "judged"), [(140, False), (300, True)])
def test_a_jittering_capacity_excuses_an_overload_no_longer_than_one_event_would(play, lasts_ms, judged):
    def trace(ms):
        return 3000 + ms // 20 % 2 * 2, 1.0, 6000 if 300 <= ms < 300 + lasts_ms else 1000, 0

    with play(trace, signals=[VOLTAGE, *SOURCE]) as (plant, _):
        assert (6000 in [seen.source_kw for _, seen in iterate(plant)]) == judged


def test_what_the_simulator_does_not_send_is_not_checked(play):
    with play(lambda _: (3000,), steps=300, signals=[]) as (plant, _):
        ((_, seen),) = iterate(plant)
    assert (seen.ride, seen.solved, seen.loading) == (None, None, None)
    assert np.isnan([seen.v_min_pu, seen.source_kw]).all()


def test_a_collapsed_source_is_judged_on_what_its_load_would_draw(play):
    with play(lambda _: (3000, 0.4), steps=300, link={"arrangement": "source"}) as (plant, pscad):
        ((_, seen),) = iterate(plant)
    # By hand, as impedances below 0.85 pu; the cables take up to 1%.
    assert math.hypot(*pscad.received[-1]) == pytest.approx(4000 * (0.4 / 0.85) ** 2, rel=0.01)
    assert math.hypot(seen.source_kw, seen.source_kvar) == pytest.approx(4000, rel=0.01)
    assert seen.v_max_pu == pytest.approx(0.4)


@pytest.mark.parametrize("arrangement", ["plant", "source"])
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ((3000, math.nan), r"at 0.4 s the simulator sent NaN as voltage \(channel 1, element 3\)"),
        ((math.inf, 1.0), "sent inf as capacity"),
        ((-50, 1.0), "sent -50 kVA as capacity"),
    ],
)
def test_a_value_that_means_nothing_breaks_the_run_after_what_came_before(play, arrangement, fault, cause):
    results = []
    with (
        play(lambda ms: (3000, 0.3) if ms < 400 else fault, link={"arrangement": arrangement}) as (plant, _),
        pytest.raises(RunError, match=cause),
    ):
        iterate(plant, into=results)
    assert [seen.ride.element for _, seen in results] == ["UV2"]


def test_a_peer_that_vanishes_breaks_the_run(play):
    peer = {"ending": "vanish", "time_s": 1.0}
    with (
        play(lambda _: (3000, 1.0), steps=500, peer=peer, link={"timeout_s": 1}) as (plant, _),
        pytest.raises(RunError, match="stopped answering"),
    ):
        iterate(plant)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"duration_s": 2}, "lasts 1 s"),
        ({"link": {"skip_s": 1}}, "leaves nothing to judge"),
        ({"rate_hz": 10}, "leave out rate_hz"),
        ({"algorithm": "elastic", "outputs": [{"quantity": "switches"}]}, "serves fractions"),
        (
            {"customers": 9000, "outputs": [{"quantity": "switches"}]},
            "9,000 values, and PSCAD's limit is 8,190",
        ),
        ({"signals": [VOLTAGE, VOLTAGE]}, "PSCAD sends 3 values and receives 2, but the signal map has 4"),
    ],
)
def test_a_scenario_that_cannot_run_is_refused(play, settings, cause):
    with pytest.raises(InputError, match=cause), play(lambda _: (3000, 1.0), **settings):
        pass
