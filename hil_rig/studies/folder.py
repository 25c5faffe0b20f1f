"""A study's folder: its plan, and a journal with a line for each finished task."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from hil_rig.errors import InputError
from hil_rig.studies import schema
from hil_rig.studies.schema import Done, Plan, Settings, Task
from hil_rig.tasks.folder import FolderKind, Journal

_KIND = FolderKind(
    "study", Plan, schema.FORMAT, (schema.RESULTS_FILE, schema.SUMMARY_FILE, schema.REPORT_FILE)
)


class Folder:
    def __init__(self, path: Path, plan: Plan) -> None:
        self.path, self.plan = path, plan
        self._journal: Journal[Done] = Journal(path, Done)
        self._done = {done.task: done for done in self._journal.read()}

    @property
    def done(self) -> list[Done]:
        """In the plan's order, whichever finished first."""
        return [self._done[task] for task in self.plan.tasks if task in self._done]

    @property
    def pending(self) -> list[Task]:
        return [task for task in self.plan.tasks if task not in self._done]

    def add(self, done: Done) -> None:
        self._journal.add(done)
        self._done[done.task] = done


@contextmanager
def opened(
    path: Path, settings: Settings, list_tasks: Callable[[Settings], Iterable[Task]]
) -> Iterator[Folder]:
    """Start a study there, or resume the one that is."""

    def check(plan: Plan) -> None:
        if plan.settings != settings:
            raise InputError(
                f"{path} holds {_difference(plan.settings, settings)}: name another folder with --out, "
                f'or resume it with "{plan.settings.command}"'
            )

    with _KIND.opened(
        path, check, lambda: Plan(schema.FORMAT, settings, tuple(list_tasks(settings)))
    ) as plan:
        yield Folder(path, plan)


def _difference(stored: Settings, asked: Settings) -> str:
    if stored.study != asked.study:
        return f"the {stored.study} study, not {asked.study}"
    pairs = ((name, value, asked.options().get(name)) for name, value in stored.options().items())
    return "a study with " + "; ".join(f"{name} {was}, not {now}" for name, was, now in pairs if was != now)
