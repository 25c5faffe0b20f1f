"""A decision at 32 switches to the double."""

import math
import struct

import numpy as np
import pytest
from msgspec.structs import replace

from bridge import BidSet, Client, ProtocolError, SetupError, codec
from bridge.messages import Curtailment, EventRequest
from bridge.server import Server
from hil_rig.controller.process import warm_server
from hil_rig.controller.settings import ControllerSettings


def reply(*values, status=0):
    """As the manual lays it out."""
    envelope = struct.pack(">4sHHQQqq", b"HRIG", 1, 5, 2, 0, 16, 32)
    result = struct.pack(">IIddd", 28, 17, 0.5, 3.0, status)
    return envelope + result + struct.pack(f">IId{len(values)}d", 12 + 8 * len(values), 21, 0.5, *values)


def test_the_first_bid_is_the_lowest_bit_of_the_first_word():
    served = np.isin(np.arange(35), (0, 9, 31, 34))
    frame = reply(35, 1 + 2**9 + 2**31, 4)
    assert codec.encode(Curtailment(2, 16, 32, 0.5, served, 3.0, packed=True)) == frame
    assert codec.decode(frame).served.tolist() == served.tolist()


@pytest.mark.parametrize("count", [0, 1, 32, 33, 32 * 8189, 32 * 8189 + 1, 600_000])
@pytest.mark.parametrize("note", ["", "a note"])
def test_any_number_of_bids_comes_through(count, note):
    served = np.random.default_rng(count).random(count) < 0.5
    frame = codec.encode(Curtailment(2, 16, 32, 0.5, served, 3.0, note=note, packed=True))
    assert np.array_equal(codec.decode(frame).served, served)


@pytest.mark.parametrize("status", [0, 1])
@pytest.mark.parametrize(
    "values",
    [
        (), (33, 1), (32, 1, 0), (3, 8), (2.5, 1), (-1,), (math.nan, 1), (math.inf, 1), (1e300, 1),
        (32, 0.5), (32, -1), (32, 2**32), (32, math.nan), (32, math.inf),
    ],
)  # fmt: skip
def test_words_that_are_not_a_bit_for_each_bid_are_refused(values, status):
    with pytest.raises(ProtocolError, match="channel 21"):
        codec.decode(reply(*values, status=status))


class Tap:
    def __init__(self, server: Server, change=lambda message: message):
        self.server, self.change = server, change

    def send(self, frame, on_clock):
        self.reply = codec.encode(self.change(codec.decode(self.server.answer(b"plant", frame, 1))))

    def receive(self, until_ns):
        return self.reply


@pytest.fixture(scope="module")
def server():
    with warm_server(ControllerSettings()) as server:
        yield server


BIDS = BidSet(np.ones(1500), np.zeros(1500), np.arange(1500.0))


@pytest.mark.parametrize(("offered", "size"), [(True, 88 + 8 * 48), (False, 88 + 8 * 1500)])
def test_a_client_asks_for_it_only_where_it_is_offered(server, offered, size):
    tap = Tap(server, lambda each: replace(each, packs=offered) if hasattr(each, "packs") else each)
    client = Client("", channel=tap)
    client.send_bids(BIDS)
    for bids in (None, BIDS, replace(BIDS, critical=np.zeros(1500))):
        assert client.decide(10.5, bids=bids).served.tolist() == [False] * 1490 + [True] * 10
        assert len(tap.reply) == size


def test_a_packed_decision_for_other_bids_is_refused(server):
    tap = Tap(server, lambda each: replace(each, served=each.served[1:]) if hasattr(each, "served") else each)
    client = Client("", channel=tap)
    client.send_bids(BIDS)
    with pytest.raises(ProtocolError, match="1,499 decisions for 1,500 bids"):
        client.decide(10.5)


def test_fractions_are_never_packed():
    with warm_server(ControllerSettings(algorithm="elastic")) as server:
        event = EventRequest(1, 0, 1, 0.0, 10.5, 0.0, BIDS, packed=True)
        assert codec.decode(server.answer(b"plant", codec.encode(event), 1)).served.sum() == pytest.approx(
            10.5
        )


def test_the_reused_copy_of_fresh_bids_holds_the_latest_good_ones(server):
    client, utility = Client("", channel=Tap(server)), np.array([1.0, 2.0])
    client.send_bids(BidSet(np.ones(2), np.zeros(2), utility))
    utility[0] = 3.0
    assert client.decide(1.5, bids=BidSet(np.ones(2), np.zeros(2), utility)).served.tolist() == [True, False]
    utility[0] = 0.0
    with pytest.raises(SetupError, match="one length"):
        client.decide(1.5, bids=BidSet(np.full(2, 9.0), np.zeros(2), np.ones(1)))
    server._clients.clear()  # As after a restart, so that the copy is sent again.
    assert client.decide(1.5).served.tolist() == [True, False]
