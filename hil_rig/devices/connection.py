"""One Modbus TCP connection, whose every failure is one line. Needs the modbus extra."""

import logging
import socket
import struct

import numpy as np
from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException
from pymodbus.pdu import ModbusPDU
from pymodbus.pdu.bit_message import ReadCoilsRequest, WriteMultipleCoilsRequest
from pymodbus.pdu.register_message import ReadHoldingRegistersRequest, ReadInputRegistersRequest

from bridge.links.address import Address
from hil_rig.arrays import Flags
from hil_rig.errors import RunError

# Without a handler, Python would print pymodbus's own account of each failure beside ours.
logging.getLogger("pymodbus").addHandler(logging.NullHandler())

_REFUSALS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    6: "device busy",
    10: "no path through the gateway",
    11: "no answer behind the gateway",
}


# pymodbus packs coils bit by bit in Python, which takes longer than the round trip. These two use numpy.
class _WriteCoils(WriteMultipleCoilsRequest):
    packed = b""

    def x_encode(self) -> bytes:
        return struct.pack(">HHB", self.address, self.count, len(self.packed)) + self.packed


class _ReadCoils(ReadCoilsRequest):
    """The request, and its reply too."""

    packed = b""

    def x_decode(self, data: bytes) -> None:
        self.packed = data[1:]


class Connection:
    def __init__(self, address: Address, timeout_s: float) -> None:
        self._address = address
        self._timeout_s = timeout_s
        self._client = ModbusTcpClient(address.host, port=address.port, timeout=timeout_s, retries=0)
        self._client.register(_ReadCoils)
        try:
            # pymodbus's own connect() hides the cause of a failure.
            self._client.socket = socket.create_connection(address, timeout_s)
        except OSError as error:
            raise RunError(f"Modbus device {address}: cannot connect: {error.strerror or error}") from None
        self._client.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def write_coils(self, unit: int, first: int, coils: Flags) -> None:
        request = _WriteCoils(dev_id=unit, address=first)
        request.count = len(coils)
        request.packed = np.packbits(coils, bitorder="little").tobytes()
        self._ask(request, "writing coils")

    def read_coils(self, unit: int, first: int, count: int) -> Flags:
        request = _ReadCoils(dev_id=unit, address=first, count=count)
        reply = self._ask(request, "reading coils")
        assert isinstance(reply, _ReadCoils)
        if len(reply.packed) != (count + 7) // 8:
            raise self._failure(request, "reading coils", f"its answer has {len(reply.packed)} bytes")
        return np.unpackbits(np.frombuffer(reply.packed, np.uint8), count=count, bitorder="little").view(bool)

    def read_registers(self, unit: int, table: str, first: int, count: int) -> list[int]:
        kind = ReadHoldingRegistersRequest if table == "holding" else ReadInputRegistersRequest
        request, doing = kind(dev_id=unit, address=first, count=count), f"reading {table} registers"
        words = list(self._ask(request, doing).registers)
        if len(words) != count:
            raise self._failure(request, doing, f"its answer has {len(words)} registers")
        return words

    def close(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]

    def _ask(self, request: ModbusPDU, doing: str) -> ModbusPDU:
        try:
            reply = self._client.execute(False, request)
        except (ConnectionException, OSError):
            self.close()
            raise self._failure(request, doing, "the connection was lost") from None
        except ModbusException:
            raise self._failure(request, doing, f"no valid answer within {self._timeout_s:g} s") from None
        if reply.isError():
            cause = _REFUSALS.get(reply.exception_code, f"exception {reply.exception_code}")
            raise self._failure(request, doing, f"refused ({cause})")
        if reply.function_code != request.function_code:
            raise self._failure(request, doing, f"its answer is to function {reply.function_code}")
        return reply

    def _failure(self, request: ModbusPDU, doing: str, cause: str) -> RunError:
        span = f"{request.address} to {request.address + request.count - 1}"
        return RunError(f"Modbus device {self._address} unit {request.dev_id}, {doing} {span}: {cause}")
