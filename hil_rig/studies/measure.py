"""What one task of each study does."""

import math
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter_ns

import numpy as np

from hil_rig.arrays import Floats, Indices
from hil_rig.curtailment import ALGORITHMS, Bids, Options, Result, curtail, warm_up
from hil_rig.record.schema import CHECKS
from hil_rig.scenario.customers import Customers
from hil_rig.studies import paper
from hil_rig.studies.instances import bids_of
from hil_rig.studies.schema import DecisionRow, Settings, StudyTask

# A busy machine may fail the deadline, but must not lose a reply and so change who is served.
_REPLY_TIMEOUT_S = 60.0


def ratios(settings: Settings, task: StudyTask) -> list[DecisionRow]:
    return _side_by_side(("gra", "gua", "gda", "gra-plus", "exact"), settings, task)


def timing(settings: Settings, task: StudyTask) -> list[DecisionRow]:
    return _side_by_side(("gra", "gra-plus", "exact"), settings, task)


def dynamic(settings: Settings, task: StudyTask) -> list[DecisionRow]:
    return _side_by_side(("gra", "gra-plus", "exact"), settings, task)


def feeder(settings: Settings, task: StudyTask) -> list[DecisionRow]:
    """The bundled scenario, in the closed loop."""
    from hil_rig import experiment

    with TemporaryDirectory(prefix="hil-rig-study-", ignore_cleanup_errors=True) as folder:
        run = experiment.run(
            f"feeder-{task.case.lower()}",
            out=Path(folder),
            seed=settings.seed,
            customers=task.customers,
            iterations=settings.repeats,
            timeout_s=_REPLY_TIMEOUT_S,
        )
        iterations, decisions = run.iterations, run.decisions
    at_bus4 = decisions[["p_kw", "q_kvar"]].mul(decisions["served"] * (decisions["bus"] == "b4"), axis=0)
    bus4 = at_bus4.groupby(decisions["iteration"]).sum()
    return [
        DecisionRow(
            algorithm="gra",
            status=row["status"],
            capacity_kva=row["capacity_kva"],
            utility=row["utility"],
            served=row["served_count"],
            decide_ms=row["decide_ms"],
            reserve_kva=row["reserve_kva"],
            source_kva=math.hypot(row["source_kw"], row["source_kvar"]),
            v_min_pu=row["v_min_pu"],
            failed=" ".join(check for check in CHECKS if row[check] == "fail"),
            round=row["iteration"],
            source_kw=row["source_kw"],
            source_kvar=row["source_kvar"],
            bus4_kw=row["p_kw"],
            bus4_kvar=row["q_kvar"],
        )
        for row in iterations.join(bus4, on="iteration").to_dict("records")
    ]


def network(settings: Settings, task: StudyTask) -> list[DecisionRow]:
    """OpenDSS then solves each answer, since GRA's may not fit the feeder."""
    from hil_rig.controller.network import network_for
    from hil_rig.curtailment.network.limits import HIGH, KVA, LOADING, LOW
    from hil_rig.scenario.feeder import open_feeder

    assert settings.time_limit_s is not None
    model, columns = open_feeder(paper.FEEDER), bids_of(settings.seed, task)
    buses = tuple(load.point for load in model.loads)
    point = np.arange(task.customers, dtype=np.int32) % len(buses)
    ids = [f"c{number}" for number in range(1, task.customers + 1)]
    copy = network_for(model, Customers(ids, *columns, buses=buses, bus_index=point))
    options = Options(settings.time_limit_s, network=copy)
    rows = []
    for algorithm, reserve_kva in (("gra", paper.RESERVE_KVA), ("gra-pf", 0.0), ("opf", 0.0)):
        row, result = _decide(algorithm, columns, paper.FEEDER_CAPACITY_KVA - reserve_kva, options, point)
        figures = copy.solve(Bids(*columns, point=point), result.served).figures.tolist()
        row.capacity_kva, row.reserve_kva = paper.FEEDER_CAPACITY_KVA, reserve_kva
        row.source_kva, row.v_min_pu = figures[KVA], -figures[LOW]
        held = {
            "capacity": figures[KVA] <= row.capacity_kva,
            "voltage": copy.v_min_pu <= -figures[LOW] and figures[HIGH] <= copy.v_max_pu,
            "rating": figures[LOADING] <= 1,
        }
        row.failed = " ".join(check for check, holds in held.items() if not holds)
        rows.append(row)
    return rows


def _side_by_side(algorithms: Sequence[str], settings: Settings, task: StudyTask) -> list[DecisionRow]:
    assert settings.time_limit_s is not None
    columns, options = bids_of(settings.seed, task), Options(settings.time_limit_s)
    capacity_kva = task.capacity_kva or paper.CAPACITY_KVA
    return [_decide(algorithm, columns, capacity_kva, options)[0] for algorithm in algorithms]


def _decide(
    algorithm: str,
    columns: tuple[Floats, Floats, Floats],
    capacity_kva: float,
    options: Options,
    point: Indices | None = None,
) -> tuple[DecisionRow, Result]:
    """The time is that of one call on bids never seen before, checking and sorting included."""
    warm_up(algorithm, options)
    begun_ns = perf_counter_ns()
    result = curtail(*columns, capacity_kva, algorithm, point=point, options=options)
    decide_ms = (perf_counter_ns() - begun_ns) / 1e6
    row = DecisionRow(
        algorithm=algorithm,
        status=result.status,
        capacity_kva=capacity_kva,
        utility=float(result.utility),
        served=int(np.count_nonzero(result.served)),
        decide_ms=decide_ms,
        bound=_bound(result) if ALGORITHMS[algorithm].extra == "exact" else None,
    )
    return row, result


def _bound(result: Result) -> float:
    """The solver's own, or that for divisible loads where the solver stopped before it had a better one."""
    if result.status == "optimal":
        return float(result.utility)
    if result.gap is None or result.gap >= 1:
        return float(result.upper_bound)
    return float(min(result.upper_bound, result.utility / (1 - result.gap)))
