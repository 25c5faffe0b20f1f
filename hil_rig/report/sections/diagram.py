"""A one-line diagram of the feeder, with who is off at the run's worst moment."""

from collections.abc import Sequence

import numpy as np

from hil_rig.arrays import Flags, Floats, Indices
from hil_rig.record.reader import Record
from hil_rig.record.schema import SUPPLIED, Diagram
from hil_rig.report.blocks import Block, counted, number
from hil_rig.report.charts import FAILURE, GUIDE, LIMIT, SERIES, Chart, axis, points, wires

_STATES = (
    ("all on", SERIES[0]),
    ("some off", SERIES[1]._replace(symbol="diamond")),
    ("all off", FAILURE),
)
_LABELLED_BUSES, _NAMED = 25, 4
_PLACED_SHARE = 0.8


def diagram(record: Record) -> list[Block]:
    tree, customers = record.header.diagram, record.customers.by_load
    if tree is None or customers.bus_index is None or not len(customers):
        return []
    iteration, time_s, blob = record.one(
        f"SELECT iteration, time_s, {SUPPLIED} FROM iterations "
        "ORDER BY unserved_kw DESC, served_count, iteration LIMIT 1"
    )
    places = dict(zip(tree.points, tree.point_buses, strict=True))
    bus = np.array([places[point] for point in customers.buses], np.int32)[customers.bus_index]
    served, count = record.served(blob), len(tree.buses)
    if customers.breaker is not None:
        served = served[customers.breaker]
    at_bus, on = np.bincount(bus, minlength=count), np.bincount(bus, served, count)
    state = np.where(on == at_bus, 0, np.where(on > 0, 1, 2))

    mapped = np.mean([xy is not None for xy in tree.xy]) >= _PLACED_SHARE and tree.xy[0] is not None
    x, y = _mapped(tree) if mapped else laid_out(tree.parents)
    few, names = count <= _LABELLED_BUSES, _who_is_off(tree, customers.ids, bus, served < 1)
    above = np.array(tree.parents[1:], np.intp)
    traces = [wires([x[above], x[1:] if mapped else x[above], x[1:]], [y[above], y[1:], y[1:]], GUIDE.colour)]
    for kind, (name, look) in enumerate(_STATES):
        if len(at := np.flatnonzero((state == kind) & (at_bus > 0))):
            traces.append(
                points(
                    name, x[at], y[at], look, size=13 if few else 8 if count < 400 else 4,
                    text=[names[place] for place in at], hovertemplate="%{text}<extra></extra>",
                )
            )  # fmt: skip
    traces.append(points("source", x[:1], y[:1], LIMIT._replace(symbol="square"), size=13, hoverinfo="skip"))
    if few:
        labels = {
            "mode": "markers+text",
            "marker": {"size": 16, "color": "rgba(0,0,0,0)"},
            "text": names,
            "textposition": "top center",
            "cliponaxis": False,
        }
        traces.append(points("", x, y, LIMIT, showlegend=False, hoverinfo="skip") | labels)
    off = counted(int(np.count_nonzero(served < 1)), "customer" if record.switched == "customer" else "load")
    how = "At the model's own coordinates." if mapped else "Laid out by its branches, and not to scale."
    tall_px = 900 * np.ptp(y) / (np.ptp(x) or 1.0) if mapped else 62 * np.ptp(y)
    if mapped:
        axes = axis("", visible=False), axis("", visible=False, scaleanchor="x")
    else:
        across = axis("", visible=False, including=(x, -0.6, x.max() + 0.6))
        axes = across, axis("", visible=False, span=(y.min() - 0.4, y.max() + 0.9))
    note = (
        f"The moment with the most load off: {off} at {number(time_s, 3, 's')}, in iteration {iteration:,}. {how} "
        "A branch that closes a loop is not drawn."
    )
    layout = {"showlegend": True, "margin": {"l": 8, "b": 8}}
    return [Chart("Who is off", traces, *axes, note, height_px=round(min(170 + tall_px, 540)), layout=layout)]


def laid_out(parents: Sequence[int]) -> tuple[Floats, Floats]:
    """A bus's depth across, and a row for each end of the feeder. The longest way stays in its parent's row."""
    count = len(parents)
    depth, reach, ends = np.zeros(count), np.zeros(count), np.zeros(count)
    for bus in range(1, count):  # Parents come first.
        depth[bus] = depth[parents[bus]] + 1
    for bus in range(count - 1, 0, -1):
        ends[bus] = max(ends[bus], 1)
        ends[parents[bus]] += ends[bus]
        reach[parents[bus]] = max(reach[parents[bus]], reach[bus] + 1)
    row, taken = np.zeros(count), np.zeros(count)
    for bus in sorted(range(1, count), key=lambda bus: (depth[bus], -reach[bus])):
        row[bus] = row[parents[bus]] + taken[parents[bus]]
        taken[parents[bus]] += ends[bus]
    return depth, -row


def _mapped(tree: Diagram) -> tuple[Floats, Floats]:
    """A bus with no coordinates of its own lies on the one that feeds it."""
    xy = np.zeros((len(tree.buses), 2))
    for bus, own in enumerate(tree.xy):
        xy[bus] = xy[tree.parents[bus]] if own is None else own
    return xy[:, 0], xy[:, 1]


def _who_is_off(tree: Diagram, ids: Sequence[str], bus: Indices, off: Flags) -> list[str]:
    """Each bus's name, over its customers that are off."""
    names, rows = list(tree.buses), np.flatnonzero(off)
    at_bus = np.bincount(bus)
    rows = rows[np.argsort(bus[rows], kind="stable")]
    for own in np.split(rows, np.flatnonzero(np.diff(bus[rows])) + 1) if len(rows) else ():
        place = bus[own[0]]
        listed = ", ".join(ids[row] for row in own[:_NAMED])
        brief = len(own) <= _NAMED and len(listed) <= 24
        names[place] += f"\noff: {listed}" if brief else f"\n{len(own):,} of {at_bus[place]:,} off"
    return names
