"""A Modbus TCP server that stands in for a relay board. Needs the modbus extra."""

import asyncio
import logging
import os
import socket
from collections.abc import Callable, Mapping
from typing import Any

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from bridge.links.address import LOOPBACK, Address
from hil_rig.errors import RunError

_WRITES_OF_COILS = (5, 15)
_ANY_UNIT = 0


def board(coils: int, stuck: Mapping[int, bool], delay_s: float, capacity_kva: float) -> SimDevice:
    """Coils from 0, off unless stuck on. Registers 0 and 1 of both tables are the capacity, as a float32."""

    async def act(
        function: int, _start: int, first: int, _count: int, _registers: list[int], written: Any
    ) -> ExcCodes | None:
        if function in _WRITES_OF_COILS and written:
            if first + len(written) > coils:  # pymodbus rounds the number of coils up to 16.
                return ExcCodes.ILLEGAL_ADDRESS
            if delay_s:
                await asyncio.sleep(delay_s)
            for coil, state in stuck.items():
                if first <= coil < first + len(written):
                    written[coil - first] = state
        return None

    states = [stuck.get(coil, False) for coil in range(coils)]
    capacity = [SimData(0, values=capacity_kva, datatype=DataType.FLOAT32)]
    inputs = [SimData(0, values=False, datatype=DataType.BITS)]
    tables = [SimData(0, values=states, datatype=DataType.BITS)], inputs, capacity, capacity
    return SimDevice(id=_ANY_UNIT, simdata=tables, action=act)


def free_address(wanted: Address, option: str) -> Address:
    """Where a server can listen. pymodbus would hide the cause of a failure, and on Windows share a port in use."""
    try:
        with socket.create_server(wanted) as trial:
            return Address(*trial.getsockname())
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 and os.name == "posix" else error
        raise RunError(f"cannot listen on {wanted}: {cause}; choose another {option}") from None


def serve(device: SimDevice, port: int, on_ready: Callable[[Address], None]) -> None:
    """Serve on loopback until interrupted."""
    logging.getLogger("pymodbus").addHandler(logging.NullHandler())
    address = free_address(Address(LOOPBACK, port), "--port")

    async def run() -> None:
        try:
            await ModbusTcpServer(device, address=address).serve_forever(background=True)
        except RuntimeError:
            raise RunError(f"cannot listen on {address}: another program has just taken it") from None
        on_ready(address)
        await asyncio.Event().wait()

    asyncio.run(run())
