"""One Modbus TCP connection, whose every failure is one line. Needs the modbus extra."""

import logging
import socket
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException
from pymodbus.pdu import ModbusPDU

from bridge.links.address import Address
from hil_rig.arrays import Flags
from hil_rig.errors import RunError

# Without a handler, Python would print pymodbus's own account of each failure beside ours.
logging.getLogger("pymodbus").addHandler(logging.NullHandler())

_BUSY, _BUSY_PAUSE_S = 6, 0.002
_REFUSALS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    _BUSY: "device busy",
    10: "no path through the gateway",
    11: "no answer behind the gateway",
}
_FUNCTIONS = {
    "reading coils": 1,
    "reading holding registers": 3,
    "reading input registers": 4,
    "writing coils": 15,
}


class ModbusConnection:
    """A TCP connection to one device. If that says it is busy, it is asked again for `busy_s`."""

    def __init__(self, address: Address, timeout_s: float, busy_s: float) -> None:
        self._address = address
        self._timeout_s, self._busy_s = timeout_s, busy_s
        self._client = ModbusTcpClient(address.host, port=address.port, timeout=timeout_s, retries=0)
        try:
            self._connect()
        except OSError as error:
            raise RunError(f"Modbus device {address}: cannot connect: {error.strerror or error}") from None

    def write_coils(self, unit: int, first: int, coils: Flags) -> None:
        request = partial(self._client.write_coils, first, coils.tolist(), device_id=unit)
        self._ask(request, "writing coils", unit, first, len(coils))

    def read_coils(self, unit: int, first: int, count: int) -> Flags:
        request = partial(self._client.read_coils, first, count=count, device_id=unit)
        about = "reading coils", unit, first, count
        bits = self._ask(request, *about).bits
        if len(bits) // 8 != (count + 7) // 8:
            raise self._failure(f"its answer has {len(bits) // 8} bytes", *about)
        return np.frombuffer(bytes(bits), np.bool_, count)

    def read_registers(self, unit: int, table: str, first: int, count: int) -> list[int]:
        client, about = self._client, (f"reading {table} registers", unit, first, count)
        read = client.read_holding_registers if table == "holding" else client.read_input_registers
        words = list(self._ask(partial(read, first, count=count, device_id=unit), *about).registers)
        if len(words) != count:
            raise self._failure(f"its answer has {len(words)} registers", *about)
        return words

    def close(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]

    def _connect(self) -> None:
        self.close()
        if not self._client.connect():  # type: ignore[no-untyped-call]
            # pymodbus keeps the cause to itself.
            socket.create_connection(self._address, self._timeout_s).close()
            raise OSError("it took a connection only at the second try")
        assert self._client.socket
        self._client.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _ask(self, request: Callable[[], ModbusPDU], doing: str, *span: int) -> ModbusPDU:
        until_s = time.monotonic() + self._busy_s
        try:
            while (reply := self._send(request)).exception_code == _BUSY and time.monotonic() < until_s:
                time.sleep(_BUSY_PAUSE_S)
        except (ConnectionException, OSError):
            self.close()
            raise self._failure("the connection was lost", doing, *span) from None
        except ModbusException:
            raise self._failure(f"no valid answer within {self._timeout_s:g} s", doing, *span) from None
        if reply.isError():
            cause = _REFUSALS.get(reply.exception_code, f"exception {reply.exception_code}")
            raise self._failure(f"refused ({cause})", doing, *span)
        if reply.function_code != _FUNCTIONS[doing]:
            raise self._failure(f"its answer is to function {reply.function_code}", doing, *span)
        return reply

    def _send(self, request: Callable[[], ModbusPDU]) -> ModbusPDU:
        try:
            return request()
        except (ConnectionException, OSError):
            # Many devices close a connection that is idle. Each of our requests is safe to repeat.
            self._connect()
            return request()

    def _failure(self, cause: str, doing: str, *span: int) -> RunError:
        unit, first, count = span
        return RunError(
            f"Modbus device {self._address} unit {unit}, {doing} {first} to {first + count - 1}: {cause}"
        )
