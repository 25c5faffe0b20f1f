"""The island's points as IEC 61850 GOOSE. Needs Linux and the goose extra."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hil_rig.devices.live.goose_blocks import control_blocks
from hil_rig.devices.live.goose_scl import write_scl
from hil_rig.devices.live.port import ServerPort
from hil_rig.errors import InputError
from hil_rig.lazy import require

SCL_FILE = "goose.scd"


def configure(address: str, names: Sequence[str], options: Mapping[str, str | None]) -> dict[str, Any]:
    if sys.platform != "linux":
        raise InputError("--goose needs Linux, for its raw Ethernet sockets")
    require("open61850", "goose", "--goose")
    # Python would cut a longer name short, which could then be another interface's.
    if not 0 < len(address.encode()) < 16:
        raise InputError(f'--goose: "{address}" is not the name of a network interface, such as eth1')
    control_blocks(names)
    return {"interface": address}


def exposed(settings: Mapping[str, Any]) -> bool:
    return True


def describe(settings: Mapping[str, Any], names: Sequence[str], folder: Path | None) -> list[dict[str, Any]]:
    blocks = control_blocks(names)
    if folder:
        write_scl(blocks, names, folder / SCL_FILE)
    return [
        {
            "name": names[place],
            "role": block.role.name,
            "control_block": block.reference,
            "appid": block.appid,
            "mac": block.mac,
            "member": member,
            "type": "BOOLEAN" if block.role.binary else "FLOAT32",
        }
        for block in blocks
        for member, place in enumerate(block.places)
    ]


def serve(port: ServerPort, settings: Mapping[str, Any]) -> None:
    from hil_rig.devices.live.goose_server import serve_points

    serve_points(port, settings["interface"])
