from hil_rig.scenario.files import load_scenario
from hil_rig.sweeps.bench import Bench

# Slow only for the table that is armed for the loss of the larger set.
POLICY = """
import time
def decide(p_kw, q_kvar, utility, capacity_kva):
    if len(p_kw) == 61 and capacity_kva < 2500:
        time.sleep(0.3)
    return p_kw < 0
"""


def test_the_sample_has_the_round_trips_of_shed_tables_and_no_injected_delay(table):
    policy = f"{table(POLICY, 'slow_tables.py')}:decide"
    scenario = load_scenario("diesel-island", customers=61, algorithm=policy, pre_arm=True, delay_ms=9000)
    with Bench() as bench:
        sample_ms = bench.measure(scenario)
    assert 300 <= max(sample_ms) < 9000
