"""`hil-rig feeder`: a model's own base case."""

import dataclasses
from typing import Annotated

import typer

from hil_rig.cli.output import JsonFlag, print_json, print_table, warn
from hil_rig.errors import InputError


def feeder(
    master: Annotated[str, typer.Argument(help="A model's master .dss file, or a bundled feeder's name.")],
    json: JsonFlag = False,
) -> None:
    """Solve an OpenDSS model as it stands, and show its base case and warnings.

    Example: hil-rig feeder canadian-4bus
    """
    from dss_models import Feeder, ModelError

    try:
        model = Feeder(master)
    except ModelError as error:
        raise InputError(str(error)) from None
    case = model.base_case
    for warning in case.warnings:
        warn(warning)
    if json:
        print_json(dataclasses.asdict(case))
        return
    rows = [
        ("loads", f"{case.loads:,}"),
        ("nodes", f"{case.nodes:,}"),
        ("source", f"{case.source_kw:,.1f} kW, {case.source_kvar:,.1f} kvar"),
        ("losses", f"{case.losses_kw:,.1f} kW"),
        ("applicable voltages", f"{case.v_min_pu:.4f} to {case.v_max_pu:.4f} pu"),
    ]
    print_table((model.name, "base case"), rows)
