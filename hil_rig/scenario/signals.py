"""The `[link]` table: what each value means that PSCAD or a real-time simulator exchanges with us."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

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


class Link(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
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
