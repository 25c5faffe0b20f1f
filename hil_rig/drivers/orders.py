"""The two sources of orders: a controller that scans, and a list that was recorded."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from dss_models.diagnostics import Diagnostic
from hil_rig.drivers.scanners import Scanner
from hil_rig.errors import InputError, RunError
from hil_rig.record.reader import Record
from hil_rig.record.schema import Order
from hil_rig.sim.attending import OrderSource
from hil_rig.sim.points import Points


@dataclass
class Recording:
    """What a controller that watches did in a run, and what the header is to say of how it was recorded."""

    orders: Sequence[Order]
    # The times of the values that it read, rising: all of them, or the first after each event.
    reads_ns: Sequence[int] | None = None
    controller: str = "recorded orders"
    diagnostics: Sequence[Diagnostic] = ()
    lateness_ms: Mapping[str, float] = field(default_factory=dict)
    counters: Mapping[str, int] = field(default_factory=dict)
    # The Ctrl-C or the error that cut the recording short.
    ending: BaseException | None = None
    # With an ending: how far the run had come.
    until_ns: int | None = None
    # Shown the judged record with its budgets, just before it is closed. It returns further diagnostics.
    review: Callable[[Record], Iterable[Diagnostic]] | None = None
    replay_of: str | None = None
    # Removes the record that stood in while it was made. It is called at the last moment.
    make_room: Callable[[], None] | None = None


def recording_of(record: Record) -> Recording:
    """That of a scan or a live run, with the doubts that it had."""
    reads = record.query(
        "SELECT 1e9 * time_s + 1e6 * read_ms FROM iterations WHERE read_ms NOT NULL ORDER BY 1"
    )
    header = record.header
    doubts = [each for each in header.diagnostics if each.severity == "inconclusive"]
    return Recording(
        record.orders(), [round(ns) for (ns,) in reads], header.controller, doubts, header.lateness_ms,
        replay_of=str(record.folder.absolute()),
    )  # fmt: skip


class RecordedOrders(OrderSource):
    def __init__(self, orders: Sequence[Order], reads_ns: Sequence[int] | None = None) -> None:
        self._orders, self._reads_ns = sorted(orders, key=lambda order: order.time_ns), reads_ns or ()
        self._done = 0
        self.next_ns = self._orders[0].time_ns if orders else math.inf

    def commands(self, points: Points, now_ns: int) -> Iterable[tuple[str, float]]:
        first, self._done = self._done, bisect_right(self._orders, now_ns, key=lambda order: order.time_ns)
        self.next_ns = self._orders[self._done].time_ns if self.has_more else math.inf
        return [(point, value) for _, point, value in self._orders[first : self._done]]

    def first_read_ns(self, after_ns: int) -> float:
        place = bisect_right(self._reads_ns, after_ns)
        return self._reads_ns[place] if place < len(self._reads_ns) else math.nan

    @property
    def has_more(self) -> bool:
        return self._done < len(self._orders)


class ScannedOrders(OrderSource):
    """The scans come at whole multiples of `scan_ms`, and take no simulated time."""

    def __init__(self, name: str, scanner: Scanner, scan_ms: float) -> None:
        self._name, self._scanner, self._period_ns = name, scanner, round(scan_ms * 1e6)
        self.next_ns = 0

    def commands(self, points: Points, now_ns: int) -> Iterable[tuple[str, float]]:
        self.next_ns = self.first_read_ns(now_ns)
        try:
            commands = self._scanner(points.read()) or {}
            for point, value in commands.items():
                points.check(point, value)
        except (InputError, RunError) as error:
            raise RunError(f'scan "{self._name}", at {now_ns / 1e9:g} s: {error}') from error
        return commands.items()

    def first_read_ns(self, after_ns: int) -> float:
        return (after_ns // self._period_ns + 1) * self._period_ns

    def close(self) -> None:
        self._scanner.close()
