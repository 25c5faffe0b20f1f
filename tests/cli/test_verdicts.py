"""What a run did not show reaches the exit status, the terminal, the report and JUnit."""

import json
from xml.etree import ElementTree

import pytest

from hil_rig import InputError, run
from tests.support import hil_rig

QUIET = ["run", "--customers", 10, "--capacity", 20, "--iterations", 2, "--deadline-ms", 5000]
GREEN = '<?xml version="1.0"?><testsuites><testsuite><testcase name="trip"/></testsuite></testsuites>'


def test_a_run_with_no_loss_passes_and_says_that_trip_was_not_tested(tmp_path):
    done = hil_rig(*QUIET, cwd=tmp_path)
    assert (done.returncode, "PASS (untested: data, frequency, limits, trip)\n" in done.stdout) == (0, True)
    assert "no event overloaded the source" in done.stdout


def test_requiring_it_gives_status_4_and_an_error_in_junit(tmp_path):
    done = hil_rig(*QUIET, "--require", "trip", "--junit", "j.xml", "--out", "out", "--json", cwd=tmp_path)
    summary = json.loads(done.stdout)
    assert (done.returncode, summary["verdict"], summary["failed"]["trip"]) == (4, "inconclusive", 0)
    assert (list(summary["inconclusive"]), list(summary["untested"])) == (
        ["trip"],
        ["data", "frequency", "limits"],
    )
    cases = {
        case.get("name"): [part.tag for part in case]
        for case in ElementTree.parse(tmp_path / "j.xml").iter("testcase")
    }
    assert (cases["trip"], cases["frequency"], cases["voltage"]) == (["error"], ["skipped"], ["system-out"])
    assert "cannot vouch for trip" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "words", [["--junit", "j.xml", "--no-such-option"], ["--junit=j.xml", "--customers", "gone.csv"]]
)
def test_an_earlier_junit_file_does_not_survive_a_broken_run(tmp_path, words):
    (tmp_path / "j.xml").write_text(GREEN)
    assert hil_rig("run", *words, cwd=tmp_path).returncode == 2
    assert not (tmp_path / "j.xml").exists()


def test_another_file_named_by_mistake_is_not_removed_for_a_broken_run(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert hil_rig("run", "--junit", "notes.txt", "--no-such-option", cwd=tmp_path).returncode == 2
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"require": ["trips"]}, "require: 'trips' is not a check"),
        ({"require": "trip", "waive": ["TRIP"]}, "also required"),
    ],
)
def test_a_wrong_check_is_refused(settings, words):
    with pytest.raises(InputError, match=words):
        run(**settings)
