"""The first screen: the verdict, why, the margins, what they rest on, and what was not checked."""

import math

from dss_models import BUNDLED
from hil_rig.record.reader import Record
from hil_rig.record.summary import Summary
from hil_rig.record.wording import (
    NO_BUDGET_NEEDED,
    assumptions,
    at_least,
    chain_of_times,
    check_results,
    next_steps,
    no_budget,
)
from hil_rig.report.blocks import (
    ABSENT,
    Banner,
    Block,
    Facts,
    Mark,
    Notice,
    Table,
    Tile,
    Tiles,
    Tone,
    counted,
    number,
)
from hil_rig.scenario.sources import named

DISCLAIMER = "A verdict is no certification. It holds for these inputs and this model, on this host."
_TONES: dict[str, Tone] = {"pass": "pass", "fail": "fail", "not checked": "plain", "untested": "plain"}
_NAMED_UNITS = 6


def mark(verdict: str) -> Mark:
    """Only a whole pass looks like one."""
    return Mark("FAIL" if verdict == "fail" else verdict, _TONES.get(verdict, "warn"))


def banner(summary: Summary, planned: int | None) -> Banner:
    iterations = counted(summary.iterations, "iteration")
    lines = [f"{check.capitalize()}, first in {cause}." for check, cause in summary.first_failure.items()]
    if summary.verdict == "incomplete":
        headline = f"No verdict: {summary.cause.rstrip('.')}."
        done = f"{summary.iterations:,} of {counted(planned, 'iteration')}" if planned else iterations
        failed = f", of which {summary.failed_iterations:,} failed" if summary.failed_iterations else ""
        lines.insert(0, f"The record holds {done}{failed}.")
    elif summary.verdict == "fail":
        checks = listed(list(summary.first_failure))
        headline = f"{summary.failed_iterations:,} of {iterations} failed, on {checks}."
    elif summary.verdict == "inconclusive":
        headline = f"Nothing failed, but this run cannot vouch for {listed(list(summary.inconclusive))}."
    else:
        subject = "The one iteration" if summary.iterations == 1 else f"All {iterations}"
        headline = f"{subject} passed every check{' that was put to the test' if summary.untested else ''}."
        lines += _least_time(summary)
    if summary.iterations:
        lines += _not_shown(summary)
    if summary.warnings:
        lines.append(f"See also {counted(len(summary.warnings), 'warning')} below.")
    return Banner(summary.verdict.upper(), mark(summary.verdict).tone, headline, lines)


def lead(record: Record, summary: Summary) -> list[Block]:
    rules = _rules(summary)
    rows = [
        (each.check, mark(each.verdict), each.worst, rules[each.check]) for each in check_results(summary)
    ]
    blocks: list[Block] = [Notice("Assumed figures", assumptions(summary))] if summary.assumed else []
    if summary.iterations:
        blocks.append(Tiles(_margins(summary)))
    blocks.append(_conditions(record, summary))
    blocks.append(Table("", ("Check", "Verdict", "Worst", "Rule"), rows, note=DISCLAIMER, stacked=True))
    if summary.warnings:
        blocks.append(Notice("Warnings", summary.warnings))
    if steps := next_steps(summary):
        blocks.append(Notice("What to try next", steps, "plain"))
    return blocks


def listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _least_time(summary: Summary) -> list[str]:
    harm = "a trip, or a breach of [limits]" if summary.limits else "a generator would have tripped"
    margins = {
        "deadline": (summary.deadline_margin_ms, 2, "", "the deadline"),
        "trip": (summary.margin_ms, 1, at_least(summary), harm),
    }
    tested = [
        (time_ms, digits, bound, limit)
        for check, (time_ms, digits, bound, limit) in margins.items()
        if check not in summary.untested and time_ms is not None and time_ms < math.inf
    ]
    return [
        f"Tightest margin in time: {bound}{number(time_ms, digits, 'ms')} before {limit}."
        for time_ms, digits, bound, limit in sorted(tested)[:1]
    ]


def _not_shown(summary: Summary) -> list[str]:
    lines = [f"{check.capitalize()} is inconclusive: {why}." for check, why in summary.inconclusive.items()]
    return [*lines, f"Untested: {listed(list(summary.untested))}."] if summary.untested else lines


def _rules(summary: Summary) -> dict[str, str]:
    return {
        "deadline": f"{'reacted' if summary.reaction_ms else 'decided and switched'} within {summary.deadline_ms:g} ms",
        "capacity": "source kVA, with losses, within the capacity"
        + (", and each unit within its kVA and kW" if summary.plant_kind == "dynamic" else ""),
        "voltage": f"settled voltages from {summary.band_pu[0]:g} to {summary.band_pu[1]:g} pu",
        "rating": "no branch past its stated rating",
        "trip": f"no trip under {summary.rules}",
        "solve": "the power flow converges",
        "service": "no critical load off, priorities kept, no needless blackout, and the limits of [service]",
        "frequency": "settled frequency within continuous operation",
        "limits": "frequency, its rate of change and voltage within [limits], at every instant",
        "data": "the same verdict with each assumed figure at its cautious end",
    }


def _margins(summary: Summary) -> list[Tile]:
    """The least margin of each check. Their units differ, so none is ranked above another."""
    low_pu, high_pu = summary.voltage_pu["min"], summary.voltage_pu["max"]
    band_pu, edge = None, ""
    if low_pu is not None and high_pu is not None:
        band_pu, edge = min(
            (low_pu - summary.band_pu[0], f"lower limit, {summary.band_pu[0]:g} pu"),
            (summary.band_pu[1] - high_pu, f"upper limit, {summary.band_pu[1]:g} pu"),
        )
    spare_pct = None if summary.loading_pct is None else 100 - summary.loading_pct

    margins = (
        ("deadline", "Deadline", *_deadline_margin(summary)),
        ("trip", "Ride-through", *_trip_margin(summary)),
        ("capacity", "Capacity", *_capacity_margin(summary)),
        ("voltage", "Voltage", number(band_pu, 4, "pu"), f"to the {edge}"),
        ("rating", "Rating", number(spare_pct, 1, "%"), f"on {summary.branch}"),
    )
    verdicts = {found.check: found.verdict for found in check_results(summary)}
    return [
        Tile(f"{label} margin", ABSENT, verdicts[check])
        if verdicts[check] in ("not checked", "untested", "inconclusive")
        else Tile(f"{label} margin", value, detail, "fail" if summary.failed[check] else "plain")
        for check, label, value, detail in margins
    ]


def _deadline_margin(summary: Summary) -> tuple[str, str]:
    if summary.unanswered:
        return "none", f"{summary.unanswered:,} with no valid reply"
    if summary.misses and (summary.deadline_margin_ms or 0.0) >= 0:
        return "none", "no reaction" if summary.reaction_ms else "switches did not follow"
    return number(summary.deadline_margin_ms, 2, "ms"), f"against {summary.deadline_ms:g} ms"


def _capacity_margin(summary: Summary) -> tuple[str, str]:
    if summary.unit_loading_pct is None:
        return number(summary.capacity_margin_kva, 2, "kVA"), "at the source"
    return number(100 - summary.unit_loading_pct, 1, "%"), f"on {summary.unit}"


def _trip_margin(summary: Summary) -> tuple[str, str]:
    # With no reply, or with timers that an earlier event started, a round trip inside its budget can still trip.
    if summary.failed["trip"] and (summary.margin_ms or 0.0) >= 0:
        return "none", "a generator tripped"
    if summary.budget_ms is None:
        return ABSENT, "this plant gives no budget"
    if summary.budget_ms == math.inf:
        return "unlimited", NO_BUDGET_NEEDED
    if summary.budget_ms == -math.inf:
        return "none", no_budget(summary)
    return at_least(summary) + number(
        summary.margin_ms, 1, "ms"
    ), f"tightest budget {at_least(summary)}{number(summary.budget_ms, 1, 'ms')}"


def _conditions(record: Record, summary: Summary) -> Facts:
    """The model of the source and of the loads, and whatever was done to the link."""
    scenario = record.scenario
    facts = {
        "Project": scenario.project,
        "Device under test": scenario.device_under_test,
        "Source": _source(record),
        "Loads": _loads(record),
        "Delay": _delay(record),
        "Times": " ".join(chain_of_times(summary)),
    }
    return Facts("", {name: fact for name, fact in facts.items() if fact}, lines=True)


def _source(record: Record) -> str:
    scenario, header = record.scenario, record.header
    if header.plant_kind == "none":
        return "none: only the decisions were replayed"
    how = "Solved by DPsim, as waves" if scenario.plant == "dpsim" else "Stepped in time, as phasors"
    protection = "IEEE 1547's and that of [[protection]]" if scenario.protection else "IEEE 1547's"
    stepped = f"{how}, with no motors and no protection but {protection}"
    if scenario.source:
        units = [f"{unit.name}, {unit.kva:,g} kVA {unit.kind}" for unit in named(scenario.source)]
        more = f"; and {len(units) - _NAMED_UNITS:,} more" if len(units) > _NAMED_UNITS else ""
        return f"{'; '.join(units[:_NAMED_UNITS])}{more}. {stepped}"
    if scenario.source_kind:
        return f"typical {scenario.source_kind} units sized by the capacity, not your own. {stepped}"
    if header.plant_kind != "quasi-static":
        return f"{header.source_name or header.plant}, known only by the samples that it sent"
    phases = "as the mean of its phases" if record.format == 1 else "in each phase"
    return f"a steady source held to {scenario.overload:g} times its capacity's current, {phases}. It has no frequency"


def _loads(record: Record) -> str:
    scenario = record.scenario
    start = f"Everyone starts {'on' if scenario.start_on else 'off'}"
    if scenario.dynamic and scenario.pickup_s and not scenario.modbus:
        start += f", and a sequencer is assumed to restore load in stages {scenario.pickup_s:g} s apart"
    if not record.header.feeder_digest:
        return start
    usual = f"constant power down to {scenario.knee_pu:g} pu, and impedances below"
    if record.format == 1 or scenario.feeder in BUNDLED:
        return f"{usual}. {start}"
    return f"as the model states. Where it does not, {usual}, in place of OpenDSS's defaults. {start}"


def _delay(record: Record) -> str:
    scenario, parts = record.scenario, []
    if scenario.assume_latency_ms is not None:
        parts.append(f"a round trip of {scenario.assume_latency_ms:g} ms was assumed, not measured")
    if scenario.delay_ms or scenario.jitter_ms:
        jitter = f" ± {scenario.jitter_ms:g}" if scenario.jitter_ms else ""
        parts.append(f"{scenario.delay_ms:g}{jitter} ms were added to each round trip")
    if scenario.loss:
        parts.append(f"{number(100 * scenario.loss, 1, '%')} of the round trips were dropped")
    extremes_ms = dict.fromkeys((record.breaker_times_ms[0], record.breaker_times_ms[-1]))
    times = " to ".join(f"{time_ms:g}" for time_ms in extremes_ms)
    sentences = ["; ".join(parts) or "none was added", f"Breakers take {times} ms"]
    if scenario.pre_arm:
        sentences.append("Shed tables are armed in advance")
    if scenario.ufls:
        sentences.append("Under-frequency relays act too")
    return ". ".join(sentences)
