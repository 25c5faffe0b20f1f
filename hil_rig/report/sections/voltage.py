"""Settled voltages against their band: over time, along the feeder, and on its map."""

from typing import Any

import numpy as np

from hil_rig.arrays import Flags, Floats
from hil_rig.record.reader import Record
from hil_rig.record.summary import Summary
from hil_rig.report.blocks import Block, Share, Table, number
from hil_rig.report.charts import FAILURE, GUIDE, SERIES, Chart, Trace, axis, level, points, thinned, wires
from hil_rig.report.series import History, time_axis

# ANSI C84.1 service voltages: the name in the record, in words, and the limits above 600 V and up to it.
_ANSI = (
    ("A", "Range A", "0.975 (0.95) to 1.05"),
    ("B", "Range B", "0.95 (0.917) to 1.058"),
    ("outside", "outside B", ""),
)
_LISTED_BUSES, _LABELLED_BUSES = 5, 20
_NEAR_PU = 0.03
_MAP_BUSES, _MAP_LINES = 10_000, 20_000
_LOWEST, _HIGHEST = SERIES[0]._replace(symbol="triangle-down"), SERIES[1]._replace(symbol="triangle-up")


class _Buses:
    """Those that were given a voltage."""

    def __init__(self, record: Record) -> None:
        rows = list(
            record.query(
                "SELECT name, distance_km, x, y, v_min_pu, v_max_pu FROM buses WHERE v_min_pu IS NOT NULL"
            )
        )
        self.names = np.array([row[0] for row in rows], dtype=object)
        columns = np.array([row[1:] for row in rows], dtype=float).reshape(-1, 5).T
        self.distance_km, self.x, self.y, self.low_pu, self.high_pu = columns
        self.below: Flags = self.low_pu < record.scenario.v_min_pu
        self.above: Flags = self.high_pu > record.scenario.v_max_pu
        self.margin_pu: Floats = np.minimum(
            self.low_pu - record.scenario.v_min_pu, record.scenario.v_max_pu - self.high_pu
        )


def voltage(record: Record, summary: Summary, history: History) -> list[Block]:
    if summary.failed["voltage"] is None:
        return []
    band_pu, buses, blocks = summary.band_pu, _Buses(record), list[Block]()
    along = len(buses.names) > 1 and bool((buses.distance_km > 0).any())
    if summary.iterations > 1:
        blocks.append(_over_time(history, band_pu, half=along))
    if along:
        blocks.append(_profile(buses, band_pu, half=summary.iterations > 1))
    if len(buses.names):
        blocks.append(_nearest_limit(buses))
    if summary.ansi_ranges:
        blocks.append(_ansi(summary))
    if np.count_nonzero(np.isfinite(buses.x + buses.y)) > 1:
        blocks.append(_map(record, buses))
    return blocks


def band(*limits_pu: float) -> dict[str, Any]:
    """A layout with the limits of the settled voltage."""
    return {"shapes": [level(f"limit, {limit:g} pu", limit) for limit in limits_pu]}


def _over_time(history: History, band_pu: list[float], half: bool) -> Chart:
    low, high = history["v_min_pu"].known, history["v_max_pu"].known
    below, above = low.values < band_pu[0], high.values > band_pu[1]
    return Chart(
        "Settled voltage over time",
        [
            history.over_time("highest", "v_max_pu", _HIGHEST),
            history.over_time("lowest", "v_min_pu", _LOWEST),
            *_outside([low.time_s[below], high.time_s[above]], [low.values[below], high.values[above]]),
        ],
        time_axis(),
        axis("Voltage (pu)", including=(band_pu[0], band_pu[1], low.values, high.values)),
        f"Over all judged buses. {history.thinning}",
        half=half,
        layout=band(*band_pu),
    )


def _outside(x: list[Floats], y: list[Floats]) -> list[Trace]:
    if not sum(map(len, x)):
        return []
    return [points("out of band", np.concatenate(x), np.concatenate(y), FAILURE, size=7, hoverinfo="skip")]


def _profile(buses: _Buses, band_pu: list[float], half: bool) -> Chart:
    order = np.argsort(buses.distance_km, kind="stable")
    traces, outside_km, outside_pu = [], [], []
    for name, v_pu, outside, look in (
        ("highest", buses.high_pu, buses.above, _HIGHEST),
        ("lowest", buses.low_pu, buses.below, _LOWEST),
    ):
        at = order[thinned(v_pu[order])]
        traces.append(
            points(
                name, buses.distance_km[at], v_pu[at], look, size=8 if len(at) < 200 else 4,
                text=buses.names[at], hovertemplate="%{text}: %{y:.4f} pu at %{x:.3f} km",
            )
        )  # fmt: skip
        outside_km.append(buses.distance_km[at[outside[at]]])
        outside_pu.append(v_pu[at[outside[at]]])
    # A distant limit would flatten the profile.
    margins_pu = buses.low_pu.min() - band_pu[0], band_pu[1] - buses.high_pu.max()
    near_pu = [limit for limit, margin in zip(band_pu, margins_pu, strict=True) if margin < _NEAR_PU]
    return Chart(
        "Voltage along the feeder",
        [*traces, *_outside(outside_km, outside_pu)],
        axis("Distance from the source (km)"),
        axis("Voltage (pu)", including=(buses.low_pu, buses.high_pu, near_pu, 0.995, 1.0)),
        "Each bus's extremes over the run, which need not be of one moment.",
        half=half,
        layout=band(*band_pu),
    )


def _nearest_limit(buses: _Buses) -> Table:
    nearest = np.argsort(buses.margin_pu, kind="stable")[:_LISTED_BUSES].tolist()
    listed = dict.fromkeys([*nearest, int(buses.low_pu.argmin()), int(buses.high_pu.argmax())])
    rows = [
        (buses.names[at], *(number(v_pu[at], 4) for v_pu in (buses.low_pu, buses.high_pu, buses.margin_pu)))
        for at in listed
    ]
    outside = np.count_nonzero(buses.below | buses.above)
    return Table(
        "Worst buses (pu)",
        ("Bus", "Lowest", "Highest", "Margin"),
        rows,
        (1, 2, 3),
        f"Buses that left the band: {outside:,} of {len(buses.names):,}.",
        half=True,
    )


def _ansi(summary: Summary) -> Table:
    counts = summary.ansi_ranges
    rows = [
        (words, limits, Share(counts.get(name, 0) / summary.iterations), f"{counts.get(name, 0):,}")
        for name, words, limits in _ANSI
    ]
    return Table(
        "ANSI C84.1, as advice",
        ("Every bus in", "Limits (pu)", "Share", "Iterations"),
        rows,
        (3,),
        "The limits in brackets are for 600 V and below. These ranges are no part of the verdict.",
        half=True,
    )


def _map(record: Record, buses: _Buses) -> Chart:
    ends = np.array(list(record.query("SELECT * FROM lines LIMIT ?", [_MAP_LINES + 1])), float).reshape(-1, 4)
    placed = np.flatnonzero(np.isfinite(buses.x + buses.y))
    # The buses with the least margin are drawn last, and so on top.
    at = placed[np.argsort(-buses.margin_pu[placed], kind="stable")][-_MAP_BUSES:]
    x, y = ends[:, ::2].T, ends[:, 1::2].T
    dots = points(
        "bus", buses.x[at], buses.y[at], SERIES[0], size=11 if len(at) < 200 else 6, showlegend=False,
        text=buses.names[at], customdata=buses.high_pu[at],
        hovertemplate="%{text}: %{marker.color:.4f} to %{customdata:.4f} pu<extra></extra>",
    )  # fmt: skip
    dots["marker"] |= {
        "color": buses.low_pu[at],
        "colorscale": [[0, "#0b1f4a"], [0.5, "#1f8fb5"], [1, "#b9e3a8"]],
        "line": {"color": "white", "width": 0.5},
        "colorbar": {"title": {"text": "Lowest (pu)", "side": "right"}, "thickness": 12, "outlinewidth": 0},
    }
    if len(at) <= _LABELLED_BUSES:
        dots |= {"mode": "markers+text", "textposition": "top right", "cliponaxis": False}
    width, height = float(np.ptp(np.append(x, buses.x[at]))), float(np.ptp(np.append(y, buses.y[at])))
    lowest = at[[buses.low_pu[at].argmin()]]
    outside = at[(buses.below | buses.above)[at]]
    boxed = {"symbol": "square-open", "color": FAILURE.colour, "size": dots["marker"]["size"] + 4}
    ring = GUIDE._replace(colour="#1b2430")
    notes = ["The darker a bus, the lower its voltage fell."]
    if len(at) < len(buses.names):
        notes.append(f"{len(at):,} of the {len(buses.names):,} judged buses are drawn.")
    if len(ends) > _MAP_LINES:
        notes.append("Some branches are left out.")
    return Chart(
        "Map",
        [
            wires(list(x), list(y), "#aab3be"),
            dots,
            *(box | {"marker": boxed} for box in _outside([buses.x[outside]], [buses.y[outside]])),
            points(
                f"lowest: {buses.names[lowest][0]}, {buses.low_pu[lowest][0]:.4f} pu",
                buses.x[lowest], buses.y[lowest], ring, size=24, hoverinfo="skip",
            ),
        ],
        axis("", visible=False),
        axis("", visible=False, scaleanchor="x"),
        " ".join(notes),
        height_px=round(min(200 + 900 * height / (width or 1.0), 480)),
        layout={"showlegend": True, "margin": {"l": 8, "b": 8}},
    )  # fmt: skip
