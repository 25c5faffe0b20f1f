"""One study from start to end: the tasks that its folder still lacks, then its tables and its report."""

import platform
import time
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING

import msgspec

from hil_rig.errors import InputError, RunError
from hil_rig.lazy import require
from hil_rig.studies.catalogue import STUDIES
from hil_rig.studies.folder import Folder, opened
from hil_rig.studies.schema import Done, Settings, Task
from hil_rig.tasks.runner import Runner, Watcher
from hil_rig.tasks.worker import Failure, Job, Reply, job_for
from hil_rig.version import __version__

if TYPE_CHECKING:
    from hil_rig.studies.outcome import Outcome


class _Asked(msgspec.Struct):
    settings: Settings
    task: Task


def conduct_study(
    settings: Settings, out: Path, workers: int | None, scheduler: str | None, watcher: Watcher
) -> "Outcome":
    runner = Runner(workers, scheduler)
    list_tasks = resolve_name(f"hil_rig.studies.instances:{STUDIES[settings.study].tasks}")
    with opened(out, settings, list_tasks) as folder:
        _finish(folder, runner, watcher)
        from hil_rig.studies.outcome import write_outcome  # It loads pandas.

        return write_outcome(folder)


def job_of(settings: Settings, task: Task) -> Job:
    return job_for(f"{__name__}:work", _Asked(settings, task), str(task), settings.patience_s)


def work(task: bytes, baggage: bytes) -> Done:
    """On a worker."""
    asked, begun_s = msgspec.json.decode(task, type=_Asked), time.thread_time()
    rows = resolve_name(f"hil_rig.studies.measure:{asked.settings.study}")(asked.settings, asked.task)
    return Done(asked.task, platform.node(), __version__, round(time.thread_time() - begun_s, 3), rows)


def _finish(folder: Folder, runner: Runner, watcher: Watcher) -> None:
    settings, total, pending = folder.plan.settings, len(folder.plan.tasks), folder.pending
    count = total - len(pending)
    watcher(count, total)
    if not pending:
        return

    def keep(job: Job, reply: Reply) -> None:
        nonlocal count
        if isinstance(reply, Failure):
            raise (InputError if reply.bad_input else RunError)(reply.message)
        folder.add(msgspec.json.decode(reply.result, type=Done))
        count += 1
        watcher(count, total)

    if runner.scheduler is None and settings.time_limit_s is not None:
        require("pyscipopt", "exact", f"the {settings.study} study")
    runner.run((job_of(settings, task) for task in pending), keep, alone=STUDIES[settings.study].timed)
