"""The reaction of a controller that watches: its chain of times for each event, and the checks on its orders."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dss_models.diagnostics import inconclusive, untested, warning
from hil_rig.arrays import Served
from hil_rig.curtailment import Bids, Curtailer
from hil_rig.judge.answer import infeasibility, withdrawn
from hil_rig.judge.judge import Judge
from hil_rig.judge.service import ServiceCheck
from hil_rig.record.schema import CHECKS, Order, Row
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load, load_of
from hil_rig.scenario.settings import Scenario


class GivenOrder(NamedTuple):
    """An order, the row of its load breaker if it is for one, and the load that was on when it was given."""

    order: Order
    row: int | None
    # Whether it opens a breaker, of a load or a unit, that was closed.
    opens: bool
    load: Load


class WatchedIteration(NamedTuple):
    """`switchings` has the units and elements that the scenario switches at its event, and whether it closes them."""

    event: Event
    switchings: Sequence[tuple[str, bool]]
    before: Served
    after: Load
    row: Row
    orders: Sequence[GivenOrder]


class ReactionJudge:
    """It completes the rows of one scripted event and its follow-ups, before they are written.

    An opening has a cause if more is on than the island can carry, or if it comes within `horizon_ns` of an event or
    of another opening that has one.
    """

    def __init__(
        self, scenario: Scenario, judge: Judge, breaker_ms: Sequence[float], horizon_ns: int
    ) -> None:
        self._scenario, self._header, self._service = scenario, judge.writer.header, judge.service
        self._writer, self._breaker_ms, self._horizon_ns = judge.writer, breaker_ms, horizon_ns
        self._has_deadline = scenario.deadline_ms != Scenario().deadline_ms or "deadline" in scenario.require
        if not self._has_deadline:
            why = "no deadline_ms is given for the controller's reaction"
            self._header.report(untested("no-deadline", "deadline", why))
        self._latest: Event | None = None
        # Until when an opening has a cause, and when a load was last told to close.
        self._caused_until_ns = self._closed_ns = -math.inf
        # The loads that are off for no cause, and the units that the controller has opened.
        self._uncaused = np.zeros(len(breaker_ms), np.bool_)
        self._opened_units: dict[str, str] = {}
        self._uncaused_count, self._first_uncaused = 0, ""
        self._loaded = scenario.start_on

    def judge(self, iterations: Sequence[WatchedIteration], first_read_ns: Callable[[int], float]) -> None:
        # Relays and trips are part of the loss that set them off. Any other event calls for a reaction of its own.
        chains: list[list[WatchedIteration]] = []
        for each in iterations:
            if chains and (each.event.relayed or each.event.cascade):
                chains[-1].append(each)
            else:
                chains.append([each])
        for chain in chains:
            self._judge_chain(chain, first_read_ns)
        # One budget covers them all, and its margin is reckoned from the first row.
        reactions_ms = (each.row.reaction_ms for each in iterations)
        iterations[0].row.round_trip_ms = next((ms for ms in reactions_ms if not math.isnan(ms)), 0.0)

    def _judge_chain(self, chain: Sequence[WatchedIteration], first_read_ns: Callable[[int], float]) -> None:
        event, switchings, before, _, row, _ = chain[0]
        on = load_of(event.bids, before * event.may_be_on)
        overloaded = bool(infeasibility(event, on))
        with_uncaused = load_of(event.bids, (before | self._uncaused) * event.may_be_on)
        headed_off = not overloaded and bool(infeasibility(event, with_uncaused))
        self._check_loss_is_whole(event, switchings, on)
        latest, self._latest = self._latest, event
        if event.story or (latest and latest.capacity_kva != event.capacity_kva):
            self._caused_until_ns = event.time_ns + self._horizon_ns
            row.read_ms = (first_read_ns(event.time_ns) - event.time_ns) / 1e6
        elif overloaded:
            row.read_ms = (first_read_ns(event.time_ns) - event.time_ns) / 1e6

        # Those that answer this event: each comes within the longest clearing time of the one before.
        answers: list[GivenOrder] = []
        until_ns = math.inf if overloaded else event.time_ns + self._horizon_ns
        for each in chain:
            for given in self._caused_openings(each):
                if event.time_ns <= given.order.time_ns <= until_ns:
                    answers.append(given)
                    until_ns = given.order.time_ns + self._horizon_ns
            self._check_service(each)
        if answers:
            self._time(row, event, answers)

        silent = ""
        if not answers and (headed_off or (overloaded and any(each.event.relayed for each in chain))):
            instead = "loads had been opened beforehand, with no cause" if headed_off else "relays shed load"
            silent = f"the controller showed no reaction to a loss that needed one: {instead}"
            _fail(row, "service", silent)
        if self._has_deadline:
            for each in chain:
                each.row.checked |= CHECKS["deadline"]
            if row.reaction_ms > (deadline_ms := self._scenario.deadline_ms):
                _fail(
                    row, "deadline", f"the reaction took {row.reaction_ms:,.1f} ms of {deadline_ms:g} allowed"
                )
            elif not answers and (silent or (overloaded and any(each.row.failed for each in chain))):
                _fail(row, "deadline", "no order opened a breaker")

    def _time(self, row: Row, event: Event, answers: Sequence[GivenOrder]) -> None:
        scenario = self._scenario
        times_ms = [(each.order.time_ns - event.time_ns) / 1e6 + scenario.delay_ms for each in answers]
        contacts_ms = [
            time_ms + scenario.detect_ms + self._breaker_ms[each.row or 0]
            for time_ms, each in zip(times_ms, answers, strict=True)
        ]
        row.reaction_ms = row.round_trip_ms = times_ms[0]
        row.last_order_ms = times_ms[-1]
        row.contacts_ms, row.last_contacts_ms = min(contacts_ms), max(contacts_ms)

    def _caused_openings(self, iteration: WatchedIteration) -> list[GivenOrder]:
        """Write the iteration's orders, and return those that open a load's breaker with a cause."""
        event, openings, causes = iteration.event, [], []
        for given in iteration.orders:
            time_ns, point, value = given.order
            caused = True
            if given.opens:
                foreseen = time_ns <= event.time_ns and not event.follow_up
                overloaded = given.row is not None and bool(infeasibility(event, given.load))
                caused = not foreseen and (overloaded or time_ns <= self._caused_until_ns)
                if caused:
                    self._caused_until_ns = time_ns + self._horizon_ns
                else:
                    self._uncaused_count += 1
                    self._first_uncaused = self._first_uncaused or f"{point} = 0 at {time_ns / 1e9:g} s"
            if given.row is not None:
                self._uncaused[given.row] = not caused
                if value:
                    self._closed_ns = time_ns
                elif given.opens and caused:
                    openings.append(given)
            elif point.endswith(".command"):
                unit = point.removesuffix(".command").removeprefix("unit.")
                if given.opens:
                    self._opened_units[unit.casefold()] = unit
                elif value:
                    self._opened_units.pop(unit.casefold(), None)
            causes.append(caused)
        self._writer.add_orders(iteration.row.iteration, [each.order for each in iteration.orders], causes)
        return openings

    def _check_loss_is_whole(self, event: Event, switchings: Sequence[tuple[str, bool]], on: Load) -> None:
        """The scenario's loss is not put to the test if the unit had gone already, or the load was not on yet."""
        at = f"at {event.time_ns / 1e9:g} s"
        for name, closed in switchings:
            if (unit := self._opened_units.pop(name.casefold(), None)) and not closed:
                why = f"the controller had opened {unit} before its loss {at}"
                self._header.report(inconclusive("loss-headed-off", "trip", why))
        latest, lost = self._latest, not all(closed for _, closed in switchings)
        if self._loaded or not latest or not (lost or event.capacity_kva < latest.capacity_kva):
            return
        self._loaded = True
        if event.time_ns < self._closed_ns + self._horizon_ns and _more_would_fit(latest, on):
            why = f"generation is lost {at}, while load is still being picked up; set start_on, or lose it later"
            doubt = inconclusive if self._scenario.source else untested
            self._header.report(doubt("loss-during-pick-up", "trip", why))

    def _check_service(self, iteration: WatchedIteration) -> None:
        event, _, before, after, row, orders = iteration
        service: ServiceCheck = self._service
        switched = [each for each in orders if each.row is not None]
        opened = np.zeros(len(before), np.bool_)
        opened[[each.row or 0 for each in switched if each.opens]] = True
        # The judge has counted each breaker's net change.
        counts = np.bincount(
            [each.row or 0 for each in switched if each.opens or each.order.value], None, len(before)
        )
        further = np.maximum(counts - (before != after.served), 0)
        row.switchings += int(further.sum())
        if not row.black:
            _fail(row, "service", service.orders_failure(event, opened, after.served, further))
        off = (after.served < 1) & ((event.bids.p_kw != 0) | (event.bids.q_kvar != 0))
        if self._opened_units and off.any():
            _fail(
                row,
                "service",
                f"load is off while the controller holds {', '.join(self._opened_units.values())} open",
            )
        row.excess_shed_kw = _excess_shed_kw(event, after) if off.any() and not row.black else 0.0

    def close(self) -> None:
        if count := self._uncaused_count:
            orders = "1 order" if count == 1 else f"{count:,} orders"
            why = f"{orders} opened a breaker with no cause, first {self._first_uncaused}"
            self._header.report(warning("uncaused-orders", why))


def _fail(row: Row, check: str, why: str) -> None:
    if not why:
        return
    causes = dict(line.split(": ", 1) for line in row.cause.splitlines())
    causes[check] = f"{causes[check]}; {why}" if check in causes else why
    row.failed |= CHECKS[check]
    row.cause = "\n".join(f"{name}: {cause}" for name, cause in causes.items())


def _more_would_fit(event: Event, load: Load) -> bool:
    off = (load.served < 1) & (load.bids.p_kw > 0) & event.may_be_on
    p_kw, q_kvar = load.total_kw + load.bids.p_kw[off], load.total_kvar + load.bids.q_kvar[off]
    return bool(((np.hypot(p_kw, q_kvar) <= event.allowed_kva) & (p_kw <= event.allowed_kw)).any())


def _excess_shed_kw(event: Event, load: Load) -> float:
    """Against gra-plus, with the capacity and the reserves that a controller which is asked would be given."""
    bids = event.bids if event.locked_out is None else withdrawn(event.bids, event.locked_out)
    curtailer = Curtailer("gra-plus")
    curtailer.bid(
        Bids(
            bids.p_kw,
            bids.q_kvar,
            bids.utility,
            critical=bids.critical,
            priority=bids.priority,
            parent=bids.parent,
        ),
        False,
    )
    best = curtailer.decide(event.allowed_kva, capacity_kw=event.allowed_kw).served
    return max(float(bids.p_kw @ best) - load_of(bids, load.served).total_kw, 0.0)
