"""A run in a page of figures. It is what `run --json` prints, and what the terminal and the report show."""

import math
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from hil_rig.arrays import Flags, Floats
from hil_rig.compliance import Rules
from hil_rig.compliance.verdict import Verdict, weigh
from hil_rig.record.reader import Record
from hil_rig.record.schema import CHECKS, REAL_TIME, Check, PlantKind, as_builtins

PERCENTILES = {"p50": 500, "p99": 990, "p99.9": 999}  # In thousandths.

Latency = dict[str, float | None]
# Why a check was never made, where the plant does not say. A pass cannot go without those of the first kind.
_NEEDED = {
    "voltage": "the plant sent no settled voltage",
    "trip": "the plant sent no generator's voltage over time",
    "limits": "the plant sent no voltage or frequency over time",
}
_OPTIONAL = {
    "capacity": "the plant sent no source power",
    "rating": "no rating is known",
    "solve": "another simulator solves the network",
    "service": "the plant does not tell who was served",
    "frequency": "the plant has no frequency",
}
_FIRST_FORMAT = {"service": 2, "limits": 3, "data": 3}
_TOO_OLD = "the record is from before this check"
_NO_STRAIN = "no event overloaded the source or took generation from under load, so nothing was strained"
# All that `stressed` told of in format 2.
_NO_LOSS = "no generation was lost with load on, so nothing sagged"


class Summary(Struct, kw_only=True):
    """None is a figure that the run did not give. In `failed`, it is a check that was never made."""

    verdict: Verdict
    status: str
    cause: str
    name: str
    out: str
    controller: str
    plant: str
    plant_kind: PlantKind | None
    rules: str
    iterations: int
    customers: int
    failed_iterations: int
    failed: dict[str, int | None]
    not_checked: dict[str, int]
    # The checks that could not be made, and those that were never put to the test, each with its reason.
    inconclusive: dict[str, str]
    untested: dict[str, str]
    # Those of the inconclusive that `waive` can lift. The others are untested, and required.
    waivable: list[str]
    # For each check that failed, the cause in the first iteration where it did.
    first_failure: dict[str, str]
    # Whether that of `capacity` is power that flowed back into the source.
    reverse_power: bool
    deadline_ms: float
    round_trip_ms: Latency
    decide_ms: Latency
    switch_ms: Latency
    loop_ms: Latency
    # The percentiles that are just the slowest sample, for want of more.
    too_few_samples: list[str]
    misses: int
    longest_miss_run: int
    unanswered: int
    overruns: int
    deadline_margin_ms: float | None
    capacity_margin_kva: float | None
    unit_loading_pct: float | None
    unit: str | None
    band_pu: list[float]
    voltage_pu: dict[str, float | None]
    ansi_ranges: dict[str, int]
    loading_pct: float | None
    branch: str | None
    sag_pu: float | None
    sag_ms: float | None
    # The units' extremes over the run, and the steepest change in the 100 ms after an event.
    frequency_hz: dict[str, float | None]
    rocof_hz_s: float | None
    # The tightest latency budget, and the least that any round trip left of its own.
    budget_ms: float | None
    budget_element: str | None
    margin_ms: float | None
    # The same from the event until the contacts part; and whether both may be longer than was found.
    clearing_budget_ms: float | None
    budget_is_lower_bound: bool
    # With the round trip and the switching, these make the chain of times.
    detect_ms: float
    breaker_ms: float
    # The units' figures that were not given, the one that takes most from the budget, and the budget with all of
    # them at their cautious ends.
    assumed: list[str]
    matters_most: str | None
    cautious_budget_ms: float | None
    # The site's own, as in [limits].
    limits: dict[str, float]
    trip_elements: dict[str, int]
    mean_utility: float | None
    mean_served: float | None
    switchings: int
    energy_not_served_kwh: float | None
    # What the customers got, and what the sources gave, less what they took in.
    energy_served_kwh: float | None
    source_energy_kwh: float | None
    # Whether loads followed shapes. The means are then over time, and not over iterations.
    load_shapes: bool
    # With `pre_arm`: from an event to its table's switch order, and the most utility that a table gave up.
    table_ms: Latency
    utility_given_up: float | None
    other_load_kw: float
    other_load_kvar: float
    counters: dict[str, int]
    warnings: list[str]
    # Of a controller that watches, and else None: from each event to its first order that opens a breaker.
    reaction_ms: Latency | None = None
    # The most that it shed beyond the optimum at one event, and how many of its orders had no cause.
    excess_shed_kw: float | None = None
    uncaused_orders: int | None = None
    # Of a live run: how late the rig's own steps were.
    lateness_ms: dict[str, float] | None = None
    # What `customers` counts: "customer", "load" or "breaker"; and whether kW stand for utilities.
    switched: str = "customer"
    by_priority: bool = False
    # Where the load list gives times, `breaker_ms` is the quickest's.
    slowest_breaker_ms: float = 0.0

    @property
    def latencies(self) -> dict[str, Latency]:
        if self.reaction_ms:
            return {"reaction": self.reaction_ms}
        times = self.round_trip_ms, self.decide_ms, self.switch_ms, self.loop_ms
        armed = {"armed table": self.table_ms} if self.table_ms["max"] is not None else {}
        return armed | dict(zip(("round trip", "decide", "switch", "whole loop"), times, strict=True))

    def as_json(self) -> dict[str, Any]:
        return as_builtins(self)


def summarise(record: Record) -> Summary:
    header, scenario, count = record.header, record.scenario, record.iteration_count
    checked, failed, round_trip_ms, decide_ms, switch_ms, loop_ms = record.columns(
        "checked", "failed", "round_trip_ms", "decide_ms", "switch_ms", "loop_ms"
    )
    checked_bits, failed_bits = checked.astype(np.uint16), failed.astype(np.uint16)
    made = {name: int(np.count_nonzero(checked_bits & bit)) for name, bit in CHECKS.items()}
    made["data"] = 0 if _data_untested(record) else count
    failures = {name: int(np.count_nonzero(failed_bits & bit)) for name, bit in CHECKS.items()}
    values = record.one(f"SELECT {', '.join(_FIGURES.values())} FROM iterations")
    figures = dict(zip(_FIGURES, values, strict=True))
    if scenario.load_shapes and (durations_s := record.durations_s()).sum() > 0:
        means = record.columns("utility", "served_count") @ durations_s / durations_s.sum()
        figures["mean_utility"], figures["mean_served"] = means.tolist()
    whole = header.status == "complete" and count > 0
    killed = "the run was killed, or is still going" if header.status == "running" else ""
    if failures["solve"] and record.format > 1:  # What had no solution may hide the tightest.
        figures["budget_ms"] = figures["clearing_budget_ms"] = figures["margin_ms"] = None
    rocof_hz_s = max((figures["falling"], figures["rising"]), key=lambda hz_s: abs(hz_s or 0.0))
    inconclusive, untested = _coverage(record, checked_bits, made, figures, solved=not failures["solve"])
    if REAL_TIME in inconclusive:
        for name in filter(failures.get, CHECKS):
            inconclusive[name] = f"it failed, but the run was no fair test; {_first_failure(record, name)}"
        failures = dict.fromkeys(CHECKS, 0)
    failing = [name for name in CHECKS if failures[name]]
    weighed = weigh(failing, inconclusive, untested, scenario.require, scenario.waive)
    return Summary(
        **{name: figure for name, figure in figures.items() if name in Summary.__struct_fields__},
        verdict=weighed.verdict if whole else "incomplete",
        status=header.status,
        cause=header.cause or killed or ("" if count else "there was no iteration"),
        name=scenario.name,
        out=str(record.folder),
        controller=header.controller,
        plant=header.plant,
        plant_kind=header.plant_kind,
        rules=scenario.rules.name,
        iterations=count,
        customers=record.customer_count,
        failed_iterations=int(np.count_nonzero(failed_bits)),
        failed={name: failures[name] if made[name] else None for name in CHECKS},
        not_checked={name: count - made[name] for name in CHECKS},
        inconclusive=weighed.inconclusive,
        untested=weighed.untested,
        waivable=[
            check for check in weighed.inconclusive if check in inconclusive and REAL_TIME not in inconclusive
        ],
        first_failure={name: _first_failure(record, name) for name in failing},
        reverse_power="capacity" in failing and bool(_first_failed(record, "capacity", "reverse_power")[0]),
        deadline_ms=scenario.deadline_ms,
        round_trip_ms=latency(round_trip_ms),
        decide_ms=latency(decide_ms),
        switch_ms=latency(switch_ms),
        loop_ms=latency(loop_ms),
        too_few_samples=[name for name, rank in PERCENTILES.items() if count * (1000 - rank) < 1000],
        misses=failures["deadline"],
        longest_miss_run=_longest_run(failed_bits & int(Check.deadline) != 0),
        deadline_margin_ms=scenario.deadline_ms - float((round_trip_ms + switch_ms).max())
        if made["deadline"]
        else None,
        capacity_margin_kva=_capacity_margin_kva(record),
        unit=_name_at(record, "unit", "unit_loading_pct", figures),
        band_pu=[scenario.v_min_pu, scenario.v_max_pu],
        voltage_pu={"min": figures["v_min_pu"], "max": figures["v_max_pu"]},
        ansi_ranges={name: figures[name] for name in ("A", "B", "outside") if figures[name]},
        branch=_name_at(record, "branch", "loading_pct", figures),
        frequency_hz={"min": figures["nadir_hz"], "max": figures["peak_hz"]},
        rocof_hz_s=rocof_hz_s,
        budget_element=_name_at(record, "budget_element", "budget_ms", figures),
        budget_is_lower_bound=header.budget_is_lower_bound or _is_lower_bound(record, figures),
        detect_ms=scenario.detect_ms,
        breaker_ms=record.breaker_times_ms[0],
        slowest_breaker_ms=record.breaker_times_ms[-1],
        switched=record.switched,
        by_priority=record.by_priority,
        assumed=header.assumed,
        matters_most=header.matters_most or None,
        cautious_budget_ms=header.cautious_budget_ms,
        limits=msgspec.to_builtins(scenario.limits) or {},
        trip_elements=_trip_elements(record) if failures["trip"] else {},
        energy_not_served_kwh=_energy_kwh(record, "unserved"),
        energy_served_kwh=_energy_kwh(record, "served"),
        source_energy_kwh=_energy_kwh(record, "source"),
        load_shapes=bool(scenario.load_shapes),
        table_ms=latency(record.columns("table_ms")[0] if scenario.pre_arm else np.empty(0)),
        other_load_kw=header.other_load_kw,
        other_load_kvar=header.other_load_kvar,
        counters=header.counters,
        reaction_ms=latency(record.columns("reaction_ms")[0]) if scenario.scan else None,
        uncaused_orders=record.one("SELECT count(*) FROM orders WHERE NOT caused")[0]
        if scenario.scan
        else None,
        lateness_ms=header.lateness_ms or None,
        warnings=[
            *header.warnings,
            *_warnings(figures, scenario.v_max_pu, count),
            *_steep(rocof_hz_s, scenario.rules),
        ],
    )


def latency(samples_ms: Floats) -> Latency:
    """Nearest-rank percentiles, each of which is a sample that was measured."""
    ordered = np.sort(samples_ms[~np.isnan(samples_ms)])
    return {
        name: float(ordered[-(-len(ordered) * rank // 1000) - 1]) if len(ordered) else None
        for name, rank in (PERCENTILES | {"max": 1000}).items()
    }


# One that is named after a field of the summary goes there as it is.
_FIGURES = {
    "unanswered": "coalesce(sum(NOT answered), 0)",
    "stressed": "max(stressed)",
    "overruns": "coalesce(sum(overrun), 0)",
    "v_min_pu": "min(v_min_pu)",
    "v_max_pu": "max(v_max_pu)",
    "v_frozen_max_pu": "max(v_frozen_max_pu)",
    "A": "sum(ansi_range = 'A')",
    "B": "sum(ansi_range = 'B')",
    "outside": "sum(ansi_range = 'outside')",
    "loading_pct": "max(loading_pct)",
    "unit_loading_pct": "max(unit_loading_pct)",
    "sag_pu": "min(sag_pu)",
    "sag_ms": "max(sag_ms)",
    "nadir_hz": "min(coalesce(nadir_hz, f_min_hz))",
    "peak_hz": "max(coalesce(peak_hz, f_max_hz))",
    "falling": "min(rocof_hz_s)",
    "rising": "max(rocof_hz_s)",
    "budget_ms": "min(budget_ms)",
    "clearing_budget_ms": "min(clearing_budget_ms)",
    "margin_ms": "min(budget_ms - round_trip_ms)",
    "mean_utility": "avg(utility)",
    "utility_given_up": "max(utility_given_up)",
    "excess_shed_kw": "max(excess_shed_kw)",
    "mean_served": "avg(served_count)",
    "switchings": "coalesce(sum(switchings), 0)",
    "past_ride_through": "sum(past_ride_through)",
    "phase_overload": "sum(phase_overload)",
    "critical_iterations": "sum(critical_unserved > 0)",
    "critical_unserved": "max(critical_unserved)",
    "unproven": "sum(status = 'unproven')",
    "gap": "max(gap)",
    "infeasible": "sum(status = 'infeasible')",
    "note": "max(note)",
}


def _name_at(record: Record, name: str, column: str, figures: dict[str, Any]) -> str | None:
    """What the column `name` holds where `column` is at its worst."""
    found = figures[column] is not None and record.one(
        f"SELECT {name} FROM iterations WHERE {column} = ? AND {name} != ''", [figures[column]]
    )
    return str(found[0]) if found else None


def _is_lower_bound(record: Record, figures: dict[str, Any]) -> bool:
    sql = "SELECT min(budget_is_lower_bound) FROM iterations WHERE {} = ?"
    return any(
        record.one(sql.format(name), [figures[name]])[0] for name in ("budget_ms", "clearing_budget_ms")
    )


def _capacity_margin_kva(record: Record) -> float | None:
    capacity_kva, source_kw, source_kvar = record.columns("capacity_kva", "source_kw", "source_kvar")
    margin_kva = float(np.fmin.reduce(capacity_kva - np.hypot(source_kw, source_kvar), initial=math.nan))
    return None if math.isnan(margin_kva) else margin_kva


def _energy_kwh(record: Record, name: str) -> float | None:
    """As it was metered. In an iteration where it was not, the kW hold throughout."""
    metered_kwh, kw = record.columns(f"{name}_kwh", f"{name}_kw")
    kwh = float(np.where(np.isnan(metered_kwh), kw * record.durations_s() / 3600, metered_kwh).sum())
    return None if not len(kw) or math.isnan(kwh) else kwh


def _first_failed(record: Record, check: str, columns: str) -> tuple[Any, ...]:
    return record.one(f"SELECT {columns} FROM iterations WHERE failed & ? LIMIT 1", [CHECKS[check]])


def _first_failure(record: Record, name: str) -> str:
    iteration, cause = _first_failed(record, name, "iteration, cause")
    line = next(line for line in cause.split("\n") if line.startswith(f"{name}: "))
    return f"iteration {iteration}: {line.removeprefix(f'{name}: ')}"


def _trip_elements(record: Record) -> dict[str, int]:
    return dict(
        record.query("SELECT trip_element, count(*) FROM iterations WHERE trip_element != '' GROUP BY 1")
    )


def _longest_run(flags: Any) -> int:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return int((edges[1::2] - edges[::2]).max(initial=0))


def _steep(rocof_hz_s: float | None, rules: Rules) -> list[str]:
    if abs(rocof_hz_s or 0.0) <= rules.rocof_hz_s:
        return []
    return [
        f"the frequency changed by {rocof_hz_s:+.1f} Hz/s, and a generator must ride through only up to "
        f"{rules.rocof_hz_s:g} Hz/s: one with a ROCOF relay may trip"
    ]


def _warnings(figures: dict[str, Any], v_max_pu: float, count: int) -> list[str]:
    def share(name: str) -> str:
        return f"in {figures[name]:,} of {count:,} iterations"

    warnings = ["nobody was served in any iteration"] if figures["mean_served"] == 0 else []
    if figures["past_ride_through"]:
        warnings.append(
            f"{share('past_ride_through')} the voltage or frequency was abnormal for longer than "
            "a generator must stay on, so it may trip"
        )
    if figures["phase_overload"]:
        warnings.append(
            f"{share('phase_overload')} one phase of the source was past its current limit: only the mean of the "
            "phases is limited here, and a real source may sag sooner"
        )
    if (figures["v_frozen_max_pu"] or 0.0) > v_max_pu:
        warnings.append(
            f"after switching, and until regulators and capacitors acted, the voltage rose to "
            f"{figures['v_frozen_max_pu']:.3f} pu"
        )
    if figures["critical_iterations"]:
        warnings.append(
            f"{share('critical_iterations')} critical loads were off, at most {figures['critical_unserved']:,}"
        )
    if figures["unproven"]:
        gap = "" if figures["gap"] is None else f" (gap up to {figures['gap']:.2%})"
        warnings.append(f"{share('unproven')} the controller's decision was not proven optimal{gap}")
    if figures["infeasible"]:
        warnings.append(f"{share('infeasible')} the controller found no feasible set")
    if figures["note"]:
        warnings.append(f"the controller noted: {figures['note']}")
    return warnings


def _coverage(
    record: Record,
    checked: NDArray[np.uint16],
    made: Mapping[str, int],
    figures: dict[str, Any],
    solved: bool,
) -> tuple[dict[str, str], dict[str, str]]:
    """The inconclusive checks and the untested ones. `made` counts the iterations in which each was made."""
    header, iterations = record.header, record.iteration_count
    inconclusive, untested = dict(header.inconclusive), dict(header.untested)
    for check in CHECKS:
        if check in untested or made[check] == iterations > 0:
            continue
        if not iterations:
            untested[check] = "there was no iteration"
        elif check == "data":
            untested[check] = _data_untested(record)
        elif record.format < _FIRST_FORMAT.get(check, 1):
            untested[check] = _TOO_OLD
        elif check == "limits" and not record.scenario.limits:
            untested[check] = "no [limits] are given"
        elif not solved and check not in ("service", "frequency"):
            untested[check] = "a power flow had no solution"
        elif made[check]:
            why = f"not checked in {iterations - made[check]:,} of {iterations:,} iterations"
            if check in ("trip", "limits"):  # These hold at every instant.
                inconclusive.setdefault(check, why)
            elif record.format < 3 or not _settled_later(record, checked & CHECKS[check] != 0):
                untested[check] = why
        elif check in _NEEDED:
            inconclusive.setdefault(check, _NEEDED[check])
        else:
            untested[check] = _OPTIONAL[check]
    if record.format == 1:  # It keeps the verdict that it had, when a pass meant only that nothing failed.
        return {}, dict(sorted(inconclusive.items())) | dict(sorted(untested.items()))
    if not figures["stressed"]:
        why = _NO_STRAIN if record.format >= 3 else _NO_LOSS
        untested.setdefault("trip", f"{why}; start_on has everyone on before the first event")
    if not figures["mean_served"]:
        untested.setdefault("service", "nobody was served, and nobody would have fitted")
    if "data" in untested and _needs_data(record):
        inconclusive.setdefault("data", f"a run that is to be signed requires it, but {untested['data']}")
    return dict(sorted(inconclusive.items())), dict(sorted(untested.items()))


def _settled_later(record: Record, judged: Flags) -> bool:
    """Whether each state that ended before it had settled led to one that was judged, on no more capacity.

    A dead bus has no settled state to judge, and nor has an island while it is being synchronised.
    """
    capacity_kva, black, slip_hz = record.columns("capacity_kva", "black", "sync_slip_hz")
    judged = judged | (black == 1) | ~np.isnan(slip_hz)
    settled, passing = np.flatnonzero(judged), np.flatnonzero(~judged)
    if not judged[-1]:
        return False
    return bool((capacity_kva[settled[np.searchsorted(settled, passing)]] <= capacity_kva[passing]).all())


def _data_untested(record: Record) -> str:
    """Why the run says nothing of how far it rests on assumed figures, or ""."""
    header = record.header
    if record.format < _FIRST_FORMAT["data"]:
        return _TOO_OLD
    if record.scenario.plant == "dpsim":
        return "DPsim is not run again with cautious figures"
    if header.plant_kind != "dynamic":
        return "the plant has no models of units"
    if header.status != "complete" or (header.assumed and header.cautious_budget_ms is None):
        return "the assumed figures were not tried at their cautious ends"
    return header.untested.get("data", "")


def _needs_data(record: Record) -> bool:
    """A signature covers the figures of the units' models, where there are any."""
    scenario = record.scenario
    modelled = record.header.plant_kind == "dynamic" or scenario.plant == "dpsim"
    return (
        modelled
        and record.format >= _FIRST_FORMAT["data"]
        and bool(scenario.prepared_by or scenario.approved_by)
    )
