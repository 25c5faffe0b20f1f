"""What a record holds. docs/record.md describes it for other readers.

A release that changes a table has a new FORMAT, and a sample in tests/record/formats. The reader gives an older
record any table or column that it lacks, so a new field of `Row` needs a default.
"""

import math
from enum import IntFlag
from typing import Any, Literal, NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import asdict

from dss_models.diagnostics import Diagnostic
from hil_rig.arrays import Served

FORMAT = 3
APPLICATION_ID = int.from_bytes(b"HRIG", "big")
RECORD_FILE = "run.sqlite"
SCENARIO_FILE = "scenario.toml"
REPORT_FILE = "report.html"

NAN = math.nan


class Check(IntFlag):
    """The verdicts, as the bits of a row's `checked` and `failed`."""

    deadline = 1
    capacity = 2
    voltage = 4
    rating = 8
    trip = 16
    solve = 32
    service = 64
    frequency = 128
    limits = 256
    # Of the whole run, so no row has this bit.
    data = 512


CHECKS = {name: int(bit) for name, bit in Check.__members__.items()}
# Named among the inconclusive checks where a live run was no fair test. Then what failed is in doubt too.
REAL_TIME = "real_time"
# Who was supplied in an iteration, in SQL. The column `served` has the breakers, which stay closed in a blackout.
SUPPLIED = "iif(black, zeroblob(length(served)), served)"

Status = Literal["running", "complete", "interrupted", "broken"]
# What solved the island: our simulator in either form; another one; another that is only the source of our
# feeder; or nothing, where decisions alone are replayed.
PlantKind = Literal["quasi-static", "dynamic", "outside", "outside-source", "none"]
OWN_SIMULATOR: tuple[PlantKind, ...] = ("quasi-static", "dynamic")


class Diagram(Struct):
    """The buses between the source, which is the first, and the customers. Each comes after its parent."""

    buses: list[str]
    parents: list[int]
    xy: list[tuple[float, float] | None]
    # The connection points, and the place of each one's bus.
    points: list[str]
    point_buses: list[int]


class Header(Struct, kw_only=True):
    """What holds for the whole run. One that was killed stays "running"."""

    status: Status = "running"
    cause: str = ""
    started: str = ""
    wall_s: float = 0.0
    settings: dict[str, Any] = {}
    versions: dict[str, str] = {}
    host: dict[str, str] = {}
    # The names to show for the plant and the controller.
    plant: str
    controller: str = ""
    # The reader fills these in for a plant that leaves them out. The source's name is for "outside-source".
    plant_kind: PlantKind | None = None
    source_name: str = ""
    # What the round trips went through: "ipc", "tcp" or "tcp with CURVE". Empty where none was timed.
    transport: str = ""
    # A bare echo on the plant's computer: how many were timed, and their "p50", "p99" and "max" in ms.
    noise_floor: dict[str, float] = {}
    planned_iterations: int | None = None
    feeder_digest: str | None = None
    diagram: Diagram | None = None
    other_load_kw: float = 0.0
    other_load_kvar: float = 0.0
    replay_of: str | None = None
    warnings: list[str] = []
    # How the user's files were read.
    notes: list[str] = []
    # For each setting that names a file, its value in the run's own scenario.toml: a copy in the run's folder.
    copies: dict[str, str] = {}
    # The SHA-256 of each input that is a file, by its setting.
    digests: dict[str, str] = {}
    counters: dict[str, int] = {}
    # The plant's word on checks that it cannot vouch for, and on those that it never asks: each with its reason.
    inconclusive: dict[str, str] = {}
    untested: dict[str, str] = {}
    # Those whose motion the rows hold; and a row of it, less the time, for the steady state before the first event.
    units: list[str] = []
    start_motion: list[float] = []
    nominal_hz: float = 60.0
    # The units' figures that the user did not give, such as "g1.inertia_s"; the one that takes most from the budget;
    # and the budget with all of them at their cautious ends.
    assumed: list[str] = []
    matters_most: str = ""
    cautious_budget_ms: float | None = None
    # Whether the run's budget may be longer than the one that was found.
    budget_is_lower_bound: bool = False
    # What `report` was given, with the codes.
    diagnostics: list[Diagnostic] = []
    # Of a live run: how late the rig's own steps were, as "p50", "p99" and "max".
    lateness_ms: dict[str, float] = {}

    def report(self, *diagnostics: Diagnostic, first: bool = False) -> None:
        """Keep these, and show each in its list. A check keeps the first reason that it is given.

        With `first`, notes and warnings are shown before those that are there already.
        """
        for each in reversed(diagnostics) if first else diagnostics:
            if each.severity in ("note", "warning"):
                lines = self.notes if each.severity == "note" else self.warnings
                if each.text in lines:
                    continue
                lines.insert(0 if first else len(lines), each.text)
            else:
                reasons = self.untested if each.severity == "untested" else self.inconclusive
                if each.check in reasons:
                    continue
                reasons[each.check] = each.text
            self.diagnostics.append(each)


class Budget(NamedTuple):
    """The latency budget of the iterations from `first` to `last`. `element` is what trips beyond it."""

    first: int
    last: int
    budget_ms: float
    element: str
    # For the tightest, where there is a frequency: the units' motion with just that delay.
    edge: bytes = b""
    # From the event until the contacts part. Without it, the budget plus detection, switching and breaker.
    clearing_ms: float = NAN
    # Whether the search had to end here, with no trip found.
    lower_bound: bool = False


class Order(NamedTuple):
    """A change of a command or a set point, by a controller that watches. The time is the run's."""

    time_ns: int
    point: str
    value: float


class Bus(NamedTuple):
    """A bus whose voltage is judged. Whatever an outside plant does not tell is None."""

    name: str
    base_kv: float | None = None
    distance_km: float | None = None
    x: float | None = None
    y: float | None = None


class Row(Struct, kw_only=True):
    """One iteration. NaN, which SQLite stores as NULL, is a figure that could not be had."""

    iteration: int
    time_s: float
    capacity_kva: float
    reserve_kva: float
    # Bits of Check, and one line for each check that failed, as "name: cause".
    checked: int
    failed: int
    cause: str

    # Whether a valid reply came. Without one, round_trip_ms is how long the plant waited.
    answered: int
    round_trip_ms: float
    # The parts of the round trip that are the plant's: starting late in a paced run, and encoding.
    late_ms: float
    encode_ms: float
    decide_ms: float
    switch_ms: float
    solve_ms: float
    loop_ms: float
    overrun: int

    status: str
    gap: float
    note: str
    utility: float
    served_count: int
    served_kw: float
    served_kvar: float
    switchings: int
    critical_unserved: int

    source_kw: float
    source_kvar: float
    v_min_pu: float
    v_max_pu: float
    v_frozen_max_pu: float
    ansi_range: str = ""
    loading_pct: float
    branch: str

    sag_pu: float
    sag_ms: float
    region: str
    trip_element: str
    # Found after the run.
    budget_ms: float = NAN
    past_ride_through: int
    # Only in format 1, whose plant limited the mean of the source's phases: one phase was past the limit.
    phase_overload: int = 0

    bids_id: int
    # Who is on, as `pack` gives it; and what the controller decided, if the switches read back otherwise.
    served: bytes
    decided: bytes
    # Where a generator's voltage left continuous operation: little-endian doubles, three a row (seconds since
    # the event, lowest pu, highest pu). A row holds until the next, and the last marks the end.
    trace: bytes

    # Whether generation was lost with load on, or a generator left continuous operation.
    stressed: int = 0
    unserved_kw: float = NAN
    # The settled frequency.
    f_min_hz: float = NAN
    f_max_hz: float = NAN
    # Where the real power had a limit of its own, and a reserve other than `reserve_kva`.
    capacity_kw: float = NAN
    reserve_kw: float = NAN
    # What trips with a little more delay than the budget.
    budget_element: str = ""
    # What happened to the units, and whether it was a trip of their own.
    story: str = ""
    cascade: int = 0
    # The first trip, in the run's time.
    trip_time_s: float = NAN
    # The units' extremes until the next event, and the change over the first 100 ms.
    nadir_hz: float = NAN
    peak_hz: float = NAN
    rocof_hz_s: float = NAN
    # As `record.motion` packs it; and for the tightest budget, the motion with just that delay.
    motion: bytes = b""
    edge_motion: bytes = b""
    # With `pre_arm`: whether the event called for a table, how long one took to reach the switches, who was then on,
    # and how much less utility that was than the decision's.
    table_due: int = 0
    table_ms: float = NAN
    table_served: bytes = b""
    utility_given_up: float = NAN
    # Whether the event is the opening of under-frequency relays, and who was held off by those.
    relayed: int = 0
    locked_out: bytes = b""
    # The unit that settled nearest to its rating, in kW or in kVA.
    unit: str = ""
    unit_loading_pct: float = NAN
    # Whether `capacity` failed because power flowed back into the source.
    reverse_power: int = 0
    # From the event until the controller knew of it.
    detect_ms: float = 0.0
    # Found after the run, as in `Budget`.
    clearing_budget_ms: float = NAN
    budget_is_lower_bound: int = 0
    # Whether no unit was on line. The figures of what was served are then those of nobody.
    black: int = 0
    # Whether the island itself set the event off: a trip, a relay, or a battery that ran out.
    follow_up: int = 0
    # The flow from the grid that its breaker interrupted; and the island less the grid, at which it closed.
    interrupted_kw: float = NAN
    interrupted_kvar: float = NAN
    sync_slip_hz: float = NAN
    sync_voltage_pu: float = NAN
    sync_angle_deg: float = NAN
    # Metered until the next event: what the customers got and went without, and what the sources gave.
    served_kwh: float = NAN
    unserved_kwh: float = NAN
    source_kwh: float = NAN
    # Under a controller that watches, from the event: until it first read the points; until its first order that opens
    # a load's breaker, and its last; and until the first and the last of those contacts part.
    read_ms: float = NAN
    reaction_ms: float = NAN
    last_order_ms: float = NAN
    contacts_ms: float = NAN
    last_contacts_ms: float = NAN
    # How much more it left off than gra-plus would have.
    excess_shed_kw: float = NAN


_TYPES = {int: "INTEGER", float: "REAL", str: "TEXT", bytes: "BLOB"}
ROW_TYPES: dict[str, type] = dict(Row.__annotations__)
_ROW_COLUMNS = ", ".join(f"{name} {_TYPES[kind]}" for name, kind in ROW_TYPES.items())

TABLES = f"""
CREATE TABLE run (header TEXT NOT NULL);
CREATE TABLE customers (id TEXT NOT NULL, bus TEXT, customer TEXT, critical INTEGER, priority INTEGER);
CREATE TABLE bids (id INTEGER PRIMARY KEY, p_kw BLOB, q_kvar BLOB, utility BLOB, loads BLOB);
CREATE TABLE buses (name TEXT, base_kv REAL, distance_km REAL, x REAL, y REAL, v_min_pu REAL, v_max_pu REAL);
CREATE TABLE lines (x1 REAL, y1 REAL, x2 REAL, y2 REAL);
CREATE TABLE breakers (parent INTEGER, element TEXT, breaker_ms REAL);
CREATE TABLE loads (id TEXT NOT NULL, bus TEXT, customer TEXT, critical INTEGER, priority INTEGER, breaker INTEGER);
CREATE TABLE replaced_loads (name TEXT);
CREATE TABLE shed_tables (after INTEGER PRIMARY KEY, round_trip_ms REAL, build_ms REAL, cases BLOB, stays BLOB);
CREATE TABLE orders (time_s REAL, point TEXT, value REAL, iteration INTEGER, caused INTEGER);
CREATE TABLE iterations ({_ROW_COLUMNS}, PRIMARY KEY (iteration));
"""


def as_builtins(struct: Struct) -> dict[str, Any]:
    """For JSON, which has no infinity: an endless budget is the text "inf"."""
    return {
        name: str(value) if isinstance(value, float) and math.isinf(value) else value
        for name, value in asdict(struct).items()
    }


def pack(served: Served) -> bytes:
    """A bit a customer, the first in the highest bit; or a little-endian double each, for fractions."""
    return (np.packbits(served) if served.dtype.kind == "b" else served.astype("<f8")).tobytes()


def unpack(blob: bytes, count: int) -> Served:
    if count and len(blob) == 8 * count:
        return np.frombuffer(blob, "<f8")
    return np.unpackbits(np.frombuffer(blob, np.uint8), count=count).view(np.bool_)
