"""Each end of the wire against the other end as it was released."""

import json

import pytest

from bridge import Client
from tests import peers, release


@pytest.fixture(scope="module")
def released():
    with release.controller() as endpoint:
        yield endpoint


def test_the_release_is_what_runs():
    assert release.python("-c", "import bridge; print(bridge.__file__)").stdout.startswith(
        str(release.folder())
    )


@pytest.mark.parametrize("as_json", [False, True])
def test_our_client_is_answered_by_the_released_controller(released, as_json):
    with Client(released, 30, json=as_json) as client:
        client.bid([6, 6, 4], [0, 0, 0], [12, 9, 1])
        assert client.decide(10).served.tolist() == [True, False, True]


def test_the_released_plant_runs_on_our_controller(tmp_path):
    with peers.controller() as endpoint:
        done = release.hil_rig(
            "run", "demo", "--controller", endpoint, "--iterations", 3, "--deadline-ms", 5000, "--json",
            "--out", tmp_path / "out",
        )  # fmt: skip
        checked = release.hil_rig("check-controller", endpoint)
    assert json.loads(done.stdout)["verdict"] == "pass", done.stderr
    assert checked.returncode == 0, checked.stdout
