"""A pymodbus server whose coils and registers are a live island's points. Needs the modbus extra."""

import asyncio
import logging
from collections.abc import Sequence
from time import perf_counter_ns
from typing import Any, cast

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from bridge.links.address import Address
from hil_rig.devices.live.modbus_map import ANY_UNIT, BIT_TABLES, TABLES, MappedPoint
from hil_rig.devices.live.port import TICK_S, ServerPort
from hil_rig.devices.live.registers import RegisterTable
from hil_rig.devices.switchboard import free_address
from hil_rig.errors import RunError

_TABLE_OF_FUNCTION = {2: "discrete", 4: "input"}
_TABLE_OF_FUNCTION |= dict.fromkeys((1, 5, 15), "coil") | dict.fromkeys((3, 6, 16, 22, 23), "holding")
# pymodbus answers these by reading back, where the protocol wants the request's own value.
_ECHOED = (5, 6)
_MOST_READS_A_SCAN = 1000


class _Datastore:
    """What pymodbus asks of its own store. That one checks a read register by register, and has no gaps."""

    def __init__(self, port: ServerPort, points: Sequence[MappedPoint]) -> None:
        self._port = port
        self._units = {point.unit_id for point in points}
        index = {name: at for at, name in enumerate(port.names)}
        self._tables: dict[tuple[int, str], RegisterTable] = {}
        for unit in self._units:
            served = [point for point in points if point.unit_id in (unit, ANY_UNIT)]
            for table in TABLES:
                if own := [point for point in served if point.table == table]:
                    self._tables[unit, table] = RegisterTable(own, index)
        self._written: list[Any] = []
        self._reads: set[tuple[int, int, int]] = set()

    def device_ids(self) -> list[int]:
        return sorted(self._units)

    async def async_getValues(self, unit: int, function: int, address: int, count: int = 1) -> Any:
        if function in _ECHOED:
            return self._written
        # A scan has begun when a read comes round again.
        again = (unit, function, address) in self._reads
        if again or len(self._reads) > _MOST_READS_A_SCAN:
            self._reads.clear()
        self._reads.add((unit, function, address))
        self._port.heard(polled=again)
        if isinstance(table := self._table(unit, function, address, count), ExcCodes):
            return self._refuse(table, unit, function, address)
        words = table.read(self._port.values(), address, count)
        if table.has_measurements:
            self._port.sent()
        return list(map(bool, words)) if _TABLE_OF_FUNCTION[function] in BIT_TABLES else words

    async def async_setValues(self, unit: int, function: int, address: int, values: Any) -> ExcCodes | None:
        stamp_ns = perf_counter_ns()
        if isinstance(table := self._table(unit, function, address, len(values)), ExcCodes):
            return self._refuse(table, unit, function, address)
        commands = table.commands(self._port.values(), address, list(map(int, values)))
        if commands is None:
            return self._refuse(ExcCodes.ILLEGAL_ADDRESS, unit, function, address)
        self._written = values
        if not self._port.write(commands.items(), stamp_ns):
            return self._refuse(ExcCodes.ILLEGAL_VALUE, unit, function, address)
        return None

    def _refuse(self, code: ExcCodes, unit: int, function: int, address: int) -> ExcCodes:
        cause = (
            "unknown unit id" if code == ExcCodes.GATEWAY_NO_RESPONSE else code.name.lower().replace("_", " ")
        )
        self._port.refuse(f"Modbus function {function} at address {address} of unit {unit}: {cause}")
        return code

    def _table(self, unit: int, function: int, address: int, count: int) -> RegisterTable | ExcCodes:
        if unit not in self._units and ANY_UNIT not in self._units:
            return ExcCodes.GATEWAY_NO_RESPONSE
        table = self._tables.get((unit if unit in self._units else ANY_UNIT, _TABLE_OF_FUNCTION[function]))
        return table if table and table.spans(address, count) else ExcCodes.ILLEGAL_ADDRESS


def serve_points(port: ServerPort, points: Sequence[MappedPoint], host: str, number: int) -> None:
    logging.getLogger("pymodbus").addHandler(logging.NullHandler())
    address, store = free_address(Address(host, number), "--modbus"), _Datastore(port, points)

    async def run() -> None:
        unused = SimDevice(ANY_UNIT, [SimData(0, datatype=DataType.REGISTERS)])
        server = ModbusTcpServer(unused, address=address)
        server.context = cast(Any, store)
        try:
            await server.serve_forever(background=True)
        except RuntimeError:
            raise RunError(f"cannot listen on {address}: another program has just taken it") from None
        port.ready(str(address))
        while True:
            port.tick()
            await asyncio.sleep(TICK_S * 0.8)

    asyncio.run(run())
