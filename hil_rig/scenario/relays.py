"""`[[ufls]]`: stages of under-frequency relays."""

from typing import Annotated

from msgspec import Meta, Struct

from hil_rig.scenario.service import as_share

_Ms = Annotated[float, Meta(ge=0, le=1e6)]


class Stage(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    below_hz: Annotated[float, Meta(gt=0, le=1000)]
    # Of all the customers' kW.
    share: float | str
    delay_s: Annotated[float, Meta(ge=0, le=600)] = 0.0
    # How long a relay takes to see a frequency: about three cycles.
    measure_ms: _Ms = 50.0
    # The scenario's, unless these breakers differ.
    breaker_ms: _Ms | None = None

    def __post_init__(self) -> None:
        try:
            if not as_share(self.share):
                raise ValueError("a stage that sheds nothing has no effect")
        except ValueError as error:
            raise ValueError(f"share: {error}") from None
