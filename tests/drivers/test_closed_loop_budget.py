"""Budgets of the dynamic plant, each held to its definition by real runs on either side of it."""

import itertools
import math

import pytest
from pytest import approx

import hil_rig
from hil_rig.experiment.launcher import RunOptions, launch, opendss_plant
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.settings import Scenario

MODEL = (
    "new circuit.site basekv=4.16 bus1=bus mvasc3=1e5 mvasc1=1e5\nnew load.all bus1=bus kv=4.16 kw=1 kvar=0\n"
)


def diesel(name, kva, **more):
    return {"name": name, "kind": "diesel", "bus": "bus", "kva": kva, **more}


@pytest.fixture
def site(tmp_path, table):
    """Runs 30 like loads on one bus, with a round trip of `ms`."""
    numbers = itertools.count()

    def site(ms, kw=3000, model="", budgets=True, cautious=False, worth=lambda n: 99 - n, **given):
        loads = "id,bus,p_kw,q_kvar,utility\n" + "".join(
            f"c{n},all,{kw / 30},0,{worth(n)}\n" for n in range(30)
        )
        usual = {"source": [diesel("g1", 2600), diesel("g2", 1400)], "event": [{"time_s": 1, "trip": "g2"}]}
        scenario = load_scenario(
            Scenario(), feeder=table(MODEL + model, "site.dss"), customers=table(loads), assume_latency_ms=ms,
            **{"start_on": True, **usual, **given},
        )  # fmt: skip
        options = RunOptions(in_process="controller" not in given, budgets=budgets, cautious=cautious)
        folder, ending = launch(scenario, tmp_path / f"run{next(numbers)}", opendss_plant, None, options)
        assert ending is None
        return hil_rig.load_run(folder)

    return site


def fails(site, ms, **given):
    failed = site(ms, budgets=False, **given).summary["failed"]
    return bool(failed["trip"] or failed["limits"])


def confirmed(site, ms=5, **given):
    summary = site(ms, **given).summary
    budget_ms = summary["budget_ms"]
    assert [fails(site, share * budget_ms, **given) for share in (0.5, 0.99, 1.01)] == [False, False, True]
    return summary


THREE = [diesel("g1", 2000), diesel("g2", 1000), diesel("g3", 1200)]
TWO_LOSSES = [{"time_s": 1, "trip": "g2"}, {"time_s": 30, "trip": "g3"}]
RELAYS = [{"below_hz": 58.5, "share": "30%"}]


def test_relays_that_a_slow_controller_has_spent_do_not_save_the_second_loss(site):
    source = [diesel("g1", 2400), diesel("g2", 900), diesel("g3", 900)]
    # The relays take the loads that are worth most, so the controller fills their place with others.
    given = {
        "source": source,
        "ufls": [{"below_hz": 59.2, "share": "24%"}],
        "kw": 3100,
        "worth": lambda n: 9 + n,
    }
    alone_ms = site(5, event=TWO_LOSSES[:1], **given).summary["budget_ms"]
    assert (alone_ms, confirmed(site, event=TWO_LOSSES, **given)["budget_element"]) == ("inf", "UF2")


def test_a_loss_that_fails_sooner_after_a_quick_decision_than_after_a_slow_one_gives_a_lower_bound(site):
    given = {"source": THREE, "event": TWO_LOSSES, "ufls": RELAYS}
    summary = site(5, **given).summary
    assert summary["budget_is_lower_bound"]
    assert [fails(site, share * summary["budget_ms"], **given) for share in (0.99, 1.05, 2)] == [
        False,
        False,
        True,
    ]


def test_a_run_that_trips_has_the_budget_of_one_that_does_not(site):
    settings = {"source": THREE, "event": TWO_LOSSES}
    assert site(900, **settings).summary["budget_ms"] == approx(
        site(5, **settings).summary["budget_ms"], rel=0.005
    )


def test_a_controller_that_cannot_be_asked_again_gets_a_lower_bound(site, gra_endpoint):
    summary = site(5, ufls=RELAYS, controller=gra_endpoint).summary
    assert summary["budget_is_lower_bound"] and not summary["budget_element"]
    either_side = [site(share * summary["budget_ms"], ufls=RELAYS, budgets=False) for share in (0.98, 1.02)]
    assert [len(each.iterations) for each in either_side] == [1, 2]


def test_detection_comes_off_the_latency_budget_and_not_off_the_clearing_budget(site):
    plain, slow = site(5).summary, confirmed(site, detect_ms=80)
    assert slow["budget_ms"] == approx(plain["budget_ms"] - 80, abs=1)
    assert [each["clearing_budget_ms"] for each in (plain, slow)] == approx(
        [plain["budget_ms"] + 50] * 2, abs=1
    )


def test_an_armed_table_leaves_the_breakers_a_budget(site):
    summary = site(100, pre_arm=True, cautious=True).summary
    assert (summary["budget_ms"], summary["matters_most"]) == ("inf", "g1.inertia_s")
    breakers_ms = [share * summary["clearing_budget_ms"] for share in (0.99, 1.01)]
    assert [fails(site, 100, pre_arm=True, breaker_ms=ms) for ms in breakers_ms] == [False, True]


def test_an_armed_table_on_the_quasi_static_island_must_clear_within_uv2(run):
    summary = run("islanding", customers=60, pre_arm=True, assume_latency_ms=200).summary
    assert (summary["budget_ms"], summary["clearing_budget_ms"]) == ("inf", approx(160))


@pytest.mark.parametrize(
    ("given", "element"),
    [
        ({"limits": {"min_hz": 58.5}}, "min_hz"),
        ({"protection": [{"unit": "g1", "function": "81U", "setting": 58.5, "delay_s": 0.05}]}, "81U"),
    ],
)
def test_a_limit_or_a_relay_of_the_site_ends_the_budget(site, given, element):
    assert confirmed(site, **given)["budget_element"] == element


def test_the_limit_on_the_rate_of_change_is_that_of_the_swing_equation(site):
    # 1,050 kW are lost, and the rotor that is left has 2 x 20 s x 2,600 kVA: 0.606 Hz/s.
    heavy = [diesel("g1", 2600, inertia_s=20), diesel("g2", 1400)]
    assert [fails(site, 200, source=heavy, limits={"rocof_hz_s": rate}) for rate in (0.58, 0.63)] == [
        True,
        False,
    ]


@pytest.mark.parametrize("source", [[], None], ids=["quasi-static", "dynamic"])
def test_a_voltage_limit_holds_at_a_far_bus_too(site, source):
    # 1,000 kW through 1 ohm at 4.16 kV drop about 6%.
    far = "new line.far bus1=bus bus2=far r1=1 x1=0 r0=1 x0=0 c1=0 c0=0\n"
    far += "new load.far bus1=far kv=4.16 kw=1000 kvar=0 vminpu=0.8\n"
    plant = {"source": [], "event": [], "capacity_kva": 9000} if source == [] else {"event": []}
    given = {"kw": 1000, "model": far, "iterations": 1, **plant}
    assert [fails(site, 5, limits={"min_pu": pu}, **given) for pu in (0.95, 0.93)] == [True, False]


def test_a_limit_that_the_plant_cannot_measure_is_inconclusive(run):
    result = run("islanding", customers=60, limits={"min_hz": 59}, assume_latency_ms=5)
    assert (result.verdict, [*result.summary["inconclusive"]]) == ("inconclusive", ["limits"])


@pytest.mark.parametrize(
    ("given", "tested"),
    [
        ({}, True),
        ({"source": [diesel("g1", 5000), diesel("g2", 1400, start_kw=0)]}, False),
        (
            {
                "event": [
                    {"time_s": 1, "trip": "g2"},
                    {"time_s": 9, "close": "g2"},
                    {"time_s": 20, "trip": "grid"},
                ],
                "kw": 30,
            },
            False,
        ),
        ({"source": [], "event": [], "capacity_kva": 4000, "iterations": 1}, False),
        ({"source": [], "event": [], "capacity_kva": 2900, "iterations": 1}, True),
    ],
    ids=["a loss", "of an idle set", "beside the grid", "ample capacity", "an overload"],
)
def test_trip_is_tested_only_by_an_event_that_strains_the_island(site, given, tested):
    assert ("trip" not in site(5, budgets=False, **given).summary["untested"]) == tested


def test_a_loss_while_the_load_is_still_coming_on_tests_nothing(site, table):
    def untested(time_s):
        profile = table(f"time_s,capacity_kva\n0,4500\n{time_s},3000\n", "profile.csv")
        given = {
            "source": [],
            "event": [],
            "source_kind": "diesel",
            "start_on": False,
            "capacity_profile": profile,
        }
        return "trip" in site(5, budgets=False, **given).summary["untested"]

    assert [untested(time_s) for time_s in (1, 60)] == [True, False]


def test_a_generator_of_the_model_can_be_lost(site):
    chp = "new generator.chp bus1=bus kv=4.16 kw=1200 pf=1\n"
    given = {"model": chp, "source": [diesel("g1", 2600)], "event": [{"time_s": 1, "trip": "Generator.CHP"}]}
    rows = site(5, **given).iterations
    # 94% of the set's 2,080 kW hold 19 loads of 100 kW.
    assert (rows.story[0], rows.served_kw[0], rows.source_kw[0]) == (
        "generator.chp is lost",
        1900,
        approx(1900, abs=1),
    )
    assert math.isfinite(confirmed(site, **given)["budget_ms"])
    with pytest.raises(hil_rig.InputError, match=r'event 1: "pvsystem.roof" is not in .* g1, generator.chp'):
        site(5, **given | {"event": [{"time_s": 1, "trip": "pvsystem.roof"}]})


def test_a_battery_leaves_when_it_has_given_its_energy_and_not_while_it_idles(site):
    def rows(start_kw):
        battery = {"name": "bess", "kind": "inverter", "bus": "bus", "kva": 1200, "kwh": 400, "soc": 0.5}
        source = [diesel("g1", 3000, isochronous=True), battery | {"start_kw": start_kw}]
        return site(5, kw=2300 + start_kw, source=source, event=[], iterations=1, duration_s=7200).iterations

    # 200 kWh at 600 kW.
    drained = rows(600)
    assert (drained.story[1], drained.time_s[1]) == ("bess is empty", approx(1200, abs=1))
    assert (drained.served_kw[1] < 2400, set(drained.verdict)) == (True, {"pass"})
    assert len(rows(0)) == 1


def test_a_window_of_delays_that_overshoot_ends_the_budget(site):
    source = [diesel("g1", 2600, inertia_s=1.6, engine_s=0.48), diesel("g2", 900)]
    given = {"source": source, "kw": 1600, "headroom": 0.6}
    assert confirmed(site, **given)["budget_element"] == "OF2"
    assert not any(fails(site, ms, **given) for ms in (500, 1100, 2000))


def test_figures_that_nobody_gave_are_named_and_cut_the_budget(site):
    quick = site(5, cautious=True)
    summary = quick.summary
    assert {"g1.inertia_s", "g2.inertia_s"} <= set(summary["assumed"])
    assert 5 < summary["cautious_budget_ms"] < 0.8 * summary["budget_ms"]
    assert summary["matters_most"] == "g1.inertia_s"
    assert quick.verdict == "pass" and "data" not in summary["untested"]

    between_ms = (summary["cautious_budget_ms"] + summary["budget_ms"]) / 2
    slow = site(between_ms, cautious=True)
    assert slow.verdict == "pass" and "data" in slow.summary["untested"]
    assert site(between_ms, cautious=True, approved_by="A. N. Other").verdict == "inconclusive"
