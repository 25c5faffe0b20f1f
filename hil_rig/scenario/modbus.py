"""The `[modbus]` table: which coil switches each customer, and where the capacity is read."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

Address = Annotated[int, Meta(ge=0, le=65535)]
Unit = Annotated[int, Meta(ge=0, le=255)]
Parting = Literal["hold", "shed-all", "restore-all", "as-found"]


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
    at_end: Parting = "hold"
    on_break: Parting = "hold"
