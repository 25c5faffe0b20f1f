"""`hil-rig live` from end to end, on a site whose budget is over a second, so that a busy machine changes nothing."""

import csv
import json
import os
import shutil
import signal
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest

from hil_rig import Simulator
from hil_rig.cli.live_display import panel
from hil_rig.drivers.orders import recording_of
from hil_rig.errors import RunError
from hil_rig.experiment.launcher import RunOptions
from hil_rig.experiment.live import LiveOptions, run_live
from hil_rig.experiment.watching import run_orders
from hil_rig.record.reader import Record
from hil_rig.record.summary import summarise
from hil_rig.scenario.files import load_scenario
from hil_rig.sweeps.acceptance import meaning
from tests.live import EXAMPLE, SITE, Client, free_port, plc
from tests.peers import started, wait_until
from tests.processes import WINDOWS, descendants, gone, interrupt
from tests.support import ROOT, hil_rig, lacking, program


@contextmanager
def live(out, *options):
    port = free_port()
    with started(
        "live", SITE, "--modbus", port, "--out", out, "--start-timeout-s", 200, "--json", *options
    ) as rig:
        yield rig, port


def result_of(rig):
    printed, errors = rig.communicate(timeout=240)
    assert printed.startswith("{"), errors
    return json.loads(printed)


def summary_in(folder):
    with Record(folder) as record:
        return summarise(record)


def orders_in(folder):
    with suppress(FileNotFoundError), (folder / "live/orders.csv").open() as file:
        return list(csv.DictReader(file))
    return []


@contextmanager
def node_red(folder, flows):
    """The example's flow, once for each port: with that delay in ms, or with None, stopped after its read."""
    script = Path(os.environ.get("NODE_RED_DIR", ROOT / ".venv/node-red"), "node_modules/node-red/red.js")
    if not script.exists():
        lacking("Node-RED, as .ci/run installs it")
    nodes = []
    for port, delay_ms in flows.items():
        text = (EXAMPLE / "flows.json").read_text().replace("5020", str(port))
        for name in ("shedding", "rig", "read", "decide", "changes", "write"):
            text = text.replace(f'"{name}"', f'"{name}{port}"')
        for node in json.loads(
            text.replace('"id": "delay"', f'"id": "delay{port}"').replace('["delay"]', f'["delay{port}"]')
        ):
            if node["type"] == "delay":
                node["timeout"] = str(delay_ms or 0)
            node["d"] = node["type"] == "function" and delay_ms is None
            nodes.append(node)
    folder.mkdir()
    (folder / "flows.json").write_text(json.dumps(nodes))
    shutil.copy(EXAMPLE / "settings.js", folder)
    command = [program("node"), script, "-u", folder, "--no-telemetry"]
    with (folder / "log").open("w") as log, subprocess.Popen(command, stdout=log, stderr=log) as process:
        try:
            yield
        finally:
            process.kill()


def test_node_red_passes_but_not_when_it_is_slow_or_stopped(tmp_path):
    delays_ms = {"quick": 0, "slow": 3500, "stopped": None}
    with ExitStack() as stack:
        rigs = {name: stack.enter_context(live(tmp_path / name)) for name in delays_ms}
        stack.enter_context(node_red(tmp_path / "flows", {rigs[name][1]: delays_ms[name] for name in rigs}))
        quick, slow, stopped = (result_of(rig) for rig, _ in rigs.values())
    assert [rig.returncode for rig, _ in rigs.values()] == [0, 1, 1], (quick, slow, stopped)
    assert 0 < quick["reaction_ms"]["max"] < quick["budget_ms"] < 3500
    assert 0 <= quick["lateness_ms"]["p50"] <= quick["lateness_ms"]["p99"] <= quick["lateness_ms"]["max"]
    assert slow["failed"]["trip"] and float(orders_in(tmp_path / "slow")[0]["time_s"]) > 4.5
    assert stopped["failed"]["trip"] and stopped["reaction_ms"]["max"] is None

    # The order, given again to an island in simulated time. The point is a mean over a cycle, as the rotor is slow.
    (order,) = orders_in(tmp_path / "quick")
    island = Simulator(SITE)
    island.step(float(order["time_s"]))
    island.write(order["point"], float(order["value"]))
    nadir_hz = min(island.step(0.01)["frequency_hz"] for _ in range(500))
    assert quick["frequency_hz"]["min"] == pytest.approx(nadir_hz, abs=0.01)
    for name, summary in (("quick", quick), ("slow", slow)):
        with Record(tmp_path / name) as record:
            scenario, recording = record.scenario, recording_of(record)
        again = summary_in(
            run_orders(scenario, tmp_path / f"{name}-again", recording, RunOptions(budgets=False))[0]
        )
        assert again.verdict == summary["verdict"]
        assert again.frequency_hz["min"] == pytest.approx(summary["frequency_hz"]["min"], abs=0.01)


@pytest.mark.skipif(WINDOWS, reason="needs SIGSTOP")
def test_stopping_the_steps_across_the_event_is_inconclusive(tmp_path):
    with live(tmp_path, "--duration-s", 3) as (rig, port), Client(port) as client:
        client.ask(2, 0, 2)
        time.sleep(0.85)
        rig.send_signal(signal.SIGSTOP)
        time.sleep(0.3)
        rig.send_signal(signal.SIGCONT)
        with plc(port):
            summary = result_of(rig)
    assert (rig.returncode, summary["verdict"]) == (4, "inconclusive")
    assert summary["lateness_ms"]["max"] > 280 and "stood still" in summary["inconclusive"]["real_time"]


@pytest.mark.parametrize("ending", ["ctrl-c", "kill"])
def test_a_flood_and_then_an_ending_leave_the_orders_and_no_process(tmp_path, ending):
    def flood():
        with suppress(OSError), Client(port) as client:
            client.socket.sendall(b"\xff" * 500)
        with suppress(OSError), Client(port) as client:
            while True:
                client.ask(4, 0, 20), client.ask(5, 60_000, 0)

    with live(tmp_path, "--duration-s", 600) as (rig, port), plc(port):
        threading.Thread(target=flood, daemon=True).start()
        wait_until(lambda: orders_in(tmp_path) or rig.poll() is not None, 240)
        (server,) = descendants(rig)
        rig.kill() if ending == "kill" else interrupt(rig)
        rig.communicate(timeout=120)
    wait_until(lambda: gone(server), 30)
    assert summary_in(tmp_path).verdict == "incomplete"
    assert [order["point"] for order in orders_in(tmp_path)] == ["breaker.chillers.command"]
    if ending == "ctrl-c":
        with Record(tmp_path) as record:
            assert (rig.returncode, len(record.orders())) == (130, 1)


def test_a_controller_that_never_connects_leaves_no_pass(tmp_path):
    _, ending = run_live(
        load_scenario(SITE, start_timeout_s=0.1), tmp_path, LiveOptions({"modbus": "127.0.0.1:0"})
    )
    assert isinstance(ending, RunError) and "no controller sent a request" in str(ending)
    assert summary_in(tmp_path).verdict == "incomplete"


def test_the_acceptance_test_loses_each_unit_at_other_instants_and_needs_a_reset(tmp_path):
    seen = [True]

    def latching_at_the_third(both_on):
        if both_on != seen[-1]:
            seen.append(both_on)
        return both_on and seen.count(False) < 3

    with (
        live(tmp_path, "--n-1", "--repeats", 2, "--duration-s", 2.5) as (rig, port),
        plc(port, 0.05, latching_at_the_third),
    ):
        result = result_of(rig)
    assert [run["verdict"] for run in result["runs"]] == ["pass", "pass", "pass", "inconclusive"], result
    assert (rig.returncode, result["verdict"]) == (4, "inconclusive")
    assert "must reset" in summary_in(Path(result["runs"][-1]["out"])).inconclusive["real_time"]
    assert [(loss["lost"], loss["passed"]) for loss in result["losses"]] == [("g1", 2), ("g2", 1)]
    times_s = {run["time_s"] for run in result["runs"]}
    assert result["scan_ms"] >= 50 and len(times_s) == 4
    assert all(1 <= time_s <= 1 + result["scan_ms"] / 1e3 for time_s in times_s)
    for loss in result["losses"]:
        assert 0 < loss["reaction_ms"]["min"] <= loss["reaction_ms"]["max"] < loss["budget_ms"]


def test_59_trials_show_5_percent():
    """Wilks's figure for 95% with 95% confidence."""
    assert "less than 5.0% of the time" in " ".join(meaning(59, "pass", 0.1))
    assert "less than" not in " ".join(meaning(59, "fail", 0.1))


def test_describe_lists_the_points_and_writes_them(tmp_path):
    points = json.loads(hil_rig("live", SITE, "--describe", "--json", "--out", tmp_path).stdout)["points"]
    found = {
        point["name"]: (point["table"], point["address"], point["type"], point["scale"]) for point in points
    }
    assert found["frequency_hz"] == ("input", 0, "float32", 1)
    assert found["breaker.chillers.command"] == ("coil", 2, "bit", 1)
    assert found["unit.g2.kw_set"][:2] == ("holding", 2)
    assert len((tmp_path / "modbus.csv").read_text("utf-8").splitlines()) == len(points) + 1


def test_the_terminal_shows_frequency_units_breakers_and_orders():
    island = Simulator(SITE)
    island.step(1.1)
    island.write("breaker.chillers.command", 0)
    shown = "\n".join(panel(1.3, island.step(0.2), ["the last"]))
    for part in (" 59.", "g2: off line", "2 of 3 closed; open: chillers", "order: the last"):
        assert part in shown
