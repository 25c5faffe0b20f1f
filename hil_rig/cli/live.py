"""`hil-rig live`."""

import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hil_rig.cli.closed_loop import stop_in_good_order
from hil_rig.cli.options import PROTOCOL_OPTIONS, SETTINGS, Junit, Out, overriding
from hil_rig.cli.output import JsonFlag, note, print_diagnostics, print_json, print_table, say, warn
from hil_rig.errors import InputError

if TYPE_CHECKING:
    from dss_models.diagnostics import Diagnostic
    from hil_rig.experiment.live import LiveOptions
    from hil_rig.scenario.settings import Scenario
    from hil_rig.sweeps.acceptance import Acceptance, LiveTrial

# These are about a controller that the rig starts or asks.
_NOT_LIVE = (
    "plant", "algorithm", "time_limit_s", "switching_penalty", "pre_arm", "controller", "keys", "key_name",
    "rate_hz", "delay_ms", "assume_latency_ms", "jitter_ms", "loss", "timeout_s", "fallback", "busy_poll_ms",
    "scan", "scan_ms",
)  # fmt: skip
_STEPS_MS = 0.1, 200.0


@overriding(*PROTOCOL_OPTIONS, *(name for name in SETTINGS if name not in _NOT_LIVE))
def live(
    scenario: Annotated[
        str, typer.Argument(help="A TOML file, or a bundled scenario's name.")
    ] = "diesel-island",
    *,
    describe: Annotated[
        bool, typer.Option("--describe", help="List the points, write them to --out as files, and stop.")
    ] = False,
    step_ms: Annotated[float, typer.Option(help="How often the points are brought up to date.")] = 5.0,
    n_1: Annotated[bool, typer.Option("--n-1", help="Lose each unit in turn.")] = False,
    repeats: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="The trials of each loss of --n-1 [default: 1].")
    ] = None,
    out: Out = None,
    junit: Junit = None,
    json: JsonFlag = False,
    **settings: Any,
) -> None:
    """Run the island in real time, for a controller that polls it and opens its breakers.

    The clock starts at the controller's first request, and the run ends at duration_s.

    Example: hil-rig live diesel-island --modbus 127.0.0.1:5020
    """
    if not _STEPS_MS[0] <= step_ms <= _STEPS_MS[1]:
        raise InputError(f"--step-ms: {step_ms:g} is not from {_STEPS_MS[0]:g} to {_STEPS_MS[1]:g}")
    if repeats and not n_1:
        raise InputError("--repeats counts the trials of each loss of --n-1: give that too")
    if junit and junit.is_dir():
        raise InputError(f"--junit: {junit} is a folder; name a file")
    from hil_rig.experiment.live import LiveOptions
    from hil_rig.scenario.files import load_scenario

    protocols = {name: settings.pop(name) for name in PROTOCOL_OPTIONS}
    loaded = load_scenario(scenario, **settings)
    display = "hil_rig.cli.live_display" if sys.stderr.isatty() else None
    options = LiveOptions(protocols, step_ms, display, lambda each: print_diagnostics([each]))
    if describe:
        _describe(loaded, options, out, json)
        return
    stop_in_good_order()
    if n_1:
        _accept(loaded, options, repeats or 1, out, junit, json)
    else:
        _run(loaded, options, out, junit, json)


def _describe(scenario: "Scenario", options: "LiveOptions", out: Path | None, json: bool) -> None:
    from hil_rig.experiment.live import LiveSite

    site = LiveSite(scenario, options)
    print_diagnostics(site.diagnostics)
    (first, points), *others = site.describe(out).items()
    if json:
        print_json({"protocol": first, "points": points, **dict(others)})
        return
    for name, rows in [(first, points), *others]:
        say(f"{name}:")
        print_table(list(rows[0]), [[str(cell) for cell in row.values()] for row in rows])
    say(f"The files are in {out}." if out else "With --out DIR, this is written there as files.")


def _run(
    scenario: "Scenario", options: "LiveOptions", out: Path | None, junit: Path | None, json: bool
) -> None:
    from hil_rig.cli.verdict import show_run
    from hil_rig.compliance.verdict import EXIT_STATUS
    from hil_rig.experiment.live import run_live
    from hil_rig.experiment.running import conclude

    told: list[str] = []

    def tell(diagnostic: "Diagnostic") -> None:
        told.append(diagnostic.text)
        print_diagnostics([diagnostic])

    outcome = conclude(*run_live(scenario, out, options._replace(tell=tell)), junit)
    show_run(outcome.summary, json, outcome.report, told)
    if outcome.ending:
        raise outcome.ending
    raise typer.Exit(EXIT_STATUS[outcome.summary.verdict])


def _accept(
    scenario: "Scenario",
    options: "LiveOptions",
    repeats: int,
    out: Path | None,
    junit: Path | None,
    json: bool,
) -> None:
    from hil_rig.compliance.verdict import EXIT_STATUS, WORST_FIRST
    from hil_rig.report.junit import write_junit
    from hil_rig.sweeps.acceptance import AcceptanceTest

    def show(trial: "LiveTrial", left: int) -> None:
        reaction = "no reaction" if trial.reaction_ms is None else f"reaction {trial.reaction_ms:,.1f} ms"
        note(f"{trial.lost} lost at {trial.time_s:.3f} s: {trial.verdict}, {reaction}; {left:,} more to go")

    test = AcceptanceTest(scenario, out, options, repeats)
    result = test.run(show)
    if json:
        print_json(result.as_json())
    else:
        _show_acceptance(result)
    if test.ending:
        raise test.ending
    if junit:
        write_junit(min(test.summaries, key=lambda summary: WORST_FIRST.index(summary.verdict)), junit)
    raise typer.Exit(EXIT_STATUS[result.verdict])


def _show_acceptance(result: "Acceptance") -> None:
    def shown(time_ms: float | None) -> str:
        if time_ms is None or math.isfinite(time_ms):
            return "" if time_ms is None else f"{time_ms:,.1f}"
        return "any" if time_ms > 0 else "none"

    for warning in result.warnings:
        warn(warning)
    print_table(
        ("lost", "verdict", "passed", "quickest, ms", "median", "slowest", "budget", "margin"),
        [
            (
                loss.lost,
                loss.verdict,
                f"{loss.passed} of {loss.trials}",
                *(shown(loss.reaction_ms[name]) for name in ("min", "p50", "max")),
                shown(loss.budget_ms),
                shown(loss.margin_ms),
            )
            for loss in result.losses
        ],
    )
    say()
    say(result.verdict.upper())
    for line in result.meaning:
        say(f"  {line}")
    say(f"Each trial has its report in {result.out}.")
