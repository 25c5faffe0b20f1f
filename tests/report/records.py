"""Records made to order, through the real writer."""

import math
import struct

import msgspec
import numpy as np

from bridge import BidSet
from hil_rig.record.reader import Record
from hil_rig.record.schema import CHECKS, Header, Row, pack
from hil_rig.record.summary import summarise
from hil_rig.record.writer import Writer, claim_folder
from hil_rig.report.run_page import write_report
from hil_rig.scenario.customers import Customers
from hil_rig.scenario.settings import Scenario

EVERY_CHECK = sum(CHECKS.values()) - CHECKS["data"]
QUIET = {
    "capacity_kva": 100.0, "reserve_kva": 0.0, "checked": EVERY_CHECK, "failed": 0, "cause": "",
    "answered": 1, "round_trip_ms": 1.0, "late_ms": 0.0, "encode_ms": 0.1, "decide_ms": 0.2, "switch_ms": 0.0,
    "solve_ms": 0.5, "loop_ms": 1.5, "overrun": 0, "status": "heuristic", "gap": math.nan, "note": "",
    "utility": 1.0, "served_kw": 0.0, "served_kvar": 0.0, "critical_unserved": 0, "source_kw": 40.0,
    "source_kvar": 30.0, "v_min_pu": 0.98, "v_max_pu": 1.0, "v_frozen_max_pu": math.nan, "ansi_range": "A",
    "loading_pct": 50.0, "branch": "line.a", "sag_pu": 1.0, "sag_ms": 0.0, "region": "continuous operation",
    "trip_element": "", "budget_ms": math.inf, "past_ride_through": 0, "phase_overload": 0, "decided": b"",
    "trace": b"",
}  # fmt: skip


def people(count, **columns):
    """Each asks for 10 kW, worth 1."""
    plain = {
        "ids": [f"c{row}" for row in range(count)],
        "p_kw": np.full(count, 10.0),
        "q_kvar": np.zeros(count),
        "utility": np.ones(count),
    }
    return Customers(**plain | columns)


def failing(check, cause="it failed", **figures):
    return {"failed": CHECKS[check], "cause": f"{check}: {cause}", **figures}


def sag(low_pu, lasting_ms, high_pu=None):
    rows = (0.0, low_pu, high_pu or low_pu), (lasting_ms / 1e3, 1.0, 1.0), (20.0, 1.0, 1.0)
    return {
        "sag_pu": low_pu,
        "sag_ms": lasting_ms,
        "trace": b"".join(struct.pack("<3d", *row) for row in rows),
    }


def make(folder, rows, customers=None, *, status="complete", buses=(), lines=(), header=None, **settings):
    """`rows` say how each iteration differs from a quiet one. Status "running" is a run that was killed."""
    customers = people(2) if customers is None else customers
    settings = msgspec.to_builtins(msgspec.structs.asdict(Scenario(**settings)))
    header = Header(**{"plant": "OpenDSS", "controller": "gra", "settings": settings} | (header or {}))
    writer = Writer(claim_folder(folder, ""), header, customers, buses, lines)
    bids = BidSet(customers.p_kw, customers.q_kvar, customers.utility)
    everyone, before = np.ones(len(customers), bool), np.zeros(len(customers), bool)
    for iteration, given in enumerate(rows, 1):
        figures = QUIET | {"time_s": iteration - 1.0} | given
        served, bus_pu = np.asarray(figures.pop("served", everyone)), figures.pop("bus_pu", None)
        row = Row(
            iteration=iteration,
            bids_id=writer.bids_id(bids),
            served=pack(served),
            served_count=int(np.count_nonzero(served)),
            switchings=int(np.count_nonzero(served != before)),
            **figures,
        )
        writer.add(row, bus_pu, bus_pu)
        before = served
        if len(writer.pending) >= 4096:
            writer.flush()
    writer.finish(status, "it was stopped with Ctrl-C" if status == "interrupted" else "")
    return folder


def reported(folder):
    with Record(folder) as record:
        return write_report(record, summarise(record))


def soak(count, customers, unusual=None):
    """Noisy iterations in which the decision keeps changing. `unusual` has the rows of some, by number."""
    random = np.random.default_rng(1)
    decisions = random.random((64, customers)) < 0.8
    for iteration in range(1, count + 1):
        noise = random.random()
        yield {
            "served": decisions[iteration % 64],
            "round_trip_ms": 1 + noise,
            "capacity_kva": 60 + 100 * noise,
            "source_kw": 40 + 90 * noise,
            "v_min_pu": 0.99 - noise / 50,
            "loading_pct": 40 + 20 * noise,
            "budget_ms": 100 + 10 * noise,
            "utility": noise,
        } | (unusual or {}).get(iteration, {})
