import json
import os
import re
import subprocess
import sys
from xml.etree import ElementTree

import pytest
from typer.testing import CliRunner

from hil_rig.cli.app import COMMANDS, app
from hil_rig.cli.output import plain, print_table
from tests.support import COMMAND, hil_rig

HEADER = "id,bus,p_kw,q_kvar,utility\n"


def test_json_is_all_that_is_printed_and_a_pipe_gets_no_progress(tmp_path):
    result = hil_rig("run", "--iterations", 20, "--deadline-ms", 5000, "--json", cwd=tmp_path)
    summary = json.loads(result.stdout)
    assert (result.returncode, result.stderr) == (0, "")
    assert (summary["verdict"], summary["iterations"], summary["customers"]) == ("pass", 20, 1500)
    assert summary["failed"] == dict.fromkeys(
        ["deadline", "capacity", "voltage", "rating", "trip", "solve", "service"], 0
    ) | dict.fromkeys(["frequency", "limits", "data"])
    assert all(
        0 < summary[name]["p50"] <= summary[name]["p99"] <= summary[name]["max"]
        for name in ("round_trip_ms", "decide_ms", "loop_ms")
    )
    (folder,) = (tmp_path / "runs").iterdir()
    assert {path.name for path in folder.iterdir()} == {"run.sqlite", "report.html", "scenario.toml"}

    again = hil_rig("run", "--out", folder)
    assert (again.returncode, again.stdout) == (2, "")
    assert "never overwritten" in again.stderr


def test_a_failure_has_status_1_a_next_step_and_junit(tmp_path):
    result = hil_rig("run", "weak-feeder", "--deadline-ms", 5000, "--junit", "out/junit.xml", cwd=tmp_path)
    assert result.returncode == 1
    assert re.search(r"voltage +FAIL +20 of 20 failed; 0\.94", result.stdout)
    assert "Next: Try --algorithm gra-pf" in result.stdout
    suite = ElementTree.parse(tmp_path / "out/junit.xml").find("testsuite")
    failed = {case.get("name") for case in suite if case.find("failure") is not None}
    assert ("voltage" in failed, "deadline" in failed, suite.get("tests")) == (True, False, "11")
    assert suite.get("failures") == str(len(failed))


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (
            "a,b1,1,0,1\nb,b7,1,0,1\n",
            [],
            'c.csv, row 3: bus "b7" is not in canadian-4bus (its load buses: b1, b2, b3, b4)',
        ),
        ("a,b1,1,0,-1\n", [], "c.csv, row 2"),
        ("a,b1,1,0,1\n", ["--capacity", "-5"], "capacity_kva: expected a number >= 0"),
        ("a,b1,1,0,1\n", ["--feeder", "none.dss"], "none.dss: no such file"),
        ("a,b1,1,0,1\n", ["--algorithm", "json:nothing"], "nothing"),
    ],
)
def test_bad_input_is_one_line_with_status_2_and_no_half_made_run(tmp_path, rows, options, message):
    (tmp_path / "c.csv").write_text(HEADER + rows)
    result = hil_rig("run", "--customers", "c.csv", *options, cwd=tmp_path)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert message in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["c.csv"]


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_is_shown_progress(tmp_path):
    ours, theirs = os.openpty()
    arguments = ["run", "--rate", "100", "--iterations", "50", "--deadline-ms", "5000"]
    subprocess.run(
        [*COMMAND, *arguments],
        stderr=theirs,
        stdout=subprocess.DEVNULL,
        cwd=tmp_path,
        timeout=200,
        check=True,
    )
    assert re.search(r"\d+ of 50  failed 0  round trip [\d.]+ ms", os.read(ours, 4000).decode())
    os.close(ours)
    os.close(theirs)


def test_init_writes_a_scenario_that_runs_with_its_comments_switched_on(tmp_path):
    assert hil_rig("init", "my study", "--feeder", "rbts-bus4", cwd=tmp_path).returncode == 0
    scenario = tmp_path / "my study/scenario.toml"
    text = re.sub(r"(?m)^# (?!capacity_profile)(\w+ = )", r"\1", scenario.read_text())
    scenario.write_text(text.replace("16.7", "5000"))
    summary = json.loads(hil_rig("run", scenario, "--json", cwd=tmp_path).stdout)
    assert (summary["status"], summary["customers"], summary["deadline_ms"]) == ("complete", 7, 5000)
    assert hil_rig("init", "my study", cwd=tmp_path).returncode == 2
    assert "5000" in scenario.read_text()


def test_run_works_in_a_script_with_no_main_guard_and_under_an_event_loop(tmp_path):
    (tmp_path / "script.py").write_text(
        "import asyncio, hil_rig\n"
        "async def cell(): return hil_rig.run('demo', iterations=2, deadline_ms=5000)\n"
        "print(asyncio.run(cell()).verdict)\n"
    )
    assert (
        subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path, text=True, timeout=200)
        == "pass\n"
    )


@pytest.mark.parametrize("name", ["", *COMMANDS])
def test_each_help_has_an_example(name):
    words = [name.replace("_", "-")] if name else []
    assert " ".join(["Example: hil-rig", *words]) in CliRunner().invoke(app, [*words, "--help"]).output


@pytest.mark.parametrize("arguments", [["--version"], ["--help"], ["run", "--help"]])
def test_help_and_version_load_nothing_heavy(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "hil_rig", *arguments]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert "hil-rig" in result.stdout
    assert "typer" in result.stderr
    assert not re.search(r"\b(numba|pandas|opendssdirect|dss)\b", result.stderr)


def test_users_text_stays_text_on_the_terminal(capsys):
    print_table(["id"], [["[red]x[/red] :smile:"], ["\x1b[2J"]])
    assert [line.strip() for line in capsys.readouterr().out.splitlines()[2:]] == [
        "[red]x[/red] :smile:",
        r"\x1b[2J",
    ]
    assert plain("a\nb") == r"a\nb"


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["run", "--bogus"], "--bogus"),
        (["run", "--seed", "x"], "--seed"),
        (["run", "--junit", "."], "--junit"),
    ],
)
def test_a_wrong_option_is_one_line_with_status_2(tmp_path, arguments, named):
    result = hil_rig(*arguments, cwd=tmp_path)
    (line,) = result.stderr.splitlines()
    assert (result.returncode, named in line, list(tmp_path.iterdir())) == (2, True, [])


def test_a_run_with_invalid_replies_is_told_to_mend_those_first_and_that_nobody_was_served(tmp_path):
    (tmp_path / "mine.py").write_text("def boom(p, q, u, capacity):\n    return 1 / 0\n")
    options = "--algorithm", "mine:boom", "--fallback", "shed-all", "--breaker-ms", 500
    result = hil_rig("run", "islanding", *options, cwd=tmp_path)
    (step,) = re.findall("Next: .*", result.stdout)
    assert "no valid reply" in step
    assert "UV2 tripped" in result.stdout
    assert "nobody was served" in result.stderr
