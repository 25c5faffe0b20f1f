"""The shapes of the model's loads, as values that each hold for a time."""

import math
from typing import NamedTuple

import numpy as np

from dss_models.engine import FIXED, Element, Engine, Floats
from dss_models.errors import ModelError

_MODES = ("daily", "yearly", "duty")
# OpenDSS draws straight lines between uneven hours. They are cut into steps of this share of the peak, and this long.
_FINEST_SHARE, _SHORTEST_S = 0.02, 60.0


class ShapeTimes(NamedTuple):
    """When each value of a shape begins, rising from 0 up. Before the first, the last holds if there is a period."""

    edges_s: Floats
    # How far apart the two points are that each edge lies between.
    spacings_s: Floats
    period_s: float = math.inf


class LoadShape(NamedTuple):
    """Multipliers, or with `actual` kW and kvar. Without `q` of its own, the kvar goes with the kW."""

    name: str
    steps: ShapeTimes
    p: Floats
    q: Floats | None = None
    actual: bool = False


class ShapedLoad(NamedTuple):
    """A load of the model, with its own kW and kvar as they stand before the load multiplier and growth."""

    kw: float
    kvar: float
    # One with status=fixed has none.
    shape: LoadShape | None
    mode: str
    # Of a stated power factor, which gives the kvar where a shape in actual values has none.
    kvar_per_kw: float


def read_loads(engine: Engine, mode: str) -> dict[str, ShapedLoad]:
    """Each load with the shape that it follows in the model's `mode`, or else with whichever it has."""
    loads, shapes = {}, dict[str, LoadShape]()
    for load in engine.elements("load"):
        tried = (mode, "daily") if mode else _MODES
        key = next((key for key in tried if load.linked(key)), "")
        shape = None
        if key and load.integer("status") != FIXED and (linked := load.linked(key)):
            if linked.name not in shapes:
                shapes[linked.name] = _read_shape(linked)
            shape = shapes[linked.name]
        pf = load.number("pf") if load.order("pf") > load.order("kvar") else 1.0
        kvar_per_kw = math.copysign(math.sqrt(max(1 / pf**2 - 1, 0.0)), pf) if pf else 0.0
        loads[load.name] = ShapedLoad(load.number("kw"), load.number("kvar"), shape, key, kvar_per_kw)
    return loads


def _read_shape(shape: Element) -> LoadShape:
    count, held = shape.integer("npts"), shape.text("interpolation") == "edge"
    columns = [given for key in ("mult", "qmult") if len(given := shape.numbers(key)) == count]
    if not (count and shape.numbers("mult") and columns and np.isfinite(columns).all()):
        raise ModelError(f"{shape.full_name} does not have a number in mult for each of its {count} points")
    values = np.array(columns)
    if count == 1:
        steps = ShapeTimes(np.zeros(1), np.full(1, math.inf))
    elif (step_s := 3600 * shape.number("interval")) > 0:
        # The first point is at the end of the first interval. OpenDSS takes the nearest, or with "edge" the latest.
        edges_s = step_s * (np.arange(count) + (0.0 if held else 0.5))
        steps = ShapeTimes(edges_s, np.full(count, step_s), count * step_s)
        values = np.roll(values, 1, axis=1) if held else values
    else:
        times_s = 3600 * np.array(shape.numbers("hour"))
        if len(times_s) != count or not (times_s[0] >= 0 and times_s[-1] > 0 and np.diff(times_s).min() >= 0):
            raise ModelError(f"{shape.full_name} has neither an interval nor a rising hour for each point")
        steps, values = _uneven(times_s, values, held)
    q = values[1] if len(values) > 1 else None
    return LoadShape(shape.name, steps, values[0], q, bool(shape.integer("useactual")))


def _uneven(times_s: Floats, values: Floats, held: bool) -> tuple[ShapeTimes, Floats]:
    """The last hour is the period. Up to the first, OpenDSS rises from nothing."""
    if times_s[0] > 0:
        times_s, values = np.append(0.0, times_s), np.hstack([np.zeros((len(values), 1)), values])
    gaps_s = np.diff(times_s)
    if held:
        edges_s, spacings_s, values = times_s[:-1], np.roll(gaps_s, 1), values[:, :-1]
    else:
        # Each given point is kept, so no peak is lost. It holds halfway to its neighbours, which keeps the energy.
        peaks = np.abs(values).max(axis=1, keepdims=True).clip(1e-12)
        wanted = np.ceil((np.abs(np.diff(values)) / peaks).max(axis=0) / _FINEST_SHARE - 1e-9)
        parts = np.minimum(wanted, gaps_s // _SHORTEST_S).clip(1).astype(int)
        places = np.concatenate([*(k + np.arange(n) / n for k, n in enumerate(parts)), [len(parts)]])
        given = np.arange(len(times_s))
        points_s = np.interp(places, given, times_s)
        values = np.array([np.interp(places, given, column) for column in values])
        edges_s = np.append(0.0, (points_s[:-1] + points_s[1:]) / 2)
        spacings_s = np.append(gaps_s[0] / parts[0], np.repeat(gaps_s / parts, parts))
    return ShapeTimes(edges_s, spacings_s, float(times_s[-1])), values
