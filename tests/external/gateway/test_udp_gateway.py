"""The gateway on frames as a network delivers them: float32, and some of them lost."""

import socket
import struct

import pytest

from hil_rig.external.gateway.links import RealTime
from hil_rig.external.gateway.plant import GatewayPlant
from hil_rig.scenario.files import load_scenario
from tests.external.gateway.test_gateway import CAPACITY, TIME, TOTALS, VOLTAGE, iterate


def play(voltages_by_ms, monkeypatch):
    """Each of our answers brings the simulator's next frame, so that no clock is involved."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as peer:
        peer.bind(("127.0.0.1", 0))
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as free:
            free.bind(("127.0.0.1", 0))
            ours = free.getsockname()
        udp = {"frame": "gtnet", "peer": str(peer.getsockname()[1]), "listen": str(ours[1])}
        link = {
            "udp": udp,
            "channels": [{"from_simulator": [TIME, CAPACITY, VOLTAGE], "to_simulator": TOTALS}],
        }
        settings = load_scenario("udp-plant", customers=8, reserve_kva=0, duration_s=1.5, link=link)
        plant = GatewayPlant(settings, RealTime.of(settings))
        frames = (struct.pack(">3f", ms / 1000, 3000, v_pu) for ms, v_pu in voltages_by_ms.items())

        def answer(link, payload):
            peer.sendto(next(frames), ours)

        monkeypatch.setattr("bridge.links.udp.UdpLink._answer", answer)
        try:
            ((_, seen),) = iterate(plant)
        finally:
            plant.close(broken=False)
    return seen, plant.header.warnings


@pytest.mark.parametrize(("until_ms", "element"), [(1159, ""), (1160, "UV2")])
def test_float32_moves_neither_a_clearing_time_nor_a_threshold(monkeypatch, until_ms, element):
    seen, warnings = play({ms: 0.3 if 1000 <= ms < until_ms else 1.1 for ms in range(1600)}, monkeypatch)
    assert (seen.ride.element, seen.v_max_pu, warnings) == (element, 1.1, [])


def test_frames_lost_at_the_start_of_a_sag_do_not_hide_its_trip(monkeypatch):
    frames = {ms: 0.3 if 1000 <= ms < 1230 else 1.0 for ms in range(1600) if not 1000 <= ms < 1090}
    seen, (warning,) = play(frames, monkeypatch)
    assert seen.ride.element == "UV2"
    assert "the longest of 91.0 ms" in warning
