"""What other tools and older versions wrote, which today's OpenDSS rejects though it has one meaning."""

import functools
import re
from collections.abc import Iterator

import numpy as np

from dss_models.engine import Element, Engine, properties
from dss_models.errors import ModelError
from dss_models.reading.syntax import bare, expand

# OpenDSS 8 had these beside the classes whose names they took in version 9.
_SECOND_CLASSES = re.compile(r"\b(pvsystem|storage|invcontrol|storagecontroller)2(?=\.)", re.I)
_RENAMED = {
    "pvsystem": {"kvarlimit": "kvarmax", "kvarlimitneg": "kvarmaxabs"},
    "storage": {"kvarlimit": "kvarmax", "kvarlimitneg": "kvarmaxabs"},
    "invcontrol": {"vv_refreactivepower": "refreactivepower"},
}
_REMOVED = {"storagecontroller": ("pftarget", "%pfband", "%ratekvar", "vardispatch")}
SWITCHES = ("relay", "recloser", "fuse", "swtcontrol")
_LINK = re.compile(r"t?(daily|yearly|duty)|growth|\w*curve")
_USER_MODEL = {"generator": "6", "pvsystem": "3", "storage": "3"}
_REACTANCES = {"x", "x1", "x0", "xmatrix", "z", "z1", "z0", "lmh", "length"}
_SMALL_SETTING = 1e-5
# Under this, rounding swamps the flow through a branch: at 12 kV, 1e-12 ohm makes 5 kW out of nothing.
_LEAST_OHM = 1e-8
_IDEAL_OHM = 1e-6


def todays_classes(text: str) -> str:
    return _SECOND_CLASSES.sub(r"\1", text)


@functools.lru_cache(maxsize=4096)
def todays_property(kind: str, word: str) -> str:
    """The present name of a property that has had another, or else `word`."""
    renamed, names = _RENAMED.get(kind, {}), tuple(properties()[kind])
    if word in renamed or expand(word, names):
        return renamed.get(word, word)
    if word in _REMOVED.get(kind, ()):
        raise ModelError(
            f'"{word}" left {kind} in OpenDSS 9 and has no equal; an InvControl now sets the kvar'
        )
    if old := expand(word, tuple(renamed)):
        return renamed[old]
    return (word.startswith("pct") and expand(f"%{word[3:]}", names)) or word


def todays_position(key: str, value: str) -> str:
    """Of a switch. Older versions read only the first letter, and saved an action as "closed"."""
    if key == "action":
        value = re.sub(r"(?i)closed", "close", value)
    return re.sub(r"(?i)opened", "open", value) if key in ("action", "state", "normal") else value


def names_nothing(key: str, value: str) -> bool:
    """Whether this is a shape or a curve given as "none", which the engine would look for by that name."""
    return len(value) <= 6 and bare(value).lower() == "none" and bool(_LINK.fullmatch(key))


def is_user_model(kind: str, value: str) -> bool:
    text = bare(value).lower()
    return kind in _USER_MODEL and (text.partition(".")[0] == _USER_MODEL[kind] or text.startswith("u"))


def may_be_ideal(kind: str, key: str, value: str) -> bool:
    """Whether this setting could leave a branch with no impedance. It spares other models the search."""
    if key not in _REACTANCES or kind not in ("line", "linecode", "reactor"):
        return False
    try:
        return all(abs(float(word)) < _SMALL_SETTING for word in re.findall(r"[^,|\s]+", bare(value)))
    except ValueError:  # An inline calculation.
        return True


def ideal_branches(engine: Engine) -> Iterator[tuple[Element, str]]:
    """Each element of zero impedance, with the settings that give it one micro-ohm."""
    engine.build_matrix()  # A line works out its impedance only then.
    for element in engine.elements("line", "reactor", enabled=False):
        if settings := (_line_settings if element.kind == "line" else _reactor_settings)(element):
            yield element, settings


def _line_settings(line: Element) -> str:
    length = line.number("length")
    if length and (line.linked("geometry") or line.linked("spacing")):
        return ""
    if length and np.any(line.numbers("rmatrix") + line.numbers("xmatrix")) and not _is_shorted(line):
        by_sequence = line.order("x1") > max(line.order("linecode"), line.order("xmatrix"))
        zero = [n for n in "10" if by_sequence and not line.number(f"r{n}") and not line.number(f"x{n}")]
        return " ".join(f"r{n}={_IDEAL_OHM / length!r}" for n in zero if line.phases > 1)
    per_metre = _IDEAL_OHM * 1000
    return f"r1={per_metre} x1=0 r0={per_metre} x0=0 c1=0 c0=0 length=0.001 units=none"


def _is_shorted(line: Element) -> bool:
    """By its admittance, since its length and its impedance can have different units."""
    siemens = np.abs(line.admittance().diagonal())
    return bool(len(siemens)) and siemens.min() > 1 / _LEAST_OHM


def _reactor_settings(reactor: Element) -> str:
    given = max(("kvar", "x", "z", "lmh", "z1", "xmatrix"), key=reactor.order)
    if given in ("z1", "xmatrix"):
        ohms = reactor.numbers(given) + reactor.numbers("z0" if given == "z1" else "rmatrix")
    else:
        ohms = [reactor.number("r"), reactor.number("x")]
    return "" if given == "kvar" or max(map(abs, ohms)) >= _LEAST_OHM else f"r={_IDEAL_OHM} x=0"
