"""A run's customers: read from a table, generated as in the paper, or split from the model's own loads."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np
from msgspec import Struct

from hil_rig.arrays import Floats, Indices
from hil_rig.errors import InputError
from hil_rig.scenario import random_cases
from hil_rig.scenario.bidding import Bidding, Draw, seconds_after_midnight
from hil_rig.scenario.breakers import by_breaker
from hil_rig.scenario.customers import Customers
from hil_rig.tables.headings import TableOptions

if TYPE_CHECKING:
    from dss_models.topology.points import ServedLoad

DEFAULT_COUNT = 1500


class Population(Struct, frozen=True):
    """The settings that say who the customers are."""

    customers: int | str | None
    case: Literal["CR", "CM", "UR", "UM", "split"] | None
    total_kva: float | None
    feeder: str
    seed: int
    rebid: bool
    start_time: str
    customer_layout: TableOptions


def populate(
    settings: Population, loads: Sequence["ServedLoad"], bundled: bool,
    wire: Callable[[Customers], Customers] | None = None,
) -> Bidding:  # fmt: skip
    """The customers, and the bids that they will make, on a feeder with these loads. `wire` places a table in it."""
    draw: Draw | None = None
    if isinstance(settings.customers, str):
        from hil_rig.scenario.customer_table import read_customers  # It loads pandas.

        customers = read_customers(settings.customers, layout=settings.customer_layout)
        customers = wire(customers) if wire else customers
        rows = customers.by_load
        p_kw, q_kvar, _ = _scaled(settings, rows.p_kw, rows.q_kvar, rows.utility)
        rows = replace(rows, p_kw=p_kw, q_kvar=q_kvar)
        customers = by_breaker(rows, customers.breakers) if customers.breakers else rows
    else:
        # Customers and events have a stream each, so that changing one leaves the other as it was.
        rng = np.random.default_rng([settings.seed, 0])
        # A load with negative power stands for a generator, and is nobody's demand.
        loads = [load for load in loads if load.p_kw >= 0]
        case = settings.case or ("UR" if bundled else "split")
        count = settings.customers
        if count is None:
            count = len(loads) if case == "split" else DEFAULT_COUNT
        if count and not loads:
            raise InputError(f"{settings.feeder} has no load that draws power, to put customers at")
        loads, load_index, unscaled = (
            _split(rng, loads, count) if case == "split" else _generate(rng, loads, count, case)
        )

        def draw() -> tuple[Floats, Floats, Floats]:
            return _scaled(settings, *unscaled())

        ids = [f"c{number}" for number in range(1, count + 1)]
        customers = Customers(ids, *draw(), buses=tuple(load.point for load in loads), bus_index=load_index)
    return Bidding(customers, settings.rebid, draw, seconds_after_midnight(settings.start_time))


_Placed = tuple[Sequence["ServedLoad"], Indices, Draw]


def _generate(
    rng: np.random.Generator, loads: Sequence["ServedLoad"], count: int, case: random_cases.Case
) -> _Placed:
    """Dealt out over the loads in turn."""
    industrial = random_cases.draw_types(rng, case, count)
    load_index = np.arange(count, dtype=np.int32) % max(len(loads), 1)
    return loads[:count], load_index, lambda: random_cases.draw_bids(rng, case, industrial)


def _split(rng: np.random.Generator, loads: Sequence["ServedLoad"], count: int) -> _Placed:
    """Each load gets one customer, and more in proportion to its size; too few go to the largest loads."""
    kva = np.hypot([load.p_kw for load in loads], [load.q_kvar for load in loads])
    kept = np.sort(np.argsort(-kva, kind="stable")[:count])
    loads, kva = [loads[index] for index in kept], kva[kept]
    weight = kva if kva.any() else np.ones(len(kva))
    edges = np.round(np.cumsum(weight) / weight.sum() * (count - len(loads))).astype(np.int64)
    load_index = np.repeat(np.arange(len(loads), dtype=np.int32), 1 + np.diff(edges, prepend=0))
    p_kw = np.array([load.p_kw for load in loads])[load_index]
    q_kvar = np.array([load.q_kvar for load in loads])[load_index]

    def draw() -> tuple[Floats, Floats, Floats]:
        share = rng.uniform(*random_cases.RESIDENTIAL_KVA, count)
        share /= np.bincount(load_index, share)[load_index]
        return p_kw * share, q_kvar * share, kva[load_index] * share * rng.random(count)

    return loads, load_index, draw


def _scaled(
    settings: Population, p_kw: Floats, q_kvar: Floats, utility: Floats
) -> tuple[Floats, Floats, Floats]:
    if settings.total_kva is None:
        return p_kw, q_kvar, utility
    total_kva = np.hypot(p_kw.sum(), q_kvar.sum())
    if not total_kva:
        raise InputError("total_kva: the customers' demands sum to zero, so they cannot be scaled to it")
    return p_kw * (settings.total_kva / total_kva), q_kvar * (settings.total_kva / total_kva), utility
