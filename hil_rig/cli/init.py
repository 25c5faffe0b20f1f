"""`hil-rig init`."""

from pathlib import Path
from typing import Annotated

import typer

from hil_rig.cli.output import say, warn


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Made if it is not there.")],
    feeder: Annotated[
        str, typer.Option(metavar="NAME|MASTER.dss", help="Bundled, or your model.")
    ] = "canadian-4bus",
) -> None:
    """Write a commented scenario with the model's generating units, and a customer table filled from the model's loads.

    Example: hil-rig init study --feeder models/Master.dss
    """
    from dss_models import Feeder
    from dss_models.topology.islands import ModelUnit
    from hil_rig.scenario.starter import proposed_breakers, write_starter

    model = Feeder(feeder)
    fed = [island for island in model.islands if island.loads and island.holds_voltage]
    forming: list[ModelUnit] = []
    others: list[ModelUnit] = []
    if fed:
        # A run is of one island. That of the circuit's own source is most likely the utility's.
        island = max(fed, key=lambda each: ("vsource.source" not in each.sources, len(each.loads)))
        model = model.around([load.point for load in model.loads if load.name in island.loads][:1])
        able = sorted(
            (model.units[name] for name in island.could_form),
            key=lambda unit: unit.name != island.forming_unit,
        )
        for unit in (unit for unit in able if unit.phases == 3):
            forms = (
                model.forming_unit
                and model.forming_unit.phases == 3
                and (unit.holds_voltage or unit.kind == "diesel")
            )
            (forming if forms else others).append(unit)
    for warning in model.base_case.warnings:
        warn(warning)
    paths = write_starter(
        folder,
        model.name if model.bundled else model.script.master,
        model.loads,
        forming,
        others,
        proposed_breakers(model, forming),
    )
    for path in paths:
        say(f"wrote {path}")
    say(f'Edit them, then: hil-rig run "{paths[0]}"')
