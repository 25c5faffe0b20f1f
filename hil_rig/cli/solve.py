"""`hil-rig solve`: one decision on a table of customers."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil_rig.cli.options import Columns, Encoding, Sheet, VMax, VMin
from hil_rig.cli.output import JsonFlag, print_diagnostics, print_json, print_table, say, warn
from hil_rig.errors import InputError

if TYPE_CHECKING:
    from bridge import BidSet
    from hil_rig.arrays import Served
    from hil_rig.curtailment import Result
    from hil_rig.scenario.customers import Customers

MOST_IDS_SHOWN = 20


def solve(
    table: Annotated[Path, typer.Argument(help="Customers: id, p_kw, q_kvar, utility. CSV, TSV or xlsx.")],
    capacity: Annotated[float, typer.Option(metavar="KVA", help="The apparent power available.")],
    algorithm: Annotated[
        str, typer.Option(help="gra, gua, gda, gra-plus, elastic, exact, gra-pf, opf, or module:function.")
    ] = "gra",
    feeder: Annotated[
        str | None, typer.Option(metavar="NAME|MASTER.dss", help="The network, for gra-pf and opf.")
    ] = None,
    v_min: VMin = None,
    v_max: VMax = None,
    time_of_day: Annotated[
        str | None, typer.Option(metavar="HH:MM", help="Use the table's utilities for this time.")
    ] = None,
    capacity_kw: Annotated[
        float | None, typer.Option(metavar="KW", help="A limit on the real power too.")
    ] = None,
    time_limit_s: Annotated[float, typer.Option(help="For exact and opf.")] = 10.0,
    as_json: JsonFlag = False,
    encoding: Encoding = None,
    sheet: Sheet = None,
    columns: Columns = None,
) -> None:
    """Decide once who stays on. Exit status 1 if the decision is infeasible.

    Example: hil-rig solve customers.csv --capacity 2000 --algorithm gra-plus
    """
    from hil_rig.curtailment.options import Options
    from hil_rig.curtailment.registry import lookup

    for option, limit in (("--capacity", capacity), ("--capacity-kw", capacity_kw or 0.0)):
        if not 0 <= limit < float("inf"):
            raise InputError(f"{option}: {limit:g} is not a finite number of 0 or more")
    if not 0 < time_limit_s < float("inf"):
        raise InputError(f"--time-limit-s: {time_limit_s:g} is not a finite time above 0")
    needs_network = lookup(algorithm).needs_network
    if not lookup(algorithm).sheds:
        raise InputError(f'algorithm "{algorithm}" decides nothing: it is for a run with relays')
    if needs_network and feeder is None:
        raise InputError(f'algorithm "{algorithm}" needs a network: give --feeder')
    for option, value in (("--feeder", feeder), ("--v-min", v_min), ("--v-max", v_max)):
        if value is not None and not needs_network:
            raise InputError(f'{option}: algorithm "{algorithm}" knows no network; gra-pf and opf do')

    from hil_rig.scenario.customer_table import read_customers
    from hil_rig.scenario.files import load_scenario
    from hil_rig.scenario.settings import Scenario
    from hil_rig.tables import diagnostics

    settings = load_scenario(
        Scenario(),
        customers=table.absolute(),
        encoding=encoding,
        sheet=sheet,
        columns=columns,
        v_min_pu=v_min,
        v_max_pu=v_max,
    )
    with diagnostics.collected() as found:
        customers = read_customers(table, needs_network, settings.customer_layout)
        if feeder is not None:
            from hil_rig.scenario.feeder import open_feeder
            from hil_rig.scenario.model_breakers import in_model

            customers = in_model(model := open_feeder(feeder), (), customers)
    print_diagnostics(found)
    offered = _bids_at(customers, time_of_day)
    network = None
    if feeder is not None:
        from hil_rig.controller.network import network_for, on_network

        network = network_for(model, customers, settings.v_min_pu, settings.v_max_pu)

    from hil_rig.curtailment import Bids, Curtailer

    bids = Bids(
        offered.p_kw, offered.q_kvar, offered.utility, critical=offered.critical, priority=offered.priority,
        point=offered.point, points=offered.points, ids=offered.ids, parent=offered.parent, parts=offered.parts,
    )  # fmt: skip
    # What a user's function prints must not end up in the JSON.
    with redirect_stdout(sys.stderr):
        curtailer = Curtailer(algorithm, Options(time_limit_s=time_limit_s, network=network))
        curtailer.bid(on_network(network, bids, algorithm) if network else bids, standing=False)
        result = curtailer.decide(capacity, capacity_kw=capacity_kw)

    if bids.spread_deg > 90:
        warn(
            f"the demands are up to {bids.spread_deg:.1f} degrees apart: past 90, GRA's guarantee does not apply"
        )
    if (critical := customers.by_load.critical) is not None and result.critical_unserved:
        unserved = (critical & ~(_by_load(customers, result) >= 1)).nonzero()[0].tolist()
        warn(f"{len(unserved)} of {critical.sum()} critical loads not served: {_ids(customers, unserved)}")
    if result.note:
        warn(result.note)
    if as_json:
        _print_as_json(customers, result, algorithm, capacity)
    else:
        _print_for_people(customers, result, algorithm, capacity)
    if result.status == "infeasible":
        raise typer.Exit(1)


def _bids_at(customers: "Customers", time_of_day: str | None) -> "BidSet":
    from hil_rig.scenario.bidding import Bidding, bid_set, seconds_after_midnight

    if time_of_day is None:
        loads = customers.by_load
        return bid_set(customers, loads.p_kw, loads.q_kvar, loads.utility)
    try:
        time_s = seconds_after_midnight(time_of_day)
    except InputError as error:
        raise InputError(f"--time-of-day: {error}") from None
    if not customers.utility_by_time:
        raise InputError(f"--time-of-day: {customers.source} has no utilities by time of day")
    return Bidding(customers, start_s=time_s).first


def _print_as_json(customers: "Customers", result: "Result", algorithm: str, capacity_kva: float) -> None:
    loads, breakers = customers.by_load, {}
    rows = (_by_load(customers, result) > 0).nonzero()[0].tolist()
    if loads.breaker is not None:
        breakers = {
            "open_breakers": [customers.ids[row] for row in (result.served == 0).nonzero()[0]],
            "breaker_of": {
                name: customers.ids[at] for name, at in zip(loads.ids, loads.breaker, strict=True)
            },
        }
    print_json(
        {
            "algorithm": algorithm,
            "capacity_kva": capacity_kva,
            "served": [loads.ids[row] for row in rows],
            "shares": {customers.ids[row]: float(result.served[row]) for row in _in_part(result)},
            "utility": result.utility,
            "served_kva": result.served_kva,
            "served_kw": result.p_kw,
            "upper_bound": result.upper_bound,
            "status": result.status,
            "gap": result.gap,
            "tight": result.tight,
            "critical_unserved": result.critical_unserved,
            "note": result.note,
            **breakers,
        }
    )


def _print_for_people(customers: "Customers", result: "Result", algorithm: str, capacity_kva: float) -> None:
    shed, count = (~(_by_load(customers, result) > 0)).nonzero()[0].tolist(), len(customers.by_load)
    gap = f", gap {result.gap:.3%}" if result.gap else ""
    print_table(
        ("algorithm", "served", "kVA", "utility", "upper bound", "status"),
        [
            (
                algorithm,
                f"{count - len(shed):,} of {count:,}",
                f"{result.served_kva:,.7g} of {capacity_kva:,.7g}",
                f"{result.utility:,.7g}",
                f"{result.upper_bound:,.7g}",
                result.status + gap,
            )
        ],
    )
    if result.tight:
        say("The relaxation was tight.")
    if shed:
        say(f"shed: {_ids(customers, shed)}")
    if in_part := _in_part(result):
        say(f"served in part: {_ids(customers, in_part)}")


def _by_load(customers: "Customers", result: "Result") -> "Served":
    breaker = customers.by_load.breaker
    return result.served if breaker is None else result.served[breaker]


def _in_part(result: "Result") -> list[int]:
    return [int(row) for row in ((result.served > 0) & (result.served != 1)).nonzero()[0]]


def _ids(customers: "Customers", rows: list[int]) -> str:
    shown = ", ".join(customers.load_name(row) for row in rows[:MOST_IDS_SHOWN])
    more = len(rows) - MOST_IDS_SHOWN
    return f"{shown} and {more:,} more (--json lists all who are served)" if more > 0 else shown
