"""The sweep's page: the answer, the worst case and how to repeat it, then the charts and every case."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hil_rig.compliance.verdict import Verdict
from hil_rig.report.blocks import (
    ABSENT,
    Banner,
    Block,
    Command,
    Mark,
    Notice,
    Section,
    Table,
    Text,
    Tile,
    Tiles,
    Tone,
    counted,
    number,
)
from hil_rig.report.page import write_page
from hil_rig.scenario.settings import Scenario, stated
from hil_rig.sweeps import charts, schema, wording
from hil_rig.sweeps.results import CaseRow, Results

_TONES: dict[Verdict, Tone] = {"pass": "pass", "fail": "fail", "inconclusive": "warn", "incomplete": "warn"}
_MOST_ROWS = 100


def write_sweep_page(results: Results) -> Path:
    grid, unfailed = results.grid, results.counts["pass"] + results.counts["inconclusive"]
    subtitle = [
        f"{counted(len(values), 'value')} of {name}"
        for name, values in grid.axes.items()
        if name != schema.LOST
    ]
    if schema.LOST in grid.axes:
        subtitle.insert(0, f"each of {counted(len(grid.axes[schema.LOST]), 'unit')} lost in turn")
    if grid.find_text:
        subtitle.append(f"{grid.find_text[0]} searched from {grid.find_text[1].replace(':', ' to ')}")
    untested = [
        check if count == unfailed else f"{check} (in {count:,})" for check, count in results.untested.items()
    ]
    lines = [f"Untested: {', '.join(untested)}."] if untested else []
    lines += wording.assumptions(results)
    lines += [wording.MEANING_OF_A_SEARCH] if grid.find and results.verdict == "pass" else []
    lines += [wording.rate(rate) for rate in results.rates[:1]]
    warnings = wording.warnings(results)
    return write_page(
        results.out / schema.REPORT_FILE,
        kind="Sweep",
        title=grid.scenario.name,
        subtitle=[*subtitle, counted(results.run_count, "run")],
        banner=Banner(
            results.verdict.capitalize(), _TONES[results.verdict], wording.headline(results), lines
        ),
        lead=[*_worst(results), *([Notice("Warnings", warnings)] if warnings else [])],
        sections=[
            Section("Budget", charts.budget_against_loss(results)),
            Section("Verdicts", charts.verdict_map(results)),
            Section("Over seeds", _rates(results)),
            Section("Measured and simulated", _method(results)),
            Section("Cases", [_cases(results, results.ranked[:_MOST_ROWS])]),
            Section("Settings", [_settings(grid.scenario)]),
        ],
    )


def _worst(results: Results) -> list[Block]:
    row = results.ranked[0]
    run, tone = row.run, _TONES[row.verdict]
    bound = (
        "a lower bound on the delay allowed" if run.budget_is_lower_bound else "the most delay without a trip"
    )
    tiles = [Tile("Budget", _in_ms(run.budget_ms), bound)]
    if run.clearing_budget_ms is not None:
        tiles.append(Tile("Clearing budget", _in_ms(run.clearing_budget_ms), "until the contacts part"))
    if run.cautious_budget_ms is not None:
        tiles.append(Tile("Cautious budget", _in_ms(run.cautious_budget_ms), "with cautious assumed figures"))
    if results.grid.find:
        found = ABSENT if row.found is None else str(row.found)
        tiles.insert(0, Tile("Last value that passes", found, f"of {results.grid.find[0].name}; {row.basis}"))
        if row.latency_ms is not None:
            tiles.append(Tile("Round trip", number(row.latency_ms, 3, "ms"), "the slowest that was measured"))
    else:
        tone_of_margin: Tone = "fail" if run.slack_ms < 0 and row.verdict != "pass" else "plain"
        tiles += [
            Tile("Round trip", number(run.round_trip_ms, 3, "ms"), f"with injected delay; {row.basis}"),
            Tile("Margin", _in_ms(run.slack_ms), "to the budget or the deadline", tone_of_margin),
        ]
    tiles.append(Tile("Loss", number(run.loss_kva, 0, "kVA"), "the largest fall in capacity"))
    settings = wording.label(wording.settings_of(results, row.index, row.shown_at))
    cause = wording.why(row)
    lines = [cause or "It passed, with the least to spare."]
    blocks: list[Block] = [Notice(f"The worst case: {settings}", lines, tone)]
    if run.round_trip_ms is not None:
        blocks.append(Tiles(tiles))
    if command := wording.repeating_command(results, Path()):
        blocks += [Text("To repeat it, in this page's folder:"), Command(command)]
    return blocks


def _in_ms(time_ms: schema.Allowance) -> str:
    text = wording.milliseconds(time_ms)
    return f"{text} ms" if text[-1].isdigit() else text


def _rates(results: Results) -> list[Block]:
    if not (rates := results.rates[:_MOST_ROWS]):
        return []
    names = list(rates[0].settings)
    rows = [
        [
            *map(wording.shown, rate.settings.values()),
            f"{rate.runs:,}",
            f"{rate.failures:,}",
            number(100 * rate.failures / rate.runs, 1, "%"),
            "unknown: the seed changes nothing"
            if rate.upper_bound is None
            else wording.bound(rate.upper_bound),
        ]
        for rate in rates
    ]
    header = [*names, "seeds", "did not pass", "rate", "at most, with 95% confidence"]
    note = "The bound is Clopper and Pearson's, one-sided. It covers only what the seed draws."
    return [Table("Failure rate", header, rows, range(len(names), len(header)), note, stacked=True)]


def _method(results: Results) -> list[Block]:
    blocks: list[Block] = [Text(line) for line in wording.method(results)]
    rows: list[list[str | Mark]] = [
        [
            results.role(real),
            wording.label(wording.settings_of(results, real.index, real.value)),
            _mark(real.expected),
            _mark(real.run.verdict),
            number(real.run.round_trip_ms, 3),
            real.folder,
        ]
        for real in results.confirmations
    ]
    if rows:
        header = ["run", "settings", "simulated", "closed loop", "round trip (ms)", "its record and report"]
        note = (
            "A real run is mostly quicker than a simulated one. So it overrules a pass, and never a failure."
        )
        blocks.append(Table("Made again in the closed loop", header, rows, [4], note, stacked=True))
    return blocks


def _mark(verdict: Verdict) -> Mark:
    return Mark(verdict, _TONES[verdict])


def _cases(results: Results, rows: Sequence[CaseRow]) -> Table:
    header, texts = wording.table(results, rows)
    cells: list[list[str | Mark]] = [
        [_mark(row.verdict), *text[1:], wording.why(row)] for row, text in zip(rows, texts, strict=True)
    ]
    figures = [index for index, name in enumerate(header) if name.endswith("(ms)")]
    note = f"{schema.RESULTS_FILE} has all {len(results.rows):,}." if len(rows) < len(results.rows) else ""
    if not results.grid.find:
        note = f"The margin is to the budget or to the deadline, whichever is less. {note}"
    return Table("The worst first", [*header, "why"], cells, figures, note, stacked=True)


def _settings(scenario: Scenario) -> Table:
    rows = []
    for name, value in stated(scenario).items():
        if isinstance(value, list) and isinstance(value[0], dict):
            rows += [[f"{name} {index}", _shown(each)] for index, each in enumerate(value, 1)]
        else:
            rows.append([name, _shown(value)])
    return Table(
        "The scenario, before any setting is varied",
        ["setting", "value"],
        rows,
        note="The rest are the defaults.",
    )


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} = {_shown(each)}" for name, each in value.items())
    if isinstance(value, list):
        return "; ".join(map(_shown, value))
    return f"{value:.15g}" if isinstance(value, float) else wording.shown(value)
