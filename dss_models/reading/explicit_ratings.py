"""Which ratings a script gives, and in what words."""

import contextlib
import re

from dss_models.reading.files import fold
from dss_models.reading.syntax import Parameter, bare

# Put before the name of an element's own rating that OpenDSS dropped for a code or a geometry given later.
OVERRIDDEN = "overridden "
_RATINGS = {"normamps", "emergamps", "ratings", "kva", "kvas", "mva", "normhkva", "emerghkva"}
_RATED_KINDS = {
    "line",
    "linecode",
    "transformer",
    "autotrans",
    "xfmrcode",
    "reactor",
    "capacitor",
    "fault",
    "generator",
}


class ExplicitRatings:
    """The ratings that a script gives each object. The engine cannot tell them from its own defaults."""

    def __init__(self) -> None:
        # Set SeasonRating, and the curve that Set SeasonSignal names.
        self.seasonal, self.signal = False, ""
        self._objects: dict[tuple[str, str], dict[str, str]] = {}

    def of(self, kind: str, name: str) -> dict[str, str]:
        return self._objects.get((kind, fold(name)), {})

    def note(self, kind: str, name: str, given: list[Parameter], *, pattern: bool) -> list[Parameter]:
        """Take in one edit. Returns the ratings to set again, which a line code's defaults would hide."""
        if kind not in _RATED_KINDS:
            return []
        names = [] if pattern else [fold(name)]
        if pattern:
            with contextlib.suppress(re.error):
                names = [known for of, known in self._objects if of == kind and re.search(name, known, re.I)]
        hidden: dict[str, str] = {}
        for each in names:
            ratings = self._objects.setdefault((kind, each), {})
            for key, value in given:
                if key in _RATINGS:
                    ratings[key] = value
                    hidden.pop(key, None)
                    ratings.pop(OVERRIDDEN + key, None)
                elif key in ("like", "linecode", "xfmrcode"):
                    inherited = self.of(kind if key == "like" else key, bare(value))
                    if key == "linecode" and not pattern:
                        hidden = {
                            own: text
                            for own, text in ratings.items()
                            if text and own in _RATINGS - {"ratings", *inherited}
                        }
                    _note_overridden(ratings)
                    for own, text in inherited.items():
                        ratings[own] = text if own.startswith(OVERRIDDEN) else ""
                elif key in ("geometry", "wires", "cncables", "tscables"):
                    _note_overridden(ratings)
                    ratings["normamps"] = ""  # Conductors have no default ampacity.
        return list(hidden.items())


def _note_overridden(ratings: dict[str, str]) -> None:
    for key in ("normamps", "emergamps", "ratings"):
        if ratings.get(key):
            ratings[OVERRIDDEN + key] = ratings[key]
