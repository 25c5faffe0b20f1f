"""The island as a server sees it, from a process of its own."""

import math
from collections import deque
from collections.abc import Iterable
from pathlib import Path
from statistics import median
from time import perf_counter_ns
from typing import Any

import msgspec

from hil_rig.arrays import Floats
from hil_rig.devices.live import is_binary, is_writable
from hil_rig.devices.live.journal import Entry, encoded
from hil_rig.devices.live.snapshot import SharedSnapshot

# The longest that a server may wait between calls of `ServerPort.tick`.
TICK_S = 0.005
_TICK_NS, _NOTED_LATE_NS = round(TICK_S * 1e9), 2_000_000
# Of a stream of requests, the journal gets one this often.
REQUESTS_APART_NS = 50_000_000


class PortSetup(msgspec.Struct):
    """What a server's process is started with. `number` is its place in `PointSnapshot.taken`."""

    module: str
    settings: Any
    names: list[str]
    memory: str
    journal: str
    number: int


class ServerPort:
    """A server calls `ready` once it listens, and then `tick` from the loop that receives. Use one thread.

    Points are given by their index in `names`.
    """

    def __init__(self, setup: PortSetup) -> None:
        self.names, self._number = setup.names, setup.number
        self._shared = SharedSnapshot(len(self.names), setup.memory)
        self._journal = Path(setup.journal).open("ab", buffering=0)  # noqa: SIM115
        self.snapshot = self._shared.read()
        self._values = self.snapshot.values
        # Orders that the island has yet to take: by point, the order's number and its value.
        self._pending: dict[int, tuple[int, float]] = {}
        self._orders = self._news = self._noted_ns = self._ticked_ns = self._polled_ns = 0
        self._polls_ns: deque[int] = deque(maxlen=15)
        self._refused, self._why, self._refusals_noted_ns = 0, "", 0

    def ready(self, where: str) -> None:
        self.note(Entry("ready", perf_counter_ns(), where))

    def note(self, *entries: Entry) -> None:
        self._journal.write(b"".join(map(encoded, entries)))

    def tick(self) -> None:
        """Call at least every TICK_S. A longer gap is this server's own lateness, which the run answers for."""
        now_ns = perf_counter_ns()
        if self._ticked_ns and (late_ns := now_ns - self._ticked_ns - _TICK_NS) > _NOTED_LATE_NS:
            self.note(Entry("late", now_ns, value=late_ns))
        self._ticked_ns = now_ns
        if self._refused and now_ns - self._refusals_noted_ns > REQUESTS_APART_NS:
            self.note(Entry("refused", now_ns, self._why, self._refused))
            self._refused, self._refusals_noted_ns = 0, now_ns

    def refuse(self, why: str) -> None:
        """Count a message that was not acted on."""
        if not self._refused:
            self._why = why
        self._refused += 1

    def heard(self, polled: bool = False) -> None:
        """A client has sent something valid. The first time starts the clock. `polled`: a new scan of its began."""
        now_ns = perf_counter_ns()
        if polled:
            if self._polled_ns:
                self._polls_ns.append(now_ns - self._polled_ns)
            self._polled_ns = now_ns
        if now_ns - self._noted_ns > REQUESTS_APART_NS:
            self._noted_ns = now_ns
            self.note(Entry("request", now_ns, value=median(self._polls_ns or [0])))

    def values(self) -> Floats:
        """Every point at one instant, not to be changed. It is the same array for as long as nothing is new."""
        snapshot = self._shared.read(self.snapshot)
        if snapshot is not self.snapshot:
            self.snapshot, self._values = snapshot, snapshot.values
            if self._pending:
                taken = snapshot.taken[self._number]
                self._pending = {point: order for point, order in self._pending.items() if order[0] > taken}
                self._read_back()
        return self._values

    def sent(self) -> None:
        """Measurements from the last call of `values` go to a client now. This dates its first sight of an event."""
        if self.snapshot.news != self._news:
            self._news = self.snapshot.news
            self.note(Entry("news", perf_counter_ns(), value=self._news))

    def write(self, commands: Iterable[tuple[int, float]], stamp_ns: int | None = None) -> bool:
        """Commands that came together, just now or at `stamp_ns`. Those that change a point are orders.

        If a point cannot be written or cannot take its value, nothing is done, and it returns False.
        """
        stamp_ns, wanted = stamp_ns or perf_counter_ns(), dict(commands)
        if not all(self._takes(point, value) for point, value in wanted.items()):
            return False
        self.heard()
        values = self.values()
        if changes := {point: float(value) for point, value in wanted.items() if value != values[point]}:
            self.note(*(Entry("order", stamp_ns, self.names[at], value) for at, value in changes.items()))
            for point, value in changes.items():
                self._orders += 1
                self._pending[point] = self._orders, value
            self._read_back()
        return True

    def _takes(self, point: int, value: float) -> bool:
        if not (0 <= point < len(self.names) and is_writable(self.names[point])):
            return False
        return value in (0, 1) if is_binary(self.names[point]) else math.isfinite(value)

    def _read_back(self) -> None:
        self._values = self.snapshot.values.copy()
        for point, (_, value) in self._pending.items():
            self._values[point] = value
