"""The verdicts of one iteration, and its row in the record. Every kind of plant is judged here."""

import math

import numpy as np

from bridge import Decision
from dss_models.diagnostics import untested
from dss_models.errors import listed
from hil_rig.arrays import Flags, Served
from hil_rig.judge.answer import Answer, Backlog
from hil_rig.judge.checks import DEADLINE, SERVICE, Limits, plant_verdicts
from hil_rig.judge.plant import Observation, Plant
from hil_rig.judge.ride_through import Ride
from hil_rig.judge.service import ServiceCheck
from hil_rig.record.schema import CHECKS, NAN, OWN_SIMULATOR, Row, pack
from hil_rig.record.writer import Writer
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load, demand_kw, load_of
from hil_rig.scenario.service import Service

_NO_RIDE = Ride(sag_pu=NAN)
_NAMED_SWITCHES = 5


class Judge:
    """Makes the checks of each iteration, and gives the writer its row."""

    def __init__(self, limits: Limits, plant: Plant, writer: Writer, before: Served) -> None:
        self._limits = limits
        self._plant = plant
        self.writer = writer
        # Who is on, as of the last row.
        self.served = before
        self.service = ServiceCheck(limits.service or Service(), plant.bidding.customers.ids, plant.header)
        self._capacity_kva = math.inf
        self.backlog = Backlog()
        self._iterations = 0
        if limits.assume_latency_ms is not None:
            why = f"the round trip was assumed to take {limits.assume_latency_ms:g} ms"
            plant.header.report(untested("assumed-latency", "deadline", why))
        self._detect_ns = round(limits.detect_ms * 1e6)

    def record_watched(self, event: Event, load: Load, seen: Observation, at_rest: bool) -> Row:
        """Judge an iteration that has been played under a controller that watches, and that ended with `load` on."""
        row = self.record(
            event, Answer(None, "", 0, network_aware=True, at_rest=at_rest), load.served, load, seen
        )
        row.answered = 1
        return row

    def record(
        self, event: Event, answer: Answer, asked: Served, load: Load, seen: Observation | None = None
    ) -> Row:
        """Judge an iteration in which the switches were set to `asked`, and `load` is what was then on."""
        decision, served = answer.decision, load.served
        if self._limits.assume_latency_ms is None:  # An assumed round trip is the whole of it.
            self.backlog.queue(event, answer)
        # Who is on when the decision comes.
        before, shed, wrongs = self.served, answer.shed, []
        if shed:
            self._plant.shed(event, shed.stays, self._detect_ns + shed.delay_ns)
            between = load_of(event.bids, before := before * shed.stays)
            wrongs.append(self.service.table_failure(event, self.served, before, served))
        moves = decision is not None or not np.array_equal(served, self.served)
        delay_ns = self._detect_ns + answer.round_trip_ns + answer.switch_ns if moves else None
        seen = seen or self._plant.observe(event, load, delay_ns, answer.switch_ns)
        ride = seen.ride or _NO_RIDE
        stuck = served is not asked and not np.array_equal(served, asked)
        unmoved = self._name_stuck(asked != served, served, "decision") if stuck else ""
        if shed and shed.stuck_on is not None and shed.stuck_on.any():
            unmoved = unmoved or self._name_stuck(shed.stuck_on, shed.stuck_on, "armed table")
        checked, causes, reverse_power = self._verdicts(event, answer, seen, unmoved)
        decided = decision is not None or bool(answer.at_rest)
        carries = self._plant.carries if answer.network_aware else None
        if seen.black and self._plant.meant_dead(event.time_ns):
            wrongs.append(self.service.outage_failure(event, load, before))
        else:
            wrongs.append(self.service.failure(event, load, before, decided, carries))
        if wrong := "; ".join(filter(None, wrongs)):
            causes["service"] = wrong
        critical = event.bids.critical
        supplied = load_of(event.bids, np.zeros_like(served)) if seen.black else load
        self._iterations += 1
        row = Row(
            iteration=self._iterations,
            time_s=event.time_ns / 1e9,
            capacity_kva=event.capacity_kva,
            reserve_kva=event.reserve_kva,
            capacity_kw=event.capacity_kw if event.capacity_kw < math.inf else NAN,
            reserve_kw=NAN if event.reserve_kw is None else event.reserve_kw,
            checked=checked,
            failed=sum([CHECKS[name] for name in causes]) if causes else 0,
            cause="\n".join([f"{name}: {' '.join(why.split())}" for name, why in causes.items()])
            if causes
            else "",
            answered=0 if decision is None else 1,
            round_trip_ms=answer.round_trip_ns / 1e6,
            late_ms=answer.late_ns / 1e6,
            encode_ms=NAN if decision is None else decision.encode_ns / 1e6,
            decide_ms=NAN if decision is None else _decide_ms(decision),
            switch_ms=answer.switch_ns / 1e6,
            solve_ms=answer.solve_ns / 1e6,
            loop_ms=answer.loop_ns / 1e6,
            overrun=int(answer.overrun),
            status="" if decision is None else decision.status,
            gap=NAN if decision is None or decision.gap is None else decision.gap,
            note="" if decision is None else decision.note[:500],
            utility=supplied.utility,
            served_count=int(np.count_nonzero(supplied.served)),
            served_kw=supplied.drawn_kw,
            served_kvar=supplied.total_kvar,
            switchings=int(np.count_nonzero(served != self.served)),
            critical_unserved=0 if critical is None else int(np.count_nonzero(supplied.served[critical] < 1)),
            source_kw=seen.source_kw,
            source_kvar=seen.source_kvar,
            v_min_pu=seen.v_min_pu,
            v_max_pu=seen.v_max_pu,
            v_frozen_max_pu=seen.v_frozen_max_pu,
            loading_pct=100.0 * seen.loading[0] if seen.loading else NAN,
            branch=seen.loading[1] if seen.loading else "",
            sag_pu=ride.sag_pu,
            sag_ms=ride.sag_ns / 1e6 if seen.ride else NAN,
            region=ride.region,
            trip_element=ride.element,
            past_ride_through=int(ride.past_ride_through),
            phase_overload=int(seen.phase_overload),
            bids_id=self.writer.bids_id(event.bids),
            served=pack(served),
            decided=pack(asked) if stuck else b"",
            trace=ride.trace,
            stressed=int(ride.sag_ns > 0 or seen.lost_generation or self._overloads(event)),
            unserved_kw=max(demand_kw(event.bids) - supplied.drawn_kw, 0.0) + event.part_cut_off_kw,
            nadir_hz=ride.nadir_hz,
            peak_hz=ride.peak_hz,
            rocof_hz_s=ride.rocof_hz_s,
            trip_time_s=(event.time_ns + ride.trip_ns) / 1e9 if ride.element else NAN,
            story=event.story,
            relayed=int(event.relayed),
            locked_out=b"" if event.locked_out is None else pack(event.locked_out),
            table_due=int(answer.table_due),
            cascade=int(event.cascade),
            black=int(seen.black),
            detect_ms=self._limits.detect_ms,
            follow_up=int(event.follow_up),
            reverse_power=int(reverse_power),
            motion=ride.motion,
            f_min_hz=seen.frequency_hz[0] if seen.frequency_hz else NAN,
            f_max_hz=seen.frequency_hz[1] if seen.frequency_hz else NAN,
        )
        if answer.assumed:  # The wall clock has timed another round trip.
            row.loop_ms = row.round_trip_ms + row.switch_ms + row.solve_ms
        row.served_kwh, row.unserved_kwh, row.source_kwh = seen.energy
        if seen.outputs:
            hardest = max(seen.outputs, key=lambda unit: unit.share)
            row.unit, row.unit_loading_pct = hardest.name, 100.0 * hardest.share
        if seen.transition and (flow_kva := seen.transition.interrupted_kva) is not None:
            row.interrupted_kw, row.interrupted_kvar = flow_kva.real, flow_kva.imag
        if seen.transition and seen.transition.mismatch:
            row.sync_slip_hz, row.sync_voltage_pu, row.sync_angle_deg = seen.transition.mismatch
        if shed:
            row.table_ms, row.table_served = shed.delay_ns / 1e6, pack(before)
            row.utility_given_up = max(load.utility - between.utility, 0.0)
            row.switchings = int(np.count_nonzero(before != self.served) + np.count_nonzero(served != before))
        self.served, self._capacity_kva = served, event.capacity_kva
        self.writer.add(row, seen.bus_v_min_pu, seen.bus_v_max_pu)
        return row

    def _overloads(self, event: Event) -> bool:
        """Whether the capacity has fallen under the load that was on. Our own simulator knows for itself."""
        header = self._plant.header
        if (
            header.plant_kind in OWN_SIMULATOR
            or event.capacity_kva >= self._capacity_kva
            or not self.served.any()
        ):
            return False
        on = load_of(event.bids, self.served)
        kw, kvar = on.total_kw + header.other_load_kw, on.total_kvar + header.other_load_kvar
        return math.hypot(kw, kvar) > event.capacity_kva or kw > event.capacity_kw

    def _verdicts(
        self, event: Event, answer: Answer, seen: Observation, stuck: str
    ) -> tuple[int, dict[str, str], bool]:
        """As `plant_verdicts`, with the deadline."""
        limits, late = self._limits, {}
        checked, causes, reverse_power = plant_verdicts(limits, self._plant, event, seen, stuck)
        if answer.at_rest is not None:  # Its deadline is on its reaction, which `ReactionJudge` finds.
            return checked | SERVICE, causes, reverse_power
        taken_ms = (answer.round_trip_ns + answer.switch_ns) / 1e6
        if answer.decision is None or stuck:
            late["deadline"] = "; ".join(filter(None, [answer.failure, stuck]))
        elif taken_ms > limits.deadline_ms and limits.assume_latency_ms is None:
            late["deadline"] = f"the decision took {taken_ms:,.3f} ms of {limits.deadline_ms:g} allowed"
            if answer.late_ns > answer.round_trip_ns / 2:
                late["deadline"] += (
                    f", after the event had waited {answer.late_ns / 1e6:,.3f} ms for its turn or a poll"
                )

        return checked | DEADLINE | SERVICE, late | causes, reverse_power

    def _name_stuck(self, stuck: Flags, served: Served, order: str) -> str:
        rows, ids = np.flatnonzero(stuck), self._plant.bidding.customers.ids
        names = [f"{ids[row]} stuck {'on' if served[row] else 'off'}" for row in rows[:_NAMED_SWITCHES]]
        return f"the switches did not follow the {order}: {listed(names, _NAMED_SWITCHES, len(rows))}"


def _decide_ms(decision: Decision) -> float:
    """The controller's own word, unless it cannot be true. Clocks of two hosts run at slightly different rates."""
    decide_ns = decision.decide_ns
    return decide_ns / 1e6 if 0 < decide_ns <= 1.01 * decision.round_trip_ns else NAN
