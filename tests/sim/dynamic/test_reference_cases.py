"""Islands as ANDES and GridLAB-D simulate them. Each limit is a few times the largest error."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from hil_rig.scenario.settings import Scenario

FOLDER = Path(__file__).parent / "reference"
ISLANDS = tomllib.loads((FOLDER / "islands.toml").read_text())


@pytest.mark.parametrize("name", ISLANDS)
def test_an_island_gives_the_other_simulators_figures_and_curves(name, what_if, table):
    island, expected = ISLANDS[name], ISLANDS[name]["expected"]
    tables = {"customers": table(island["customers"]), "source": island["source"], "event": island["event"]}
    run = what_if(Scenario(), **tables, **island["settings"])
    event, decided = run.iterations.iloc[0], run.decisions.query("iteration == 1")

    assert list(decided.id[decided.served == 0]) == expected["shed"]
    assert event.rocof_hz_s == approx(expected["rocof_hz_s"], rel=0.02)
    assert event.sag_pu == approx(expected["v_min_pu"], abs=0.0015)
    assert run.summary["budget_ms"] == approx(expected["budget_ms"], rel=0.01)
    assert event.budget_element == expected["budget_element"]
    if "element" in expected:
        assert (run.verdict, event.trip_element) == ("fail", expected["element"])
        assert event.trip_time_s == approx(expected["trip_time_s"], abs=0.006)
    else:
        assert run.verdict == "pass"
        assert run.summary["frequency_hz"]["min"] == approx(expected["nadir_hz"], abs=0.005)

    # The reference kept a unit on after its trip, and is not to be compared near a switching.
    theirs, ours = pd.read_csv(FOLDER / "traces.csv"), run.trace.to_numpy()
    shed_s = event.time_s + (run.settings["delay_ms"] + run.settings["breaker_ms"]) / 1000
    theirs = theirs[(abs(theirs.time_s - event.time_s) > 0.021) & (abs(theirs.time_s - shed_s) > 0.021)]
    theirs = theirs[theirs.time_s < expected.get("trip_time_s", np.inf) - 0.02]
    assert ours[-1, 0] >= theirs.time_s.max()
    for column, unit, within in ((1, "hz", 0.03), (2, "pu", 0.002)):
        at = np.interp(theirs.time_s, ours[:, 0], ours[:, column])
        assert at == approx(theirs[f"{name} {unit}"].to_numpy(), abs=within)
