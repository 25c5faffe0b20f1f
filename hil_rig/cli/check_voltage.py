"""`hil-rig check-voltage`."""

from pathlib import Path
from typing import Annotated

import typer

from hil_rig.cli.output import JsonFlag, print_json, say, warn
from hil_rig.errors import InputError


def check_voltage(
    trace: Annotated[
        Path, typer.Argument(help="A CSV or xlsx table of time_s and RMS voltages, or PSCAD's .inf or .out.")
    ],
    category: Annotated[str, typer.Option(help="I, II or III of IEEE 1547-2018, or 2003.")] = "II",
    channel: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A voltage of the generator; repeat it for each phase. Default: all of a table's columns.",
        ),
    ] = None,
    from_s: Annotated[
        float | None, typer.Option("--from", metavar="SECONDS", help="Judge from this time on.")
    ] = None,
    base_kv: Annotated[
        float | None, typer.Option(metavar="KV", help="The voltage that is 1 pu, for a trace in kV or volts.")
    ] = None,
    trip: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ELEMENT=PU/SECONDS", help="An own trip setting, such as UV1=0.8/5, UV1=0.8 or UV1=/5."
        ),
    ] = None,
    hold_gaps: Annotated[
        bool,
        typer.Option("--hold-gaps", help="Let a sample hold across a gap instead of refusing the trace."),
    ] = False,
    json: JsonFlag = False,
) -> None:
    """Judge a recorded voltage trace: would an IEEE 1547 generator have to trip?

    Example: hil-rig check-voltage fault.inf --channel Vrms --from 0.5 --category III
    """
    from hil_rig.compliance import rules_for
    from hil_rig.compliance.trace import judge_trace
    from hil_rig.tables.trace import read_trace

    rules = rules_for(category, _settings(trip or []))
    result = judge_trace(read_trace(trace, channel or [], base_kv), rules, from_s, hold_gaps)
    for warning in result.warnings:
        warn(warning)
    if json:
        print_json(result)
    else:
        if result.tripped:
            element = next(element for element in rules.elements if element.name == result.element)
            setting = f"V {element.side.value} {element.threshold_pu:g} pu for {element.clearing_s:g} s"
            say(f"FAIL: {element.name} ({setting}) trips at {result.trip_time_s:.15g} s under {rules.name}")
        else:
            say(f"PASS: no trip under {rules.name}")
        say(
            f"{', '.join(result.channels)}: {result.v_min_pu:.4g} to {result.v_max_pu:.4g} pu "
            f"in {result.samples:,} samples from {result.start_s:.15g} s to {result.end_s:.15g} s"
        )
        if result.left_continuous_operation:
            say(
                f"Left continuous operation at {result.left_continuous_at_s:.15g} s; "
                f"worst region: {result.region}"
            )
        else:
            say("Stayed in continuous operation")
        if result.ride_through_passed and not result.tripped:
            say("An excursion outlasted the minimum ride-through time, so a generator is allowed to trip")
    if result.tripped:
        raise typer.Exit(1)


def _settings(options: list[str]) -> dict[str, tuple[float | None, float | None]]:
    settings = {}
    for option in options:
        name, _, values = option.partition("=")
        threshold, _, clearing = (part.strip() for part in values.partition("/"))
        if name in settings:
            raise InputError(f"--trip: {name} is set twice")
        try:
            setting = (float(threshold) if threshold else None, float(clearing) if clearing else None)
        except ValueError:
            setting = (None, None)
        if setting == (None, None):
            raise InputError(f'--trip "{option}" is not ELEMENT=PU/SECONDS, such as UV1=0.8/5')
        settings[name] = setting
    return settings
