"""The `hil-rig` command: its subcommands, and the exit status of each kind of error."""

import importlib.util
import sys

import typer

from hil_rig.cli.output import plain
from hil_rig.errors import InputError, RigError

# Each is the function of that name in the module of that name.
COMMANDS = ("run", "solve", "controller", "report", "export", "replay", "compare", "feeder", "init",
            "check_voltage", "check_controller", "pscad", "udp", "switchboard", "study", "keys")  # fmt: skip

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)


@app.callback()
def root() -> None:
    """Verify curtailment latency and IEEE 1547 voltage in a closed loop."""


def main() -> None:
    for name in COMMANDS:
        if importlib.util.find_spec(f"hil_rig.cli.{name}"):
            app.command()(getattr(importlib.import_module(f"hil_rig.cli.{name}"), name))
    try:
        app(prog_name="hil-rig")
    except RigError as error:
        print(plain(str(error)), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 3)
