"""GOOSE: its frames without a network, and a loop with libiec61850 in a network namespace of the test's own."""

import csv
import itertools
import json
import subprocess
import sys
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

if sys.platform != "linux":
    pytest.skip("GOOSE needs Linux", allow_module_level=True)

from open61850 import scl
from open61850.data import BitStringData, BoolData, FloatData, StructureData, TimestampData
from open61850.goose import GoosePDU, decode_goose_frame, encode_goose_frame

from hil_rig.devices.live import goose
from hil_rig.devices.live.goose_blocks import RIG, control_blocks
from hil_rig.devices.live.goose_server import GooseOrders, GoosePublisher
from hil_rig.devices.live.journal import JournalReader
from hil_rig.devices.live.port import PortSetup, ServerPort
from hil_rig.devices.live.snapshot import MOST_SERVERS, PointSnapshot, SharedSnapshot
from hil_rig.errors import InputError
from hil_rig.experiment.live import LiveOptions, LiveSite
from hil_rig.scenario.files import load_scenario
from tests.live import SITE
from tests.support import COMMAND, lacking, program

NAMES = [
    "frequency_hz",
    "unit.g1.kw",
    "unit.g1.online",
    "breaker.a.command",
    "breaker.b.command",
    "unit.g1.kw_set",
]
A, B, SET_POINT = NAMES[3:]
TRIPS, CLOSES, SET_POINTS = 0x2001, 0x2101, 0x2201
MAC, NOON, SECOND_NS = "02:00:00:00:00:01", datetime(2030, 1, 1, 12, tzinfo=UTC), 10**9


def frame(state, sequence, *members, appid=TRIPS, source=MAC, time_s=0, test=False, commission=False):
    members = [BoolData(each) if isinstance(each, int) else each for each in members]
    changed = NOON + timedelta(seconds=time_s)
    head = "Relay/LLN0$GO$g", 2000, "Relay/LLN0$d", "g", changed
    message = GoosePDU(*head, state, sequence, test, 1, commission, len(members), members)
    return encode_goose_frame(message, dst_mac="01:0c:cd:01:00:09", src_mac=source, app_id=appid)


class Listener:
    """A real port with both breakers closed. Calling it gives a frame's orders, or the cause of its refusal."""

    def __init__(self, folder, monkeypatch):
        shared = SharedSnapshot(len(NAMES))
        shared.write(PointSnapshot(1, 0, 0, (0,) * MOST_SERVERS, np.array([60.0, 100, 1, 1, 1, 100])))
        self.port = ServerPort(PortSetup("", None, NAMES, shared.name, str(folder / "journal"), 0))
        shared.unlink()
        monkeypatch.setattr("hil_rig.devices.live.port.REQUESTS_APART_NS", -1)
        self.journal, self.orders = (
            JournalReader(folder / "journal"),
            GooseOrders(self.port, control_blocks(NAMES)),
        )

    def __call__(self, raw, at_s=1):
        self.orders.receive(raw, round(at_s * SECOND_NS))
        self.port.tick()
        entries = self.journal.take()
        orders = {entry.text: entry.value for entry in entries if entry.kind == "order"}
        return orders or "".join(entry.text for entry in entries if entry.kind == "refused")


@pytest.fixture
def hear(tmp_path, monkeypatch):
    return Listener(tmp_path, monkeypatch)


def test_trips_and_closes_act_as_they_rise_and_a_held_trip_wins(hear):
    assert not hear(frame(1, 0, 0, 0))
    assert hear(frame(2, 0, 1, 0)) == {A: 0}
    assert not hear(frame(1, 0, 1, 0, appid=CLOSES))
    assert not hear(frame(3, 0, 0, 0))
    assert not hear(frame(1, 1, 1, 0, appid=CLOSES))
    assert not hear(frame(2, 0, 0, 0, appid=CLOSES))
    assert hear(frame(3, 0, 1, 0, appid=CLOSES)) == {A: 1}
    assert not hear(frame(1, 0, FloatData(0), appid=SET_POINTS))
    assert hear(frame(2, 0, FloatData(250.5), appid=SET_POINTS)) == {SET_POINT: 250.5}


def test_frames_that_must_not_trip_are_refused_with_their_cause(hear):
    assert not hear(frame(5, 3, 0, 0))
    assert not hear(frame(5, 3, 0, 0))
    assert not hear(frame(6, 0, 1, 1, appid=0x3000))
    whole = frame(6, 0, 1, 1)
    for raw, cause in (
        (frame(6, 0, 1, 1, test=True), "marked as a test"),
        (whole[:18] + b"\x80" + whole[19:], "marked as a test"),
        (frame(6, 0, 1, 1, commission=True), "needs commissioning"),
        (frame(4, 9, 1, 1), "stale: stNum 4, sqNum 9 came after 5, 3"),
        (frame(5, 2, 0, 0), "stale"),
        (frame(5, 4, 1, 1), "stNum is still 5"),
        (frame(6, 0, 1, 1, source="02:00:00:00:00:02"), "has this APPID"),
        (frame(6, 0, 1), "has 1 values, not 2"),
        (frame(6, 0, 1, FloatData(1)), "must hold Booleans"),
        (frame(1, 0, FloatData(np.nan), appid=SET_POINTS), "must hold finite floats"),
        (whole[:-1], "shorter than it says"),
        (whole[:22] + bytes(len(whole) - 22), "malformed"),
    ):
        assert cause in hear(raw)
    assert hear(whole) == {A: 0, B: 0}


def test_a_value_of_bad_or_test_quality_is_left_out(hear):
    def member(quality):
        return StructureData([BoolData(True), BitStringData(quality, 3), TimestampData(NOON)])

    assert not hear(frame(1, 0, member(b"\x40\x00"), member(b"\x00\x10")))
    assert hear(frame(2, 0, member(b"\xc0\x00"), member(b"\x00\x00"))) == {B: 0}


@pytest.mark.parametrize(
    ("before", "after", "at_s"),
    [(2**32 - 1, frame(1, 0, 1, 0), 1), (9, frame(1, 0, 1, 0, time_s=5), 1), (9, frame(1, 0, 1, 0), 4.1)],
    ids=["rolled over", "restarted", "restarted with no clock"],
)
def test_a_publisher_may_count_from_1_again(hear, before, after, at_s):
    assert not hear(frame(before, 0, 0, 0))
    assert hear(after, at_s) == {A: 0}


def test_a_publisher_is_alive_for_as_long_as_its_last_real_frame_says(hear):
    assert not hear.orders.is_alive(SECOND_NS)
    hear(frame(1, 0, 0, 0), at_s=1)
    hear(frame(1, 1, 0, 0), at_s=2)
    hear(frame(1, 2, 0, 0, test=True), at_s=3)
    assert hear.orders.is_alive(3.9 * SECOND_NS) and not hear.orders.is_alive(4.1 * SECOND_NS)


def test_a_change_is_repeated_ever_more_slowly_down_to_the_heartbeat():
    def send():
        message, now_ns = decode_goose_frame(publisher.frame(), strict=True)[1], publisher.due_ns
        publisher.sent(now_ns)
        wait_ms = (publisher.due_ns - now_ns) / 1e6
        assert message.time_allowed_to_live >= 2 * wait_ms
        return message.st_num, message.sq_num, wait_ms, [member.value for member in message.all_data]

    publisher = GoosePublisher(control_blocks(NAMES)[1], NAMES, MAC)
    publisher.update(np.array([60, 100.0]))
    waits_ms = [4, 8, 16, 32, 64, 128, 256, 512, 1000, 1000]
    assert [send() for _ in waits_ms] == [(1, count, ms, [60, 100]) for count, ms in enumerate(waits_ms)]
    publisher.update(np.array([60.0005, 100.05]))
    assert send() == (1, 10, 1000, [60, 100])
    publisher.update(np.array([59.99, 100.0]))
    assert publisher.due_ns == 0 and send() == (2, 0, 4, [59.99, 100])


def test_a_large_site_fits_ethernet_frames_and_its_scl_describes_them(tmp_path):
    names = [f"breaker.<{number}>.{part}" for part in ("kw", "closed", "command") for number in range(401)]
    rows = goose.describe(goose.configure("rig0", names, {}), names, tmp_path)
    assert [row["name"] for row in rows] == names[401:802] + names[:401] + 2 * names[802:]
    ieds = scl.load_ieds(tmp_path / "goose.scd")
    described = {each.gocb_ref: each for ied in ieds for each in ied.goose_controls}
    sizes = {each.name: len(each.members) for ied in ieds for each in ied.data_sets}
    assert {(row["control_block"], row["appid"]) for row in rows} == {
        (reference, each.address.app_id) for reference, each in described.items()
    }
    assert len(described) == 2 + 3 + 2 + 2
    for block in control_blocks(names):
        if block.role.ied == RIG:
            publisher = GoosePublisher(block, names, MAC)
            publisher.update(np.ones(len(names)))
            assert len(publisher.frame()) <= 1500
            head, message = decode_goose_frame(publisher.frame(), strict=True)
            control = described[message.gocb_ref]
            assert (message.dat_set, message.conf_rev) == (control.data_set_reference, control.conf_rev)
            assert (head.dst_mac, head.app_id) == (
                control.address.mac.lower().replace("-", ":"),
                control.address.app_id,
            )
            assert len(message.all_data) == sizes[control.dat_set]


def test_an_interface_that_is_not_there_is_refused(hear):
    with pytest.raises(InputError, match="is not the name of a network interface"):
        goose.configure("", NAMES, {})
    with pytest.raises(InputError, match='there is no interface "no-such-link"'):
        goose.serve(hear.port, goose.configure("no-such-link", NAMES, {}))


@contextmanager
def namespace():
    """Yields the start of a command that runs in it. Having no name, it ends with its last process."""
    ip = program("ip", "/usr/sbin/ip")
    steps = [f"{ip} link add name rig{n} type veth peer name relay{n}" for n in range(2)]
    steps += [f"{ip} link set {end}{n} up" for end in ("rig", "relay") for n in range(2)]
    command = [program("unshare"), "--net", "sh", "-c", " && ".join([*steps, "echo ready", "exec cat"])]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        if holder.stdout.readline() != b"ready\n":
            lacking("the right to make a network namespace with a veth pair")
        yield [program("nsenter"), f"--net=/proc/{holder.pid}/ns/net"]


@contextmanager
def running(*command):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(list(map(str, command)), **pipes, encoding="utf-8") as process:
        try:
            yield process
        finally:
            process.kill()


def test_libiec61850_saves_the_island_and_no_other_interface_hears_of_it(tmp_path):
    if not find_spec("pyiec61850"):
        lacking("pyiec61850-ng")
    described, out = tmp_path / "points.json", tmp_path / "run"
    rows = LiveSite(load_scenario(SITE), LiveOptions({"goose": "rig0"})).describe(None)["goose"]
    described.write_text(json.dumps({"points": rows}))
    peer = [sys.executable, Path(__file__).with_name("goose_peer.py")]
    live = [*COMMAND, "live", SITE, "--goose", "rig0", "--duration-s", 3, "--out", out, "--json"]
    with (
        namespace() as inside,
        running(*inside, *peer, "relay0", described) as relay,
        running(*inside, *peer, "relay1", described) as bystander,
        running(*inside, *live) as rig,
    ):
        printed, errors = rig.communicate(timeout=240)
        assert rig.returncode == 0, printed + errors
        heard = [each.communicate(timeout=60) for each in (relay, bystander)]
        assert relay.returncode == bystander.returncode == 0, heard
    # libiec61850 may print lines of its own.
    seen, unseen = (json.loads(lines[lines.index("{") : lines.rindex("}") + 1]) for lines, _ in heard)
    summary = json.loads(printed)
    assert unseen["states"] == []
    assert "has no authentication" in errors
    assert [warning for warning in summary["warnings"] if "marked as a test" in warning]
    with (out / "live/orders.csv").open() as file:
        assert [row[1:] for row in csv.reader(file)][1:] == [["breaker.chillers.command", "0.0"]]
    assert 0 < summary["reaction_ms"]["max"] < summary["budget_ms"]
    assert seen["lowest_hz"] == pytest.approx(summary["frequency_hz"]["min"], abs=0.01)
    # g2 is lost, and the chillers' breaker opens.
    assert seen["states"][-1][0] == 3
    for (state, sequence), after in itertools.pairwise(seen["states"]):
        assert after in ([state, sequence + 1], [state + 1, 0])
