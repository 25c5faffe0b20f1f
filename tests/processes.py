"""Counting and interrupting processes in the same way on every system."""

import signal
import subprocess
import sys
from contextlib import suppress

import psutil

WINDOWS = sys.platform == "win32"
# For Popen. Ctrl-C on Windows goes to every process on a console, so one that is to get it needs its own.
INTERRUPTIBLE = {"creationflags": subprocess.CREATE_NO_WINDOW} if WINDOWS else {}
_PRESS_CTRL_C = """
import ctypes, sys
kernel = ctypes.windll.kernel32
kernel.FreeConsole()
assert kernel.AttachConsole(int(sys.argv[1]))
kernel.SetConsoleCtrlHandler(None, True)
assert kernel.GenerateConsoleCtrlEvent(0, 0)
"""


def interrupt(process):
    """Ctrl-C, for a process that was started as INTERRUPTIBLE."""
    if WINDOWS:
        subprocess.run([sys.executable, "-c", _PRESS_CTRL_C, str(process.pid)], check=True, timeout=120)
    else:
        process.send_signal(signal.SIGINT)


def descendants(process=None):
    """The Python processes that `process`, or this one, has started, and theirs."""
    root = psutil.Process(process.pid if process else None)
    if not WINDOWS:
        return root.children(recursive=True)
    arguments, found = root.cmdline()[1:], []
    for child in root.children(recursive=True):
        with suppress(psutil.Error, OSError):
            command = child.cmdline()
            # A virtual environment's python.exe only starts the real one, with the same arguments.
            if command[1:] != arguments and "python" in "".join(command[:1]).lower():
                found.append(child)
    return found


def itself(process):
    """The process that runs the Python of a Popen, once it has started."""
    root = psutil.Process(process.pid)
    if not WINDOWS or sys.prefix == sys.base_prefix:
        return root
    (real,) = (child for child in root.children() if child.cmdline()[1:] == root.cmdline()[1:])
    return real


def gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def used_s(process):
    """The processor time of its threads. Asked for that of a whole process, Wine gives the caller's own."""
    return sum(thread.user_time + thread.system_time for thread in process.threads())
