"""Islands as ANDES and GridLAB-D simulate them."""

import json

import numpy as np
import pytest

from tests.support import ROOT, shared

CASES = sorted(path.name for path in (ROOT.parent / "shared/data/dynamics").glob("*")) or ["diesel-loss-35"]


@pytest.mark.parametrize("name", CASES)
def test_a_case_is_met_within_its_tolerances(name, what_if):
    folder = shared(f"dynamics/{name}")
    expected = json.loads((folder / "expected.json").read_text())
    within = expected["tolerance"]
    run = what_if(folder / "scenario.toml")
    event, decided = run.iterations.iloc[0], run.decisions.query("iteration == 1")

    assert list(decided.id[decided.served == 0]) == expected["shed"]
    assert event.rocof_hz_s == pytest.approx(expected["rocof_hz_s"], rel=within["rocof_share"])
    assert event.sag_pu == pytest.approx(expected["v_min_pu"], abs=within["v_min_pu"])
    assert run.summary["budget_ms"] == pytest.approx(expected["budget_ms"], rel=within["budget_share"])
    assert event.budget_element == expected["budget_element"]
    assert run.verdict == ("fail" if expected["tripped"] else "pass")
    if expected["tripped"]:
        assert event.trip_element == expected["element"]
        assert event.trip_time_s == pytest.approx(expected["trip_time_s"], abs=within["trip_time_s"])
    else:
        assert run.summary["frequency_hz"]["min"] == pytest.approx(
            expected["nadir_hz"], abs=within["nadir_hz"]
        )

    # The reference kept a unit on after its trip, and is not to be compared near a switching.
    time_s, f_hz, v_pu = np.loadtxt(folder / "trace.csv", delimiter=",", skiprows=1).T
    shed_s = event.time_s + (run.settings["delay_ms"] + run.settings["breaker_ms"]) / 1000
    compared = (abs(time_s - event.time_s) > 0.021) & (abs(time_s - shed_s) > 0.021)
    compared &= time_s < (expected["trip_time_s"] or np.inf) - within["trip_time_s"]
    ours = run.trace.to_numpy()
    assert ours[-1, 0] >= time_s[compared][-1]
    for column, theirs, tolerance in ((1, f_hz, "trace_frequency_hz"), (2, v_pu, "trace_v_pu")):
        at = np.interp(time_s[compared], ours[:, 0], ours[:, column])
        assert at == pytest.approx(theirs[compared], abs=within[tolerance])
