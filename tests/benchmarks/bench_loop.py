"""Real runs, with verdicts and recording on. After each batch of iterations, the baselines take their turn."""

import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from statistics import median

import numpy as np

from bridge import BidSet, codec
from bridge.messages import Curtailment, EventRequest
from hil_rig.experiment.launcher import Observer, launch
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.random_cases import draw_bids
from tests.benchmarks import baselines
from tests.benchmarks.baselines import CUSTOMERS
from tests.benchmarks.harness import Row
from tests.curtailment.reference import plain_gra

REPEATS, TURNS_A_REPEAT, ITERATIONS_A_TURN = 7, 4, 512
CAPACITY_KVA = 2000.0


class Turns(Observer):
    """Collects the samples of each side, by repeat. `sides` maps a name to (batch, calls a turn)."""

    def __init__(self, sides):
        self.sides = sides
        self.samples = defaultdict(lambda: defaultdict(list))

    def begin(self, header):
        self.resumed_ns = time.perf_counter_ns()

    def progress(self, rows):
        wall_ms = (time.perf_counter_ns() - self.resumed_ns) / 1e6
        repeat = min((rows[0].iteration - 1) // (TURNS_A_REPEAT * ITERATIONS_A_TURN), REPEATS - 1)
        self.samples["wall"][repeat] += [wall_ms / len(rows)] * len(rows)
        for row in rows:
            for name in ("round_trip_ms", "encode_ms", "decide_ms", "loop_ms"):
                self.samples[name][repeat].append(getattr(row, name))
            self.samples["wire"][repeat].append(row.round_trip_ms - row.encode_ms - row.decide_ms)
            self.samples["settle"][repeat].append(row.loop_ms - row.round_trip_ms)
            self.samples["sag" if row.sag_ms else "no sag"][repeat].append(row.round_trip_ms)
        for name, (batch, calls) in self.sides.items():
            if name != "mosaik" or not self.samples[name][repeat]:  # Each of its turns starts a process.
                self.samples[name][repeat] += batch(calls)
        self.resumed_ns = time.perf_counter_ns()

    def each(self, name, statistic=median):
        return [statistic(samples) for samples in self.samples[name].values()]


def measure(sides, **settings):
    turns = Turns(sides)
    scenario = load_scenario("demo", iterations=REPEATS * TURNS_A_REPEAT * ITERATIONS_A_TURN, **settings)
    with tempfile.TemporaryDirectory() as folder:
        _, ending = launch(scenario, Path(folder), observer=turns)
    assert ending is None
    return turns


def p99(samples):
    return float(np.percentile(samples, 99))


def rows():
    rng = np.random.default_rng(2024)
    rounds = [draw_bids(rng, "UR", np.zeros(CUSTOMERS, bool)) for _ in range(16)]
    lists = [[column.tolist() for column in bids] for bids in rounds]
    # The baselines pass the plain form over TCP, whatever we send.
    fresh_bytes = len(codec.encode(EventRequest(1, 0, 1, 0.0, 1.0, 0.0, BidSet(*rounds[0]))))
    event_bytes = len(codec.encode(EventRequest(1, 0, 1, 0.0, 1.0)))
    reply_bytes = len(codec.encode(Curtailment(1, 0, 0, 0.0, np.zeros(CUSTOMERS), 0.0)))
    rebidding = {"rebid": True, "capacity_kva": CAPACITY_KVA}
    echo = "a bare pyzmq echo over TCP"

    with baselines.echo(fresh_bytes, reply_bytes) as batch:
        fresh = measure({"echo": (batch, ITERATIONS_A_TURN)}, **rebidding)
        fresh_asleep = measure({"echo": (batch, ITERATIONS_A_TURN)}, busy_poll_ms=0, **rebidding)
    gra = baselines.timed(lambda call: plain_gra(*lists[call % 16], CAPACITY_KVA))
    with baselines.echo(event_bytes, reply_bytes) as batch:
        event = measure({"gra": (gra, 8), "echo": (batch, ITERATIONS_A_TURN)})
        event_asleep = measure({"echo": (batch, ITERATIONS_A_TURN)}, busy_poll_ms=0)
    for name, run, reach in (
        ("fresh bids", fresh, 1.5),
        ("capacity event", event, 1.25),
        ("fresh bids, no busy poll", fresh_asleep, None),
        ("capacity event, no busy poll", event_asleep, None),
    ):
        yield Row(f"round trip, {name}, median", echo, run.each("round_trip_ms"), run.each("echo"), reach)
    for name, run in (("fresh bids", fresh), ("capacity event", event)):
        yield Row(
            f"round trip, {name}, p99",
            "the echo's p99",
            run.each("round_trip_ms", p99),
            run.each("echo", p99),
            2,
        )
    yield Row(
        "round trip, fresh bids, slowest",
        "the echo's slowest",
        fresh.each("round_trip_ms", max),
        fresh.each("echo", max),
        None,
    )
    for step, name in (
        ("copying and encoding the bids", "encode_ms"),
        ("decoding, checking and deciding", "decide_ms"),
        ("both trips, and packing and checking the reply", "wire"),
        ("summing the load and solving", "settle"),
    ):
        yield Row(
            f"profile: {step}", "the whole loop, fresh bids", fresh.each(name), fresh.each("loop_ms"), None
        )
    yield Row(
        "round trip, events with a sag to solve",
        "those with none",
        event.each("sag"),
        event.each("no sag"),
        1.1,
    )
    yield Row(
        "`decide_ms`, capacity event",
        "plain-Python GRA",
        event.each("decide_ms"),
        event.each("gra"),
        40,
        faster=True,
    )
    yield Row(
        "wall time of an iteration, capacity events",
        "its `loop_ms`",
        event.each("wall", np.mean),
        event.each("loop_ms"),
        3,
    )

    ours = "whole loop, fresh bids"
    with baselines.helics(fresh_bytes, reply_bytes) as batch:
        run = measure(
            {"helics": (batch, 128), "script": (baselines.plain_script(lists, CAPACITY_KVA), 4)}, **rebidding
        )
    yield Row(ours, "HELICS passing 36 kB and 12 kB", run.each("loop_ms"), run.each("helics"), 0.4)
    yield Row(
        ours, "a plain script with no network", run.each("loop_ms"), run.each("script"), 20, faster=True
    )
    run = measure({"mosaik": (baselines.mosaik_batch, 50)}, **rebidding)
    yield Row(ours, "mosaik passing as many values", run.each("loop_ms"), run.each("mosaik"), 10, faster=True)

    starts = [(seconds_until(FIRST_DECISION), seconds_until(IMPORTS)) for _ in range(1 + REPEATS)][1:]
    yield Row(
        "start to first decision",
        "importing numba, opendssdirect and zmq",
        *zip(*starts, strict=True),
        3,
        unit="s",
    )


IMPORTS = "import numba, opendssdirect, zmq; print(flush=True)"
FIRST_DECISION = """
import sys, bridge
from hil_rig.cli.app import main
decide = bridge.Client.decide
def first(*arguments, **options):
    decision = decide(*arguments, **options)
    print(flush=True)
    return decision
bridge.Client.decide = first
sys.argv[1:] = ["run"]
main()
"""


def seconds_until(code):
    """From starting Python on `code` to its first line."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, cwd=folder) as process:
            assert process.stdout.readline()
            seconds = time.perf_counter() - start
            process.communicate(timeout=120)
    return seconds
