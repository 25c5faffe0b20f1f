"""The bundled feeders and the public test feeders, against their published figures and plain OpenDSS."""

import csv
import math

import numpy as np
import pytest
from pytest import approx

from dss_models import BUNDLED, Feeder, LoadedFeeder, ModelError, master_path
from tests.dss_models.models import (
    CUSTOMER,
    SIMPLE,
    at,
    entry,
    plain,
    public,
    public_path,
    source_power,
    volts,
    whole,
    write,
)
from tests.support import shared

SOLVABLE = [
    "ieee13", "ieee34", "ieee37", "ieee123", "ieee8500", "european_lv", "epri_ckt5", "explicit_neutral",
    "microgrid_isource", "ieee13_from_windows",
]  # fmt: skip


@pytest.mark.parametrize("name", SOLVABLE)
def test_the_base_case_matches_and_the_plant_runs(name):
    feeder, expected = public(name), entry(name)["base_case"]
    case = feeder.base_case
    for key in ("loads", "nodes", "source_kw", "source_kvar", "losses_kw"):
        assert getattr(case, key) == approx(expected[key], rel=1e-3)
    extremes = min(case.voltages_pu.values()), max(case.voltages_pu.values())
    assert extremes == approx((expected["vmin_pu"], expected["vmax_pu"]), abs=1e-4)
    assert len(feeder.loads) == case.loads and not any("voltage base" in line for line in case.warnings)

    if len(feeder.islands) > 1:
        return
    plant, p_kw, q_kvar = whole(feeder)
    assert not feeder.doubts
    capacity_kva = 0.4 * math.hypot(case.source_kw, case.source_kvar)
    for share in (1.0, 0.7, 0.0):
        state = plant.settle(share * p_kw, share * q_kvar)
        assert 0.9 < state.v_min_pu <= state.v_max_pu < 1.1
        assert 0 <= round(state.source_kw - share * p_kw.sum(), 3) < 0.17 * p_kw.sum()
        sag = plant.limited(share * p_kw, share * q_kvar, capacity_kva, before=True)
        assert sag.solved and (sag.limited or not share)
        if share:  # At the limit, the worst phase carries the overload times the capacity's current.
            most_kva = 1.2 * capacity_kva * sag.site_v_max_pu[0]
            balance = sum(sag.source_amps) / 3 / max(sag.source_amps)
            assert 0.95 * most_kva < math.hypot(sag.source_kw, sag.source_kvar) / balance < 1.001 * most_kva


@pytest.mark.parametrize(("name", "cause"), [("no_loads", "has no loads"), ("missing_file", "loadshape.dss")])
def test_the_unusable_ones_are_refused_with_their_cause(name, cause):
    with pytest.raises(ModelError, match=cause):
        public(name)


@pytest.mark.parametrize("name", BUNDLED)
def test_bundled_feeders_open_in_plain_opendss(name):
    case = Feeder(name).base_case
    assert (case.source_kw, case.source_kvar) == approx(
        source_power(plain(f'compile "{master_path(name)}"')), rel=1e-4
    )
    assert not case.warnings


def test_the_canadian_feeder_gives_its_reference_figures():
    plant, p_kw, q_kvar = whole(Feeder("canadian-4bus"))
    state = plant.settle(p_kw, q_kvar)
    assert (state.v_min_pu, state.source_kw - 7200) == (approx(0.98706, abs=1e-5), approx(60.3, abs=0.05))
    amps = math.hypot(state.source_kw, state.source_kvar) / 12.47 / math.sqrt(3)
    assert plant.loading() == (approx(amps / 400), "line.b0-b1")
    assert [(bus.name, bus.distance_km) for bus in plant.buses] == [(f"b{i}", i / 2) for i in range(5)]


def test_placeholders_are_off_whatever_the_points():
    plant = LoadedFeeder(Feeder("rbts-bus4"), ["b2"])
    assert plant.settle([0], [0]).source_kw == approx(0, abs=1e-4) and plant.other_load_kw == 0
    state = plant.settle([2000], [0])
    assert plant.loading() == (approx(2 / state.v_min_pu, rel=1e-5), "line.b1-b2")


def test_ieee_13_with_the_published_taps(tmp_path):
    taps = "".join(f"Transformer.Reg{n}.Taps=[1 {tap}]\n" for n, tap in enumerate((1.0625, 1.05, 1.06875), 1))
    feeder = Feeder(write(tmp_path, f'redirect "{public_path("ieee13")}"\n{taps}set controlmode=off'))
    lines = shared("ieee13_published.csv").read_text().splitlines()
    published = {row["node"].lower(): float(row["pu"]) for row in csv.DictReader(lines[1:])}
    assert len(published) > 30
    assert {node: feeder.base_case.voltages_pu[node] for node in published} == approx(published, abs=0.002)
    assert not LoadedFeeder(feeder, ["671"]).has_controls


def test_ieee_37_is_judged_line_to_line():
    plant = LoadedFeeder(public("ieee37"), ["799"])
    assert min(public("ieee37").base_case.voltages_pu[f"799.{node}"] for node in "123") < 0.88
    assert at(plant, plant.settle([0], [0]), "799")[0] == approx(0.923, abs=5e-4)


def test_a_raised_neutral_is_not_a_voltage_violation():
    v = volts(plain(f'compile "{public_path("explicit_neutral")}"'))
    assert [abs(v[f"load4c.{node}"]) / 120 for node in (1, 10, 2)] == approx([0.60, 0.37, 1.36], abs=0.01)
    legs = [abs(v[f"load4c.{node}"] - v["load4c.10"]) / (208 / math.sqrt(3)) for node in (1, 2)]
    plant = LoadedFeeder(public("explicit_neutral"), ["load4c"])
    assert at(plant, plant.settle([0], [0]), "load4c") == approx(sorted(legs), abs=1e-5)
    assert 0.9 < min(legs) < max(legs) < 1.05


def test_current_sources_cannot_form_an_island_and_have_no_one_limit_beside_a_source(tmp_path):
    feeder = public("microgrid_isource")
    with pytest.raises(ModelError, match="2 islands"):
        whole(feeder)
    with pytest.raises(ModelError, match="only current sources"):
        LoadedFeeder(feeder, ["675a"])
    assert LoadedFeeder(feeder, ["671"]).can_limit
    plant, p_kw, q_kvar = whole(Feeder(write(tmp_path, SIMPLE + "new isource.i bus1=a amps=5")))
    assert plant.sites == ("src", "a") and any("2 sources" in warning for warning in plant.warnings)
    assert plant.settle(p_kw, q_kvar).solved
    with pytest.raises(ModelError, match="several sources"):
        plant.limited(p_kw, q_kvar, 1000, before=True)


@pytest.mark.parametrize("name", ["ieee13", "ieee37", "ieee123"])
def test_settling_equals_plain_opendss(name):
    feeder = public(name)
    plant, p_kw, q_kvar = whole(feeder)
    shares = np.random.default_rng(1).uniform(0, 1, len(p_kw))
    state = plant.settle(shares * p_kw, shares * q_kvar)
    edits = [
        f"edit load.{load.name} kw={share * load.p_kw} kvar={share * load.q_kvar} {CUSTOMER}"
        for load, share in zip(feeder.loads, shares, strict=True)
    ]
    dss = plain(f'compile "{public_path(name)}"', "solve", *edits)
    assert (state.source_kw, state.source_kvar) == approx(
        source_power(dss), abs=plant.tolerance_kva(state.source_kw)
    )
    v = volts(dss)
    for bus, low, high in zip(plant.buses, state.bus_v_min_pu, state.bus_v_max_pu, strict=True):
        nodes = [v[node] for node in v if node.startswith(f"{bus.name}.")]
        values = [abs(a - b) for index, a in enumerate(nodes) for b in nodes[:index]]
        if name != "ieee37" or bus.name == "sourcebus":
            values += [abs(a) * math.sqrt(3) for a in nodes]
        assert (low, high) == approx(np.array([min(values), max(values)]) / bus.base_kv / 1000, abs=1e-5)
