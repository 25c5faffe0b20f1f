"""How many times faster than real time each public feeder steps on `--source diesel`, through a loss."""

import json
from typing import NamedTuple

from hil_rig.errors import InputError
from hil_rig.models.salient_pole import SalientPole
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.settings import Scenario
from tests.benchmarks.bench_dynamics import Loss
from tests.benchmarks.harness import Row
from tests.support import shared

REPEATS = 3
# Of the kW that the feeder draws: what the engines can still give.
LEFT = 0.8


class NotRun(NamedTuple):
    name: str
    cause: str
    met: bool = True

    def __str__(self):
        return f"| `{self.name}` | cannot run: {self.cause} | | | | |"


def rows():
    folder = shared("feeders")
    for feeder in json.loads((folder / "index.json").read_text())["feeders"]:
        base = feeder.get("base_case", {})
        capacity_kva = max(LEFT * base.get("source_kw", 0) / SalientPole.power_factor, 1)
        settings = {"source_kind": "diesel", "start_on": True, "capacity_kva": capacity_kva, "iterations": 1}
        try:
            loss = Loss(load_scenario(Scenario(), feeder=str(folder / feeder["master"]), **settings))
        except InputError as error:
            yield NotRun(feeder["name"], str(error).replace(f"{folder}/", ""))
            continue
        wall_s, stepped_s = zip(*[timed(loss) for _ in range(REPEATS)], strict=True)
        name = f"stepping `{feeder['name']}`, {base['nodes']:,} nodes"
        yield Row(name, "the simulated time", wall_s, stepped_s, None, faster=True, unit="s")


def timed(loss):
    """All the wall time of the event, and only so much of its simulated time as was stepped."""
    motion, stepped_ns = loss.plant.machines.integrator, []

    def advance(*arguments):
        times_ns, samples = type(motion).advance(motion, *arguments)
        stepped_ns.append(int(times_ns[-1]))
        return times_ns, samples

    motion.advance = advance
    wall_ms, _ = loss.play()
    return wall_ms / 1e3, sum(stepped_ns) / 1e9
