"""Starting iterations at absolute instants."""

import time
from time import perf_counter_ns

# A sleep can overshoot by about this much, so the last of a wait is spent watching the clock.
_SPIN_NS = 1_000_000


class Pacer:
    """Instant k is the first plus k periods, whatever happened in between: a stall is never forgiven."""

    def __init__(self, rate_hz: float) -> None:
        self._period_ns = 1e9 / rate_hz
        self._first_ns: int | None = None
        self._step = 0

    @property
    def next_ns(self) -> int:
        return 0 if self._first_ns is None else self._first_ns + round(self._step * self._period_ns)

    def wait(self) -> tuple[int, bool]:
        """Wait for the next instant. Returns it, and whether it had already passed."""
        now_ns = perf_counter_ns()
        if self._first_ns is None:
            self._first_ns = now_ns
        due_ns = self.next_ns
        self._step += 1
        if due_ns - now_ns > _SPIN_NS:
            time.sleep((due_ns - now_ns - _SPIN_NS) / 1e9)
        while perf_counter_ns() < due_ns:
            pass
        return due_ns, now_ns > due_ns
