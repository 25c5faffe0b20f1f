"""The `hil-rig` command: its subcommands, and the exit status of each way to end."""

import gc
import importlib
import io
import itertools
import os
import sys
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from hil_rig.cli.output import plain, say
from hil_rig.errors import RigError
from hil_rig.version import __version__

# Each is the function of that name in the module of that name.
COMMANDS = {
    "run": "Run a controller against a feeder, and judge it.",
    "sweep": "Run many combinations, and find where a scheme breaks.",
    "live": "Run the island in real time, for a PLC or another controller.",
    "init": "Write a scenario and a customer table to edit.",
    "feeder": "Show an OpenDSS model's base case.",
    "solve": "Decide once who stays on.",
    "report": "Write a run's report again.",
    "export": "Write a run as CSV, or as PSCAD files.",
    "replay": "Feed a run's events to a controller again.",
    "compare": "Show runs side by side.",
    "check_voltage": "Judge a voltage trace by IEEE 1547.",
    "controller": "Run the controller alone.",
    "check_controller": "Try a controller on the protocol and its edge cases.",
    "keys": "Make keys for a controller on another host.",
    "pscad": "Run a controller against a PSCAD case.",
    "udp": "Run a controller against a real-time simulator.",
    "switchboard": "Serve Modbus coils to try a scenario on.",
    "study": "Repeat one of the paper's studies.",
}
BAD_INPUT, BROKE, INTERRUPTED = 2, 3, 130

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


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

    Exit status: 0 pass, 1 a verdict failed, 2 bad input, 3 the run broke, 4 inconclusive, 130 interrupted.

    Example: hil-rig run islanding
    """


for _name, _purpose in COMMANDS.items():
    app.command(short_help=_purpose)(getattr(importlib.import_module(f"hil_rig.cli.{_name}"), _name))


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A customer's name may be outside the console's code page.
            stream.reconfigure(errors="backslashreplace")
    gc.set_threshold(50_000)  # At the usual 700, the collector takes half a second of a large model's start.
    try:
        _discard_old_junit(sys.argv[1:])
        sys.exit(app(_with_values(sys.argv[1:]) or ["--help"], prog_name="hil-rig", standalone_mode=False))
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except Exception as error:
        _exit_for(error)
    finally:
        gc.freeze()  # Python's last collection would spend half a second on numba's objects.


def _with_values(words: list[str]) -> list[str]:
    """--load-shapes may stand alone, which typer cannot express. So may it before the scenario."""

    def is_value(word: str) -> bool:
        return word.lower() in ("true", "false") or (
            not word.startswith("-")
            and Path(word).suffix.lower() not in ("", ".toml")
            and not Path(word).is_dir()
        )

    return [
        f"{word}=true" if word == "--load-shapes" and not is_value(following) else word
        for word, following in itertools.pairwise([*words, ""])
    ]


def _discard_old_junit(words: list[str]) -> None:
    """Before the options are even parsed, since a mistyped one must not leave CI an earlier run's green file."""
    for word, following in itertools.pairwise([*words, ""]):
        flag, equals, value = word.partition("=")
        if flag == "--junit" and "--help" not in words:
            from hil_rig.report.junit import discard_junit

            discard_junit(Path(value if equals else following))


def _exit_for(error: Exception) -> NoReturn:
    """One line for an error of ours. Any other is a bug: it shows its traceback, and is still no verdict."""
    from bridge import BridgeError
    from dss_models import ModelError

    if hasattr(error, "format_message"):  # typer's word on a wrong option. Its class differs by version.
        print(plain(f"{error.format_message()} (see --help)"), file=sys.stderr, flush=True)
        status = BAD_INPUT
    elif isinstance(error, (RigError, BridgeError, ModelError, OSError)):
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
