"""A scenario's generating units, and when they leave or return."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from msgspec import Meta, Struct, convert
from msgspec.structs import replace

from hil_rig.models import KINDS as KINDS
from hil_rig.models import AnyKind
from hil_rig.models.block import WrongParameter

Source = AnyKind
GRID = "grid"

_TEXTS = ("name", "element", "bus", "trip", "close", "set", "unit", "function")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class Switching(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """An `[[event]]`: what `trip` names leaves, what `close` names returns, or what `set` names is to give `kw`."""

    time_s: Annotated[float, Meta(ge=0, le=1e9)]
    trip: str | None = None
    close: str | None = None
    set: str | None = None
    kw: Annotated[float, Meta(ge=-1e9, le=1e9)] | None = None
    # The units take the load over first, and the grid opens once its flow is near zero.
    planned: bool = False
    # The site must ride through this trip: a blackout after it fails, though a later event would restart it.
    contingency: bool = False

    @property
    def time_ns(self) -> int:
        return round(self.time_s * 1e9)

    @property
    def name(self) -> str:
        return (self.trip or self.close or self.set or "").strip().casefold()


class WrongSetting(Exception):
    """The field, and the cause."""


def normalised(tables: Any) -> Any:
    """`[[source]]` or `[[event]]` as a user may write it: one table alone, a kind in capitals, a name as a number."""
    if isinstance(tables, dict):
        tables = [tables]
    if not isinstance(tables, (list, tuple)):
        return tables

    def value_of(key: str, value: Any) -> Any:
        if key in _TEXTS and type(value) is int:
            return str(value)
        if key not in _TEXTS and isinstance(value, str) and _NUMBER.fullmatch(value.strip()):
            return float(value)
        return value.strip().lower() if key == "kind" and isinstance(value, str) else value

    return [
        {key: value_of(key, value) for key, value in table.items()} if isinstance(table, dict) else table
        for table in tables
    ]


def named(sources: Sequence[Source]) -> list[Source]:
    """A unit that has no name is g1, g2 and so on, by its place."""
    return [replace(unit, name=unit.name.strip() or f"g{number}") for number, unit in enumerate(sources, 1)]


def typical_unit(kind: str, figures: Mapping[str, float]) -> Source:
    """1 kVA of the unit that `source_kind` names, with its `source_figures`.

    Nobody is there to move its set point as the load comes and goes, so an engine holds the frequency itself.
    """
    unit = convert(KINDS[kind].spelled_out({**figures, "name": kind, "bus": "", "kva": 1.0}), KINDS[kind])
    return replace(unit, isochronous=not unit.stores_energy)


def starts_on(name: str, events: Sequence[Switching]) -> bool:
    """One whose first event closes it starts off line."""
    own = [event for event in events if event.name == name.casefold() and event.set is None]
    return not own or min(own, key=lambda event: event.time_s).close is None


def check_sources(sources: Sequence[Source], events: Sequence[Switching]) -> None:
    """What the types cannot say. Raises WrongSetting."""
    units, names = named(sources), list[str]()
    for place, unit in enumerate(units):
        if (name := unit.name.casefold()) in (*names, GRID):
            why = "stands for the model's own Vsource" if name == GRID else "is taken by another unit"
            raise WrongSetting(f"source[{place}].name", f'"{unit.name}" {why}')
        if re.search(r"[\x00-\x1f\x7f-\x9f]", unit.name):
            raise WrongSetting(f"source[{place}].name", "it holds a line break or a control character")
        names.append(name)
        check_unit(unit, f"source[{place}]")
    if not units and any("." not in event.name for event in events):
        raise WrongSetting(
            "event",
            'there is no unit: add a [[source]] with its kind, bus and kva, or name an element, such as "Line.tie"',
        )

    for place, event in enumerate(events):
        if [event.trip, event.close, event.set].count(None) != 2:
            raise WrongSetting(f"event[{place}]", "give either trip or close or set, with the name of a unit")
        _check_transition(event, units, f"event[{place}]")
        # An element of the model is looked up once that has been read.
        if event.name not in (*names, GRID) and "." not in event.name:
            known = ", ".join([*(unit.name for unit in units), GRID])
            field = "trip" if event.close is None else "close"
            raise WrongSetting(
                f"event[{place}].{field}", f"{event.trip or event.close!r} is not one of {known}"
            )
    in_order = sorted(enumerate(events), key=lambda pair: (pair[1].set is None, pair[1].name, pair[1].time_s))
    for (_, before), (place, event) in itertools.pairwise(in_order):
        if before.name != event.name or (before.set is None) != (event.set is None):
            continue
        if before.time_s == event.time_s:
            raise WrongSetting(f"event[{place}].time_s", f"{event.name} already has an event then")
        if event.set is None and (before.trip is None) == (event.trip is None):
            state = "on line" if event.trip is None else "off line"
            raise WrongSetting(
                f"event[{place}]", f"{event.name} is already {state}, since {before.time_s:g} s"
            )

    grid = any(event.name == GRID for event in events) and starts_on(GRID, events)
    on = [(place, unit) for place, unit in enumerate(units) if starts_on(unit.name, events)]
    if units and not grid:
        # On a dead bus, the set points are those with which all the units would share the load.
        on = on or [*enumerate(units)]
        if all(unit.start_kw is not None for _, unit in on):
            raise WrongSetting(
                f"source[{on[0][0]}].start_kw", "one unit must go without it, and take the rest"
            )
        for place, unit in on:
            if unit.isochronous and unit.start_kw is not None:
                raise WrongSetting(f"source[{place}].start_kw", "an isochronous unit takes its share")


def _check_transition(event: Switching, units: Sequence[Source], field: str) -> None:
    if event.planned and not (event.trip and event.name == GRID):
        raise WrongSetting(f"{field}.planned", f'it goes with trip = "{GRID}"')
    if event.contingency and (event.trip is None or event.planned):
        raise WrongSetting(f"{field}.contingency", "it goes with a trip that is not planned")
    if event.set is None:
        if event.kw is not None:
            raise WrongSetting(f"{field}.kw", "it goes with set, and the name of a unit")
        return
    unit = next((unit for unit in units if unit.name.casefold() == event.name), None)
    if unit is None:
        raise WrongSetting(
            f"{field}.set", f"{event.set!r} is not one of {', '.join(unit.name for unit in units)}"
        )
    if event.kw is None:
        raise WrongSetting(f"{field}.kw", f"it is missing: give the kW that {unit.name} is set to")
    least_kw = -unit.limit_kw if unit.stores_energy else 0.0
    if not least_kw <= event.kw <= unit.limit_kw:
        raise WrongSetting(
            f"{field}.kw", f"{unit.name} can give {least_kw:g} to {unit.limit_kw:g}, and not {event.kw:g}"
        )


def check_unit(unit: Source, field: str) -> None:
    if unit.kwh is not None and not unit.stores_energy:
        raise WrongSetting(f"{field}.kwh", f"a {unit.kind} has no battery")
    if unit.soc is not None and unit.kwh is None:
        raise WrongSetting(f"{field}.soc", "it needs kwh, the battery's energy when full")
    if unit.limit_kw > unit.kva:
        raise WrongSetting(f"{field}.kw", f"{unit.limit_kw:g} is more than its kva, {unit.kva:g}")
    if unit.start_kw is not None and abs(unit.start_kw) > unit.limit_kw:
        raise WrongSetting(f"{field}.start_kw", f"{unit.start_kw:g} is more than its kw, {unit.limit_kw:g}")
    try:
        unit.check()
    except WrongParameter as error:
        raise WrongSetting(f"{field}.{error.setting}", error.cause) from None


def counted_from_one(field: str) -> str:
    """As a reader counts the tables of a file: source[0].kva is "source 1, kva"."""
    return re.sub(
        r"^(source|event|ufls|protection)\[(\d+)\](\.?)",
        lambda m: f"{m[1]} {int(m[2]) + 1}{', ' * len(m[3])}",
        field,
    )
