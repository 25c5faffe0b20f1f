"""The wire between a plant and its controller. Light enough to import inside any simulator."""

from bridge.client import Client, ClockOffset, Decision, ShedTables
from bridge.errors import BridgeError, ProtocolError, RefusedError, ReplyTimeout, SetupError, VersionError
from bridge.live_client import LiveClient
from bridge.messages import BidSet, Capacity
from bridge.serving import serve
from bridge.transport import Impairment

__all__ = [
    "BidSet",
    "BridgeError",
    "Capacity",
    "Client",
    "ClockOffset",
    "Decision",
    "Impairment",
    "LiveClient",
    "ProtocolError",
    "RefusedError",
    "ReplyTimeout",
    "SetupError",
    "ShedTables",
    "VersionError",
    "serve",
]
