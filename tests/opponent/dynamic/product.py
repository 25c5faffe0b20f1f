"""The product as a black box: a scenario goes in, and a record comes out."""

import math
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

import hil_rig
from hil_rig.experiment.launcher import RunOptions, launch
from hil_rig.scenario.files import load_scenario
from tests.opponent.dynamic.integration import Order


class Claim(NamedTuple):
    """What a run's record says."""

    summary: dict
    orders: list[Order]
    trip_s: float
    iterations: list[dict]
    # The table of loads, for a run with budgets.
    decisions: object

    @property
    def verdict(self):
        return self.summary["verdict"]

    @property
    def failed(self):
        return {check for check, count in self.summary["failed"].items() if count}

    @property
    def safe(self):
        """Whether the run is one that a budget allows."""
        return not self.failed & {"trip", "limits", "solve"}

    @property
    def extremes(self):
        """The nadir and the peak in hertz, and the sag."""
        return (
            self.summary["frequency_hz"]["min"],
            self.summary["frequency_hz"]["max"],
            self.summary["sag_pu"],
        )

    @property
    def lower_bound(self):
        return bool(self.summary["budget_is_lower_bound"])

    def budget_ms(self, name="budget_ms"):
        figure = self.summary.get(name)
        return math.nan if figure is None else float(figure)


def run(site, budgets=False):
    """Raises hil_rig.InputError for an island that is refused."""
    with tempfile.TemporaryDirectory() as name:
        scenario = load_scenario(site.write(Path(name)))
        options = RunOptions(in_process=True, budgets=budgets, kept=False, cautious=False)
        folder, ending = launch(scenario, Path(name) / "run", options=options)
        if ending:
            raise ending
        with closing(sqlite3.connect(folder / "run.sqlite")) as record:
            record.row_factory = sqlite3.Row
            rows = record.execute("SELECT * FROM iterations ORDER BY iteration").fetchall()
            tables = record.execute("SELECT * FROM shed_tables ORDER BY after").fetchall()
        count, recorded = len(site.breakers()), hil_rig.load_run(folder)
        return Claim(
            recorded.summary,
            [Order(row["time_s"], _flags(row["served"], count), _table(row, rows, tables)) for row in rows],
            min((row["trip_time_s"] for row in rows if row["trip_element"]), default=math.inf),
            [dict(row) for row in rows],
            recorded.decisions if budgets else None,
        )


def _flags(blob, count):
    return np.unpackbits(np.frombuffer(blob, np.uint8))[:count] == 1


def _table(row, rows, tables):
    """Who may stay on, by the table that this event set off. A table is armed two round trips after its event."""
    if not row["table_served"]:
        return None

    def armed(sent):
        if not sent["after"]:
            return True
        asked = rows[sent["after"] - 1]
        return asked["time_s"] + (asked["round_trip_ms"] + sent["round_trip_ms"]) / 1000 <= row["time_s"]

    sent = [sent for sent in tables if sent["after"] < row["iteration"] and armed(sent)][-1]
    kva, kw = np.frombuffer(sent["cases"], "<f8").reshape(-1, 2).T
    within = (kva <= row["capacity_kva"] + 1e-6) & (kw <= row["capacity_kw"] + 1e-6)
    case = int(np.argmax(np.where(within, kw, -1)) if within.any() else np.argmin(kw))
    return np.frombuffer(sent["stays"], "<u4") >> case & 1 == 1
