"""A user's `module:function` as the algorithm."""

import sys
import uuid

import numpy as np
import pytest

from hil_rig.curtailment import Bids, Curtailer, Options, curtail, warm_up
from hil_rig.errors import InputError, RunError

BIDS = [3, 4], [0, 0], [1, 2]


@pytest.fixture
def policy(tmp_path, monkeypatch):
    """Write a function with this body into the working directory, and give its name."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def write(body):
        module = f"policy_{uuid.uuid4().hex}"
        (tmp_path / f"{module}.py").write_text(f"def decide(p, q, u, capacity):\n    {body}\n")
        return f"{module}:decide"

    return write


@pytest.mark.parametrize(
    ("body", "served", "dtype"),
    [
        ("return p <= capacity - 2", [True, False], np.bool_),
        ("return [0, 1]", [False, True], np.bool_),
        ("return [1, 0.5]", [1, 0.5], np.float64),
    ],
)
def test_its_answer_is_the_decision(policy, body, served, dtype):
    result = curtail(*BIDS, 5, policy(body))
    assert (result.served.tolist(), result.served.dtype, result.status) == (served, dtype, "heuristic")
    assert result.utility == np.dot(served, BIDS[2])


@pytest.mark.parametrize(
    ("answer", "note"), [([1, 1], "served 7 kVA of the 5"), ([-1, 0], "0 to 1"), ([np.nan, 0], "0 to 1")]
)
def test_an_infeasible_answer_is_labelled_and_not_repaired(policy, answer, note):
    result = curtail(*BIDS, 5, policy(f"nan = float('nan'); return {answer}"))
    assert np.array_equal(result.served, answer, equal_nan=True)
    assert result.status == "infeasible"
    assert note in result.note
    assert result.upper_bound == pytest.approx(2 + 1 / 3)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return [True]", r"must return 2 booleans.*shape \(1,\)"),
        ("pass", "must return 2 booleans.*NoneType"),
        ("return [[1], [1, 0]]", "must return 2 booleans"),
        ("raise KeyError('two\\nlines')", r"raised KeyError.*\.py, line 2\)"),
        ("raise SystemExit(0)", "raised SystemExit"),
        ("p[0] = 0", "read-only"),
    ],
)
def test_a_broken_function_gives_one_line(policy, body, message):
    with pytest.raises(RunError, match=message) as caught:
        curtail(*BIDS, 5, policy(body))
    assert "\n" not in str(caught.value)


def test_a_function_that_cannot_be_loaded_is_bad_input(policy):
    for name, message in (
        ("no_such_policy:decide", 'no module "no_such_policy"'),
        ("policy:decide()", "write module:function"),
        ("no_such_policy.py:decide", "no such file"),
        (policy("pass") + "r", 'has no function "decider"'),
        (policy("return ("), "SyntaxError.*line 2"),
    ):
        with pytest.raises(InputError, match=message):
            curtail(*BIDS, 5, name)


def test_it_sees_every_row_with_the_penalty_in_its_utility(policy):
    name = policy("return u == [0, 7]")
    result = curtail(*BIDS, 9, name, present=[0, 1], options=Options(switching_penalty=5))
    assert (result.served.tolist(), result.utility) == ([True, True], 3)


def test_a_function_of_four_arguments_gets_kva_that_keep_to_the_kw():
    given = []
    curtail(*BIDS, 9, lambda p, q, u, kva, spare=None: given.append((kva, spare)) or [0, 0], capacity_kw=5)
    assert given == [(5, None)]


def test_a_function_that_asks_for_a_context_is_told_all():
    told = []

    def decide(p, q, u, kva, context):
        told.append((kva, context))
        return [1, 1]

    curtailer = Curtailer(decide)
    curtailer.bid(
        Bids(*BIDS, critical=[0, 1], priority=[2, 1], point=[1, 0], points="ab", ids=["x", "y"]), True
    )
    result = curtailer.decide(10, 1, [1, 0], capacity_kw=7, time_s=2.5)
    [(kva, context)] = told
    assert (kva, context.capacity_kw, context.time_s, context.arming) == (9, 6, 2.5, False)
    assert (context.ids, context.bus) == (("x", "y"), ("b", "a"))
    assert [each.tolist() for each in (context.priority, context.critical, context.present)] == [
        [2, 1],
        [0, 1],
        [1, 0],
    ]
    assert (result.status, result.note) == ("infeasible", "decide served 7 kW of the 6 it was given")


def test_a_class_keeps_a_state_for_each_client(policy, tmp_path):
    (tmp_path / "in_turn.py").write_text(
        "class Rota:\n    turn = 0\n    def __call__(self, p, q, u, kva, *, context):\n"
        "        self.turn += 1\n        return [name == f'c{self.turn}' for name in context.ids]\n"
    )
    first, second = Curtailer("in_turn:Rota"), Curtailer("in_turn:Rota")
    for curtailer in (first, second):
        curtailer.bid(Bids(*BIDS), True)
    assert [each.decide(5).served.tolist() for each in (first, first, second)] == [[1, 0], [0, 1], [1, 0]]


def test_warming_up_does_not_call_it(policy, tmp_path):
    warm_up(policy("open('called', 'w').close()"))
    assert not (tmp_path / "called").exists()
