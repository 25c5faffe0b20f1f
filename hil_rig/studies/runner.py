"""One study from start to end: the tasks that its folder still lacks, then its tables and its report."""

from collections.abc import Callable
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING

import msgspec

from hil_rig.errors import InputError, RunError
from hil_rig.extras import require
from hil_rig.studies.catalogue import STUDIES
from hil_rig.studies.folder import Folder, opened
from hil_rig.studies.local import run_locally, usable_cores
from hil_rig.studies.schema import Done, Settings
from hil_rig.studies.worker import Failure, Job

if TYPE_CHECKING:
    from hil_rig.studies.outcome import Outcome

# Told how many tasks are done, and of how many: once at the start, then after each.
Watcher = Callable[[int, int], None]

_REPLY: msgspec.json.Decoder[Done | Failure] = msgspec.json.Decoder(Done | Failure)


def conduct_study(
    settings: Settings, out: Path, workers: int | None, scheduler: str | None, watcher: Watcher
) -> "Outcome":
    if workers is not None and scheduler is not None:
        raise InputError(
            "--workers counts local processes, and --scheduler uses the cluster's: give only one"
        )
    if workers is not None and workers < 1:
        raise InputError(f"--workers: {workers} is not 1 or more")
    list_tasks = resolve_name(f"hil_rig.studies.instances:{STUDIES[settings.study].tasks}")
    with opened(out, settings, list_tasks) as folder:
        _finish(folder, workers or usable_cores(), scheduler, watcher)
        from hil_rig.studies.outcome import write_outcome  # It loads pandas.

        return write_outcome(folder)


def _finish(folder: Folder, workers: int, scheduler: str | None, watcher: Watcher) -> None:
    settings, total = folder.plan.settings, len(folder.plan.tasks)
    jobs = [Job(settings, task) for task in folder.pending]
    count = total - len(jobs)
    watcher(count, total)
    if not jobs:
        return

    def keep(line: bytes) -> None:
        nonlocal count
        reply = _REPLY.decode(line)
        if isinstance(reply, Failure):
            raise (InputError if reply.bad_input else RunError)(reply.message)
        folder.add(reply)
        count += 1
        watcher(count, total)

    alone = STUDIES[settings.study].timed
    if scheduler is not None:
        require("distributed", "cluster", "--scheduler")
        from hil_rig.studies.cluster import run_on_cluster

        run_on_cluster(jobs, scheduler, alone, keep)
    else:
        if settings.time_limit_s is not None:
            require("pyscipopt", "exact", f"the {settings.study} study")
        run_locally(jobs, 1 if alone else workers, keep)
