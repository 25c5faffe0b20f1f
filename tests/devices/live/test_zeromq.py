"""The ZeroMQ server and its client, against blocks packed by hand."""

import json
import math
import struct
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
import zmq

from bridge import LiveClient, RefusedError, ReplyTimeout, SetupError
from hil_rig.devices.live import zeromq
from hil_rig.drivers.live.servers import Servers, ServerSetup
from hil_rig.errors import InputError
from tests.live import SITE, free_port
from tests.peers import started, wait_until
from tests.support import ROOT

POINTS = {"frequency_hz": 59.25, "breaker.a.command": 1, "breaker.b.command": 1, "unit.g1.kw_set": 120}


@contextmanager
def serving(folder, points, address="0"):
    setups = {"zmq": ServerSetup(zeromq.__name__, zeromq.configure(address, list(points), {}))}
    with Servers(setups, list(points), np.array(list(points.values()), dtype=float), folder) as servers:
        yield servers, servers.processes[0].where


def block(channel, *values, time_s=0):
    return struct.pack(f">Id{len(values)}d", channel, time_s, *values)


def orders(entries):
    return [(entry.text, entry.value) for _, entry in entries if entry.kind == "order"]


def test_blocks_are_answered_and_wrong_ones_are_counted_and_change_nothing(tmp_path):
    def ask(*frames):
        socket.send_multipart(frames)
        return socket.recv_multipart()

    def counted():
        entries.extend(servers.take())
        return sum(entry.value for _, entry in entries if entry.kind == "refused") == len(wrong)

    wrong = {
        (b"",): "0 bytes",
        (b"\xff" * 13,): "13 bytes",
        (block(7),): "no channel 7",
        (block(1), block(2)): "the same channel",
        (block(1, 0, 0),): "3 commands and set points, not 2",
        (block(1, 0, 0.5, 1),): "breaker.b.command: it takes 1 to close or 0 to open, not 0.5",
        (block(1, 0, 0, math.inf),): "unit.g1.kw_set: it takes a number of kW",
    }
    with serving(tmp_path, POINTS) as (servers, where), zmq.Context.instance().socket(zmq.DEALER) as socket:
        assert where.startswith("tcp://127.0.0.1:")
        socket.linger, socket.rcvtimeo, entries = 0, 60_000, []
        socket.connect(where)
        for count, (frames, cause) in enumerate(wrong.items(), 1):
            head, text = ask(*frames)
            assert head == block(3, count) and cause in text.decode()
        assert json.loads(ask(block(2))[1]) == {"points": list(POINTS), "commands": list(POINTS)[1:]}
        wait_until(counted)
        assert not {"order", "request"} & {entry.kind for _, entry in entries}  # Nor has the clock started.

        servers.publish(250_000_000, np.array([58.5, 1, 1, 120]))
        assert ask(block(1)) == [block(1, 58.5, 1, 1, 120, time_s=0.25)]
        for _ in range(2):
            assert ask(block(1, 1, 0, math.nan)) == [block(1, 58.5, 1, 0, 120, time_s=0.25)]
        assert orders(servers.take()) == [("breaker.b.command", 0)]


def test_the_client_joins_blocks_and_a_command_that_timed_out_reaches_no_later_run(tmp_path):
    points, port = {f"breaker.{number}.command": 1 for number in range(9000)}, str(free_port())
    with serving(tmp_path, points, port) as (servers, where):
        client = LiveClient(where, 60)
        assert client.read() == points
        assert client.write({"breaker.8999.command": False}) == points | {"breaker.8999.command": 0}
        with pytest.raises(RefusedError, match="not 2"):
            client.write({"breaker.0.command": 2})
        with pytest.raises(SetupError, match="no point that can be written"):
            client.write({"frequency_hz": 60})
        assert orders(servers.take()) == [("breaker.8999.command", 0)]
    client.timeout_s = 0.05
    with pytest.raises(ReplyTimeout, match=r"did not answer within 0\.05 s"):
        client.write({"breaker.1.command": 0})
    with serving(tmp_path, points, port), client:
        client.timeout_s = 60
        assert client.read() == points


def test_only_an_address_off_loopback_is_exposed():
    addresses = ("5021", "localhost", "tcp://127.0.0.1:1", "tcp://*:5021", "192.0.2.1:5021")
    exposed = [zeromq.exposed(zeromq.configure(address, [], {})) for address in addresses]
    assert exposed == [False, False, False, True, True]
    with pytest.raises(InputError, match="is not tcp://HOST:PORT"):
        zeromq.configure("ipc://island", [], {})


def test_the_example_client_saves_the_island(tmp_path):
    with started("live", SITE, "--zmq", 0, "--duration-s", 3, "--out", tmp_path, "--json") as rig:
        endpoint = next(line for line in rig.stderr if "listening on" in line).split()[-1]
        command = [sys.executable, ROOT / "docs/examples/live/zmq_client.py", endpoint]
        subprocess.run(command, check=True, timeout=120)
        summary = json.loads(rig.communicate(timeout=240)[0])
    assert summary["verdict"] == "pass", summary
    assert 0 < summary["reaction_ms"]["max"] < summary["budget_ms"]
