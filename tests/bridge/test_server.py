import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zmq

from bridge import BidSet, Client, RefusedError, ReplyTimeout, SetupError, codec
from bridge.keys import make_keys
from bridge.messages import EventRequest, Hello, Reason
from bridge.server import check_exposure
from tests.curtailment.reference import plain_gra
from tests.peers import controller
from tests.support import hil_rig


@pytest.fixture(scope="module")
def endpoint():
    with controller() as endpoint:
        yield endpoint


def exchange(endpoint, *frames, kind=zmq.DEALER):
    with zmq.Context.instance().socket(kind) as socket:
        socket.linger, socket.rcvtimeo = 0, 60_000
        socket.connect(endpoint)
        socket.send_multipart(frames)
        return socket.recv()


def decides(endpoint, **options):
    with Client(endpoint, **{"timeout_s": 60.0, **options}) as client:
        client.bid([8.0, 6.0], [0.0, 0.0], [3.0, 1.0])
        return client.decide(capacity_kva=10.0, time_s=0.0)


@pytest.mark.parametrize("as_json", [False, True])
def test_a_decision_comes_with_both_ends_times(endpoint, as_json):
    decision = decides(endpoint, json=as_json)
    assert (decision.served.tolist(), decision.utility) == ([True, False], 3.0)
    assert 0 < decision.decide_ns < decision.round_trip_ns


def test_a_req_socket_and_plain_json_are_enough(endpoint):
    bids = {"p_kw": [8, 6], "q_kvar": [0, 0], "utility": [3, 1]}
    request = {"version": 1, "kind": "event", "sequence": 7, "capacity_kva": 10, "bids": bids}
    reply = json.loads(exchange(endpoint, json.dumps(request).encode(), kind=zmq.REQ))
    assert (reply["kind"], reply["sequence"], reply["served"]) == ("curtailment", 7, [1, 0])


@pytest.mark.parametrize(
    ("frames", "reason", "cause"),
    [
        ([b""], Reason.MALFORMED, "starts with"),
        ([b"one", b"two", b"three"], Reason.MALFORMED, "one frame"),
        ([codec.encode(EventRequest(1, 0, 1, 0.0, 5.0))[:-3]], Reason.MALFORMED, "cut short"),
        (
            [b"HRIG\0\2" + codec.encode(Hello(1, 0))[6:]],
            Reason.VERSION,
            "version 2, and this end speaks version 1",
        ),
        ([codec.encode(EventRequest(1, 0, 9, 0.0, 5.0))], Reason.UNKNOWN_BIDS, "id 9"),
        ([codec.encode(EventRequest(1, 0, 1, 0.0, np.nan))], Reason.BAD_VALUE, "finite"),
        (
            [codec.encode(EventRequest(1, 0, 1, 0.0, 5.0, 0.0, BidSet(*map(np.ones, (1, 2, 1)))))],
            Reason.BAD_VALUE,
            "q_kvar",
        ),
    ],
)
def test_a_bad_message_is_refused_and_the_controller_lives_on(endpoint, frames, reason, cause):
    refusal = codec.decode(exchange(endpoint, *frames))
    assert refusal.reason == reason
    assert cause in refusal.message
    assert decides(endpoint).utility == 3.0


def test_refused_bids_leave_the_earlier_ones_standing(endpoint):
    with Client(endpoint, 60.0) as client:
        client.bid([8.0, 6.0], [0.0, 0.0], [3.0, 1.0])
        with pytest.raises(RefusedError, match="utility"):
            client.bid([1.0], [0.0], [-1.0])
        assert client.decide(10.0).served.tolist() == [True, False]


def test_a_refused_event_does_not_replace_the_bids(endpoint):
    with zmq.Context.instance().socket(zmq.DEALER) as socket:
        socket.linger, socket.rcvtimeo = 0, 60_000
        socket.connect(endpoint)
        for bids_id, bids, present in (
            (1, np.ones((3, 2)), None),
            (2, np.ones((3, 3)), np.ones(2)),
            (1, None, None),
        ):
            socket.send(
                codec.encode(
                    EventRequest(
                        1, 0, bids_id, 0.0, 5.0, 0.0, None if bids is None else BidSet(*bids), present
                    )
                )
            )
        assert [type(codec.decode(socket.recv())).__name__ for _ in range(3)] == [
            "Curtailment",
            "Refusal",
            "Curtailment",
        ]


def own_answers(endpoint, seed):
    rng = np.random.default_rng(seed)
    p_kw, q_kvar, utility = rng.uniform(0.5, 5, (3, 100 + seed))
    with Client(endpoint, 60.0) as client:
        client.bid(p_kw, q_kvar, utility)
        for capacity_kva in rng.uniform(20, 300, 20):
            expected = plain_gra(p_kw.tolist(), q_kvar.tolist(), utility.tolist(), capacity_kva)
            assert client.decide(capacity_kva).served.tolist() == list(expected)


def test_eight_clients_at_once_each_get_their_own_answers(endpoint):
    with ThreadPoolExecutor(8) as pool:
        assert len(list(pool.map(own_answers, [endpoint] * 8, range(8)))) == 8


def test_past_its_limits_the_controller_forgets_the_oldest_bids_and_refuses_too_many():
    with controller("--max-clients", 2, "--max-bids", 100, "--max-message-mb", 1) as endpoint:
        sockets = [zmq.Context.instance().socket(zmq.DEALER) for _ in range(3)]

        def ask(socket, count=None):
            bids = None if count is None else BidSet(*np.ones((3, count)))
            socket.send(codec.encode(EventRequest(1, 0, 1, 0.0, 5.0, 0.0, bids)))
            return getattr(codec.decode(socket.recv()), "reason", "decided")

        for socket in sockets:
            socket.linger, socket.rcvtimeo = 0, 60_000
            socket.connect(endpoint)
            assert ask(socket, 10) == "decided"
        assert [ask(socket) for socket in sockets] == [Reason.UNKNOWN_BIDS, "decided", "decided"]
        assert [ask(sockets[0], 101), ask(sockets[0], 95)] == [Reason.TOO_LARGE, "decided"]
        assert [ask(socket) for socket in sockets[1:]] == [Reason.UNKNOWN_BIDS] * 2
        for socket in sockets:
            socket.close()
        with Client(endpoint, 0.5) as client, pytest.raises(ReplyTimeout):
            client.bid(*np.ones((3, 50_000)))
        assert decides(endpoint).utility == 3.0


def test_only_a_client_with_an_allowed_key_gets_a_decision(tmp_path):
    keys, stranger = tmp_path / "keys", tmp_path / "stranger"
    assert hil_rig("keys", keys).returncode == 0
    make_keys(stranger)
    shutil.copy(keys / "controller.key", stranger)
    with controller("--keys", keys) as endpoint:
        assert decides(endpoint, keys=keys).utility == 3.0
        for options in ({}, {"keys": stranger}):
            with pytest.raises(ReplyTimeout):
                decides(endpoint, timeout_s=0.7, **options)
        run = ("run", "islanding", "--deadline-ms", 5000, "--breaker-ms", 0, "--out", tmp_path / "run")
        assert hil_rig(*run, "--controller", endpoint, "--keys", keys, "--category", "III").returncode == 0


def test_secrets_are_their_owners_alone_and_are_never_replaced(tmp_path):
    make_keys(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.key*")}
    assert [path.name for path in make_keys(tmp_path, ["plant", "lab"])] == ["lab.key_secret", "lab.key"]
    assert all(path.read_bytes() == data for path, data in before.items())
    if os.name == "posix":
        assert {path.stat().st_mode & 0o777 for path in tmp_path.glob("*_secret")} == {0o600}
    with pytest.raises(SetupError, match="cannot name a client"):
        make_keys(tmp_path, ["../elsewhere"])


@pytest.mark.parametrize(
    "endpoint", ["tcp://*:5555", "tcp://0.0.0.0:5555", "tcp://[::]:5555", "tcp://eth0:5555"]
)
def test_an_endpoint_beyond_loopback_needs_keys_or_the_word_insecure(endpoint, tmp_path):
    with pytest.raises(SetupError, match="--insecure"):
        check_exposure(endpoint, None, False)
    check_exposure(endpoint, tmp_path, False)
    check_exposure(endpoint, None, True)


def test_a_port_in_use_is_one_line(endpoint):
    result = hil_rig("controller", "--bind", endpoint.replace("127.0.0.1", "localhost"))
    assert result.returncode == 3
    assert result.stderr == f'cannot bind "{endpoint}": {zmq.strerror(zmq.EADDRINUSE)}\n'
