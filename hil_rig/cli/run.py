"""`hil-rig run`, and the ending that every command with a loop shares."""

import signal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil_rig.cli.output import JsonFlag

if TYPE_CHECKING:
    from hil_rig.loop.launcher import BuildPlant
    from hil_rig.scenario.settings import Scenario

Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Where the run goes [default: new, under runs/].")
]
Junit = Annotated[Path | None, typer.Option(metavar="FILE", help="Also write the verdicts as JUnit XML.")]
Algorithm = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="gra, gua, gda, gra-pf, gra-plus, elastic, exact, opf or module:function."
    ),
]
Controller = Annotated[str | None, typer.Option(metavar="ENDPOINT", help="Use an outside controller.")]
Keys = Annotated[Path | None, typer.Option(metavar="DIR", help="CURVE keys, from hil-rig keys.")]
KeyName = Annotated[str | None, typer.Option(metavar="NAME", help="Our key among them [default: plant].")]
DeadlineMs = Annotated[float | None, typer.Option(help="For round trip and switching [default: 16.7].")]
Category = Annotated[str | None, typer.Option(metavar="I|II|III|2003", help="IEEE 1547 rules [default: II].")]
DelayMs = Annotated[float | None, typer.Option(help="Added to each round trip.")]
TimeLimitS = Annotated[float | None, typer.Option(help="For one decision of exact or opf [default: 10].")]
SwitchingPenalty = Annotated[float | None, typer.Option(help="The utility that one switching costs.")]
BusyPollMs = Annotated[float | None, typer.Option(help="To stay awake after a message [default: 2].")]
VMin = Annotated[float | None, typer.Option(metavar="PU", help="Of the settled band [default: 0.88].")]
VMax = Annotated[float | None, typer.Option(metavar="PU", help="Of the settled band [default: 1.10].")]
Controls = Annotated[bool | None, typer.Option(help="Whether regulators and capacitors act between events.")]


def run(
    scenario: Annotated[str, typer.Argument(help="A TOML file, or a bundled scenario's name.")] = "demo",
    feeder: Annotated[
        str | None, typer.Option(metavar="NAME|MASTER.dss", help="Bundled, or your model.")
    ] = None,
    customers: Annotated[str | None, typer.Option(metavar="N|TABLE", help="Generated, or read.")] = None,
    case: Annotated[
        str | None, typer.Option(metavar="CR|CM|UR|UM|split", help="How to generate them.")
    ] = None,
    capacity: Annotated[str | None, typer.Option(metavar="KVA|60%", help="A constant capacity.")] = None,
    capacity_profile: Annotated[
        Path | None, typer.Option(metavar="TABLE", help="time_s, capacity_kva.")
    ] = None,
    iterations: Annotated[int | None, typer.Option(metavar="N", help="How many events.")] = None,
    interval_s: Annotated[float | None, typer.Option(help="Simulated time between constant events.")] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="The same seed gives the same decisions.")
    ] = None,
    rebid: Annotated[bool | None, typer.Option(help="Fresh bids with every event, or standing bids.")] = None,
    algorithm: Algorithm = None,
    time_limit_s: TimeLimitS = None,
    switching_penalty: SwitchingPenalty = None,
    controller: Controller = None,
    keys: Keys = None,
    key_name: KeyName = None,
    reserve: Annotated[str | None, typer.Option(metavar="KVA|auto", help="Withheld for losses.")] = None,
    deadline_ms: DeadlineMs = None,
    v_min: VMin = None,
    v_max: VMax = None,
    category: Category = None,
    breaker_ms: Annotated[float | None, typer.Option(help="The breakers' own time [default: 50].")] = None,
    controls: Controls = None,
    rate: Annotated[float | None, typer.Option(metavar="HZ", help="Pace the events in real time.")] = None,
    delay_ms: DelayMs = None,
    jitter_ms: Annotated[float | None, typer.Option(help="On that delay: uniform, either way.")] = None,
    loss: Annotated[
        float | None, typer.Option(help="The share of round trips that are lost, 0 to 1.")
    ] = None,
    timeout_s: Annotated[
        float | None, typer.Option(help="Until a reply counts as lost [default: 1].")
    ] = None,
    start_timeout_s: Annotated[
        float | None, typer.Option(help="To wait for the controller [default: 60].")
    ] = None,
    fallback: Annotated[
        str | None, typer.Option(metavar="hold|shed-all", help="With no valid reply.")
    ] = None,
    busy_poll_ms: BusyPollMs = None,
    out: Out = None,
    junit: Junit = None,
    json: JsonFlag = False,
) -> None:
    """Run a controller against a feeder, and judge every iteration.

    Options override the scenario. Bundled: demo, islanding, weak-feeder, feeder-cr, feeder-cm, dynamic,
    switchboard.

    Example: hil-rig run islanding --delay-ms 200 --deadline-ms 1000
    """
    from hil_rig.scenario.files import load_scenario

    settings = load_scenario(
        scenario,
        feeder=feeder,
        customers=customers,
        case=case,
        capacity_kva=capacity,
        capacity_profile=capacity_profile,
        iterations=iterations,
        interval_s=interval_s,
        seed=seed,
        rebid=rebid,
        algorithm=algorithm,
        time_limit_s=time_limit_s,
        switching_penalty=switching_penalty,
        controller=controller,
        keys=keys,
        key_name=key_name,
        reserve_kva=reserve,
        deadline_ms=deadline_ms,
        v_min_pu=v_min,
        v_max_pu=v_max,
        category=category,
        breaker_ms=breaker_ms,
        controls=controls,
        rate_hz=rate,
        delay_ms=delay_ms,
        jitter_ms=jitter_ms,
        loss=loss,
        timeout_s=timeout_s,
        start_timeout_s=start_timeout_s,
        fallback=fallback,
        busy_poll_ms=busy_poll_ms,
    )
    conduct(settings, out, junit, json)


def conduct(
    scenario: "Scenario",
    out: Path | None,
    junit: Path | None,
    json: bool,
    build_plant: "BuildPlant | None" = None,
) -> None:
    """Run the loop, write the report, print the verdict, and exit with its status."""
    from hil_rig.cli.progress import Progress
    from hil_rig.cli.verdict import show_run
    from hil_rig.experiment import conduct_run

    # A plain kill or a closed terminal must set the coils and close the record, as Ctrl-C does.
    for name in ("SIGTERM", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) is signal.SIG_DFL:
            signal.signal(getattr(signal, name), signal.default_int_handler)
    with Progress() as progress:
        outcome = conduct_run(scenario, out, build_plant, progress, junit)
    show_run(outcome.summary, scenario, json, outcome.report, progress.warned)
    if outcome.ending:
        raise outcome.ending
    raise typer.Exit(0 if outcome.summary.verdict == "pass" else 1)
