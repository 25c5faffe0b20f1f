"""A scenario's island as the gateway's simulator. Our own plant gives its start and its reserves."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from msgspec.structs import replace

from dss_models import ModelError
from dss_models.diagnostics import untested
from dss_models.engine import ROOT_3
from dss_models.solving.balanced import balanced_circuit
from hil_rig.errors import InputError
from hil_rig.external.dpsim.controls import EXCHANGE_NS
from hil_rig.external.gateway.plant import GatewayPlant
from hil_rig.external.gateway.signal_map import SignalMap
from hil_rig.judge.plant import Observation, Output
from hil_rig.lazy import require
from hil_rig.models.salient_pole import SalientPole
from hil_rig.scenario.element_events import of_elements
from hil_rig.scenario.equipment import Channel, LinkSettings, Signal
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load
from hil_rig.scenario.settings import Scenario
from hil_rig.scenario.sources import GRID, named
from hil_rig.sim.dynamic.plant import DynamicPlant

if TYPE_CHECKING:
    from hil_rig.external.dpsim.link import DpsimLink

# Nothing moves before the first event, so only this much of that time is simulated, for the measuring.
_LEAD_NS = 200_000_000
# From the breakers to the settled verdicts; and from the last event to the end, at the least.
_SETTLE_S, _AFTER_S = 3.0, 4.0
# An island that is still moving at the end gets more time, in these pieces and up to this much.
_MORE_NS, _MOST_MORE_NS = 500_000_000, 60_000_000_000


def refuse_unconverted(scenario: Scenario) -> None:
    def refuse(cause: str) -> InputError:
        return InputError(f'plant = "dpsim": {cause}')

    if not (scenario.event and scenario.source):
        raise refuse("it needs [[source]] tables and an [[event]] that trips one, as diesel-island has")
    for unit in named(scenario.source):
        if unit.device is not SalientPole:
            raise refuse(f"{unit.name} is an {unit.kind}, and only diesel sets can be converted")
    for event in scenario.event:
        if event.trip is None or event.name == GRID or of_elements(scenario.source, [event]):
            raise refuse(f"the event at {event.time_s:g} s is not the loss of a diesel set")
    if not scenario.start_on:
        raise refuse("it does not restore load in stages, so it needs start_on")
    for name in ("modbus", "rate_hz", "step_ms", "pickup_s", "pre_arm", "ufls", "protection"):
        if getattr(scenario, name) != getattr(Scenario(), name):
            raise refuse(f"{name} is for our own plant: leave it out")


class Dpsim:
    """DPsim as the gateway's `LinkedSimulator`."""

    name = "DPsim"
    link: "DpsimLink"

    def __init__(self, own: DynamicPlant, duration_s: float | None) -> None:
        self._machines = machines = own.machines
        fleet = own.fleet
        # The gateway meets an event at the first exchange that is not before it.
        self.trips: dict[int, list[int]] = {}
        for time_ns, changes in fleet.switchings.items():
            self.trips.setdefault(-(-time_ns // EXCHANGE_NS) * EXCHANGE_NS, []).extend(k for k, _ in changes)
        self.duration_s = max(duration_s or 0.0, max(self.trips) / 1e9 + _AFTER_S)
        self._outputs = machines.snapshot(machines.integrator.now()).outputs
        try:
            self._circuit = circuit = balanced_circuit(
                machines.network.solver, fleet.buses[0].name, controls=machines.has_controls
            )
        except ModelError as error:
            raise InputError(f'plant = "dpsim": {error}') from None
        if apart := [bus.name for bus in machines.buses if bus.name not in circuit.nodes]:
            raise InputError(f'plant = "dpsim": bus "{apart[0]}" is not connected to {fleet.names[0]}')

        generators = {bus.name for bus in fleet.buses}
        waves = [
            Signal(
                quantity="voltage", unit="V", bus=bus.name, base=circuit.nodes[bus.name].base_v / ROOT_3, wave=True,
                generator=bus.name in generators,
            )
            for bus in machines.buses
            for _ in range(3)
        ]  # fmt: skip
        # In a map a bus includes its phases, so "b1" carries the customers of "b1.1.2.3" too.
        points = own.bidding.customers.buses
        places = {point.casefold(): place for place, point in enumerate(points)}
        whole = [
            at for name, at in places.items() if not any(name.startswith(f"{other}.") for other in places)
        ]
        self._served = [len(circuit.loads) - len(points) + at for at in whole]
        received = (
            ("time", "s"),
            ("capacity", "kVA"),
            ("source_p", "kW"),
            ("source_q", "kvar"),
            *[("frequency", "pu")] * 2,
        )
        channel = Channel(
            from_simulator=(*(Signal(quantity=name, unit=unit) for name, unit in received), *waves),  # type: ignore[arg-type]
            to_simulator=(
                *(Signal(quantity="p", unit="kW", bus=points[at]) for at in whole),
                *(Signal(quantity="q", unit="kvar", bus=points[at]) for at in whole),
            ),
        )
        self.settings = LinkSettings(
            channels=(channel,), step_s=EXCHANGE_NS / 1e9, skip_s=min(self.trips) / 1e9, settle_s=_SETTLE_S,
            frequency_settle_s=_SETTLE_S, deadband_kva=0.0, nominal_hz=machines.nominal_hz,
        )  # fmt: skip

    def open(self, signal_map: SignalMap) -> "DpsimLink":
        from hil_rig.external.dpsim.link import DpsimLink
        from hil_rig.external.dpsim.system import DieselSet

        machines, fleet = self._machines, self._machines.fleet
        sets = [
            DieselSet(unit, bus.name, complex(output.kw, output.kvar))
            for unit, bus, output in zip(fleet.units, fleet.buses, self._outputs, strict=True)
        ]
        self.link = DpsimLink(
            self._circuit, sets, machines.integrator.table, served=self._served,
            shown=[bus.name for bus in machines.buses], trips=self.trips, start_ns=min(self.trips) - _LEAD_NS,
            nominal_hz=machines.nominal_hz,
        )  # fmt: skip
        return self.link


class DpsimPlant(GatewayPlant):
    def __init__(self, scenario: Scenario) -> None:
        refuse_unconverted(scenario)
        require("dpsimpy", "emt", "--plant dpsim, which runs on Linux,")
        self._own = own = DynamicPlant(scenario)
        self._dpsim = Dpsim(own, scenario.duration_s)
        self._on = own.fleet.start_on
        # The reserves are our own plant's.
        super().__init__(replace(scenario, reserve_kva=0.0), self._dpsim, own.bidding, own.rules, own.header)
        self.buses, self.lines, header = own.buses, own.lines, self.header
        at = [[bus.name for bus in own.fleet.buses].index(site) for site in self.sites]
        header.start_motion = np.reshape(header.start_motion, (4, -1))[:, at].ravel().tolist()
        header.plant, header.plant_kind = self._dpsim.name, "outside"
        header.planned_iterations = len(self._dpsim.trips)
        header.report(untested("no-currents", "rating", "the currents in DPsim's lines are not read"))
        self._extended_ns = 0

    def events(self) -> Iterator[Event]:
        own = self._own
        own.network_aware = self.network_aware
        own.begin_offers()
        for event in super().events():
            lost = self._dpsim.trips[event.time_ns]
            self._on = [on and k not in lost for k, on in enumerate(self._on)]
            story = ", ".join(f"{own.fleet.names[k]} is lost" for k in lost)
            yield own.offer(replace(event, story=story), self._on)

    def extension_ns(self, settled: bool) -> int:
        at_rest = settled and not self._dpsim.link.moving
        if at_rest or self.monitor.tripped or self._extended_ns >= _MOST_MORE_NS:
            return 0
        self._extended_ns += _MORE_NS
        return _MORE_NS

    def observe(self, event: Event, load: Load, delay_ns: int | None, switch_ns: int) -> Observation:
        loaded = bool(self.load.served.any())
        seen = super().observe(event, load, delay_ns, switch_ns)
        seen.lost_generation = loaded
        if self.sample_judge.judged_ns == self.stream.now_ns and not math.isnan(seen.source_kw):
            seen.outputs = [
                Output(unit.name, unit.kind, kva.real, kva.imag, unit.limit_kw, unit.kva)
                for unit, kva, on in zip(
                    self._own.fleet.units, self._dpsim.link.given_kva, self._on, strict=True
                )
                if on
            ]
        return seen
