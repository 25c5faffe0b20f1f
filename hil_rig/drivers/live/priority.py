"""Real-time priority for the stepping process, where the system allows it."""

import os
import sys
from contextlib import suppress

_HIGHEST_THREAD_PRIORITY, _NORMAL_THREAD_PRIORITY = 2, 0


class Priority:
    """The lowest real-time priority on Linux, and on Windows the highest that an ordinary program has.

    It is given up whenever the steps leave no time to sleep, so it cannot starve the machine.
    """

    def __init__(self) -> None:
        self.raised, self.allowed = False, True

    def set(self, raised: bool) -> None:
        if raised != self.raised and self.allowed:
            self.allowed = _set(raised)
            self.raised = raised and self.allowed


def _set(raised: bool) -> bool:
    if sys.platform == "win32":
        import ctypes

        kernel = ctypes.windll.kernel32
        kernel.GetCurrentThread.restype = ctypes.c_void_p
        level = _HIGHEST_THREAD_PRIORITY if raised else _NORMAL_THREAD_PRIORITY
        return bool(kernel.SetThreadPriority(ctypes.c_void_p(kernel.GetCurrentThread()), level))
    if sys.platform == "linux":
        with suppress(OSError):
            policy = (os.SCHED_FIFO if raised else os.SCHED_OTHER) | os.SCHED_RESET_ON_FORK
            os.sched_setscheduler(0, policy, os.sched_param(1 if raised else 0))
            return True
    return False
