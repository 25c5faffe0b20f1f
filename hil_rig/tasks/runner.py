"""Where jobs run: the one door to local cores and to a cluster."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from hil_rig.errors import InputError
from hil_rig.lazy import require
from hil_rig.tasks.local import run_locally, usable_cores
from hil_rig.tasks.worker import Job, Reply

# Told how many tasks are done, and of how many: once at the start, then after each.
Watcher = Callable[[int, int], None]


@dataclass(frozen=True)
class Runner:
    """So many local `workers`, or the cluster at `scheduler`. With neither, a process for each core."""

    workers: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.scheduler is not None:
            raise InputError(
                "--workers counts local processes, and --scheduler uses the cluster's: give only one"
            )
        if self.workers is not None and self.workers < 1:
            raise InputError(f"--workers: {self.workers} is not 1 or more")

    def run(
        self, jobs: Iterable[Job], keep: Callable[[Job, Reply], None], *, alone: bool = False, bundle: bytes = b""
    ) -> None:  # fmt: skip
        """Hand each job and its reply to `keep`, in any order. It may raise, to give up the rest.

        With `alone`, one job runs at a time. `bundle` goes once to each worker, for all of its jobs.
        """
        if self.scheduler is None:
            run_locally(jobs, 1 if alone else self.workers or usable_cores(), keep, bundle)
            return
        require("distributed", "cluster", "--scheduler")
        from hil_rig.tasks.cluster import run_on_cluster

        run_on_cluster(jobs, self.scheduler, alone, keep, bundle)
