"""Doing one task, in a process of ours or on a Dask worker. A job and its reply are each a line of JSON."""

import os
import platform
import queue
import threading
import time
from contextlib import suppress
from pkgutil import resolve_name

import msgspec
from msgspec import Struct

from hil_rig.errors import InputError, RigError
from hil_rig.studies.schema import Done, Settings, Task
from hil_rig.version import __version__


class Job(Struct, frozen=True):
    settings: Settings
    task: Task
    release: str = __version__

    @property
    def patience_s(self) -> float:
        """The longest that it may take: the time limit, a second a round, and room to compile on a busy machine."""
        return 300.0 + (self.settings.time_limit_s or self.settings.repeats)


class Failure(Struct, tag=True):
    message: str
    bad_input: bool


def perform(line: bytes) -> bytes:
    job, host, begun_s = msgspec.json.decode(line, type=Job), platform.node(), time.thread_time()
    try:
        if job.release != __version__:
            raise InputError(
                f"it has hil-rig {__version__}, and the study has {job.release}: install the same"
            )
        rows = resolve_name(f"hil_rig.studies.measure:{job.settings.study}")(job.settings, job.task)
    except (RigError, OSError) as error:
        failure = Failure(f"{job.task}, on {host}: {error}", isinstance(error, InputError))
        return msgspec.json.encode(failure)
    return msgspec.json.encode(
        Done(job.task, host, __version__, round(time.thread_time() - begun_s, 3), rows)
    )


def main() -> None:
    """Standard input is the lifeline as well: when it closes, the process ends in the middle of any task."""
    # Copies, so that a solver's prints cannot pass for a reply, and Windows can load DLLs during the read.
    source, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    jobs: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def read() -> None:
        for line in source:
            if line.endswith(b"\n"):
                jobs.put(line)
        os._exit(0)

    threading.Thread(target=read, daemon=True).start()
    with suppress(BrokenPipeError):
        while True:
            replies.write(perform(jobs.get()) + b"\n")
            replies.flush()
    os._exit(0)


if __name__ == "__main__":
    main()
