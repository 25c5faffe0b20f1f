"""What is said of a model, or of a choice of one, that is wrong."""

import pytest

from hil_rig import InputError
from hil_rig.models import Exciter, Governor, Parameter, register
from hil_rig.scenario.files import as_toml, load_scenario
from hil_rig.scenario.settings import Scenario
from hil_rig.sim.dynamic.plant import DynamicPlant
from tests.sim.dynamic.units import diesel, inverter


@register
class Capped(Governor):
    name = "capped"
    parameters = {"most": Parameter(0.7, allowed=(0, 1)), "engine_s": Parameter(0.3, "s")}
    states = ("torque",)

    def initialise(unit, p, x):
        x.torque = unit.torque

    def derivatives(unit, p, x, dx):
        if p.engine_s < 0:
            raise ValueError("a lag is not negative")
        dx.torque = (unit.demand - x.torque) / p.engine_s

    def limit(unit, p, x):
        x.torque = min(x.torque, p.most)


@register
class Misspelt(Exciter):
    name, states = "misspelt", ("field",)

    def initialise(unit, p, x):
        x.feild = unit.field


@register
class Wordy(Exciter):
    name, states = "wordy", ("field",)

    def limit(unit, p, x):
        open("field.txt")  # noqa: PTH123, SIM115


def scenario(unit):
    return load_scenario(Scenario(), customers=20, total_kva=3000, start_on=True, source=[unit])


def test_a_models_parameters_may_stand_beside_it_and_survive_being_written(table):
    loaded = scenario(diesel("a", 5000, governor="Capped", most=0.6, engine_s=0.2))
    assert vars(loaded.source[0].blocks[1].p) == {"most": 0.6, "engine_s": 0.2}
    assert load_scenario(table(as_toml(loaded), "again.toml")) == loaded


def test_the_usual_model_may_be_named_too():
    named = scenario(diesel("a", 5000, governor={"model": "tgov1", "engine_s": 0.2}))
    assert named == scenario(diesel("a", 5000, engine_s=0.2))


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(
    ("unit", "says"),
    [
        (diesel("a", 5000, governor="steam"), r'source 1, governor: no governor is called "steam" \(there is tgov1'),
        (diesel("a", 5000, governor={"most": 1}), "source 1, governor: it names no model"),
        (diesel("a", 5000, governor={"model": "capped", "least": 1}), "source 1, governor.least: no such setting"),
        (diesel("a", 5000, governor="capped", most=2), "source 1, governor.most: expected a number from 0 to 1"),
        (diesel("a", 5000, governor="capped", most="high"), "source 1, governor.most: expected a number"),
        (diesel("a", 5000, governor="capped", actuator_s=1), "source 1, actuator_s: .* would have no effect"),
        (inverter("a", 5000, governor="capped"), "source 1, governor: it is a setting of the other kind"),
        (diesel("a", 5000, governor="capped", most=0.1), "source 1, governor: .* torque, which is past the limit"),
        (diesel("a", 5000, governor="capped", engine_s=-1), "source: .* no longer finite"),
        (diesel("a", 5000, exciter="misspelt"), "exciter .misspelt. cannot be compiled: 'feild' is none of its"),
        (diesel("a", 5000, exciter="wordy"), "exciter .wordy. cannot be compiled: .*test_block.py, line .*open"),
    ],
)  # fmt: skip
def test_a_wrong_choice_or_a_broken_model_gets_one_line(unit, says):
    with pytest.raises(InputError, match=f"^{says}") as refusal:
        DynamicPlant(scenario(unit))
    assert "\n" not in str(refusal.value) and len(str(refusal.value)) < 300


@pytest.mark.parametrize(
    ("members", "says"),
    [
        ({}, "Mine needs a name"),
        ({"name": "TGOV1"}, "is built in"),
        ({"name": "mine", "states": "torque"}, "its states must be a tuple"),
        ({"name": "mine", "parameters": {"gain": 2.0}}, "gain: it must be a Parameter"),
    ],
)
def test_a_model_that_is_not_whole_is_not_registered(members, says):
    with pytest.raises(InputError, match=says):
        register(type("Mine", (Governor,), members))
