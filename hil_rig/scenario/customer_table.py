"""Customers from a user's table. docs/tables.md describes its columns."""

import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from hil_rig.arrays import Floats, Indices
from hil_rig.errors import InputError
from hil_rig.scenario import importance
from hil_rig.scenario.breaker_columns import find_breaker_columns, on_breakers
from hil_rig.scenario.columns import (
    BUS,
    CUSTOMER,
    ID,
    LABEL,
    LEADING,
    OF_CUSTOMERS,
    PF,
    PRIORITY,
    UTILITY,
    P,
    Q,
    S,
)
from hil_rig.scenario.customers import MAX_CUSTOMERS, Customers
from hil_rig.tables.cells import parse
from hil_rig.tables.header import Column, TableHeader, find_header
from hil_rig.tables.headings import GUESSED, KVA, KVAR, KW, TableOptions
from hil_rig.tables.table import DataTable
from hil_rig.tables.totals import drop_totals

_UNITS = {"p_kw": KW, "s_kva": KVA, "q_kvar": KVAR}
_LEADS = dict.fromkeys(("leading", "lead", "capacitive", "cap"), True)
_LAGS = dict.fromkeys(("lagging", "lag", "inductive", "ind"), False)
_PF_SUFFIXES = {"%": 0.01, **dict.fromkeys(_LEADS, -1.0), **dict.fromkeys(_LAGS, 1.0)}
_TIMED_UTILITY = re.compile(r"utility[\s_]*(?:@|\bat\b|(?=\(?\d+:))(.*)", re.IGNORECASE | re.DOTALL)
_TIME_OF_DAY = re.compile(r"[\s(]*(\d{1,2})(?:[:.h_](\d\d)(?::(\d\d))?|h)?\s*(am|pm)?\)?\s*(?:[(\[].*)?")


def read_customers(path: Path | str, need_bus: bool = True, layout: TableOptions = GUESSED) -> Customers:
    """The customers in a file. Without `need_bus`, a bus column is still read if every row has one."""
    example = "id, bus, p_kw, q_kvar, utility" if need_bus else "id, p_kw, q_kvar, utility"
    header = find_header(path, OF_CUSTOMERS, example, layout, MAX_CUSTOMERS)
    id_, owner = header.find(ID), header.find(CUSTOMER)
    switched = find_breaker_columns(header)
    breaker = switched.breaker
    if id_ == owner or not owner:
        id_, owner = id_ or _label_column(header) or (None if breaker else header.need(ID)), None
    # The model may know what is behind a breaker.
    bus = header.need(BUS) if need_bus and not breaker else header.find(BUS)
    demand = _demand_columns(header)
    leading = header.find(LEADING) if "pf" in demand else None
    timed = _timed_utility_columns(header)
    priority = header.find(PRIORITY)
    utility = header.find(UTILITY) if timed or priority else header.need(UTILITY, ", nor priority")
    if utility in timed.values():
        utility = None
    critical, opposite = importance.stated_column(header)

    numeric = [column.place for column in (*demand.values(), utility, *timed.values()) if column]
    numeric += [switched.breaker_ms.place] if switched.breaker_ms else []
    textual = [
        column.place
        for column in (id_, owner, bus, leading, critical, priority, breaker, switched.parent)
        if column
    ]
    table = DataTable(header, numeric, textual, most_rows=MAX_CUSTOMERS)
    summed = [*((demand.get(name), units) for name, units in _UNITS.items()), (utility, None)]
    drop_totals(
        table,
        [
            (column.place, table.numbers(column, units, allow_missing=True))
            for column, units in summed
            if column
        ],
        # A row may go without its id where it has a customer, and without a priority where it has a utility.
        [
            c.place
            for c in (None if owner else id_ or breaker, bus, *demand.values(), utility or priority)
            if c
        ],
        bus.place if bus else None,
    )

    ids, owners = _names(table, id_, owner) if id_ or owner else (_names(table, None, breaker)[0], None)
    p_kw, q_kvar = _demand(table, demand, leading)
    priced = bool(utility or timed)
    utilities, by_time = _utilities(table, utility, timed) if priced else (p_kw.copy(), ())
    buses, bus_index = _buses(table, bus, need_bus, may_lack=bool(breaker))
    tiers = (
        importance.priorities(table, priority, priced and not header.is_stated(PRIORITY))
        if priority
        else None
    )

    columns = {"id": id_, "customer": owner, "bus": bus, **demand, "leading": leading, "utility": utility}
    columns |= {
        "priority": None if tiers is None else priority,
        "sheddable" if opposite else "critical": critical,
        **switched._asdict(),
    }
    columns |= {f"utility@{start_s // 3600:02}:{start_s // 60 % 60:02}": c for start_s, c in timed.items()}
    read = {column.place: name for name, column in columns.items() if column}
    if unstated := importance.unstated_column(table, read, has_critical=bool(critical)):
        critical, read[unstated.place] = unstated, "critical"
    flags = importance.critical_flags(table, critical, opposite) if critical else None
    header.note_columns(read)
    loads = Customers(
        ids=ids,
        p_kw=p_kw,
        q_kvar=q_kvar,
        utility=utilities,
        buses=buses,
        bus_index=bus_index,
        critical=flags,
        customer=owners,
        utility_by_time=by_time,
        source=table.source,
        rows=table.rows,
        priority=tiers,
    )
    return on_breakers(table, switched, loads) if any(switched) else loads


def _label_column(header: TableHeader) -> Column | None:
    """A column headed `Load` names the loads, but one headed `Load (kW)` does not."""
    label = header.find(LABEL)
    is_demand = label and any(field.match(header.headings[label.place]) for field in (P, Q, S))
    return None if is_demand else label


def _demand_columns(header: TableHeader) -> dict[str, Column]:
    """P and Q where the table has both; otherwise the power factor with P or S."""
    p, q = header.find(P), header.find(Q)
    if p and q:
        return {"p_kw": p, "q_kvar": q}
    if pf := header.find(PF):
        if p:
            return {"p_kw": p, "pf": pf}
        return {
            "s_kva": header.find(S) or header.need(S, ", nor p_kw, to go with the power factor"),
            "pf": pf,
        }
    if not p and header.find(S):
        header.need(PF, " to go with the kVA")
    return {"p_kw": header.need(P), "q_kvar": header.need(Q, ", nor pf")}


def _timed_utility_columns(header: TableHeader) -> dict[int, Column]:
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


def _names(table: DataTable, id_: Column | None, owner: Column | None) -> tuple[list[str], list[str] | None]:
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


def _not_negative(table: DataTable, column: Column, units: Mapping[str, float] | None = None) -> Floats:
    values = table.numbers(column, units)
    table.refuse(values < 0, column.place, "is negative")
    # A copy of our own, since pandas lends its arrays read-only; and -0.0 becomes 0.0.
    return values + 0.0


def _demand(table: DataTable, columns: Mapping[str, Column], leading: Column | None) -> tuple[Floats, Floats]:
    if "q_kvar" in columns:
        return _not_negative(table, columns["p_kw"], KW), table.numbers(columns["q_kvar"], KVAR) + 0.0
    place = columns["pf"].place
    pf = table.numbers(columns["pf"], _PF_SUFFIXES)
    table.refuse(
        np.abs(pf) > 1, place, 'is not a power factor from -1 to 1; for percentages head it "pf (%)"'
    )
    if columns["pf"].factor != 1.0:  # A workbook stores a cell that shows 95% as 0.95.
        table.refuse((pf != 0) & (np.abs(pf) <= 0.01), place, "is no percentage; head the column pf")
    leads = np.signbit(pf)
    if leading:
        stated = table.flags(leading.place, importance.YES_OR_NO | _LEADS | _LAGS, "leading or lagging")
        filled = ~table.empty(leading.place)
        table.refuse(leads & filled & ~stated, place, "is leading, but the row also says lagging")
        leads |= stated
    cos, sin = np.abs(pf), np.sqrt(1 - pf * pf) * np.where(leads, -1.0, 1.0)
    if "s_kva" in columns:
        s_kva = _not_negative(table, columns["s_kva"], KVA)
        return s_kva * cos, s_kva * sin + 0.0
    p_kw = _not_negative(table, columns["p_kw"], KW)
    table.refuse(cos == 0, place, "leaves the kvar unknown; give kVA or q_kvar")
    return p_kw, p_kw * sin / cos + 0.0


def _utilities(
    table: DataTable, plain: Column | None, timed: Mapping[int, Column]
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


def _buses(
    table: DataTable, column: Column | None, needed: bool, may_lack: bool
) -> tuple[tuple[str, ...], Indices | None]:
    """Where a bus is `needed` and a row `may_lack` it, its text is empty."""
    if not column:
        return (("",), np.zeros(len(table), np.int32)) if needed else ((), None)
    codes, texts = table.coded(column.place)
    if "" in texts:
        if not needed:
            return (), None
        if not may_lack:
            table.refuse(texts[codes] == "", column.place, "is empty")
    # A spreadsheet with decimal commas takes bus 671, phase 1 for a number, and saves it as 671,1.
    names = [text.replace(",", ".") if "," in text and parse(text) else text for text in texts]
    merged, distinct = pd.factorize(np.array(names, dtype=object))
    return tuple(distinct), merged[codes].astype(np.int32)
