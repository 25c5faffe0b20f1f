"""Frequency settings on a 50 Hz system: in real hertz, or as the standard's figures for 60 Hz."""

import json
import sqlite3
from contextlib import closing

import msgspec
import numpy as np
import pytest
import typer

import hil_rig
from bridge import Client
from hil_rig.cli.check_voltage import check_voltage
from hil_rig.cli.report import report
from hil_rig.compliance import rules_for
from hil_rig.errors import InputError
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.settings import Scenario
from tests import town

# The ends of each settable range: the standard's figure, and five sixths of it.
ENDS = [
    ("II", "OF2", 61.8, 51.5), ("II", "OF2", 66, 55), ("II", "OF1", 61, 50.83), ("II", "OF1", 66, 55),
    ("II", "UF1", 50, 41.67), ("II", "UF1", 59, 49.17), ("II", "UF2", 50, 41.67), ("II", "UF2", 57, 47.5),
    ("2003", "UF1", 57, 47.5), ("2003", "UF1", 59.8, 49.83),
]  # fmt: skip
SCALED = "57 Hz is read as a setting for 60 Hz, which is 47.5 Hz on this 50 Hz system"


def uf2(hz):
    return {"UF2": {"threshold_hz": hz}}


@pytest.mark.parametrize(("category", "name", "of_sixty", "of_fifty"), ENDS)
def test_each_figure_has_one_meaning(category, name, of_sixty, of_fifty):
    for hz, base_hz, codes in ((of_fifty, 50, []), (of_sixty, 60, ["trip-setting-scaled"])):
        scenario = load_scenario(category=category, trip={name.lower(): {"threshold_hz": hz}})
        (element,) = (each for each in scenario.rules.frequency_elements if each.name == name)
        assert element.threshold_pu == pytest.approx(hz / base_hz, abs=1e-12)
        assert [each.code for each in scenario.check_frequencies(50)] == codes
    assert scenario.check_frequencies(60) == []
    with pytest.raises(InputError, match="a setting for a 50 Hz system, and this one has 60 Hz"):
        rules_for(category, {name: (of_fifty, None)})


@pytest.mark.parametrize("hz", [41.6, 47.51, 49.9, 57.1])
def test_a_figure_in_neither_range_is_told_both(hz):
    with pytest.raises(InputError, match=r"50 to 57 Hz, which on a 50 Hz system is 41\.67 to 47\.5 Hz"):
        load_scenario(trip=uf2(hz))


def test_at_55_hz_a_figure_keeps_the_standards_scale_with_a_warning():
    (said,) = load_scenario(trip=uf2(51)).check_frequencies(55)
    assert said.severity == "warning" and "is 46.75 Hz" in said.text


@pytest.mark.parametrize(("limits", "nominal_hz"), [({"min_hz": 58.5}, 50), ({"max_hz": 51}, 60)])
def test_a_limit_that_the_nominal_frequency_breaks_is_refused(limits, nominal_hz):
    with pytest.raises(InputError, match=f"limits.{min(limits)}: .* the system's {nominal_hz} Hz"):
        load_scenario(limits=limits).check_frequencies(nominal_hz)


@pytest.mark.parametrize(
    ("limits", "meant_hz", "other_hz"), [({"min_hz": 49}, 50, 60), ({"max_hz": 61}, 60, 50)]
)
def test_a_limit_for_the_other_system_is_warned_of(limits, meant_hz, other_hz):
    scenario = load_scenario(limits=limits)
    assert scenario.check_frequencies(meant_hz) == []
    assert [each.code for each in scenario.check_frequencies(other_hz)] == ["limit-far-off"]


@pytest.fixture
def island(run, table):
    def island(nominal_hz, trip):
        model = f"set defaultbasefrequency={nominal_hz}\n{town.HEAD}{town.LOAD}set voltagebases=[11]\ncalcv\n"
        return run(
            Scenario(), feeder=table(model, "town.dss"), customers=table(town.CUSTOMERS), start_on=True,
            source=[{"name": name, "kind": "diesel", "bus": "mill", "kva": 750} for name in "ab"],
            event=[{"time_s": 1, "trip": "b"}], trip=trip, assume_latency_ms=5,
        )  # fmt: skip

    return island


def test_an_island_has_one_budget_for_both_figures_and_a_longer_one_for_a_lower_setting(island):
    real, scaled, lower = (island(50, uf2(hz)) for hz in (47.5, 57, 45))
    assert real.summary["budget_element"] == "UF2"
    assert real.summary["budget_ms"] == scaled.summary["budget_ms"] < lower.summary["budget_ms"]
    pages = [(each.folder / "report.html").read_text("utf-8") for each in (real, scaled)]
    assert [page.count(SCALED) for page in pages] == [0, 1]
    assert all("&lt; 47.5 Hz" in page for page in pages)

    # As 0.2.0 stored it.
    with closing(sqlite3.connect(scaled.folder / "run.sqlite")) as record, record:
        record.execute("UPDATE run SET header = json_remove(header, '$.notes', '$.diagnostics')")
    report(scaled.folder)
    assert SCALED in (scaled.folder / "report.html").read_text("utf-8")


def test_a_60_hz_island_refuses_a_50_hz_figure(island):
    with pytest.raises(InputError, match="this one has 60 Hz"):
        island(60, uf2(47.5))


@pytest.mark.parametrize(("hz", "trips"), [(47.5, 1), (57, 1), (47.2, 0)])
def test_a_recorder_trips_at_the_real_setting(gra_endpoint, tmp_path, hz, trips):
    bids, settings = ([8.0], [0.0], [1.0]), {"buses": ["mill"], "trip": uf2(hz), "deadline_ms": 60_000}
    with Client(gra_endpoint, 60.0) as client:
        client.bid(*bids)
        with hil_rig.Recorder(client, *bids, out=tmp_path / "run", nominal_hz=50, **settings) as recorder:
            recorder.event(0.0, 10.0, client.decide(10.0, 0.0))
            for step in range(100):
                recorder.sample(step / 100, [1.0], frequency_hz=47.4 if 30 <= step < 60 else 50.0)
        assert recorder.summary["failed"]["trip"] == trips
        if hz < 50:
            with pytest.raises(InputError, match="this one has 60 Hz"):
                hil_rig.Recorder(client, *bids, out=tmp_path / "other", **settings)


def test_a_link_refuses_a_figure_that_its_nominal_frequency_cannot_have():
    link = msgspec.to_builtins(load_scenario("pscad-plant").link)
    assert load_scenario("pscad-plant", link=link | {"nominal_hz": 50}, trip=uf2(47.5)).link.nominal_hz == 50
    with pytest.raises(InputError, match=r"^link\.nominal_hz: .* this one has 60 Hz"):
        load_scenario("pscad-plant", link=link, trip=uf2(47.5))


@pytest.fixture
def dip(tmp_path):
    """A trace that falls to `hz` for 0.3 s."""

    def dip(hz):
        steps = np.arange(100)
        rows = np.column_stack([steps / 100, np.ones(100), np.where((steps >= 30) & (steps < 60), hz, 50)])
        np.savetxt(tmp_path / "dip.csv", rows, "%g", ",", header="time_s,v_pu,f (Hz)", comments="")
        return tmp_path / "dip.csv"

    return dip


@pytest.mark.parametrize("setting", ["47.5", "57"])
def test_a_trace_trips_below_the_setting_and_not_on_it(dip, capsys, setting):
    check_voltage(dip(47.5), trip=[f"UF2={setting}"], nominal_hz=50, json=True)
    assert json.loads(capsys.readouterr().out)["verdict"] == "pass"
    with pytest.raises(typer.Exit):
        check_voltage(dip(47.49), trip=[f"UF2={setting}"], nominal_hz=50)
    printed = capsys.readouterr()
    assert "UF2 (f < 47.5 Hz for 0.16 s) trips at 0.46 s" in printed.out
    assert (SCALED in printed.err) == (setting == "57")


def test_a_50_hz_figure_for_a_trace_asks_for_its_nominal_frequency(dip):
    with pytest.raises(InputError, match="60 Hz unless you give --nominal-hz 50"):
        check_voltage(dip(49), trip=["UF2=47.5"])
