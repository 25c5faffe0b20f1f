"""Customers from a user's table. docs/tables.md describes its columns."""

import re
from collections import Counter
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path

import numpy as np
import pandas as pd

from hil_rig.arrays import Flags, Floats, Indices
from hil_rig.errors import InputError
from hil_rig.scenario.customers import MAX_CUSTOMERS, Customers
from hil_rig.tables import remarks
from hil_rig.tables.header import Column, Header, find_header
from hil_rig.tables.headings import KVA, KVAR, KW, Field, bare_key
from hil_rig.tables.numbers import parse
from hil_rig.tables.table import Table

ID = Field("id", ("id", "bidid", "loadid", "customerid", "name"))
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
_FIELDS = (ID, CUSTOMER, BUS, P, Q, S, PF, LEADING, UTILITY, CRITICAL, PRIORITY)

_YES = dict.fromkeys(("1", "1.0", "yes", "y", "true", "t", "x", "wahr", "ja", "vrai", "oui"), True)
_NO = dict.fromkeys(("", "0", "0.0", "no", "n", "false", "f", "-", "falsch", "nein", "faux", "non"), False)
_LEADS = dict.fromkeys(("leading", "lead", "capacitive", "cap"), True)
_LAGS = dict.fromkeys(("lagging", "lag", "inductive", "ind"), False)
_PF_SUFFIXES = {"%": 0.01, **dict.fromkeys(_LEADS, -1.0), **dict.fromkeys(_LAGS, 1.0)}
_TIMED_UTILITY = re.compile(r"utility[\s_]*(?:@|\bat\b|(?=\(?\d+:))(.*)", re.IGNORECASE | re.DOTALL)
_TIME_OF_DAY = re.compile(r"[\s(]*(\d{1,2})(?:[:.h_](\d\d)(?::(\d\d))?|h)?\s*(am|pm)?\)?\s*(?:[(\[].*)?")
_LAST_PRIORITY = 10**9
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt):?", re.IGNORECASE)


def read_customers(path: Path | str, need_bus: bool = True) -> Customers:
    """Without `need_bus`, a bus column is still read if every row has one."""
    example = "id, bus, p_kw, q_kvar, utility" if need_bus else "id, p_kw, q_kvar, utility"
    header = find_header(path, _FIELDS, example)
    id_, owner = header.find(ID), header.find(CUSTOMER)
    if id_ == owner or not owner:
        id_, owner = header.need(ID), None
    bus = header.need(BUS) if need_bus else header.find(BUS)
    demand = _demand_columns(header)
    leading = header.find(LEADING) if "pf" in demand else None
    timed = _timed_utility_columns(header)
    priority = header.find(PRIORITY)
    utility = header.find(UTILITY) if timed or priority else header.need(UTILITY, ", nor priority")
    if utility in timed.values():
        utility = None
    critical = _critical_column(header)

    numeric = [column.place for column in (*demand.values(), utility, *timed.values()) if column]
    textual = [column.place for column in (id_, owner, bus, leading, critical, priority) if column]
    table = Table(header, numeric, textual, most_rows=MAX_CUSTOMERS)
    _drop_total(table, demand)

    ids, owners = _names(table, id_, owner)
    p_kw, q_kvar = _demand(table, demand, leading)
    utilities, by_time = _utilities(table, utility, timed) if utility or timed else (p_kw.copy(), ())
    buses, bus_index = _buses(table, bus, need_bus)
    return Customers(
        ids=ids,
        p_kw=p_kw,
        q_kvar=q_kvar,
        utility=utilities,
        buses=buses,
        bus_index=bus_index,
        critical=_flags(table, critical, _YES | _NO | {"critical": True}, "yes or no") if critical else None,
        customer=owners,
        utility_by_time=by_time,
        source=table.source,
        rows=table.rows,
        priority=_priorities(table, priority, bool(utility or timed)) if priority else None,
    )


def _priorities(table: Table, column: Column, beside_utility: bool) -> Indices | None:
    """Beside utilities the table is whole without this column, which may then be a remark of the user's."""
    codes, texts = pd.factorize(np.array(table.texts(column.place), dtype=object))
    numbers = [parse(text) for text in texts]
    values = np.array([n.value if n and not (n.suffix or n.doubtful) else np.nan for n in numbers])[codes]
    whole, empty = values == np.floor(values), (texts == "")[codes]
    named = f'{table.source}: column "{table.header.headings[column.place]}"'
    if beside_utility and 2 * whole.sum() <= (~empty).sum():
        if not empty.all():
            remarks.warn(f"{named} is not read: priorities are whole numbers, and 1 is served first")
        return None
    wrong = ~(whole & (values >= 1) & (values <= _LAST_PRIORITY))
    cause = f"is not a whole number from 1, which is served first, to {_LAST_PRIORITY:,}"
    table.refuse(wrong & ~empty if beside_utility else wrong, column.place, cause)
    if empty.any():
        remarks.warn(
            f"{named} has empty cells, first in row {table.rows[empty.argmax()]}: those are served last"
        )
        values[empty] = values[whole].max() + 1
    return values.astype(np.int32)


def _demand_columns(header: Header) -> dict[str, Column]:
    """P and Q where the table has both; otherwise the power factor with P or S."""
    p, q = header.find(P), header.find(Q)
    if p and q:
        return {"p": p, "q": q}
    if pf := header.find(PF):
        if p:
            return {"p": p, "pf": pf}
        return {"s": header.find(S) or header.need(S, ", nor p_kw, to go with the power factor"), "pf": pf}
    if not p and header.find(S):
        header.need(PF, " to go with the kVA")
    return {"p": header.need(P), "q": header.need(Q, ", nor pf")}


def _timed_utility_columns(header: Header) -> dict[int, Column]:
    """By seconds after midnight, rising."""
    columns = {}
    for place, heading in enumerate(header.headings):
        if not (timed := _TIMED_UTILITY.fullmatch(heading)):
            continue
        clock = _TIME_OF_DAY.fullmatch(timed[1].lower())
        hours, minutes, seconds = (int(part or 0) for part in clock.groups()[:3]) if clock else (24, 0, 0)
        if clock and clock[4] and hours <= 12:
            hours = hours % 12 + (12 if clock[4] == "pm" else 0)
        if hours > 23 or minutes > 59 or seconds > 59:
            raise header.error(
                f'column "{heading}" has no time of day from 00:00 to 23:59, as utility@17:00 has'
            )
        start_s = hours * 3600 + minutes * 60 + seconds
        if start_s in columns:
            raise header.error(f'column "{heading}" repeats a time of day')
        columns[start_s] = Column(place)
    return dict(sorted(columns.items()))


def _critical_column(header: Header) -> Column | None:
    """Unknown columns are ignored, but to ignore this one for a typing slip would shed a hospital."""
    if column := header.find(CRITICAL):
        return column
    for heading in header.headings:
        if get_close_matches(bare_key(heading), ["critical"], cutoff=0.8):
            raise header.error(f'column "{heading}" is not read: head it critical, or something unlike that')
    return None


def _drop_total(table: Table, demand: Mapping[str, Column]) -> None:
    """A last row that is labelled as a total, and is one, is no customer."""
    if len(table) < 2 or not any(_TOTAL.fullmatch(cell) for cell in table.last_row()):
        return
    column = demand.get("p") or demand["s"]
    values = table.numbers(column, KW if "p" in demand else KVA, allow_missing=True)
    if np.isnan(values[-1]) or np.isclose(values[-1], np.nansum(values[:-1]), rtol=0.01):
        table.drop_last_row()
    elif not all(table.last_row()[: len(table.header.headings)]):
        raise table.error(-1, column.place, "is labelled a total but is not the column's sum; delete the row")


def _names(table: Table, id_: Column | None, owner: Column | None) -> tuple[list[str], list[str] | None]:
    """Each row's id and its customer. Either stands in for the other."""
    ids = table.texts(id_.place) if id_ else [""] * len(table)
    owners = table.texts(owner.place) if owner else None
    if owners is not None:
        if "" in ids:
            bids, seen = Counter(owners), Counter[str]()
            for index, name in enumerate(owners):
                seen[name] += 1
                if name and not ids[index]:
                    ids[index] = f"{name}/{seen[name]}" if bids[name] > 1 else name
        owners = [name or own for name, own in zip(owners, ids, strict=True)]
    distinct = set(ids)
    if "" in distinct:
        raise InputError(f"{table.where(ids.index(''))}: {'id' if id_ else 'customer'} is empty")
    if len(distinct) < len(ids):
        first: dict[str, int] = {}
        for index, name in enumerate(ids):
            if first.setdefault(name, index) != index:
                raise InputError(
                    f'{table.where(index)}: id "{name}" is a duplicate of row {table.rows[first[name]]}; '
                    "each bid needs its own, and a customer column groups them"
                )
    return ids, owners


def _not_negative(table: Table, column: Column, units: Mapping[str, float] | None = None) -> Floats:
    values = table.numbers(column, units)
    table.refuse(values < 0, column.place, "is negative")
    # A copy of our own, since pandas lends its arrays read-only; and -0.0 becomes 0.0.
    return values + 0.0


def _demand(table: Table, columns: Mapping[str, Column], leading: Column | None) -> tuple[Floats, Floats]:
    if "q" in columns:
        return _not_negative(table, columns["p"], KW), table.numbers(columns["q"], KVAR) + 0.0
    place = columns["pf"].place
    pf = table.numbers(columns["pf"], _PF_SUFFIXES)
    table.refuse(
        np.abs(pf) > 1, place, 'is not a power factor from -1 to 1; for percentages head it "pf (%)"'
    )
    if columns["pf"].factor != 1.0:  # A workbook stores a cell that shows 95% as 0.95.
        table.refuse((pf != 0) & (np.abs(pf) <= 0.01), place, "is no percentage; head the column pf")
    leads = np.signbit(pf)
    if leading:
        stated = _flags(table, leading, _YES | _NO | _LEADS | _LAGS, "leading or lagging")
        filled = ~table.empty(leading.place)
        table.refuse(leads & filled & ~stated, place, "is leading, but the row also says lagging")
        leads |= stated
    cos, sin = np.abs(pf), np.sqrt(1 - pf * pf) * np.where(leads, -1.0, 1.0)
    if "s" in columns:
        s_kva = _not_negative(table, columns["s"], KVA)
        return s_kva * cos, s_kva * sin + 0.0
    p_kw = _not_negative(table, columns["p"], KW)
    table.refuse(cos == 0, place, "leaves the kvar unknown; give kVA or q_kvar")
    return p_kw, p_kw * sin / cos + 0.0


def _utilities(
    table: Table, plain: Column | None, timed: Mapping[int, Column]
) -> tuple[Floats, tuple[tuple[int, Floats], ...]]:
    """The plain column holds from midnight to the first time, and fills the timed columns' empty cells."""
    if not plain:
        by_time = {start_s: _not_negative(table, column) for start_s, column in timed.items()}
        return by_time[0 if 0 in by_time else max(by_time)], tuple(by_time.items())
    utility = _not_negative(table, plain)
    by_time = {0: utility} if timed else {}
    for start_s, column in timed.items():
        values = table.numbers(column, allow_missing=True)
        table.refuse(values < 0, column.place, "is negative")
        table.refuse(np.isnan(values) & ~table.empty(column.place), column.place, "is not a number")
        by_time[start_s] = np.where(np.isnan(values), utility, values)
    return utility, tuple(by_time.items())


def _buses(table: Table, column: Column | None, needed: bool) -> tuple[tuple[str, ...], Indices | None]:
    if not column:
        return (), None
    codes, texts = pd.factorize(np.array(table.texts(column.place), dtype=object))
    if "" in texts:
        if not needed:
            return (), None
        table.refuse(texts[codes] == "", column.place, "is empty")
    # A spreadsheet with decimal commas takes bus 671, phase 1 for a number, and saves it as 671,1.
    names = [text.replace(",", ".") if "," in text and parse(text) else text for text in texts]
    merged, distinct = pd.factorize(np.array(names, dtype=object))
    return tuple(distinct), merged[codes].astype(np.int32)


def _flags(table: Table, column: Column, words: Mapping[str, bool], expected: str) -> Flags:
    codes, texts = pd.factorize(np.array(table.texts(column.place), dtype=object))
    meanings = [words.get(text.casefold().replace(",", ".")) for text in texts]
    unknown = np.array([meaning is None for meaning in meanings], dtype=bool)
    table.refuse(unknown[codes], column.place, f"is not {expected}")
    return np.array(meanings, dtype=bool)[codes]
