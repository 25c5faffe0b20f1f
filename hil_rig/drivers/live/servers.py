"""The servers of a live run, as the stepping process holds them."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple, Self

from hil_rig.arrays import Floats
from hil_rig.devices.live.journal import Entry
from hil_rig.devices.live.port import PortSetup
from hil_rig.devices.live.server import ServerProcess
from hil_rig.devices.live.snapshot import MOST_SERVERS, PointSnapshot, SharedSnapshot


class ServerSetup(NamedTuple):
    """A module with a function `serve`, and its settings. One that is not `serving` only shows the points."""

    module: str
    settings: Any
    serving: bool = True


class Servers:
    """They run while this is entered. Their journals go in `folder`. `news` counts the events published."""

    def __init__(
        self, setups: Mapping[str, ServerSetup], names: Sequence[str], values: Floats, folder: Path
    ) -> None:
        self.news, self._step = 0, 0
        self._taken = [0] * MOST_SERVERS
        self.processes: list[ServerProcess] = []
        with ExitStack() as stack:
            self._shared = SharedSnapshot(len(names))
            stack.callback(self._shared.unlink)
            self.publish(0, values)
            for number, (name, setup) in enumerate(setups.items()):
                journal = str(folder.absolute() / f"{name}.jsonl")
                port = PortSetup(
                    setup.module, setup.settings, list(names), self._shared.name, journal, number
                )
                self.processes.append(process := ServerProcess(name, port))
                stack.callback(process.close)
            for process in self.processes:
                process.wait_until_ready()
            self._shared.unlink()
            self._stack = stack.pop_all()
        self.serving = {
            number: process for number, process in enumerate(self.processes) if setups[process.name].serving
        }

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def publish(self, time_ns: int, values: Floats) -> None:
        self._step += 1
        self._shared.write(PointSnapshot(self._step, time_ns, self.news, tuple(self._taken), values))

    def take(self) -> list[tuple[int, Entry]]:
        """The journals' new entries, each with its server's number."""
        return [(number, entry) for number, process in self.serving.items() for entry in process.take()]

    def acknowledge(self, number: int) -> None:
        """One more order of that server is in the values that are published next."""
        self._taken[number] += 1
