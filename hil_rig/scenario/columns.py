"""The columns of the customer table and of the capacity profile, and the settings that say how to read them."""

from collections.abc import Iterable, Mapping
from typing import Any

from hil_rig.errors import InputError
from hil_rig.tables.headings import KVA, KVAR, KW, TIME, Field
from hil_rig.tables.text import check_encoding

ID = Field("id", ("id", "bidid", "loadid", "customerid", "name"))
# Stands in for the id where the table has neither that nor a customer.
LABEL = Field("id", ("loadname", "tag", "consumer", "equipment", "load", "description"))
CUSTOMER = Field("customer", ("customer", "customerid"))
BUS = Field("bus", ("bus", "busname", "busid", "bus1", "node"))
P = Field("p_kw", ("p", "activepower", "realpower", "power", "load", "demand", ""), KW)
Q = Field("q_kvar", ("q", "reactivepower", "load", "demand", ""), KVAR)
S = Field("s_kva", ("s", "apparentpower", "load", "demand", ""), KVA)
PF = Field("pf", ("pf", "powerfactor", "cosphi", "cosφ"), {"": 1.0, "pu": 1.0, "%": 0.01})
LEADING = Field("leading", ("leading", "leadlag", "laglead", "leadinglagging", "laggingleading", "pftype"))
UTILITY = Field("utility", ("utility",))
CRITICAL = Field("critical", ("critical", "iscritical", "criticalload"))
PRIORITY = Field("priority", ("priority", "loadpriority"))
# The opposite of critical. It is read only from a column that the user names.
SHEDDABLE = Field("sheddable", ("sheddable",))
_BREAKERS = (
    "breaker",
    "circuitbreaker",
    "cb",
    "bkr",
    "brkr",
    "feederbreaker",
    "loadbreaker",
    "switch",
    "contactor",
)
BREAKER = Field(
    "breaker",
    tuple(stem + end for stem in _BREAKERS for end in ("", "id", "name", "tag", "no", "number", "ref")),
)
PARENT = Field(
    "parent",
    ("parent", "parentbreaker", "parentcb", "upstreambreaker", "upstreamcb", "upstream", "fedfrom", "fedby"),
)
BREAKER_MS = Field(
    "breaker_ms",
    (
        "breaker",
        "breakertime",
        "cbtime",
        "openingtime",
        "breakeropeningtime",
        "breaktime",
        "interruptingtime",
    ),
    {"ms": 1.0, "msec": 1.0, "s": 1e3, "sec": 1e3},
)
OF_CUSTOMERS = (
    ID, CUSTOMER, BUS, P, Q, S, PF, LEADING, UTILITY, CRITICAL, PRIORITY, SHEDDABLE, BREAKER, PARENT, BREAKER_MS,
)  # fmt: skip

_SPANS = {"second": 1.0, "minute": 60.0, "mins": 60.0, "hr": 3600.0, "hrs": 3600.0}
# With the empty stem, a unit alone is a heading: Hour.
WHEN = Field(
    "time_s",
    (*TIME.stems, "datetime", "dateandtime", "timeofday", "localtime", "starttime", "start", "elapsed", ""),
    {**TIME.units, **_SPANS},
)
DATE = Field("date", ("date", "day", "days"))
_SUPPLY = ("available", "availablepower", "generation", "supply", "output", "power", "limit", "p")
CAPACITY = Field("capacity_kva", ("capacity", "availablecapacity", "s", "", *_SUPPLY), KVA)
CAPACITY_KW = Field("capacity_kw", CAPACITY.stems, KW)
# Beside the kVA, only these are a limit: a logger's "Output (kW)" is not.
LIMIT_KW = Field("capacity_kw", ("capacity", "availablecapacity", "available", "availablepower", "limit"), KW)
OF_PROFILES = (WHEN, DATE, CAPACITY, CAPACITY_KW)


TABLE_SETTINGS = ("encoding", "sheet", "profile_sheet", "columns")


def column_map(pairs: Iterable[str]) -> dict[str, str]:
    """From a command's NAME=HEADING."""
    columns = {}
    for pair in pairs:
        name, equals, heading = str(pair).partition("=")
        if not equals:
            raise InputError(f'columns: write "{pair}" as NAME=HEADING, as in p_kw="Running load"')
        columns[name.strip().lower()] = heading.strip()
    return columns


def without_unused(
    stated: Mapping[str, Any], settings: Mapping[str, Any], overrides: Mapping[str, Any]
) -> dict[str, Any]:
    """`settings`, less those for a table that the scenario `stated` and that the `overrides` do away with."""
    overridden = {**settings, **overrides}
    before, after = _fields(stated), _fields(overridden)
    lost = {name for name in TABLE_SETTINGS if _is_used(name, stated) and not _is_used(name, overridden)}
    result = {name: value for name, value in settings.items() if name not in lost}
    if isinstance(columns := result.get("columns"), dict):
        result["columns"] = {
            n: h for n, h in columns.items() if _is_among(n, after) or not _is_among(n, before)
        }
    return result


def check_table_setting(name: str, settings: Mapping[str, Any]) -> None:
    if not (value := settings[name]):
        return
    if not _is_used(name, settings):
        raise InputError("it would have no effect, since no such table is read")
    if name == "encoding":
        check_encoding(value)
    for column in value if name == "columns" else ():
        if not _is_among(column, fields := _fields(settings)):
            raise InputError(f'"{column}" is not one of {", ".join(field.name for field in fields)}')


def _is_used(name: str, settings: Mapping[str, Any]) -> bool:
    customers, profile = isinstance(settings.get("customers"), str), bool(settings.get("capacity_profile"))
    if name == "encoding" and isinstance(settings.get("load_shapes"), str):
        return True
    return {"sheet": customers, "profile_sheet": profile}.get(name, customers or profile)


def _fields(settings: Mapping[str, Any]) -> tuple[Field, ...]:
    of_customers = OF_CUSTOMERS if _is_used("sheet", settings) else ()
    return (*of_customers, *OF_PROFILES) if _is_used("profile_sheet", settings) else of_customers


def _is_among(name: str, fields: Iterable[Field]) -> bool:
    return any(field.called(name) for field in fields)
