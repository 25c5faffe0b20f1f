"""Studies on a real Dask cluster."""

import os
import socket
import time
from contextlib import ExitStack

import pytest
from distributed import Client, Event
from msgspec.structs import replace

from hil_rig.errors import InputError, RunError
from hil_rig.studies.catalogue import settings_for
from hil_rig.studies.runner import job_of, run_study
from hil_rig.studies.schema import Settings, StudyTask
from hil_rig.tasks import cluster
from tests.cluster import Dask
from tests.peers import started, wait_until
from tests.processes import itself
from tests.studies.folders import SMALL_RATIOS, journal


@pytest.fixture
def dask(tmp_path_factory):
    with ExitStack() as stack:
        yield Dask(stack, tmp_path_factory.mktemp("dask"))


def run(out, address, name="ratios", watcher=lambda done, total: None, **options):
    return run_study(settings_for(name, **options), out, None, address, watcher)


def test_two_workers_one_of_them_killed_give_the_local_results(dask, local_ratios, tmp_path):
    workers = [dask.add_worker(), dask.add_worker()]
    with Client(dask.address, timeout=120, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
        for process in (dask.scheduler, *workers):
            assert {each.laddr.ip for each in itself(process).net_connections()} == {"127.0.0.1"}
        # One worker is held back, so that it surely has tasks of the study when it dies.
        held = min(client.nthreads())
        pid = client.run(os.getpid)[held]
        blocker = client.submit(time.sleep, 1000, workers=[held], pure=False)
        wait_until(client.call_stack)
        with started("study", *SMALL_RATIOS, "--scheduler", dask.address, "--out", tmp_path) as process:
            wait_until(lambda: journal(tmp_path) and len(client.processing()[held]) > 1)
            assert len(journal(tmp_path)) < 24
            next(worker for worker in workers if itself(worker).pid == pid).kill()
            _, errors = process.communicate(timeout=200)
        assert (process.returncode, errors) == (0, "")
        assert len(client.nthreads()) == 1
        del blocker
    assert len(journal(tmp_path)) == 24
    assert (tmp_path / "results.csv").read_bytes() == (local_ratios / "results.csv").read_bytes()


def test_a_timed_study_waits_for_an_idle_machine_and_runs_one_task_at_a_time(dask, tmp_path, monkeypatch):
    dask.add_worker(), dask.add_worker()
    with Client(dask.address, timeout=120, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
        client.get_task_stream()  # From here on, the scheduler keeps it.
        release = Event("release", client)
        other = client.submit(
            lambda: Event("release").wait(200), key="other", workers=[max(client.nthreads())]
        )
        wait_until(client.call_stack)
        with monkeypatch.context() as patch, pytest.raises(RunError, match="other tasks kept the machine"):
            patch.setattr(Settings, "timeout_s", 0.5)
            run(tmp_path, dask.address, "timing", sizes="10", repeats=4)
        release.set()
        other.result(60)
        run(tmp_path, dask.address, "timing", sizes="10", repeats=4)
        ours = [task for task in client.get_task_stream() if task["key"] != "other"]
    assert len(ours) == 4
    assert len({task["worker"] for task in ours}) == 1

    # The same cluster refuses a study from another release, and then loses its scheduler.
    replies = []
    job = replace(job_of(settings_for("timing"), StudyTask("CR", 10)), release="0.0.1")
    cluster.run_on_cluster([job], dask.address, True, lambda _, reply: replies.append(reply))
    assert "the task is from 0.0.1" in replies[0].message
    monkeypatch.setattr(cluster, "ANSWER_S", 1.0)
    with pytest.raises(RunError, match="no longer answers"):
        run(
            tmp_path / "lost",
            dask.address,
            "timing",
            lambda done, _: done and dask.scheduler.kill(),
            sizes="10",
        )
    assert len(journal(tmp_path / "lost")) == 1


def test_a_scheduler_without_workers_is_bad_input(dask, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "NO_WORKER_S", 0.1)
    with pytest.raises(InputError, match="has had no worker"):
        run(tmp_path, dask.address)


@pytest.mark.parametrize("listening", [False, True])
def test_a_closed_or_silent_port_is_bad_input(tmp_path, monkeypatch, capfd, listening):
    monkeypatch.setattr(cluster, "CONNECT_S", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        if listening:
            ours.listen()
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(InputError, match=f"no Dask scheduler answered at {address}"):
            run(tmp_path / "study", address)
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())
