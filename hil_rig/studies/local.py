"""Jobs on this machine's cores."""

import os
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

import msgspec

from bridge.children import end_child, start_child
from hil_rig.errors import RunError
from hil_rig.studies.worker import Job

# Windows delivers no Ctrl-C during a wait.
_LOOK_UP_S = 0.2


class _Process:
    """Puts each reply on `replies`, and None when it has ended."""

    def __init__(self, replies: "queue.SimpleQueue[tuple[_Process, bytes | None]]") -> None:
        self._child = start_child("hil_rig.studies.worker")
        self._replies = replies
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self) -> None:
        with suppress(OSError, ValueError):  # `end` has closed the pipe.
            for line in self._child.stdout or ():
                if line.endswith(b"\n"):
                    self._replies.put((self, line))
        self._replies.put((self, None))

    def give(self, job: Job) -> None:
        assert self._child.stdin is not None
        self.job, self.deadline_s = job, time.monotonic() + job.patience_s
        with suppress(OSError):  # It has died, and its reader will say so.
            os.write(self._child.stdin.fileno(), msgspec.json.encode(job) + b"\n")

    def end(self) -> None:
        end_child(self._child)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_locally(jobs: Sequence[Job], workers: int, keep: Callable[[bytes], None]) -> None:
    """Hand each reply to `keep`. A job whose process dies gets one more try."""
    waiting, tried_twice = deque(jobs), set()
    replies: queue.SimpleQueue[tuple[_Process, bytes | None]] = queue.SimpleQueue()
    busy: list[_Process] = []
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                busy.append(_Process(replies))
                busy[-1].give(waiting.popleft())
            try:
                process, reply = replies.get(timeout=_LOOK_UP_S)
            except queue.Empty:
                late = min(busy, key=lambda process: process.deadline_s)
                if time.monotonic() > late.deadline_s:
                    raise RunError(f"{late.job.task}: no result within {late.job.patience_s:g} s") from None
                continue
            if process not in busy:
                continue
            if reply is not None:
                keep(reply)
            elif process.job in tried_twice:
                raise RunError(f"{process.job.task}: its process died twice; is the machine out of memory?")
            else:
                tried_twice.add(process.job)
                waiting.appendleft(process.job)
            if reply is not None and waiting:
                process.give(waiting.popleft())
            else:
                process.end()
                busy.remove(process)
    finally:
        for process in busy:
            process.end()
