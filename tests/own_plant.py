"""A user's own plant, written against the manual and the module paths of the releases. It runs on those too.

Its arguments are a controller's endpoint and the release that it is written for. It prints each run's summary.
"""

import json
import sys
from pathlib import Path

import numpy as np
from hil_rig.loop.load import Load
from hil_rig.loop.plant import Observation, Plant
from hil_rig.loop.ride_through import Ride, RideThrough

from hil_rig.compliance import rules_for
from hil_rig.experiment import conduct_run
from hil_rig.record.schema import Bus, Header
from hil_rig.scenario.bidding import Bidding
from hil_rig.scenario.customers import Customers
from hil_rig.scenario.events import Event
from hil_rig.scenario.settings import Scenario


class Bench(Plant):
    """Two loads of 60 kW on 100 kVA, whose loss of generation sags to 0.3 pu for `sag_s`."""

    def __init__(self, sag_s):
        self.bidding = Bidding(Customers(["a", "b"], np.full(2, 60.0), np.zeros(2), np.array([1.0, 2.0])))
        self.header = Header(plant="my bench")
        self.header.warnings.append("the bench is warm")
        self.buses = [Bus("terminals")]
        self._sag_ns, self._ride = round(sag_s * 1e9), RideThrough(rules_for("II"), ["terminals"])

    def events(self):
        yield Event(0, 100.0, 0.0, self.bidding.next(0.0))

    def observe(self, event: Event, load: Load, delay_ns, switch_ns):
        self._ride.hold(self._sag_ns, [0.3], [0.3])
        self._ride.hold(10**9, [1.0], [1.0])
        ride = self._ride.finish()
        assert isinstance(ride, Ride)
        return Observation(
            source_kw=load.total_kw, source_kvar=0.0, v_min_pu=1.0, v_max_pu=1.0, ride=ride,
            bus_v_min_pu=np.ones(1), bus_v_max_pu=np.ones(1),
        )  # fmt: skip

    def close(self, broken):
        self.header.counters["frames"] = 7


class LaterBench(Bench):
    """With what 0.2.0 added."""

    def __init__(self, sag_s):
        super().__init__(sag_s)
        self.header.untested["rating"] = "the bench has no cables"
        self.header.inconclusive["voltage"] = "the meter is out of calibration"

    def budgets(self, record):
        from hil_rig.loop.budget import Budget

        return [Budget(1, record.iteration_count, 9000.0, "UV2")]


def summaries(endpoint, version):
    scenario = Scenario(controller=endpoint, deadline_ms=60_000, start_on=True)
    plants = [Bench(0.1), Bench(0.2), *([] if version == "0.1.0" else [LaterBench(0.1)])]
    for number, plant in enumerate(plants):
        summary, _, ending = conduct_run(scenario, Path(f"bench{number}"), lambda _, plant=plant: plant)
        assert ending is None
        yield summary.as_json()


if __name__ == "__main__":
    print(json.dumps(list(summaries(*sys.argv[1:]))))
