"""Our controller inside the plant's own process, for runs whose round trip is not measured."""

from time import perf_counter_ns

from bridge import Client
from bridge.server import Server
from hil_rig.controller.process import warm_server
from hil_rig.controller.supervisor import Supervisor


class _Call:
    """A direct call that stands for a socket: the same frames, to the same server."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._reply: bytes | None = None

    def send(self, frame: bytes, on_clock: bool) -> None:
        self._reply = self._server.answer(b"plant", frame, perf_counter_ns())

    def receive(self, until_ns: int) -> bytes | None:
        reply, self._reply = self._reply, None
        return reply

    def close(self) -> None:
        self._reply = None


class InProcess(Supervisor):
    def _start(self) -> None:
        return None

    def _open(self, timeout_s: float, impaired: bool, count: int) -> Client:
        server = warm_server(self._ours)
        server.close()  # Its socket: `answer` needs none.
        return Client("this process", timeout_s, channel=_Call(server))
