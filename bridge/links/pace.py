"""A simulator's time beside the wall clock."""

_MOST_POINTS = 256
# Two clocks that differ by less than this share, plus this time, agree.
_SHARE, _SLACK_NS = 0.05, 20_000_000


class Pace:
    """A frame can be read late but never early, so each stretch of the run is known by its promptest frame."""

    def __init__(self) -> None:
        # For each stretch: how far the wall clock was ahead, and the simulator's time then.
        self._points: list[tuple[int, int]] = []
        self._stretch_ns, self._next_ns = 1_000_000, 0

    def note(self, time_ns: int, wall_ns: int) -> None:
        point, points = (wall_ns - time_ns, time_ns), self._points
        if time_ns < self._next_ns:
            points[-1] = min(points[-1], point)
            return
        if len(points) == _MOST_POINTS:
            points[:] = map(min, points[::2], points[1::2])
            self._stretch_ns *= 2
        points.append(point)
        self._next_ns = time_ns + self._stretch_ns

    def disagreement(self) -> float | None:
        """Seconds on the wall clock for each of the simulator's, or None if the two agree."""
        third = len(self._points) // 3
        if not third:
            return None
        (early_lead_ns, early_ns), (lead_ns, time_ns) = min(self._points[:third]), min(self._points[-third:])
        drift_ns, span_ns = lead_ns - early_lead_ns, time_ns - early_ns
        return 1 + drift_ns / span_ns if abs(drift_ns) > _SHARE * span_ns + _SLACK_NS else None
