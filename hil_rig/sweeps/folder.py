"""A sweep's folder: its plan, and a journal of its samples, cells and confirmations."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec

from hil_rig.errors import InputError
from hil_rig.sweeps import schema
from hil_rig.sweeps.schema import Cell, Confirmation, Entry, Sample, SweepPlan
from hil_rig.tasks.folder import JOURNAL_FILE, FolderKind, Journal

_KIND = FolderKind(
    "sweep",
    SweepPlan,
    schema.FORMAT,
    (schema.RESULTS_FILE, schema.MATRIX_FILE, schema.REPORT_FILE, schema.WORST_FOLDER),
)
_PARTS = {"vary": "other --vary or --n-1", "find": "another --find"}


class SweepFolder:
    """What a sweep's journal holds. A later line for a cell replaces the earlier, and one for a sample adds to it."""

    def __init__(self, path: Path, older: bool = False) -> None:
        # Whether another release wrote it. That one judged by other rules, so it opens but is never added to.
        self.path, self.older = path, older
        self.cells: dict[int, Cell] = {}
        self.samples: dict[str, Sample] = {}
        self.confirmations: list[Confirmation] = []
        self._journal: Journal[Entry] = Journal(path, Entry)
        for entry in self._journal.read():
            self._take(entry)

    def add(self, entry: Entry) -> None:
        self._journal.add(entry)
        self._take(entry)

    def latency_ms(self, timing: str) -> float | None:
        return max(self.samples[timing].round_trips_ms) if timing in self.samples else None

    def _take(self, entry: Entry) -> None:
        if isinstance(entry, Cell):
            self.cells[entry.index] = entry
        elif isinstance(entry, Confirmation):
            self.confirmations.append(entry)
        elif entry.round_trips_ms:
            earlier = self.samples[entry.timing].round_trips_ms if entry.timing in self.samples else []
            self.samples[entry.timing] = Sample(
                entry.timing, sorted(earlier + entry.round_trips_ms), entry.host
            )


@contextmanager
def opened(path: Path, plan: SweepPlan) -> Iterator[SweepFolder]:
    """Start the sweep there, or resume it."""
    plan = msgspec.json.decode(msgspec.json.encode(plan), type=SweepPlan)

    def check(stored: SweepPlan) -> None:
        names = stored.scenario.keys() | plan.scenario.keys()
        differences = [
            words for part, words in _PARTS.items() if getattr(stored, part) != getattr(plan, part)
        ]
        differences += [
            f"another {name}"
            for name in sorted(names)
            if stored.scenario.get(name) != _as_stored(plan.scenario.get(name), stored)
        ]
        if list(stored.vary) != list(plan.vary):  # Their order numbers the cells.
            differences.append(_PARTS["vary"])
        if differences and _is_older(stored, plan):
            raise InputError(
                f"{path} holds a sweep of hil-rig {stored.release} with {differences[0]}, whose results are in its "
                f"{schema.RESULTS_FILE} and {schema.REPORT_FILE}: name another folder with --out"
            )
        if differences or stored.inputs != plan.inputs:
            difference = differences[0] if differences else "input files that have since changed"
            raise InputError(f"{path} holds a sweep with {difference}: name another folder with --out")

    with _KIND.opened(path, check, lambda: plan) as stored:
        yield SweepFolder(path, _is_older(stored, plan))


def _is_older(stored: SweepPlan, plan: SweepPlan) -> bool:
    return (stored.format, stored.release) != (plan.format, plan.release)


def _as_stored(setting: Any, stored: SweepPlan) -> Any:
    """Format 1 did not tell a unit's figure that was given at its default from one that was left out."""
    if stored.format > 1 or not isinstance(setting, list):
        return setting
    return [
        {key: value for key, value in table.items() if key != "confirmed"}
        if isinstance(table, dict)
        else table
        for table in setting
    ]


def samples_in(path: Path) -> dict[str, Sample]:
    if not ((path / "sweep.json").is_file() and _KIND.stored(path) and (path / JOURNAL_FILE).is_file()):
        raise InputError(f"--round-trips: {path} is not the folder of a sweep")
    return SweepFolder(path).samples
