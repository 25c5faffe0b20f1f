"""What the simulator needs of an island, whether quasi-static or dynamic."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from msgspec.structs import asdict

from bridge import BidSet
from dss_models import State
from hil_rig.arrays import Flags, Served
from hil_rig.compliance import Rules
from hil_rig.errors import InputError, RunError
from hil_rig.judge.plant import GridTransition, Observation, Output
from hil_rig.judge.ride_through import RideThrough
from hil_rig.models.table import Phasors
from hil_rig.protection.limits import LimitsMonitor
from hil_rig.protection.relay import Relay
from hil_rig.record.schema import Bus
from hil_rig.scenario.element_events import Feeding
from hil_rig.scenario.load import Load
from hil_rig.sim.der import Der, DerState
from hil_rig.sim.energy import EnergyMeter
from hil_rig.sim.site import Site


class Unsolved(RunError):
    """The island has come to a state with no solution."""


class Disturbance(Protocol):
    def apply(self, island: "Island") -> None: ...


@dataclass
class SettledStates:
    """The worst of the states in which the island rests with `served` on. Sun and batteries can bring several."""

    served: Served
    seen: Observation
    reached: bool = False


class Metering(NamedTuple):
    """The island at one instant: its voltages, its sources on line, its load, and what each point really draws."""

    state: State
    outputs: Sequence[Output]
    load: Load
    point_kva: Phasors


class Island(ABC):
    """A site with its sources and relays. Whatever moves it in time may raise Unsolved."""

    der: Der
    buses: Sequence[Bus]
    # The names of its sources.
    units: Sequence[str]
    # Set when a source is overloaded, or has to take a sizeable step of load at a loss.
    strained = False

    def __init__(self, site: Site, rules: Rules, ride: RideThrough, nominal_hz: float) -> None:
        self.site, self.rules, self.ride = site, rules, ride
        self.relays: list[Relay] = [ride.relay]
        self.settled: SettledStates | None = None
        self.meter: EnergyMeter | None = None
        self.limits: LimitsMonitor | None = None
        if site.scenario.limits:
            self.limits = LimitsMonitor(asdict(site.scenario.limits), nominal_hz)
            self.relays.append(self.limits)
        self.clear_news()

    def clear_news(self) -> None:
        # What the controller has not been told: units that have tripped or shut down, and loads that relays shed.
        self.tripped, self.shut_down, self.shed = list[str](), list[str](), list[str]()
        # And how a transition across the grid's breaker has ended.
        self.transferred = list[str]()
        # And why the day's loads call for another decision.
        self.reviews = list[str]()

    def locked_out(self) -> Flags | None:
        """The loads that relays hold off."""
        return None

    @property
    @abstractmethod
    def at_rest(self) -> bool:
        """Whether the last disturbance and the last switching have played out."""

    @property
    @abstractmethod
    def der_state(self) -> DerState: ...

    @property
    def picking_up(self) -> bool:
        """Whether load is waiting for its stage."""
        return False

    @property
    def only_hunts(self) -> bool:
        """Whether a what-if has nothing left to wait for, but for the units to stop moving."""
        return False

    @property
    @abstractmethod
    def feeding(self) -> Feeding:
        """How events have left the network."""

    def has_news(self) -> bool:
        return bool(self.tripped or self.shut_down or self.shed or self.transferred or self.reviews)

    @abstractmethod
    def resolution_ns(self, delay_ns: int) -> int:
        """How closely a latency budget of about this size is worth finding."""

    @abstractmethod
    def save(self) -> Any:
        """All but the relays' states."""

    @abstractmethod
    def restore(self, saved: Any) -> None: ...

    def disturb(self, disturbances: Sequence[Disturbance], now_ns: int) -> None:
        """These come at one instant."""
        for disturbance in disturbances:
            disturbance.apply(self)

    @abstractmethod
    def set_capacity(self, kva: float) -> None: ...

    @abstractmethod
    def switch(self, name: str, closed: bool) -> None:
        """Connect a unit or an element of the model, or take it off line."""

    def set_power(self, name: str, kw: float) -> None:
        raise InputError(f'"{name}" has no set point: give the scenario [[source]] tables')

    def synchronise(self, leaving: Sequence[str]) -> None:
        raise InputError("the grid cannot be switched: give the scenario [[source]] tables")

    def unload_grid(self) -> None:
        raise InputError("the grid cannot be switched: give the scenario [[source]] tables")

    def take_transition(self) -> GridTransition | None:
        """What the grid's breaker has done since the last call."""
        return None

    @abstractmethod
    def set_load(self, load: Load) -> None:
        """The breakers have moved, or the bids have changed."""

    @abstractmethod
    def drift(self, load: Load, now_ns: int, controls: bool) -> None:
        """The loads and the DER have changed slowly. With `controls`, regulators and capacitors have kept up."""

    def spread_shedding(self, bids: BidSet, excess_kva: float, now_ns: int) -> None:  # noqa: B027 (only with motion)
        """Breakers have just opened because a slow change to these bids would outgrow the supply by this much."""

    @abstractmethod
    def advance(self, now_ns: int, until_ns: int) -> int:
        """Run some or all of the way, under the relays. Returns the time reached."""

    @abstractmethod
    def state_of_rest(self, now_ns: int) -> tuple[object, ...] | None:
        """Something that stays equal for as long as `metering` would not change. None while the island moves."""

    @abstractmethod
    def metering(self, now_ns: int) -> Metering: ...
