import socket
import struct
import threading
import time
from contextlib import closing

import numpy as np
import pytest

from bridge.errors import ProtocolError, SetupError
from bridge.links.address import Address, parse_address
from bridge.links.frames import Frame
from bridge.links.link import Band, Clock, LinkError
from bridge.links.udp import Pace, UdpLink

MS = 1_000_000
MILLISECONDS = Clock(0, 1e6)

# 1.5 and -2, as message 7 of device 3 at 5 s + 9 ns: the kinds of value, the bytes, and the header's time.
BY_HAND = {
    "gtnet": ([False, True], "3fc00000 fffffffe", None),
    "opal-rt": ([False, False], "0300 07000000 1000 000000000000f83f 00000000000000c0", 7 * MS),
    "villas": ([False, True], "20 00 0002 00000007 00000005 00000009 3fc00000 fffffffe", 5_000_000_009),
}


@pytest.mark.parametrize("kind", BY_HAND)
def test_a_frame_is_the_bytes_of_its_layout(kind):
    integers, text, time_ns = BY_HAND[kind]
    frame = Frame(kind, integers, MS)
    assert frame.header(7, 5_000_000_009, 3) + frame.payload([1.5, -2.0]) == bytes.fromhex(text)
    assert frame.decode(bytes.fromhex(text))[:2] == ((1.5, -2), time_ns)


@pytest.mark.parametrize(
    ("kind", "old", "new"),
    [("opal-rt", " 1000 ", " 0800 "), ("villas", "20 00", "24 00"), ("villas", " 0002 ", " 0003 ")],
)
def test_a_header_that_does_not_fit_is_refused(kind, old, new):
    integers, text, _ = BY_HAND[kind]
    with pytest.raises(ProtocolError, match="header"):
        Frame(kind, integers, MS).decode(bytes.fromhex(text.replace(old, new)))


def test_what_a_frame_cannot_hold_is_refused():
    with pytest.raises(SetupError, match="at most 300 values"):
        Frame("gtnet", [False] * 301, MS)
    with pytest.raises(SetupError, match="float64"):
        Frame("opal-rt", [True], MS)
    with pytest.raises(SetupError, match="32 bits"):
        Frame("gtnet", [True], MS).payload([3e9])


def test_an_address_without_a_host_is_on_loopback():
    assert parse_address("12001") == parse_address(":12001") == ("127.0.0.1", 12001)
    assert parse_address("plc-2.lab", 502) == ("plc-2.lab", 502)
    for text in ("", "host", "host:", "a b:1", "a..b:1", "host:65536"):
        with pytest.raises(ValueError, match="HOST:PORT"):
            parse_address(text)


def udp_socket():
    peer = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    peer.bind(("127.0.0.1", 0))
    peer.settimeout(30)
    return closing(peer)


def listen(peer, port=0, clock=MILLISECONDS):
    """Receives a count of milliseconds and a float."""
    return UdpLink(
        "gtnet", Address("127.0.0.1", port), Address(*peer.getsockname()), [True, False], [False],
        clock, step_ns=MS, timeout_s=0.3, start_timeout_s=30,
    )  # fmt: skip


@pytest.fixture
def ends(monkeypatch):
    monkeypatch.setattr("bridge.links.udp._SYSTEM_QUEUE_BYTES", 212_992)  # The usual limit on Linux.
    with udp_socket() as peer:
        link = listen(peer)
        yield peer, link
        link.close(finished=True)


def step(link):
    times_ns, values = link.advance(np.array([4.0]), 0, Band())
    return times_ns.item(), values[0, 1]


def test_only_the_peers_whole_and_new_frames_are_used_and_answered(ends):
    peer, link = ends
    peer.sendto(struct.pack(">if", 500, 1), link.address)
    assert step(link) == (0, 1)
    with udp_socket() as stranger:
        stranger.sendto(struct.pack(">if", 900, 9), link.address)
    for count, value in [(502, 2), (502, 9), (501, 9)]:
        peer.sendto(struct.pack(">if", count, value), link.address)
    for data in (b"", bytes(7), bytes(12), struct.pack(">if", 503, 3)):
        peer.sendto(data, link.address)
    assert [step(link) for _ in range(2)] == [(2 * MS, 2), (3 * MS, 3)]
    assert link.discarded() == {"foreign": 1, "repeated": 1, "late": 1, "short": 2, "malformed": 1}
    assert [peer.recv(99) for _ in range(2)] == [bytes.fromhex("40800000")] * 2


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        ([bytes(12)], "it has 12 bytes, where the signal map makes 8"),
        ([struct.pack(">if", 1, 0)] * 2, r"no usable frame .* after 0 s \(waited 0.3 s\)"),
        ([struct.pack(">if", 1, 0), struct.pack(">if", 161, 0)], "no frame covers 0 s to 0.16 s"),
    ],
)
def test_a_peer_that_cannot_be_followed_is_an_error(ends, frames, cause):
    peer, link = ends
    with pytest.raises(LinkError, match=cause):
        for data in frames:
            peer.sendto(data, link.address)
            step(link)


def test_frames_from_before_the_first_step_are_not_replayed(ends):
    peer, link = ends
    for count in range(3):
        peer.sendto(struct.pack(">if", count, 9), link.address)
    live = threading.Timer(1, peer.sendto, [struct.pack(">if", 5000, 1), link.address])
    live.start()
    assert step(link) == (0, 1)
    live.join()


def test_no_frame_is_lost_during_a_slow_decision(ends):
    peer, link = ends
    for count in range(1500):
        peer.sendto(struct.pack(">if", count, count), link.address)
        if not count:
            step(link)
        elif count % 50 == 0:
            time.sleep(0.03)
    assert [step(link)[1] for _ in range(1, 1500)] == list(range(1, 1500))


def test_a_port_in_use_is_named(ends):
    peer, link = ends
    with pytest.raises(LinkError, match=f"cannot listen on {link.address}"):
        listen(peer, link.address.port)


def test_a_restarted_simulator_is_not_spliced_into_the_run(ends):
    peer, link = ends
    peer.sendto(struct.pack(">if", 900, 1), link.address)
    step(link)
    for count in (*range(50), 901):
        peer.sendto(struct.pack(">if", count, 1), link.address)
    with pytest.raises(LinkError, match="was it restarted"):
        step(link)


def test_the_frames_before_a_failure_are_handed_over_first(ends):
    peer, link = ends
    peer.sendto(struct.pack(">if", 0, 1), link.address)
    step(link)
    for count in (1, 2, 500):
        peer.sendto(struct.pack(">if", count, 1), link.address)
    times_ns = []
    with pytest.raises(LinkError, match="no frame covers"):
        while True:
            times_ns += link.advance(np.array([4.0]), 1000 * MS, Band()).times_ns.tolist()
    assert times_ns == [MS, 2 * MS]


def test_a_villas_datagram_gives_each_of_its_samples_and_gets_one_answer():
    def sample(ms):
        return struct.pack(">BBHIIIf", 0x20, 0, 1, ms, 7, ms * MS, ms)

    with udp_socket() as peer:
        link = UdpLink(
            "villas", Address("127.0.0.1", 0), Address(*peer.getsockname()), [False], [False], None,
            step_ns=MS, timeout_s=30, start_timeout_s=30,
        )  # fmt: skip
        taken = []
        for first in (0, 3):
            peer.sendto(b"".join(map(sample, range(first, first + 3))), link.address)
            taken += [link.advance(np.zeros(1), 0, Band()) for _ in range(3)]
        link.close(finished=True)
        peer.recv(99)
        peer.setblocking(False)
        with pytest.raises(BlockingIOError):
            peer.recv(99)
    assert [(time_ns.item(), value.item()) for time_ns, value in taken] == [(n * MS, n) for n in range(6)]


@pytest.mark.parametrize(("ratio", "found"), [(1, None), (1.02, None), (1.2, 1.2), (10, 10), (0.5, 0.5)])
def test_a_clock_that_drifts_is_told_from_frames_that_are_read_late(ratio, found):
    pace = Pace()
    for ms in range(3000):
        # Read in bursts, and after a long stall at each end.
        read_ms = max(-(-ms * ratio // 20) * 20, 300) + 500 * (ms > 2700)
        pace.note(ms * MS, round(read_ms * MS))
    assert pace.disagreement() == (found and pytest.approx(found, rel=0.03))


@pytest.mark.parametrize(
    ("clock", "count_a_frame", "doubted"),
    [(Clock(0, 1e6), 1, False), (Clock(0, 1e6, counted=True), 1, True), (Clock(0, 1e3), 100, True)],
)
def test_only_a_simulator_that_tells_its_own_time_may_run_slowly(monkeypatch, clock, count_a_frame, doubted):
    with udp_socket() as peer:
        link = listen(peer, clock=clock)
        for number in range(100):
            monkeypatch.setattr("bridge.links.udp.perf_counter_ns", lambda number=number: number * 10 * MS)
            peer.sendto(struct.pack(">if", number * count_a_frame, 1), link.address)
            step(link)
        link.close(finished=True)
    assert ("on the wall clock, with frames 10 ms apart" in link.doubt()) == doubted
