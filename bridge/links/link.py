"""What a link to a simulator does, whatever carries it."""

import math
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from bridge.errors import BridgeError

# The wall time after which `advance` returns what it has.
BATCH_S = 0.05
# Windows does not interrupt a wait on a socket for Ctrl-C, so none is longer than this.
WAIT_S = 0.1


class LinkError(BridgeError):
    """The simulator is gone, or sends what cannot be used."""


class Clock(NamedTuple):
    """Where among its values the simulator sends its own time, and the length of one unit of it."""

    position: int
    unit_ns: float
    # Whether it counts steps, so that the unit is our word and not the simulator's.
    counted: bool = False


class Band(NamedTuple):
    """The range in which the value at `position` is no news. NaN is outside every band."""

    position: int = 0
    low: float = -math.inf
    high: float = math.inf


class Samples(NamedTuple):
    """Rising times, and a row of the simulator's values for each, channel after channel."""

    times_ns: NDArray[np.int64]
    values: NDArray[np.float64]


class Link(Protocol):
    def advance(self, outputs: NDArray[np.float64], until_ns: int, band: Band) -> Samples:
        """Hold `outputs` and take at least one step.

        The last sample is the first at or after `until_ns`, or the first outside `band`, or the one that
        `BATCH_S` ran out on. Raises LinkError if a step does not come in time.
        """

    def discarded(self) -> dict[str, int]:
        """How many messages of each kind were not used."""

    def doubt(self) -> str:
        """Asked after the last step: why the samples may not be the whole run in true time, if so."""

    def close(self, finished: bool) -> None:
        """End the link. Only a `finished` run is reported to the simulator as complete."""
