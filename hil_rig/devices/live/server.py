"""A server's process, and its handle in the stepping process."""

import ctypes
import importlib
import os
import sys
import time
from contextlib import suppress
from pathlib import Path

import msgspec

from bridge.children import end_child, exit_with_parent, start_child
from hil_rig.devices.live.journal import Entry, JournalReader
from hil_rig.devices.live.port import PortSetup, ServerPort
from hil_rig.errors import InputError, RigError, RunError

_START_TIMEOUT_S, _BAD_INPUT, _BROKE = 60.0, 2, 3


class ServerProcess:
    """Starts it. The shared memory must hold a snapshot. `where` is known after `wait_until_ready`."""

    def __init__(self, name: str, setup: PortSetup) -> None:
        self.name, self.where = name, ""
        journal = Path(setup.journal)
        journal.write_bytes(b"")
        self._setup = journal.with_suffix(".setup")
        self._setup.write_bytes(msgspec.json.encode(setup))
        self._journal, self._early = JournalReader(journal), list[Entry]()
        self.child = start_child("hil_rig.devices.live.server", str(self._setup))

    def wait_until_ready(self) -> None:
        deadline = time.monotonic() + _START_TIMEOUT_S
        while not self.where:
            if time.monotonic() > deadline:
                raise RunError(f"the {self.name} server did not start within {_START_TIMEOUT_S:g} s")
            time.sleep(0.01)
            self._early = self.take()
        self._setup.unlink()

    def take(self) -> list[Entry]:
        """What it has noted since the last call. Raises if it has ended, once all that it noted is taken."""
        ended = self.child.poll() is not None
        entries = self._journal.take()
        if ended and not entries:
            raise RunError(f"the {self.name} server has stopped, with status {self.child.returncode}")
        for entry in entries:
            if entry.kind == "error":
                raise (InputError if entry.value == _BAD_INPUT else RunError)(entry.text)
            if entry.kind == "ready":
                self.where = entry.text
        entries, self._early = self._early + entries, []
        return entries

    def close(self) -> None:
        end_child(self.child)
        self._journal.close()
        self._setup.unlink(missing_ok=True)


def _serve(setup: PortSetup) -> None:
    exit_with_parent()
    if sys.platform == "win32":  # Its timers would tick only every 16 ms.
        ctypes.windll.winmm.timeBeginPeriod(1)
    elif setup.settings is not None:
        with suppress(
            OSError
        ):  # A larger share of the processor, but not real time: a client could flood it.
            os.nice(-10)
    port = ServerPort(setup)
    try:
        importlib.import_module(setup.module).serve(port, setup.settings)
    except (RigError, OSError) as error:
        status = _BAD_INPUT if isinstance(error, InputError) else _BROKE
        port.note(Entry("error", time.perf_counter_ns(), str(error), status))
        sys.exit(status)


if __name__ == "__main__":
    _serve(msgspec.json.decode(Path(sys.argv[1]).read_bytes(), type=PortSetup))
