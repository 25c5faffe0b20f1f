"""`hil-rig run` with its switches on a switchboard."""

import json
import subprocess
import time

from hil_rig import load_run
from hil_rig.experiment.launcher import Observer, launch
from hil_rig.record.reader import Record
from hil_rig.scenario.files import BUNDLED, load_scenario
from tests.devices.boards import coils, mbpoll, switchboard
from tests.processes import itself
from tests.support import COMMAND, hil_rig

PATIENT = ("--deadline-ms", "5000", "--json")


def scenario(folder, board, more=""):
    """The bundled one, moved to this board."""
    text = BUNDLED["switchboard"].read_text()
    assert "127.0.0.1:5020" in text
    path = folder / "rig.toml"
    path.write_text(f"{text.replace('127.0.0.1:5020', board.address)}\n{more}")
    return path


def test_mbpoll_reads_the_decided_states_of_1500_coils(tmp_path):
    with switchboard("--delay-ms", 5) as board:
        path = scenario(tmp_path, board, "[modbus]\ntimeout_s = 30")
        done = hil_rig("run", path, "--iterations", 4, "--out", tmp_path / "run", *PATIENT)
        states = coils(board.address, 1500)
    assert done.returncode == 0, done.stderr
    with Record(tmp_path / "run") as record:
        served, otherwise_decided = record.one("SELECT served, decided FROM iterations WHERE iteration = 4")
        assert states == record.served(served).tolist()
    assert not otherwise_decided
    assert 0 < sum(states) < 1500
    assert json.loads(done.stdout)["switch_ms"]["max"] >= 5


def test_a_stuck_coil_overloads_the_source_whose_capacity_is_in_a_register(tmp_path):
    table = tmp_path / "customers.csv"
    table.write_text("id,bus,p_kw,q_kvar,utility\nclinic,b1,600,0,9\nsmelter,b2,700,0,1\n")
    with switchboard("--stuck-on", 1) as board:
        mbpoll(board.address, "-t", "4:float", "-B", "-r", 0, write=[1.25])
        more = "[modbus]\ntimeout_s = 30\ncapacity = { register = 0, scale = 1000 }"
        options = "--customers", table, "--iterations", 1, "--out", tmp_path / "run"
        done = hil_rig("run", scenario(tmp_path, board, more), *options, *PATIENT)
    assert done.returncode == 1, done.stderr
    cause = json.loads(done.stdout)["first_failure"]["capacity"]
    assert "gives 1,30" in cause
    assert "of 1,250.00 available" in cause
    assert "smelter stuck on" in cause


def test_a_device_that_stops_answering_breaks_the_run_and_keeps_the_record(tmp_path):
    with switchboard() as board:
        options = "--iterations", "100000", "--out", tmp_path / "run", *PATIENT
        command = [*COMMAND, "run", scenario(tmp_path, board, "[modbus]\ntimeout_s = 2"), *options]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run:
            try:
                seen = set()
                while len(seen) < 3 and run.poll() is None:  # All off, then two decisions.
                    seen.add(tuple(coils(board.address, 125)))
                    time.sleep(0.1)
                itself(board).suspend()
                output, errors = run.communicate(timeout=120)
            finally:
                run.kill()
    summary = json.loads(output)
    assert (run.returncode, summary["verdict"]) == (3, "incomplete")
    assert summary["iterations"] >= 1
    assert errors.splitlines()[-1].startswith(f"Modbus device {board.address} unit 1")
    assert errors.endswith("no valid answer within 2 s\n")


def test_an_armed_table_goes_to_the_coils_and_its_time_and_its_stuck_coil_count(tmp_path):
    """The table keeps the clinic alone, as its rung is under 1,000 kVA. The decision puts the school back."""
    table = tmp_path / "customers.csv"
    table.write_text("id,bus,p_kw,q_kvar,utility\nclinic,b1,600,0,90\nschool,b1,399,0,9\nmill,b1,700,0,1\n")
    settings = {
        "customers": str(table),
        "events": None,
        "iterations": 1,
        "capacity_kva": 1010,
        "reserve_kva": 10,
    }
    settings |= {"start_on": True, "pre_arm": True, "assume_latency_ms": 1, "category": "III"}

    def run(name, *options):
        with switchboard("--delay-ms", 100, *options) as board:
            path = scenario(tmp_path, board, "[modbus]\ntimeout_s = 30\nread_back_ms = 50")
            return load_run(launch(load_scenario(path, **settings), tmp_path / name)[0]).iterations.iloc[0]

    row = run("sound")
    assert (row.cause, row.served_count, row.switchings) == ("", 2, 3)
    assert (row.round_trip_ms, row.table_ms >= 100, row.switch_ms >= 200) == (1, True, True)
    assert "did not follow the armed table: school stuck on" in run("welded", "--stuck-on", 1).cause


def test_fractions_of_a_load_are_refused(tmp_path):
    with switchboard() as board:
        done = hil_rig("run", scenario(tmp_path, board), "--algorithm", "elastic", cwd=tmp_path)
    assert done.returncode == 2
    assert "a coil is on or off" in done.stderr


def test_the_time_until_a_polled_loss_is_seen_is_on_the_clock(tmp_path):
    class LoseGeneration(Observer):
        def progress(self, rows):
            mbpoll(board.address, "-t", "4:float", "-B", "-r", 0, write=[1000])

    with switchboard("--capacity", 5000) as board:
        path = scenario(tmp_path, board, "[modbus]\ntimeout_s = 30\ncapacity = { register = 0 }")
        settings = load_scenario(path, iterations=2, rate_hz=2, start_on=True, deadline_ms=5000)
        rows = load_run(launch(settings, tmp_path / "run", observer=LoseGeneration())[0]).iterations
    assert rows.capacity_kva.tolist() == [5000, 1000]
    assert (rows.late_ms[1] > 400, rows.trip_element[1]) == (True, "UV2")
