"""GOOSE publishers of the island's states, and subscribers to a controller's trips. Needs the goose extra."""

import errno
import math
import select
import socket
import struct
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from time import perf_counter_ns

import numpy as np
from open61850 import ber, data, ethernet, goose

from bridge.errors import ProtocolError
from hil_rig.arrays import Floats
from hil_rig.devices.live.goose_blocks import (
    CLOSE,
    MAX_TIME_MS,
    MIN_TIME_MS,
    RIG,
    SET_POINT,
    TRIP,
    VLAN_ID,
    VLAN_PRIORITY,
    ControlBlock,
    control_blocks,
)
from hil_rig.devices.live.port import ServerPort
from hil_rig.errors import InputError, RunError

# How often the island is looked at for a change.
_LOOK_S = 0.001
# A measurement is news once it has moved by this much: a power, and a frequency, rate, voltage or charge.
_DEADBAND_KW, _DEADBAND = 0.1, 0.001
# A subscriber should not call us lost for a turn that this computer gave to another program.
_LEAST_TIME_TO_LIVE_MS = 500
# No publisher restarts in less than this.
_RESTART_NS = 1_000_000_000
_COUNTER = 2**32
_ALL_DATA, _EMPTY_DATA = 0xAB, b"\xab\x00"
# The tag, length and value of each member. A number's value begins with the width of its exponent.
_BOOLEAN, _FLOAT32 = np.dtype([("head", "S2"), ("value", "u1")]), np.dtype([("head", "S3"), ("value", ">f4")])
_SIMULATED = 0x8000
# Of a quality's first two bytes: its validity, and its test bit.
_NOT_GOOD = 0xC010
_SOL_PACKET, _ADD_MEMBERSHIP, _ALL_MULTICAST = 263, 1, 2


class GoosePublisher:
    """One control block of ours. A change raises stNum and is sent at once; each repetition raises sqNum."""

    def __init__(self, block: ControlBlock, names: Sequence[str], source_mac: str) -> None:
        self._block, self._source_mac, self._places = block, source_mac, np.array(block.places)
        powers = [names[place].endswith(("kw", "kvar")) for place in block.places]
        self._deadband = np.where(powers, _DEADBAND_KW, _DEADBAND)
        self._values = np.full(len(block.places), np.inf)
        self._data, self._changed = b"", datetime.now(UTC)
        self._state = self._sequence = self._wait_ms = self.due_ns = 0

    def update(self, points: Floats) -> None:
        values = points[self._places]
        if not (np.abs(values - self._values) > self._deadband).any():
            return
        # The library's encoder takes a Python call a member, which a large site's step has no time for.
        members = np.empty(len(values), _BOOLEAN if self._block.role.binary else _FLOAT32)
        members["head"], members["value"] = (
            b"\x83\x01" if self._block.role.binary else b"\x87\x05\x08",
            values,
        )
        self._values, self._data, self._changed = values, members.tobytes(), datetime.now(UTC)
        self._state, self._sequence = _next(self._state), 0
        self._wait_ms, self.due_ns = MIN_TIME_MS, 0

    def frame(self) -> bytes:
        block = self._block
        header = goose.GoosePDU(
            gocb_ref=block.reference,
            time_allowed_to_live=max(2 * self._wait_ms, _LEAST_TIME_TO_LIVE_MS),
            dat_set=block.data_set,
            go_id=block.name,
            timestamp=self._changed,
            st_num=self._state,
            sq_num=self._sequence,
            simulation=False,
            conf_rev=block.revision,
            nds_com=False,
            num_dat_set_entries=len(block.places),
        )
        fields = ber.decode_tlv(goose.encode_goose_pdu(header), 0).value.removesuffix(_EMPTY_DATA)
        return ethernet.build_frame(
            dst_mac=block.mac,
            src_mac=self._source_mac,
            ethertype=ethernet.ETHERTYPE_GOOSE,
            app_id=block.appid,
            apdu=ber.encode_tlv(goose.TAG_GOOSE_PDU, fields + ber.encode_tlv(_ALL_DATA, self._data)),
            vlan_id=VLAN_ID,
            vlan_priority=VLAN_PRIORITY,
        )

    def sent(self, now_ns: int) -> None:
        self.due_ns = now_ns + self._wait_ms * 1_000_000
        self._sequence, self._wait_ms = _next(self._sequence), min(2 * self._wait_ms, MAX_TIME_MS)


class GooseSubscriber:
    """One control block of the controller's, known by its APPID. It stays with the first publisher that it takes.

    `values` has the last good value of each member, which is 0 at first.
    """

    def __init__(self, block: ControlBlock) -> None:
        self.block, self.values, self.alive_until_ns = block, [0.0] * len(block.places), 0
        self._last: goose.GoosePDU | None = None
        self._publisher = ""

    def take(self, frame: ethernet.EthernetFrame, now_ns: int) -> list[tuple[int, float]]:
        """The place and new value of each member that has changed. Raises ProtocolError, and then nothing has."""
        try:
            message = goose.decode_goose_pdu(frame.apdu, strict=True)
        except (ValueError, OverflowError, RecursionError) as error:
            raise ProtocolError(f"it is malformed: {error}") from None
        if message.simulation or frame.reserved1 & _SIMULATED:
            raise ProtocolError("it is marked as a test")
        if message.nds_com:
            raise ProtocolError("its publisher needs commissioning")
        publisher = f"{message.gocb_ref} at {frame.src_mac}"
        if self._publisher not in ("", publisher):
            raise ProtocolError(f"it is from {publisher}, but {self._publisher} has this APPID")
        if self._is_duplicate(message, now_ns):
            return []
        values = self._read(message)
        self._last, self._publisher = message, publisher
        self.alive_until_ns = now_ns + message.time_allowed_to_live * 1_000_000
        changes = []
        for member, value in enumerate(values):
            if value is not None and value != self.values[member]:
                self.values[member] = value
                changes.append((self.block.places[member], value))
        return changes

    def _is_duplicate(self, message: goose.GoosePDU, now_ns: int) -> bool:
        """As a redundant network makes them. Raises if it is out of sequence."""
        if (last := self._last) is None or _is_after(message.st_num, last.st_num):
            return False
        if message == last:
            return True
        same_state, same_data = message.st_num == last.st_num, message.all_data == last.all_data
        if same_state and same_data and _is_after(message.sq_num, last.sq_num):
            return False
        # A publisher that restarts counts from 1 again: with a later time, or after a silence if it has no clock.
        if message.timestamp > last.timestamp or now_ns > self.alive_until_ns + _RESTART_NS:
            return False
        if same_state and not same_data:
            raise ProtocolError(f"its data changed, but stNum is still {last.st_num}")
        raise ProtocolError(
            f"it is stale: stNum {message.st_num}, sqNum {message.sq_num} came after {last.st_num}, {last.sq_num}"
        )

    def _read(self, message: goose.GoosePDU) -> list[float | None]:
        """A value may be followed by its quality and its time. None stands for one whose quality is not good."""
        binary = self.block.role.binary
        values: list[float | None] = []
        for member in _flattened(message.all_data):
            if isinstance(member, data.BitStringData) and values:
                if int.from_bytes(member.value[:2].ljust(2, b"\0")) & _NOT_GOOD:
                    values[-1] = None
            elif binary and isinstance(member, data.BoolData):
                values.append(float(member.value))
            elif not binary and isinstance(member, data.FloatData) and math.isfinite(member.value):
                values.append(member.value)
            elif not isinstance(member, data.TimestampData):
                wanted = "Booleans" if binary else "finite floats"
                raise ProtocolError(f"its data set must hold {wanted}, not {member!r:.40}")
        if len(values) != len(self.values):
            raise ProtocolError(f"its data set has {len(values)} values, not {len(self.values)}")
        return values


class GooseOrders:
    """The controller's frames as commands. A trip or a close acts as it rises, and a held trip blocks a close."""

    def __init__(self, port: ServerPort, blocks: Sequence[ControlBlock]) -> None:
        self._port, self._tripped = port, set[int]()
        self._subscribers = {block.appid: GooseSubscriber(block) for block in blocks if block.role.ied != RIG}

    def receive(self, raw: bytes, now_ns: int) -> None:
        if (frame := ethernet.parse_frame(raw, (ethernet.ETHERTYPE_GOOSE,))) is None:
            self._port.refuse("a GOOSE frame is shorter than it says")
            return
        if (subscriber := self._subscribers.get(frame.app_id)) is None:
            return  # Other devices' traffic.
        try:
            changes = subscriber.take(frame, now_ns)
        except ProtocolError as error:
            self._port.refuse(f"GOOSE with APPID {frame.app_id:04X}: {error}")
            return
        self._port.heard()
        role, risen = subscriber.block.role, [place for place, value in changes if value]
        commands: list[tuple[int, float]] = []
        if role is TRIP:
            self._tripped ^= {place for place, _ in changes}
            commands = [(place, 0.0) for place in risen]
        elif role is CLOSE:
            commands = [(place, 1.0) for place in risen if place not in self._tripped]
        elif role is SET_POINT:
            commands = changes
        if commands:
            self._port.write(commands, now_ns)

    def is_alive(self, now_ns: int) -> bool:
        """Whether the last frame of any of the controller's blocks is within its time allowed to live."""
        return any(now_ns < each.alive_until_ns for each in self._subscribers.values())


def serve_points(port: ServerPort, interface: str) -> None:
    blocks = control_blocks(port.names)
    with _open(interface) as link:
        source_mac = ethernet.mac_to_str(link.getsockname()[4])
        publishers = [
            GoosePublisher(block, port.names, source_mac) for block in blocks if block.role.ied == RIG
        ]
        orders, published = GooseOrders(port, blocks), None
        try:
            while True:
                port.tick()
                if (values := port.values()) is not published:
                    for publisher in publishers:
                        publisher.update(values)
                if _send_due(link, publishers):
                    port.sent()
                if published is None:
                    port.ready(interface)
                published = values
                if select.select([link], [], [], _LOOK_S)[0]:
                    orders.receive(link.recv(65_536), perf_counter_ns())
                if orders.is_alive(perf_counter_ns()):
                    port.heard()
        except OSError as error:
            raise RunError(f"--goose: cannot use {interface}: {error.strerror}") from None


def _open(interface: str) -> socket.socket:
    """A socket that sends and receives on this interface alone."""
    try:
        index = socket.if_nametoindex(interface)
    except OSError:
        known = ", ".join(name for _, name in socket.if_nameindex())
        raise InputError(f'--goose: there is no interface "{interface}" (there are: {known})') from None
    try:
        # With no protocol yet, it hears nothing of other interfaces before it is bound.
        link = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    except PermissionError:
        raise InputError(
            "--goose needs the right to use raw sockets: run it as root, or with CAP_NET_RAW"
        ) from None
    link.bind((interface, ethernet.ETHERTYPE_GOOSE))
    if len(link.getsockname()[4]) != 6:
        link.close()
        raise InputError(f"--goose: {interface} is not an Ethernet interface")
    link.setsockopt(_SOL_PACKET, _ADD_MEMBERSHIP, struct.pack("iHH8x", index, _ALL_MULTICAST, 0))
    return link


def _send_due(link: socket.socket, publishers: Sequence[GoosePublisher]) -> bool:
    """Returns whether any frame went. What a full queue turns away stays due."""
    now_ns, any_sent = perf_counter_ns(), False
    for publisher in publishers:
        if publisher.due_ns <= now_ns:
            try:
                link.send(publisher.frame())
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                break
            publisher.sent(now_ns)
            any_sent = True
    return any_sent


def _flattened(members: Sequence[data.IECData]) -> Iterator[data.IECData]:
    for member in members:
        if isinstance(member, data.StructureData):
            yield from _flattened(member.members)
        else:
            yield member


def _next(count: int) -> int:
    """stNum and sqNum roll over to 1."""
    return count % (_COUNTER - 1) + 1


def _is_after(count: int, other: int) -> bool:
    return 0 < (count - other) % _COUNTER < _COUNTER // 2
