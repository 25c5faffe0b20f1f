"""What can go wrong on the wire. Each message says which side is to blame."""


class BridgeError(Exception):
    """The root of this package's errors."""


class SetupError(BridgeError, ValueError):
    """An endpoint, a key or an argument on our own side is wrong."""


class ProtocolError(BridgeError):
    """The peer sent something that the protocol does not allow."""


class VersionError(ProtocolError):
    """The peer speaks another version of the protocol."""


class RefusedError(BridgeError):
    """The controller answered with a refusal."""


class ReplyTimeout(BridgeError, TimeoutError):
    """No reply came in time."""
