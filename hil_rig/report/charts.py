"""Charts as the plain dicts that plotly.js reads. Plotly's Python takes longer to import than a page to write."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hil_rig.arrays import Floats

Trace = dict[str, Any]


class Style(NamedTuple):
    """Each differs from the next in more than colour."""

    colour: str
    dash: str = "solid"
    symbol: str = "circle"
    pattern: str = ""


# The colours are from Okabe and Ito's set for colour-blind readers.
SERIES = (
    Style("#0072b2"),
    Style("#d98a00", "dash", "square", "/"),
    Style("#009e73", "dot", "diamond", "."),
    Style("#b8609a", "dashdot", "triangle-up", "x"),
    Style("#56b4e9", "longdash", "triangle-down", "\\"),
    Style("#55606e", "longdashdot", "star", "-"),
)
LIMIT = Style("#1b2430", "dash", "line-ew-open")
GUIDE = Style("#8a94a1", "dot", "circle-open")
FAILURE = Style("#b3261e", "solid", "x")
# A layout in which even one trace has a legend.
LEGEND = {"showlegend": True}

# A thinned series keeps its lowest and highest value in each of this many stretches.
STRETCHES = 1000
_FEW_POINTS = 40


@dataclass(frozen=True)
class Chart:
    """`x` and `y` come from `axis`; `layout` is any more of plotly's own. All text is plain."""

    title: str
    traces: Sequence[Trace]
    x: dict[str, Any]
    y: dict[str, Any]
    note: str = ""
    half: bool = False
    height_px: int = 300
    layout: dict[str, Any] = field(default_factory=dict)

    def as_plotly(self) -> Any:
        layout = {"xaxis": self.x, "yaxis": self.y, **self.layout}
        return _inert({"data": self.traces, "layout": layout})


def style(place: int) -> Style:
    return SERIES[place % len(SERIES)]


def axis(
    title: str,
    *,
    log: bool = False,
    span: Sequence[float] = (),
    including: Sequence[ArrayLike] = (),
    **more: Any,
) -> dict[str, Any]:
    """A linear axis shows all that it is `including`, with some room; plotly's own range would miss a `level`."""
    if len(values := _finite(including)):
        room = 0.1 * float(np.ptp(values)) or 1.0
        span = float(values.min()) - room / 2, float(values.max()) + room
    result: dict[str, Any] = {"title": {"text": title}, **more}
    if log:
        result["type"] = "log"
    if span:
        result["range"] = [math.log10(end) if log else end for end in span]
    return result


def log_axis(title: str, *including: ArrayLike, room: float = 0.1) -> dict[str, Any]:
    """An axis that shows all of these that are positive, with ticks at round numbers."""
    values = _finite(including)
    values = values[values > 0] if (values > 0).any() else np.ones(1)
    low, high = float(values.min()), float(values.max())
    spread = max(high / low, 4.0)
    low, high = low / spread ** (room / 2), high * spread**room
    decades = math.log10(high / low)
    if decades < 0.7:
        return axis(title, log=True, span=(low, high), dtick="D1", minorloglabels="complete")
    ticks: dict[str, Any] = {"dtick": "D2" if decades < 2.5 else math.ceil(decades / 7), "tickformat": ",~r"}
    return axis(title, log=True, span=(low, high), minorloglabels="complete", **ticks)


def line(name: str, x: ArrayLike, y: ArrayLike, look: Style, *, steps: bool = False, **more: Any) -> Trace:
    """With `steps`, a value holds until the next. NaN leaves a gap."""
    few = np.size(y) <= _FEW_POINTS
    # A value between two gaps has no line to show it.
    gaps = not np.isfinite(np.asarray(y, dtype=float)).all()
    return points(name, x, y, look, size=5 if few else 3) | {
        "mode": "lines+markers" if few or gaps else "lines",
        "line": {"color": look.colour, "dash": look.dash, "width": 1.6, "shape": "hv" if steps else "linear"},
        **more,
    }


def points(name: str, x: ArrayLike, y: ArrayLike, look: Style, *, size: float = 6, **more: Any) -> Trace:
    marker: dict[str, Any] = {"color": look.colour, "symbol": look.symbol, "size": size}
    if look.symbol.endswith("-open"):
        marker["line"] = {"width": 1.5}
    return {"type": "scatter", "mode": "markers", "name": name, "x": x, "y": y, "marker": marker, **more}


def wires(x: Sequence[Floats], y: Sequence[Floats], colour: str) -> Trace:
    """Separate lines, each through its own element of every array."""
    xs, ys = (np.column_stack([*corners, np.full(len(x[0]), np.nan)]).ravel() for corners in (x, y))
    look = {"line": {"color": colour, "width": 1.2}, "hoverinfo": "skip", "showlegend": False}
    return {"type": "scatter", "mode": "lines", "x": xs, "y": ys, **look}


def bars(name: str, x: ArrayLike, y: ArrayLike, look: Style, **more: Any) -> Trace:
    pattern = {"shape": look.pattern, "fillmode": "overlay", "fgcolor": "white", "size": 6, "solidity": 0.25}
    marker = {"color": look.colour, "pattern": pattern}
    return {"type": "bar", "name": name, "x": x, "y": y, "marker": marker, **more}


def level(
    name: str, value: float, look: Style = LIMIT, *, upright: bool = False, side: str = "left"
) -> dict[str, Any]:
    """For a layout's `shapes`: a labelled line right across the chart, level unless `upright`.

    An upright line has its label on that `side`.
    """
    along, across = ("y", "x") if upright else ("x", "y")
    anchor = "right" if side == "left" else "left"
    place = {"textangle": 0, "xanchor": anchor, "yanchor": "top"} if upright else {"yanchor": "bottom"}
    return {
        "type": "line",
        f"{along}ref": "paper",
        f"{along}0": 0,
        f"{along}1": 1,
        f"{across}0": value,
        f"{across}1": value,
        "line": {"color": look.colour, "dash": look.dash, "width": 1.3},
        "label": {"text": name, "textposition": "end", "font": {"size": 11}, **place},
    }


def thinned(values: Floats, stretches: int = STRETCHES) -> NDArray[np.intp]:
    """The places to draw, rising: both ends, and each stretch's lowest, highest and first missing value."""
    count = len(values)
    if count <= 2 * stretches:
        return np.arange(count)
    kept = [0, count - 1]
    edges = np.linspace(0, count, stretches + 1).astype(int).tolist()
    for start, end in pairwise(edges):
        stretch = values[start:end]
        missing = ~np.isfinite(stretch)
        if missing.any():
            kept.append(start + int(missing.argmax()))
            stretch = np.where(missing, stretch[missing.argmin()], stretch)
            extremes = (values[start:end] == stretch.min()), (values[start:end] == stretch.max())
            kept += [start + int(found.argmax()) for found in extremes]
        else:
            kept += [start + int(stretch.argmin()), start + int(stretch.argmax())]
    return np.unique(kept)


def _finite(groups: Sequence[ArrayLike]) -> Floats:
    values = np.concatenate([np.empty(0), *(np.ravel(group) for group in groups)], dtype=float)
    return values[np.isfinite(values)]


def _inert(value: Any, key: str = "") -> Any:
    """Plotly reads tags and entities in any text, links among them. Only our own hover templates may have any."""
    if isinstance(value, str):
        return value if key == "hovertemplate" else html.escape(value, quote=False).replace("\n", "<br>")
    if isinstance(value, dict):
        return {name: _inert(item, name) for name, item in value.items()}
    if isinstance(value, (np.ndarray, np.generic)):
        return value.tolist() if value.dtype.kind in "biuf" else _inert(value.tolist())
    if isinstance(value, (list, tuple, range)):
        return [_inert(item) for item in value]
    return value
