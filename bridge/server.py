"""The controller's end of the wire. It knows the protocol, and nothing of how a decision is made."""

import ipaddress
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter_ns
from typing import Any, NoReturn, Protocol, Self

import numpy as np
import zmq
from msgspec.structs import astuple

from bridge import codec, json_codec
from bridge.errors import BridgeError, ProtocolError, SetupError, VersionError
from bridge.keys import secure_server
from bridge.messages import (
    MAX_MESSAGE_BYTES,
    MAX_TABLES,
    Arm,
    BidSet,
    BidsRequest,
    Capacity,
    Column,
    Curtailment,
    EventRequest,
    Hello,
    Message,
    Ready,
    Reason,
    Refusal,
    Reply,
    Tables,
)
from bridge.transport import BUSY_POLL_MS, WAIT_SLICE_MS, BusyPoll

LOOPBACK = "tcp://127.0.0.1:*"
_SNDMORE = int(zmq.SNDMORE)
_RCVMORE = zmq.RCVMORE
_BOOL = np.dtype(np.bool_)


class DeciderResult(Protocol):
    @property
    def served(self) -> Column: ...
    @property
    def utility(self) -> float: ...
    @property
    def status(self) -> str: ...
    @property
    def gap(self) -> float | None: ...
    @property
    def note(self) -> str: ...


# Given a frame, the id of the standing bids and when the frame came: the reply and the id of the bids that now stand,
# which are as many as before. Or None, for the server to answer as ever.
Shortcut = Callable[[bytes, int, int], tuple[bytes, int] | None]


class Decider(Protocol):
    """Holds one client's bids. A ValueError from a method blames the request.

    That of a server that `arms` also has `arm(request: Arm)`, which returns the column of a `Tables`.
    `bid` may return a shortcut, which is tried first on each frame until the next `bid`.
    """

    def bid(self, bids: BidSet, standing: bool) -> Shortcut | None: ...
    def decide(self, event: EventRequest) -> DeciderResult: ...


@dataclass(frozen=True)
class ServerLimits:
    """The most that a server holds. Past it, the client heard from longest ago loses its bids, and resends them."""

    clients: int = 64
    bids: int = 10_000_000
    message_bytes: int = MAX_MESSAGE_BYTES


@dataclass(slots=True)
class _Standing:
    decider: Decider
    bids_id: int
    count: int
    heard_ns: int
    shortcut: Shortcut | None


class _Refused(Exception):
    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason


class Server:
    def __init__(
        self,
        new_decider: Callable[[], Decider],
        endpoint: str = LOOPBACK,
        *,
        name: str = "",
        network_aware: bool = False,
        wants_present: bool = False,
        knows_priority: bool = False,
        wants_ids: bool = False,
        arms: bool = False,
        keys: Path | None = None,
        insecure: bool = False,
        limits: ServerLimits | None = None,
    ) -> None:
        endpoint = endpoint.replace("//localhost:", "//127.0.0.1:")
        check_exposure(endpoint, keys, insecure)
        self._new_decider = new_decider
        self._traits = (name, network_aware, wants_present, knows_priority, wants_ids, arms, True)
        self._arms = arms
        self._limits = limits or ServerLimits()
        self._clients: dict[bytes, _Standing] = {}
        self._authenticator = None
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.ROUTER)
        self._socket.linger = 0
        self._socket.maxmsgsize = self._limits.message_bytes
        # Queued messages are memory too, and an honest client has one request open.
        self._socket.rcvhwm = 8
        self._socket.rcvtimeo = WAIT_SLICE_MS
        self._socket.ipv6 = "[" in endpoint
        try:
            if keys is not None:
                self._authenticator = secure_server(self._socket, keys)
            self._socket.bind(endpoint)
        except zmq.ZMQError as error:
            self.close()
            kind = BridgeError if error.errno == zmq.EADDRINUSE else SetupError
            raise kind(f'cannot bind "{endpoint}": {zmq.strerror(error.errno or 0)}') from None
        except SetupError:
            self.close()
            raise
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        if self._authenticator is not None:
            self._authenticator.stop()
        self._context.destroy()

    def serve(self, busy_poll_ms: float = BUSY_POLL_MS) -> NoReturn:
        """After each reply it polls for `busy_poll_ms` before it sleeps."""
        receive, send, option = self._socket.recv, self._socket.send, self._socket.get
        poll, busy_ns = BusyPoll(busy_poll_ms).wait, round(busy_poll_ms * 1e6)
        while True:
            try:
                client = receive()
            except zmq.Again:
                continue
            frame = receive()
            received_ns = perf_counter_ns()
            if option(_RCVMORE):
                self._answer_parts(client, [frame, *self._socket.recv_multipart()], received_ns)
                continue
            reply = self.answer(client, frame, received_ns)
            send(client, _SNDMORE)
            send(reply)
            poll(self._socket, perf_counter_ns() + busy_ns)

    def _answer_parts(self, client: bytes, frames: list[bytes], received_ns: int) -> None:
        """A REQ socket puts an empty frame first, and wants it back. Any other message has one frame."""
        if len(frames) == 2 and not frames[0]:
            self._socket.send_multipart([client, b"", self.answer(client, frames[1], received_ns)])
        else:
            cause = f"a message is one frame, not {len(frames)}"
            refusal = Refusal(0, received_ns, received_ns, Reason.MALFORMED, cause)
            self._socket.send_multipart([client, codec.encode(refusal)])

    def answer(self, client: bytes, frame: bytes, received_ns: int) -> bytes:
        """The reply to any bytes at all, in the form that they came in."""
        kept = self._clients.get(client)
        if kept and kept.shortcut and (answered := kept.shortcut(frame, kept.bids_id, received_ns)):
            kept.bids_id, kept.heard_ns = answered[1], received_ns
            return answered[0]
        form = json_codec if not frame.startswith(codec.MAGIC) and json_codec.is_json(frame) else codec
        try:
            reply: bytes = form.encode(self._reply(client, form.decode(frame), received_ns))
            return reply
        except _Refused as error:
            reason, cause = error.reason, str(error)
        except ProtocolError as error:
            reason, cause = (
                Reason.VERSION if isinstance(error, VersionError) else Reason.MALFORMED,
                str(error),
            )
        except ValueError as error:
            reason, cause = Reason.BAD_VALUE, str(error)
        except Exception as error:  # One client's trouble must not end the service of the others.
            reason, cause = Reason.FAILED, str(error) or type(error).__name__
        refusal: bytes = form.encode(
            Refusal(form.sequence_of(frame), received_ns, perf_counter_ns(), reason, cause)
        )
        return refusal

    def _reply(self, client: bytes, request: Message, received_ns: int) -> Reply:
        if isinstance(request, EventRequest):
            if not (0.0 <= request.capacity_kva < math.inf and 0.0 <= request.reserve_kva < math.inf):
                raise ValueError(
                    f"capacity and reserve must be finite and 0 or more, "
                    f"not {request.capacity_kva} and {request.reserve_kva}"
                )
            if request.limits is not None:
                _check_limits(request.limits)
            outcome = self._decider_for(client, request, received_ns).decide(request)
            served = outcome.served
            return Curtailment(
                request.sequence, received_ns, perf_counter_ns(), request.time_s,
                served, outcome.utility, outcome.status, outcome.gap, outcome.note,
                request.packed and getattr(served, "dtype", None) is _BOOL and served.ndim == 1,
            )  # fmt: skip
        if isinstance(request, Arm):
            if not self._arms:
                raise ProtocolError("this controller sends no tables")
            if len(request.cases) > MAX_TABLES:
                raise _Refused(Reason.TOO_LARGE, f"an Arm has at most {MAX_TABLES} cases")
            for case in request.cases:
                _check_limits(case)
            decider: Any = self._decider_for(client, request, received_ns)
            stays = decider.arm(request)
            return Tables(request.sequence, received_ns, perf_counter_ns(), stays)
        if isinstance(request, BidsRequest):
            self._keep(client, request.bids_id, request.bids, received_ns, True)
        elif not isinstance(request, Hello):
            raise ProtocolError(f"a {type(request).__name__} is a reply, not a request")
        return Ready(request.sequence, received_ns, perf_counter_ns(), *self._traits)

    def _decider_for(self, client: bytes, request: EventRequest | Arm, received_ns: int) -> Decider:
        if request.bids is not None:
            _check_present(request, len(request.bids.p_kw))
            self._keep(client, request.bids_id, request.bids, received_ns, False)
        standing = self._clients.get(client)
        if standing is None or standing.bids_id != request.bids_id:
            raise _Refused(Reason.UNKNOWN_BIDS, f"there are no bids with id {request.bids_id}: send them")
        if request.present is not None:
            _check_present(request, standing.count)
        standing.heard_ns = received_ns
        return standing.decider

    def _keep(self, client: bytes, bids_id: int, bids: BidSet, received_ns: int, standing: bool) -> None:
        count = len(bids.p_kw)
        if count > self._limits.bids:
            raise _Refused(Reason.TOO_LARGE, f"{count:,} bids are over the limit of {self._limits.bids:,}")
        earlier = self._clients.get(client)
        decider = self._new_decider() if earlier is None else earlier.decider
        shortcut = decider.bid(bids, standing)
        self._clients[client] = _Standing(decider, bids_id, count, received_ns, shortcut)
        if earlier is None or count > earlier.count:
            self._evict(client)

    def _evict(self, spared: bytes) -> None:
        clients, limits = self._clients, self._limits
        while (
            len(clients) > max(limits.clients, 1)
            or sum(kept.count for kept in clients.values()) > limits.bids
        ):
            del clients[
                min((name for name in clients if name != spared), key=lambda name: clients[name].heard_ns)
            ]


def _check_limits(limits: Capacity) -> None:
    if not all(0.0 <= value < math.inf for value in astuple(limits)):
        raise ValueError(f"the limits must be finite and 0 or more, not {astuple(limits)}")


def _check_present(event: EventRequest | Arm, count: int) -> None:
    if event.present is not None and len(event.present) != count:
        raise ValueError(f"present has {len(event.present):,} values for {count:,} bids")


def check_exposure(endpoint: str, keys: Path | None, insecure: bool) -> None:
    """Refuse an endpoint that other hosts could reach, unless it has keys or the user insists."""
    scheme, separator, address = endpoint.partition("://")
    if not separator:
        raise SetupError(f'"{endpoint}" is no endpoint: write it as tcp://HOST:PORT')
    try:
        local = ipaddress.ip_address(address.rpartition(":")[0].strip("[]")).is_loopback
    except ValueError:
        local = scheme == "ipc" or address.startswith("localhost:")
    if not (local or keys is not None or insecure):
        raise SetupError(
            f'"{endpoint}" is open to other hosts: give --keys DIR (see hil-rig keys), or --insecure'
        )
