"""The plant's hold on its controller: launching it, waiting for it, and bringing it back."""

import queue
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Self

import msgspec
import zmq
from msgspec.structs import replace

from bridge import BidSet, BridgeError, Client, Impairment, RefusedError, ReplyTimeout, SetupError
from bridge.children import end_child, start_child
from bridge.server import LOOPBACK
from hil_rig.controller.settings import ConnectionSettings, ControllerSettings, Started
from hil_rig.curtailment.registry import lookup
from hil_rig.errors import InputError, RunError

# A controller that knows the network builds and solves its copy when it gets its first bids. By default, a decision
# may take this many times as long.
_WARM_UPS = 10
# Tried second, since the path of a socket file has at most about 100 bytes.
_SHORT_PARENT = "/tmp"


class LocalEndpoint:
    """Where our controller listens: a socket file in a private folder if the system allows, else loopback."""

    def __init__(self) -> None:
        self.folder, self.endpoint = "", LOOPBACK
        for parent in (None, _SHORT_PARENT) if zmq.has("ipc") else ():
            with suppress(OSError, UnicodeError):
                self.folder = tempfile.mkdtemp(prefix="hil-rig-", dir=parent)
                self.endpoint = _tried(Path(self.folder, "socket"))
                return
            self.remove()

    def restore(self) -> None:
        """Before a restart: a cleaner of temporary files may have taken the folder in a long run."""
        if self.folder:
            with suppress(OSError):
                Path(self.folder).mkdir(0o700)

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder = ""


def _tried(path: Path) -> str:
    """Its endpoint. Raises OSError if the path is too long, or its file system holds no sockets."""
    if sys.platform == "win32":
        raise OSError("Python has no socket files here")
    with socket.socket(socket.AF_UNIX) as trial:
        trial.bind(str(path).encode())  # Strictly, as pyzmq will.
    path.unlink()
    return f"ipc://{path}"


class Supervisor:
    """The connection to a controller. Constructing it starts ours, which warms up while the plant is built."""

    client: Client
    name = ""
    network_aware = False
    wants_present = False
    _wants_points = False
    _local: LocalEndpoint | None = None

    def __init__(self, connection: ConnectionSettings, ours: ControllerSettings) -> None:
        self._connection, self._ours = connection, ours
        self._standing: BidSet | None = None
        self._restarts = 0
        self._connected = False
        self._endpoint = connection.controller or None
        algorithm = None if connection.controller else lookup(ours.algorithm)
        self.may_serve_fractions = algorithm is None or algorithm.divisible or algorithm.users_own
        self._solver_s = ours.time_limit_s + 5.0 if algorithm and algorithm.extra == "exact" else 0.0
        self._process = self._start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        try:
            if self._connected:
                self.client.close()
            if self._process:
                end_child(self._process)
        finally:
            if self._local:
                self._local.remove()

    @property
    def counters(self) -> dict[str, int]:
        return {
            "late_replies": self.client.late_replies,
            "repeated_replies": self.client.repeated_replies,
            "controller_restarts": self._restarts,
        }

    def endpoint(self) -> str:
        """Once the controller is warm."""
        if self._endpoint is None:
            assert self._process is not None
            self._endpoint = self._await_endpoint(self._process)
        return self._endpoint

    def connect(self, bids: BidSet) -> None:
        """Return once the controller is warm and holds the first bids."""
        connection = self._connection
        assumed = connection.assume_latency_ms is not None
        injected_s = 0.0 if assumed else (connection.delay_ms + connection.jitter_ms) / 1000
        # In a what-if the wall clock decides nothing, so a busy machine must not lose a reply.
        stated_s = connection.start_timeout_s + self._solver_s if assumed else connection.timeout_s
        usual_s = max(1.0, connection.deadline_ms / 500, len(bids.p_kw) / 5e5, self._solver_s)
        timeout_s = stated_s or injected_s + usual_s
        impaired = not assumed and (injected_s or connection.loss)
        try:
            self.client = self._open(timeout_s, bool(impaired), len(bids.p_kw))
            self._connected = True
            ready = self.client.hello(connection.start_timeout_s)
            self.name = ready.name[:200]
            self.network_aware, self.wants_present = ready.network_aware, ready.wants_present
            if connection.pre_arm and not ready.arms:
                raise InputError(f"pre_arm: the controller at {self.client.endpoint} sends no shed tables")
            self._wants_points = ready.network_aware or ready.wants_ids
            begun_s = time.monotonic()
            self.client.send_bids(bids, connection.start_timeout_s)
            self._standing = bids
            if self.network_aware and not connection.timeout_s:
                self.client.timeout_s = max(timeout_s, _WARM_UPS * (time.monotonic() - begun_s))
        except (SetupError, RefusedError) as error:
            raise InputError(str(error)) from None
        except BridgeError as error:
            silent = connection.controller and connection.keys and isinstance(error, ReplyTimeout)
            raise RunError(
                f"{error}{'; one that does not allow our key is silent too' if silent else ''}"
            ) from None

    def prepare(self, bids: BidSet, rebid: bool) -> BidSet | None:
        """Off the clock: send changed bids ahead, or with `rebid` return those to send with the event."""
        if rebid:
            return bids if self._wants_points else replace(bids, point=None, points=(), ids=(), parts=None)
        if bids is not self._standing:
            self._standing = None
            try:
                self.client.send_bids(bids)
            except BridgeError:
                return bids  # With the event, then, so that the iteration records what is wrong.
            self._standing = bids
        return None

    def recover(self, unanswered: int, bids: BidSet) -> None:
        """After a miss, restart a controller of ours that is dead or frozen. ZeroMQ reconnects to any other."""
        if self._process is None or (self._process.poll() is None and (unanswered < 2 or self._answers())):
            return
        assert self._local is not None
        self._process.kill()  # First, or it would take the cut lifeline for our end, and remove the folder.
        end_child(self._process)
        self._local.restore()
        self._process = self._launch(self.client.endpoint, self._local.folder)
        self._restarts += 1
        try:
            self._await_endpoint(self._process)
            self.client.send_bids(bids, self._connection.start_timeout_s)
            self._standing = bids
        except (InputError, BridgeError) as error:
            raise RunError(f"the controller could not be restarted: {error}") from None

    def _start(self) -> subprocess.Popen[bytes] | None:
        if self._connection.controller:
            return None
        self._local = local = LocalEndpoint()
        try:
            return self._launch(local.endpoint, local.folder)
        except BaseException:
            local.remove()
            raise

    def _open(self, timeout_s: float, impaired: bool, count: int) -> Client:
        from hil_rig.controller.fast_path.client import FastClient  # It loads numba.

        connection = self._connection
        impairment = Impairment(connection.delay_ms, connection.jitter_ms, connection.loss, connection.seed)
        return FastClient(
            count,
            self.endpoint(),
            timeout_s,
            keys=connection.keys if connection.controller else None,
            key_name=connection.key_name,
            impairment=impairment if impaired else None,
            busy_poll_ms=self._ours.busy_poll_ms,
        )

    def _answers(self) -> bool:
        with suppress(ReplyTimeout):
            return bool(self.client.hello())
        return False

    def _launch(self, endpoint: str, folder: str) -> subprocess.Popen[bytes]:
        settings = replace(self._ours, endpoint=endpoint)
        return start_child("hil_rig.controller.process", msgspec.json.encode(settings).decode(), folder)

    def _await_endpoint(self, process: subprocess.Popen[bytes]) -> str:
        output = process.stdout
        assert output is not None
        heard: queue.Queue[bytes] = queue.Queue()

        def listen() -> None:
            with suppress(ValueError):  # We have given up, and closed the pipe.
                while (first := output.read(1)) == b" ":
                    heard.put(first)
                heard.put(first + output.readline())

        threading.Thread(target=listen, daemon=True).start()
        timeout_s = self._connection.start_timeout_s
        try:
            while (line := heard.get(timeout=timeout_s)) == b" ":
                pass  # It has compiled another function, so it is not stuck.
        except queue.Empty:
            raise RunError(f"the controller was not ready within {timeout_s:g} s (start_timeout_s)") from None
        if not line:
            raise RunError("the controller's process ended before it was ready")
        started = msgspec.json.decode(line, type=Started)
        if started.error:
            raise (InputError if started.bad_input else RunError)(started.error)
        return started.endpoint
