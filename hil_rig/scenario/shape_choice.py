"""Which shape each load follows: the model's own, or a column of the user's table."""

import math
from collections import defaultdict

import numpy as np

from dss_models import LoadedFeeder, ModelError
from dss_models.diagnostics import Diagnostic, note, warning
from dss_models.elements.load_shapes import LoadShape, ShapedLoad, read_loads
from dss_models.errors import listed
from hil_rig.arrays import Floats
from hil_rig.curtailment.registry import lookup
from hil_rig.errors import InputError
from hil_rig.scenario.bidding import Bidding, seconds_after_midnight
from hil_rig.scenario.customers import Customers
from hil_rig.scenario.load_shapes import Follower, LoadShapes
from hil_rig.scenario.settings import Scenario


def follow_shapes(scenario: Scenario, bidding: Bidding, model: LoadedFeeder) -> list[Diagnostic]:
    """Have the bids follow the scenario's `load_shapes`. Returns the model's diagnostics as they then stand."""
    if not scenario.load_shapes:
        return [
            warning(each.code, f"{each.text}; --load-shapes has them follow")
            if each.code == "load-shapes"
            else each
            for each in model.diagnostics
        ]
    shapes, diagnostics = _load_shapes(scenario, bidding.customers, model)
    if shapes.other_names and not scenario.controller and lookup(scenario.algorithm).needs_network:
        raise InputError(
            f"load_shapes: {scenario.algorithm} does not know the shapes of loads that are no customers "
            f"({listed(shapes.other_names, 3)}); list them as critical customers"
        )
    bidding.follow(shapes)
    return [
        *(each for each in model.diagnostics if each.code not in ("load-shapes", "shaped-mode")),
        *diagnostics,
    ]


def _load_shapes(
    scenario: Scenario, customers: Customers, model: LoadedFeeder
) -> tuple[LoadShapes, list[Diagnostic]]:
    """A column of the scenario's table comes before the model's own shape. Raises InputError."""
    feeder, rows, start_s = model.feeder, customers.by_load, seconds_after_midnight(scenario.start_time)
    try:
        of_model = read_loads(feeder.script.program.run(solving=False), feeder.script.mode)
    except ModelError as error:
        raise InputError(f"{feeder.name}: {error}") from None
    served = {load.name: complex(load.p_kw, load.q_kvar) for load in feeder.loads}
    # For each customer and then each other load: the model's load that it is, or that it replaces.
    assert rows.bus_index is not None
    names = [model.points[point].replaces for point in rows.bus_index.tolist()]
    replaced = {point.replaces for point in model.points}
    others = [] if feeder.bundled else [name for name in served if name not in replaced]
    names += others
    other_kva = np.array([served[name] for name in others], np.complex128)
    stated = np.array([np.append(rows.p_kw, other_kva.real), np.append(rows.q_kvar, other_kva.imag)])
    ids = [*rows.ids, *(f"load.{name}" for name in others)]

    places = defaultdict[str, list[int]](list)
    for place, name in enumerate(names):
        if name:
            places[name].append(place)
    followers: dict[tuple[int, int], Follower] = {}
    for name, own in places.items():
        if of_model[name].shape:
            followers |= _by_model(of_model[name], served[name], own, stated)
    diagnostics = []
    if isinstance(scenario.load_shapes, str):
        from hil_rig.scenario.shape_table import read_shape_table  # It loads pandas.

        named = _named(customers, places, of_model)
        followers |= read_shape_table(scenario.load_shapes, scenario.encoding, named, stated, start_s)
    elif not feeder.script.mode and (
        borrowed := [
            f"load.{name} ({of_model[name].mode})"
            for name in places
            if of_model[name].shape and of_model[name].mode != "daily"
        ]
    ):
        how = "with no Set Mode, shapes that are not daily are followed from their own start, plus start_time"
        diagnostics.append(warning("shape-not-daily", f"{how}: {listed(borrowed, 3)}"))
    if flat := [name for place, name in enumerate(ids) if (place, 0) not in followers]:
        tell = warning if len(flat) == len(ids) else note
        how = (
            f"{len(flat):,} of {len(ids):,} loads have no shape, and keep their stated kW: {listed(flat, 3)}"
        )
        diagnostics.append(tell("loads-without-shape", how))
    factors = [abs(served[name]) / (math.hypot(*of_model[name][:2]) or math.inf) or 1.0 for name in others]
    return LoadShapes(stated, followers, list(zip(others, factors, strict=True)), start_s), diagnostics


def _by_model(
    load: ShapedLoad, served_kva: complex, places: list[int], stated: Floats
) -> dict[tuple[int, int], Follower]:
    """Under a shape in actual values, a customer draws the share of them that it is of the load's stated power."""
    shape: LoadShape | None = load.shape
    assert shape is not None
    p, q, weights = shape.p, shape.p if shape.q is None else shape.q, stated[:, places]
    if shape.actual:
        q = p * load.kvar_per_kw if shape.q is None else np.where(q == 0, p * load.kvar_per_kw, q)
        shares = weights[0] / served_kva.real if served_kva.real else np.full(len(places), 1 / len(places))
        weights = np.array([shares, weights[1] / served_kva.imag if served_kva.imag else shares])
    followers = {
        (place, part): Follower(shape.steps, values, weight)
        for part, values in enumerate((p, q))
        for place, weight in zip(places, weights[part].tolist(), strict=True)
    }
    if not q.any():  # The shape says nothing of kvar that only the customers have, so it goes with their kW.
        per_kw = 1 / (served_kva.real or math.inf) if shape.actual else 0.0
        for place in () if served_kva.imag else places:
            followers[place, 1] = Follower(shape.steps, p, stated.item(1, place) * per_kw)
    return followers


def _named(
    customers: Customers, places: dict[str, list[int]], of_model: dict[str, ShapedLoad]
) -> list[dict[str, list[int]]]:
    """The loads that a column's heading can stand for, from the widest kind of name to the narrowest."""
    rows = customers.by_load
    shapes, breakers, loads, ids = (defaultdict[str, list[int]](list) for _ in range(4))
    for name, own in places.items():
        if shape := of_model[name].shape:
            for spelt in (shape.name, f"loadshape.{shape.name}"):
                shapes[spelt] += own
        loads[name] = loads[f"load.{name}"] = own
    for place, name in enumerate(rows.ids):
        ids[name].append(place)
        breaker = -1 if rows.breaker is None else int(rows.breaker[place])
        while breaker >= 0:
            breakers[customers.ids[breaker]].append(place)
            breaker = customers.breakers[breaker].parent
    return [shapes, breakers, loads, ids]
