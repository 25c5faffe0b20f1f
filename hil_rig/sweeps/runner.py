"""One sweep from start to end: time the controller alone, run the cells side by side, then confirm the closest."""

import hashlib
import itertools
import platform
import re
import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import msgspec

from hil_rig.errors import InputError, RigError
from hil_rig.experiment.running import conduct_run
from hil_rig.scenario.settings import Scenario, stated
from hil_rig.sweeps import cells, schema
from hil_rig.sweeps.bench import Bench, timing_of
from hil_rig.sweeps.bundle import Packer, Unpacked, unpacked
from hil_rig.sweeps.folder import opened, samples_in
from hil_rig.sweeps.grid import SweepGrid
from hil_rig.sweeps.outputs import write_outputs
from hil_rig.sweeps.results import Results, closest
from hil_rig.sweeps.schema import (
    ASSUMED,
    INVALID,
    REAL,
    SCANNED,
    Cell,
    Confirmation,
    RunFigures,
    Sample,
    SweepPlan,
)
from hil_rig.sweeps.setting import Value
from hil_rig.tasks.runner import Runner, Watcher
from hil_rig.tasks.worker import Failure, Job, Reply, job_for
from hil_rig.version import __version__

CELL_TIMEOUT_S = 3600.0
# How often a search is made, while the closed loop keeps proving slower than the sample.
_ROUNDS = 3
# How many cells are tried for one sample, since a cell may be broken by its own values.
_TRIES = 3


@dataclass(frozen=True)
class SweepOptions:
    runner: Runner = field(default_factory=Runner)
    hardware: bool = False
    confirm: bool = True
    # An earlier sweep, whose samples are used again.
    round_trips: Path | None = None
    timeout_s: float = CELL_TIMEOUT_S


class Sweep:
    """A planned sweep. Constructing it checks every cell and reads the inputs, but runs and writes nothing."""

    def __init__(self, grid: SweepGrid, options: SweepOptions) -> None:
        self._grid, self._options, self._packer = grid, options, Packer()
        if grid.scenario.link:
            raise InputError(
                f"{grid.scenario.name} has a [link], and a sweep cannot restart another simulator"
            )
        if grid.scenario.modbus and not options.hardware:
            raise InputError(
                f"{grid.scenario.name} has [modbus], so every run would move real switches: "
                "give --hardware to allow that, or sweep a copy without the table"
            )
        if not 0 < options.timeout_s < 1e9:
            raise InputError(f"--cell-timeout-s: {options.timeout_s:g} is not a time above 0")
        self._invalid: dict[int, str] = {}
        self._outside = False
        shared: dict[str, str] = {}
        self._timings = [
            shared.setdefault(timing := self._timing(index), timing) for index in range(len(grid))
        ]
        self._refuse_useless_values()
        self._earlier = samples_in(options.round_trips) if options.round_trips else {}
        if options.round_trips and set(shared) - {ASSUMED, SCANNED, REAL, INVALID} - set(self._earlier):
            raise InputError(
                f"--round-trips: {options.round_trips} was timed with another controller, customers or feeder"
            )
        self._plan = SweepPlan(
            format=schema.FORMAT,
            release=__version__,
            scenario=stated(self._packer.packed(grid.scenario)),
            vary=grid.axes,
            find=grid.find_text,
            inputs=self._packer.digests,
        )

    def default_folder(self) -> Path:
        """The same for the same sweep, so that it resumes, until that one is finished."""
        name = re.sub(r"[^A-Za-z0-9_-]+", "-", self._grid.scenario.name)[:40]
        stem = f"sweep-{name}-{hashlib.sha256(msgspec.json.encode(self._plan)).hexdigest()[:6]}"
        folders = (Path("runs", stem if number == 1 else f"{stem}-{number}") for number in itertools.count(1))
        return next(folder for folder in folders if not (folder / schema.REPORT_FILE).exists())

    def run(
        self,
        out: Path,
        progress: Watcher = lambda done, total: None,
        stage: Callable[[str], None] = lambda words: None,
    ) -> Results:
        bundle = self._packer.bundle()
        with opened(out, self._plan) as folder, unpacked(bundle) as inputs, Bench() as bench:
            self._folder, self._inputs, self._bench = folder, inputs, bench
            self._progress, self._stage = progress, stage
            if self._outside and (out / schema.REPORT_FILE).exists():
                raise InputError(
                    f"{out} holds a finished sweep of equipment that may since have changed: name another folder"
                )
            # What broke may have been the machine, so a sweep that is resumed tries it again.
            pending = [index for index in range(len(self._grid)) if self._is_pending(index)]
            if folder.older and pending:
                raise InputError(
                    f"{out} holds an unfinished sweep that an earlier release judged by other rules: "
                    "name another folder with --out"
                )
            for timing in self._earlier.keys() & folder.samples.keys():
                if not set(self._earlier[timing].round_trips_ms) <= set(
                    folder.samples[timing].round_trips_ms
                ):
                    raise InputError(f"--round-trips: {out} has round trips of its own: name another folder")
            resumed = len(self._grid) - len(pending)
            for rounds_left in reversed(range(_ROUNDS)):
                self._finish(pending, bundle)
                if folder.older or not (
                    self._options.confirm and (pending := self._confirm(rounds_left > 0))
                ):
                    break
            results = Results(self._grid, folder, self._timings, resumed)
            stage("writing the report")
            write_outputs(results, self._worst_scenario(results))
            return results

    def _ends(self) -> list[Value]:
        """The ends of the range that is searched."""
        span = self._grid.find[1] if self._grid.find else None
        return [span.value(span.first), span.value(span.last)] if span else [None]

    def _timing(self, index: int) -> str:
        """The digest of the sample that the cell needs, or why it needs none."""
        try:
            scenarios = [self._grid.cell(index, end) for end in self._ends()]
        except InputError as error:
            self._invalid[index] = str(error)
            return INVALID
        timings = {timing_of(self._packer.packed(scenario)) for scenario in scenarios}
        if scenarios[0].controller or scenarios[0].modbus:
            self._outside = True
            return REAL
        if scenarios[0].scan:
            return SCANNED
        if scenarios[0].assume_latency_ms is not None:
            return ASSUMED
        # Whether the plant keeps pace is for the wall clock to show.
        return REAL if len(timings) > 1 or scenarios[0].rate_hz else timings.pop()

    def _refuse_useless_values(self) -> None:
        """A value that fits no cell is a mistake. One that clashes only with some others marks those cells."""
        grid, invalid = self._grid, self._invalid
        if not invalid:
            return
        fitting = {
            pair
            for index in range(len(grid))
            if index not in invalid
            for pair in grid.settings(index).items()
        }
        for index, cause in invalid.items():
            pairs = grid.settings(index).items()
            if not pairs or not fitting.issuperset(pairs):
                raise InputError(cause)

    def _scenario(self, index: int, searched: Value = None) -> Scenario:
        return self._packer.packed(self._grid.cell(index, searched))

    def _is_pending(self, index: int) -> bool:
        cell = self._folder.cells.get(index)
        stale = cell and cell.latency_ms != self._folder.latency_ms(self._timings[index])
        return cell is None or bool(stale) or cell.verdict == "incomplete"

    def _finish(self, pending: Sequence[int], bundle: bytes) -> None:
        folder, total = self._folder, len(self._grid)
        causes = self._measure(pending) | self._invalid
        done = total - len(pending)
        self._progress(done, total)

        def add(cell: Cell) -> None:
            nonlocal done
            folder.add(cell)
            done += 1
            self._progress(done, total)

        def task(index: int) -> cells.CellTask:
            scenario = self._packer.packed(self._grid.before_loss(index))
            return cells.CellTask(
                index,
                scenario,
                self._plan.find,
                folder.latency_ms(self._timings[index]),
                self._grid.loss(index),
            )

        def jobs() -> Iterator[Job]:
            for index in simulated:
                yield job_for(
                    f"{cells.__name__}:work", task(index), f"cell {index + 1}", self._options.timeout_s
                )

        def keep(job: Job, reply: Reply) -> None:
            if not isinstance(reply, Failure):
                add(msgspec.json.decode(reply.result, type=Cell))
            elif reply.bad_input:  # A worker of another release.
                raise InputError(reply.message)
            else:
                add(cells.broken(msgspec.json.decode(job.task, type=cells.CellTask).index, reply.message))

        simulated = []
        for index in pending:
            if index in causes:
                add(cells.broken(index, causes[index]))
            elif self._timings[index] == REAL:
                add(cells.settle(task(index), self._inputs, self._bench.run))
            else:
                simulated.append(index)
        if simulated:
            self._options.runner.run(jobs(), keep, bundle=bundle)

    def _measure(self, pending: Sequence[int]) -> dict[int, str]:
        """Returns why, for each cell that could not be given a sample."""
        groups: dict[str, list[int]] = {}
        for index in pending:
            timing = self._timings[index]
            if timing not in (ASSUMED, SCANNED, REAL, INVALID) and timing not in self._folder.samples:
                groups.setdefault(timing, []).append(index)
        errors: dict[str, RigError] = {}
        for number, (timing, indices) in enumerate(groups.items(), 1):
            self._stage(f"timing the controller alone, {number:,} of {len(groups):,}")
            try:
                self._folder.add(self._earlier.get(timing) or self._sample(timing, indices))
            except _Untimed as untimed:
                errors[timing] = untimed.args[0]
        self._bench.rest()
        causes = {timing: self._inputs.by_own_names(str(error)) for timing, error in errors.items()}
        if set(errors) >= set(self._timings) and all(
            isinstance(each, InputError) for each in errors.values()
        ):
            raise InputError(next(iter(causes.values())))
        return {index: cause for timing, cause in causes.items() for index in groups[timing]}

    def _sample(self, timing: str, indices: Sequence[int]) -> Sample:
        errors = []
        spread = dict.fromkeys(indices[(len(indices) - 1) * part // (_TRIES - 1)] for part in range(_TRIES))
        for index, end in itertools.product(spread, self._ends()):
            try:
                round_trips_ms = self._bench.measure(self._inputs.located(self._scenario(index, end)))
            except RigError as error:
                errors.append(error)
                if not isinstance(error, InputError):
                    break
            else:
                return Sample(timing, round_trips_ms, platform.node())
            finally:
                self._inputs.forget_modules()
        raise _Untimed(errors[0])

    def _confirm(self, may_repeat: bool) -> list[int]:
        """Returns the cells to search again, if a found value failed for a round trip slower than the sample."""
        folder = self._folder
        for words, cell, value, expected in closest(folder, self._timings, self._plan.find):
            assert cell.latency_ms is not None
            asked = cell.index, value, cell.latency_ms
            earlier = [
                each for each in folder.confirmations if (each.index, each.value, each.latency_ms) == asked
            ]
            if earlier and earlier[-1].run.verdict != "incomplete":
                continue
            self._stage(f"confirming the {words} in the closed loop")
            name = f"{schema.CONFIRMED_FOLDER}/{len(folder.confirmations) + 1}-{words.replace(' ', '-')}"
            scenario = self._inputs.located(self._scenario(cell.index, value))
            run = _run_in_full(scenario, folder.path / name, self._inputs)
            folder.add(Confirmation(cell.index, value, expected, cell.latency_ms, run, name))
            own_ms = round((run.round_trip_ms or 0.0) - scenario.delay_ms - scenario.jitter_ms + 5e-4, 3)
            if (
                may_repeat
                and cell.limit
                and (expected, run.verdict) == ("pass", "fail")
                and own_ms > cell.latency_ms
            ):
                timing = self._timings[cell.index]
                folder.add(Sample(timing, [own_ms], platform.node()))
                return [index for index, each in enumerate(self._timings) if each == timing]
        return []

    def _worst_scenario(self, results: Results) -> Scenario | None:
        row = results.ranked[0]
        return (
            None
            if row.index in self._invalid
            else self._inputs.located(self._scenario(row.index, row.shown_at))
        )


class _Untimed(Exception):
    """The error that kept a sample from being measured."""


def _run_in_full(scenario: Scenario, folder: Path, inputs: Unpacked) -> RunFigures:
    """As `hil-rig run` makes it, with its record and its report."""
    shutil.rmtree(folder, ignore_errors=True)  # What a kill left of this same run.
    try:
        if isinstance(ending := conduct_run(scenario, folder).ending, KeyboardInterrupt):
            raise ending
        return cells.figures_of(folder, inputs)
    except RigError as error:
        return RunFigures(verdict="incomplete", cause=inputs.by_own_names(str(error)))
    finally:
        inputs.forget_modules()
