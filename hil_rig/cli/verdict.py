"""A run's verdict on the terminal."""

from collections.abc import Collection
from pathlib import Path

from hil_rig.cli.output import print_json, print_table, say, warn
from hil_rig.compliance.verdict import verdict_line
from hil_rig.record.summary import Summary
from hil_rig.record.wording import assumptions, causes, chain_of_times, check_results, next_steps, watching


def show_run(summary: Summary, json: bool, report: Path | None, warned: Collection[str] = ()) -> None:
    for warning in summary.warnings:
        if warning not in warned:
            warn(warning)
    if json:
        print_json(summary.as_json())
        return

    plural = "" if summary.iterations == 1 else "s"
    say(
        f"{summary.name}: {summary.iterations:,} iteration{plural}, {summary.customers:,} {summary.switched}s, "
        f"{summary.controller or 'unnamed controller'}, {summary.rules}"
    )
    say()
    rows = [
        (each.check, "FAIL" if each.verdict == "fail" else each.verdict, each.worst)
        for each in check_results(summary)
    ]
    print_table(("check", "verdict", "worst"), rows)
    say()
    if summary.iterations and (not summary.reaction_ms or summary.reaction_ms["max"]):
        _show_latency(summary)
    for line in _statistics(summary):
        say(line)
    say()
    ending = {
        "fail": f": {summary.failed_iterations:,} of {summary.iterations:,} iteration{plural} failed",
        "incomplete": f": {summary.cause}",
    }.get(summary.verdict)
    say(summary.verdict.upper() + ending if ending else headline(summary))
    show_causes(summary)
    for line in [*chain_of_times(summary), *watching(summary), *assumptions(summary)]:
        say(f"  {line}")
    for step in next_steps(summary):
        say(f"  Next: {step}")
    if report:
        say(f"Report: {report}")


def headline(summary: Summary) -> str:
    return verdict_line(summary.verdict, summary.inconclusive, summary.untested)


def show_causes(summary: Summary) -> None:
    for cause in causes(summary):
        say(f"  {cause}")


def _show_latency(summary: Summary) -> None:
    print_table(
        ("ms", *(f"{name}*" if name in summary.too_few_samples else name for name in summary.round_trip_ms)),
        [
            (name, *(f"{ms:,.3f}" for ms in percentiles.values() if ms is not None))
            for name, percentiles in summary.latencies.items()
            if percentiles["max"]
        ],
    )
    if summary.too_few_samples:
        say("* too few samples for this percentile: it is the slowest one")


def _statistics(summary: Summary) -> list[str]:
    lines = []
    if summary.mean_served is not None:
        worth = "with {:,.6g} kW of load" if summary.by_priority else "for a utility of {:,.6g}"
        lines.append(
            f"Served, on average: {summary.mean_served:,.0f} of {summary.customers:,} {summary.switched}s, "
            f"{worth.format(summary.mean_utility)}."
        )
    if summary.load_shapes and summary.energy_served_kwh is not None:
        lines.append(
            f"Energy: {summary.energy_served_kwh:,.1f} kWh served, and {summary.energy_not_served_kwh:,.1f} not served."
        )
    if (summary.misses or summary.overruns) and not summary.reaction_ms:
        lines.append(
            f"Deadline misses: {summary.misses:,}, at most {summary.longest_miss_run:,} in a row, "
            f"{summary.unanswered:,} with no valid reply. Overruns: {summary.overruns:,}."
        )
    if counted := [
        f"{name.replace('_', ' ')} {count:,}" for name, count in summary.counters.items() if count
    ]:
        lines.append(f"Counted: {', '.join(counted)}.")
    if summary.ansi_ranges:
        ranges = [
            f"{count:,} {'outside Range B' if name == 'outside' else f'in Range {name}'}"
            for name, count in summary.ansi_ranges.items()
        ]
        lines.append(f"ANSI C84.1, as advice, in iterations: {', '.join(ranges)}.")
    if summary.other_load_kw or summary.other_load_kvar:
        which = "are not customers" if summary.switched == "customer" else "are not in the list, and stay on"
        lines.append(
            f"Loads that {which}: {summary.other_load_kw:,.1f} kW, {summary.other_load_kvar:,.1f} kvar."
        )
    return lines
