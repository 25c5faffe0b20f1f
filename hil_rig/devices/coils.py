"""Which coil switches which customer, as blocks that each fit one Modbus request."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bridge.links.address import Address, parse_address
from hil_rig.errors import InputError
from hil_rig.scenario.equipment import Device

MODBUS_PORT = 502
_COILS_A_WRITE = 1968


@dataclass(frozen=True)
class Block:
    """Consecutive coils, all of them ours, so that no write touches a coil that the map leaves out."""

    address: Address
    unit: int
    first_coil: int
    # The customer of each coil, as a row of the table.
    rows: NDArray[np.intp]
    inverted: bool


def device_address(text: str) -> Address:
    try:
        return parse_address(text, MODBUS_PORT)
    except ValueError as error:
        raise InputError(f"[modbus]: the address {error}") from None


def map_coils(devices: Sequence[Device], ids: Sequence[str]) -> list[Block]:
    """Give each customer exactly one coil, and each coil at most one customer."""
    unnamed = np.ones(len(ids), dtype=bool)
    named = {
        number: _named_rows(device.coils, ids, unnamed)
        for number, device in enumerate(devices)
        if device.coils is not None
    }
    waiting = np.flatnonzero(unnamed)
    taken: dict[tuple[Address, int], dict[int, int]] = {}
    blocks = []
    for number, device in enumerate(devices):
        address = device_address(device.address)
        where = f"[modbus] device {number + 1} ({address})"
        if device.coils is not None:
            rows, coils = named[number], np.array(list(device.coils.values()), dtype=np.intp)
        else:
            count = device.count or len(waiting)
            if count > len(waiting):
                raise InputError(f"{where}: count is {count}, but only {len(waiting)} customers are left")
            rows, waiting = waiting[:count], waiting[count:]
            coils = device.first_coil + np.arange(count)
        if not len(rows):
            raise InputError(f"{where}: no customer is left for it; give the devices before it a count")
        if coils.max() > 65535:
            raise InputError(f"{where}: its {len(rows):,} coils would run past the last address, 65535")
        owners = taken.setdefault((address, device.unit), {})
        for coil, row in zip(coils.tolist(), rows.tolist(), strict=True):
            if owners.setdefault(coil, row) != row:
                raise InputError(f'{where}: coil {coil} is both "{ids[owners[coil]]}" and "{ids[row]}"')
        order = np.argsort(coils)
        for run in np.split(order, np.flatnonzero(np.diff(coils[order]) != 1) + 1):
            for start in range(0, len(run), _COILS_A_WRITE):
                part = run[start : start + _COILS_A_WRITE]
                blocks.append(Block(address, device.unit, int(coils[part[0]]), rows[part], device.inverted))
    if len(waiting):
        raise InputError(
            f'[modbus]: {len(waiting):,} customers have no coil, the first being "{ids[waiting[0]]}"'
        )
    return blocks


def _named_rows(coils: dict[str, int], ids: Sequence[str], unnamed: NDArray[np.bool_]) -> NDArray[np.intp]:
    """The rows of the customers in `coils`, which are struck off `unnamed`."""
    row_of = {name: row for row, name in enumerate(ids) if name in coils}
    for name in coils:
        if name not in row_of:
            raise InputError(f'[modbus] coils: "{name}" is not the id of a customer')
        if not unnamed[row_of[name]]:
            raise InputError(f'[modbus] coils: "{name}" is on two devices')
        unnamed[row_of[name]] = False
    return np.array([row_of[name] for name in coils], dtype=np.intp)
