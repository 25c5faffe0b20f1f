"""Our controller's socket file, and what a run records of its transport and its computer."""

import os
import shutil
import stat
import tempfile
from pathlib import Path

import numpy as np
import pytest
import zmq

import hil_rig
from bridge import BidSet
from hil_rig.controller.settings import ConnectionSettings, ControllerSettings
from hil_rig.controller.supervisor import LocalEndpoint, Supervisor
from hil_rig.record.reader import Record
from hil_rig.scenario.settings import Scenario
from tests.report import reading

posix = pytest.mark.skipif(os.name != "posix", reason="needs socket files")


@posix
@pytest.mark.parametrize("name", ["short", "long" * 30, "Zürich *"])
def test_the_folder_is_private_can_be_bound_and_leaves_nothing(tmp_path, monkeypatch, name):
    (tmp_path / name).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / name))
    local = LocalEndpoint()
    folder = Path(local.folder)
    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.bind(local.endpoint)
        assert stat.S_IMODE(folder.stat().st_mode) == 0o700 and (folder / "socket").is_socket()
        local.remove()
    assert not folder.exists() and not list((tmp_path / name).iterdir())


def test_without_socket_files_it_is_loopback(monkeypatch):
    monkeypatch.setattr(zmq, "has", lambda feature: False)
    assert (LocalEndpoint().endpoint, LocalEndpoint().folder) == ("tcp://127.0.0.1:*", "")


@posix
def test_a_restart_outlives_a_cleaner_of_temporary_files_and_leaves_nothing():
    bids = BidSet(np.array([6.0, 6.0]), np.zeros(2), np.array([1.0, 2.0]))
    with Supervisor(Scenario(timeout_s=60).part(ConnectionSettings), ControllerSettings()) as controller:
        controller.connect(bids)
        folder = Path(controller.endpoint().removeprefix("ipc://")).parent
        controller._process.kill()
        controller._process.wait(60)
        shutil.rmtree(folder)
        controller.recover(1, bids)
        assert controller.client.decide(10).served.tolist() == [False, True]
    assert not folder.exists()


@posix
def test_the_controller_removes_the_folder_if_the_plant_vanishes():
    with Supervisor(Scenario().part(ConnectionSettings), ControllerSettings()) as controller:
        path = Path(controller.endpoint().removeprefix("ipc://"))
        assert path.is_socket()
        controller._process.stdin.close()  # All that it sees of a plant that is killed.
        controller._process.wait(60)
        assert not path.parent.exists()


def test_a_run_records_its_transport_and_the_report_shows_the_noise_floor(tmp_path):
    hil_rig.run(out=tmp_path, customers=20, iterations=64, deadline_ms=60_000)
    with Record(tmp_path) as record:
        transport, floor = record.header.transport, record.header.noise_floor
    assert transport == ("ipc" if os.name == "posix" else "tcp")
    assert 1 <= floor["count"] <= 204 and 0 < floor["p50"] <= floor["p99"] <= floor["max"]
    text = reading.text(tmp_path / "report.html")
    assert f"round trip, over {transport}" in text and f"bare echo {floor['count']:.0f}" in text
