import msgspec
import numpy as np
import pytest

from hil_rig.errors import InputError, RunError
from hil_rig.external.gateway.links import check_fit
from hil_rig.external.gateway.signal_map import SignalMap
from hil_rig.scenario.bidding import Bidding
from hil_rig.scenario.customers import Customers
from hil_rig.scenario.equipment import LinkSettings
from hil_rig.scenario.load import load_of

UDP = {"frame": "gtnet", "peer": "1", "listen": "2"}
FOUR = Customers(
    "abcd", np.array([100.0, 200, 400, 800]), np.array([10.0, 20, 40, -80]), np.ones(4),
    buses=("671.1", "671.2", "6710"), bus_index=np.array([0, 1, 2, 2], np.int32),
)  # fmt: skip


def signals(text):
    """Each is `quantity [unit] [key=JSON]...`, with commas between them."""
    result = []
    for quantity, *words in map(str.split, filter(None, text.split(","))):
        pairs = (word.split("=") if "=" in word else ("unit", f'"{word}"') for word in words)
        result.append({"quantity": quantity} | {key: msgspec.json.decode(value) for key, value in pairs})
    return result


def mapped(inputs="time s, capacity MVA", outputs="switches", customers=FOUR, **settings):
    channels = [{"from_simulator": signals(inputs), "to_simulator": signals(outputs)}]
    link = msgspec.convert({"channels": channels, **settings}, LinkSettings)
    signal_map = SignalMap(link, customers)
    check_fit(link, signal_map)
    return signal_map


def sent(signal_map, served, customers=FOUR):
    return signal_map.values_for(load_of(Bidding(customers).first, np.array(served))).tolist()


def test_powers_are_summed_by_bus_and_phase_in_their_units():
    signal_map = mapped(outputs='p mw bus="671", p W bus="671.2", unused, p kW bus="6710", q MVAR, switches')
    assert sent(signal_map, [True, True, False, True]) == pytest.approx([0.3, 2e5, 0, 800, -0.05, 1, 1, 0, 1])


def test_inputs_are_scaled_to_our_units():
    signal_map = mapped(
        "time steps, capacity VA, voltage kV base=12.5, source_p MW, source_q var", step_s=0.002
    )
    assert [slot.scale for slot in signal_map.inputs] == [2e6, 0.001, 0.08, 1000, 0.001]


def test_switch_states_fill_words_from_the_lowest_bit_and_an_int32_has_a_sign():
    many = Customers([""] * 37, np.ones(37), np.ones(37), np.ones(37))
    signal_map = mapped(
        outputs="switches bits=32 count=1 integer=true, switches bits=3", customers=many, udp=UDP
    )
    served = np.isin(np.arange(37), [0, 31, 33, 34, 36])
    assert sent(signal_map, served, many) == [1 - 2**31, 0b110, 0b10]
    with pytest.raises(RunError, match="fraction"):
        sent(signal_map, served / 2, many)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"inputs": "time s"}, "needs a capacity"),
        ({"inputs": "capacity MVA"}, "needs PSCAD's time"),
        ({"inputs": "capacity MVA, capacity kVA"}, "capacity more than once"),
        (
            {"inputs": "capacity MW"},
            r'from_simulator 1: "MW" is not a unit of capacity \(its units: VA, kVA, MVA',
        ),
        ({"inputs": "capacity MVA, voltage kV"}, "from_simulator 2: a voltage in V or kV needs base"),
        ({"inputs": "capacity MVA, source_p MW"}, "go together"),
        ({"inputs": "capacity MVA, p MW"}, "p does not go this way"),
        ({"outputs": "p MW"}, 'nor a q that includes customer "a"'),
        ({"outputs": 'p MW bus="671", q Mvar'}, 'nor a p that includes customer "c" on 6710'),
        ({"outputs": 'p MW bus="67"'}, "no customer is on that bus"),
        ({"outputs": "switches count=3"}, "carry 3 of 4 customers"),
        ({"outputs": "switches bits=25", "udp": UDP}, "only 24 bits"),
        ({"outputs": "switches count=301", "udp": UDP}, "at most 300"),
        ({"outputs": "switches integer=true"}, "float64"),
        ({"outputs": "p MW, q Mvar", "arrangement": "source"}, "sends one voltage"),
    ],
)
def test_a_wrong_map_names_its_fault(settings, cause):
    with pytest.raises(InputError, match=cause):
        mapped(**settings)
