"""`hil-rig check-voltage`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil_rig.cli.options import Encoding, overriding
from hil_rig.cli.output import JsonFlag, print_diagnostics, print_json, say, warn
from hil_rig.compliance.verdict import EXIT_STATUS, verdict_line
from hil_rig.errors import InputError

if TYPE_CHECKING:
    from hil_rig.compliance.rules import Rules
    from hil_rig.compliance.traces import TraceVerdict


@overriding("require", "waive")
def check_voltage(
    trace: Annotated[
        Path,
        typer.Argument(help="RMS or waves, in a table, COMTRADE's .cfg or .cff, or PSCAD's .inf or .psout."),
    ],
    category: Annotated[str, typer.Option(help="I, II or III of IEEE 1547-2018, or 2003.")] = "II",
    channel: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A voltage of the generator; repeat it for each phase. Default: all the file's voltages.",
        ),
    ] = None,
    from_s: Annotated[
        float | None, typer.Option("--from", metavar="SECONDS", help="Judge from this time on.")
    ] = None,
    base_kv: Annotated[
        float | None, typer.Option(metavar="KV", help="The RMS that is 1 pu, for a trace in kV or volts.")
    ] = None,
    trip: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ELEMENT=PU/SECONDS",
            help="Your own trip setting, such as UV1=0.8/5, UV1=/5, or UF2=57 in Hz.",
        ),
    ] = None,
    hold_gaps: Annotated[
        bool,
        typer.Option("--hold-gaps", help="Each value is known to have held until the next, however long."),
    ] = False,
    json: JsonFlag = False,
    frequency: Annotated[
        str | None, typer.Option(metavar="NAME", help="The frequency's channel, if its name does not tell.")
    ] = None,
    nominal_hz: Annotated[float | None, typer.Option(metavar="50|60", help="The system's frequency.")] = None,
    crest_pu: Annotated[
        float | None,
        typer.Option(metavar="PU", help="The crest of a normal wave, for waves in pu [default: 1]."),
    ] = None,
    run: Annotated[int | None, typer.Option(metavar="N", help="Which run of a .psout, from 1.")] = None,
    encoding: Encoding = None,
    **checks: list[str] | None,
) -> None:
    """Judge a recorded voltage and frequency: would an IEEE 1547 generator have to trip?

    Example: hil-rig check-voltage fault.inf --channel Vrms --from 0.5 --category III
    """
    from hil_rig.compliance.rules import rules_for, scaling_notes
    from hil_rig.compliance.traces import judge_trace
    from hil_rig.tables.traces import read_trace

    settings = _settings(trip or [])
    rules = rules_for(category, settings, nominal_hz=None)
    recording = read_trace(trace, channel or [], base_kv, frequency=frequency, run=run, encoding=encoding)
    print_diagnostics([each for each in recording.diagnostics if each.severity == "note"])
    result = judge_trace(
        recording,
        rules,
        from_s,
        hold_gaps,
        require=[check.lower() for check in checks.get("require") or ()],
        waive=[check.lower() for check in checks.get("waive") or ()],
        nominal_hz=nominal_hz,
        crest_pu=crest_pu,
    )
    try:
        rules_for(category, settings, result.nominal_hz)
    except InputError as error:
        assumed = "" if nominal_hz or recording.nominal_hz else " unless you give --nominal-hz 50"
        raise InputError(f"--trip: {error}{assumed}") from None
    print_diagnostics(scaling_notes(settings, result.nominal_hz))
    for warning in result.warnings:
        warn(warning)
    if json:
        print_json(result)
    else:
        _show(result, rules)
    if status := EXIT_STATUS[result.verdict]:
        raise typer.Exit(status)


def _show(result: "TraceVerdict", rules: "Rules") -> None:
    if result.tripped:
        element = next(
            each for each in rules.elements + rules.frequency_elements if each.name == result.element
        )
        setting = (
            f"V {element.side.value} {element.threshold_pu:g} pu"
            if element in rules.elements
            else f"f {element.side.value} {element.threshold_pu * result.nominal_hz:.4g} Hz"
        )
        say(
            f"FAIL: {element.name} ({setting} for {element.clearing_s:g} s) trips at {result.trip_time_s:.15g} s "
            f"under {rules.name}"
        )
    else:
        headline = verdict_line(result.verdict, result.inconclusive, result.untested)
        say(f"{headline}: no trip{'' if result.verdict == 'pass' else ' seen'} under {rules.name}")
    for check, reason in result.inconclusive.items():
        say(f"  {check}, inconclusive: {reason}")
    say(
        f"{', '.join(result.channels)}: {result.v_min_pu:.4g} to {result.v_max_pu:.4g} pu "
        f"in {result.samples:,} samples from {result.start_s:.15g} s to {result.end_s:.15g} s"
    )
    if result.frequency_hz:
        slope = "" if result.rocof_hz_s is None else f", changing by up to {result.rocof_hz_s:.2f} Hz/s"
        say(f"Frequency: {result.frequency_hz['min']:.2f} to {result.frequency_hz['max']:.2f} Hz{slope}")
    if result.rms_window_s and result.frequency_window_s:
        say(
            f"Measured from waves: RMS over {result.rms_window_s * 1e3:.3g} ms and frequency over "
            f"{result.frequency_window_s * 1e3:.3g} ms; "
            "a result within the measurement error of a trip setting is inconclusive"
        )
    if result.left_continuous_operation:
        say(
            f"Left continuous operation at {result.left_continuous_at_s:.15g} s; worst region: {result.region}"
        )
    else:
        say("The voltage stayed in continuous operation")
    if result.ride_through_exceeded and not result.tripped:
        say("It outlasted the time for which a generator must stay on: one may trip here, but need not")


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
