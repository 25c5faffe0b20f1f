"""The checks on what a plant saw in one iteration."""

import math

import numpy as np
from msgspec import Struct

from dss_models.diagnostics import inconclusive
from hil_rig.arrays import Floats
from hil_rig.judge.plant import Observation, Plant
from hil_rig.record.schema import CHECKS
from hil_rig.scenario.events import Event
from hil_rig.scenario.service import Service

DEADLINE, CAPACITY, VOLTAGE, RATING, TRIP, SOLVE, SERVICE, FREQUENCY, LIMITS, DATA = CHECKS.values()


class Limits(Struct, frozen=True):
    deadline_ms: float
    v_min_pu: float
    v_max_pu: float
    service: Service | None
    absorb_kw: float | None
    assume_latency_ms: float | None
    detect_ms: float = 0.0


def plant_verdicts(
    limits: Limits, plant: Plant, event: Event, seen: Observation, stuck: str = ""
) -> tuple[int, dict[str, str], bool]:
    """The checks that could be made, the cause of each that failed, and whether reverse power was one."""
    checked, causes, reverse_power = 0, {}, False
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
            why = f"at {event.time_ns / 1e9:g} s {surplus}; set absorb_kw to what it can take, or to 0"
            plant.header.report(inconclusive("reverse-power", "capacity", why))

    if not math.isnan(seen.v_min_pu + seen.v_max_pu):
        checked |= VOLTAGE
        if seen.black:
            causes["voltage"] = "the island is black: no unit is on line"
        elif seen.v_min_pu < limits.v_min_pu:
            bus = _bus_at(plant, seen.bus_v_min_pu, seen.v_min_pu)
            causes["voltage"] = f"{seen.v_min_pu:.4f} pu{bus} is below {limits.v_min_pu:g}"
        elif seen.v_max_pu > limits.v_max_pu:
            bus = _bus_at(plant, seen.bus_v_max_pu, seen.v_max_pu)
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
        (low_hz, high_hz), (least_hz, most_hz) = seen.frequency_hz, plant.band_hz
        if not least_hz <= low_hz <= high_hz <= most_hz:
            worst_hz = high_hz if high_hz > most_hz else low_hz
            causes["frequency"] = f"{worst_hz:.2f} Hz is outside {least_hz:g} to {most_hz:g} Hz"

    if seen.beyond_limits is not None:
        checked |= LIMITS
        if seen.beyond_limits:
            causes["limits"] = seen.beyond_limits

    if seen.solved is not None:
        checked |= SOLVE
        if not seen.solved:
            causes["solve"] = seen.cause or "the power flow was not solved"

    for check in causes.keys() & seen.advice.keys():
        causes[check] += f"; {seen.advice[check]}"
    for check, cause in seen.transition.failures if seen.transition else ():
        checked |= CHECKS[check]
        causes[check] = "; ".join(filter(None, [cause, causes.get(check)]))
    return checked, causes, reverse_power


def _bus_at(plant: Plant, bus_v_pu: Floats | None, v_pu: float) -> str:
    if bus_v_pu is None:
        return ""
    return f" at bus {plant.buses[int(np.nanargmin(abs(bus_v_pu - v_pu)))].name}"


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
