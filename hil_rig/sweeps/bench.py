"""Real closed-loop runs, one at a time with nothing beside them: for timing, and for whatever cannot be simulated."""

import itertools
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from msgspec.structs import replace

from bridge.server import LOOPBACK
from hil_rig.controller.settings import ConnectionSettings, ControllerSettings
from hil_rig.controller.supervisor import Supervisor
from hil_rig.curtailment.registry import ALGORITHMS
from hil_rig.drivers.replay import BlindReplay, without_surroundings
from hil_rig.errors import RunError
from hil_rig.experiment.launcher import BuildPlant, RunOptions, launch, opendss_plant
from hil_rig.record.reader import Record
from hil_rig.scenario.events import Event
from hil_rig.scenario.settings import Scenario
from hil_rig.sweeps.baggage import scratch

# The slowest of 59 is slower than 95% of all round trips, with 95% confidence.
ROUND_TRIPS = 59
_LONGEST_REPEATING_S = 3.0
_LEAST_TIMEOUT_S = 15.0
_KEPT = 1000


class _Repeats(BlindReplay):
    """A record's events over and over. Each finds the controller asleep, as a real loss does."""

    def __init__(self, record: Record, count: int) -> None:
        super().__init__(record)
        self._count, self._pause_s = count, min(record.scenario.busy_poll_ms, 20.0) / 1e3 + 0.001

    def events(self) -> Iterator[Event]:
        end_s = time.monotonic() + _LONGEST_REPEATING_S
        for event in itertools.islice(itertools.cycle(super().events()), self._count):
            time.sleep(self._pause_s)
            yield event
            if time.monotonic() > end_s:
                return


class Bench:
    """It keeps a controller of ours running for as long as the next run can use it."""

    def __init__(self) -> None:
        self._running = ExitStack()
        self._settings: ControllerSettings | None = None
        self._endpoint = ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.rest()

    def rest(self) -> None:
        self._settings = None
        self._running.close()

    def run(self, scenario: Scenario, folder: Path, budgets: bool) -> BaseException | None:
        """With a controller of its own, as `hil-rig run` has."""
        return launch(scenario, folder, options=RunOptions(budgets=budgets, kept=False))[1]

    def measure(self, scenario: Scenario) -> list[float]:
        """Round trips with no injected delay, rising: the run's own, then its events again until there are enough."""
        solving_s = scenario.time_limit_s + 5.0
        timeout_s = max(_LEAST_TIMEOUT_S, solving_s, scenario.deadline_ms / 500, scenario.timeout_s or 0.0)
        alone = replace(without_surroundings(scenario), timeout_s=timeout_s, max_misses=1)
        try:
            alone = replace(alone, controller=self._controller(alone), keys=None)
            with scratch() as folder:
                times_ms = _timed(alone, folder / "run", opendss_plant)
                if (lacking := ROUND_TRIPS - len(times_ms)) > 0:
                    with Record(folder / "run") as record:
                        again = replace(alone, max_misses=ROUND_TRIPS, pre_arm=False)
                        times_ms += _timed(again, folder / "again", lambda _: _Repeats(record, lacking))
        except BaseException:
            self.rest()
            raise
        # From the slowest down, so that thinning keeps it.
        return sorted(times_ms, reverse=True)[:: -(-len(times_ms) // _KEPT)][::-1]

    def _controller(self, scenario: Scenario) -> str:
        settings = scenario.part(ControllerSettings, endpoint=LOOPBACK)
        # A user's function may remember the run before.
        if settings != self._settings or scenario.algorithm not in ALGORITHMS:
            self.rest()
            self._endpoint = self._running.enter_context(
                Supervisor(scenario.part(ConnectionSettings), settings)
            ).endpoint()
            self._settings = settings
        return self._endpoint


def _timed(scenario: Scenario, folder: Path, build_plant: BuildPlant) -> list[float]:
    """Less any wait for its turn, which the simulated runs work out for themselves."""
    _, ending = launch(scenario, folder, build_plant, options=RunOptions(budgets=False, kept=False))
    if isinstance(ending, KeyboardInterrupt):
        raise ending
    with Record(folder) as record:
        (times_ms,) = record.columns("round_trip_ms - late_ms")
        # A simulated run gives shed tables the same round trip as a decision, and they take longer to make.
        tables_ms = [time_ms for (time_ms,) in record.query("SELECT round_trip_ms FROM shed_tables")]
    if not len(times_ms):
        raise ending or RunError("there was no iteration")
    if times_ms.max() >= 1e3 * (scenario.timeout_s or 0.0):
        raise RunError(
            f"the controller did not answer within {scenario.timeout_s:g} s, so it could not be timed"
        )
    return [round(time_ms + 5e-4, 3) for time_ms in times_ms.tolist() + tables_ms]
