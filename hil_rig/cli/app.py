"""The `hil-rig` command: its subcommands, and the exit status of each way to end."""

import importlib
import io
import os
import sys
from typing import Annotated, NoReturn

import typer

from hil_rig import __version__
from hil_rig.cli.output import plain, say
from hil_rig.errors import RigError

# Each is the function of that name in the module of that name.
COMMANDS = (
    "run", "init", "feeder", "solve", "report", "export", "replay", "compare", "check_voltage",
    "controller", "check_controller", "keys", "pscad", "udp", "switchboard", "study",
)  # fmt: skip
BAD_INPUT, BROKE, INTERRUPTED = 2, 3, 130

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)


def _show_version(asked: bool) -> None:
    if asked:
        say(f"hil-rig {__version__}")
        raise typer.Exit


@app.callback()
def root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """Verify curtailment latency and IEEE 1547 voltage in a closed loop.

    Exit status: 0 pass, 1 a verdict failed, 2 bad input, 3 the run broke, 130 interrupted.

    Example: hil-rig run islanding
    """


for _name in COMMANDS:
    app.command()(getattr(importlib.import_module(f"hil_rig.cli.{_name}"), _name))


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A customer's name may be outside the console's code page.
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="hil-rig")
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except Exception as error:
        _exit_for(error)


def _exit_for(error: Exception) -> NoReturn:
    """One line for an error of ours. Any other is a bug: it shows its traceback, and is still no verdict."""
    from bridge import BridgeError
    from dss_models import ModelError

    if isinstance(error, (RigError, BridgeError, ModelError, OSError)):
        print(plain(str(error)), file=sys.stderr, flush=True)
        status = BAD_INPUT if isinstance(error, ValueError) else BROKE
    else:
        sys.excepthook(type(error), error, error.__traceback__)
        status = BROKE
    try:
        sys.stdout.flush()
    except OSError:  # A full disk: Python would try again at exit, and change the status.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    sys.exit(status)
