import json

import msgspec
import numpy as np
import pytest

import hil_rig
from bridge import Client
from tests.peers import controller
from tests.support import hil_rig as command

BIDS = [8.0, 6.0], [0.0, 0.0], [3.0, 1.0]


@pytest.fixture(scope="module")
def client():
    with controller() as endpoint, Client(endpoint, 60.0) as client:
        client.bid(*BIDS)
        yield client


def simulate(client, out, sag_s, step_s=0.001):
    """The decision is told of last, as a simulator that polls would tell of it."""
    settings = {"buses": ["source", "end"], "deadline_ms": 60_000, "settle_s": 0.2}
    with hil_rig.Recorder(client, *BIDS, out=out, **settings) as recorder:
        for time_s in np.arange(0, 2, step_s):
            v_pu = 0.4 if 1.0 <= round(time_s, 6) < 1.0 + sag_s else 1.0
            recorder.sample(time_s, [v_pu, 0.97 * v_pu], source_kw=8.1, source_kvar=0.0)
        recorder.event(1.0, 10.0, client.decide(10.0, 1.0))
    return recorder.summary


@pytest.mark.parametrize(("sag_s", "trips"), [(0.1585, 0), (0.1595, 1)])
def test_a_simulators_voltages_go_through_the_trip_timers(client, tmp_path, sag_s, trips):
    summary = simulate(client, tmp_path, sag_s)
    assert summary["failed"] == {
        "deadline": 0,
        "capacity": 0,
        "voltage": 0,
        "rating": None,
        "trip": trips,
        "solve": None,
        "service": 0,
        "frequency": None,
        "limits": None,
        "data": None,
    }
    assert (summary["verdict"], summary["voltage_pu"]["min"]) == ("fail" if trips else "pass", 0.97)
    assert (tmp_path / "report.html").exists()


def test_samples_too_far_apart_to_show_a_trip_are_not_a_pass(client, tmp_path):
    summary = simulate(client, tmp_path, 0.0, step_s=0.5)
    assert (summary["verdict"], summary["failed"]["trip"]) == ("inconclusive", None)
    assert "over 80 ms apart" in summary["warnings"][0]


def test_without_samples_only_the_deadline_is_checked_and_the_run_replays(client, tmp_path):
    with hil_rig.Recorder(
        client, *BIDS, out=tmp_path / "run", ids=["007", "x"], deadline_ms=60_000
    ) as recorder:
        recorder.event(0.0, 10.0, client.decide(10.0))
        recorder.event(1.0, 7.0, None)
        recorder.event(2.0, 7.0, client.decide(7.0))
        recorder.event(3.0, 5.0, client.decide(20.0))
    assert {name: count for name, count in recorder.summary["failed"].items() if count is not None} == {
        "deadline": 2,
        "service": 0,
    }
    run = hil_rig.load_run(tmp_path / "run")
    assert run.decisions.query("id == '007'").served.tolist() == [1, 1, 0, 1]
    assert "infeasible" in run.iterations.cause[3]
    replayed = json.loads(command("replay", run.folder, "--json", cwd=tmp_path).stdout)
    assert (replayed["identical"], replayed["compared"]) == (True, 2)


def test_critical_loads_and_buses_are_kept_for_a_replay(client, tmp_path):
    marks = {"critical": [False, True], "bus": ["b2", "b1"]}
    with Client(client.endpoint, 60.0) as own:
        own.bid(*BIDS, **marks)
        with hil_rig.Recorder(own, *BIDS, out=tmp_path, **marks) as recorder:
            recorder.event(0.0, 10.0, own.decide(10.0))
    decisions = hil_rig.load_run(tmp_path).decisions
    assert (decisions.bus.tolist(), decisions.served.tolist()) == (["b2", "b1"], [0, 1])
    assert command("replay", tmp_path, cwd=tmp_path).returncode == 0


@pytest.mark.parametrize(
    ("sample", "cause"),
    [((2.0, [np.nan]), "not RMS"), ((2.0, [7200.0]), "not RMS"), ((0.5, [1.0]), "backwards")],
)
def test_a_bad_sample_breaks_the_run_and_keeps_the_record(client, tmp_path, sample, cause):
    recorder = hil_rig.Recorder(client, *BIDS, out=tmp_path, buses=["source"])
    with pytest.raises(hil_rig.InputError, match=cause), recorder:
        recorder.event(0.0, 10.0, client.decide(10.0))
        recorder.sample(1.0, [1.0])
        recorder.sample(*sample)
    assert (hil_rig.load_run(tmp_path).verdict, recorder.summary["iterations"]) == ("incomplete", 1)


def steps(recorder, from_ms, until_ms, v_pu=1.0, source_kw=8.0):
    for ms in range(from_ms, until_ms, 10):
        recorder.sample(ms / 1000, [v_pu], source_kw, 0.0)


@pytest.mark.parametrize(("event_ms", "cause"), [(100, "60.0 ms after the event"), (250, "before any event")])
def test_a_sag_that_began_before_the_first_event_still_trips(client, tmp_path, event_ms, cause):
    with hil_rig.Recorder(client, *BIDS, out=tmp_path, buses=["source"], deadline_ms=60_000) as recorder:
        steps(recorder, 0, 250, v_pu=0.3)
        steps(recorder, 250, 1000)
        recorder.event(event_ms / 1000, 10.0, client.decide(10.0))
    assert cause in recorder.summary["first_failure"]["trip"]
    assert not (tmp_path / "scenario.toml").exists()


@pytest.mark.parametrize(("until_ms", "failures"), [(150, 0), (170, 1)])
def test_the_worst_settled_sample_is_judged_and_not_the_last(client, tmp_path, until_ms, failures):
    decision = msgspec.structs.replace(client.decide(10.0), round_trip_ns=5_000_000)
    with hil_rig.Recorder(client, *BIDS, out=tmp_path, buses=["source"]) as recorder:
        recorder.event(0.0, 10.0, decision)
        steps(recorder, 0, until_ms, v_pu=0.8, source_kw=14.0)  # Settled from 5 + 50 + 100 ms.
        steps(recorder, until_ms, 1000)
    assert [recorder.summary["failed"][check] for check in ("voltage", "capacity")] == [failures] * 2


@pytest.mark.parametrize(
    ("dip_pu", "step_ms", "verdict"), [(0.9, 10, "pass"), (0.8, 10, "fail"), (0.9, 50, "inconclusive")]
)
def test_limits_hold_for_every_sample_also_before_the_first_event(client, tmp_path, dip_pu, step_ms, verdict):
    settings = {"buses": ["source"], "deadline_ms": 60_000, "limits": {"min_pu": 0.85}}
    with hil_rig.Recorder(client, *BIDS, out=tmp_path, **settings) as recorder:
        for ms in range(0, 2000, step_ms):
            recorder.sample(ms / 1000, [dip_pu if ms == 100 else 1.0])
        recorder.event(0.5, 10.0, client.decide(10.0))
    assert (recorder.summary["verdict"], hil_rig.load_run(tmp_path).iterations.limits[0]) == (
        verdict,
        verdict,
    )


def test_a_setting_that_would_have_no_effect_is_refused(client, tmp_path):
    with pytest.raises(hil_rig.InputError, match="delay_ms: a recorder has no such setting"):
        hil_rig.Recorder(client, *BIDS, out=tmp_path / "run", delay_ms=200)
    with pytest.raises(hil_rig.InputError, match="detect_ms: a recorder has no such setting"):
        hil_rig.Recorder(client, *BIDS, out=tmp_path / "run", detect_ms=20)
    assert not list(tmp_path.iterdir())


def test_a_stream_of_events_excuses_no_long_excursion_and_a_closed_recorder_takes_no_more(client, tmp_path):
    decision = msgspec.structs.replace(client.decide(10.0), round_trip_ns=5_000_000)
    with hil_rig.Recorder(client, *BIDS, out=tmp_path, buses=["source"]) as recorder:
        steps(recorder, 0, 290, v_pu=0.8)
        steps(recorder, 290, 1000)
        for ms in range(0, 400, 100):
            recorder.event(ms / 1000, 10.0, decision)
    # The third iteration ends in the band, and before that was outside it for over 5 + 50 + 100 ms.
    assert hil_rig.load_run(tmp_path).iterations.voltage.tolist() == ["fail", "fail", "fail", "pass"]
    assert "3 of the iterations had no settled sample" in recorder.summary["warnings"][0]
    with pytest.raises(hil_rig.InputError, match="is closed"):
        recorder.sample(2.0, [0.0])


def test_a_gap_that_straddles_an_event_is_not_checked(client, tmp_path):
    with hil_rig.Recorder(client, *BIDS, out=tmp_path, buses=["source"], deadline_ms=60_000) as recorder:
        steps(recorder, 0, 510)
        steps(recorder, 640, 1000)
        for time_s in (0.0, 0.57):
            recorder.event(time_s, 10.0, client.decide(10.0))
    assert recorder.summary["not_checked"]["trip"] == 1


def test_a_sample_for_an_iteration_that_is_over_is_refused(client, tmp_path):
    with (
        pytest.raises(hil_rig.InputError, match="before the event"),
        hil_rig.Recorder(client, *BIDS, out=tmp_path) as recorder,
    ):
        for time_s in (0.0, 1.0):
            recorder.event(time_s, 10.0, client.decide(10.0))
        recorder.sample(0.5)


def judged(client, out, times_ms, trace=lambda ms: {}, events_ms=(0,), **settings):
    decision = msgspec.structs.replace(client.decide(10.0), round_trip_ns=5_000_000)
    with hil_rig.Recorder(client, *BIDS, out=out, **{"buses": ["source"]} | settings) as recorder:
        for ms in times_ms:
            recorder.sample(ms / 1000, **{"voltages_pu": [1.0]} | trace(ms))
        for ms in events_ms:
            recorder.event(ms / 1000, 10.0, decision)
    return recorder.summary


@pytest.mark.parametrize(
    ("run", "doubted"),
    [
        ({"times_ms": [*range(200), *range(200, 1000, 50)]}, []),  # A solver that lengthens its step.
        ({"times_ms": range(1000), "events_ms": (0, 500, 500)}, []),
        ({"times_ms": [*range(500), *range(560, 1000)]}, ["voltage"]),
        ({"times_ms": range(300, 1000)}, ["trip", "voltage"]),
        ({"times_ms": range(1000), "events_ms": (0, 2000)}, ["trip", "voltage"]),
        ({"times_ms": range(30)}, ["voltage"]),
        (
            {
                "times_ms": range(1000),
                "trace": lambda ms: {"voltages_pu": [1 - 0.4 * (ms > 900)]},
                "v_min_pu": 0.5,
            },
            ["trip"],
        ),
        ({"times_ms": (), "buses": []}, ["trip", "voltage"]),
        ({"times_ms": (), "buses": [], "waive": ["voltage", "trip"]}, []),
        ({"times_ms": range(1000), "require": ["frequency"]}, ["frequency"]),
    ],
)
def test_what_the_samples_leave_open_is_inconclusive(client, tmp_path, run, doubted):
    summary = judged(client, tmp_path, **run)
    assert (summary["verdict"], list(summary["inconclusive"])) == (
        "inconclusive" if doubted else "pass",
        doubted,
    )


@pytest.mark.parametrize(
    ("low_hz", "until_ms", "failed"), [(52.9, 600, ["trip"]), (57.5, 600, []), (58.0, 1000, ["frequency"])]
)
def test_a_simulators_frequency_is_judged(client, tmp_path, low_hz, until_ms, failed):
    def trace(ms):
        return {"frequency_hz": [60.0, low_hz if 300 <= ms < until_ms else 60.0]}

    summary = judged(client, tmp_path, range(0, 1000, 5), trace)
    assert [check for check, count in summary["failed"].items() if count] == failed
    assert summary["verdict"] == ("fail" if failed else "pass")


@pytest.mark.parametrize(("source", "verdict"), [((), "inconclusive"), ((9.0, 0.0), "pass")])
def test_a_controller_that_knows_the_network_may_exceed_the_capacity_only_on_evidence(
    client, tmp_path, monkeypatch, source, verdict
):
    ready = msgspec.structs.replace(client.hello(60), network_aware=True)
    monkeypatch.setattr(Client, "hello", lambda *_: ready)
    everyone = msgspec.structs.replace(client.decide(14.0), round_trip_ns=5_000_000)
    with hil_rig.Recorder(client, *BIDS, out=tmp_path, buses=["source"]) as recorder:
        recorder.event(0.0, 10.0, everyone)
        for ms in range(0, 500, 10):
            recorder.sample(ms / 1000, [1.0], *source)
    assert recorder.summary["verdict"] == verdict


def test_the_users_own_limits_on_service_apply(client, tmp_path):
    assert (
        judged(client, tmp_path, range(0, 500, 10), service={"min_served": "60%"})["failed"]["service"] == 1
    )


def test_a_rectified_wave_is_refused(client, tmp_path):
    with pytest.raises(hil_rig.InputError, match="instantaneous wave"):
        judged(client, tmp_path, range(1000), lambda ms: {"voltages_pu": [abs(1.41 * np.sin(0.377 * ms))]})
