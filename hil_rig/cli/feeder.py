"""`hil-rig feeder`: a model's own base case."""

import dataclasses
from typing import Annotated

import typer

from hil_rig.cli.output import JsonFlag, print_json, print_table, say, warn


def feeder(
    master: Annotated[str, typer.Argument(help="A model's master .dss file, or a bundled feeder's name.")],
    json: JsonFlag = False,
) -> None:
    """Solve an OpenDSS model as it stands, and show its base case, its islands and its warnings.

    Example: hil-rig feeder canadian-4bus
    """
    from dss_models import Feeder
    from dss_models.errors import listed

    model = Feeder(master)
    case = model.base_case
    for warning in case.warnings:
        warn(warning)
    if json:
        islands = [
            {
                "buses": len(each.buses),
                "loads": each.loads,
                "sources": each.sources,
                "could_form": each.could_form,
            }
            for each in model.islands
        ]
        units = list(model.units.values())
        print_json(dataclasses.asdict(case) | {"islands": islands, "units": units, "doubts": model.doubts})
        return
    rows = [
        ("loads", f"{case.loads:,}"),
        ("nodes", f"{case.nodes:,}"),
        ("source", f"{case.source_kw:,.1f} kW, {case.source_kvar:,.1f} kvar"),
        ("losses", f"{case.losses_kw:,.1f} kW"),
        ("applicable voltages", f"{case.v_min_pu:.4f} to {case.v_max_pu:.4f} pu"),
    ]
    print_table((model.name, "base case"), rows)
    if len(model.islands) > 1 or any(island.could_form for island in model.islands):
        say()
        print_table(
            ("island at bus", "buses", "loads", "fed by", "could be formed by"),
            (
                (
                    each.buses[0], f"{len(each.buses):,}", f"{len(each.loads):,}", listed(each.sources, 3) or "nothing",
                    listed(each.could_form, 5),
                )
                for each in model.islands
            ),
        )  # fmt: skip
