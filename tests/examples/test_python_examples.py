import json
import re
import runpy
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress

import helics
import numpy as np
import pytest

from bridge import Client
from hil_rig import load_run
from hil_rig.conformance.probe import ControllerUnderTest
from hil_rig.conformance.runner import run_checks
from tests.conformance.controllers import EXAMPLES, Sound, in_thread, ours, serving
from tests.support import hil_rig

# The examples' four customers draw 1,000 kW and 310 kvar. GRA's order is the third, first, second, fourth.
# In 450 kVA it keeps the third and fourth, worth 6; the first alone, 418 kVA, is worth 9.
ALL, FIRST = [1, 1, 1, 1], [1, 0, 0, 0]


@pytest.fixture(scope="module")
def endpoint():
    with ours() as endpoint:
        yield endpoint


def simulate(endpoint, out):
    command = [sys.executable, EXAMPLES / "simulator.py", endpoint, out]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    return done.stdout, load_run(out)


def test_the_controller_of_ten_lines_passes_every_check_and_keeps_to_priorities_and_kw():
    source = EXAMPLES / "own_controller.py"
    assert len([line for line in source.read_text().splitlines()[1:] if line]) == 10
    with serving(sys.executable, source) as endpoint, Client(endpoint, 30) as client:
        findings = list(run_checks(ControllerUnderTest(endpoint, None, "", 30.0, "")))
        client.bid([3, 3, 3], [4, 4, 4], [9, 5, 1], priority=[2, 2, 1])
        assert client.decide(100, capacity_kw=6).served.tolist() == [True, False, True]
    assert "pre-arm" in [each.name for each in findings]
    assert [each for each in findings if each.verdict != "pass"] == []


def test_the_simulator_has_20_lines():
    assert len((EXAMPLES / "simulator.py").read_text().splitlines()) <= 20


def test_the_simulator_ends_with_a_record_verdicts_and_a_report(endpoint, tmp_path):
    printed, run = simulate(endpoint, tmp_path / "run")
    rows = run.iterations
    assert rows["utility"].tolist() == [18, 9, 18]
    assert rows["source_kw"].tolist() == [1000, 400, 1000]
    assert rows["sag_pu"][1] == pytest.approx(0.85**2 * 1.2 * 450 / np.hypot(1000, 310), abs=1e-6)
    # A busy machine may miss the deadline, and the verdict must then say so.
    verdict = "pass" if rows["round_trip_ms"].max() <= 16.7 else "fail"
    assert printed == f"{verdict} {tmp_path / 'run' / 'report.html'}\n"
    assert "<html" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")


def test_a_slow_controller_trips_the_simulators_source(tmp_path):
    class Slow(Sound):
        def decision(self, bids, event):
            time.sleep(0.15)  # With the breakers' 50 ms, past the 160 ms that 0.37 pu is allowed.
            return super().decision(bids, event)

    with in_thread(Slow()) as endpoint:
        printed, run = simulate(endpoint, tmp_path / "run")
    assert printed.startswith("fail")
    assert (run.summary["failed"]["trip"], run.summary["failed"]["deadline"]) == (1, 3)


def test_the_own_algorithm_serves_the_best_power_factors_that_fit():
    decide = runpy.run_path(str(EXAMPLES / "own_algorithm.py"))["best_power_factor"]
    served = decide(np.array([3.0, 4, 9, 1]), np.array([4.0, 0, -1, 1]), np.ones(4), 6.0)
    assert served.tolist() == [False, True, False, True]


def test_the_own_algorithm_runs_in_the_loop_and_passes_the_checks(tmp_path):
    algorithm = "--algorithm", "own_algorithm:best_power_factor"
    done = hil_rig("run", "demo", *algorithm, "--iterations", 5, "--out", tmp_path, "--json", cwd=EXAMPLES)
    summary = json.loads(done.stdout)
    assert (summary["controller"], summary["failed"]["capacity"]) == (algorithm[1], 0)
    assert load_run(tmp_path).iterations["utility"].min() > 0
    with ours(*algorithm, cwd=EXAMPLES) as endpoint:
        assert hil_rig("check-controller", endpoint).returncode == 0


def test_the_python_in_the_manual_runs(endpoint, tmp_path):
    page = (EXAMPLES.parent / "connecting.md").read_text(encoding="utf-8")
    script = "".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    assert script.count("tcp://") == script.count("tcp://127.0.0.1:5555") == 1
    command = [sys.executable, "-c", script.replace("tcp://127.0.0.1:5555", endpoint)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "runs" / "mine" / "report.html").exists()


def free_ports():
    """The first of eight in a row. HELICS counts its ports up from the broker's, and cannot leave the pick open."""
    for _ in range(100):
        with suppress(OSError, OverflowError), ExitStack() as held:
            port = held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
            for later in range(port + 1, port + 8):
                held.enter_context(socket.create_server(("127.0.0.1", later)))
            return port
    pytest.fail("no eight ports in a row are free")


@contextmanager
def federation(endpoint, timeout_s):
    """A real broker, the example's process, and the grid's federate."""
    port = free_ports()
    local = "--local_interface=tcp://127.0.0.1"
    broker = helics.helicsCreateBroker(
        "zmq", "", f"--federates=2 --globaltime {local} --port={port} --portstart={port + 2}"
    )
    assert helics.helicsBrokerIsConnected(broker)
    info = helics.helicsCreateFederateInfo()
    helics.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
    helics.helicsFederateInfoSetCoreInitString(info, f"--broker_address=tcp://127.0.0.1:{port} {local}")
    grid = helics.helicsCreateValueFederate("grid", info)
    command = [sys.executable, EXAMPLES / "helics_federate.py", endpoint, str(port), "--timeout-s", timeout_s]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as example:
        try:
            yield grid, example
        finally:
            example.kill()
            helics.helicsBrokerDisconnect(broker)
            helics.helicsFederateDisconnect(grid)
            helics.helicsCloseLibrary()


def join(grid):
    """Enter the federation with the example's own bounded waits, and return its `advance`."""
    example = runpy.run_path(str(EXAMPLES / "helics_federate.py"))
    helics.helicsFederateEnterExecutingModeAsync(grid)
    example["wait_for"](grid, 120)
    helics.helicsFederateEnterExecutingModeComplete(grid)
    return example["advance"]


def test_the_federate_answers_each_capacity_a_round_trip_later(endpoint):
    with federation(endpoint, "120") as (grid, example):
        capacity = helics.helicsFederateRegisterGlobalTypePublication(grid, "grid/capacity_kva", "double")
        served = helics.helicsFederateRegisterSubscription(grid, "curtailment/served")
        advance = join(grid)
        for time_s, capacity_kva, expected in (1.0, 1200.0, ALL), (4.0, 450.0, FIRST), (7.0, 1100.0, ALL):
            assert advance(grid, time_s, 120) == time_s
            helics.helicsPublicationPublishDouble(capacity, capacity_kva)
            assert time_s + 5e-6 < advance(grid, time_s + 3, 120) < time_s + 3
            assert helics.helicsInputGetVector(served) == expected
        helics.helicsFederateDisconnect(grid)
        assert example.wait(120) == 0


def test_the_federate_gives_up_on_a_stalled_federation(endpoint):
    with federation(endpoint, "2") as (grid, example):
        helics.helicsFederateRegisterGlobalTypePublication(grid, "grid/capacity_kva", "double")
        join(grid)
        assert "the federation did not advance within 2 s" in example.communicate(timeout=60)[1]
        assert example.returncode == 1
