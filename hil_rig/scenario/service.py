"""The `[service]` table: the user's own limits on what may be shed."""

import re
from typing import Annotated

from msgspec import Meta, Struct

PERCENTAGE = re.compile(r"(\d+(?:\.\d*)?)\s*%")


def as_share(given: float | str) -> float:
    """From "60%" or 0.6."""
    percentage = PERCENTAGE.fullmatch(given.strip()) if isinstance(given, str) else None
    share = float(percentage[1]) / 100 if percentage else given
    if isinstance(share, str) or not 0 <= share <= 1:
        raise ValueError(f'"{given}" is not a share from "0%" to "100%"')
    return share


class Service(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    # In every iteration: of the kW that the customers ask for, and of the most utility that could fit.
    min_served: float | str = 0.0
    min_utility: float | str = 0.0
    # For any one customer, on or off, over the whole run.
    max_switchings: Annotated[int, Meta(ge=0)] | None = None

    def __post_init__(self) -> None:
        for name in ("min_served", "min_utility"):
            try:
                as_share(getattr(self, name))
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
