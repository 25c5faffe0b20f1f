"""A chart's lines, areas and labels as a still picture, for where the 5 MB of plotly.js would be a burden."""

import html
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hil_rig.arrays import Floats
from hil_rig.report.charts import Chart, Trace

_WIDTH, _LEFT, _RIGHT, _TOP, _BELOW = 760, 62, 748, 48, 44
_DASHES = {"solid": "none", "dot": "2 3"}


class _Scale:
    def __init__(self, axis: dict[str, Any], values: list[Floats], first_px: float, last_px: float) -> None:
        self.title, self._log, self._px = (
            axis["title"]["text"],
            axis.get("type") == "log",
            (first_px, last_px),
        )
        known = np.concatenate([np.zeros(int(axis.get("rangemode") == "tozero")), *map(self._linear, values)])
        known = known[np.isfinite(known)] if np.isfinite(known).any() else np.zeros(1)
        room = 0.04 * float(np.ptp(known)) or 1.0
        self.span = axis.get("range") or (known.min() - room if known.min() else 0.0, known.max() + room)

    def _linear(self, values: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log10(values) if self._log else values

    def at(self, values: Any, linear: bool = False) -> Floats:
        values = np.asarray(values, dtype=float)
        share = ((values if linear else self._linear(values)) - self.span[0]) / (self.span[1] - self.span[0])
        return np.asarray(self._px[0] + share * (self._px[1] - self._px[0]))

    def ticks(self) -> Iterator[tuple[str, float]]:
        low, high = self.span
        decade = 10 ** math.floor(math.log10((high - low) / 7))
        step = 1 if self._log else next(n * decade for n in (1, 2, 5, 10) if 7 * n * decade >= high - low)
        for count in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1):
            value = 10.0**count if self._log else count * step
            yield f"{value:,.10g}", float(self.at(value))


def can_draw(chart: Chart) -> bool:
    return all(
        trace["type"] == "scatter" and np.asarray(trace[side]).dtype.kind != "U"
        for trace in chart.traces
        for side in "xy"
    )


def as_svg(chart: Chart) -> str:
    bottom = _TOP + chart.height_px - 60
    traces = chart.traces
    x = _Scale(chart.x, [np.asarray(trace["x"], dtype=float) for trace in traces], _LEFT, _RIGHT)
    y = _Scale(chart.y, [np.asarray(trace["y"], dtype=float) for trace in traces], bottom, _TOP)
    box = f'x="{_LEFT}" y="{_TOP}" width="{_RIGHT - _LEFT}" height="{bottom - _TOP}"'
    parts = [
        '<rect width="100%" height="100%" fill="#fff"/>',
        _text(chart.title, _LEFT, 16, "start", 'font-weight="bold" font-size="14"'),
        # An inner picture cuts off what lies past the axes.
        f'<svg {box} viewBox="{_LEFT} {_TOP} {_RIGHT - _LEFT} {bottom - _TOP}" style="overflow:hidden">',
        *(_drawn(trace, x, y) for trace in traces),
        f'</svg><rect {box} fill="none" stroke="#aab3be"/>',
        *(_text(label, at, bottom + 16) for label, at in x.ticks()),
        *(_text(label, _LEFT - 5, at + 4, "end") for label, at in y.ticks()),
        _text(x.title, (_LEFT + _RIGHT) / 2, bottom + 36),
        _text(y.title, -(_TOP + bottom) / 2, 13, more='transform="rotate(-90)"'),
    ]
    for label in chart.layout.get("annotations", ()):
        left = _LEFT if label.get("xref") == "paper" else float(x.at(label["x"], linear=True))
        top = float(y.at(label["y"], linear=True)) + (12 if label.get("yanchor") == "top" else -4)
        parts.append(_text(label["text"], left + 4, top, "start", 'font-size="11"'))
    left = _LEFT
    for trace in traces:
        if trace.get("showlegend", True):
            parts += [
                f'<path d="M{left},33h22" {_stroke(trace)}/>',
                _text(trace["name"], left + 27, 37, "start"),
            ]
            left += 45 + 6 * len(trace["name"])
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" role="img" viewBox="0 0 {_WIDTH} {bottom + _BELOW}" '
        f'style="max-width:{_WIDTH}px;width:100%" font-family="sans-serif" font-size="12" fill="#3a4452">'
        f"{''.join(parts)}</svg>"
    )


def _drawn(trace: Trace, x: _Scale, y: _Scale) -> str:
    steps, path, dots, pen_down = trace.get("line", {}).get("shape") == "hv", "", "", False
    across = x.at(trace["x"])
    for left, top in zip(across.tolist(), y.at(trace["y"]).tolist(), strict=True):
        if known := math.isfinite(left + top):
            path += (
                f"H{left:.1f}V{top:.1f}"
                if steps and pen_down
                else f"{'L' if pen_down else 'M'}{left:.1f},{top:.1f}"
            )
            dots += f'<circle cx="{left:.1f}" cy="{top:.1f}" r="2.5"/>'
        pen_down = known
    fill = trace.get("fillpattern", {}).get("fgcolor") or trace.get("fillcolor", "none")
    floor = f"V{float(y.at(0)):.1f}H{across[0]:.1f}" if trace.get("fill") == "tozeroy" else ""
    drawn = f'<path d="{path}{floor}" fill="{fill}"/>' if trace.get("fill") else ""
    if "lines" in trace["mode"]:
        drawn += f'<path d="{path}" {_stroke(trace)}/>'
    return drawn + (f'<g fill="{trace["marker"]["color"]}">{dots}</g>' if "markers" in trace["mode"] else "")


def _stroke(trace: Trace) -> str:
    line = trace.get("line") or trace["marker"]
    dashes = _DASHES.get(line.get("dash", "solid"), "7 4")
    return f'fill="none" stroke="{line["color"]}" stroke-width="{line.get("width", 2)}" stroke-dasharray="{dashes}"'


def _text(text: str, left: float, top: float, anchor: str = "middle", more: str = "") -> str:
    return f'<text x="{left:.1f}" y="{top:.1f}" text-anchor="{anchor}" {more}>{html.escape(text)}</text>'
