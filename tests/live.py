"""What the tests of live runs share: the example's site, and a PLC of a few lines."""

import socket
import struct
import threading
import time
from contextlib import contextmanager, suppress

from tests.support import ROOT

EXAMPLE = ROOT / "docs/examples/live"
SITE = EXAMPLE / "site.toml"
# In the site's default map.
CHILLERS = 2


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as trial:
        return trial.getsockname()[1]


class Client:
    """Modbus TCP as its specification has it, with no library. It waits for the server to appear."""

    def __init__(self, port, stop=None, timeout_s=200):
        end = time.monotonic() + timeout_s
        while True:
            try:
                self.socket = socket.create_connection(("127.0.0.1", port), timeout=60)
                break
            except ConnectionError:
                if time.monotonic() > end or (stop and stop.is_set()):
                    raise
                time.sleep(0.05)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._replies = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._replies.close()
        self.socket.close()

    def ask(self, function, *words, data=b"", unit=1):
        """The reply's bytes after its function code, or the number of its exception."""
        request = struct.pack(f">BB{len(words)}H", unit, function, *words) + data
        self.socket.sendall(struct.pack(">HHH", 1, 0, len(request)) + request)
        if len(head := self._replies.read(6)) < 6:
            raise ConnectionError("the server has gone")
        reply = self._replies.read(int.from_bytes(head[4:]))
        return reply[2] if reply[1] & 0x80 else reply[2:]

    def write_registers(self, address, data, unit=1):
        return self.ask(16, address, len(data) // 2, data=bytes([len(data)]) + data, unit=unit)


@contextmanager
def plc(port, scan_s=0.02, rule=lambda both_on: both_on):
    """It writes the chillers' coil in every scan. Yields an event that is set once it has been answered."""
    stop, answered = threading.Event(), threading.Event()

    def scan():
        while not stop.is_set():
            with suppress(OSError), Client(port, stop) as client:
                while not stop.wait(scan_s):
                    both_on = client.ask(2, 0, 2)[1] == 0b11
                    answered.set()
                    client.ask(5, CHILLERS, 0xFF00 if rule(both_on) else 0)

    thread = threading.Thread(target=scan, daemon=True)
    thread.start()
    try:
        yield answered
    finally:
        stop.set()
        thread.join(70)
