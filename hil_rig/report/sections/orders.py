"""What a controller that watches did: the chain of times for each event, and its orders."""

from hil_rig.record.reader import Record
from hil_rig.record.summary import Summary
from hil_rig.record.wording import watching
from hil_rig.report.blocks import Block, Table, Text, allowance, number

_EVENTS, _ORDERS = 30, 20


def orders(record: Record, summary: Summary) -> list[Block]:
    return [*map(Text, watching(summary)), *_chains(record), *_uncaused(record), *_first_orders(record)]


def _chains(record: Record) -> list[Block]:
    found = record.query(
        "SELECT * FROM (SELECT iteration, time_s, story, capacity_kva, read_ms, reaction_ms, last_order_ms, "
        "contacts_ms, last_contacts_ms, clearing_budget_ms, budget_is_lower_bound, excess_shed_kw FROM iterations "
        "WHERE story != '' OR read_ms NOT NULL OR reaction_ms NOT NULL "
        "ORDER BY failed = 0, coalesce(budget_ms - reaction_ms, 1e99), iteration LIMIT ?) ORDER BY iteration",
        [_EVENTS],
    )
    rows = [
        [
            f"{iteration:,}", number(time_s, 3), story or f"{kva:,.0f} kVA", *(number(ms, 1) for ms in chain_ms),
            allowance(clearing_ms, lower_bound), number(excess_kw, 1),
        ]
        for iteration, time_s, story, kva, *chain_ms, clearing_ms, lower_bound, excess_kw in found
    ]  # fmt: skip
    header = (
        "No.", "Time (s)", "Event", "First read", "First order", "Last order", "First contacts", "Last contacts",
        "Clearing budget", "Shed beyond the optimum (kW)",
    )  # fmt: skip
    note = (
        "Times are in ms from the event. The orders are those that open a load's breaker, and the clearing budget is "
        "for the first contacts. The optimum is gra-plus's decision on the same capacity and reserves. "
        f"At most {_EVENTS} events are shown, the failures and those with the least margin first."
    )
    return (
        [Table("The chain for each event", header, rows, (1, *range(3, 10)), note, stacked=True)]
        if rows
        else []
    )


def _uncaused(record: Record) -> list[Block]:
    note = "Each opened a breaker while the load fitted, and nothing had just happened."
    return _listed(record, "Orders with no cause", "NOT caused", note)


def _first_orders(record: Record) -> list[Block]:
    return _listed(record, "Orders", "1", "“hil-rig export RUN --table orders” gives them all.")


def _listed(record: Record, title: str, condition: str, note: str) -> list[Block]:
    (count,) = record.one(f"SELECT count(*) FROM orders WHERE {condition}")
    found = record.query(
        f"SELECT time_s, point, value FROM orders WHERE {condition} ORDER BY rowid LIMIT {_ORDERS}"
    )
    rows = [(number(time_s, 4), point, f"{value:g}") for time_s, point, value in found]
    if count > _ORDERS:
        note = f"The first {_ORDERS} of {count:,}. {note}"
    return [Table(title, ("Time (s)", "Point", "Value"), rows, (0, 2), note)] if rows else []
