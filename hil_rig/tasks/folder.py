"""A folder of work that can be resumed: its plan, a journal with a line for each finished task, and a lock."""

import os
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

import msgspec

from hil_rig.errors import InputError, RunError
from hil_rig.report.files import write_whole

JOURNAL_FILE = "tasks.jsonl"
_LOCK_FILE = ".lock"

Plan = TypeVar("Plan", bound=msgspec.Struct)
Done = TypeVar("Done", bound=msgspec.Struct)


class _Versioned(msgspec.Struct):
    format: int


class Journal(Generic[Done]):
    def __init__(self, folder: Path, kind: Any) -> None:
        self._path = folder / JOURNAL_FILE
        self._decoder: msgspec.json.Decoder[Done] = msgspec.json.Decoder(kind)
        # Where a last line starts that a kill cut short. The next must not be joined to it.
        self._torn_at: int | None = None

    def read(self) -> Iterator[Done]:
        """Call it before the first `add`. It changes nothing."""
        if not self._path.exists():
            return
        with self._path.open("rb") as file:
            for line in file:
                if not line.endswith(b"\n"):
                    self._torn_at = file.tell() - len(line)
                    return
                try:
                    done = self._decoder.decode(line)
                except ValueError:  # A damaged line costs only its own task, which is done again.
                    continue
                yield done

    def add(self, done: Done) -> None:
        try:
            if self._torn_at is not None:
                os.truncate(self._path, self._torn_at)
                self._torn_at = None
            with self._path.open("ab") as file:
                file.write(msgspec.json.encode(done) + b"\n")
        except OSError as error:
            raise RunError(f"{self._path}: cannot be written: {error.strerror}") from None


@dataclass(frozen=True)
class FolderKind(Generic[Plan]):
    """A sweep's or a study's kind of folder, with its plan in `<noun>.json` and its output files `results`."""

    noun: str
    plan: type[Plan]
    format: int
    results: tuple[str, ...]

    @contextmanager
    def opened(self, path: Path, check: Callable[[Plan], None], new: Callable[[], Plan]) -> Iterator[Plan]:
        """Resume the plan that is there, unless `check` raises, or start a `new` one.

        A new one that finishes no task leaves nothing.
        """
        if stored := self.stored(path):
            check(stored)  # Refuse before anything is written.
        new_folder, file = not path.exists(), path / f"{self.noun}.json"
        with ExitStack() as lock:
            self._lock(path, lock)
            if stored := self.stored(path):
                check(stored)
            try:
                plan = stored or new()
                if stored is None:
                    write_whole(file, [msgspec.json.encode(plan).decode(), "\n"])
                yield plan
            finally:
                if stored is None and not (path / JOURNAL_FILE).exists():
                    with suppress(OSError):
                        file.unlink(missing_ok=True)
                        lock.close()
                        (path / _LOCK_FILE).unlink()
                        if new_folder:
                            path.rmdir()

    def _lock(self, path: Path, held: ExitStack) -> None:
        """SQLite's lock works on every platform, and ends with its process however that ends."""
        try:
            path.mkdir(parents=True, exist_ok=True)
            database = held.enter_context(closing(sqlite3.connect(path / _LOCK_FILE, timeout=1.0)))
            database.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except OSError as error:
            raise InputError(f"--out: {path} cannot be written: {error.strerror}") from None
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise InputError(f"{path}: a {self.noun} is still running there") from None
            raise InputError(f"--out: {path} cannot be written: {error}") from None

    def stored(self, path: Path) -> Plan | None:
        """The plan that is there. Raises InputError if it is damaged or newer, or if the folder is another's."""
        noun, file = self.noun, path / f"{self.noun}.json"
        if not file.exists():
            for name in (JOURNAL_FILE, *self.results, "run.sqlite"):
                if (path / name).exists():
                    raise InputError(
                        f"{path} holds {name} and no {noun} to resume: name another folder with --out"
                    )
            return None
        text = file.read_bytes()
        try:
            if (version := msgspec.json.decode(text, type=_Versioned).format) > self.format:
                raise InputError(
                    f"{file} is in {noun} format {version}, and this release reads up to format {self.format}: "
                    "upgrade hil-rig"
                )
            return msgspec.json.decode(text, type=self.plan)
        except (msgspec.DecodeError, UnicodeError) as error:
            raise InputError(f"{file} cannot be read as a {noun}: {error}") from None
