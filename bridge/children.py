"""Child processes that never outlive their parent, on any platform."""

import os
import subprocess
import sys
import threading
from collections.abc import Callable

_EXIT_TIMEOUT_S = 5.0


def own_python() -> tuple[str, dict[str, str]]:
    """The program and environment that start this Python again, as one process.

    On Windows a virtual environment's python.exe only starts the real one. Killed while it does so, it leaves
    a suspended process behind that holds our standard error open. So we go round it, as multiprocessing does.
    """
    if sys.platform == "win32" and sys.prefix != sys.base_prefix:
        real = getattr(sys, "_base_executable", sys.executable)
        return real, {**os.environ, "__PYVENV_LAUNCHER__": sys.executable}
    return sys.executable, dict(os.environ)


def start_child(module: str, *arguments: str) -> subprocess.Popen[bytes]:
    """Run `python -m module` with our import path, a pipe for its output, and a lifeline on its input.

    The child is outside our process group: Ctrl-C reaches us alone, and we end the child in good order.
    """
    python, environment = own_python()
    environment["PYTHONPATH"] = os.pathsep.join(os.path.abspath(p) for p in sys.path)  # noqa: PTH100
    return subprocess.Popen(
        [python, "-P", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=environment,
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def end_child(child: subprocess.Popen[bytes]) -> None:
    """Cut the lifeline and kill, which also ends a child that is frozen."""
    if child.stdin:
        child.stdin.close()
    child.kill()
    child.wait(_EXIT_TIMEOUT_S)
    if child.stdout:
        child.stdout.close()


def exit_with_parent(last_act: Callable[[], object] = lambda: None) -> None:
    """In a child: exit once the lifeline closes, as it does however the parent ends. Needs the GIL."""
    # Windows blocks the loading of a DLL while a thread reads standard input itself, so read a copy.
    lifeline = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def watch() -> None:
        while os.read(lifeline, 1):
            pass
        last_act()
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
