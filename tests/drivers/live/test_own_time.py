"""The rig answers for its own time. Here the clock is a made-up one, so that it is late just where a test says."""

import time
from types import SimpleNamespace

import numpy as np
import pytest

from hil_rig.devices.live.journal import Entry
from hil_rig.drivers.live import capability, loop
from hil_rig.drivers.live.lateness import Histogram, Stalls
from hil_rig.errors import InputError
from hil_rig.experiment.launcher import RunOptions
from hil_rig.experiment.live import LiveOptions, LiveRun, LiveSite
from hil_rig.record.reader import Record
from hil_rig.record.summary import summarise
from hil_rig.scenario.files import load_scenario
from hil_rig.sim.stepper import Stepper
from tests.live import SITE

START_S = 100.0


class Bench:
    """The clock and the servers. `entries` are noted at their times, and the stepping process has one stall."""

    news, serving = 0, {}

    def __init__(self, entries, stall_at_s, stall_s):
        self.now_s, self._stall = START_S, (START_S + stall_at_s, stall_s)
        self._entries = sorted(entries, key=lambda entry: entry[0])

    def sleep(self, seconds):
        self.now_s += seconds + 1e-6
        if self._stall and self.now_s >= self._stall[0]:
            self.now_s, self._stall = self.now_s + self._stall[1], None

    def take(self):
        due = [entry for noted_s, entry in self._entries if START_S + noted_s <= self.now_s]
        del self._entries[: len(due)]
        return [(0, entry) for entry in due]

    def publish(self, *snapshot):
        pass

    acknowledge = publish


def entry(kind, time_s, text="", value=0.0, noted_s=None):
    return noted_s or time_s, Entry(kind, round((START_S + time_s) * 1e9), text, value)


def shed(time_s, noted_s=None):
    return entry("order", time_s, "breaker.chillers.command", 0, noted_s)


@pytest.fixture
def judged(tmp_path, monkeypatch):
    def judge(*entries, stall=(0, 0), polls_until_s=5, site=SITE, **settings):
        polls = [entry("request", tenth / 10) for tenth in range(10 * polls_until_s + 1)]
        bench = Bench([*polls, *entries], *stall)
        monkeypatch.setattr(loop, "perf_counter_ns", lambda: round(bench.now_s * 1e9))
        monkeypatch.setattr(loop, "time", SimpleNamespace(sleep=bench.sleep, monotonic=time.monotonic))
        monkeypatch.setattr(loop.Priority, "set", lambda *_: None)
        run = LiveRun(LiveSite(load_scenario(site, **settings), LiveOptions({}, step_ms=20)), tmp_path)
        run.play(bench)
        assert run.judge(RunOptions(budgets=False, kept=False)) is None
        with Record(tmp_path) as record:
            return summarise(record)

    return judge


def test_a_deadline_missed_by_less_than_our_stall_is_not_charged_to_the_controller(judged):
    summary = judged(shed(1.55), stall=(1.0, 0.1), deadline_ms=500, waive=["deadline", "trip"])
    assert (summary.verdict, summary.failed["deadline"], summary.first_failure) == ("inconclusive", 0, {})
    assert "would not fail" in summary.inconclusive["real_time"]
    assert summary.lateness_ms["max"] == pytest.approx(100, abs=1)


def test_nor_is_one_missed_while_a_server_was_held_up(judged):
    assert judged(shed(1.55), entry("late", 1.55, value=60e6), deadline_ms=500).verdict == "inconclusive"


@pytest.mark.parametrize(
    ("order_s", "stall", "verdict"),
    [
        (1.7, (1.0, 0.1), "fail"),
        (1.55, (0.2, 0.5), "fail"),
        (1.3, (1.0, 0.1), "pass"),
        (1.3, (3.0, 1.0), "pass"),
    ],
)
def test_lateness_that_could_not_have_turned_the_verdict_leaves_it(judged, order_s, stall, verdict):
    summary = judged(shed(order_s), stall=stall, deadline_ms=500)
    assert (summary.verdict, summary.reaction_ms["max"]) == (verdict, pytest.approx(1e3 * (order_s - 1)))
    assert summary.lateness_ms["max"] == pytest.approx(1e3 * stall[1], abs=1)


def test_an_order_that_reached_the_live_island_too_late_is_found_by_its_nadir(judged):
    summary = judged(shed(1.1, noted_s=1.4))
    assert (summary.verdict, "the controller saw fell to" in summary.inconclusive["real_time"]) == (
        "inconclusive",
        True,
    )


def test_a_controller_that_has_gone_fails_the_loss(judged):
    summary = judged(polls_until_s=0)
    assert (summary.verdict, bool(summary.failed["trip"])) == ("fail", True)
    assert "the controller sent nothing after 0.00 s" in summary.warnings


def test_nor_does_it_pass_where_relays_did_its_work(judged):
    assert judged(ufls=[{"below_hz": 59.0, "breakers": ["chillers"]}]).verdict in ("fail", "inconclusive")


def test_a_quasi_static_island_runs_live_too(judged):
    summary = judged(site="islanding", customers=5, duration_s=3)
    assert (summary.verdict, summary.plant_kind, summary.inconclusive) == ("fail", "quasi-static", {})


def test_a_slow_model_is_refused_with_a_step_that_would_do_and_a_busy_moment_is_not(monkeypatch):
    stepper = Stepper(load_scenario(SITE))
    clock = SimpleNamespace(perf_counter=lambda: spent.wall_s, thread_time=lambda: spent.processor_s)
    spent, values = SimpleNamespace(wall_s=0.0, processor_s=0.0), stepper.points.values

    def costing(processor_s):
        spent.wall_s, spent.processor_s = spent.wall_s + 0.1, spent.processor_s + processor_s
        return values()

    monkeypatch.setattr(capability, "time", clock)
    monkeypatch.setattr(stepper.points, "values", lambda: costing(0.001))
    capability.refuse_too_large(stepper, 5)
    monkeypatch.setattr(stepper.points, "values", lambda: costing(0.008))
    with pytest.raises(InputError, match=r"a step of 5 ms takes 8\.2 ms; --step-ms 20 would do"):
        capability.refuse_too_large(stepper, 5)
    assert stepper.now_ns == 0


def test_percentiles_are_within_a_hundredth_and_no_stall_is_lost():
    durations_ns = np.random.default_rng(1).lognormal(12, 2, 20_000).astype(int)
    histogram, stalls = Histogram(), Stalls()
    for second, duration_ns in enumerate(durations_ns.tolist()):
        histogram.add(duration_ns)
        stalls.add(duration_ns, second * 10**9)
    assert list(histogram.in_ms().values()) == pytest.approx(
        np.percentile(durations_ns, [50, 99, 100]) / 1e6, rel=0.02
    )
    assert all(stalls.worst_ns(s * 10**9, s * 10**9) >= durations_ns[s] for s in range(0, 20_000, 200))
