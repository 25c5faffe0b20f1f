"""Real closed-loop runs, one at a time with nothing beside them: for timing, and for whatever cannot be simulated."""

import hashlib
import itertools
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Self

import msgspec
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
from hil_rig.scenario.settings import Scenario, stated
from hil_rig.sweeps.bundle import scratch

# The slowest of 59 is slower than 95% of all round trips, with 95% confidence.
ROUND_TRIPS = 59
_LONGEST_REPEATING_S = 3.0
_LEAST_TIMEOUT_S = 15.0
_KEPT = 1000
# A setting that is not listed gets a sample for each of its values, which is slow and never wrong.
_NEVER_SEEN_BY_A_CONTROLLER = (
    "name", "deadline_ms", "category", "trip", "service", "require", "waive", "breaker_ms", "delay_ms",
    "jitter_ms", "loss", "timeout_s", "start_timeout_s", "fallback", "max_misses", "step_ms", "source", "report",
    "detect_ms", "limits",
)  # fmt: skip
# These sort the bids and go through them once, so that their time depends on how many there are.
_SORTING = ("gra", "gua", "gda", "elastic", "none")
_FIGURES_OF_THE_LOAD = (
    "seed", "total_kva", "start_on", "controls", "overload", "knee_pu", "absorb_kw", "capacity_kva", "events",
    "capacity_profile", "iterations", "duration_s", "interval_s", "start_time", "reserve_kva", "v_min_pu",
    "v_max_pu", "event", "source_kind", "source_figures", "headroom", "pickup_s", "ufls", "protection",
    "load_shapes", "hold_off_s",
)  # fmt: skip


def timing_of(scenario: Scenario) -> str:
    """A digest of the settings on which the controller's round trip may depend."""
    sorts = scenario.algorithm in _SORTING
    # Without the defaults, so that a stored digest still fits once a release has added a setting.
    settings = stated(scenario)
    for name in _NEVER_SEEN_BY_A_CONTROLLER + (_FIGURES_OF_THE_LOAD if sorts else ()):
        settings.pop(name, None)
    units = (
        scenario.dynamic if sorts else [(unit.kind, unit.bus, unit.kva, unit.kw) for unit in scenario.source]
    )
    return hashlib.sha256(msgspec.json.encode([settings, units], order="sorted")).hexdigest()[:16]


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
    """Makes the closed-loop runs. It keeps a controller of ours running for as long as the next run can use it."""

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

    def run(self, scenario: Scenario, folder: Path, options: RunOptions) -> BaseException | None:
        """One run with a controller of its own, as `hil-rig run` has."""
        return launch(scenario, folder, options=options)[1]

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
    """A run's round trips, less any wait for their turn, which the simulated runs work out for themselves."""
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
