"""Every event is played, and every wait is on the clock."""

import time

import numpy as np

from tests.peers import answer, scripted


def test_an_event_waits_behind_a_slow_controller(town):
    def script(event):
        time.sleep(0.03)
        return [answer(event, np.arange(4) < event.capacity_kva // 260)]

    # Nine events 10 ms apart take 270 ms, so the loss at 80 ms is answered 190 ms late. Its budget is 110 ms.
    profile = {step / 100: 1100 + step for step in range(8)} | {0.08: 300}
    with scripted(script) as endpoint:
        rows = town(profile, controller=endpoint).iterations
    assert (rows.round_trip_ms >= 30 + 20 * np.arange(9)).all()
    assert (rows.late_ms.iloc[-1] >= 160, rows.trip_element.iloc[-1]) == (True, "UV2")


def test_a_slow_link_delays_each_decision_and_queues_none(town):
    rows = town({step / 10: 1100 + step for step in range(5)}, delay_ms=300).iterations
    assert rows.late_ms.iloc[-1] < 400  # Behind a controller that slow, it would have waited 800 ms.


def test_a_profile_that_is_cut_short_is_inconclusive_unless_that_is_waived(table, run):
    table("time_s,capacity_kva\n0,4000\n10,3900\n20,500\n", "capacity.csv")
    scenario = table('capacity_profile = "capacity.csv"\niterations = 2\ncustomers = 10\n', "cut.toml")
    result = run(scenario)
    assert result.verdict == "inconclusive"
    assert "leave 1 of the capacity profile's rows unplayed" in result.summary["inconclusive"]["trip"]
    assert run(scenario, waive="Trip").summary["untested"]["trip"].startswith("waived: iterations")
