"""One study from start to end: the tasks that its folder still lacks, then its tables and its report."""

import platform
import time
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING

import msgspec

from hil_rig.errors import InputError, RunError
from hil_rig.lazy import require
from hil_rig.studies import schema
from hil_rig.studies.catalogue import STUDIES
from hil_rig.studies.schema import Done, Settings, StudyPlan, StudyTask
from hil_rig.tasks.folder import FolderKind, Journal
from hil_rig.tasks.runner import Runner, Watcher
from hil_rig.tasks.worker import Failure, Job, Reply, job_for
from hil_rig.version import __version__

if TYPE_CHECKING:
    from hil_rig.studies.outcome import StudyOutcome

_KIND = FolderKind(
    "study", StudyPlan, schema.FORMAT, (schema.RESULTS_FILE, schema.SUMMARY_FILE, schema.REPORT_FILE)
)


class _Asked(msgspec.Struct):
    settings: Settings
    task: StudyTask


def run_study(
    settings: Settings, out: Path, workers: int | None, scheduler: str | None, watcher: Watcher
) -> "StudyOutcome":
    runner = Runner(workers, scheduler)
    list_tasks = resolve_name(f"hil_rig.studies.instances:{STUDIES[settings.study].tasks}")

    def check(plan: StudyPlan) -> None:
        if plan.settings != settings:
            raise InputError(
                f"{out} holds {_difference(plan.settings, settings)}: name another folder with --out, "
                f'or resume it with "{plan.settings.command}"'
            )

    with _KIND.opened(
        out, check, lambda: StudyPlan(schema.FORMAT, settings, tuple(list_tasks(settings)))
    ) as plan:
        done = _finish(plan, Journal(out, Done), runner, watcher)
        from hil_rig.studies.outcome import write_outcome  # It loads pandas.

        return write_outcome(out, settings, done)


def job_of(settings: Settings, task: StudyTask) -> Job:
    return job_for(f"{__name__}:work", _Asked(settings, task), str(task), settings.timeout_s)


def work(task: bytes, bundle: bytes) -> Done:
    """Do one task, on a worker."""
    asked, begun_s = msgspec.json.decode(task, type=_Asked), time.thread_time()
    rows = resolve_name(f"hil_rig.studies.measure:{asked.settings.study}")(asked.settings, asked.task)
    return Done(asked.task, platform.node(), __version__, round(time.thread_time() - begun_s, 3), rows)


def _finish(plan: StudyPlan, journal: Journal[Done], runner: Runner, watcher: Watcher) -> list[Done]:
    """Do the tasks that the journal lacks. Returns all, in the plan's order."""
    settings, total = plan.settings, len(plan.tasks)
    planned = set(plan.tasks)
    done = {each.task: each for each in journal.read() if each.task in planned}
    watcher(len(done), total)

    def keep(job: Job, reply: Reply) -> None:
        if isinstance(reply, Failure):
            raise (InputError if reply.bad_input else RunError)(reply.message)
        finished = msgspec.json.decode(reply.result, type=Done)
        journal.add(finished)
        done[finished.task] = finished
        watcher(len(done), total)

    if pending := [task for task in plan.tasks if task not in done]:
        if runner.scheduler is None and settings.time_limit_s is not None:
            require("pyscipopt", "exact", f"the {settings.study} study")
        runner.run((job_of(settings, task) for task in pending), keep, alone=STUDIES[settings.study].timed)
    return [done[task] for task in plan.tasks]


def _difference(stored: Settings, asked: Settings) -> str:
    if stored.study != asked.study:
        return f"the {stored.study} study, not {asked.study}"
    pairs = ((name, value, asked.options().get(name)) for name, value in stored.options().items())
    return "a study with " + "; ".join(f"{name} {was}, not {now}" for name, was, now in pairs if was != now)
