"""A `[[source]]` that names an element of the model."""

import tomllib

import pytest
from pytest import approx

from hil_rig import InputError
from hil_rig.cli.init import init
from hil_rig.scenario.assumptions import assumed
from hil_rig.scenario.files import as_toml, load_scenario
from tests.dss_models.models import write
from tests.dss_models.topology.test_islands import BARE, BASES, BATTERY, FORM, OPEN, SHOP_KW, SITE, TOWN

SET = "new generator.set bus1=a kv=12.47 kw=400 kva=500\n"
UNITS = SITE + BATTERY + SET + "new pvsystem.set phases=1 bus1=a.1 kv=7.2 kva=0.01 pmpp=0.01\n" + BASES + OPEN


def scenario(folder, tables, model=BARE + UNITS):
    write(folder, model)
    return write(folder, 'feeder = "master.dss"\n' + tables, "scenario.toml")


def test_a_source_takes_from_its_element_what_it_does_not_state_and_keeps_it(tmp_path):
    tables = '[[source]]\nelement = "BESS"\n[[source]]\nelement = "Generator.Set"\nname = "old"\nkva = 300\n'
    loaded = load_scenario(scenario(tmp_path, tables))
    assert [(unit.name, unit.kind, unit.bus, unit.kva, unit.kw) for unit in loaded.source] == [
        ("bess", "inverter", "src", 2000, 1500),
        ("old", "diesel", "a", 300, 300),
    ]
    (tmp_path / "master.dss").unlink()
    assert load_scenario(write(tmp_path, as_toml(loaded), "stored.toml")).source == loaded.source


@pytest.mark.parametrize(
    ("element", "cause"),
    [
        ('"gen"', 'element: "gen" is no enabled .*generator.set'),
        ('"set"', "element: .* could be several"),
        ('"pvsystem.set"', "element: .* not on three phases"),
        ('"storage.bess"', "element: .* named twice"),
        ('"source"', "kind: it is missing, and vsource.source does not give it"),
    ],
)
def test_an_element_that_cannot_be_a_source_is_refused_at_its_table(tmp_path, element, cause):
    with pytest.raises(InputError, match=f"scenario.toml.* source 2, {cause}"):
        load_scenario(scenario(tmp_path, f'[[source]]\nelement = "bess"\n[[source]]\nelement = {element}'))


def test_what_init_writes_runs_with_each_unit_counted_once(tmp_path, run):
    init(tmp_path / "study", str(write(tmp_path, TOWN + UNITS + FORM)))
    path = tmp_path / "study/scenario.toml"
    assert [table["element"] for table in tomllib.loads(path.read_text())["source"]] == [
        "storage.bess",
        "generator.set",
    ]
    result = run(path, iterations=2)
    last = result.iterations.iloc[-1]
    assert (result.summary["verdict"], last.capacity_kva, last.served_kw) == ("pass", 2500, 900)
    # The set beside the shop saves some of the line's loss. Left in the model too, it would hide 400 kW.
    assert last.source_kw == approx(SHOP_KW, abs=6)


def test_a_battery_that_is_a_source_runs_out(tmp_path, run):
    # By hand: a minute of the shop takes 15 kWh, and 45% of 20 kWh can be drawn.
    model = BARE + SITE + BATTERY + "~ kwhrated=20 %stored=70\n" + BASES + OPEN
    path = scenario(
        tmp_path, 'start_on = true\nduration_s = 60\ninterval_s = 30\n[[source]]\nelement = "bess"', model
    )
    done = run(path)
    last = done.iterations.iloc[-1]
    assert (done.verdict, last.story, last.time_s) == ("fail", "bess is empty", pytest.approx(36, abs=0.5))


def test_the_stand_in_for_a_battery_is_no_grid(tmp_path, run):
    tables = '[[source]]\nelement = "bess"\n[[event]]\ntime_s = 1\ntrip = "grid"'
    with pytest.raises(InputError, match="has no grid here, since storage"):
        run(scenario(tmp_path, tables))


def with_figures(folder, line, tables):
    return load_scenario(scenario(folder, tables, BARE + UNITS + line + "\n"))


def test_a_source_takes_the_figures_that_the_model_states_unless_it_has_its_own(tmp_path):
    whole = '[[source]]\nelement = "generator.set"\nkind = "diesel"\nbus = "a"\nkva = 500\nkw = 400\nxd = 2\n'
    loaded = with_figures(tmp_path, "edit generator.set H=0.5 Xd=1.8 Xdp=0.296", whole)
    unit = loaded.source[0]
    assert (unit.inertia_s, unit.xd, unit.xd_transient, unit.x_subtransient) == (0.5, 2, 0.296, 0.177)
    assert "set.x_subtransient" in assumed(loaded) and "set.xd_transient" not in assumed(loaded)


@pytest.mark.parametrize(
    ("stated", "expected"),
    [("Xdp=0.148", (0.148, 0.177 / 2)), ("Xdpp=0.354", (0.296 * 2, 0.354))],
)
def test_a_default_reactance_makes_way_for_a_stated_one(tmp_path, stated, expected):
    unit = with_figures(
        tmp_path, f"edit generator.set {stated}", '[[source]]\nelement = "generator.set"\n'
    ).source[0]
    assert (unit.xd_transient, unit.x_subtransient) == approx(expected)


@pytest.mark.parametrize("kva", [2000, 1600])
def test_a_batterys_amp_limit_is_its_current_limit(tmp_path, kva):
    tables = f'[[source]]\nelement = "bess"\nkva = {kva}\n'
    unit = with_figures(tmp_path, "edit storage.bess AmpLimit=110", tables).source[0]
    assert unit.current_limit_pu == approx(110 * 3**0.5 * 12.47 / kva)
