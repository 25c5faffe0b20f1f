"""The Modbus server and its map, against requests and replies spelt out from the specification."""

import struct
from contextlib import contextmanager

import numpy as np
import pytest

from hil_rig.devices.live import modbus
from hil_rig.drivers.live.servers import Servers, ServerSetup
from hil_rig.errors import InputError, RunError
from tests.live import Client
from tests.peers import wait_until

POINTS = {
    "frequency_hz": 59.25,
    "unit.g1.kw": -70_000.0,
    "unit.g1.online": 1,
    "breaker.a.closed": 0,
    "breaker.a.command": 1,
    "breaker.b.command": 1,
    "unit.g1.kw_set": 123.456789,
}
NAMES = list(POINTS)
ILLEGAL_ADDRESS, ILLEGAL_VALUE, NO_SUCH_UNIT = 2, 3, 11
HEADINGS = "name,table,address,type,scale,word_order,unit_id,bit,mode\n"


def configured(folder, rows=None, address="127.0.0.1:0"):
    if rows:
        (folder / "map.csv").write_text(HEADINGS + rows)
    return modbus.configure(address, NAMES, {"modbus_map": rows and str(folder / "map.csv")})


@contextmanager
def serving(folder, settings):
    setups = {"modbus": ServerSetup(modbus.__name__, settings)}
    with Servers(setups, NAMES, np.array(list(POINTS.values())), folder) as servers:
        yield servers, int(servers.processes[0].where.rpartition(":")[2])


def orders(servers):
    return [(entry.text, entry.value) for _, entry in servers.take() if entry.kind == "order"]


def test_the_default_map_serves_floats_and_takes_only_changes_as_orders(tmp_path):
    with serving(tmp_path, configured(tmp_path)) as (servers, port), Client(port) as client:
        assert client.ask(4, 0, 4) == b"\x08" + struct.pack(">ff", 59.25, -70_000)
        assert client.ask(2, 0, 2, unit=77) == b"\x01\x01"
        for _ in range(3):
            assert client.ask(5, 1, 0) == struct.pack(">HH", 1, 0)
        assert client.ask(1, 0, 2) == b"\x01\x01"
        client.write_registers(0, client.ask(3, 0, 2)[1:])
        client.write_registers(0, struct.pack(">f", 200))
        assert orders(servers) == [("breaker.b.command", 0), ("unit.g1.kw_set", 200)]

        assert client.ask(5, 2, 0) == client.ask(4, 3, 2) == client.ask(6, 0, 1) == ILLEGAL_ADDRESS
        assert client.write_registers(0, struct.pack(">f", np.nan)) == ILLEGAL_VALUE
        for junk in (
            b"\xff" * 300,
            b"\x00\x01\x00\x00\x00\x02\x01\x0f",
            b"\x00\x01\x00\x00\xff\xff\x01",
            bytes(12),
        ):
            with Client(port) as other:
                other.socket.sendall(junk)
        # Once the island has taken the orders, its own values are read back: so a reset shows.
        servers.acknowledge(0), servers.acknowledge(0)
        servers.publish(5, np.array(list(POINTS.values())))
        assert (client.ask(1, 0, 2), orders(servers)) == (b"\x01\x03", [])

        with pytest.raises(RunError, match=f"cannot listen on 127.0.0.1:{port}"):
            (tmp_path / "second").mkdir()
            serving(tmp_path / "second", configured(tmp_path, address=str(port))).__enter__()
        servers.processes[0].child.kill()
        with pytest.raises(RunError, match="the modbus server has stopped"):
            wait_until(lambda: servers.take() and False, 30)


def test_a_users_map_moves_scales_and_pulses(tmp_path):
    rows = (
        "frequency_hz,holding,100,uint16,0.01,,3\n"
        "Unit.G1.kW,holding,102,int32,,low-first,3\n"
        "unit.g1.kw,holding,104,int16,,,3\n"
        "unit.g1.online,holding,105,,,,3,4\n"
        "breaker.a.closed,holding,105,,,,3,0,inverted\n"
        "breaker.a.command,holding,10,,,,4,,pulse-open\n"
        "breaker.a.command,holding,11,,,,4,,pulse-close\n"
        "breaker.b.command,coil,7,,,,4,,inverted\n"
        "unit.g1.kw_set,holding,12,int16,0.5,,4\n"
    )
    with serving(tmp_path, configured(tmp_path, rows)) as (servers, port), Client(port) as client:
        # -70,000 is 0xFFFEEE90, and too much for 16 bits.
        assert client.ask(3, 100, 6, unit=3)[1:] == struct.pack(">6H", 5925, 0, 0xEE90, 0xFFFE, 0x8000, 0x11)
        assert client.ask(3, 100, 1, unit=5) == NO_SUCH_UNIT
        assert client.ask(6, 100, 1, unit=3) == client.ask(3, 100, 1, unit=4) == ILLEGAL_ADDRESS
        for address, value in ((10, 1), (10, 0), (11, 1), (12, 301)):
            assert client.ask(6, address, value, unit=4) == struct.pack(">HH", address, value)
        client.write_registers(10, struct.pack(">HH", 1, 1), unit=4)
        client.ask(5, 7, 0xFF00, unit=4)
        a, b = "breaker.a.command", "breaker.b.command"
        assert orders(servers) == [(a, 0), (a, 1), ("unit.g1.kw_set", 150.5), (a, 0), (b, 0)]


def test_the_described_map_reads_back_as_it_was(tmp_path):
    settings = configured(tmp_path)
    modbus.describe(settings, NAMES, tmp_path)
    assert modbus.configure("127.0.0.1:0", NAMES, {"modbus_map": str(tmp_path / "modbus.csv")}) == settings


def test_only_loopback_goes_without_a_warning():
    exposed = [modbus.exposed(modbus.configure(address, NAMES, {})) for address in ("", "502", "0.0.0.0:502")]
    assert exposed == [False, False, True]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("frequency,input,0", 'row 2: "frequency" is no point of this scenario; is it frequency_hz'),
        ("frequency_hz,input,0\nunit.g1.kw,input,1", "row 3: input 1 is both frequency_hz and unit.g1.kw"),
        ("frequency_hz,coil,0", "needs whole registers"),
        ("frequency_hz,input,65535", "runs past the last address"),
        ("frequency_hz,input,1.5", "address 1.5 is not a whole number"),
        ("frequency_hz,input,0,real", 'type "real" is not one of'),
        ("frequency_hz,input,0,int16,0", "cannot have a scale of 0"),
        ("breaker.a.command,discrete,0", "needs a table that can be written"),
        ("breaker.a.closed,discrete,0,,,,,,pulse-open", "cannot have the mode"),
    ],
)
def test_a_wrong_map_is_refused_by_its_row(tmp_path, rows, cause):
    with pytest.raises(InputError, match=cause):
        configured(tmp_path, rows + "\n")
