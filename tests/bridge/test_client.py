import re
import threading
import time

import numpy as np
import pytest

from bridge import Client, Impairment, ProtocolError, ReplyTimeout, SetupError, codec
from bridge.messages import Curtailment, Hello
from tests.peers import answer, controller, first_line, free_endpoint, scripted, started, wait_until
from tests.processes import itself, used_s

BIDS = [8.0, 6.0], [0.0, 0.0], [3.0, 1.0]


def bidding(endpoint, timeout_s=30.0, **options):
    client = Client(endpoint, 30.0, **options)
    client.bid(*BIDS)
    client.timeout_s = timeout_s
    return client


def test_a_silent_controller_gives_a_timeout_that_names_it():
    with scripted(lambda event: []) as endpoint, bidding(endpoint, 0.05) as client:
        with pytest.raises(ReplyTimeout, match=re.escape(endpoint)):
            client.decide(10.0)
        assert client.poll() is None


def test_late_repeated_and_reordered_replies_are_counted_and_never_returned():
    events = []

    def script(event):
        events.append(event)
        if len(events) < 3:
            return []
        right = answer(event, [1, 0])
        return (
            [answer(events[1], [0, 1]), answer(events[0], [0, 1]), right, right]
            if len(events) == 3
            else [right]
        )

    with scripted(script) as endpoint, bidding(endpoint, 0.05) as client:
        for _ in range(2):
            with pytest.raises(ReplyTimeout):
                client.decide(10.0)
        client.timeout_s = 30.0
        assert [client.decide(10.0).served.tolist() for _ in range(2)] == [[True, False]] * 2
        assert (client.late_replies, client.repeated_replies) == (2, 1)


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (lambda event: answer(event, [1]), "1 decisions for 2 bids"),
        (lambda event: answer(event, [1, np.nan]), r"served\[1\] = nan"),
        (lambda event: answer(event, [2, 0]), r"served\[0\] = 2"),
        (lambda event: answer(event, [0, -0.5]), r"served\[1\] = -0.5"),
        (lambda event: answer(event, [1, 0], np.nan), "utility of nan"),
        (lambda event: b"nonsense", "bad reply"),
        (lambda event: codec.encode(Hello(event.sequence, 0)), "it is a request"),
    ],
)
def test_a_wrong_reply_is_refused_with_its_cause(reply, cause):
    with scripted(lambda event: [reply(event)]) as endpoint, bidding(endpoint) as client:  # noqa: SIM117
        with pytest.raises(ProtocolError, match=cause):
            client.decide(10.0)


@pytest.mark.parametrize(("values", "kind"), [([1.0, -0.0], bool), ([1.0, 0.25], float)])
def test_served_is_boolean_unless_it_holds_a_fraction(values, kind):
    with scripted(lambda event: [answer(event, values)]) as endpoint, bidding(endpoint) as client:
        served = client.decide(10.0).served
    assert served.dtype == kind
    assert served.tolist() == values


def test_a_request_returns_at_once_and_a_poll_collects_it():
    go = threading.Event()
    with (
        scripted(lambda event: go.wait(30) and [answer(event, [1, 0])]) as endpoint,
        bidding(endpoint) as client,
    ):
        client.request(10.0)
        assert client.poll() is None
        go.set()
        assert wait_until(client.poll).served.tolist() == [True, False]
        assert client.poll() is None


def test_a_polled_request_times_out_too():
    with scripted(lambda event: []) as endpoint, bidding(endpoint, 0.05) as client:
        client.request(10.0)
        with pytest.raises(ReplyTimeout):
            wait_until(client.poll)


def test_the_clock_offset_finds_a_clock_that_is_an_hour_ahead(monkeypatch):
    import bridge.client

    hour_ns, clock = 3600 * 10**9, bridge.client.perf_counter_ns
    with controller() as endpoint, bidding(endpoint) as client:
        same_clock = client.clock_offset()
        monkeypatch.setattr(bridge.client, "perf_counter_ns", lambda: clock() - hour_ns)
        monkeypatch.setattr("bridge.transport.perf_counter_ns", lambda: clock() - hour_ns)
        offset = client.clock_offset()
        decision = client.decide(10.0)
    assert (
        abs(offset.offset_ns - same_clock.offset_ns - hour_ns)
        <= offset.uncertainty_ns + same_clock.uncertainty_ns
    )
    there_ns, back_ns = offset.one_way_ns(decision)
    assert min(there_ns, back_ns) > -offset.uncertainty_ns
    assert there_ns + decision.decide_ns + back_ns == decision.round_trip_ns


def test_a_controller_with_no_clock_gives_no_offset():
    with (
        scripted(lambda event: []) as endpoint,
        bidding(endpoint) as client,
        pytest.raises(ProtocolError, match="no timestamps"),
    ):
        client.clock_offset()


def test_bids_are_resent_to_a_restarted_controller_as_they_were_made():
    endpoint, p_kw = free_endpoint(), np.array(BIDS[0])
    with Client(endpoint, 60.0) as client:
        with controller("--bind", endpoint):
            client.bid(p_kw, *BIDS[1:])
        p_kw[:] = 100.0
        with controller("--bind", endpoint):
            assert client.decide(10.0).served.tolist() == [True, False]


def test_impairment_delays_real_replies_and_loses_the_same_ones_for_a_seed():
    def outcomes(seed):
        arrived, trips_ms = [], []

        def script(event):
            arrived.append(event.time_s)
            return [codec.encode(Curtailment(event.sequence, 0, 0, 0.0, np.zeros(2), 0.0))]

        link = Impairment(delay_ms=10.0, jitter_ms=5.0, loss=0.3, seed=seed)
        with scripted(script) as endpoint, bidding(endpoint, 0.4, impairment=link) as client:
            for step in range(10):
                try:
                    trips_ms.append(client.decide(10.0, step).round_trip_ns / 1e6)
                except ReplyTimeout:
                    trips_ms.append(None)
        return arrived, trips_ms

    (arrived, trips_ms), (again, _) = outcomes(3), outcomes(3)
    assert arrived == again
    assert trips_ms.count(None) > 10 - len(arrived) > 0  # Some are lost on the way out, some on the way back.
    assert min(filter(None, trips_ms)) >= 5.0


def test_our_own_mistakes_are_named_before_anything_is_sent():
    with pytest.raises(SetupError, match="tcp://HOST:PORT"):
        Client("localhost:5555")
    with Client(free_endpoint()) as client:
        with pytest.raises(SetupError, match="call bid"):
            client.decide(10.0)
        with pytest.raises(SetupError, match="one length"):
            client.bid([1.0], [1.0, 2.0], [1.0])


def test_a_controller_polls_for_as_long_as_it_is_told_and_then_sleeps():
    with started("controller", "--busy-poll-ms", 1500) as process, bidding(first_line(process)) as client:
        child = itself(process)

        def sleeps():
            before_s = used_s(child)
            time.sleep(0.5)
            return used_s(child) == before_s

        wait_until(sleeps)
        asleep_s = used_s(child)

        def has_polled():
            assert client.decide(10.0).served.tolist() == [True, False]
            time.sleep(0.5)
            return used_s(child) > asleep_s + 0.3

        wait_until(has_polled, 15)


def test_a_busy_poll_ends_with_the_timeout():
    with (
        scripted(lambda event: []) as endpoint,
        bidding(endpoint, 0.05, busy_poll_ms=1e8) as client,
        pytest.raises(ReplyTimeout),
    ):
        client.decide(10.0)
