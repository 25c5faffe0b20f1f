"""The UDP frames of real-time simulators. No I/O."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from bridge.errors import ProtocolError, SetupError


class FrameFormat(NamedTuple):
    """A kind of frame, in the notation of `struct`. A value is `real`, or an int32 where the frame has both."""

    byte_order: str
    header: str
    real: str
    max_values: int


LAYOUTS = {
    "gtnet": FrameFormat(">", "", "f", max_values=300),
    # Device, message id, bytes of payload (an int16).
    "opal-rt": FrameFormat("<", "hih", "d", max_values=4095),
    # Version and type, source, count of values, sequence, seconds, nanoseconds. The limit is the datagram's.
    "villas": FrameFormat(">", "BBHIII", "f", max_values=16372),
}
_VILLAS_DATA = 0x20
OPAL_RT_USUAL_VALUES = 64


class Decoded(NamedTuple):
    values: tuple[float, ...]
    # The time that the header gives, if any, and the sender's number for itself.
    time_ns: int | None
    device: int


class Frame:
    """One direction's frame. `integers` says of each position whether it is an int32."""

    def __init__(self, kind: str, integers: Sequence[bool], step_ns: int) -> None:
        layout = LAYOUTS[kind]
        if len(integers) > layout.max_values:
            raise SetupError(
                f"a {kind} frame holds at most {layout.max_values:,} values, and the signal map has "
                f"{len(integers):,}; pack switch states into bits"
            )
        if layout.real == "d" and any(integers):
            raise SetupError(f"every value of an {kind} frame is a float64, so none can be an integer")
        self._kind = kind
        self._integers = integers
        self._step_ns = step_ns
        self._header = struct.Struct(layout.byte_order + layout.header)
        self._payload = struct.Struct(
            layout.byte_order + "".join("i" if i else layout.real for i in integers)
        )
        self.size = self._header.size + self._payload.size

    def payload(self, values: Sequence[float]) -> bytes:
        try:
            return self._payload.pack(
                *(round(v) if whole else v for v, whole in zip(values, self._integers, strict=True))
            )
        except (struct.error, OverflowError):
            raise SetupError("a value to the simulator does not fit 32 bits; use a larger unit") from None

    def header(self, sequence: int, time_ns: int, device: int) -> bytes:
        if self._kind == "opal-rt":
            return self._header.pack(device, sequence % 2**31, self._payload.size)
        if self._kind == "villas":
            seconds, nanoseconds = divmod(time_ns, 10**9)
            count = len(self._integers)
            return self._header.pack(_VILLAS_DATA, 0, count, sequence % 2**32, seconds % 2**32, nanoseconds)
        return b""

    def samples(self, datagram: bytes) -> list[Decoded]:
        """A VILLASnode with `vectorize` sends several in one datagram, each with its own header."""
        if self._kind == "villas" and len(datagram) > self.size and not len(datagram) % self.size:
            return [self.decode(datagram[at : at + self.size]) for at in range(0, len(datagram), self.size)]
        return [self.decode(datagram)]

    def decode(self, data: bytes) -> Decoded:
        if len(data) != self.size:
            raise ProtocolError(f"it has {len(data)} bytes, where the signal map makes {self.size}")
        header, values = self._header.unpack_from(data), self._payload.unpack_from(data, self._header.size)
        if self._kind == "opal-rt":
            device, message, size = header
            if size != self._payload.size:
                raise ProtocolError(f"its header gives {size} bytes of values, not {self._payload.size}")
            return Decoded(values, message * self._step_ns, device)
        if self._kind == "villas":
            kind, source, count, _, seconds, nanoseconds = header
            if kind & 0xFC != _VILLAS_DATA or count != len(values):  # The lowest two bits are reserved.
                raise ProtocolError(f"its header is not that of {len(values)} values of villas.binary data")
            return Decoded(values, seconds * 10**9 + nanoseconds, source)
        return Decoded(values, None, 0)
