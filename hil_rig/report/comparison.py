"""Runs side by side: their figures in rows, where their inputs differ, and who was shed in one alone."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from itertools import islice, permutations
from typing import NamedTuple

import msgspec
import numpy as np

from hil_rig.record.reader import Record
from hil_rig.record.schema import CHECKS
from hil_rig.record.summary import Summary, summarise
from hil_rig.record.wording import check_results
from hil_rig.report.blocks import Mark, allowance, amount, number
from hil_rig.report.sections.overview import listed, mark
from hil_rig.report.tally import Tally

Rows = list[tuple[str | Mark, ...]]
# With more runs than this, each is set only against the first.
_MOST_PAIRED = 4
# An iteration that the island itself set off is a result, and no input. Older records have only the last two.
_FOLLOW_UP = "(follow_up OR cascade OR relayed)"


class Compared(NamedTuple):
    label: str
    record: Record
    summary: Summary


class ShedOnly(NamedTuple):
    """Those who were off after some decision of `run`, and after none of `not_in`. The most valuable come first."""

    run: str
    not_in: str
    ids: list[str]
    kw: float
    utility: float


def labelled(records: Sequence[Record]) -> list[Compared]:
    """Each run under its folder's name, and numbered if two are alike."""
    names = [record.folder.resolve().name for record in records]
    if len(set(names)) < len(names):
        names = [f"{place}: {record.folder}" for place, record in enumerate(records, 1)]
    return [Compared(name, record, summarise(record)) for name, record in zip(names, records, strict=True)]


def differences(runs: Sequence[Compared]) -> dict[str, str]:
    """A warning for each input that is not the same in every run."""
    warnings = {}
    for name, (subject, fingerprint) in _INPUTS.items():
        groups: dict[object, list[str]] = {}
        for run in runs:
            groups.setdefault(fingerprint(run.record), []).append(run.label)
        if len(groups) > 1:
            unlike = [
                setting
                for setting in _SETTINGS.get(name, ())
                if len({_setting(run.record, setting) for run in runs}) > 1
            ]
            which = f" in {listed(unlike).replace('rules', 'the trip settings')}" if unlike else ""
            warnings[name] = f"the {subject} differ{which}: {' versus '.join(map(listed, groups.values()))}"
    return warnings


def verdict_rows(runs: Sequence[Compared]) -> Rows:
    rows: Rows = [("verdict", *(mark(run.summary.verdict) for run in runs))]
    found = [check_results(run.summary) for run in runs]
    for check, across in zip(CHECKS, zip(*found, strict=True), strict=True):
        marks = [
            Mark(f"FAIL in {run.summary.failed[check]:,}", "fail")
            if one.verdict == "fail"
            else mark(one.verdict)
            for run, one in zip(runs, across, strict=True)
        ]
        rows.append((check, *marks))
    return rows


def figure_rows(runs: Sequence[Compared]) -> Rows:
    rows: Rows = [(name, *(shown(run.summary) for run in runs)) for name, shown in _FIGURES.items()]
    shares = [utility_not_served(run.record) for run in runs]
    rows.append(("utility not served (%)", *(number(share and 100 * share, 1) for share in shares)))
    for name, (figure, digits) in _WHERE_GIVEN.items():
        if any(figure(run.summary) is not None for run in runs):
            rows.append((name, *(number(figure(run.summary), digits) for run in runs)))
    if any(run.summary.assumed for run in runs):
        rows.append(("assumed figures", *(number(len(run.summary.assumed)) for run in runs)))
        rows.append(("cautious budget (ms)", *(allowance(run.summary.cautious_budget_ms) for run in runs)))
    return rows


SHED_HEADER = ("shed in", "and not in", "customers", "kW", "utility", "the most valuable")


def shed_rows(pairs: Sequence[ShedOnly]) -> list[tuple[str, ...]]:
    return [
        (run, not_in, f"{len(ids):,}", number(kw, 1), amount(utility), ", ".join(ids[:5]))
        for run, not_in, ids, kw, utility in pairs
        if ids
    ]


def figures_note(runs: Sequence[Compared]) -> str:
    few = any({"p50", "p99"} & set(run.summary.too_few_samples) for run in runs)
    return "* too few samples for this percentile: it is the slowest one" if few else ""


def _latency(figure: str, rank: str) -> Callable[[Summary], str]:
    def shown(summary: Summary) -> str:
        # A controller that watches has a reaction in place of a round trip.
        time_ms = ((figure == "round_trip_ms" and summary.reaction_ms) or getattr(summary, figure))[rank]
        return number(time_ms, 3) + ("*" if time_ms is not None and rank in summary.too_few_samples else "")

    return shown


_FIGURES: dict[str, Callable[[Summary], str]] = {
    "controller": lambda summary: summary.controller or "unnamed",
    "customers": lambda summary: number(summary.customers),
    "iterations": lambda summary: number(summary.iterations),
    "failed iterations": lambda summary: number(summary.failed_iterations),
    "round trip p50 (ms)": _latency("round_trip_ms", "p50"),
    "round trip p99 (ms)": _latency("round_trip_ms", "p99"),
    "round trip max (ms)": _latency("round_trip_ms", "max"),
    "decide p50 (ms)": _latency("decide_ms", "p50"),
    "decide max (ms)": _latency("decide_ms", "max"),
    "shed beyond the optimum (kW)": lambda summary: number(summary.excess_shed_kw, 1),
    "deadline margin (ms)": lambda summary: number(summary.deadline_margin_ms, 2),
    "tightest budget (ms)": lambda summary: allowance(summary.budget_ms, summary.budget_is_lower_bound),
    "clearing budget (ms)": lambda summary: allowance(
        summary.clearing_budget_ms, summary.budget_is_lower_bound
    ),
    "ride-through margin (ms)": lambda summary: allowance(summary.margin_ms, summary.budget_is_lower_bound),
    "deepest sag (pu)": lambda summary: number(summary.sag_pu, 3),
    "lowest voltage (pu)": lambda summary: number(summary.voltage_pu["min"], 4),
    "highest voltage (pu)": lambda summary: number(summary.voltage_pu["max"], 4),
    "capacity margin (kVA)": lambda summary: number(summary.capacity_margin_kva, 2),
    "worst unit's loading (%)": lambda summary: number(summary.unit_loading_pct, 1),
    "worst loading (%)": lambda summary: number(summary.loading_pct, 1),
    "mean utility": lambda summary: amount(summary.mean_utility),
    "switchings": lambda summary: number(summary.switchings),
    "energy served (kWh)": lambda summary: number(summary.energy_served_kwh, 3),
    "energy not served (kWh)": lambda summary: number(summary.energy_not_served_kwh, 3),
}
# Each with its digits. They are shown only if some run has them.
_WHERE_GIVEN: dict[str, tuple[Callable[[Summary], float | None], int]] = {
    "frequency nadir (Hz)": (lambda summary: summary.frequency_hz["min"], 2),
    "armed table max (ms)": (lambda summary: summary.table_ms["max"], 3),
    "utility given up by a table": (lambda summary: summary.utility_given_up, 1),
}


def _digest(rows: Iterable[object]) -> bytes:
    digest, remaining = hashlib.sha256(), iter(rows)
    while batch := list(islice(remaining, 4096)):
        digest.update(msgspec.msgpack.encode(batch))
    return digest.digest()


def _bids(record: Record) -> bytes:
    """The bids at each iteration where they change, so that a longer run on the same standing bids is alike."""

    @lru_cache(64)
    def content(bids_id: int) -> bytes:
        return _digest(record.one("SELECT p_kw, q_kvar, utility FROM bids WHERE id = ?", [bids_id]))

    digest, before = hashlib.sha256(), None
    sql = "SELECT iteration, bids_id FROM iterations ORDER BY iteration"
    if (
        shapes := record.scenario.load_shapes
    ):  # Each run is asked at times of its own, and so sees other bids.
        digest.update(
            repr((record.header.digests.get("load_shapes", shapes), record.scenario.start_time)).encode()
        )
        sql += " LIMIT 1"
    for iteration, bids_id in record.query(sql):
        if bids_id != before:
            digest.update(b"%d:%b" % (iteration, content(before := bids_id)))
    return digest.digest()


_SETTINGS = {
    "plant": (
        "overload",
        "knee_pu",
        "detect_ms",
        "breaker_ms",
        "controls",
        "start_on",
        "absorb_kw",
        "source",
        "source_kind",
        "source_figures",
        "pickup_s",
        "hold_off_s",
        "step_ms",
    ),
    "rules": ("rules", "deadline_ms", "v_min_pu", "v_max_pu", "limits", "service", "require", "waive"),
    "timing": ("rate_hz", "delay_ms", "jitter_ms", "loss", "assume_latency_ms", "scan_ms"),
}


def _setting(record: Record, name: str) -> object:
    """As something that can be hashed. Units are the same whoever gave their figures."""
    value = getattr(record.scenario, name)
    if name == "source":
        value = [msgspec.structs.replace(unit, confirmed=()) for unit in value]
    return msgspec.json.encode(value, order="sorted") if isinstance(value, list | dict) else value


def _settings(kind: str) -> Callable[[Record], object]:
    return lambda record: tuple(_setting(record, name) for name in _SETTINGS[kind])


_OF_CUSTOMERS = ("customers", "breakers", "loads")
# For each input: what a warning calls it, and something that is equal just where it is the same.
_INPUTS: dict[str, tuple[str, Callable[[Record], object]]] = {
    "customers": (
        "customers",
        lambda record: tuple(
            _digest(record.query(f"SELECT * FROM {table} ORDER BY rowid")) for table in _OF_CUSTOMERS
        ),
    ),
    "bids": ("bids", _bids),
    "events": (
        "events (their times and capacities)",
        lambda record: _digest(
            record.query(
                f"SELECT time_s, capacity_kva FROM iterations WHERE NOT {_FOLLOW_UP} ORDER BY iteration"
            )
        ),
    ),
    "simulator": ("simulators", lambda record: record.header.plant),
    "feeder": ("feeders", lambda record: record.header.feeder_digest),
    "plant": ("plant's settings", _settings("plant")),
    "rules": ("rules", _settings("rules")),
    "timing": ("pacing or impairments", _settings("timing")),
    "host": ("hosts", lambda record: tuple(record.header.host.items())),
}


def shed_only(runs: Sequence[tuple[str, Record]]) -> list[ShedOnly]:
    """Customers are matched by id, and one that either run lacks is left out."""
    played = [
        (label, record.customers, Tally(record).bids.iterations > 0) for label, record in runs if _ran(record)
    ]
    pairs = []
    for one, other in permutations(played, 2):
        if len(played) <= _MOST_PAIRED or played[0] is one or played[0] is other:
            (label, customers, shed), (other_label, others, other_shed) = one, other
            kept = {others.ids[row] for row in np.flatnonzero(~other_shed).tolist()}
            rows = np.array(
                [row for row in np.flatnonzero(shed).tolist() if customers.ids[row] in kept], np.intp
            )
            rows = rows[np.argsort(-customers.utility[rows], kind="stable")]
            sums = float(customers.p_kw[rows].sum()), float(customers.utility[rows].sum())
            pairs.append(ShedOnly(label, other_label, [customers.ids[row] for row in rows], *sums))
    return pairs


def utility_not_served(record: Record) -> float | None:
    """As a share of all that was bid. Each decision counts for as long as it held.

    With no `duration_s`, the last holds for the mean time between the scenario's events, or after its only one
    for the longest clearing time. Relays and trips are no such events, so that runs of one scenario are weighed alike.
    """
    if not _ran(record):
        return None
    served, bids_id, time_s, set_off = record.columns(
        "iif(black, 0, utility)", "bids_id", "time_s", _FOLLOW_UP
    )
    ids, place = np.unique(bids_id, return_inverse=True)
    bid = np.array([record.bids(int(each)).utility.sum() for each in ids])[place]
    weights, intervals_s = record.durations_s(), np.diff(time_s[set_off == 0])
    if not weights[-1]:
        weights[-1] = (
            intervals_s.mean() if intervals_s.any() else record.scenario.rules.longest_clearing_ns / 1e9
        )
    return max(1 - float(served @ weights / (bid @ weights)), 0.0) if bid @ weights else None


def _ran(record: Record) -> bool:
    return bool(record.iteration_count and record.customer_count)
