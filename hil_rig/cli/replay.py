"""`hil-rig replay`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import msgspec
import typer

from hil_rig.cli.options import CONTROLLER, Out, overriding
from hil_rig.cli.output import JsonFlag, print_json, print_table, say
from hil_rig.errors import InputError

if TYPE_CHECKING:
    from hil_rig.experiment.launcher import Observer
    from hil_rig.experiment.running import Outcome
    from hil_rig.record.reader import Record
    from hil_rig.scenario.settings import Scenario


@overriding(*CONTROLLER, "feeder")
def replay(
    run: Annotated[Path, typer.Argument(help="A run's folder.")],
    *,
    out: Out = None,
    json: JsonFlag = False,
    **overrides: Any,
) -> None:
    """Feed a run's events and bids to a controller again, and show where the decisions differ.

    A scan or a live run is played again from its recorded orders, with no controller.
    The replay is recorded as a run of its own. The exit status is 0 if every decision is the same, else 1.

    Example: hil-rig replay runs/first --algorithm gra-plus
    """
    from hil_rig.cli.progress import Progress
    from hil_rig.cli.verdict import headline, show_causes
    from hil_rig.experiment.inputs import with_copies
    from hil_rig.experiment.running import conduct_run
    from hil_rig.record.reader import Record
    from hil_rig.scenario.files import load_scenario

    with Record(run) as recorded:
        from hil_rig.drivers.replay import compare_decisions, replay_plant, without_surroundings

        settings = with_copies(recorded.scenario, recorded.folder, recorded.header.copies)
        with Progress() as progress:
            if settings.scan:
                summary, _, ending = _replay_orders(recorded, settings, overrides, out, progress)
            else:
                scenario = load_scenario(
                    without_surroundings(settings), name=f"{settings.name}-replay", **overrides
                )
                summary, _, ending = conduct_run(
                    scenario, out, lambda scenario: replay_plant(recorded, scenario), progress
                )
        with Record(summary.out) as replayed:
            result = compare_decisions(recorded, replayed)

    if json:
        print_json({**msgspec.to_builtins(result), "replay": summary.as_json()})
    else:
        if result.first_differences:
            print_table(
                ("iteration", "customers", "recorded utility", "replayed utility", "among them"),
                [
                    (f"{d.iteration:,}", f"{d.customers:,}", f"{d.recorded_utility:,.6g}", f"{d.replayed_utility:,.6g}",
                     ", ".join(d.ids[:5]))
                    for d in result.first_differences
                ],
            )  # fmt: skip
            say()
        skipped = f"; {result.not_compared:,} could not be compared" if result.not_compared else ""
        word = "IDENTICAL" if result.identical else "DIFFERENT" if result.differing else "INCOMPLETE"
        say(f"{word}: {result.differing:,} of {result.compared:,} decisions differ{skipped}")
        say(f"The replay, with {summary.controller}, is a run of its own in {summary.out}.")
        say(f"Its own verdict: {headline(summary)}")
        show_causes(summary)
    if ending:
        raise ending
    raise typer.Exit(0 if result.identical else 1)


def _replay_orders(
    recorded: "Record",
    settings: "Scenario",
    overrides: dict[str, Any],
    out: Path | None,
    observer: "Observer",
) -> "Outcome":
    from hil_rig.drivers.orders import recording_of
    from hil_rig.experiment.running import conclude
    from hil_rig.experiment.watching import run_orders
    from hil_rig.scenario.files import load_scenario
    from hil_rig.scenario.settings import RECORDED

    if any(overrides[name] is not None for name in CONTROLLER):
        raise InputError(
            f"{recorded.folder}: its controller watched, and was asked nothing that another could be; "
            "run its scenario.toml with the other, and compare the runs"
        )
    if recorded.header.status != "complete":
        raise InputError(f"{recorded.folder}: the run is incomplete, so some of its orders were never given")
    settings = msgspec.structs.replace(settings, scan=RECORDED)
    scenario = load_scenario(settings, name=f"{settings.name}-replay", **overrides)
    return conclude(*run_orders(scenario, out, recording_of(recorded), observer=observer))
