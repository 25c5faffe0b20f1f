"""Things that go wrong, on real processes."""

import json
import os
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, contextmanager

import pytest

import hil_rig
from tests.peers import answer, controller, free_endpoint, scripted, started, wait_until
from tests.processes import descendants, gone, interrupt
from tests.support import hil_rig as command

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


def rows_in(folder):
    try:
        with closing(sqlite3.connect(f"{(folder / 'run.sqlite').as_uri()}?mode=ro", uri=True)) as database:
            return database.execute("SELECT count(*) FROM iterations").fetchone()[0]
    except sqlite3.Error:
        return 0


@contextmanager
def running(folder, *options, iterations=100_000):
    """A paced run that has recorded something."""
    arguments = (
        "--customers",
        50,
        "--capacity",
        100,
        "--rate",
        50,
        "--deadline-ms",
        60_000,
        "--timeout-s",
        0.5,
    )
    with started(
        "run", *arguments, "--iterations", iterations, "--out", folder, "--json", *options
    ) as process:
        wait_until(lambda: rows_in(folder) or process.poll() is not None)
        yield process


@pytest.mark.parametrize("fault", ["kill", "suspend"])
def test_a_killed_or_frozen_controller_is_missed_and_restarted(tmp_path, fault):
    with running(tmp_path, iterations=150) as process:
        (child,) = descendants(process)
        getattr(child, fault)()
        summary = json.loads(process.communicate(timeout=200)[0])
    assert (process.returncode, summary["status"], summary["iterations"]) == (1, "complete", 150)
    assert summary["unanswered"] >= 1
    assert summary["counters"]["controller_restarts"] >= 1
    assert gone(child)
    rows = hil_rig.load_run(tmp_path).iterations
    assert rows.answered.iloc[-1] == 1
    assert rows.served_count.nunique() == 1  # The switches were held, and the bids were resent.


def test_the_plant_waits_for_an_outside_controller_and_reconnects_to_it(tmp_path):
    endpoint, scenario = free_endpoint(), tmp_path / "patient.toml"
    scenario.write_text(
        f'controller = "{endpoint}"\nmax_misses = 1000\nrate_hz = 50\ntimeout_s = 0.2\niterations = 200'
    )
    with started("run", scenario, "--out", tmp_path / "run", "--json") as process:
        time.sleep(1.0)
        with controller("--bind", endpoint):
            wait_until(lambda: rows_in(tmp_path / "run"))
        time.sleep(0.5)
        with controller("--bind", endpoint):
            summary = json.loads(process.communicate(timeout=200)[0])
    assert (summary["status"], summary["unanswered"] > 0) == ("complete", True)
    assert hil_rig.load_run(tmp_path / "run").iterations.answered.iloc[-1] == 1


def test_a_controller_that_never_comes_is_named_and_leaves_no_run(tmp_path):
    endpoint = free_endpoint()
    result = command("run", "--controller", endpoint, "--start-timeout-s", 0.2, cwd=tmp_path)
    assert (result.returncode, result.stderr) == (
        3,
        f"no reply from the controller at {endpoint} within 0.2 s\n",
    )
    assert not list(tmp_path.iterdir())


def test_ten_misses_in_a_row_end_the_run_with_the_report_so_far(tmp_path):
    with scripted(lambda event: []) as endpoint:
        result = command("run", "--controller", endpoint, "--timeout-s", 0.02, "--out", tmp_path, "--json")
    summary = json.loads(result.stdout)
    assert (result.returncode, summary["verdict"], summary["unanswered"]) == (3, "incomplete", 10)
    assert "no valid reply to 10 events in a row" in result.stderr
    assert "incomplete" in (tmp_path / "report.html").read_text("utf-8").lower()


def test_a_late_reply_is_counted_and_never_applied(run):
    events = []

    def script(event):
        events.append(event)
        return (
            [answer(events[0], [1, 1]), answer(event, [0, 1]), answer(event, [1, 0])]
            if len(events) > 1
            else []
        )

    with scripted(script) as endpoint:
        result = run(controller=endpoint, customers=2, iterations=3, timeout_s=1.0)
    assert result.decisions.served.tolist() == [0, 0, 0, 1, 0, 1]
    assert result.summary["counters"] == {"late_replies": 1, "repeated_replies": 2, "controller_restarts": 0}


@pytest.mark.parametrize("name", ["SIGINT", pytest.param("SIGTERM", marks=posix)])
def test_ctrl_c_leaves_an_incomplete_report_and_no_child(tmp_path, name):
    with running(tmp_path) as process:
        (child,) = descendants(process)
        interrupt(process) if name == "SIGINT" else process.terminate()
        output, errors = process.communicate(timeout=30)
    assert (process.returncode, errors.strip()) == (130, "")
    assert (json.loads(output)["verdict"], json.loads(output)["status"]) == ("incomplete", "interrupted")
    assert "incomplete" in (tmp_path / "report.html").read_text("utf-8").lower()
    assert gone(child)


def test_a_killed_launcher_leaves_no_child_and_a_record_that_is_never_a_pass(tmp_path):
    with running(tmp_path) as process:
        (child,) = descendants(process)
        recorded = wait_until(lambda: rows_in(tmp_path) > 30 and rows_in(tmp_path))
        process.kill()
    wait_until(lambda: gone(child), 20)
    summary = json.loads(command("report", tmp_path, "--json").stdout)
    assert (summary["verdict"], summary["failed_iterations"]) == ("incomplete", 0)
    assert summary["iterations"] >= recorded
    assert "incomplete" in (tmp_path / "report.html").read_text("utf-8").lower()


def test_a_slow_run_writes_each_row_before_it_waits(tmp_path):
    with running(tmp_path, "--rate", 0.001):
        assert rows_in(tmp_path) == 1


@posix
def test_a_full_disk_is_one_line_and_the_record_so_far_opens(tmp_path):
    limited = (
        "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2**21, 2**21));"
        "from hil_rig.cli.app import main; main()"
    )
    arguments = [
        "run",
        "feeder-cr",
        "--iterations",
        "5000",
        "--rate",
        "200",
        "--interval-s",
        "1",
        "--out",
        str(tmp_path),
    ]
    result = subprocess.run(
        [sys.executable, "-c", limited, *arguments], capture_output=True, text=True, timeout=200
    )
    errors = [line for line in result.stderr.splitlines() if not line.startswith("warning")]
    assert (result.returncode, len(errors)) == (3, 1)
    assert "cannot write the record" in errors[0]
    run = hil_rig.load_run(tmp_path)
    assert run.verdict == "incomplete"
    assert len(run.decisions) == 1500 * len(run.iterations) > 0
    assert run.decisions.p_kw.notna().all()


def test_a_folder_that_cannot_be_made_is_one_line(tmp_path):
    (tmp_path / "file").touch()
    result = command("run", "--out", tmp_path / "file" / "run")
    assert (result.returncode, result.stderr.count("\n")) == (3, 1)
    assert "cannot write the record there" in result.stderr


def test_two_runs_at_once_do_not_disturb_each_other(tmp_path, run):
    arguments = ("run", "--iterations", 60, "--rate", 50, "--deadline-ms", 5000, "--json")
    with started(*arguments, cwd=tmp_path) as one, started(*arguments, "--seed", 2, cwd=tmp_path) as other:
        summaries = [json.loads(process.communicate(timeout=200)[0]) for process in (one, other)]
    assert [summary["verdict"] for summary in summaries] == ["pass", "pass"]
    assert summaries[0]["out"] != summaries[1]["out"]
    assert hil_rig.load_run(tmp_path / summaries[1]["out"]).decisions.equals(
        run(seed=2, iterations=60).decisions
    )


def test_a_users_function_may_print_and_raise(tmp_path):
    (tmp_path / "mine.py").write_text(
        "def choose(p, q, u, capacity):\n"
        "    print('x' * 100_000)\n"
        "    if capacity < 3500: raise KeyError('oops')\n"
        "    return [False] * len(p)\n"
    )
    options = ("--algorithm", "mine:choose", "--iterations", 3, "--deadline-ms", 5000, "--json")
    summary = json.loads(command("run", *options, cwd=tmp_path).stdout)
    assert summary["failed"]["deadline"] == 1
    assert "oops" in summary["first_failure"]["deadline"]
