"""The servers of a live run. Each protocol is one module, and one line in this table.

Its module has three functions. `settings` is anything that JSON can hold.

    configure(address, names, options) -> settings      checks the user's input, and raises InputError
    describe(settings, names, folder) -> rows           a dict a point; writes its files if `folder` is given
    serve(port, settings)                               runs for good, in a process of its own: see `ServerPort`
"""

from collections.abc import Mapping
from typing import NamedTuple


class FieldProtocol(NamedTuple):
    """`options` has the metavar and help of each of its options. The one with its own name takes the address."""

    module: str
    options: Mapping[str, tuple[str, str]]


PROTOCOLS = {
    "modbus": FieldProtocol(
        "hil_rig.devices.live.modbus",
        {
            "modbus": ("HOST:PORT", "Serve Modbus TCP there [default: 127.0.0.1:5020]."),
            "modbus_map": ("TABLE", "The points' addresses, types and scales, as --describe writes them."),
        },
    ),
    "zmq": FieldProtocol(
        "hil_rig.devices.live.zeromq",
        {
            "zmq": (
                "ENDPOINT",
                "Serve PSCAD's blocks over ZeroMQ at tcp://HOST:PORT, or at a PORT on loopback.",
            )
        },
    ),
    "goose": FieldProtocol(
        "hil_rig.devices.live.goose",
        {"goose": ("INTERFACE", "Publish states and take trips as IEC 61850 GOOSE there. Needs Linux.")},
    ),
}


def is_writable(point: str) -> bool:
    return point.endswith((".command", ".kw_set"))


def is_binary(point: str) -> bool:
    return point.endswith((".command", ".online", ".closed"))
