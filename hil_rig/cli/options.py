"""The options that commands share, each declared once."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from hil_rig.devices.live import PROTOCOLS

Command = TypeVar("Command", bound=Callable[..., None])

Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Where the run goes [default: new, under runs/].")
]
Junit = Annotated[Path | None, typer.Option(metavar="FILE", help="Also write the verdicts as JUnit XML.")]
Describe = Annotated[bool, typer.Option("--describe", help="Print what to enter in the simulator, and stop.")]
Keys = Annotated[Path | None, typer.Option(metavar="DIR", help="CURVE keys, from hil-rig keys.")]
VMin = Annotated[
    float | None,
    typer.Option("--v-min", metavar="PU", help="The lowest settled voltage allowed [default: 0.88]."),
]
VMax = Annotated[
    float | None,
    typer.Option("--v-max", metavar="PU", help="The highest settled voltage allowed [default: 1.10]."),
]
Encoding = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The code page of a table, such as cp1250 [default: detected]."),
]
Sheet = Annotated[str | None, typer.Option(metavar="NAME", help="The sheet that has the customers.")]
Columns = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="NAME=HEADING", help="Read a table's HEADING as NAME. Repeatable."),
]
SkipS = Annotated[float | None, typer.Option(help="The start-up, which is neither decided on nor judged.")]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Local processes [default: one a core].")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]


def _option(kind: Any, purpose: str, metavar: str | None = None, *flags: str) -> Any:
    return Annotated[kind | None, typer.Option(*flags, metavar=metavar, help=purpose)]


# By the name of the scenario's setting that each overrides, which is also its flag unless one is given.
SETTINGS = {
    "feeder": _option(str, "A bundled feeder, or your OpenDSS model.", "NAME|MASTER.dss"),
    "customers": _option(str, "How many customers to generate, or your load list.", "N|TABLE"),
    "case": _option(str, "How to generate the customers.", "CR|CM|UR|UM|split"),
    "capacity_kva": _option(str, "A constant capacity.", "KVA|60%", "--capacity"),
    "capacity_profile": _option(Path, "A table of time_s and capacity_kva.", "TABLE"),
    "load_shapes": _option(str, "Loads follow the model's shapes, or those of your table.", "[TABLE]"),
    "hold_off_s": _option(float, "How long shed load must fit before it is offered again [default: 300]."),
    "encoding": Encoding,
    "sheet": Sheet,
    "profile_sheet": _option(str, "The sheet that has the capacity profile.", "NAME"),
    "columns": Columns,
    "plant": _option(str, "Who solves the island; dpsim is electromagnetic.", "opendss|dpsim"),
    "source_kind": _option(
        str, "Typical units as the source, with a frequency.", "diesel|inverter", "--source"
    ),
    "iterations": _option(int, "How many events.", "N"),
    "duration_s": _option(float, "How much simulated time to run for."),
    "interval_s": _option(float, "Simulated time between constant events."),
    "seed": _option(int, "The same seed gives the same decisions.", "N"),
    "rebid": _option(bool, "Fresh bids with every event, or standing bids."),
    "algorithm": _option(
        str, "gra, gua, gda, gra-pf, gra-plus, elastic, exact, opf, none or module:function.", "NAME"
    ),
    "time_limit_s": _option(float, "The limit on one decision of exact or opf [default: 10]."),
    "switching_penalty": _option(float, "The utility that one switching costs."),
    "pre_arm": _option(bool, "Have the controller send shed tables ahead of each event."),
    "scan": _option(
        str,
        "A controller that scans the points, in the algorithm's place.",
        "gra|gra-armed|FILE.py:function|FILE.fmu",
    ),
    "scan_ms": _option(float, "The time from one scan to the next [default: 20]."),
    "controller": _option(str, "Use an outside controller.", "ENDPOINT"),
    "keys": Keys,
    "key_name": _option(str, "Which client's key in --keys to use [default: plant].", "NAME"),
    "reserve_kva": _option(
        str, "Capacity kept back from the controller, for losses.", "KVA|auto", "--reserve"
    ),
    "deadline_ms": _option(float, "The limit on the round trip plus the switching [default: 16.7]."),
    "v_min_pu": VMin,
    "v_max_pu": VMax,
    "category": _option(str, "IEEE 1547 rules [default: II].", "I|II|III|2003"),
    "require": _option(list[str], "One more check that must be put to the test. Repeatable.", "CHECK"),
    "waive": _option(list[str], "A check that you knowingly go without. Repeatable.", "CHECK"),
    "start_on": _option(bool, "Whether everyone is on before the first event [default: off]."),
    "detect_ms": _option(float, "From an event until the controller knows of it [default: 0]."),
    "breaker_ms": _option(float, "The breakers' own time [default: 50]."),
    "controls": _option(bool, "Whether regulators and capacitors act between events."),
    "knee_pu": _option(float, "Below this voltage, loads are impedances [default: 0.85]."),
    "overload": _option(float, "The source's current limit, as a multiple of its rating [default: 1.2]."),
    "absorb_kw": _option(float, "What the source can take in from a surplus of generation."),
    "rate_hz": _option(float, "Pace the events in real time.", "HZ", "--rate"),
    "delay_ms": _option(float, "Added to each round trip."),
    "assume_latency_ms": _option(float, "A what-if: take this for the round trip, and wait for nothing."),
    "jitter_ms": _option(float, "Varies --delay-ms by up to this much, either way."),
    "loss": _option(float, "The share of round trips that are lost, 0 to 1."),
    "timeout_s": _option(float, "The wait before a reply counts as lost [default: 1]."),
    "start_timeout_s": _option(float, "The wait for the controller at the start [default: 60]."),
    "fallback": _option(str, "What the switches do when no valid reply comes.", "hold|shed-all"),
    "project": _option(str, "Named in the report.", "TEXT"),
    "device_under_test": _option(str, "Named in the report.", "TEXT"),
    "prepared_by": _option(str, "Named in the report, beside a line to sign on.", "NAME"),
    "approved_by": _option(str, "Named in the report, beside a line to sign on.", "NAME"),
    "busy_poll_ms": _option(float, "How long each end polls before it sleeps [default: 2]."),
}
PROTOCOL_OPTIONS = {
    name: _option(str, purpose, metavar)
    for protocol in PROTOCOLS.values()
    for name, (metavar, purpose) in protocol.options.items()
}
CONTROLLER = ("algorithm", "controller", "keys", "key_name")
LINKED = (
    "duration_s", "customers", "encoding", "sheet", "columns",
    *CONTROLLER, "reserve_kva", "deadline_ms", "v_min_pu", "v_max_pu", "category",
    "require", "waive", "start_on", "detect_ms", "breaker_ms", "delay_ms",
    "project", "device_under_test", "prepared_by", "approved_by",
)  # fmt: skip


def overriding(*names: str) -> Callable[[Command], Command]:
    """Give a command the options for these settings. It takes them as `**settings`, None where not given."""

    def with_options(command: Command) -> Command:
        *own, _ = inspect.signature(command).parameters.values()
        keyword = inspect.Parameter.KEYWORD_ONLY
        known = SETTINGS | PROTOCOL_OPTIONS
        added = [inspect.Parameter(name, keyword, default=None, annotation=known[name]) for name in names]
        parameters = sorted([*added, *own], key=lambda parameter: parameter.kind)
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return command

    return with_options
