"""Priorities and armed tables, at 1,500 customers."""

import tempfile
from pathlib import Path
from statistics import median

import numpy as np

import hil_rig
from bridge import codec
from bridge.messages import Curtailment, EventRequest
from hil_rig.curtailment import Bids, Curtailer, curtail, warm_up
from hil_rig.scenario.random_cases import CASES
from tests.benchmarks import baselines
from tests.benchmarks.baselines import CUSTOMERS
from tests.benchmarks.harness import Row, interleave
from tests.curtailment.instances import PAPER_CAPACITY_KVA, paper_case

CALLS, REPEATS = 200, 7


def rows():
    warm_up("gra")
    rng = np.random.default_rng(17)
    columns = [paper_case(rng, CASES[call % 4], CUSTOMERS)[:3] for call in range(16)]
    priorities = [rng.integers(1, 21, CUSTOMERS) for _ in columns]
    plain = [standing(Bids(*each)) for each in columns]
    tiered = [standing(Bids(*each, priority=tiers)) for each, tiers in zip(columns, priorities, strict=True)]

    def side_by_side(ours, theirs):
        return interleave(
            lambda call: ours(call % 16), lambda call: theirs(call % 16), calls=CALLS, repeats=REPEATS
        )

    def decision(at):
        return plain[at].decide(PAPER_CAPACITY_KVA)

    times = side_by_side(lambda at: tiered[at].decide(PAPER_CAPACITY_KVA), decision)
    yield Row("a decision with 20 tiers, standing bids", "one with none", *times, 1.5)
    times = side_by_side(
        lambda at: curtail(*columns[at], PAPER_CAPACITY_KVA, priority=priorities[at]),
        lambda at: curtail(*columns[at], PAPER_CAPACITY_KVA),
    )
    yield Row("a decision with 20 tiers, fresh bids", "one with none", *times, 1.5)
    on = [decision(at).served for at in range(16)]
    ladder = [(kva, 0.0, kva, 0.0) for kva in np.linspace(0, PAPER_CAPACITY_KVA, 32, endpoint=False).tolist()]
    times = side_by_side(lambda at: plain[at].tables(ladder, on[at]), decision)
    yield Row("building 32 tables", "one decision on standing bids", *times, 40)
    yield armed()


def standing(bids):
    curtailer = Curtailer()
    curtailer.bid(bids, True)
    return curtailer


def armed():
    sizes = EventRequest(1, 0, 1, 0.0, 1.0), Curtailment(1, 0, 0, 0.0, np.zeros(CUSTOMERS), 0.0)
    ours, theirs = [], []
    with (
        baselines.echo(*(len(codec.encode(each)) for each in sizes)) as echo,
        tempfile.TemporaryDirectory() as folder,
    ):
        for repeat in range(3):
            run = hil_rig.run("demo", pre_arm=True, deadline_ms=5000, out=Path(folder, str(repeat)))
            ours.append(run.summary["table_ms"]["p50"])
            theirs.append(median(echo(1000)))
    return Row("event to switch order, with an armed table", "a bare pyzmq echo", ours, theirs, 0.1)
