"""Each study's tasks, and their customers. An instance depends on the seed and on its own task alone."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import product

import numpy as np

from hil_rig.arrays import Floats
from hil_rig.scenario.events import Schedule, Timing
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.random_cases import CASES, draw_bids, draw_types
from hil_rig.studies import paper
from hil_rig.studies.catalogue import STUDIES
from hil_rig.studies.schema import Settings, StudyTask


def grid(settings: Settings) -> Iterator[StudyTask]:
    """Repeat by repeat, so that the share done is a fair guide to the time left."""
    cases = STUDIES[settings.study].cases
    for repeat, customers, case in product(range(1, settings.repeats + 1), settings.sizes, cases):
        yield StudyTask(case, customers, repeat)


def runs(settings: Settings) -> Iterator[StudyTask]:
    """The repeats are the rounds of one run."""
    for customers, case in product(settings.sizes, STUDIES[settings.study].cases):
        yield StudyTask(case, customers)


def histories(settings: Settings) -> Iterator[StudyTask]:
    """Each repeat is the scenario `dynamic` with a seed of its own. A capacity that comes back is solved once."""
    usual = load_scenario("dynamic")
    assert usual.duration_s is not None
    for task in grid(settings):
        seed = int(np.random.SeedSequence([settings.seed, task.repeat]).generate_state(1)[0])
        spans_s = defaultdict(list)
        for time_ns, capacity_kva, until_ns in Schedule(usual.part(Timing, seed=seed), paper.CAPACITY_KVA):
            until_s = usual.duration_s if until_ns is None else until_ns / 1e9
            spans_s[capacity_kva].append((time_ns / 1e9, until_s))
        for capacity_kva, spans in spans_s.items():
            yield StudyTask(task.case, task.customers, task.repeat, capacity_kva, tuple(spans))


def bids_of(seed: int, task: StudyTask) -> tuple[Floats, Floats, Floats]:
    """`p_kw`, `q_kvar` and `utility`."""
    case = [*map(str, CASES)].index(task.case)
    rng = np.random.default_rng([seed, case, task.customers, task.repeat])
    return draw_bids(rng, CASES[case], draw_types(rng, CASES[case], task.customers))
