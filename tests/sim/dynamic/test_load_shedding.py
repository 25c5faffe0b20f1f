"""Under-frequency relays, alone and behind a controller."""

import json

import numpy as np
import pytest

from hil_rig.errors import InputError
from hil_rig.record.motion import motions
from hil_rig.record.reader import Record
from hil_rig.scenario.files import load_scenario
from tests import peers
from tests.report import reading
from tests.support import hil_rig


@pytest.mark.parametrize(
    ("scenario", "stage", "cause"),
    [
        ("demo", {"below_hz": 59, "share": 0.1}, "ufls: relays need a frequency"),
        ("shedding", {"below_hz": 59, "share": 20}, "ufls 1.*share"),
        ("shedding", {"below_hz": 59}, "ufls 1.*share"),
    ],
)
def test_bad_settings_name_their_field(scenario, stage, cause):
    with pytest.raises(InputError, match=cause):
        load_scenario(scenario, ufls=[stage])


def test_a_controller_learns_what_relays_shed_and_cannot_close_it_until_generation_returns(run):
    asked = []

    def everyone(event):
        asked.append(event)
        return [peers.answer(event, np.ones(100))]

    events = [{"time_s": 1, "trip": "g2"}, {"time_s": 30, "close": "g2"}]
    with peers.scripted(everyone, network_aware=True, wants_present=True) as endpoint:
        done = run(
            "shedding", controller=endpoint, customers=100, event=events, duration_s=31, assume_latency_ms=0,
            ufls=[{"below_hz": 58.5, "share": 0.45}],
        )  # fmt: skip
    rows = done.iterations
    shed = 100 - rows["served_count"][1]
    assert rows["story"].tolist() == ["g2 is lost", f"the 58.5 Hz relays shed {shed} loads", "g2 returns"]
    assert rows["served_kw"][1] / rows["served_kw"][0] == pytest.approx(0.54, abs=0.011)
    assert rows["served_count"][2] == 100
    assert asked[1].present.tolist() == [1] * (100 - shed) + [0] * shed
    assert asked[0].bids_id != asked[1].bids_id != asked[2].bids_id
    with Record(done.folder) as record:
        time_s, f_hz = np.hstack([(each.time_s, each.frequency_hz) for each in motions(record)])
    below = np.argmax(f_hz < 58.5)
    crossing_s = np.interp(58.5, f_hz[[below, below - 1]], time_s[[below, below - 1]])
    assert rows["time_s"][1] == pytest.approx(crossing_s + 0.05 + 0.05, abs=0.002)


def test_the_worked_example_compares_relays_gra_and_armed_gra(what_if, tmp_path):
    ways = {"algorithm": "none"}, {}, {"pre_arm": True}
    runs = [what_if("shedding", assume_latency_ms=100, **way) for way in ways]
    assert [each.verdict for each in runs] == ["pass"] * 3
    nadirs = [each.summary["frequency_hz"]["min"] for each in runs]
    assert nadirs == sorted(set(nadirs))
    page = tmp_path / "three.html"
    compared = json.loads(hil_rig("compare", *(each.folder for each in runs), "--json", "--out", page).stdout)
    assert compared["differing_inputs"] == []
    by_relays, by_gra, armed = compared["utility_not_served"]
    assert by_relays > 1.5 * by_gra > armed > 0
    off = [set(each.decisions.query("served == 0")["id"]) for each in runs]
    only = {(pair["run"], pair["not_in"]): set(pair["ids"]) for pair in compared["shed_only"]}
    assert only["run0", "run1"] == off[0] - off[1] != set()
    assert only["run1", "run0"] == off[1] - off[0] != set()
    assert reading.rows(page, "Shed in one run only")[0]["Customers"] == str(len(only["run0", "run1"]))
    assert "frequency nadir (Hz)" in [row[""] for row in reading.rows(page, "Side by side")]
