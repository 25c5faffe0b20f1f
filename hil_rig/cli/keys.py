"""`hil-rig keys`."""

from pathlib import Path
from typing import Annotated

import typer

from hil_rig.cli.output import say


def keys(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Made if it is not there.")],
    client: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A client to allow; repeat it [default: plant].")
    ] = None,
) -> None:
    """Make CURVE keys for a controller and its allowed clients. No key is ever replaced.

    Example: hil-rig keys keys --client plant
    """
    from bridge.keys import DEFAULT_CLIENT, make_keys

    written = make_keys(folder, client or [DEFAULT_CLIENT])
    for path in written:
        say(f"wrote {path}")
    if not written:
        say(f"{folder} has these keys already")
    say(
        "Give each client controller.key and its own NAME.key_secret. To shut one out, delete allowed/NAME.key."
    )
