"""A study's folder: its plan, and a journal with a line for each finished task."""

import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import msgspec

from hil_rig.errors import InputError, RunError
from hil_rig.report.files import write_whole
from hil_rig.studies import schema
from hil_rig.studies.schema import Done, Plan, Settings, Task

_LOCK_FILE = ".lock"
_WRITTEN = (schema.JOURNAL_FILE, schema.RESULTS_FILE, schema.SUMMARY_FILE, schema.REPORT_FILE, "run.sqlite")


class _Versioned(msgspec.Struct):
    format: int


class Folder:
    def __init__(self, path: Path, plan: Plan) -> None:
        self.path, self.plan = path, plan
        self._journal = path / schema.JOURNAL_FILE
        self._done: dict[Task, Done] = {}
        text = self._journal.read_bytes() if self._journal.exists() else b""
        whole = text[: text.rfind(b"\n") + 1]
        if whole != text:  # A kill tore the last line, and the next must not be joined to it.
            with self._journal.open("r+b") as file:
                file.truncate(len(whole))
        for line in whole.splitlines():
            # A damaged line costs only its own task, which is done again.
            with suppress(ValueError):
                done = msgspec.json.decode(line, type=Done)
                self._done[done.task] = done

    @property
    def done(self) -> list[Done]:
        """In the plan's order, whichever finished first."""
        return [self._done[task] for task in self.plan.tasks if task in self._done]

    @property
    def pending(self) -> list[Task]:
        return [task for task in self.plan.tasks if task not in self._done]

    def add(self, done: Done) -> None:
        try:
            with self._journal.open("ab") as file:
                file.write(msgspec.json.encode(done) + b"\n")
        except OSError as error:
            raise RunError(f"{self._journal}: cannot be written: {error.strerror}") from None
        self._done[done.task] = done


@contextmanager
def opened(
    path: Path, settings: Settings, list_tasks: Callable[[Settings], Iterable[Task]]
) -> Iterator[Folder]:
    """Start a study there, or resume the one that is. A new one that finishes no task leaves nothing."""
    _stored_plan(path, settings)  # Refuse before anything is written.
    new_folder = not path.exists()
    with ExitStack() as lock:
        _lock(path, lock)
        stored = _stored_plan(path, settings)
        plan = stored or Plan(schema.FORMAT, settings, tuple(list_tasks(settings)))
        try:
            if stored is None:
                write_whole(path / schema.PLAN_FILE, [msgspec.json.encode(plan).decode(), "\n"])
            yield Folder(path, plan)
        finally:
            if stored is None and not (path / schema.JOURNAL_FILE).exists():
                with suppress(OSError):
                    (path / schema.PLAN_FILE).unlink(missing_ok=True)
                    lock.close()
                    (path / _LOCK_FILE).unlink()
                    if new_folder:
                        path.rmdir()


def _lock(path: Path, held: ExitStack) -> None:
    """SQLite's lock works on every platform, and ends with its process however that ends."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        database = held.enter_context(closing(sqlite3.connect(path / _LOCK_FILE, timeout=1.0)))
        database.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except OSError as error:
        raise InputError(f"--out: {path} cannot be written: {error.strerror}") from None
    except sqlite3.Error as error:
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise InputError(f"{path}: a study is still running there") from None
        raise InputError(f"--out: {path} cannot be written: {error}") from None


def _stored_plan(path: Path, settings: Settings) -> Plan | None:
    file = path / schema.PLAN_FILE
    if not file.exists():
        for name in _WRITTEN:
            if (path / name).exists():
                raise InputError(
                    f"{path} holds {name} and no study to resume: name another folder with --out"
                )
        return None
    text = file.read_bytes()
    try:
        if (version := msgspec.json.decode(text, type=_Versioned).format) > schema.FORMAT:
            raise InputError(
                f"{file} is in study format {version}, and this release reads up to format {schema.FORMAT}: "
                "upgrade hil-rig"
            )
        plan = msgspec.json.decode(text, type=Plan)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise InputError(f"{file} cannot be read as a study: {error}") from None
    if plan.settings != settings:
        raise InputError(
            f"{path} holds {_difference(plan.settings, settings)}: name another folder with --out, "
            f'or resume it with "{plan.settings.command}"'
        )
    return plan


def _difference(stored: Settings, asked: Settings) -> str:
    if stored.study != asked.study:
        return f"the {stored.study} study, not {asked.study}"
    pairs = ((name, value, asked.options().get(name)) for name, value in stored.options().items())
    return "a study with " + "; ".join(f"{name} {was}, not {now}" for name, was, now in pairs if was != now)
