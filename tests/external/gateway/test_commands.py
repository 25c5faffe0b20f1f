"""`hil-rig pscad` and `hil-rig udp`, whole, against the source model."""

import json
import math
import socket
import subprocess
import sys
from contextlib import contextmanager

import psutil
import pytest

from hil_rig.record.reader import Record
from tests.external.gateway.pscad_peer import Pscad
from tests.external.gateway.source_model import Source
from tests.processes import INTERRUPTIBLE, descendants, gone, interrupt
from tests.support import COMMAND, ROOT, hil_rig

DIMENSIONS = {"plant": (9, 8), "source": (3, 2)}
# The machine may be busy, and a round trip of 100 ms would trip the source.
PATIENT = ("--deadline-ms", 5000, "--json")


def case(folder, arrangement, steps=1000, **settings):
    source = Source()
    model = source.as_plant if arrangement == "plant" else source.as_source
    return source, Pscad(folder, model, {1: DIMENSIONS[arrangement]}, steps, **settings)


def iterations(out, *columns):
    with Record(out) as record:
        return list(record.query(f"SELECT {', '.join(columns)} FROM iterations"))


@pytest.mark.parametrize("arrangement", DIMENSIONS)
def test_a_slow_controller_deepens_and_lengthens_the_sag_until_it_trips(cosim, tmp_path, arrangement):
    def run(name, *options):
        source, pscad = case(tmp_path, arrangement)
        with pscad:
            scenario = f"pscad-{arrangement}"
            done = hil_rig("pscad", pscad.cfg, "--scenario", scenario, "--out", tmp_path / name, *options)
        assert pscad.completed, done.stderr
        assert len(source.voltages) == 1000
        rows = iterations(tmp_path / name, "time_s", "capacity_kva", "round_trip_ms", "sag_pu", "sag_ms")
        assert [row[:2] for row in rows] == [(0.1, 4000), (0.4, 1500)]
        *_, round_trip_ms, sag_pu, sag_ms = rows[1]
        assert sag_pu == pytest.approx(min(source.voltages), rel=0.01)
        assert sag_ms == pytest.approx(sum(v < 0.885 for v in source.voltages), abs=3)
        # The load falls in the first step that begins after the round trip and the breakers' 50 ms.
        lowest_step = 1 + source.voltages.index(min(source.voltages))
        assert lowest_step == 400 + math.ceil(round_trip_ms + 50)
        assert 1.45 < math.hypot(sum(pscad.received[-1][::2]), sum(pscad.received[-1][1::2])) <= 1.5
        return done.returncode, json.loads(done.stdout), sag_pu, sag_ms

    status, summary, quick_pu, quick_ms = run("quick", *PATIENT)
    assert (status, summary["verdict"]) == (0, "pass")
    solved = 0 if arrangement == "source" else None
    assert summary["failed"] == {
        "deadline": 0,
        "capacity": 0,
        "voltage": 0,
        "rating": solved,
        "trip": 0,
        "solve": solved,
        "service": 0,
        "frequency": None,
        "limits": None,
        "data": None,
    }
    assert (tmp_path / "quick" / "report.html").exists()

    status, summary, slow_pu, slow_ms = run("slow", *PATIENT, "--delay-ms", 250)
    assert (status, summary["trip_elements"]) == (1, {"UV2": 1})
    # By hand: 1.2 x 1.5 / 4 x 0.85².
    assert slow_pu == pytest.approx(0.325, abs=0.01)
    assert slow_pu < quick_pu
    assert slow_ms > quick_ms + 150


def test_a_pscad_that_ends_early_never_passes_and_the_record_is_kept(cosim, tmp_path):
    _, pscad = case(tmp_path, "plant", steps=800, time_s=1.0)
    with pscad:
        done = hil_rig("pscad", pscad.cfg, "--out", tmp_path / "run", *PATIENT)
    summary = json.loads(done.stdout)
    assert (done.returncode, summary["verdict"], summary["iterations"]) == (3, "incomplete", 2)
    assert done.stderr.count("\n") == 1
    assert "its run has ended" in done.stderr
    assert not pscad.completed


@contextmanager
def waiting_for_a_frozen_pscad(folder):
    _, pscad = case(folder, "plant", steps=700, time_s=1.0, ending="freeze")
    command = [*COMMAND, "pscad", pscad.cfg, "--out", folder / "run", "--json"]
    with pscad, subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **INTERRUPTIBLE) as launcher:
        try:
            assert pscad.stopped.wait(200)
            children = descendants(launcher)
            assert len(children) == 3
            yield launcher
            psutil.wait_procs(children, timeout=5)
            assert not [child for child in children if not gone(child)]
        finally:
            launcher.kill()
    assert not pscad.completed


def test_a_killed_launcher_leaves_no_child_though_the_vendor_holds_the_gil(cosim, tmp_path):
    with waiting_for_a_frozen_pscad(tmp_path) as launcher:
        launcher.kill()
    assert iterations(tmp_path / "run", "capacity_kva") == [(4000,)]


def test_ctrl_c_ends_the_vendors_wait_and_keeps_the_iteration_under_way(cosim, tmp_path):
    with waiting_for_a_frozen_pscad(tmp_path) as launcher:
        interrupt(launcher)
        summary = json.loads(launcher.communicate(timeout=60)[0])
    assert (launcher.returncode, summary["status"], summary["iterations"]) == (130, "interrupted", 2)


def test_describe_needs_no_cfg_and_a_run_names_the_missing_one(tmp_path):
    lines = hil_rig("pscad", "--scenario", "pscad-source", "--describe").stdout.splitlines()
    assert {"Channel ID: 1", "Sending Data Dimension: 3", "Receiving Data Dimension: 2"} <= set(lines)
    assert ["sends", "2", "capacity", "MVA"] in [line.split() for line in lines]
    done = hil_rig("pscad", "gone.cfg", cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert done.stderr.startswith("gone.cfg: No such file")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("frame", "pace"), [("gtnet", "lockstep"), ("opal-rt", "lockstep"), ("villas", "free")]
)
def test_each_udp_frame_closes_the_loop_with_a_peer_process(tmp_path, frame, pace):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    command = [sys.executable, "-m", "tests.external.gateway.udp_peer", frame, port, pace]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, cwd=ROOT
    ) as peer:
        addresses = "--peer", peer.stdout.readline().strip(), "--listen", port
        # A peer that does not wait feels a busy machine's delays, which category III rides through.
        options = "--frame", frame, "--duration-s", 1.5, "--category", "III", "--out", tmp_path
        done = hil_rig("udp", "udp-plant", *addresses, *options, *PATIENT)
        p_mw, q_mvar, *words = json.loads(peer.communicate(timeout=60)[0])
    summary = json.loads(done.stdout)
    assert summary["status"] == "complete"
    assert summary["first_failure"] == {}
    # A busy machine can drop the frames of a peer that does not wait, and only that may leave a check open.
    if pace == "lockstep":
        assert summary["inconclusive"] == {}
    assert all("nothing is known of" in why for why in summary["inconclusive"].values())
    assert iterations(tmp_path, "capacity_kva") == [(4000,), (1500,)]
    assert summary["sag_pu"] < 0.5

    with Record(tmp_path) as record:
        served = record.served(iterations(tmp_path, "served")[1][0])
        p_kw, q_kvar = record.customers.p_kw[served].sum(), record.customers.q_kvar[served].sum()
    assert [int(word) >> bit & 1 for word in words for bit in range(24)][:1500] == served.tolist()
    assert (1000 * p_mw, 1000 * q_mvar) == pytest.approx((p_kw, q_kvar))
    assert 1450 < math.hypot(p_kw, q_kvar) < 1500
