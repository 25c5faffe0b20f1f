"""Where our own controller listens: on a socket file in a private folder if the system allows, else on loopback."""

import shutil
import socket
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import zmq

from bridge.server import LOOPBACK

# Tried second, since the path of a socket file has at most about 100 bytes.
_SHORT_PARENT = "/tmp"


class Place:
    def __init__(self) -> None:
        self.folder, self.endpoint = "", LOOPBACK
        for parent in (None, _SHORT_PARENT) if zmq.has("ipc") else ():
            with suppress(OSError, UnicodeError):
                self.folder = tempfile.mkdtemp(prefix="hil-rig-", dir=parent)
                self.endpoint = _tried(Path(self.folder, "socket"))
                return
            self.remove()

    def restore(self) -> None:
        """Before a restart: a cleaner of temporary files may have taken the folder in a long run."""
        if self.folder:
            with suppress(OSError):
                Path(self.folder).mkdir(0o700)

    def remove(self) -> None:
        remove_folder(self.folder)
        self.folder = ""


def remove_folder(folder: str) -> None:
    if folder:
        shutil.rmtree(folder, ignore_errors=True)


def _tried(path: Path) -> str:
    """Its endpoint. Raises OSError if the path is too long, or its file system holds no sockets."""
    if sys.platform == "win32":
        raise OSError("Python has no socket files here")
    with socket.socket(socket.AF_UNIX) as trial:
        trial.bind(str(path).encode())  # Strictly, as pyzmq will.
    path.unlink()
    return f"ipc://{path}"
