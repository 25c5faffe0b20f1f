"""`hil-rig replay`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from hil_rig.cli.options import CONTROLLER, Out, overriding
from hil_rig.cli.output import JsonFlag, print_json, print_table, say


@overriding(*CONTROLLER, "feeder")
def replay(
    run: Annotated[Path, typer.Argument(help="A run's folder.")],
    *,
    out: Out = None,
    json: JsonFlag = False,
    **overrides: Any,
) -> None:
    """Feed a run's events and bids to a controller again, and show where the decisions differ.

    The replay is recorded as a run of its own. The exit status is 0 if every decision is the same, else 1.

    Example: hil-rig replay runs/first --algorithm gra-plus
    """
    import msgspec

    from hil_rig.cli.progress import Progress
    from hil_rig.cli.verdict import headline, show_causes
    from hil_rig.experiment.inputs import with_copies
    from hil_rig.experiment.running import conduct_run
    from hil_rig.record.reader import Record
    from hil_rig.scenario.files import load_scenario

    with Record(run) as recorded:
        from hil_rig.drivers.replay import compare_decisions, replay_plant, without_surroundings

        settings = without_surroundings(
            with_copies(recorded.scenario, recorded.folder, recorded.header.copies)
        )
        scenario = load_scenario(settings, name=f"{settings.name}-replay", **overrides)
        with Progress() as progress:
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
