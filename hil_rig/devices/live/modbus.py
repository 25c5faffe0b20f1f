"""The island's points over Modbus TCP. Serving them needs the modbus extra."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec

from bridge.links.address import parse_address
from hil_rig.devices.live.modbus_map import MappedPoint, default_map, read_map, write_map
from hil_rig.devices.live.port import ServerPort
from hil_rig.errors import InputError
from hil_rig.lazy import require

MAP_FILE, _DEFAULT_PORT = "modbus.csv", 5020


def configure(address: str, names: Sequence[str], options: Mapping[str, str | None]) -> dict[str, Any]:
    require("pymodbus", "modbus", "--modbus")
    try:
        host, port = parse_address(address or str(_DEFAULT_PORT), _DEFAULT_PORT)
    except ValueError as error:
        raise InputError(f"--modbus: {error}") from None
    table = options.get("modbus_map")
    points = read_map(Path(table), names) if table else default_map(names)
    return {"host": host, "port": port, "points": msgspec.to_builtins(points)}


def exposed(settings: Mapping[str, Any]) -> bool:
    return not (settings["host"] == "localhost" or settings["host"].startswith("127."))


def describe(settings: Mapping[str, Any], names: Sequence[str], folder: Path | None) -> list[dict[str, Any]]:
    if folder:
        write_map(msgspec.convert(settings["points"], list[MappedPoint]), folder / MAP_FILE)
    return list(settings["points"])


def serve(port: ServerPort, settings: Mapping[str, Any]) -> None:
    from hil_rig.devices.live.modbus_server import serve_points

    points = msgspec.convert(settings["points"], list[MappedPoint])
    serve_points(port, points, settings["host"], settings["port"])
