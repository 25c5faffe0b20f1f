"""What the loop needs of a plant: where events come from, where decisions go, and what was seen."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from hil_rig.arrays import Flags, Floats, Served
from hil_rig.judge.ride_through import Ride
from hil_rig.protection.synchronism import Mismatch
from hil_rig.record.reader import Record
from hil_rig.record.schema import Budget, Bus, Header
from hil_rig.scenario.bidding import Bidding
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load


class Output(Struct, frozen=True):
    """What one unit gives in a settled state, and what it can."""

    name: str
    kind: str
    kw: float
    kvar: float
    limit_kw: float
    limit_kva: float
    # Three times the kVA of its worst phase, and its negative-sequence current in per unit.
    phase_kva: float = 0.0
    i2_pu: float = 0.0
    i2_limit_pu: float = math.inf

    @property
    def share(self) -> float:
        kva = max(math.hypot(self.kw, self.kvar), self.phase_kva)
        return max(self.kw / self.limit_kw, kva / self.limit_kva, self.i2_pu / self.i2_limit_pu)


class GridTransition(NamedTuple):
    """The flow that the grid's breaker interrupted, and the mismatch that it closed on, if it did either."""

    interrupted_kva: complex | None = None
    mismatch: Mismatch | None = None
    # Each check that fails because a transition could not be made, and why.
    failures: tuple[tuple[str, str], ...] = ()


class Energy(NamedTuple):
    """Of one iteration: what the customers got and went without, and what the sources gave."""

    served_kwh: float = math.nan
    unserved_kwh: float = math.nan
    source_kwh: float = math.nan


class Observation(Struct, kw_only=True):
    """What came of one event. Whatever is left at its default is recorded as not checked."""

    # Whether the power flow was solved, where we run one; `cause` says why not.
    solved: bool | None = None
    cause: str = ""
    # The settled state. The voltages have a value for each of the plant's `buses`.
    source_kw: float = math.nan
    source_kvar: float = math.nan
    tolerance_kva: float = 0.0
    # The most that flowed back into a source of which we do not know whether it can take it.
    absorbed_kw: float = 0.0
    # Of a plant with units: what each on line gives, and whether none is.
    outputs: Sequence[Output] = ()
    black: bool = False
    v_min_pu: float = math.nan
    v_max_pu: float = math.nan
    bus_v_min_pu: Floats | None = None
    bus_v_max_pu: Floats | None = None
    # The lowest and the highest settled frequency.
    frequency_hz: tuple[float, float] | None = None
    # The worst share of a stated rating, and the branch.
    loading: tuple[float, str] | None = None
    # The highest voltage after the switching, before regulators and capacitors act.
    v_frozen_max_pu: float = math.nan
    # The generators' voltages from this event to the next.
    ride: Ride | None = None
    # Where the plant knows better than the capacities tell: a loss of generation strained the island.
    lost_generation: bool = False
    # Only a plant written for 0.1.0 sets it: ours hold the current limit in each phase.
    phase_overload: bool = False
    # Where the plant meters it. Otherwise the decision's kW hold until the next event.
    energy: Energy = Energy()
    # Which of the site's `[limits]` were broken until the next event, or "".
    beyond_limits: str | None = None
    transition: GridTransition | None = None
    # By the check: which default to look at, should that check fail.
    advice: dict[str, str] = {}

    def keep_voltages(self, low: Floats, high: Floats, v_min_pu: float, v_max_pu: float) -> None:
        """Widen the settled voltages by one more state's: each bus's, and the extremes of those."""
        if self.bus_v_min_pu is not None and self.bus_v_max_pu is not None:
            low, high = np.minimum(low, self.bus_v_min_pu), np.maximum(high, self.bus_v_max_pu)
        self.bus_v_min_pu, self.bus_v_max_pu = low, high
        self.v_min_pu, self.v_max_pu = min(v_min_pu, self.v_min_pu), max(v_max_pu, self.v_max_pu)

    def keep_worst(self, other: "Observation") -> None:
        """Take on each figure of another settled state that is worse than ours, or that we lack."""
        if other.solved is False:
            self.solved, self.cause = False, other.cause
        if other.bus_v_min_pu is not None and other.bus_v_max_pu is not None:
            self.keep_voltages(other.bus_v_min_pu, other.bus_v_max_pu, other.v_min_pu, other.v_max_pu)
        if not math.isnan(other.v_frozen_max_pu):
            self.v_frozen_max_pu = max(other.v_frozen_max_pu, self.v_frozen_max_pu)
        if not (math.isnan(other._needed_kva) or other._needed_kva <= self._needed_kva):
            self.source_kw, self.source_kvar = other.source_kw, other.source_kvar
            self.tolerance_kva = other.tolerance_kva
        self.absorbed_kw, self.black = max(self.absorbed_kw, other.absorbed_kw), self.black or other.black
        if other.outputs:
            pairs = zip(other.outputs, self.outputs or other.outputs, strict=True)
            self.outputs = [max(pair, key=lambda output: output.share) for pair in pairs]
        if other.frequency_hz:
            both_hz = *other.frequency_hz, *(self.frequency_hz or ())
            self.frequency_hz = min(both_hz), max(both_hz)
        if other.loading:
            self.loading = max(other.loading, self.loading or other.loading)

    @property
    def _needed_kva(self) -> float:
        """The least capacity that the source's power would pass."""
        return math.hypot(self.source_kw, self.source_kvar) - self.tolerance_kva


class Plant(ABC):
    """Constructing one refuses bad input and does all that is slow, before the run has a folder.

    The loop calls `switch`, `settle` and `observe` once for each of `events()`. A RunError from any of
    them ends the run as broken, and keeps the record so far.
    """

    bidding: Bidding
    # The record's header. The plant names itself there, and adds its warnings, the checks that it cannot
    # vouch for or never asks, and, by `close`, its counters.
    header: Header
    buses: Sequence[Bus] = ()
    # Continuous operation, which the settled frequency is held to.
    band_hz: tuple[float, float] = (58.8, 61.2)
    # Whether the controller works the network out for itself. It is known before the first event.
    network_aware: bool = False
    # Whether the controller is told who is on.
    wants_present: bool = False
    # The customers who have a supply when the run starts.
    supplied_at_start: Flags | bool = True
    # For a map: x1, y1, x2, y2.
    lines: Sequence[Sequence[float]] = ()
    # Whether it can wait long for a peer, so that each row must be written at once.
    live: bool = False
    # Whether its record is to stay, so that pictures can be drawn from it.
    kept: bool = True

    @abstractmethod
    def events(self) -> Iterator[Event]:
        """Step 1. The clock starts when an event is yielded."""

    def poll(self, event: Event) -> tuple[Event, int]:
        """On the clock: read the capacity from a meter. Also gives the earliest that a loss can have come.

        That is on `perf_counter_ns`, or 0 if there was none.
        """
        return event, 0

    def switch(self, served: Served) -> Served:
        """Step 3, on the clock: set the hardware and return what it reads back; without any, `served` itself."""
        return served

    def settle(self, event: Event, load: Load) -> None:  # noqa: B027 (a plant that we do not solve has no step 4)
        """Step 4, on the clock: solve the settled state and read its voltages."""

    @abstractmethod
    def observe(self, event: Event, load: Load, delay_ns: int | None, switch_ns: int) -> Observation:
        """Step 5, off the clock: what happens from this event to the next.

        The breakers are told `delay_ns` after the event, which includes `switch_ns`, and then take their own
        time. It is None if nothing moves, as when a decision was missed and the switches are held.
        """

    def contingencies(self, event: Event, load: Load, at_start: bool) -> Sequence[Event]:
        """The losses to arm a table for, with `load` on after `event`, or before it if the run is `at_start`."""
        return ()

    def shed(self, event: Event, stays: Served, delay_ns: int) -> None:  # noqa: B027 (only with contingencies)
        """Before `observe`: an armed table told the breakers of all others to open, `delay_ns` after the event."""

    def carries(self, event: Event, load: Load, without: Load) -> bool | None:
        """Off the clock: whether this load would pass with room to spare. None from a plant that cannot try it.

        `without` lacks the one customer who is in question.
        """
        return None

    def meant_dead(self, time_ns: int) -> bool:
        """Whether the scenario itself has the bus dead then, until a black start."""
        return False

    def budgets(self, record: Record) -> Iterable[Budget] | None:
        """After `close`: the finite latency budgets, from a plant that can be run again with other delays."""
        return None

    def close(self, broken: bool) -> None:  # noqa: B027 (most have nothing to release)
        """Called once, however the run ends."""
