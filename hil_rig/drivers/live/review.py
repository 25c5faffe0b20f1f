"""What the rig has to say about its own part in a live run, once the orders are judged."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence

from dss_models.diagnostics import Diagnostic, inconclusive, note, warning
from hil_rig.drivers.live.loop import LiveLoop
from hil_rig.record.reader import Record
from hil_rig.record.schema import REAL_TIME, Order

# A controller that was kept from a transient for this long did not see it as it was, whatever the budget.
_BLIND_NS = 250_000_000
# The transient lasts until the last breaker is told to open, and at least this long.
_TRANSIENT_NS = 1_000_000_000
_SAME_NADIR_HZ = 0.01
# A controller has gone once it is silent for this long, and for this many of its scans.
_SILENT_NS, _SILENT_SCANS = 1_000_000_000, 5

# Whether a run with these orders fails a check.
Fails = Callable[[Sequence[Order]], bool]


def review(loop: LiveLoop, events_ns: Sequence[int], record: Record, fails: Fails) -> Iterator[Diagnostic]:
    """`events_ns` are the times of the scenario's own events."""
    failed, nadir_hz, relayed, trip_s = record.one(
        "SELECT max(failed), min(nadir_hz), max(relayed), min(trip_time_s) FROM iterations"
    )
    yield from _about_the_controller(loop, bool(relayed), trip_s)
    doubt = (
        _blind(loop, bool(failed))
        or _turned(loop, events_ns, bool(failed), fails)
        or _diverged(loop.nadir_hz(), nadir_hz)
    )
    if doubt:
        yield from unfair("rig-late", doubt)
    late = loop.lateness.in_ms()
    server_ms = loop.server_stalls.worst_ns(0, loop.end_ns) / 1e6
    yield note(
        "lateness",
        f"steps of {loop.step_ns / 1e6:g} ms began {late['p99']:.2f} ms late at p99 and {late['max']:.2f} ms at worst, "
        f"{'with' if loop.priority.allowed else 'without'} real-time priority; "
        f"a server was held up for at most {max(server_ms, 2):.1f} ms",
    )


def unfair(code: str, why: str) -> list[Diagnostic]:
    """The run was no fair test of the controller, so it can neither pass nor fail."""
    return [inconclusive(code, REAL_TIME, why), inconclusive(code, "trip", "the run was no fair test")]


def lateness_ns(loop: LiveLoop, event_ns: int, order_ns: int) -> int:
    """How much sooner an order could have come. The news waits for a step, and both pass through a server."""
    step_ns, server_ns = (
        each.worst_ns(event_ns, order_ns) for each in (loop.step_stalls, loop.server_stalls)
    )
    return loop.step_ns + step_ns + 2 * server_ns


def _blind(loop: LiveLoop, failed: bool) -> str:
    """A stall in a transient that is too long for the orders to tell what the controller would have done."""
    openings_ns = sorted(order.time_ns for order in loop.orders if _opens(order))
    for news_ns, next_ns in zip(loop.news_ns, [*loop.news_ns[1:], loop.end_ns], strict=False):
        answers_ns = openings_ns[bisect_left(openings_ns, news_ns) : bisect_right(openings_ns, next_ns)]
        until_ns = max([news_ns + _TRANSIENT_NS, *answers_ns])
        stall_ns = max(each.worst_ns(news_ns, until_ns) for each in (loop.step_stalls, loop.server_stalls))
        # With no order to move, what counts is whether most of the time until the next trip was ours.
        unanswered = failed and news_ns == loop.news_ns[0] and not openings_ns and next_ns < loop.end_ns
        if stall_ns >= _BLIND_NS or (unanswered and 2 * stall_ns > max(next_ns - news_ns, 4 * loop.step_ns)):
            return (
                f"the rig stood still for {stall_ns / 1e6:,.0f} ms around the event at {news_ns / 1e9:.3f} s, "
                "so the controller could not follow it: run it again on a quieter computer"
            )
    return ""


def _turned(loop: LiveLoop, events_ns: Sequence[int], failed: bool, fails: Fails) -> str:
    """Judge the run again, with each order as early as it could have come had the rig never been late."""
    sooner: list[Order] = []
    most_ns = latest_ns = 0
    # Orders that come in a burst share one look at the stalls.
    looked: dict[tuple[int, int], int] = {}
    for order in sorted(loop.orders, key=lambda order: order.time_ns):
        time_ns = order.time_ns
        if before := bisect_left(events_ns, time_ns):
            event_ns, step = events_ns[before - 1], time_ns // loop.step_ns + 1
            if (event_ns, step) not in looked:
                looked[event_ns, step] = lateness_ns(loop, event_ns, step * loop.step_ns)
            time_ns = max(time_ns - looked[event_ns, step], event_ns + 1)
        latest_ns = max(latest_ns, time_ns)
        most_ns = max(most_ns, order.time_ns - latest_ns)
        sooner.append(Order(latest_ns, order.point, order.value))
    if not most_ns or fails(sooner) == failed:
        return ""
    return (
        f"the rig's own step and lateness may have delayed an order by {most_ns / 1e6:,.1f} ms, and without that the "
        f"run would {'not ' if failed else ''}fail: run it again on a quieter computer, or with a shorter --step-ms"
    )


def _diverged(live_hz: float | None, judged_hz: float | None) -> str:
    if live_hz is None or judged_hz is None or abs(live_hz - judged_hz) <= _SAME_NADIR_HZ:
        return ""
    return (
        f"the island that the controller saw fell to {live_hz:.3f} Hz, but with its orders at their stamps "
        f"it falls to {judged_hz:.3f} Hz"
    )


def _about_the_controller(loop: LiveLoop, relayed: bool, trip_s: float | None) -> Iterator[Diagnostic]:
    if trip_s is not None and trip_s * 1e9 > loop.end_ns:
        yield warning(
            "after-the-end",
            f"the trip at {trip_s:.3f} s came after the clock had stopped at {loop.end_ns / 1e9:g} s, "
            "from when on no order was taken: a longer duration_s gives the controller all its time",
        )
    if loop.refused:
        yield warning("refused", f"messages refused: {loop.refused:,}; the first: {loop.first_refusal}")
    stalled_ns = loop.server_stalls.worst_ns(loop.last_request_ns, loop.end_ns)
    gone = loop.end_ns - loop.last_request_ns - stalled_ns > max(_SILENT_NS, _SILENT_SCANS * loop.scan_ns)
    if gone:
        yield warning(
            "controller-gone", f"the controller sent nothing after {loop.last_request_ns / 1e9:.2f} s"
        )
    if relayed and not any(map(_opens, loop.orders)):
        yield inconclusive(
            "no-reaction", "trip", "relays shed the load, and the controller opened no breaker"
        )


def _opens(order: Order) -> bool:
    return order.point.endswith(".command") and not order.value
