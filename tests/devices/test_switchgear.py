import signal
import socket
import struct
import threading
import time
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice

import msgspec
import numpy as np
import pytest

from hil_rig.devices.modbus import Switchgear
from hil_rig.errors import InputError, RunError
from hil_rig.scenario.equipment import Modbus
from tests.devices.boards import coils, mbpoll, switchboard
from tests.processes import interrupt, itself
from tests.support import hil_rig


def gear(ids, *devices, **settings):
    settings = {"devices": devices, "timeout_s": 30, "read_back_ms": 50, **settings}
    return Switchgear(msgspec.convert(settings, Modbus), ids)


def flags(text):
    return np.array([digit == "1" for digit in text])


@pytest.fixture(scope="module")
def board():
    with switchboard("--coils", 4100, "--stuck-on", 4090, "--stuck-off", 4091) as running:
        yield running.address


@contextmanager
def scripted(answer, requests_a_connection=10**9):
    """A device whose `answer(request PDU)` gives the reply's PDU."""

    def serve():
        with suppress(OSError):
            while True:
                with listener.accept()[0] as peer:
                    for frame in islice(iter(partial(peer.recv, 300), b""), requests_a_connection):
                        reply = answer(frame[7:])
                        peer.sendall(frame[:4] + struct.pack(">H", len(reply) + 1) + frame[6:7] + reply)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield f"127.0.0.1:{listener.getsockname()[1]}"


class Contactors:
    """Two, which close at once and open only after they have been read so many times."""

    def __init__(self, reads_to_open=0, busy=0):
        self.reads_to_open, self.busy = reads_to_open, busy
        self.closed, self.opening, self.most_closed, self.reads = {0}, {}, 1, 0

    def __call__(self, request):
        function, first, count = struct.unpack_from(">BHH", request)
        if function == 1:
            self.reads += 1
            self.closed -= {coil for coil, due in self.opening.items() if self.reads == due}
            return bytes([1, 1, sum(1 << coil for coil in self.closed)])
        if self.busy:
            self.busy -= 1
            return bytes([0x8F, 6])
        for at in range(count):
            if request[6] >> at & 1:
                self.closed.add(first + at)
            elif not self.reads_to_open:
                self.closed.discard(first + at)
            else:
                self.opening[first + at] = self.reads + 1 + self.reads_to_open
        self.most_closed = max(self.most_closed, len(self.closed))
        return request[:5]


@pytest.mark.parametrize(
    ("device", "requests_a_connection"), [({"reads_to_open": 5}, 99), ({"busy": 4}, 99), ({}, 1)]
)
def test_a_slow_or_busy_device_or_one_that_hangs_up_follows_and_never_carries_both_loads(
    device, requests_a_connection
):
    contactors = Contactors(**device)
    with scripted(contactors, requests_a_connection) as address:
        switches = gear("ab", {"address": address}, read_back_ms=30_000)
        for served in ("01", "10", "01", "00"):
            assert switches.switch(flags(served)).tolist() == flags(served).tolist()
        switches.close(broken=False)
    assert contactors.most_closed == 1


def test_a_welded_contactor_is_waited_for_once_and_a_device_that_stays_busy_is_named():
    contactors = Contactors(reads_to_open=10**9)
    with scripted(contactors) as address:
        switches = gear("ab", {"address": address}, timeout_s=1)
        start_s = time.monotonic()
        assert switches.switch(flags("00")).tolist() == [True, False]
        assert time.monotonic() - start_s >= 0.05
        reads = contactors.reads
        assert switches.switch(flags("00")).tolist() == [True, False]
        assert contactors.reads == reads + 1
        contactors.busy = 10**9
        with pytest.raises(RunError, match="device busy"):
            switches.switch(flags("01"))
        switches.close(broken=True)


def test_more_coils_than_one_request_holds_are_what_mbpoll_reads(board):
    switches = gear([str(n) for n in range(2100)], {"address": board})
    for seed in (1, 2):
        served = np.random.default_rng(seed).random(2100) < 0.5
        assert (switches.switch(served) == served).all()
    switches.close(broken=False)
    assert coils(board, 2100) == served.tolist()


def test_named_inverted_and_counted_coils_leave_their_neighbours_alone(board):
    mbpoll(board, "-t", 0, "-r", 0, write=[0, 1, 0, 1, 0, 0, 0, 0])
    switches = gear(
        "abcde",
        {"address": board, "first_coil": 4, "count": 2},
        {"address": board, "coils": {"d": 0, "a": 2}},
        {"address": board, "first_coil": 7, "inverted": True},
    )
    assert switches.switch(flags("10110")).tolist() == flags("10110").tolist()
    switches.close(broken=False)
    assert coils(board, 8) == flags("11110101").tolist()


def test_every_device_sheds_before_any_restores_and_only_changes_are_written():
    writes = []

    def device(name):
        def answer(request):
            if request[0] == 1:
                return bytes([1, 1, 0b0011])
            writes.append((name, request.hex(" ")))
            return request[:5]

        return scripted(answer)

    with device("first") as first, device("second") as second:
        switches = gear("abcdefgh", {"address": first, "count": 4}, {"address": second})
        switches.switch(flags("11001100"))
        assert writes == []
        switches.switch(flags("10110101"))
        switches.close(broken=False)
    assert writes == [
        ("first", "0f 00 01 00 01 01 00"),
        ("second", "0f 00 00 00 01 01 00"),
        ("first", "0f 00 02 00 02 01 03"),
        ("second", "0f 00 03 00 01 01 01"),
    ]


def test_stuck_coils_are_read_back_as_they_are(board):
    switches = gear("abc", {"address": board, "first_coil": 4090}, at_end="shed-all")
    assert switches.switch(flags("011")).tolist() == [True, False, True]
    with pytest.raises(RunError, match='at_end = "shed-all" was not carried out: 1 of the coils'):
        switches.close(broken=False)


@pytest.mark.parametrize("broken", [False, True])
@pytest.mark.parametrize(
    ("parting", "left"), [("hold", "011"), ("shed-all", "000"), ("restore-all", "111"), ("as-found", "110")]
)
def test_coils_are_left_as_the_setting_says(board, broken, parting, left):
    mbpoll(board, "-t", 0, "-r", 0, write=[1, 1, 0])
    switches = gear("abc", {"address": board}, **{"on_break" if broken else "at_end": parting})
    switches.switch(flags("011"))
    switches.close(broken)
    assert coils(board, 3) == flags(left).tolist()


@pytest.mark.parametrize(
    ("words", "register", "capacity_kva"),
    [
        ([0x44FA, 0x1000], {}, 2000.5),
        ([0x1000, 0x44FA], {"word_order": "little"}, 2000.5),
        ([0x0001, 0x0002], {"type": "uint32", "scale": 0.1}, 6553.8),
        ([0x0001, 0x0002], {"type": "int32", "word_order": "little"}, 131073),
        ([0x0001, 0x9C40], {"type": "uint16", "register": 1}, 40000),
        ([0, 0], {"table": "input"}, 2000),
    ],
)
def test_capacity_is_read_by_type_word_order_and_scale(board, words, register, capacity_kva):
    mbpoll(board, "-t", 4, "-r", 0, write=words)
    switches = gear("a", {"address": board}, capacity={"register": 0, **register})
    assert switches.read_capacity_kva() == pytest.approx(capacity_kva)
    switches.close(broken=False)


@pytest.mark.parametrize(
    ("words", "kind"), [([0x7FC0, 0], "float32"), ([0, 0x44FA], "float32"), ([0xFFFF, 0], "int16")]
)
def test_a_register_that_holds_no_capacity_is_refused(board, words, kind):
    mbpoll(board, "-t", 4, "-r", 0, write=words)
    switches = gear("a", {"address": board}, capacity={"register": 0, "type": kind})
    with pytest.raises(RunError, match="is no capacity"):
        switches.read_capacity_kva()
    switches.close(broken=True)


@pytest.mark.parametrize(
    ("devices", "cause"),
    [
        ([{"count": 2}], '1 customers have no coil, the first being "c"'),
        ([{"count": 4}], "only 3 customers are left"),
        ([{}, {"first_coil": 9}], "no customer is left"),
        ([{"coils": {"z": 1}}], '"z" is not the id'),
        ([{"coils": {"a": 1}}, {"coils": {"a": 2}}], '"a" is on two devices'),
        ([{"coils": {"a": 1}}, {}], 'coil 1 is both "a" and "c"'),
        ([{"first_coil": 65534}], "past the last address"),
        ([{"address": "127.0.0.1:port"}], "is not HOST:PORT"),
    ],
)
def test_a_wrong_map_is_refused(board, devices, cause):
    with pytest.raises(InputError, match=cause):
        gear("abc", *({"address": board, **device} for device in devices))


def test_coils_that_the_device_lacks_are_found_before_switching(board):
    with pytest.raises(RunError, match=r"reading coils 5000 to 5002: refused \(illegal address\)"):
        gear("abc", {"address": board, "first_coil": 5000})


@pytest.mark.parametrize(("reply", "cause"), [("01 01 ff", "has 1 bytes"), ("02 02 ff ff", "function 2")])
def test_a_wrong_answer_is_not_taken_for_states(reply, cause):
    with scripted(lambda _: bytes.fromhex(reply)) as address, pytest.raises(RunError, match=cause):
        gear("abcdefghi", {"address": address})


def test_a_lost_device_is_named_and_the_others_are_still_shed(board):
    with switchboard() as other:
        devices = {"address": other.address, "count": 1}, {"address": board}
        switches = gear("abc", *devices, timeout_s=1, on_break="shed-all")
        switches.switch(flags("111"))
        itself(other).suspend()
        with pytest.raises(RunError, match=f"{other.address} .* no valid answer within 1 s"):
            switches.switch(flags("011"))
        other.kill()
        other.wait(60)
        with pytest.raises(RunError, match="the connection was lost"):
            switches.close(broken=True)
        with pytest.raises(RunError, match="cannot connect"):
            gear("abc", {"address": other.address})
    assert coils(board, 2) == [False, False]


def test_switchboard_refuses_a_port_in_use_and_frees_its_own_on_ctrl_c():
    with switchboard() as first:
        port = first.address.split(":")[1]
        second = hil_rig("switchboard", "--port", port)
        assert (second.returncode, second.stderr.count("\n")) == (3, 1)
        assert "in use" in second.stderr or "10048" in second.stderr  # Windows's number for it.
        switches = gear("a", {"address": first.address})
        interrupt(first)
        assert first.wait(30) == 130
        assert "Traceback" not in first.stderr.read()
        switches.close(broken=False)
    with switchboard(port=port) as again:
        assert again.address == first.address


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_a_write_that_is_still_on_its_way_does_not_undo_shed_all():
    with switchboard("--delay-ms", 1500) as slow:
        switches = gear("abc", {"address": slow.address}, on_break="shed-all")
        ctrl_c = threading.Timer(0.3, signal.pthread_kill, [threading.get_ident(), signal.SIGINT])
        with pytest.raises(KeyboardInterrupt):
            ctrl_c.start()
            switches.switch(flags("111"))
            time.sleep(60)
        switches.close(broken=True)
        mbpoll(slow.address, "-t", 0, "-r", 9, "-o", 10, write=[0, 0])  # It lands after every earlier write.
        assert coils(slow.address, 3) == [False] * 3
