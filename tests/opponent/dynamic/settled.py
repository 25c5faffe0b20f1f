"""A run's decisions and settled powers, against its breakers and plain OpenDSS with the same switches open."""

import math
from functools import cache

import opendssdirect

from tests.opponent.dynamic.site import KV, MAIN_BUS

# Of the whole load; and of the losses, which move with the units' voltage.
_TOLERANCE, _LOSS_TOLERANCE = 0.001, 0.25


@cache
def _engine():
    return opendssdirect.NewContext()


def disagreements(site, claim):
    """Each kind that there is, with the figures of its last case."""
    found, rows = {}, claim.iterations
    for row, later in zip(rows, [*rows[1:], {"time_s": math.inf}], strict=True):
        if later["time_s"] >= claim.trip_s < math.inf:
            break
        loads = claim.decisions[claim.decisions["iteration"] == row["iteration"]]
        on, lost = set(loads["id"][loads["served"] > 0]), _lost(site, row["time_s"])
        opened = {each.name for each in site.breakers() if any(load["id"] not in on for load in each.rows)}
        for breaker in site.breakers():
            dead = (opened | lost).intersection(breaker.path)
            if dead and any(load["id"] in on for load in breaker.rows):
                found["half on"] = f"at {row['time_s']:g} s, {breaker.name} has load on behind {sorted(dead)}"
        if _comparable(site, row):
            flows = [_flow_kw(site, on, opened | lost, share) for share in _shares(site, row, later)]
            slack_kw = _TOLERANCE * sum(load["p_kw"] for load in site.customers)
            if all(
                abs(row["source_kw"] - kw) > slack_kw + _LOSS_TOLERANCE * loss_kw for kw, loss_kw in flows
            ):
                found["other power"] = (
                    f"at {row['time_s']:g} s the units give {row['source_kw']:.1f} kW, and OpenDSS {flows[0][0]:.1f}"
                )
    return found


def _lost(site, time_s):
    """The lines and the PV that events have taken by then."""
    lost = set()
    for event in sorted(site.events, key=lambda event: event["time_s"]):
        kind, _, name = (event.get("trip") or event["close"]).partition(".")
        if kind in ("Line", "PVSystem") and event["time_s"] <= time_s + 1e-9:
            (lost.add if "trip" in event else lost.remove)(name)
    return lost


def _comparable(site, row):
    """Whether one source can stand for the units, in an island that settled with its loads at constant power."""
    islanded = row["capacity_kva"] <= 1.001 * sum(unit["kva"] for unit in site.units)
    together = all(unit["bus"] == MAIN_BUS for unit in site.units)
    return islanded and together and row["source_kw"] is not None and (row["v_min_pu"] or 0) > 0.88


def _shares(site, row, later):
    """Of their stated kW, what the loads draw at some time in this iteration."""
    first = [share for time_s, share in site.shape if time_s <= row["time_s"] + 1e-9][-1:] or [1.0]
    return first + [share for time_s, share in site.shape if row["time_s"] < time_s <= later["time_s"]]


def _flow_kw(site, on, opened, share):
    """What a stiff source at the main bus gives, and the losses. A breaker that the model lacks takes only its rows."""
    dss, lines = _engine(), {line["end"] for line in (*site.lines, *site.switches)}
    commands = [line for line in site.model() if not line.startswith("New Load.")]
    commands += [
        f"New Load.{load['id']} bus1={load['bus']} kv={KV} kw={share * load['p_kw']} kvar={share * load['q_kvar']} "
        "vminpu=0.85"
        for load in site.customers
        if load["id"] in on or load.get("breaker") in lines
    ]
    commands += [f"Open Line.{name} 1" for name in opened & lines]
    commands += [f"Disable PVSystem.{pv['name']}" for pv in site.pv if pv["name"] in opened]
    for command in (
        *commands,
        "Edit Vsource.source r1=0 x1=0.001 r0=0 x0=0.001",
        "Set tolerance=1e-6",
        "Solve",
    ):
        dss.Text.Command(command)
    return -dss.Circuit.TotalPower()[0], dss.Circuit.Losses()[0] / 1000
