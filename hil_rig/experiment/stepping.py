"""`hil_rig.Simulator`: a scenario's island, for a program that steps it and is its controller."""

from os import PathLike
from typing import Any

from hil_rig.errors import InputError
from hil_rig.experiment.inputs import as_files
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.settings import Scenario
from hil_rig.sim.stepper import Stepper


class Simulator:
    """A scenario's island, with its events and relays. Keywords override the scenario's settings, as in `run`.

    Bad input raises InputError, and a state with no solution RunError.
    """

    def __init__(self, scenario: str | PathLike[str] | Scenario = "demo", **settings: Any) -> None:
        with as_files(settings) as files:
            self._stepper = Stepper(load_scenario(scenario, **files))
        self._stepper.points.delay_ns = 0  # Whoever steps it is as quick or as slow as it likes.

    @property
    def time_s(self) -> float:
        return self._stepper.now_ns / 1e9

    def step(self, seconds: float) -> dict[str, float]:
        """Run on for this long, and return every point. An event at the last instant comes in the next step."""
        if not (isinstance(seconds, (int, float)) and 0 <= seconds < 1e9):
            raise InputError(f"step: {seconds!r} is not a number of seconds from 0 up")
        self._stepper.advance(self._stepper.now_ns + round(seconds * 1e9))
        return dict(self._stepper.points.read())

    def write(self, point: str, value: float) -> None:
        """Give a command now. A breaker then takes the scenario's `breaker_ms`."""
        self._stepper.points.write(point, value)
