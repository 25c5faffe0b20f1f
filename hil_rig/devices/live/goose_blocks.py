"""Which GOOSE control block carries each point."""

import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

from hil_rig.devices.live import is_binary, is_writable
from hil_rig.errors import InputError

RIG, CONTROLLER, LOGICAL_DEVICE = "HILRIG", "CONTROLLER", "ISLAND"
# A new state is repeated after the first of these, and then at doubling intervals up to the heartbeat.
MIN_TIME_MS, MAX_TIME_MS = 4, 1000
VLAN_ID, VLAN_PRIORITY = 0, 4
# At 3 bytes a Boolean and 7 a number, these leave 200 of a frame's 1,500 for its header.
_MOST_BOOLEANS, _MOST_NUMBERS = 400, 180
_MOST_BLOCKS = 255


class Role(NamedTuple):
    """A kind of control block, the IED that publishes it, and the test of whether it carries a point."""

    name: str
    ied: str
    first_appid: int
    binary: bool
    carries: Callable[[str], bool]


STATE = Role("State", RIG, 0x1001, True, lambda name: is_binary(name) and not is_writable(name))
MEASURED = Role("Meas", RIG, 0x1101, False, lambda name: not is_binary(name) and not is_writable(name))
TRIP = Role("Trip", CONTROLLER, 0x2001, True, lambda name: is_binary(name) and is_writable(name))
CLOSE = Role("Close", CONTROLLER, 0x2101, True, TRIP.carries)
SET_POINT = Role("Set", CONTROLLER, 0x2201, False, lambda name: not is_binary(name) and is_writable(name))


class ControlBlock(NamedTuple):
    """`places` are those of its members in the list of points. `revision` changes whenever their names do."""

    role: Role
    name: str
    appid: int
    mac: str
    revision: int
    places: list[int]

    @property
    def reference(self) -> str:
        return f"{self.role.ied}{LOGICAL_DEVICE}/LLN0$GO$gcb{self.name}"

    @property
    def data_set(self) -> str:
        return f"{self.role.ied}{LOGICAL_DEVICE}/LLN0$ds{self.name}"


def control_blocks(names: Sequence[str]) -> list[ControlBlock]:
    """For each role, as many as it takes for every block to fit one frame."""
    blocks: list[ControlBlock] = []
    for role in (STATE, MEASURED, TRIP, CLOSE, SET_POINT):
        carried = [place for place, name in enumerate(names) if role.carries(name)]
        most = _MOST_BOOLEANS if role.binary else _MOST_NUMBERS
        for number, start in enumerate(range(0, len(carried), most)):
            places = carried[start : start + most]
            revision = 1 + zlib.crc32("\n".join(names[place] for place in places).encode()) % 999_999
            mac = f"01-0C-CD-01-00-{len(blocks) + 1:02X}"
            blocks.append(
                ControlBlock(
                    role, f"{role.name}{number + 1}", role.first_appid + number, mac, revision, places
                )
            )
    if len(blocks) > _MOST_BLOCKS:
        raise InputError(
            f"--goose: {len(names):,} points need {len(blocks):,} control blocks, and {_MOST_BLOCKS} is the most: "
            "put the loads on fewer breakers"
        )
    return blocks
