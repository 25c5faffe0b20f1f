"""From a scenario's `[link]` to an open link."""

from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from bridge import SetupError
from bridge.links.address import Address, parse_address
from bridge.links.frames import OPAL_RT_USUAL_VALUES, Frame
from bridge.links.link import Link
from bridge.links.pscad import PscadLink, check_dimensions
from bridge.links.pscad_cfg import Cfg, read_cfg
from bridge.links.udp import UdpLink
from dss_models.diagnostics import Diagnostic, warning
from hil_rig.errors import InputError
from hil_rig.external.gateway.signal_map import SignalMap
from hil_rig.lazy import require
from hil_rig.scenario.equipment import LinkSettings
from hil_rig.scenario.settings import Scenario

# The simulator's capacity makes the events, and its clock the pace.
_NOT_WITH_A_LINK = ("capacity_kva", "capacity_profile", "events", "interval_s", "rate_hz")


class LinkedSimulator(Protocol):
    """A simulator at the other end of a link, checked as far as can be without reaching it."""

    @property
    def name(self) -> str: ...
    @property
    def settings(self) -> LinkSettings: ...
    @property
    def duration_s(self) -> float: ...
    def open(self, signal_map: SignalMap) -> Link: ...


# Its name up to 0.2.0.
Simulator = LinkedSimulator


def link_settings(scenario: Scenario, udp: bool) -> LinkSettings:
    link, usual = scenario.link, Scenario()
    if link is None:
        example = "udp-plant" if udp else "pscad-plant"
        raise InputError(f"{scenario.name} has no [link] with a signal map; {example} is an example")
    if udp and link.udp is None:
        raise InputError(f"{scenario.name} has no [link.udp] with a frame and addresses; udp-plant has one")
    if link.udp and not udp:
        raise InputError(f"{scenario.name} has a [link.udp]: start it with hil-rig udp")
    if udp and link.snapshot_s:
        raise InputError(f"{scenario.name}: a UDP run counts time from its first frame; leave out snapshot_s")
    if udp and len(link.channels) > 1:
        raise InputError(f"{scenario.name}: a UDP link has one frame each way, and so one channel")
    for name in _NOT_WITH_A_LINK:
        if getattr(scenario, name) != getattr(usual, name):
            raise InputError(f"{scenario.name}: with [link] the simulator makes the events; leave out {name}")
    return link


def check_fit(link: LinkSettings, signal_map: SignalMap) -> list[Diagnostic]:
    """Refuse a map that the link cannot carry. Returns warnings."""
    try:
        if link.udp:
            for integers in signal_map.integers():
                Frame(link.udp.frame, integers, signal_map.step_ns)
            widest = max(map(len, signal_map.integers()))
            if link.udp.frame != "opal-rt" or widest <= OPAL_RT_USUAL_VALUES:
                return []
            text = (
                f"a frame has {widest:,} values, and OPAL-RT models often take at most {OPAL_RT_USUAL_VALUES}; "
                "pack switches with bits = 32, as opal-rt-plant does"
            )
            return [warning("wide-frame", text)]
        check_dimensions(signal_map.dimensions())
    except SetupError as error:
        raise InputError(f"[link]: {error}") from None
    if signal_map.clock is None:
        raise InputError(
            "[link]: from_simulator needs PSCAD's time, without which a run that has ended would look "
            "like a steady one"
        )
    return []


@dataclass(frozen=True)
class Pscad:
    settings: LinkSettings
    duration_s: float
    cfg: Cfg
    name = "PSCAD"

    @classmethod
    def of(cls, scenario: Scenario, cfg_path: Path) -> "Pscad":
        link = link_settings(scenario, udp=False)
        try:
            cfg = read_cfg(cfg_path)
        except SetupError as error:
            raise InputError(str(error)) from None
        duration_s = scenario.duration_s or cfg.duration_s
        if duration_s is None:
            raise InputError(f"{cfg_path} does not say how long the run is: give --duration-s")
        if cfg.duration_s and duration_s > cfg.duration_s + link.snapshot_s:
            raise InputError(
                f"duration_s is {duration_s:g}, but the run in {cfg_path} lasts {cfg.duration_s:g} s"
            )
        require("mhi.cosim", "pscad", "hil-rig pscad, which runs on Windows,")
        return cls(link, duration_s, cfg)

    def open(self, signal_map: SignalMap) -> Link:
        assert signal_map.clock is not None
        return PscadLink(
            self.cfg,
            signal_map.dimensions(),
            signal_map.clock,
            step_ns=signal_map.step_ns,
            timeout_s=self.settings.timeout_s,
            start_timeout_s=self.settings.start_timeout_s,
            snapshot_ns=round(self.settings.snapshot_s * 1e9),
        )


@dataclass(frozen=True)
class RealTime:
    settings: LinkSettings
    duration_s: float
    frame: str
    listen: Address
    peer: Address
    name = "real-time simulator"

    @classmethod
    def of(cls, scenario: Scenario) -> "RealTime":
        link = link_settings(scenario, udp=True)
        assert link.udp is not None
        try:
            listen, peer = parse_address(link.udp.listen), parse_address(link.udp.peer)
        except ValueError as error:
            raise InputError(f"[link.udp]: {error}") from None
        if listen == peer or not (listen.port and peer.port):
            raise InputError("[link.udp]: listen and peer must be two addresses, each with a port over 0")
        if scenario.duration_s is None:
            raise InputError(f"{scenario.name} does not say how long to run: give --duration-s")
        return cls(link, scenario.duration_s, link.udp.frame, listen, peer)

    def open(self, signal_map: SignalMap) -> Link:
        return UdpLink(
            self.frame,
            self.listen,
            self.peer,
            *signal_map.integers(),
            signal_map.clock,
            step_ns=signal_map.step_ns,
            timeout_s=self.settings.timeout_s,
            start_timeout_s=self.settings.start_timeout_s,
        )
