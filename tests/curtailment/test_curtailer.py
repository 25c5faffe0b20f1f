"""A series of events, the table of algorithms, and warming up."""

import subprocess
import sys

import numpy as np
import pytest

from hil_rig.curtailment import ALGORITHMS, Bids, Curtailer, curtail, registry
from hil_rig.errors import InputError
from tests.curtailment.instances import paper_case
from tests.curtailment.reference import plain_gra
from tests.support import ROOT

NETWORK_FREE = [name for name, entry in ALGORITHMS.items() if not entry.needs_network]


def python(code, *arguments):
    command = [sys.executable, "-c", code, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.parametrize("algorithm", NETWORK_FREE)
@pytest.mark.parametrize(
    ("p", "q", "u", "capacity", "served"),
    [
        ([], [], [], 5, []),
        ([1, 2], [1, 0], [1, 1], 0, [0, 0]),
        ([0, 2, 0], [0, 1, 0], [3, 1, 0], 0, [1, 0, 1]),
        ([0, 0], [0, 0], [0, 1], 5, [1, 1]),
        ([1, 2], [1, -3], [0, 1], 1e300, [1, 1]),
    ],
    ids=["no customers", "no capacity", "only zero demands fit", "no demand", "everyone fits"],
)
def test_the_edge_cases_are_valid(algorithm, p, q, u, capacity, served):
    result = curtail(p, q, u, capacity, algorithm)
    assert result.served.tolist() == served
    assert result.served.dtype == (np.float64 if ALGORITHMS[algorithm].divisible else np.bool_)
    assert result.utility == np.dot(u, served) == pytest.approx(result.upper_bound)


@pytest.mark.parametrize("standing", [False, True])
def test_each_event_is_decided_afresh_and_leaves_earlier_results_alone(standing):
    columns = paper_case(np.random.default_rng(1), "UM", 500)[:3]
    curtailer = Curtailer()
    curtailer.bid(Bids(*columns), standing)
    results = {capacity: curtailer.decide(capacity) for capacity in (2000.0, 300.0, 0.0, 900.0)}
    for capacity, result in results.items():
        assert result.served.tolist() == plain_gra(*(column.tolist() for column in columns), capacity)


@pytest.mark.parametrize("algorithm", ["gra", "gua", "gda", "gra-plus"])
def test_fresh_and_standing_bids_agree_where_rounding_decides(algorithm):
    rng = np.random.default_rng(3)
    for _ in range(150):
        kva = rng.integers(1, 50, 600) / 10
        columns, critical = (0.8 * kva, 0.6 * kva, kva), rng.random(600) < rng.choice([0, 0.8])
        capacity = rng.integers(1000, 10_000) / 10
        curtailer = Curtailer(algorithm)
        curtailer.bid(Bids(*columns, critical=critical), standing=True)
        fresh = curtail(*columns, capacity, algorithm, critical=critical)
        assert np.array_equal(curtailer.decide(capacity).served, fresh.served)


def test_fresh_bids_are_sorted_only_when_a_second_event_meets_them():
    *columns, capacity = paper_case(np.random.default_rng(2), "UR", 1500)
    curtailer, bids = Curtailer(), Bids(*columns)
    curtailer.bid(bids, standing=False)
    curtailer.decide(capacity)
    assert not bids.ranked
    curtailer.decide(capacity)
    assert bids.ranked


def test_the_reserve_comes_off_the_capacity():
    curtailer = Curtailer()
    curtailer.bid(Bids([4, 4], [0, 0], [2, 1]), standing=True)
    assert [curtailer.decide(8, reserve).utility for reserve in (0, 1, 99)] == [3, 2, 0]


def test_an_event_before_any_bids_is_refused():
    with pytest.raises(InputError, match="no bids"):
        Curtailer().decide(1)


def test_an_unknown_algorithm_lists_the_known_ones():
    with pytest.raises(InputError, match=r'"best" is unknown.*gra, gua, gda, gra-pf, gra-plus, elastic'):
        registry.lookup("best")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    with pytest.raises(InputError, match='"exact" needs the exact extra'):
        registry.lookup("exact")


def test_a_network_algorithm_without_a_network_is_refused():
    with pytest.raises(InputError, match="needs a network"):
        Curtailer("gra-pf")


def test_the_table_is_read_without_numba_or_scip():
    code = """
import sys
from hil_rig.curtailment.registry import ALGORITHMS, lookup
for name in ALGORITHMS: lookup(name)
print({"numba", "pyscipopt"} & set(sys.modules))"""
    assert python(code) == "set()"


@pytest.mark.parametrize("algorithm", NETWORK_FREE)
def test_nothing_is_compiled_or_loaded_after_warming_up(algorithm):
    code = """
import sys
import numpy as np
from hil_rig.curtailment import Bids, Curtailer, Options, warm_up
from tests.curtailment.instances import any_mixture

def loaded():
    modules = [module for name, module in sys.modules.items() if name.startswith("hil_rig.curtailment.")]
    kernels = [value for module in modules for value in vars(module).values() if hasattr(value, "py_func")]
    return {(kernel.__name__, signature) for kernel in kernels for signature in kernel.signatures}

options = Options(switching_penalty=0.5, time_limit_s=0.02)
warm_up(sys.argv[1], options)
before = loaded()
rng = np.random.default_rng(1)
curtailer = Curtailer(sys.argv[1], options)
for turn in range(24):
    count = rng.choice([0, 1, 5, 100])
    *columns, capacity = any_mixture(rng, count)
    columns = [np.frombuffer(column.astype(">f8").tobytes(), ">f8") for column in columns]
    priority = rng.integers(1, 4, count).astype(">f8") if turn % 4 > 1 else None
    curtailer.bid(Bids(*columns, critical=rng.random(count) < turn % 3 / 3, priority=priority), standing=turn % 2)
    curtailer.decide(int(capacity))
    curtailer.decide(capacity, capacity_kw=int(capacity / 2))
    curtailer.decide(capacity, 1, present=rng.random(count) < 0.5)
print(bool(before), loaded() - before)"""
    assert python(code, algorithm) == "True set()"
