"""The verdicts of one iteration, and its row in the record. Every kind of plant is judged here."""

import math

import numpy as np
from msgspec import Struct

from bridge import Decision
from dss_models.errors import listed
from hil_rig.arrays import Flags, Floats, Served
from hil_rig.judge.answer import Answer, Backlog
from hil_rig.judge.plant import Observation, Plant
from hil_rig.judge.ride_through import Ride
from hil_rig.judge.service import ServiceCheck
from hil_rig.record.schema import CHECKS, NAN, Row, pack
from hil_rig.record.writer import Writer
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load, load_of
from hil_rig.scenario.service import Service

DEADLINE, CAPACITY, VOLTAGE, RATING, TRIP, SOLVE, SERVICE, FREQUENCY, LIMITS, DATA = CHECKS.values()
_NO_RIDE = Ride(sag_pu=NAN)
_NAMED_SWITCHES = 5


class Limits(Struct, frozen=True):
    deadline_ms: float
    v_min_pu: float
    v_max_pu: float
    service: Service | None
    absorb_kw: float | None
    assume_latency_ms: float | None


class Judge:
    def __init__(self, limits: Limits, plant: Plant, writer: Writer, before: Served) -> None:
        self._limits = limits
        self._plant = plant
        self.writer = writer
        # Who is on, as of the last row.
        self.served = before
        self._service = ServiceCheck(
            limits.service or Service(), plant.bidding.customers.ids, plant.header.inconclusive
        )
        self._capacity_kva: float | None = None
        self.backlog = Backlog()
        self._iterations = 0
        if limits.assume_latency_ms is not None:
            plant.header.untested["deadline"] = (
                f"the round trip was assumed to take {limits.assume_latency_ms:g} ms"
            )

    def record(self, event: Event, answer: Answer, asked: Served, load: Load) -> Row:
        """Judge an iteration in which the switches were set to `asked`, and `load` is what was then on."""
        decision, served = answer.decision, load.served
        if self._limits.assume_latency_ms is None:  # An assumed round trip is the whole of it.
            self.backlog.queue(event, answer)
        # Who is on when the decision comes.
        before, shed, faults = self.served, answer.shed, []
        if shed:
            self._plant.shed(event, shed.stays, shed.delay_ns)
            between = load_of(event.bids, before := before * shed.stays)
            faults.append(self._service.table_fault(event, self.served, before, served))
        moves = decision is not None or not np.array_equal(served, self.served)
        delay_ns = answer.round_trip_ns + answer.switch_ns if moves else None
        seen = self._plant.observe(event, load, delay_ns, answer.switch_ns)
        ride = seen.ride or _NO_RIDE
        stuck = served is not asked and not np.array_equal(served, asked)
        unmoved = self._name_stuck(asked != served, served, "decision") if stuck else ""
        if shed and shed.stuck_on is not None and shed.stuck_on.any():
            unmoved = unmoved or self._name_stuck(shed.stuck_on, shed.stuck_on, "armed table")
        checked, causes, reverse_power = self._verdicts(event, answer, seen, unmoved)
        carries = self._plant.carries if answer.network_aware else None
        faults.append(self._service.fault(event, load, before, decision is not None, carries))
        if fault := "; ".join(filter(None, faults)):
            causes["service"] = fault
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
            served_kw=supplied.total_kw,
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
            stressed=int(ride.sag_ns > 0 or seen.lost_generation or self._loses_generation(event)),
            unserved_kw=max(float(event.bids.p_kw.sum()) - supplied.total_kw, 0.0),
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
            reverse_power=int(reverse_power),
            motion=ride.motion,
            f_min_hz=seen.frequency_hz[0] if seen.frequency_hz else NAN,
            f_max_hz=seen.frequency_hz[1] if seen.frequency_hz else NAN,
        )
        if answer.assumed:  # The wall clock has timed another round trip.
            row.loop_ms = row.round_trip_ms + row.switch_ms + row.solve_ms
        if seen.outputs:
            hardest = max(seen.outputs, key=lambda unit: unit.share)
            row.unit, row.unit_loading_pct = hardest.name, 100.0 * hardest.share
        if shed:
            row.table_ms, row.table_served = shed.delay_ns / 1e6, pack(before)
            row.utility_given_up = max(load.utility - between.utility, 0.0)
            row.switchings = int(np.count_nonzero(before != self.served) + np.count_nonzero(served != before))
        self.served, self._capacity_kva = served, event.capacity_kva
        self.writer.add(row, seen.bus_v_min_pu, seen.bus_v_max_pu)
        return row

    def _loses_generation(self, event: Event) -> bool:
        """With load on. Before the first event, the island is taken to have had what its load needs."""
        if self._capacity_kva is None:
            return load_of(event.bids, self.served).total_kva > event.capacity_kva
        return event.capacity_kva < self._capacity_kva and bool(self.served.any())

    def _verdicts(
        self, event: Event, answer: Answer, seen: Observation, stuck: str
    ) -> tuple[int, dict[str, str], bool]:
        """The checks that could be made, the cause of each that failed, and whether reverse power was one."""
        limits = self._limits
        checked, causes, reverse_power = DEADLINE | SERVICE, {}, False

        taken_ms = (answer.round_trip_ns + answer.switch_ns) / 1e6
        if answer.decision is None or stuck:
            causes["deadline"] = "; ".join(filter(None, [answer.fault, stuck]))
        elif taken_ms > limits.deadline_ms and limits.assume_latency_ms is None:
            causes["deadline"] = f"the decision took {taken_ms:,.3f} ms of {limits.deadline_ms:g} allowed"
            if answer.late_ns > answer.round_trip_ns / 2:
                causes["deadline"] += (
                    f", after the event had waited {answer.late_ns / 1e6:,.3f} ms for its turn or a poll"
                )

        source_kva = math.hypot(seen.source_kw, seen.source_kvar)
        if not math.isnan(source_kva):
            checked |= CAPACITY
            if source_kva > event.capacity_kva + seen.tolerance_kva:
                over = f"the source gives {source_kva:,.2f} kVA of {event.capacity_kva:,.2f} available"
                causes["capacity"] = f"{over}; {stuck}" if stuck else over
            elif over := _past_a_rating(event, seen):
                causes["capacity"] = over

        if seen.absorbed_kw > (limits.absorb_kw or 0.0) + max(seen.tolerance_kva, 0.0):
            surplus = f"generation exceeds the load: {seen.absorbed_kw:,.1f} kW flow back into the source"
            if limits.absorb_kw is not None:
                causes["capacity"] = f"{surplus}, which can absorb {limits.absorb_kw:,g}"
                reverse_power = True
            elif "capacity" in causes and seen.source_kw < 0:
                causes["capacity"] = f"{surplus}, whose capacity is {event.capacity_kva:,.2f} kVA"
                reverse_power = True
            else:
                self._plant.header.inconclusive.setdefault(
                    "capacity",
                    f"at {event.time_ns / 1e9:g} s {surplus}; set absorb_kw to what it can take, or to 0",
                )

        if not math.isnan(seen.v_min_pu + seen.v_max_pu):
            checked |= VOLTAGE
            if seen.black:
                causes["voltage"] = "the island is black: no unit is on line"
            elif seen.v_min_pu < limits.v_min_pu:
                bus = self._bus_at(seen.bus_v_min_pu, seen.v_min_pu)
                causes["voltage"] = f"{seen.v_min_pu:.4f} pu{bus} is below {limits.v_min_pu:g}"
            elif seen.v_max_pu > limits.v_max_pu:
                bus = self._bus_at(seen.bus_v_max_pu, seen.v_max_pu)
                causes["voltage"] = f"{seen.v_max_pu:.4f} pu{bus} is above {limits.v_max_pu:g}"

        if seen.loading is not None:
            checked |= RATING
            if not seen.loading[0] <= 1.0:
                causes["rating"] = f"{seen.loading[1]} carries {seen.loading[0]:.2%} of its rating"

        if seen.ride is not None:
            checked |= TRIP
            if seen.ride.element:
                causes["trip"] = seen.ride.cause

        if seen.frequency_hz is not None:
            checked |= FREQUENCY
            (low_hz, high_hz), (least_hz, most_hz) = seen.frequency_hz, self._plant.band_hz
            if not least_hz <= low_hz <= high_hz <= most_hz:
                worst_hz = high_hz if high_hz > most_hz else low_hz
                causes["frequency"] = f"{worst_hz:.2f} Hz is outside {least_hz:g} to {most_hz:g} Hz"

        if seen.solved is not None:
            checked |= SOLVE
            if not seen.solved:
                causes["solve"] = seen.cause or "the power flow was not solved"
        return checked, causes, reverse_power

    def _bus_at(self, bus_v_pu: Floats | None, v_pu: float) -> str:
        if bus_v_pu is None:
            return ""
        return f" at bus {self._plant.buses[int(np.nanargmin(abs(bus_v_pu - v_pu)))].name}"

    def _name_stuck(self, stuck: Flags, served: Served, order: str) -> str:
        rows, ids = np.flatnonzero(stuck), self._plant.bidding.customers.ids
        names = [f"{ids[row]} stuck {'on' if served[row] else 'off'}" for row in rows[:_NAMED_SWITCHES]]
        return f"the switches did not follow the {order}: {listed(names, _NAMED_SWITCHES, len(rows))}"


def _past_a_rating(event: Event, seen: Observation) -> str:
    """Units share by droop, not by rating, so one can be overloaded while their sum fits."""
    if not seen.outputs and seen.source_kw > event.capacity_kw + seen.tolerance_kva:
        return f"the source gives {seen.source_kw:,.2f} kW of {event.capacity_kw:,.2f} available"
    for unit in seen.outputs:
        kva = math.hypot(unit.kw, unit.kvar)
        for given, limit, name in ((unit.kw, unit.limit_kw, "kW"), (kva, unit.limit_kva, "kVA")):
            if given > limit + seen.tolerance_kva:
                return f"{unit.name} gives {given:,.1f} {name}, and is rated for {limit:,.1f}"
        if unit.phase_kva > unit.limit_kva + seen.tolerance_kva:
            worst, rated = unit.phase_kva / 3, unit.limit_kva / 3
            return f"{unit.name} gives {worst:,.1f} kVA on one phase, and each is rated for {rated:,.1f}"
        if unit.i2_pu > unit.i2_limit_pu + seen.tolerance_kva / unit.limit_kva:
            return (
                f"{unit.name} carries {unit.i2_pu:.1%} of negative-sequence current, and its i2_limit_pu "
                f"allows {unit.i2_limit_pu:.1%}"
            )
    return ""


def _decide_ms(decision: Decision) -> float:
    """The controller's own word, unless it cannot be true. Clocks of two hosts run at slightly different rates."""
    decide_ns = decision.decide_ns
    return decide_ns / 1e6 if 0 < decide_ns <= 1.01 * decision.round_trip_ns else NAN
