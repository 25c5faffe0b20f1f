"""What a relay sees, what it may command, and what it tells the integrator."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Flags, Floats

Range = tuple[float, float]


@dataclass
class Measurements:
    """A stretch of samples that straight lines join, each quantity as [samples, sites].

    The sites are the units, and then the buses of the model's own DER. `measurements[name]` has, for each unit and in
    per unit of its own kVA, `f_pu`, `p_pu`, `q_pu`, `i_pu` (the worst phase), `i2_pu` and `angle_rad`; and for each
    site `v_min_pu` and `v_max_pu`. With `[limits]`, `bus_v_min_pu` and `bus_v_max_pu` span all the buses.
    """

    times_ns: NDArray[np.int64]
    samples: Floats
    columns: Mapping[str, slice]
    # Each unit's rating, or 0 while it is off line.
    kva: Floats
    # The sites with a generator that is still connected. The grid is none.
    connected: Flags

    def __getitem__(self, name: str) -> Floats:
        return self.samples[:, self.columns[name]]

    @cached_property
    def island_f_pu(self) -> Floats:
        """The mean frequency of the units on line, by their ratings. A dead island has 0."""
        return self["f_pu"] @ self.kva / (self.kva.sum() or 1.0)

    @cached_property
    def site_f_pu(self) -> Floats:
        """A unit has its own frequency, or 0 off line. DER see the island's."""
        f_pu = self["f_pu"] * (self.kva > 0)
        if others := len(self.connected) - len(self.kva):
            return np.column_stack((f_pu, *[self.island_f_pu] * others))
        return f_pu


class TripGenerator(NamedTuple):
    """A command: the generation at this site leaves."""

    site: int
    element: str
    time_ns: int


class ShedLoads(NamedTuple):
    """A command: these loads go off, and are locked out until generation returns."""

    loads: Flags
    description: str


class ShutDown(NamedTuple):
    """A command: this unit leaves, as it is meant to. That is a loss for the controller to meet, and no trip."""

    unit: int
    reason: str


Command = TripGenerator | ShedLoads | ShutDown


class Supervision(NamedTuple):
    """How far the island may move before a relay must see it again. The ranges go by a measurement's name."""

    # The longest, while every measurement stays in `ranges`; and how much longer once one has left.
    within_ns: float = math.inf
    ranges: Mapping[str, Range] = {}
    reaction_ns: float = math.inf
    # Within these, nothing picks up however long they last.
    normal: Mapping[str, Range] = {}


class Relay(ABC):
    """`state` is all that it remembers. That is saved with the simulator's, so replace it, and never change it."""

    state: Any = None

    @abstractmethod
    def update(self, measured: Measurements) -> Sequence[Command]:
        """Follow these samples, of which the first is the last of the call before. Commands act at their end."""

    def supervision(self, now_ns: int) -> Supervision:
        """While the island moves."""
        return Supervision()

    def holds_ns(self, present: Measurements) -> float:
        """While the island is at rest: how long until the relay would command something."""
        return math.inf

    @property
    def timing(self) -> bool:
        """Whether it has picked up, and has yet to operate or drop out."""
        return False

    def reset(self) -> None:  # noqa: B027 (only a relay that locks out has anything to reset)
        """Generation has returned."""
