"""Recognising a column by its heading, whatever its letter case, punctuation and unit; and the user's overrides."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from msgspec import Struct

_BRACKETS = re.compile(r"[(\[{][^)\]}]*[)\]}]")


@lru_cache(maxsize=4096)
def key(heading: str) -> str:
    """What is left to compare: `P (kW)` and `p_kw` both give `pkw`."""
    return re.sub(r"[^\w%]|_", "", unicodedata.normalize("NFKC", heading).casefold())


@lru_cache(maxsize=4096)
def bare_key(heading: str) -> str:
    """The key without what stands in brackets."""
    return key(_BRACKETS.sub("", heading))


@dataclass(frozen=True)
class Field:
    """A column that a reader looks for."""

    name: str
    # The keys that it goes by, before any unit. An earlier one wins where a table has several.
    stems: tuple[str, ...]
    # Each unit that it may be given in, and its factor to ours. "" admits a heading with no unit.
    units: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def _spellings(self) -> dict[str, tuple[int, float]]:
        return {
            stem + ending: (rank, factor)
            for rank, stem in reversed(list(enumerate(self.stems)))
            for unit, factor in (self.units or {"": 1.0}).items()
            for ending in ((unit, f"in{unit}", unit * 2) if unit else ("",))
            if stem + ending
        }

    def match(self, heading: str) -> tuple[int, float] | None:
        """(rank of the stem, factor of the unit) if this is the field's heading."""
        return self._spellings.get(key(heading)) or (
            None if self.units else self._spellings.get(bare_key(heading))
        )

    def called(self, name: str) -> float | None:
        """The factor of the unit if `name` is the field's own name, perhaps in another unit: p_mw for p_kw."""
        stem, spelled = self.name.partition("_")[0], key(name)
        return (self.units or {"": 1.0}).get(spelled.removeprefix(stem)) if spelled.startswith(stem) else None

    def resembles(self, heading: str) -> bool:
        """Whether the heading is the field's, if perhaps with a wrong unit or none."""
        return self.match(heading) is not None or (bare_key(heading) or None) in self.stems


TIME = Field(
    "time_s",
    ("time", "t", "timestamp", "elapsedtime", "simulationtime", "domain"),
    {"": 1.0, "s": 1.0, "sec": 1.0, "secs": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3, "us": 1e-6,
     "μs": 1e-6, "min": 60.0, "minutes": 60.0, "h": 3600.0, "hour": 3600.0, "hours": 3600.0},
)  # fmt: skip
KW = {"kw": 1.0, "mw": 1e3, "w": 1e-3}
KVAR = {"kvar": 1.0, "mvar": 1e3, "var": 1e-3}
KVA = {"kva": 1.0, "mva": 1e3, "va": 1e-3}

_UNITS = {*TIME.units, *KW, *KVAR, *KVA, "pu", "kv", "v", "%"} - {""}


def factor_in(heading: str, field: Field) -> float | None:
    """The factor of the unit that a heading ends in, if it is one that the field could have."""
    words = re.findall(r"[^\W\d_]+|%", unicodedata.normalize("NFKC", heading).casefold())
    powers = KW | KVAR | KVA
    # Whoever says that a column of MW is the kVA means a thousand to each.
    units = powers if powers.keys() & field.units else field.units
    return units.get(words[-1]) if words else None


def is_unit(cell: str) -> bool:
    return key(cell) in _UNITS


class TableOptions(Struct, frozen=True):
    """What a user may state about a table, where guessing cannot serve."""

    # The code page of a file that is not Unicode.
    encoding: str | None = None
    sheet: str | None = None
    # Our name for a column, and its heading in the file. An empty heading says that there is no such column.
    columns: Mapping[str, str] = {}
    # What a message tells the user to name the sheet with, if the command has anything.
    sheet_option: str = ""


GUESSED = TableOptions()
