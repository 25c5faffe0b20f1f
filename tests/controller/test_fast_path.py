"""The compiled path against the general one, on seeded exchanges of which many are damaged."""

import math
import struct
from collections import Counter

import numpy as np
import pytest
from msgspec.structs import astuple, replace

from bridge import BidSet, BridgeError, Client, codec
from bridge.messages import Arm, BidsRequest, Capacity, Curtailment, EventRequest
from hil_rig.controller import process
from hil_rig.controller.fast_path.client import FastClient
from hil_rig.controller.settings import ControllerSettings
from tests.curtailment.instances import any_mixture

ODD = [
    math.nan,
    math.inf,
    -math.inf,
    -1.0,
    -0.0,
    0.0,
    0.5,
    1.0,
    2.0,
    2.0**31,
    2.0**32,
    1e100,
    1.1e100,
    -1.1e100,
]


def one_of(rng, choices):
    return choices[rng.integers(len(choices))]


def damaged(rng, frame):
    """As often near its start as anywhere else."""
    data, kind = bytearray(frame), rng.integers(4)
    at = rng.integers(min(len(data), one_of(rng, [112, len(data)])))
    if kind == 0:
        data[at] ^= 1 << rng.integers(8)
    elif kind == 1:
        return bytes(data[:at] if rng.random() < 0.5 else data + bytes(one_of(rng, [1, 8, 16])))
    else:
        at -= at % 8
        data[at : at + 8] = struct.pack(">d", one_of(rng, ODD))
    return bytes(data)


def drawn(rng, count):
    *columns, kva = any_mixture(rng, count) if count else (*np.empty((3, 0)), 1.0)
    return BidSet(*map(np.array, columns)), kva


def requests(rng, count):
    bids_id = 0
    for sequence in range(2**63 - 500, 2**63 + 500):
        bids, kva = drawn(rng, count + (rng.random() < 0.02))
        if rng.random() < 0.03:
            bids = replace(bids, critical=rng.random(len(bids.p_kw)) < 0.3)
        kind, reserve_kva = rng.random(), one_of(rng, [0.0, 0.0, 0.0, kva / 5, 2 * kva])
        bids_id += kind < 0.5
        event = EventRequest(
            sequence, 7, bids_id, rng.random(), kva, reserve_kva, bids if kind < 0.5 else None
        )
        if kind < 0.05:
            request = BidsRequest(sequence, 7, bids_id, bids)
        elif kind > 0.97:
            request = Arm(sequence, 7, bids_id, 0.0, (Capacity(kva).finite(),), np.ones(count))
        else:
            request = replace(event, packed=rng.random() < 0.95)
        frame = codec.encode(request)
        yield damaged(rng, frame) if rng.random() < 0.3 else frame


@pytest.mark.parametrize(
    ("algorithm", "count"), [("gra", 0), ("gra", 3), ("gra", 64), ("gra", 150), ("gua", 33), ("gda", 70)]
)
def test_the_controller_gives_the_same_replies_and_refusals(monkeypatch, algorithm, count):
    ways = Counter()
    with (
        process.warm_server(ControllerSettings(algorithm=algorithm)) as fast,
        process.warm_server(ControllerSettings(algorithm=algorithm)) as general,
    ):
        reply = fast._reply
        monkeypatch.setattr(fast, "_reply", lambda *given: ways.update(["general"]) or reply(*given))
        for frame in requests(np.random.default_rng(count), count):
            before = ways["general"]
            ours = codec.decode(fast.answer(b"plant", frame, 5))
            with monkeypatch.context() as patch:
                patch.setattr(process, "shortcut_for", lambda *_: None)
                expected = codec.decode(general.answer(b"plant", frame, 5))
            assert ours.ready_ns > 5
            if isinstance(expected, Curtailment):
                ways[len(frame) > 80] += ways["general"] == before
                # Sorted or not, the same utilities are added in another order.
                assert ours.utility == pytest.approx(expected.utility, rel=1e-12)
                ours = replace(ours, utility=expected.utility)
            assert codec.encode(replace(ours, ready_ns=expected.ready_ns)) == codec.encode(expected)
    assert min(ways[True], ways[False], ways["general"]) > 30


class Wire:
    """Keeps what is sent. Its seed decides which replies are damaged, and when the controller loses its bids."""

    def __init__(self, server, seed):
        self.server, self.rng, self.sent, self.reply = server, np.random.default_rng(seed), [], None

    def send(self, frame, on_clock):
        frame, rng = bytes(frame), self.rng
        self.sent.append(frame[:24] + frame[32:])
        if rng.random() < 0.03:
            self.server._clients.clear()
        reply = self.server.answer(b"plant", frame, 5)
        reply = reply[:32] + struct.pack(">q", -9) + reply[40:]
        self.reply = damaged(rng, reply) if on_clock and rng.random() < 0.5 else reply

    def receive(self, until_ns):
        reply, self.reply = self.reply, None
        return reply


def story(client, count):
    rng = np.random.default_rng(count)
    client.send_bids(drawn(rng, count)[0])
    for step in range(1000):
        bids, kva = drawn(rng, count)
        p_kw = bids.p_kw
        unusual = [
            {"bids": replace(bids, p_kw=one_of(rng, [np.ones(count + 1), np.full(count, math.nan)]))},
            {"bids": replace(bids, **{one_of(rng, ["critical", "point", "priority"]): np.ones(count)})},
            {"bids": drawn(rng, count + 1)[0]},
            {"bids": bids, "present": np.ones(count)},
            {"bids": bids, "capacity_kw": kva / 2},
        ]
        options = one_of(rng, unusual if rng.random() < 0.2 else [{"bids": bids}, {}])
        if step > 990:
            kinds = [p_kw.astype(np.float32), p_kw[::-1], p_kw.tolist(), "text"]
            options = {"bids": replace(bids, p_kw=kinds[(count + step) % 4])}
        try:
            served, utility, _, _, _, *rest = astuple(client.decide(kva, rng.random(), **options))
            yield served.dtype, served.tolist(), utility, rest
        except BridgeError as error:
            yield repr(error)
        p_kw[:] = -1.0  # The caller's arrays are its own again.


@pytest.mark.parametrize("count", [0, 3, 64, 70])
def test_the_plant_sends_the_same_bytes_and_gives_the_same_decisions_and_errors(monkeypatch, count):
    decode, read, stories = codec.decode, [], []
    monkeypatch.setattr(codec, "decode", lambda frame: read.append(frame[6:8]) or decode(frame))
    for new_client in (Client, lambda *given, **options: FastClient(count, *given, **options)):
        with process.warm_server(ControllerSettings()) as server:
            wire = Wire(server, count)
            read.clear()
            stories.append((list(story(new_client("", channel=wire), count)), wire.sent, read.count(b"\0\5")))
    (expected, expected_sent, all_read), (ours, sent, left_over) = stories
    assert sent == expected_sent
    assert ours == expected
    assert 100 < left_over < all_read - 300
