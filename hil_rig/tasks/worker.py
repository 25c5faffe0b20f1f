"""Doing one task, in a process of ours or on a Dask worker. A job and its reply are each a line of JSON."""

import os
import platform
import queue
import sys
import tempfile
import threading
from contextlib import suppress
from pkgutil import resolve_name

import msgspec
from msgspec import Raw, Struct

from hil_rig.errors import InputError, RigError
from hil_rig.version import __version__


class Job(Struct, frozen=True):
    """One piece of work: a "module:function" that takes `task` and the input bundle as bytes, and gives a result."""

    work: str
    task: Raw
    # What an error calls it.
    label: str
    timeout_s: float
    release: str = __version__


class Failure(Struct, tag=True):
    """Why a job has no result."""

    message: str
    bad_input: bool = False


class Finished(Struct, tag=True):
    result: Raw


Reply = Finished | Failure
REPLY: msgspec.json.Decoder[Reply] = msgspec.json.Decoder(Reply)


def job_for(work: str, task: Struct, label: str, timeout_s: float) -> Job:
    return Job(work, Raw(msgspec.json.encode(task)), label, timeout_s)


def perform(line: bytes, bundle: bytes) -> bytes:
    job = msgspec.json.decode(line, type=Job)
    reply: Reply
    try:
        if job.release != __version__:
            raise InputError(
                f"it has hil-rig {__version__}, and the task is from {job.release}: install the same"
            )
        reply = Finished(Raw(msgspec.json.encode(resolve_name(job.work)(bytes(job.task), bundle))))
    except (RigError, OSError) as error:
        reply = Failure(f"{job.label}, on {platform.node()}: {error}", isinstance(error, InputError))
    return msgspec.json.encode(reply)


def main() -> None:
    """Standard input brings the bundle's size, the bundle, and then the jobs.

    It is the lifeline as well: when it closes, the process ends in the middle of any task.
    """
    tempfile.tempdir = sys.argv[1]
    # Copies, so that a solver's prints cannot pass for a reply, and Windows can load DLLs during the read.
    source, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    bundle = source.read(int(source.readline() or 0))
    jobs: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def read() -> None:
        for line in source:
            if line.endswith(b"\n"):
                jobs.put(line)
        os._exit(0)

    threading.Thread(target=read, daemon=True).start()
    with suppress(BrokenPipeError):
        while True:
            replies.write(perform(jobs.get(), bundle) + b"\n")
            replies.flush()
    os._exit(0)


if __name__ == "__main__":
    main()
