"""A delayed reply comes on time on a system whose timeouts end only on a tick of its clock, as Windows's do."""

import pytest
import zmq

from bridge import transport
from bridge.transport import ImpairedTransport, Impairment

TICK_NS = 15_625_000


class TickingSocket:
    """Holds one reply. Its own clock moves 10 microseconds with each call, and to a tick with each timeout."""

    def __init__(self):
        self.now_ns, self.rcvtimeo, self.replies = 3_000_000, 0, [b"reply"]

    def send(self, *_):
        pass

    def get(self, _):
        self.now_ns += 10_000
        return zmq.POLLIN if self.replies else 0

    def recv(self):
        self.now_ns += 10_000
        if self.replies:
            return self.replies.pop()
        if self.rcvtimeo:
            self.now_ns = -(-(self.now_ns + self.rcvtimeo * 1_000_000) // TICK_NS) * TICK_NS
        raise zmq.Again


@pytest.mark.parametrize("delay_ms", [4, 20, 110, 333])
def test_a_delay_is_not_rounded_up_to_a_tick(monkeypatch, delay_ms):
    link = ImpairedTransport("inproc://nobody", None, "plant", 2.0, Impairment(delay_ms))
    link.close()
    link._socket = socket = TickingSocket()
    monkeypatch.setattr(transport, "perf_counter_ns", lambda: socket.now_ns)
    monkeypatch.setattr(transport, "_TICK_MS", transport.WINDOWS_TICK_MS)
    sent_ns = socket.now_ns
    link.send(b"event", on_clock=True)
    assert link.receive(sent_ns + 10**9) == b"reply"
    assert (socket.now_ns - sent_ns) / 1e6 == pytest.approx(delay_ms, abs=0.1)
