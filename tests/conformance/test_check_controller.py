import json

import pytest

from hil_rig.conformance.probe import ControllerUnderTest
from hil_rig.conformance.runner import run_checks
from hil_rig.curtailment import ALGORITHMS
from tests.conformance.controllers import Sound, in_thread, ours
from tests.support import hil_rig


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_each_of_our_algorithms_passes(algorithm):
    aware = ALGORITHMS[algorithm].needs_network
    with ours("--algorithm", algorithm, *(["--feeder", "canadian-4bus"] if aware else [])) as endpoint:
        trial = ControllerUnderTest(endpoint, None, "", 60.0, "b1")
        others = [finding for finding in run_checks(trial) if finding.verdict != "pass"]
    assert (trial.traits.name, trial.traits.network_aware) == (algorithm, aware)
    assert [finding.verdict for finding in others] == [None] * (5 if aware else 0), others


def test_a_failure_is_printed_with_its_cause_and_gives_status_1():
    class Reckless(Sound):
        def limit(self, event):
            return event.capacity_kva

    with in_thread(Reckless()) as endpoint:
        done = hil_rig("check-controller", endpoint)
    failure, last = (line for line in done.stdout.splitlines() if line.startswith("FAIL"))
    assert done.returncode == 1
    assert failure.split()[1] == "reserve" and failure.endswith("less a reserve of 170")
    assert last == f"FAIL: Reckless at {endpoint} passed 25 of 26 checks, 1 failed"


def test_the_bus_goes_to_a_network_aware_controller():
    class Aware(Sound):
        network_aware = True

    controller = Aware()
    with in_thread(controller) as endpoint:
        done = hil_rig("check-controller", endpoint, "--bus", "671", "--json")
    result = json.loads(done.stdout)
    assert (done.returncode, result["verdict"], result["failed"]) == (0, "pass", [])
    assert (result["controller"], result["network_aware"]) == ("Aware", True)
    assert {check["name"]: check["verdict"] for check in result["checks"]}["capacity"] is None
    assert {bids.points for _, bids in controller.standing.values()} == {("671",)}


def test_silence_gives_status_3_and_names_the_endpoint():
    class Mute(Sound):
        def frames(self, identity, frame):
            return []

    with in_thread(Mute()) as endpoint:
        done = hil_rig("check-controller", endpoint, "--timeout-s", 0.2, "--json")
    assert (done.returncode, done.stdout) == (3, "")
    assert done.stderr.startswith(f"nothing answered at {endpoint} within 0.2 s")
    assert done.stderr.count("\n") == 1


def test_a_controller_with_keys_and_a_switching_penalty_passes_for_an_allowed_client_only(tmp_path):
    hil_rig("keys", tmp_path, "--client", "bench")
    with ours("--keys", tmp_path, "--switching-penalty", 100) as endpoint:
        assert (
            hil_rig("check-controller", endpoint, "--keys", tmp_path, "--key-name", "bench").returncode == 0
        )
        without = hil_rig("check-controller", endpoint, "--timeout-s", 0.3)
    assert without.returncode == 3 and "--keys" in without.stderr


@pytest.mark.parametrize(
    ("options", "cause"), [([], "write it as tcp://HOST:PORT"), (["--timeout-s", "nan"], "--timeout-s: nan")]
)
def test_bad_input_gives_status_2(options, cause):
    done = hil_rig("check-controller", "no endpoint", *options)
    assert done.returncode == 2 and cause in done.stderr
