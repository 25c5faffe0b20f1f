"""The settings of equipment outside the rig.

`[modbus]` says which coil switches each customer, and where the capacity is read. `[link]` says what each value
means that PSCAD or a real-time simulator exchanges with us.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct

Address = Annotated[int, Meta(ge=0, le=65535)]
Unit = Annotated[int, Meta(ge=0, le=255)]
EndAction = Literal["hold", "shed-all", "restore-all", "as-found"]


class Device(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """One relay board, PLC or load bank. Coils count from 0, as on the wire."""

    address: str
    unit: Unit = 1
    # Customer id to coil. Without it, the device takes the next `count` customers that no device names
    # (by default all of them), in the table's order, from `first_coil` up.
    coils: dict[str, Address] | None = None
    first_coil: Address = 0
    count: Annotated[int, Meta(ge=1, le=65536)] | None = None
    # A set coil sheds its load, as with normally closed contacts.
    inverted: bool = False

    def __post_init__(self) -> None:
        if self.coils is not None and (self.first_coil or self.count):
            raise ValueError("give either coils, or first_coil and count")


class CapacityRegister(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """The capacity in kVA is the register's value times `scale`."""

    register: Address
    # By default those of the first device.
    address: str | None = None
    unit: Unit | None = None
    table: Literal["holding", "input"] = "holding"
    type: Literal["uint16", "int16", "uint32", "int32", "float32", "float64"] = "float32"
    word_order: Literal["big", "little"] = "big"
    scale: Annotated[float, Meta(gt=0, le=1e12)] = 1.0


class Modbus(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    devices: Annotated[tuple[Device, ...], Meta(min_length=1)]
    capacity: CapacityRegister | None = None
    timeout_s: Annotated[float, Meta(gt=0, le=3600)] = 1.0
    # How long a coil may take to read back as it was set.
    read_back_ms: Annotated[float, Meta(ge=0, le=3.6e6)] = 1000.0
    # What the coils do when a run ends, and when it breaks or is interrupted.
    at_end: EndAction = "hold"
    on_break: EndAction = "hold"


Seconds = Annotated[float, Meta(gt=0, le=1e6)]
SETTLE_S, FREQUENCY_SETTLE_S = 0.1, 3.0


class Signal(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """One position of a channel."""

    quantity: Literal[
        "capacity", "voltage", "frequency", "source_p", "source_q", "time", "p", "q", "switches", "unused"
    ]
    unit: str = ""
    # Where a voltage is measured, or whose served P or Q this is (no bus: the total).
    bus: str | None = None
    # The value of 1 pu in `unit`, for a voltage in V or kV.
    base: Annotated[float, Meta(gt=0, le=1e12)] | None = None
    # A voltage that is instantaneous and not RMS; one at whose bus no generator could trip.
    wave: bool = False
    generator: bool = True
    # Switch states fill `count` positions with `bits` customers each, in the table's order, lowest bit first.
    # Without a count, they fill as many as the remaining customers need.
    count: Annotated[int, Meta(ge=1, le=5_000_000)] | None = None
    bits: Annotated[int, Meta(ge=1, le=32)] = 1
    # In a UDP frame of 32-bit points: an int32 and not a float32.
    integer: bool = False


class Channel(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    id: Annotated[int, Meta(ge=1, le=2**31 - 1)] = 1
    from_simulator: tuple[Signal, ...] = ()
    to_simulator: tuple[Signal, ...] = ()


class Udp(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    frame: Literal["gtnet", "opal-rt", "villas"]
    # Where the simulator listens, and where we do.
    peer: str
    listen: str


class LinkSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    channels: Annotated[tuple[Channel, ...], Meta(min_length=1)]
    # What the simulator is: the whole plant, or the source of our OpenDSS feeder.
    arrangement: Literal["plant", "source"] = "plant"
    # The time between exchanges, and the start-up that is neither decided on nor judged.
    step_s: Annotated[float, Meta(ge=1e-9, le=1e6)] = 0.001
    skip_s: Annotated[float, Meta(ge=0, le=1e6)] = 0.0
    # PSCAD's time when its case starts from a snapshot.
    snapshot_s: Annotated[float, Meta(ge=0, le=1e6)] = 0.0
    # How long after the breakers move the settled verdicts begin.
    settle_s: Annotated[float, Meta(ge=0, le=1e6)] = SETTLE_S
    frequency_settle_s: Annotated[float, Meta(ge=0, le=1e6)] = FREQUENCY_SETTLE_S
    nominal_hz: Annotated[float, Meta(ge=40, le=70)] = 60.0
    # An event is a capacity further than this from the one last decided on.
    deadband_kva: Annotated[float, Meta(ge=0, le=1e12)] = 1.0
    # Wall time to wait for each step, and for the first.
    timeout_s: Seconds = 10.0
    start_timeout_s: Seconds = 60.0
    udp: Udp | None = None
