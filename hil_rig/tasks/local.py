"""Jobs on this machine's cores."""

import os
import queue
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from tempfile import TemporaryDirectory

import msgspec

from bridge.children import end_child, start_child
from hil_rig.tasks.worker import REPLY, Failure, Job, Reply

# Windows delivers no Ctrl-C during a wait.
_LOOK_UP_S = 0.2

_Replies = queue.SimpleQueue[tuple["_Process", bytes | None]]


class _Process:
    """A worker process. It puts each reply on `replies`, and None when it has ended."""

    def __init__(self, replies: _Replies, bundle: bytes, scratch: str) -> None:
        self._child = start_child("hil_rig.tasks.worker", scratch)
        self._lines: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        threading.Thread(target=self._converse, args=(replies, bundle), daemon=True).start()

    def _converse(self, replies: _Replies, bundle: bytes) -> None:
        """In a thread, since a child that is starting or frozen blocks a write as well as a read."""
        source, sink = self._child.stdout, self._child.stdin
        assert source is not None and sink is not None
        with suppress(OSError, ValueError):  # It has died, or `end` has closed the pipes.
            lead = b"%d\n%b" % (len(bundle), bundle)
            while line := self._lines.get():
                unsent, lead = memoryview(lead + line), b""
                while unsent:
                    unsent = unsent[os.write(sink.fileno(), unsent) :]
                if not (reply := source.readline()).endswith(b"\n"):
                    break
                replies.put((self, reply))
        replies.put((self, None))

    def give(self, job: Job, again: bool = False) -> None:
        self.job, self.again, self.deadline_s = job, again, time.monotonic() + job.timeout_s
        self._lines.put(msgspec.json.encode(job) + b"\n")

    def end(self) -> None:
        self._lines.put(None)
        self._child.kill()  # First, since Windows does not close a pipe that is being written.
        end_child(self._child)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_locally(
    jobs: Iterable[Job], workers: int, keep: Callable[[Job, Reply], None], bundle: bytes = b""
) -> None:
    """Hand each reply to `keep`. A job whose process dies gets one more try."""
    waiting, replies = iter(jobs), _Replies()
    busy: list[_Process] = []
    # Ours, since a process that is killed cannot clear away its own files.
    scratch = TemporaryDirectory(prefix="hil-rig-tasks-", ignore_cleanup_errors=True)

    def start(job: Job, again: bool = False) -> None:
        busy.append(_Process(replies, bundle, scratch.name))
        busy[-1].give(job, again)

    def end(process: _Process) -> None:
        busy.remove(process)
        process.end()

    try:
        while True:
            while len(busy) < workers and (job := next(waiting, None)):
                start(job)
            if not busy:
                return
            late = min(busy, key=lambda process: process.deadline_s)
            if time.monotonic() > late.deadline_s and replies.empty():
                end(late)
                keep(late.job, Failure(f"{late.job.label}: no result within {late.job.timeout_s:g} s"))
                continue
            try:
                process, reply = replies.get(timeout=_LOOK_UP_S)
            except queue.Empty:
                continue
            if process not in busy:
                continue
            if reply is not None:
                keep(process.job, REPLY.decode(reply))
                if job := next(waiting, None):
                    process.give(job)
                    continue
            end(process)
            if reply is None and process.again:
                cause = "its process died twice; is the machine out of memory?"
                keep(process.job, Failure(f"{process.job.label}: {cause}"))
            elif reply is None:
                start(process.job, again=True)
    finally:
        for process in busy:
            process.end()
        scratch.cleanup()
