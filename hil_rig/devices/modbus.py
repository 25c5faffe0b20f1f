"""The customers' switches as Modbus coils."""

import math
import struct
import time
from collections.abc import Sequence

import numpy as np

from bridge.links.address import Address
from hil_rig.arrays import Flags
from hil_rig.devices.coils import Block, device_address, map_coils
from hil_rig.errors import InputError, RunError
from hil_rig.lazy import require
from hil_rig.scenario.equipment import Modbus

_FORMATS = {"uint16": ">H", "int16": ">h", "uint32": ">I", "int32": ">i", "float32": ">f", "float64": ">d"}
_READ_AGAIN_S = 0.001


class Switchgear:
    """The customers' switches. Every coil is read at the start, so that a wrong map shows before any switching."""

    def __init__(self, settings: Modbus, ids: Sequence[str], deadline_ms: float = 0.0) -> None:
        self._settings = settings
        self._customers = len(ids)
        # Whether a switching was cut short, so that a write may still land after whatever we read.
        self._in_flight = False
        # Coils that have read back at once when shed, and those that have used up their time and not moved.
        self._prompt, self._stuck = np.zeros((2, len(ids)), dtype=bool)
        self._blocks = map_coils(settings.devices, ids)
        addresses = [block.address for block in self._blocks]
        if register := settings.capacity:
            if register.register + struct.calcsize(_FORMATS[register.type]) // 2 > 65536:
                raise InputError(f"[modbus.capacity]: a {register.type} does not fit at {register.register}")
            self._meter = device_address(register.address or settings.devices[0].address)
            addresses.append(self._meter)
        require("pymodbus", "modbus", "[modbus]")
        from hil_rig.devices.connection import ModbusConnection

        self._connections: dict[Address, ModbusConnection] = {}
        try:
            for address in dict.fromkeys(addresses):
                busy_s = max(settings.timeout_s, deadline_ms / 1000)
                self._connections[address] = ModbusConnection(address, settings.timeout_s, busy_s)
            self._found = self._state = self._read()
        except BaseException:
            self._disconnect()
            raise

    def switch(self, served: Flags) -> Flags:
        """Set the switches, and return who is on according to the devices."""
        if served.dtype != bool:
            raise InputError("[modbus]: a coil is on or off, so it cannot serve a fraction of a load")
        # Every load is off that must be before any comes on, or the source would carry both for a moment.
        kept, shed, self._in_flight = self._state & served, self._state & ~served, True
        for block in self._blocks:
            self._write(block, self._state, kept)
        if (shed & ~self._prompt).any() and (served & ~kept).any():
            self._read_back(kept, shed)
            shed[:] = False
        for block in self._blocks:
            self._write(block, kept, served)
        self._state, self._in_flight = self._read_back(served, shed), False
        return self._state.copy()

    def read_capacity_kva(self) -> float:
        register = self._settings.capacity
        assert register is not None
        layout = _FORMATS[register.type]
        unit = self._settings.devices[0].unit if register.unit is None else register.unit
        words = self._connections[self._meter].read_registers(
            unit, register.table, register.register, struct.calcsize(layout) // 2
        )
        if register.word_order == "little":
            words.reverse()
        capacity_kva: float = (
            struct.unpack(layout, struct.pack(f">{len(words)}H", *words))[0] * register.scale
        )
        # A float with its words swapped is usually a speck.
        if not (capacity_kva == 0 or 1e-6 <= capacity_kva < math.inf):
            raise RunError(
                f"Modbus device {self._meter}, register {register.register}: {capacity_kva:g} kVA is no "
                "capacity; check type, word_order and scale"
            )
        return capacity_kva

    def close(self, broken: bool) -> None:
        """Leave the coils as the settings say, and disconnect. Raises RunError if they are not so."""
        name = "on_break" if broken else "at_end"
        parting = self._settings.on_break if broken else self._settings.at_end
        try:
            if self._connections and parting != "hold":
                everyone = np.full(self._customers, parting == "restore-all")
                self._leave(self._found if parting == "as-found" else everyone)
        except RunError as error:
            raise RunError(f'{name} = "{parting}" was not carried out: {error}') from None
        finally:
            self._disconnect()

    def _leave(self, served: Flags) -> None:
        """As `switch`, but from a state that a break left unknown, and past a device that is lost."""
        failures: dict[tuple[Address, int], RunError] = {}
        for restoring in (False, True):
            for block in self._blocks:
                if (block.address, block.unit) not in failures:
                    try:
                        state = np.zeros_like(served)
                        state[block.rows] = self._read_block(block)
                        wanted = served if restoring else state & served
                        self._write(block, ~wanted if self._in_flight else state, wanted)
                    except RunError as error:
                        failures[block.address, block.unit] = error
            if failures:  # Nothing is restored while a load that should be off may be on.
                raise next(iter(failures.values()))
            state = self._read_back(served if restoring else self._read() & served)
        if stuck := np.count_nonzero(state != served):
            raise RunError(f"{stuck} of the coils did not move")

    def _write(self, block: Block, before: Flags, after: Flags) -> None:
        """One request, from the first coil that changes to the last."""
        wanted = after[block.rows]
        changed = (wanted != before[block.rows]).nonzero()[0]
        if len(changed):
            first = int(changed[0])
            coils = wanted[first : changed[-1] + 1] ^ block.inverted
            self._connections[block.address].write_coils(block.unit, block.first_coil + first, coils)

    def _read_back(self, wanted: Flags, shed: Flags | None = None) -> Flags:
        """Read until the contactors have followed. One that has failed to is not waited for again."""
        # Not time.monotonic, which on Windows before Python 3.13 moves in steps of 15.6 ms.
        until_s = time.perf_counter() + self._settings.read_back_ms / 1000
        state = self._read()
        if shed is not None:
            np.copyto(self._prompt, ~state, where=shed)
        self._stuck &= state == self._state
        while ((state != wanted) & ~self._stuck).any() and time.perf_counter() < until_s:
            time.sleep(_READ_AGAIN_S)
            state = self._read()
        self._stuck |= state != wanted
        return state

    def _read(self) -> Flags:
        state = np.empty(self._customers, dtype=bool)
        for block in self._blocks:
            state[block.rows] = self._read_block(block)
        return state

    def _read_block(self, block: Block) -> Flags:
        connection = self._connections[block.address]
        return connection.read_coils(block.unit, block.first_coil, len(block.rows)) ^ block.inverted

    def _disconnect(self) -> None:
        while self._connections:
            self._connections.popitem()[1].close()
