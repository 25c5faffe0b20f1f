"""The Windows build from end to end. `.ci/windows` runs these under Wine."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from bridge.children import end_child, start_child
from hil_rig.record.reader import Record
from tests.external.gateway import vendor
from tests.external.gateway.pscad_peer import Pscad
from tests.external.gateway.source_model import Source
from tests.peers import first_line, started, wait_until
from tests.processes import descendants, gone, interrupt
from tests.support import COMMAND, ROOT, hil_rig

PATIENT = ("--deadline-ms", 20_000, "--start-timeout-s", 200)


def summary_of(result):
    assert result.stdout.startswith("{"), result.stderr
    return json.loads(result.stdout)


def iterations(folder):
    if not (folder / "run.sqlite").exists():
        return 0
    try:
        with Record(folder) as record:
            return record.iteration_count
    except ValueError:  # Its tables are not made yet.
        return 0


def test_the_demo_passes_and_leaves_its_report(tmp_path):
    # A what-if, since a machine that is busy for a moment would otherwise trip the source.
    result = hil_rig("run", *PATIENT, "--assume-latency-ms", 5, cwd=tmp_path)
    assert (result.returncode, "PASS" in result.stdout) == (0, True), result.stdout + result.stderr
    (report,) = tmp_path.glob("runs/*/report.html")
    assert "All 200 iterations" in report.read_text("utf-8")


def test_a_dynamic_island_rides_through_a_quick_decision_and_not_a_slow_one(tmp_path):
    quick, slow = (
        summary_of(
            hil_rig("run", "diesel-island", *PATIENT, "--assume-latency-ms", ms, "--json", cwd=tmp_path)
        )
        for ms in (5, 5000)
    )
    assert (quick["verdict"], quick["failed"]["frequency"]) == ("pass", 0)
    assert (slow["verdict"], bool(slow["failed"]["trip"])) == ("fail", True)
    assert slow["frequency_hz"]["min"] < quick["frequency_hz"]["min"] < 60


@pytest.mark.parametrize("ending", ["ctrl-c", "kill"])
def test_a_run_that_is_ended_leaves_no_process_and_no_pass(tmp_path, ending):
    options = ("--customers", 50, "--capacity", 100, "--rate", 20, "--iterations", 100_000, "--out", tmp_path)
    with started("run", *options, *PATIENT) as launcher:
        wait_until(lambda: iterations(tmp_path) or launcher.poll() is not None, 240)
        (controller,) = descendants(launcher)
        if ending == "kill":
            launcher.kill()
        else:
            interrupt(launcher)
            launcher.communicate(timeout=120)
            assert launcher.returncode == 130
            assert (tmp_path / "report.html").exists()
        wait_until(lambda: gone(controller), 60)
    summary = summary_of(hil_rig("report", tmp_path, "--json"))
    assert (summary["verdict"], summary["iterations"] > 0) == ("incomplete", True)


def test_a_child_is_one_process_in_our_environment_so_that_killing_it_leaves_none(tmp_path, monkeypatch):
    (tmp_path / "who.py").write_text("import json, os, sys\nprint(json.dumps([os.getpid(), sys.prefix]))")
    monkeypatch.syspath_prepend(tmp_path)
    child = start_child("who")
    try:
        assert json.loads(first_line(child)) == [child.pid, sys.prefix]
    finally:
        end_child(child)


def test_a_folder_and_names_outside_the_code_page(tmp_path):
    folder = tmp_path / "Zoë's Wyspa Żółta 島"
    shutil.copytree(ROOT / "docs/examples/village", folder / "sieć")
    (folder / "odbiorcy.csv").write_bytes("id;bus;kW;PF;priority\nMłyn Łąka;town;80;0,9;1\n".encode("cp1250"))
    # As for a user, output that is not to a console is in the system's code page.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONIOENCODING"}
    environment["TEMP"] = environment["TMP"] = str(folder)

    def command(*arguments):
        done = subprocess.run(
            [*COMMAND, *map(str, arguments)], capture_output=True, cwd=folder, env=environment, timeout=240
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    inputs = (
        "--feeder",
        "sieć\\Master.dss",
        "--customers",
        "odbiorcy.csv",
        "--capacity",
        "150%",
        "--iterations",
        2,
    )
    assert b"PASS" in command("run", *inputs, *PATIENT, "--out", "wynik ż")
    assert "Młyn Łąka" in command("export", "wynik ż", "--table", "decisions").decode("utf-8")
    assert (folder / "wynik ż/inputs/model/Master.dss").exists()


def test_the_gateway_on_the_vendors_own_wheel(tmp_path):
    """The stand-in transport lies in a folder that the vendor's library cannot spell."""
    (folder := tmp_path / "电网 Ż").mkdir()
    library = shutil.copy(vendor.transport(), folder / "ComFab.dll")
    source = Source()
    with Pscad(folder, source.as_plant, {1: (9, 8)}, 1000) as pscad:
        pscad.cfg.write_text(
            pscad.cfg.read_text("utf-8").replace(str(vendor.transport()), str(library)), "utf-8"
        )
        options = ("--delay-ms", 250, "--deadline-ms", 20_000, "--json")
        summary = summary_of(hil_rig("pscad", pscad.cfg, *options, cwd=tmp_path))
    assert (pscad.completed, len(source.voltages)) == (True, 1000)
    assert (summary["status"], summary["trip_elements"]) == ("complete", {"UV2": 1})
