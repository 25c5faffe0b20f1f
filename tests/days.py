"""Small sites with load shapes, and plain OpenDSS's daily mode as their reference."""

import itertools

import numpy as np
import opendssdirect

import hil_rig
from hil_rig.experiment.launcher import RunOptions, launch, opendss_plant
from hil_rig.experiment.watching import run_scan
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.settings import Scenario

DAY_S = 86_400
STIFF = "new circuit.site basekv=0.48 bus1=main mvasc3=1e5 mvasc1=1e5\n"
BASES = "set voltagebases=[0.48]\ncalcvoltagebases\n"
# Half load, but all of it from 07:30 to 17:30: OpenDSS takes the nearest point, and the first is at 01:00.
WORKING_DAY = f"new loadshape.day npts=24 interval=1 mult=({'0.5 ' * 7}{'1 ' * 10}{'0.5 ' * 7})\n"
FOUR_LOADS = "".join(f"new load.{name} bus1=main kv=0.48 kw=200 pf=1 daily=day\n" for name in "abcd")
OFFICE = STIFF + WORKING_DAY + FOUR_LOADS
RANKED = "id,bus,p_kw,q_kvar,priority\n" + "".join(f"{n},{n},200,0,{k}\n" for k, n in enumerate("abcd", 1))


def diesel(name, kw, **more):
    return {"name": name, "kind": "diesel", "bus": "main", "kva": 1.25 * kw, "kw": kw, **more}


def runner(folder):
    """Runs a model for a day with everyone on at the start, and a round trip of `ms`."""
    numbers = itertools.count()

    def run(model=OFFICE, customers=None, ms=10, budgets=False, **given):
        number = next(numbers)
        (feeder := folder / f"site{number}.dss").write_text(model + BASES * ("voltagebases" not in model))
        if isinstance(customers, str):
            (folder / f"loads{number}.csv").write_text(customers)
            customers = folder / f"loads{number}.csv"
        usual = {"start_on": True, "load_shapes": True, "duration_s": DAY_S, "assume_latency_ms": ms}
        scenario = load_scenario(Scenario(), feeder=feeder, customers=customers, **usual | given)
        options = RunOptions(in_process=True, budgets=budgets, cautious=False)
        if scenario.scan:
            out, ending = run_scan(scenario, folder / f"run{number}", options)
        else:
            out, ending = launch(scenario, folder / f"run{number}", opendss_plant, None, options)
        assert ending is None
        return hil_rig.load_run(out)

    return run


def plain_kva(model, times_s, mode="daily"):
    """What plain OpenDSS's source gives at each of these times."""
    dss = opendssdirect.NewContext()
    dss.Text.Commands(model + BASES * ("voltagebases" not in model))
    dss.Text.Commands(f"set mode={mode}\nset number=1 stepsize=1s tolerance=1e-8 maxiterations=100")
    given = []
    for time_s in times_s:
        dss.Solution.Hour(int(time_s // 3600))
        dss.Solution.Seconds(time_s % 3600 - 1)
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        given.append(-complex(*dss.Circuit.TotalPower()))
    return np.array(given)
