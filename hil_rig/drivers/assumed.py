"""`assume_latency_ms`: a what-if in which the round trip is taken as given, and nothing waits for it."""

import random
from typing import TypeVar

Reply = TypeVar("Reply")


class AssumedLink:
    """Delay, jitter and loss are added in simulated time. Only a stated `timeout_s` can be outlasted."""

    def __init__(
        self,
        latency_ms: float,
        delay_ms: float,
        jitter_ms: float,
        loss: float,
        timeout_s: float | None,
        seed: int,
    ) -> None:
        self._latency_ms, self._delay_ms, self._jitter_ms = latency_ms, delay_ms, jitter_ms
        self._loss, self._timeout_s = loss, timeout_s
        self._random = random.Random(seed)

    def carry(self, reply: Reply | str) -> tuple[Reply | str, int]:
        """What arrives, or why nothing does; and after how many nanoseconds."""
        delay_ms = max(self._delay_ms + self._jitter_ms * self._random.uniform(-1.0, 1.0), 0.0)
        taken_s, lost = (self._latency_ms + delay_ms) / 1e3, self._random.random() < self._loss
        timeout_s = self._timeout_s or taken_s + 1.0
        if lost or taken_s > timeout_s:
            return f"no reply within {timeout_s:g} s", round(timeout_s * 1e9)
        return reply, round(taken_s * 1e9)
